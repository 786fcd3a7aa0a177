// Three devices and their servers act at random, and must end equal.
const assert = require("node:assert/strict");
const { content, database, device, edit, read, remove, replicate, settle } = require("./stage");

const IDS = ["x", "y", "z"];
const STEPS = 80;

function picker(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1);
  return (choices) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return choices[Math.floor((state / 2 ** 32) * choices.length)];
  };
}

/** For the log of a failed run: each leaf's line of ancestors, with a star on a tombstone. */
async function leaves(db, id) {
  const found = await db.get(id, { open_revs: "all", revs: true }).catch(() => []);
  const short = (text) => text.slice(0, 4) + text.slice(32);
  const line = ({ start, ids }) => `${start}-${ids.map(short).join("<")}`;
  return found.map(({ ok }) => (ok._deleted ? "*" : "") + line(ok._revisions)).join(" ");
}

async function play(seed, one, two) {
  const pick = picker(Number(seed));
  const devices = { a: device(), b: device(), c: device() };
  const servers = one === two ? { one } : { one, two };
  const all = { ...devices, ...servers };
  const names = Object.keys(all);

  async function write(step) {
    const [name, id] = [pick(names), pick(IDS)];
    const [db, key, action] = [all[name], pick(["p", "q", name]), pick([0, 1, 2, 3, 4, 5])];
    const doc = await read(db, id);
    // Two servers can disagree on a re-creation: see the scene for that in branches.js.
    if (!doc && one !== two && (await leaves(db, id))) return `${name} leaves ${id} deleted`;
    if (!doc) return `${name} creates ${id} ${(await db.put({ _id: id, [key]: step })).rev}`;
    if (action === 0) return `${name} deletes ${id} ${(await remove(db, id)).rev}`;
    if (action > 3 || !doc._conflicts) return `${name} edits ${id} ${await edit(db, id, { [key]: step })}`;
    for (const rev of doc._conflicts) await db.remove(id, rev);
    return `${name} resolves ${id} for ${doc._rev} against ${doc._conflicts}`;
  }

  async function send() {
    const from = pick(names);
    const to = pick(names.filter((name) => name !== from));
    return `${from} sends ${to} ${await replicate(all[from], all[to])}`;
  }

  for (let step = 0; step < STEPS; step++) console.log(await pick([write, send])(step));
  const { a, b, c } = devices;
  await settle([[a, one], [b, one], [b, two], [c, two]]);

  for (const id of IDS) {
    for (const name of names) console.log(name, "holds", id, await leaves(all[name], id));
    const docs = await Promise.all(names.map((name) => read(all[name], id)));
    const shown = docs.map((doc) => doc && { rev: doc._rev, ...content(doc) });
    assert.deepEqual(shown, shown.map(() => shown[3]), `${id}: ${JSON.stringify(shown)}`);
    // A server lists true clashes as `_conflicts`; a device must be left with no branch.
    for (const doc of docs.slice(0, 3)) assert.equal(doc?._conflicts, undefined, id);
  }
}

exports.one_server = async (first, _, seed) => {
  const only = await database(first);
  await play(seed, only, only);
};

exports.two_servers = async (first, second, seed) =>
  play(seed, await database(first), await database(second));
