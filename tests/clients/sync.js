// What an ordinary PouchDB app does.
const assert = require("node:assert/strict");
const { randomBytes } = require("node:crypto");
const { isDeepStrictEqual } = require("node:util");
const {
  PouchDB, allShow, content, database, device, edit, read, remove, replicate, settle, shared, star,
} = require("./stage");

const file = (data, type = "application/octet-stream") => ({ content_type: type, data });

exports.offline_edits_merge = async (server) => {
  const [remote, a, b] = await shared(server, 2, { title: "old", done: false });
  await edit(a, "doc", { title: "new" });
  await edit(b, "doc", { done: true });
  for (const each of [a, b, a, b]) await each.sync(remote);
  await allShow([remote, a, b], "doc", { title: "new", done: true });
};

exports.live_sync = async (server) => {
  const [remote, ...devices] = await shared(server, 3, {});
  const shows = (db, expected) =>
    new Promise((resolve, reject) => {
      const feed = db.changes({ live: true }).on("error", reject);
      feed.on("change", async () => {
        const doc = await read(db, "doc");
        if (doc?._conflicts || !isDeepStrictEqual(content(doc), expected)) return;
        feed.cancel();
        resolve();
      });
    });
  for (const [n, each] of devices.entries()) await edit(each, "doc", { [`k${n}`]: n });
  const failure = Promise.race(devices.map((each) => each.sync(remote, { live: true })));
  const reach = async (expected) => {
    await Promise.race([failure, Promise.all(devices.map((each) => shows(each, expected)))]);
    assert.deepEqual(content(await read(remote, "doc")), expected);
  };
  await reach({ k0: 0, k1: 1, k2: 2 });
  await edit(remote, "doc", { k0: "server" });
  await reach({ k0: "server", k1: 1, k2: 2 });
  await remove(devices[1], "doc");
  await reach(null);
};

exports.three_devices_and_two_servers = async (first, second) => {
  const [one, a, b, c] = await shared(first, 3, {});
  const two = await database(second);
  await replicate(c, two);
  await edit(a, "doc", { a: 1 });
  await edit(b, "doc", { b: 1 });
  await edit(c, "doc", { c: 1 });
  for (const [from, to] of [[a, one], [b, one], [c, two], [b, two]]) await replicate(from, to);
  await settle([[a, one], [b, one], [b, two], [c, two]]);
  await allShow([one, two, a, b, c], "doc", { a: 1, b: 1, c: 1 });
};

// PouchDB sends only leaves, so a server that never held the base cannot merge against it.
exports.edits_whose_base_never_came_are_both_kept = async (first, second) => {
  const [, a, b] = await shared(first, 2, {});
  const remote = await database(second);
  await edit(a, "doc", { a: 1 });
  await edit(b, "doc", { b: 1 });
  await settle(star(remote, a, b));
  const doc = await read(remote, "doc");
  const other = await remote.get("doc", { rev: doc._conflicts[0] });
  assert.deepEqual([content(doc), content(other)], [{ b: 1 }, { a: 1 }]);
};

exports.attachments_merge_by_name = async (server) => {
  const files = { old: randomBytes(300_000), "a/é b.bin": randomBytes(999), empty: Buffer.alloc(0) };
  const [remote, a, b] = await shared(server, 2, {
    _attachments: { old: file(files.old), gone: file(Buffer.from("x"), "text/plain") },
  });
  const attach = async (db, name) =>
    db.putAttachment("doc", name, (await db.get("doc"))._rev, files[name], "image/png");
  await attach(a, "a/é b.bin");
  await attach(b, "empty");
  await b.removeAttachment("doc", "gone", (await b.get("doc"))._rev);
  const late = device();
  await settle(star(remote, a, b, late));
  await allShow([remote, a, b, late], "doc", {});
  for (const db of [remote, a, b, late]) {
    const { _attachments } = await db.get("doc", { attachments: true, binary: true });
    assert.deepEqual(Object.keys(_attachments).sort(), Object.keys(files).sort());
    for (const name in files) assert.ok(files[name].equals(_attachments[name].data), name);
  }
};

exports.a_losing_attachment_stays_readable = async (server) => {
  const [remote, a, b] = await shared(server, 2, {});
  for (const [db, text] of [[a, "A"], [b, "B"]]) {
    await edit(db, "doc", { _attachments: { note: file(Buffer.from(text), "text/plain") } });
  }
  await settle(star(remote, a, b));
  const { _rev, _conflicts } = await read(remote, "doc");
  const text = async (db, rev) => String(await db.getAttachment("doc", "note", { rev }));
  assert.deepEqual([await text(remote, _rev), await text(remote, _conflicts[0])], ["B", "A"]);
  assert.deepEqual([await text(a), await text(b)], ["B", "B"]);
};

exports.design_documents_travel = async (server) => {
  PouchDB.plugin(require("pouchdb-find"));
  const [remote, a, b] = await shared(server, 2, { n: 7 });
  await a.put({ _id: "_design/app", views: { n: { map: "function (doc) { emit(doc.n); }" } } });
  await a.createIndex({ index: { fields: ["n"], ddoc: "index" } });
  await settle(star(remote, a, b));
  assert.deepEqual((await b.query("app/n")).rows, [{ id: "doc", key: 7, value: null }]);
  const found = await b.find({ selector: { n: 7 }, use_index: "index" });
  assert.deepEqual([found.docs.length, found.warning], [1, undefined]);
};

exports.many_documents_with_awkward_ids = async (server) => {
  const [remote, a, b] = [await database(server), device(), device()];
  const ids = ["a/b", "a b+c", "100%", "é😀", "?#&", ...Array.from({ length: 250 }, (_, n) => `n${n}`)];
  await a.bulkDocs(ids.map((_id) => ({ _id, name: _id })));
  assert.equal(await replicate(a, remote), ids.length);
  assert.equal(await replicate(remote, b, { doc_ids: ids.slice(0, 5) }), 5);
  assert.equal(await replicate(remote, b), ids.length - 5);
  const all = async (db) => (await db.allDocs({ include_docs: true })).rows;
  assert.deepEqual(await all(b), await all(a));
};

exports.a_device_sees_and_clears_entries_in_the_conflict_field = async (server) => {
  const [remote, a, b] = await shared(server, 2, { t: 0 });
  await remote.put({ _id: "_design/merge", conflict_field: "clashes" });
  await edit(a, "doc", { t: 1 });
  await edit(b, "doc", { t: 2 });
  await settle(star(remote, a, b));
  const { t, clashes } = await a.get("doc");
  assert.equal(clashes[0][1][0].value, 3 - t);

  await edit(a, "doc", { n: 1 });
  await settle(star(remote, a, b));
  await allShow([a, b], "doc", { t, n: 1, clashes });

  await edit(a, "doc", { n: 2, clashes: "junk" });
  await edit(b, "doc", { clashes: [] });
  await settle(star(remote, a, b));
  await allShow([remote, a, b], "doc", { t, n: 2 });
};
