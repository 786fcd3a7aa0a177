// A device can always push, whatever it holds.
const assert = require("node:assert/strict");
const { randomBytes } = require("node:crypto");
const { database, device, edit, replicate, shared } = require("./stage");

const nested = (depth) => (depth ? [nested(depth - 1)] : 0);

/** Returns the ids that were denied. */
async function push(local, remote) {
  const denied = [];
  const result = await local.replicate.to(remote).on("denied", (error) => denied.push(error.id));
  assert.equal(result.status, "complete");
  return denied.sort();
}

exports.refused_documents_hold_back_no_others = async (server) => {
  const [remote, local] = [await database(server), device()];
  const bad = [
    { _id: "deep", v: nested(201) },
    { _id: "deeper than the parser goes", v: nested(1500) },
    { _id: "large", v: "x".repeat(9 << 20) },
    { _id: "x".repeat(2001) },
    { _id: "id 🛋".slice(0, -1) },
    { _id: "value", v: "🛋".slice(0, 1) },
    { _id: "key", ["🛋".slice(1)]: 1 },
    { _id: "name", _attachments: { "": { content_type: "a/b", data: Buffer.from("x") } } },
  ];
  for (const [n, doc] of bad.entries()) await local.bulkDocs([doc, { _id: `fine-${n}` }]);
  await local.bulkDocs([{ _id: "rev", _rev: `1-${"a".repeat(201)}` }], { new_edits: false });
  assert.deepEqual(await push(local, remote), [...bad.map((doc) => doc._id), "rev"].sort());
  assert.equal((await remote.info()).doc_count, bad.length);

  await edit(local, "large", { v: "small" });
  assert.equal(await replicate(local, remote), 1);
  assert.equal((await remote.get("large")).v, "small");
};

exports.a_refused_winner_deletes_nothing = async (server) => {
  const [remote, local] = await shared(server, 1, { v: 0 });
  const { _rev } = await local.get("doc");
  const branch = (id, fields) => ({
    _id: "doc", _rev: `2-${id}`, _revisions: { start: 2, ids: [id, _rev.slice(2)] }, ...fields,
  });
  const leaves = [branch("a", { v: nested(201) }), branch("b", { v: 2 })];
  await local.bulkDocs(leaves, { new_edits: false });
  await local.remove("doc", "2-b");
  assert.ok((await push(local, remote)).includes("doc"));
  assert.equal((await remote.get("doc")).v, 0);
  await edit(local, "doc", { v: 1 });
  await replicate(local, remote);
  assert.equal((await remote.get("doc")).v, 1);
};

exports.a_batch_of_photos_is_larger_than_a_request = async (server, _, count = 20, size = 2.6e6) => {
  const [remote, local] = [await database(server), device()];
  const photos = Array.from({ length: Number(count) }, () => randomBytes(Number(size)));
  for (const [n, data] of photos.entries()) await local.putAttachment(`${n}`, "f", data, "image/jpeg");
  assert.equal(await replicate(local, remote), photos.length);
  for (const [n, data] of photos.entries()) assert.ok(data.equals(await remote.getAttachment(`${n}`, "f")));
};
