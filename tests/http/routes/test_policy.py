"""The policy document, and what its switches, rules and schema do to a client's writes."""

import asyncio

import pytest
from aiohttp import web

from tests.policies import CASH_OR_CARD, ENDLESS, POLICY, scripts


def source(text):
    return {"scripts": [*scripts(fine="pass")["scripts"], {"name": "bad", "source": text}]}


@pytest.mark.parametrize(
    ("policy", "place"),
    [
        ({"colour": 1}, "colour"),
        ({"mode": "on"}, "mode"),
        ({"on_conflict": "drop"}, "on_conflict"),
        ({"require_resolve": 1}, "require_resolve"),
        ({"priority": ["hq", 1]}, "priority[1]"),
        ({"rules": {"/a": "sum"}}, "/a"),
        ({"rules": {"/a": "list:"}}, "/a"),
        ({"rules": {"/a": "set:id"}}, "/a"),
        ({"rules": {"/a": 1}}, "rules"),
        ({"rules": {"likes": "counter"}}, "likes"),
        ({"rules": {"/a~2": "counter"}}, "/a~2"),
        ({"schema": []}, "schema"),
        ({"schema": {"properties": {"a": {"type": "word"}}}}, "schema/properties/a/type"),
        ({"schema": {"pattern": "("}}, "schema"),
        ({"schema": {"$ref": "#/nowhere"}}, "schema"),
        ({"scripts": [{"name": "a"}]}, "scripts[0]"),
        (source("def merge(:"), "scripts[1]"),
        (source("x = 1"), "scripts[1]"),
        (source("merge = 1"), "scripts[1]"),
        (source("import socket"), "scripts[1]"),
    ],
)
async def test_a_bad_policy_is_refused_naming_the_place(db, policy, place):
    answer = await db.put(POLICY, policy)
    assert answer.error == (400, "bad_request")
    assert place in answer["reason"]
    assert not await db.has(POLICY)


async def test_a_script_that_never_loads_is_refused(start_server):
    db = await (await start_server(script_seconds=0.1)).create_database("db")
    assert (await db.put(POLICY, source(ENDLESS))).error == (400, "bad_request")


async def test_no_route_lets_a_bad_policy_in(db):
    rev = await db.write(POLICY, {})
    bad = {"_id": POLICY, "_rev": rev, "mode": "on"}
    assert (await db.patch(POLICY, {"mode": "on"})).status == 400
    assert (await db.post("", bad)).status == 400
    await db.post("_bulk_docs", {"docs": [bad]})
    await db.post(f"{POLICY}/_resolve", {"rev": rev, "resolve": [], "data": {"mode": "on"}})
    assert await db.top(POLICY) == rev


async def test_two_good_policies_may_not_merge_into_a_bad_one(db):
    base, top = await db.fork(
        POLICY, {"schema": {"$defs": {"a": {}}}}, {"schema": {"$defs": {"b": {}}}}
    )
    answer = await db.put(POLICY, {"schema": {"$defs": {"a": {}}, "$ref": "#/$defs/a"}}, rev=base)
    assert (answer.status, await db.top(POLICY)) == (400, top)


@pytest.mark.parametrize("keyword", ["$ref", "$dynamicRef", "$schema"])
async def test_a_schema_fetches_nothing(db, aiohttp_raw_server, keyword):
    requests = []

    async def serve(request):
        requests.append(request.path)
        return web.json_response({})

    mock = await aiohttp_raw_server(serve)
    answer = await db.put(POLICY, {"schema": {keyword: str(mock.make_url("/schema"))}})
    await db.write("a", {})
    assert (answer.status, requests) == (400, [])


async def test_a_schema_reads_no_file(db, tmp_path):
    (file := tmp_path / "schema.json").write_text("{}")
    assert (await db.put(POLICY, {"schema": {"$ref": file.as_uri()}})).status == 400


async def test_the_policy_is_not_subject_to_itself(db):
    strict = {"mode": "off", "schema": False, **scripts(fails="1 / 0")}
    await db.fork(POLICY, strict, strict | {"priority": ["hq"]}, strict | {"rules": {}})
    assert await db.data(POLICY) == strict | {"priority": ["hq"], "rules": {}}


async def test_mode_off_refuses_stale_writes_until_the_policy_is_deleted(db):
    policy = await db.write(POLICY, {"mode": "off"})
    base, _ = await db.fork("a", {}, {"x": 1})
    assert (await db.put("a", {"y": 1}, rev=base)).error == (409, "conflict")
    assert (await db.patch("a", {"y": 1}, rev=base)).error == (409, "conflict")
    assert (await db.delete("a", rev=base)).error == (409, "conflict")
    await db.remove(POLICY, policy)
    assert (await db.put("a", {"y": 1}, rev=base)).outcome == (201, "merged")


async def test_reject_refuses_only_clashes_that_no_rule_settles(db):
    await db.write(POLICY, {"on_conflict": "reject", "rules": {"/n": "max"}})
    base, _, _ = await db.fork("a", {"n": 0, "t": 0}, {"n": 5, "t": 1}, {"n": 3, "t": 0})
    assert (await db.put("a", {"n": 0, "t": 2}, rev=base)).error == (409, "conflict")
    assert (await db.data("a"), await db.entries("a")) == ({"n": 5, "t": 1}, [])


async def test_require_resolve_leaves_clearing_to_resolve(db):
    await db.write(POLICY, {"require_resolve": True})
    _, loser, _ = await db.fork("a", {"t": 0}, {"t": 1}, {"t": 2})
    top = await db.top("a")
    assert (await db.put("a", {"t": 3}, rev=top)).error == (409, "conflict")
    await db.edit("a", other=1)
    assert (await db.put("a", {"t": 3}, rev=top)).error == (409, "conflict")
    assert [rev for rev, _ in await db.entries("a")] == [loser]

    await db.post("a/_resolve", {"rev": await db.top("a"), "resolve": [loser]})
    assert await db.entries("a") == []
    assert (await db.put("a", {"t": 3}, rev=await db.top("a"))).outcome == (201, "ok")


async def test_a_counter_is_exact_from_stale_reads_and_retries_add_nothing(db):
    await db.write(POLICY, {"rules": {"/n": "counter"}})
    await db.write("a", {"n": 0})

    async def count(client):
        statuses = set()
        for turn in range(50):
            doc = (await db.get("a")).body
            doc["n"] += 1
            key = {"Idempotency-Key": f"{client}-{turn}"}
            statuses.add((await db.put("a", doc, headers=key))["status"])
        return statuses, doc, key

    results = await asyncio.gather(*map(count, range(32)))
    assert any("merged" in statuses for statuses, _, _ in results)
    assert await db.data("a") == {"n": 1600}
    for _, doc, key in results:
        await db.write("a", doc, headers=key)
    assert (await db.data("a"), await db.entries("a")) == ({"n": 1600}, [])


async def test_the_schema_holds_for_every_kind_of_write(db):
    await db.write(POLICY, {"schema": {"properties": {"n": {"type": "integer"}}}})
    base, top = await db.fork("a", {"n": 0}, {"n": 1})
    bad = {"n": "x"}
    for answer in (
        await db.put("b", bad),
        await db.post("", bad),
        await db.put("a", bad, rev=top),
        await db.put("a", bad, rev=base),
        await db.patch("a", bad),
    ):
        assert answer.error == (403, "forbidden")
        assert "/n" in answer["reason"]
    rows = (await db.post("_bulk_docs", {"docs": [bad, {"n": 1}]})).body
    assert [row.get("error") for row in rows] == ["forbidden", None]
    record = {"id": "c", "revs": ["1-a"], "data": bad, "timestamp": 1}
    assert (await db.post("_push", {"records": [record]}))["results"][0]["error"] == "forbidden"
    assert await db.top("a") == top


async def test_the_schema_spares_deletes_and_special_documents(db):
    rev = await db.write("a", {})
    await db.write(POLICY, {"schema": False})
    assert (await db.put("b", {})).status == 403
    assert (await db.put("_design/other", {})).status == 201
    assert (await db.put("_local/note", {})).status == 201
    assert (await db.delete("a", rev=rev)).status == 200


async def test_an_invalid_merge_keeps_the_newer_whole(db):
    await db.write(POLICY, {"schema": CASH_OR_CARD})
    _, older, _ = await db.fork("a", {}, {"cash": 1}, {"card": 1})
    [(rev, patch)] = await db.entries("a")
    assert await db.data("a") == {"card": 1}
    assert (rev, {op["reason"] for op in patch}) == (older, {"invalid"})


async def test_the_policy_holds_after_a_restart(start_server, server, db):
    await db.write(POLICY, {"schema": False})
    await server.stop()
    db = (await start_server(data=server.data)).database("db")
    assert (await db.put("a", {})).error == (403, "forbidden")
