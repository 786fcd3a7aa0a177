// Deletes, re-creations and resolutions that CouchDB's protocol leaves in doubt.
const assert = require("node:assert/strict");
const {
  allShow, database, device, edit, read, remove, replicate, settle, shared, star, sync,
} = require("./stage");

const lost = async (db) =>
  ((await db.get("doc"))._conflict_diffs ?? []).flatMap(([, patch]) => patch.map((each) => each.value));

exports.a_delete_wins_although_the_device_pulls_first = async (server) => {
  const [remote, a] = await shared(server, 1, { n: 0 });
  await remove(a, "doc");
  for (const n of [1, 2]) await edit(remote, "doc", { n });
  await replicate(remote, a);
  await settle(star(remote, a));
  await allShow([remote, a], "doc", null);
};

exports.in_doubt_the_document_lives_unless_the_policy_says_otherwise = async (server) => {
  for (const [tombstones, expected] of [["infer", { n: 2 }], ["delete", null]]) {
    const [remote, a] = await shared(server, 1, { n: 0 });
    await remote.put({ _id: "_design/merge", tombstones });
    await edit(a, "doc", { n: 1 });
    await remove(a, "doc");
    await edit(remote, "doc", { n: 2 });
    await replicate(remote, a);
    await settle(star(remote, a));
    await allShow([remote, a], "doc", expected);
  }
};

exports.a_tombstone_that_one_device_resolved_with_is_anothers_delete = async (server) => {
  const [remote, a, b] = await shared(server, 2, { n: 0 });
  const loser = await edit(a, "doc", { n: 1 });
  await replicate(a, b);
  await edit(remote, "doc", { n: 2 });
  await replicate(remote, a);
  const ends = [(await a.remove("doc", loser)).rev, (await b.remove("doc", loser)).rev];
  assert.equal(ends[0], ends[1]);
  await replicate(a, remote);
  assert.equal((await remote.get("doc")).n, 2);
  await replicate(b, remote);
  await settle(star(remote, a, b));
  await allShow([remote, a, b], "doc", null);
};

exports.a_recreation_on_an_old_marker_follows_every_delete = async (server) => {
  const [remote, a] = await shared(server, 1, { n: 0 });
  for (const n of [1, 2, 3]) await edit(a, "doc", { n });
  await remove(remote, "doc");
  await sync(a, remote);
  await remote.put({ _id: "doc", second: true });
  await remove(remote, "doc");
  await sync(a, remote);
  await a.put({ _id: "doc", third: true });
  await settle(star(remote, a));
  await allShow([remote, a], "doc", { third: true });
};

async function joinedApart(first, second) {
  const [one, a, b] = await shared(first, 2, { x: 0 });
  const two = await database(second);
  await replicate(one, two);
  await edit(a, "doc", { x: "a" });
  await edit(b, "doc", { x: "b" });
  for (const [from, to] of [[a, one], [b, one], [b, two], [a, two]]) await replicate(from, to);
  return [one, two];
}

exports.another_servers_join_does_not_undo_a_resolution = async (first, second) => {
  for (const x of ["a", "b"]) {
    const [one, two] = await joinedApart(first, second);
    await edit(one, "doc", { x });
    await settle([[two, one]]);
    await allShow([one], "doc", { x });
    // The protocol cannot say that an entry was cleared, so the other server keeps its own.
    const [ours, theirs] = [await one.get("doc"), await two.get("doc")];
    assert.deepEqual([theirs._rev, theirs.x, await lost(two)], [ours._rev, x, [x === "a" ? "b" : "a"]]);
  }
};

exports.two_joins_of_one_clash_become_one_and_keep_the_loser = async (first, second) => {
  const [one, two] = await joinedApart(first, second);
  await settle([[two, one]]);
  assert.equal((await one.get("doc"))._rev, (await two.get("doc"))._rev);
  for (const db of [one, two]) {
    assert.deepEqual([(await db.get("doc")).x, ...(await lost(db))].sort(), ["a", "b"]);
  }
};

exports.a_join_of_a_head_that_only_a_marker_names_is_no_rival = async (first, second) => {
  const [one, a, b, c] = await shared(first, 3, { n: 0 });
  const two = await database(second);
  await replicate(one, two);
  await edit(a, "doc", { a: 1 });
  await edit(b, "doc", { b: 1 });
  await remove(c, "doc");
  for (const [from, to] of [[a, one], [b, one], [one, two], [a, c], [c, two]]) await replicate(from, to);
  assert.equal(await read(two, "doc"), null);
};

exports.a_recreation_carries_no_entries_from_the_life_before = async (server) => {
  const [remote, a, b] = await shared(server, 2, { x: 0 });
  await edit(a, "doc", { x: "a" });
  await edit(b, "doc", { x: "b" });
  await settle(star(remote, a, b));
  assert.equal((await lost(remote)).length, 1);
  await remove(remote, "doc");
  await sync(a, remote);
  await a.put({ _id: "doc", again: true });
  await settle(star(remote, a, b));
  await allShow([remote, a, b], "doc", { again: true });
};

exports.a_peer_that_refused_the_top_deletes_nothing = async (server) => {
  const [remote, a, b] = await shared(server, 2, { n: 0 });
  const kept = await edit(a, "doc", { a: 1 });
  const dropped = await edit(b, "doc", { b: 1 });
  for (const n of [1, 2]) await edit(remote, "doc", { n });
  await replicate(a, remote);
  await replicate(b, a);
  await a.remove("doc", dropped);
  const leaves = await remote.get("doc", { open_revs: "all", revs: true });
  await a.bulkDocs(leaves.map(({ ok }) => ok).filter((doc) => doc._deleted), { new_edits: false });
  assert.equal(await read(a, "doc"), null, `the marker has finished ${kept}`);
  await replicate(a, remote);
  const late = device();
  await settle(star(remote, a, late));
  await allShow([remote, a, late], "doc", { n: 2, a: 1 });
};
