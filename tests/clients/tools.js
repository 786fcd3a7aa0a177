// CouchDB's other JavaScript clients.
const assert = require("node:assert/strict");
const { randomBytes } = require("node:crypto");
const { Readable, Writable } = require("node:stream");
const { promisify } = require("node:util");
const { database, edit, fresh, remove, replicate, shared } = require("./stage");

async function nanoDatabase(server) {
  const [nano, name] = [require("nano")(server), fresh()];
  await nano.db.create(name);
  assert.ok((await nano.db.list()).includes(name));
  return nano.use(name);
}

exports.nano_documents = async (server) => {
  const db = await nanoDatabase(server);
  const { rev } = await db.insert({ a: 0, b: 0 }, "a/b");
  await db.insert({ _id: "a/b", _rev: rev, a: 1, b: 0 });
  await db.insert({ _id: "a/b", _rev: rev, a: 0, b: 1 });
  const doc = await db.get("a/b", { revs_info: true });
  assert.deepEqual([doc.a, doc.b, doc._revs_info[0].status], [1, 1, "available"]);
  assert.equal((await db.head("a/b")).etag, `"${doc._rev}"`);
  await assert.rejects(db.insert({}, "a/b"), { statusCode: 409 });
  await db.bulk({ docs: [{ _id: "c" }, { _id: "d" }] });
  const { rows } = await db.fetch({ keys: ["c", "none"] });
  assert.deepEqual([rows[0].doc._id, rows[1].error], ["c", "not_found"]);
  await db.destroy("a/b", doc._rev);
  await assert.rejects(db.get("a/b"), { statusCode: 404, reason: "deleted" });
  assert.deepEqual((await db.list()).rows.map((row) => row.id), ["c", "d"]);
  assert.ok((await db.compact()).ok);
  const feed = db.changesReader.start({ since: 0 });
  const batch = await new Promise((resolve, reject) => feed.on("batch", resolve).on("error", reject));
  assert.deepEqual(batch.map((row) => row.id).sort(), ["a/b", "c", "d"]);
};

exports.nano_attachments = async (server) => {
  const db = await nanoDatabase(server);
  const data = randomBytes(100_000);
  const { rev } = await db.attachment.insert("doc", "a.png", data, "image/png");
  assert.ok(data.equals(await db.attachment.get("doc", "a.png")));
  await db.attachment.destroy("doc", "a.png", { rev });
  await assert.rejects(db.attachment.get("doc", "a.png"), { statusCode: 404 });
  await db.multipart.insert({ n: 1 }, [{ name: "b.png", data, content_type: "image/png" }], "parts");
  assert.ok(data.equals(await db.attachment.get("parts", "b.png")));
  assert.ok((await db.multipart.get("parts")).includes(data));
};

async function roundTrip(source, target, options) {
  const { backup, restore } = require("@cloudant/couchbackup");
  const chunks = [];
  const file = new Writable({ write: (chunk, _, done) => done(null, chunks.push(chunk)) });
  await promisify(backup)(source.name, file, { ...options });
  await promisify(restore)(Readable.from(chunks, { objectMode: false }), target.name, { ...options });
  const all = async (db) => (await db.allDocs({ include_docs: true, attachments: true })).rows;
  assert.deepEqual(await all(target), await all(source));
  return all(target);
}

exports.couchbackup_round_trip = async (first, second) => {
  const [source, a, b] = await shared(first, 2, {});
  await edit(a, "doc", { a: 1 });
  await edit(b, "doc", { b: 1 });
  for (const db of [a, b]) await replicate(db, source);
  await source.bulkDocs([{ _id: "_design/app" }, { _id: "gone" }]);
  await source.bulkDocs(Array.from({ length: 120 }, (_, n) => ({ n })));
  await remove(source, "gone");
  assert.equal((await roundTrip(source, await database(second), { bufferSize: 50 })).length, 122);
};

exports.couchbackup_with_attachments = async (first, second) => {
  const data = randomBytes(50_000);
  const [source] = await shared(first, 0, { _attachments: { f: { content_type: "image/png", data } } });
  const target = await database(second);
  await roundTrip(source, target, { attachments: true });
  assert.ok(data.equals(await target.getAttachment("doc", "f")));
};
