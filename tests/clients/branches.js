// PouchDB has branches and SofaDB has none: what must hold where the two meet.
const assert = require("node:assert/strict");
const {
  allShow, database, device, edit, read, remove, replicate, settle, shared, star, sync,
} = require("./stage");

exports.a_superseded_join_is_finished = async (server) => {
  const [remote, a, b, c, watcher] = await shared(server, 4, {});
  for (const [name, db] of Object.entries({ a, b, c })) {
    await edit(db, "doc", { [name]: 1 });
    await replicate(db, remote);
    await replicate(remote, watcher);
  }
  await allShow([remote, watcher], "doc", { a: 1, b: 1, c: 1 });
};

exports.a_marker_that_comes_back_deletes_nothing = async (first, second) => {
  const [one, a, b] = await shared(first, 2, {});
  await edit(a, "doc", { a: 1 });
  await edit(b, "doc", { b: 1 });
  await settle(star(one, a, b));
  const leaves = await a.get("doc", { open_revs: "all", revs: true });
  const markers = leaves.map((leaf) => leaf.ok).filter((doc) => doc._deleted);
  assert.ok(markers.length > 0);
  const two = await database(second);
  for (const db of [one, two]) await db.bulkDocs(markers, { new_edits: false });
  await replicate(a, two);
  await two.bulkDocs(markers, { new_edits: false });
  await allShow([one, two, a, b], "doc", { a: 1, b: 1 });
};

exports.a_branch_that_arrives_after_its_join_is_finished = async (first, second) => {
  const [one, a, b, late] = await shared(first, 3, {});
  const two = await database(second);
  await replicate(one, two);
  await edit(a, "doc", { a: 1 });
  await edit(b, "doc", { b: 1 });
  await replicate(a, late);
  for (const db of [a, b, a]) await sync(db, one);
  await replicate(a, two);
  await settle(star(two, late));
  await allShow([one, two, late], "doc", { a: 1, b: 1 });
};

exports.servers_that_read_a_tombstone_differently_end_equal = async (first, second) => {
  const [one, a] = await shared(first, 1, {});
  const two = await database(second);
  await replicate(a, two);
  await edit(one, "doc", { n: 2 });
  await remove(one, "doc");
  await edit(two, "doc", { n: 1 });
  for (const db of [one, two]) await replicate(db, a);
  await replicate(a, two);
  await allShow([two, a], "doc", { n: 1 });
  await settle([[a, one], [a, two]]);
  await allShow([one, two, a], "doc", null);
};

exports.editing_on_before_pulling_applies_nothing_twice = async (server) => {
  const [remote, a, b] = await shared(server, 2, { likes: 0 });
  await remote.put({ _id: "_design/merge", rules: { "/likes": "counter" } });
  for (const step of [1, 2, 3]) {
    await edit(a, "doc", { likes: step });
    await edit(b, "doc", { likes: 10 * step });
    for (const db of [a, b]) await replicate(db, remote);
    assert.equal((await remote.get("doc")).likes, 11 * step);
  }
  await settle(star(remote, a, b));
  await allShow([remote, a, b], "doc", { likes: 33 });
};

exports.a_delete_beats_a_concurrent_edit = async (server) => {
  for (const [deleter, editor] of [[1, 2], [2, 1], [0, 1], [1, 0]]) {
    for (const pullFirst of [false, true]) {
      // Pulling an edit first sets a live leaf beside the tombstone, which is a resolution.
      if (pullFirst && deleter !== 0) continue;
      const replicas = await shared(server, 2, { n: 0 });
      const [remote, ...devices] = replicas;
      await remove(replicas[deleter], "doc");
      for (const n of [1, 2, 3]) await edit(replicas[editor], "doc", { n });
      for (const db of devices) await (pullFirst ? replicate(remote, db) : replicate(db, remote));
      await settle(star(...replicas));
      await allShow(replicas, "doc", null);
    }
  }
};

exports.a_deleted_document_can_be_made_again = async (server) => {
  const [remote, a, b] = await shared(server, 2, { n: 0 });
  await remove(a, "doc");
  for (const n of [1, 2, 3]) await edit(b, "doc", { n });
  await settle(star(remote, a, b));
  await b.put({ _id: "doc", again: true });
  await settle(star(remote, a, b));
  await allShow([remote, a, b], "doc", { again: true });
};

exports.a_recreation_reaches_a_second_server_through_a_device = async (first, second) => {
  const [one, a] = await shared(first, 1, {});
  const two = await database(second);
  await replicate(a, two);
  await edit(two, "doc", { n: 1 });
  for (const db of [one, two]) await remove(db, "doc");
  await one.put({ _id: "doc", again: true });
  await settle([[a, one], [a, two]]);
  await allShow([one, two, a], "doc", { again: true });
};

exports.deleting_a_losing_branch_is_not_a_delete = async (server) => {
  for (const keep of ["a", "b"]) {
    for (const serverHas of ["", "a", "b", "ab", "ba"]) {
      const [remote, a, b] = await shared(server, 2, { pick: "none" });
      const revs = { a: await edit(a, "doc", { pick: "a" }), b: await edit(b, "doc", { pick: "b" }) };
      await edit(remote, "doc", { server: 1 });
      for (const name of serverHas) await replicate({ a, b }[name], remote);
      await replicate(b, a);
      await a.remove("doc", revs[keep === "a" ? "b" : "a"]);
      await settle(star(remote, a, b));
      await allShow([remote, a, b], "doc", { pick: keep, server: 1 });
    }
  }
};

exports.resolved_leaves_arrive_in_either_order = async (server) => {
  for (const tombstoneFirst of [true, false]) {
    const [remote, a, b] = await shared(server, 2, { pick: "none" });
    const loser = await edit(a, "doc", { pick: "a" });
    await sync(a, remote);
    await edit(b, "doc", { pick: "b" });
    await replicate(b, a);
    await a.remove("doc", loser);
    const leaves = (await a.get("doc", { open_revs: "all", revs: true })).map((leaf) => leaf.ok);
    leaves.sort((leaf) => (Boolean(leaf._deleted) === tombstoneFirst ? -1 : 1));
    await remote.revsDiff({ doc: leaves.map((leaf) => leaf._rev) });
    for (const leaf of leaves) {
      await remote.bulkDocs([leaf], { new_edits: false });
      assert.ok(await read(remote, "doc"));
    }
    await settle(star(remote, a, b));
    await allShow([remote, a, b], "doc", { pick: "b" });
  }
};

exports.the_usual_recipe_clears_conflicts = async (server) => {
  const [remote, ...devices] = await shared(server, 3, { n: -1 });
  const losers = [];
  for (const [n, db] of devices.entries()) losers.push(await edit(db, "doc", { n }));
  await settle(star(remote, ...devices));
  const { _conflicts, ...winner } = await read(remote, "doc");
  const others = await Promise.all(_conflicts.map((rev) => remote.get("doc", { rev })));
  assert.deepEqual([winner, ...others].map((doc) => doc.n).sort(), [0, 1, 2]);
  assert.ok(_conflicts.every((rev) => !losers.includes(rev)));
  await remote.remove("doc", _conflicts[0]);
  assert.deepEqual((await read(remote, "doc"))._conflicts, _conflicts.slice(1));
  await edit(remote, "doc", { n: 3 });
  for (const rev of _conflicts) assert.ok((await remote.remove("doc", rev)).ok);
  await settle(star(remote, ...devices));
  await allShow([remote, ...devices], "doc", { n: 3 });
};

exports.a_second_round_transfers_nothing = async (server) => {
  const [remote, a, b] = await shared(server, 2, {});
  await edit(a, "doc", { a: 1 });
  await edit(b, "doc", { b: 1 });
  for (const db of [a, b, a]) await sync(db, remote);
  const { update_seq } = await remote.info();
  for (const db of [a, b]) {
    assert.equal(await sync(db, remote), 0);
    assert.equal(await replicate(db, remote, { checkpoint: false }), 0);
    assert.equal(await replicate(remote, db, { checkpoint: false }), 0);
  }
  assert.equal((await remote.info()).update_seq, update_seq);
};

exports.a_long_past_costs_a_new_device_little = async (server) => {
  const [remote, old] = await shared(server, 1, {});
  await edit(old, "doc", { old: true });
  await replicate(old, remote);
  const costs = [];
  for (let n = 1; n <= 300; n++) {
    const doc = await remote.get("doc", { revs: true });
    const { start, ids } = doc._revisions;
    const branch = (name) => ({
      ...doc,
      [name]: n,
      _rev: `${start + 1}-${name}${n}`,
      _revisions: { start: start + 1, ids: [`${name}${n}`, ids[0]] },
    });
    await remote.bulkDocs([branch("a"), branch("b")], { new_edits: false });
    if (n % 150 === 0) costs.push(await replicate(remote, device()));
  }
  assert.ok(costs[1] <= costs[0] && costs[1] < 100, `leaves sent: ${costs}`);
  await settle(star(remote, old));
  await allShow([remote, old], "doc", { old: true, a: 300, b: 300 });
};
