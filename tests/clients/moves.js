// Moving a database to SofaDB through a dump, with `sofadb import --keep-revisions`.
const assert = require("node:assert/strict");
const { execFileSync } = require("node:child_process");
const { Writable } = require("node:stream");
const { promisify } = require("node:util");
const { PouchDB, allShow, device, edit, fresh, read, remove, replicate, settle } = require("./stage");

async function create(server, kind) {
  const url = `${server}/${fresh()}`;
  assert.ok((await fetch(`${url}?kind=${kind}`, { method: "PUT" })).ok);
  return new PouchDB(url);
}

async function backup(db) {
  const chunks = [];
  const file = new Writable({ write: (chunk, _, done) => done(null, chunks.push(chunk)) });
  await promisify(require("@cloudant/couchbackup").backup)(db.name, file, { attachments: true });
  return Buffer.concat(chunks);
}

exports.devices_go_on_syncing = async (server, kind, python) => {
  const [old, moved, phone, other] = [await create(server, "classic"), await create(server, kind), device(), device()];
  const _attachments = { f: { content_type: "text/plain", data: "aGk=" } };
  await old.bulkDocs(["edited", "behind", "resolved", "gone"].map((_id) => ({ _id, a: 0, _attachments })));
  for (const each of [phone, other]) await replicate(old, each);
  await edit(other, "resolved", { a: 2 });
  await edit(phone, "resolved", { a: 1 });
  await replicate(other, phone);
  await phone.remove("resolved", (await read(phone, "resolved"))._conflicts[0]);
  const { a } = await read(phone, "resolved");
  await edit(phone, "edited", { a: 1 });
  await replicate(phone, old);
  await edit(old, "behind", { a: 1 });
  await remove(old, "gone");
  await edit(phone, "edited", { offline: true });

  const command = ["-m", "sofadb", "import", moved.name, "-", "--keep-revisions", "--json"];
  const summary = JSON.parse(execFileSync(python, command, { input: await backup(old), cwd: "../.." }));
  assert.equal(summary.created, 4);

  assert.equal(await replicate(phone, moved), 1);
  await settle([[phone, moved]]);
  await allShow([phone, moved], "edited", { a: 1, offline: true });
  await allShow([phone, moved], "behind", { a: 1 });
  await allShow([phone, moved], "resolved", { a });
  await allShow([phone, moved], "gone", null);
  assert.equal((await moved.getAttachment("edited", "f")).toString(), "hi");
};
