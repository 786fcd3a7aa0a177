// The devices of ann, bob and cat, on a database `db` that shares by owner, editors and readers.
const assert = require("node:assert/strict");
const { randomBytes } = require("node:crypto");
const { setTimeout: sleep } = require("node:timers/promises");
const { isDeepStrictEqual } = require("node:util");
const { PouchDB, allShow, content, device, edit, read, remove, settle } = require("./stage");

const logIn = (url, username) =>
  new PouchDB(url, { auth: { username, password: `${username}-secret` }, skip_setup: true });

/** A user with one device. `denied` gathers the ids that the server refuses. */
function person(server, name) {
  const [local, remote, denied] = [device(), logIn(`${server}/db`, name), []];
  const sync = (options) =>
    local.sync(remote, options).on("denied", (error) => denied.push(error.doc.id));
  return { local, remote, denied, sync };
}

const people = (server) => ["ann", "bob", "cat"].map((name) => person(server, name));

/** Each pushes and pulls in turn, and nothing may be refused. */
const allSync = (...some) => settle(some.map(({ local, remote }) => [local, remote]));

async function ids({ local }) {
  const { rows } = await local.allDocs();
  return rows.map((row) => row.id).filter((id) => !id.startsWith("_design/"));
}

/** Live sync that fails the scene if it breaks off. */
const goLive = (user) => user.sync({ live: true }).on("error", assert.ifError);

async function comesToShow({ local }, id, expected) {
  for (const deadline = Date.now() + 20_000; Date.now() < deadline; await sleep(10)) {
    const doc = await read(local, id);
    if (!doc?._conflicts && isDeepStrictEqual(content(doc), expected)) return;
  }
  await allShow([local], id, expected);
}

const setRoles = (server, name, ...roles) =>
  edit(logIn(`${server}/_users`, "root"), `org.couchdb.user:${name}`, { roles: ["member", ...roles] });

exports.each_gets_their_own_and_what_is_shared = async (server) => {
  const [ann, bob, cat] = people(server);
  await ann.local.bulkDocs([{ _id: "diary", owner: "ann" }, { _id: "trip", owner: "ann" }]);
  await bob.local.put({ _id: "notes", owner: "bob" });
  await allSync(ann, bob, cat);
  assert.deepEqual(await Promise.all([ann, bob, cat].map(ids)), [["diary", "trip"], ["notes"], []]);

  await edit(ann.local, "trip", { editors: ["bob"] });
  await allSync(ann, bob, cat);
  assert.deepEqual(await Promise.all([bob, cat].map(ids)), [["notes", "trip"], []]);

  await edit(ann.local, "trip", { city: "Rome" });
  await edit(bob.local, "trip", { days: 5 });
  await allSync(ann, bob);
  const merged = { owner: "ann", editors: ["bob"], city: "Rome", days: 5 };
  await allShow([ann.local, bob.local, bob.remote], "trip", merged);
};

exports.unsharing_removes_and_sharing_again_brings_back = async (server) => {
  const [ann, bob, cat] = people(server);
  await ann.local.put({ _id: "trip", owner: "ann", editors: ["bob"], readers: ["cat"] });
  await allSync(ann, bob, cat);
  for (const round of [1, 2]) {
    // A merge leaves finished branches, which must not come back to life either.
    await edit(ann.local, "trip", { a: round });
    await edit(bob.local, "trip", { b: round });
    await allSync(ann, bob, cat);
    await edit(ann.local, "trip", { editors: [], readers: [] });
    await allSync(ann, bob, cat);
    await allShow([bob.local, cat.local], "trip", null);

    const names = { editors: ["bob"], readers: ["cat"] };
    await edit(ann.local, "trip", names);
    await allSync(ann, bob, cat);
    const expected = { owner: "ann", ...names, a: round, b: round };
    await allShow([ann.remote, ann.local, bob.local, cat.local], "trip", expected);
  }
};

exports.an_edit_after_unsharing_is_denied_alone = async (server) => {
  const [ann, bob] = people(server);
  await ann.local.put({ _id: "trip", owner: "ann", editors: ["bob"] });
  await allSync(ann, bob);
  await edit(ann.remote, "trip", { editors: [] });
  await edit(bob.local, "trip", { days: 5 });
  await bob.local.put({ _id: "notes", owner: "bob" });

  // The marker is a change on the device, so the edit is offered again before things are quiet.
  for (let round = 0; round < 3; round++) await bob.sync();
  assert.deepEqual(new Set(bob.denied), new Set(["trip"]));
  await allSync(bob);
  await allShow([bob.local, bob.remote], "notes", { owner: "bob" });
  await allShow([ann.remote], "trip", { owner: "ann", editors: [] });
  await allShow([bob.local], "trip", { owner: "ann", editors: ["bob"], days: 5 });

  await edit(ann.remote, "trip", { editors: ["bob"] });
  await allSync(bob, ann);
  await allShow([ann.local, bob.local], "trip", { owner: "ann", editors: ["bob"], days: 5 });
};

exports.handing_over_removes_it_from_the_device = async (server) => {
  const [ann, bob] = people(server);
  await ann.local.bulkDocs([{ _id: "plain", owner: "ann" }, { _id: "merged", owner: "ann" }]);
  await allSync(ann);
  await edit(ann.remote, "merged", { n: 1 });
  for (const id of ["plain", "merged"]) await edit(ann.local, id, { owner: "bob" });
  await allSync(ann, bob);
  assert.deepEqual(await ids(ann), []);
  await allShow([bob.local, bob.remote], "plain", { owner: "bob" });
  await allShow([bob.local, bob.remote], "merged", { owner: "bob", n: 1 });
};

exports.a_new_role_brings_older_documents = async (server) => {
  const [ann, bob] = people(server);
  const shared = (role) => ({ owner: "ann", readers: `role:${role}` });
  for (const role of ["staff", "board"]) await ann.remote.put({ _id: role, ...shared(role) });
  await bob.remote.put({ _id: "later", owner: "bob" });
  await allSync(bob);
  assert.deepEqual(await ids(bob), ["later"]);

  await setRoles(server, "bob", "staff");
  const { docs_read } = await bob.local.replicate.from(bob.remote);
  assert.deepEqual([docs_read, await ids(bob)], [1, ["later", "staff"]]);

  goLive(bob);
  await edit(bob.remote, "later", { n: 1 });
  await comesToShow(bob, "later", { owner: "bob", n: 1 });
  await setRoles(server, "bob", "board");
  await comesToShow(bob, "board", shared("board"));
  await allShow([bob.local], "staff", shared("staff"));
  assert.deepEqual(bob.denied, []);
};

exports.live_sync_follows_sharing_and_deletes = async (server) => {
  const everyone = people(server);
  const [ann, bob, cat] = everyone;
  everyone.forEach(goLive);
  let doc = { owner: "ann" };
  await ann.local.put({ _id: "trip", ...doc });
  const change = async (by, fields, ...holders) => {
    await edit(by.local, "trip", fields);
    doc = { ...doc, ...fields };
    for (const each of everyone) await comesToShow(each, "trip", holders.includes(each) ? doc : null);
  };
  await change(ann, { editors: ["bob"] }, ann, bob);
  await change(bob, { readers: ["cat"] }, ann, bob, cat);
  await change(ann, { editors: [] }, ann, cat);
  await change(ann, { readers: "*" }, ann, bob, cat);
  await remove(ann.local, "trip");
  for (const each of everyone) await comesToShow(each, "trip", null);
  assert.deepEqual(everyone.flatMap((each) => each.denied), []);
};

exports.a_readers_sync_is_never_denied = async (server) => {
  const [ann, bob, cat] = people(server);
  await ann.local.put({ _id: "trip", owner: "ann", editors: "bob", readers: "cat" });
  const steps = [
    () => edit(ann.local, "trip", { n: 1 }),
    () => Promise.all([edit(ann.local, "trip", { n: 2 }), edit(bob.local, "trip", { n: 3 })]),
    () => edit(ann.local, "trip", { readers: [] }),
    () => edit(ann.local, "trip", { readers: "cat" }),
    () => edit(bob.local, "trip", { n: 4 }),
    () => remove(bob.local, "trip"),
  ];
  // What a sync pulls is offered back by the next, when the server has moved on.
  for (const step of steps) {
    await step();
    await allSync(ann, bob);
    await cat.sync();
    await allShow([cat.local], "trip", content(await read(cat.remote, "trip")));
  }
  await cat.sync();
  await allShow([ann.local, bob.local, cat.local], "trip", null);
  assert.deepEqual(cat.denied, []);
};

exports.attachments_travel = async (server) => {
  const [ann, bob, cat] = people(server);
  const files = { small: randomBytes(100), large: randomBytes(100_000) };
  const attach = async ({ local }, name) =>
    local.putAttachment("album", name, (await local.get("album"))._rev, files[name], "image/png");
  await ann.local.put({ _id: "album", owner: "ann", editors: "bob" });
  await allSync(ann, bob);
  await attach(ann, "small");
  await attach(bob, "large");
  await allSync(ann, bob);
  await edit(bob.local, "album", { readers: "cat" });
  await allSync(ann, bob, cat);
  for (const { local } of [ann, bob, cat])
    for (const [name, bytes] of Object.entries(files))
      assert.ok(bytes.equals(await local.getAttachment("album", name)), name);
};

exports.a_device_moves_over_from_a_database_of_its_own = async (server) => {
  const [[ann, bob], old] = [people(server), logIn(`${server}/userdb`, "root")];
  const headers = { Authorization: `Basic ${btoa("root:root-secret")}`, "Content-Type": "application/json" };
  await fetch(`${server}/userdb?kind=classic`, { method: "PUT", headers });
  await bob.local.bulkDocs([{ _id: "kept" }, { _id: "gone" }]);
  await edit(bob.local, "kept", { n: 1 });
  await remove(bob.local, "gone");
  await settle([[bob.local, old]]);

  await edit(old, "kept", { owner: "bob" });
  const body = JSON.stringify({ source: "userdb", target: "db", selector: { owner: "bob" } });
  assert.ok((await fetch(`${server}/_replicate`, { method: "POST", headers, body })).ok);
  for (let round = 0; round < 2; round++) await bob.sync();
  await edit(bob.local, "kept", { n: 2 });
  await allSync(bob, ann);
  await allShow([bob.local, bob.remote], "kept", { owner: "bob", n: 2 });
  assert.deepEqual([await ids(bob), await ids(ann)], [["kept"], []]);
  // The tombstone of a document that the server never had names nobody, and may be refused.
  assert.ok(!bob.denied.includes("kept"));
};
