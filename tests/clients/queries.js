// Queries and filters, through pouchdb-find and nano.
const assert = require("node:assert/strict");
const { PouchDB, database, device, fresh, replicate } = require("./stage");

PouchDB.plugin(require("pouchdb-find"));

const people = () =>
  [["ann", 41], ["bob", 17], ["cy", 29], ["di", 29]].map(([_id, age]) => ({ _id, age }));
const ids = (docs) => docs.map((doc) => doc._id ?? doc.id);

exports.pouchdb_find_gets_what_a_device_finds = async (server) => {
  const query = { selector: { age: { $gt: 18 } }, sort: [{ age: "desc" }], fields: ["_id"] };
  for (const db of [device(), await database(server)]) {
    await db.bulkDocs(people());
    assert.equal((await db.createIndex({ index: { fields: ["age"] } })).result, "created");
    assert.equal((await db.createIndex({ index: { fields: ["age"] } })).result, "exists");
    assert.deepEqual(ids((await db.find(query)).docs), ["ann", "di", "cy"]);
    assert.deepEqual((await db.explain(query)).index.def.fields, [{ age: "asc" }]);
    await db.deleteIndex((await db.getIndexes()).indexes[1]);
    assert.equal((await db.getIndexes()).indexes.length, 1);
  }
};

exports.pouchdb_pulls_through_a_filter = async (server) => {
  const remote = await database(server);
  const over = "function (doc, req) { return doc.age > Number(req.query.age) }";
  await remote.bulkDocs([...people(), { _id: "_design/app", filters: { over } }]);
  const choices = [{ selector: { age: { $gt: 30 } } }, { filter: "app/over", query_params: { age: 30 } }];
  for (const choice of choices) {
    const local = device();
    await replicate(remote, local, choice);
    assert.deepEqual(ids((await local.allDocs()).rows), ["ann"]);
  }
};

exports.nano_queries = async (server) => {
  const [nano, name] = [require("nano")(server), fresh()];
  await nano.db.create(name);
  const db = nano.use(name);
  const ages = { map: "function (doc) { emit(doc.age, 1) }", reduce: "_sum" };
  await db.bulk({ docs: [...people(), { _id: "_design/app", views: { ages } }] });
  await db.createIndex({ index: { fields: ["age"] }, name: "age" });
  const query = { selector: { age: { $gte: 29 } }, limit: 2 };
  const { docs, bookmark } = await db.find(query);
  assert.deepEqual(ids([...docs, ...(await db.find({ ...query, bookmark })).docs]), ["cy", "di", "ann"]);
  const grouped = await db.view("app", "ages", { group: true, startkey: 20 });
  assert.deepEqual(grouped.rows, [{ key: 29, value: 2 }, { key: 41, value: 1 }]);
  const { rows } = await db.view("app", "ages", { keys: [41, 17], reduce: false, include_docs: true });
  assert.deepEqual(ids(rows.map((row) => row.doc)), ["ann", "bob"]);
};
