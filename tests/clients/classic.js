// Random writes, pushes, deletes and compactions, on a classic database and on a PouchDB alike.
const assert = require("node:assert/strict");
const { PouchDB, device, fresh } = require("./stage.js");

function dice(seed) {
  let state = seed * 7919 + 1;
  return (sides) => (state = (state * 48271) % 2147483647) % sides;
}

const byRev = (a, b) => (a._rev < b._rev ? -1 : 1);
const caught = (promise) => promise.catch((error) => ({ status: error.status }));

/** All that tells two trees apart: each leaf with its line, the winner, and its conflicts. */
async function tree(db, id) {
  const leaves = await caught(db.get(id, { open_revs: "all", revs: true }));
  const winner = await caught(db.get(id, { conflicts: true }));
  winner._conflicts?.sort();
  return { winner, leaves: leaves.map ? leaves.map((each) => each.ok).sort(byRev) : [] };
}

async function play(server, seed) {
  const url = `${server}/${fresh()}`;
  assert.equal((await fetch(`${url}?kind=classic`, { method: "PUT" })).status, 201);
  const [sofa, pouch, roll] = [new PouchDB(url), device(), dice(seed)];
  const lines = [];
  const pushBoth = (doc) =>
    Promise.all([sofa, pouch].map((db) => db.bulkDocs([doc], { new_edits: false })));

  for (let step = 0; step < 40; step++) {
    const before = await tree(pouch, "doc");
    const line = lines.length && roll(8) ? lines[roll(lines.length)] : [];
    const doc = { _id: "doc", step, ...(roll(4) ? {} : { _deleted: true }) };
    const act = roll(10);
    if (act < 5) {
      const added = Array.from({ length: 1 + roll(3) }, () => `${roll(1e9)}`.padStart(32, "0"));
      const ids = [...added, ...line];
      await pushBoth({ ...doc, _rev: `${ids.length}-${ids[0]}`, _revisions: { start: ids.length, ids } });
    } else if (act < 9) {
      // The two make their ids differently, so the server writes, and PouchDB is told the result.
      const rev = line.length ? `${line.length}-${line[0]}` : undefined;
      const isLive = before.leaves.some((leaf) => !leaf._deleted);
      const allowed = rev
        ? isLive && before.leaves.some((leaf) => leaf._rev === rev)
        : !isLive && !(doc._deleted && before.leaves.length);
      const [written] = await sofa.bulkDocs([{ ...doc, _rev: rev }]);
      assert.equal(written.error, allowed ? undefined : "conflict", `seed ${seed}, step ${step}`);
      if (allowed) await pushBoth(await sofa.get("doc", { rev: written.rev, revs: true }));
    } else {
      await Promise.all([sofa.compact({ interval: 1 }), pouch.compact()]);
    }
    const after = await tree(pouch, "doc");
    assert.deepEqual(await tree(sofa, "doc"), after, `seed ${seed}, step ${step}`);
    for (const { _revisions } of after.leaves) {
      lines.push(_revisions.ids, _revisions.ids.slice(roll(_revisions.ids.length)));
    }
  }
}

exports.same_leaves = async (server, seed) => {
  for (let round = 0; round < 4; round++) await play(server, 4 * Number(seed) + round);
};
