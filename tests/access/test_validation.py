"""`validate_doc_update` stands before every way to change a document."""

import pytest

from tests.access.test_write_paths import attempts

LOCK = """function (doc, old, user) {
  if (old && old.locked && !user.roles.includes("_admin")) throw {forbidden: "it is locked"};
}"""
WAYS = [way for way in attempts("doc", "", "", {}) if way != "purge"]


async def rule(db, source: str, name: str = "rules", **rest) -> None:
    await db.write(f"_design/{name}", {"validate_doc_update": source, **rest})


async def test_each_write_path(db, member):
    await rule(db, LOCK)
    for way in WAYS:
        doc_id = f"doc-{way}"
        old = await db.write(doc_id, {"n": 0})
        top = await db.write(doc_id, {"locked": True}, old)
        method, path, body, options = attempts(doc_id, old, top, {"n": 1})[way]
        seq = await db.update_seq()
        answer = await member.database("db").request(method, path, body, **options)
        assert "forbidden" in str(answer.body) and "it is locked" in str(answer.body), way
        assert (await db.top(doc_id), await db.update_seq()) == (top, seq), way
        assert len(await db.history(doc_id)) == 2, way
        await db.request(method, path, body, **options)
        assert (await db.tops())[doc_id] != top, way


async def test_settling_a_conflict_and_removing_an_attachment(db, member):
    base = {"locked": True, "_attachments": {"file": {"content_type": "a/b", "data": "aGk="}}}
    await db.fork("doc", *(base | {"n": n} for n in range(3)))
    await rule(db, LOCK)
    top, [(entry, _)] = await db.top("doc"), await db.entries("doc")
    [loser] = (await db.get("doc", conflicts=True))["_conflicts"]
    answers = [
        await member.post("db/doc/_resolve", {"rev": top, "resolve": [entry]}),
        await member.delete("db/doc", rev=loser),
        await member.delete("db/doc/file", rev=top),
    ]
    assert [answer.error for answer in answers] == [(403, "forbidden")] * 3
    assert await db.top("doc") == top


@pytest.mark.parametrize("deleted", [False, True])
@pytest.mark.parametrize("way", ["put", "push", "new_edits"])
async def test_a_write_from_before_the_lock_is_refused(db, member, way, deleted):
    await rule(db, LOCK)
    base = await db.write("doc", {"n": 0})
    top = await db.edit("doc", locked=True)
    doc = {"n": 1, "_deleted": deleted}
    if way == "put":
        answer = await member.put("db/doc", doc, rev=base)
    elif way == "push":
        record = {"id": "doc", "revs": ["2-m", base], "data": {"n": 1}, "deleted": deleted}
        answer = await member.post("db/_push", {"records": [record]})
    else:
        line = {"_rev": "2-m", "_revisions": {"start": 2, "ids": ["m", base[2:]]}}
        answer = await member.put("db/doc", doc | line, new_edits=False)
    assert "it is locked" in str(answer.body)
    assert (await db.top("doc"), len(await db.history("doc"))) == (top, 2)


async def test_a_replica_that_missed_the_lock_is_refused(db, start_server):
    device, remote = await start_server(), db.url.replace("//", "//member:member-secret@")
    await db.write("doc", {"n": 0})
    await device.post("_replicate", {"source": remote, "target": "db", "create_target": True})
    await rule(db, LOCK)
    top = await db.edit("doc", locked=True)
    await device.database("db").edit("doc", n=1)
    answer = await device.post("_replicate", {"source": "db", "target": remote})
    assert answer["summary"]["failures"] == [
        {"id": "doc", "error": "forbidden", "reason": "it is locked"}
    ]
    assert await db.top("doc") == top


async def test_the_function_sees_the_merge_the_top_the_user_and_the_security(db, member):
    base = await db.write("doc", {"a": 0, "b": 0})
    await db.edit("doc", a=1)
    await rule(
        db,
        "(d, o, u, s) => { throw {unauthorized: "
        "[d.a, d.b, o.a, o.b, u.db, u.name, s.admins.names]} }",
    )
    answer = await member.put("db/doc", {"a": 0, "b": 2}, rev=base)
    assert answer.error == (401, "unauthorized")
    assert answer["reason"] == '[1,2,1,0,"db","member",["boss"]]'


@pytest.mark.parametrize(
    "source", ["doc => doc.no.such", "() => { throw 'no' }", "async () => { throw {forbidden: 1} }"]
)
async def test_a_broken_rule_refuses_until_it_is_removed(db, source):
    await rule(db, "() => {}", "a-lenient-one")
    await rule(db, source)
    assert (await db.put("doc", {})).error == (403, "forbidden")
    await db.write("_local/doc", {})
    await db.remove("_design/rules", await db.top("_design/rules"))
    assert (await db.put("doc", {})).status == 201


async def test_rules_hold_after_a_restart(server, db, start_server):
    await rule(db, "() => { throw {forbidden: 'no'} }")
    await db.put("_security", {})
    await server.stop()
    again = await start_server(**server.settings)
    assert (await again.put("db/doc", {})).error == (403, "forbidden")
