// Three devices and their servers act at random, and must keep the promises of a merging database.
// `node stage.js random.js one_server URL URL FIRST COUNT` plays COUNT seeds, and logs those that fail.
const assert = require("node:assert/strict");
const { allShow, content, database, device, edit, read, remove, replicate, settle } = require("./stage");

const ID = "doc";
const STEPS = 30;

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

/** And a server's history, with each revision's values, those in its entries last. */
async function history(server) {
  const { revisions } = await (await fetch(`${server.name}/${ID}/_history`)).json();
  const line = async ({ rev, parents, kind, deleted }) => {
    const doc = await server.get(ID, { rev }).catch(() => null);
    const lost = entriesOf(doc).map(({ path, value }) => `${path}=${value}`);
    return `${deleted ? "*" : ""}${rev} ${kind} of ${parents} ${JSON.stringify(content(doc))} ${lost}`;
  };
  return (await Promise.all(revisions.map(line))).join("\n");
}

const entriesOf = (doc) => (doc?._conflict_diffs ?? []).flatMap(([, patch]) => patch);
const valuesOf = (doc) => [...Object.values(content(doc) ?? {}), ...entriesOf(doc).map((each) => each.value)];

class World {
  constructor(seed, servers) {
    this.pick = picker(seed);
    this.servers = servers;
    this.devices = { a: device(), b: device(), c: device() };
    this.all = { ...this.devices, ...servers };
    const { a, b, c, one, two = one } = this.all;
    this.links = [[a, one], [b, one], [b, two], [c, two]];
    this.deletes = this.pick([false, true]);
    this.resolves = this.pick([false, true]);
    this.isLive = this.pick([false, false, false, true]);
    this.written = new Set();
    this.replaced = new Set();
    this.earlier = new Map(Object.keys(servers).map((name) => [name, []]));
    this.log = [];
    this.count = 0;
  }

  name = (among = this.all) => this.pick(Object.keys(among));

  /** Write a value that nobody has written before. With live sync, a device may lose a race. */
  async put(name, doc, key) {
    const value = `v${++this.count}`;
    const made = await this.all[name].put({ _id: ID, ...doc, [key]: value }).catch((error) => {
      const excused = name in this.devices || !doc ? this.isLive : error.error === "deleted";
      if (!excused || error.status !== 409) throw error;
    });
    if (!made) return;
    this.written.add(value);
    for (const seen of [doc?.[key], ...entriesOf(doc).map((each) => each.value)]) this.replaced.add(seen);
    this.log.push(`${name} writes ${key}=${value} on ${doc?._rev}: ${made.rev}`);
  }

  async write() {
    const name = this.name();
    const [db, key, chance] = [this.all[name], this.pick(["p", "q", name]), this.pick([0, 1, 2, 3, 4, 5])];
    const { _conflicts: losers, ...doc } = (await read(db, ID)) ?? {};
    if (!doc._rev) return this.put(name, null, key);
    if (chance === 0 && this.deletes) {
      const made = await db.remove(doc).catch((error) => assert.ok(this.isLive, error));
      return this.log.push(`${name} deletes ${doc._rev}: ${made?.rev}`);
    }
    if (name in this.servers) {
      this.earlier.get(name).push(doc);
      return this.put(name, chance === 1 ? this.pick(this.earlier.get(name)) : doc, key);
    }
    if (chance > 3 || !losers || !this.resolves || this.isLive) return this.put(name, doc, key);
    for (const rev of losers) await db.remove(ID, rev);
    this.resolved = true;
    this.log.push(`${name} resolves for ${doc._rev} against ${losers}`);
  }

  async send(from = this.name(), to = this.pick(Object.keys(this.all).filter((name) => name !== from))) {
    this.log.push(`${from} sends ${to} ${await replicate(this.all[from], this.all[to])}`);
  }

  /** An edit changes only what it touches, unless there is no base to merge from. */
  async touch() {
    const [from, to] = [this.name(this.devices), this.name(this.servers)];
    const doc = await this.all[from].get(ID).catch(() => null);
    if (!doc || this.isLive || this.deletes || this.resolved) return;
    await this.send(from, to);
    const [before, key] = [await read(this.all[to], ID), `new${this.count}`];
    await this.put(from, doc, key);
    await this.send(from, to);
    const after = await read(this.all[to], ID);
    if ([before, after].flatMap(entriesOf).some((each) => each.reason === "no_base")) return;
    assert.deepEqual(content(after), { ...content(before), [key]: `v${this.count}` }, "an edit changed more");
  }

  async agree() {
    await settle(this.links);
    const shown = await Promise.all(Object.values(this.all).map((db) => read(db, ID)));
    const plain = shown.map((doc) => doc && { rev: doc._rev, ...content(doc) });
    assert.deepEqual(plain, plain.map(() => plain[3]), "the replicas differ");
    // A server lists true clashes as `_conflicts`; a device must be left with no branch.
    for (const doc of shown.slice(0, 3)) assert.equal(doc?._conflicts, undefined, "a branch is left");
    return shown;
  }

  /** From a revision that all share, a delete beats every edit, and a re-creation then stands. */
  async deleteAndCreate() {
    const deleter = this.name();
    this.log.push(`${deleter} deletes for good: ${(await remove(this.all[deleter], ID)).rev}`);
    // A branch that ended in a tombstone is a rival for ever, so then the delete must go first.
    for (const server of this.resolved || this.deletes ? Object.keys(this.servers) : []) {
      if (server !== deleter) await this.send(deleter, server);
    }
    for (const name of [this.name(), this.name()]) {
      if (await read(this.all[name], ID)) await edit(this.all[name], ID, { late: name });
    }
    for (let step = 0; step < 4; step++) await this.send();
    await settle(this.links);
    await allShow(Object.values(this.all), ID, null);
    await this.put(this.name(), null, "again");
    await settle(this.links);
    await allShow(Object.values(this.all), ID, { again: `v${this.count}` });
  }

  async play() {
    await this.put("one", null, "p");
    await settle(this.links);
    const live = this.isLive && this.devices.a.sync(this.servers.one, { live: true });
    for (let step = 0; step < STEPS; step++) await this[this.pick(["write", "write", "send", "send", "touch"])]();
    if (live) {
      live.cancel();
      await live;
    }
    const shown = await this.agree();
    if (!this.deletes) assert.ok(shown[0], "a document that nobody deleted is gone");
    if (!this.deletes && !this.resolved) {
      const kept = new Set([...this.replaced, ...shown.flatMap(valuesOf)]);
      assert.deepEqual([...this.written].filter((value) => !kept.has(value)), [], "values vanished");
    }
    if (shown[0]) await this.deleteAndCreate();
  }
}

async function play(urls, first, count) {
  const failed = [];
  for (let seed = Number(first); seed < Number(first) + Number(count); seed++) {
    const [one, two] = await Promise.all(urls.map(database));
    const world = new World(seed, two ? { one, two } : { one });
    await world.play().catch(async (error) => {
      failed.push(seed);
      console.log(world.log.join("\n"));
      for (const [name, db] of Object.entries(world.all)) console.log(name, "holds", await leaves(db, ID));
      for (const [name, db] of Object.entries(world.servers)) console.log(`${name}:\n${await history(db)}`);
      console.log(`seed ${seed} failed:`, JSON.stringify([error.message.split("\n")[0], error.actual, error.expected]));
    });
    for (const db of Object.values(world.all)) await db.destroy();
  }
  assert.deepEqual(failed, []);
}

exports.one_server = (first, _, ...seeds) => play([first], ...seeds);
exports.two_servers = (first, second, ...seeds) => play([first, second], ...seeds);
