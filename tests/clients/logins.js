// Clients on a server with an admin, root, and a user, ann.
const assert = require("node:assert/strict");
const { PouchDB, allShow, device, fresh, replicate, sync } = require("./stage");

async function privateDatabase(server) {
  const [nano, name] = [require("nano")(server), fresh()];
  await nano.auth("root", "root-secret");
  await nano.db.create(name);
  await nano.request({ db: name, path: "_security", method: "PUT", body: { members: { names: ["ann"] } } });
  return name;
}

exports.pouchdb_syncs_as_a_member = async (server) => {
  const [url, local] = [`${server}/${await privateDatabase(server)}`, device()];
  await assert.rejects(replicate(new PouchDB(url), local), { status: 401 });
  const remote = new PouchDB(url, { auth: { username: "ann", password: "ann-secret" } });
  await local.put({ _id: "doc", n: 1 });
  await sync(local, remote);
  await allShow([local, remote], "doc", { n: 1 });
  await local.bulkDocs([{ _id: "_design/app" }, { _id: "other" }]);
  const result = await PouchDB.replicate(local, remote);
  assert.deepEqual([result.docs_written, result.doc_write_failures], [1, 1]);
};

exports.nano_logs_in = async (server) => {
  const [name, nano] = [await privateDatabase(server), require("nano")(server)];
  await assert.rejects(nano.auth("ann", "wrong"), { statusCode: 401 });
  await nano.auth("ann", "ann-secret");
  assert.equal((await nano.session()).userCtx.name, "ann");
  assert.ok((await nano.use(name).insert({}, "doc")).ok);
  await assert.rejects(nano.db.destroy(name), { statusCode: 403 });
};
