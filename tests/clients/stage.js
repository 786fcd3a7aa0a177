// What every scene uses. `node stage.js FILE SCENE URL URL` plays one scene against two servers.
const assert = require("node:assert/strict");
const { randomUUID } = require("node:crypto");
const PouchDB = require("pouchdb").plugin(require("pouchdb-adapter-memory"));

const fresh = () => `db-${randomUUID()}`;
const device = () => new PouchDB(fresh(), { adapter: "memory" });

async function database(server) {
  const db = new PouchDB(`${server}/${fresh()}`);
  await db.info();
  return db;
}

async function replicate(source, target, options = {}) {
  const result = await PouchDB.replicate(source, target, options);
  assert.deepEqual([result.status, result.errors, result.doc_write_failures], ["complete", [], 0]);
  return result.docs_written;
}

const sync = async (local, remote) =>
  (await replicate(local, remote)) + (await replicate(remote, local));

/** Sync each pair until a whole round moves nothing. */
async function settle(pairs) {
  for (let round = 0; round < 10; round++) {
    let moved = 0;
    for (const [local, remote] of pairs) moved += await sync(local, remote);
    if (moved === 0) return;
  }
  assert.fail("the replicas never stop talking");
}

/** The document with any `_conflicts`, or null if it is deleted or missing. */
const read = (db, id) =>
  db.get(id, { conflicts: true }).catch((error) => {
    if (error.status !== 404) throw error;
    return null;
  });

const content = (doc) =>
  doc && Object.fromEntries(Object.entries(doc).filter(([key]) => !key.startsWith("_")));

const edit = async (db, id, fields) => (await db.put({ ...(await db.get(id)), ...fields })).rev;
const remove = async (db, id) => db.remove(await db.get(id));

/** Every replica shows `expected`, at one revision and with no conflict. */
async function allShow(replicas, id, expected) {
  const docs = await Promise.all(replicas.map((db) => read(db, id)));
  assert.deepEqual(docs.map(content), docs.map(() => expected));
  for (const doc of docs) assert.deepEqual([doc?._rev, doc?._conflicts], [docs[0]?._rev, undefined]);
}

/** A database and some devices, which all hold the document "doc". */
async function shared(server, count, fields) {
  const remote = await database(server);
  await remote.put({ _id: "doc", ...fields });
  const devices = Array.from({ length: count }, device);
  for (const each of devices) await replicate(remote, each);
  return [remote, ...devices];
}

const star = (remote, ...devices) => devices.map((each) => [each, remote]);

module.exports = {
  PouchDB, allShow, content, database, device, edit, fresh, read, remove, replicate, settle,
  shared, star, sync,
};

if (require.main === module) {
  const [file, scene, ...rest] = process.argv.slice(2);
  // Node exits quietly when a promise is left waiting for nothing, and that must not pass.
  process.exitCode = 1;
  require(`./${file}`)[scene](...rest).then(
    () => process.exit(0),
    (error) => {
      console.error(error);
      process.exit(1);
    },
  );
}
