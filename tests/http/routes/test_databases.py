"""The server's own routes, and the life of a database."""

import re

import pytest

from tests.http.client import ids_of


async def test_root_greets_like_couchdb(server):
    answer = await server.get()
    assert (answer.status, answer["couchdb"]) == (200, "Welcome")
    assert re.match(r"\d+\.\d+", answer["version"])


async def test_up(server):
    answer = await server.get("_up")
    assert (answer.status, answer["status"]) == (200, "ok")


async def test_uuids(server):
    assert len((await server.get("_uuids"))["uuids"]) == 1
    uuids = (await server.get("_uuids", count=20))["uuids"]
    assert len(set(uuids)) == 20
    assert all(re.fullmatch("[0-9a-f]{32}", uuid) for uuid in uuids)


async def test_create_list_and_delete(server):
    for name in ("pear", "apple%2Fsub", "a0_$()+-"):
        answer = await server.put(name)
        assert (answer.status, answer.body) == (201, {"ok": True})
    assert (await server.get("_all_dbs")).body == ["a0_$()+-", "apple/sub", "pear"]

    answer = await server.delete("apple%2Fsub")
    assert (answer.status, answer.body) == (200, {"ok": True})
    assert (await server.get("_all_dbs")).body == ["a0_$()+-", "pear"]


async def test_create_twice(db):
    assert (await db.put()).error == (412, "file_exists")


@pytest.mark.parametrize("name", ["Upper", "_own", "9lives", "a%20b", "a%00b", "a%0A", "%C3%A9"])
async def test_illegal_name(server, name):
    assert (await server.put(name)).error == (400, "illegal_database_name")
    assert (await server.get("_all_dbs")).body == []


async def test_delete_with_a_rev_was_meant_for_a_document(db):
    assert (await db.delete(rev="1-a")).error == (400, "bad_request")
    assert (await db.request("HEAD")).status == 200


async def test_missing_database(server):
    for method, path, body in [
        ("GET", "none", None),
        ("DELETE", "none", None),
        ("POST", "none", {}),
        ("GET", "none/x", None),
        ("PUT", "none/x", {}),
        ("GET", "none/_all_docs", None),
        ("GET", "none/_changes", None),
        ("GET", "none/_conflicts", None),
        ("POST", "none/_bulk_docs", {"docs": []}),
    ]:
        assert (await server.request(method, path, body)).error == (404, "not_found"), path
    assert (await server.request("HEAD", "none")).status == 404


async def test_info_counts_documents(db):
    async def counts():
        info = await db.get()
        return info["db_name"], info["doc_count"], info["doc_del_count"]

    assert await counts() == ("db", 0, 0)
    await db.fork("a", {}, {"x": 1}, {"y": 1})
    await db.remove("b", await db.write("b", {}))
    await db.write("_local/l", {})
    assert await counts() == ("db", 1, 1)
    await db.write("b", {})
    assert await counts() == ("db", 2, 0)


async def test_trailing_slash(server, db):
    assert (await server.get("db/"))["db_name"] == "db"


async def test_databases_with_a_common_prefix_stay_apart(server):
    short, long = await server.create_database("a"), await server.create_database("a%2Fb")
    await short.write("b%2Fx", {})
    await long.write("x", {})
    assert ids_of((await short.get("_all_docs"))["rows"]) == ["b/x"]
    await short.delete()
    assert ids_of((await long.get("_all_docs"))["rows"]) == ["x"]


async def test_a_recreated_database_is_empty(db):
    await db.fork("a", {"v": 0}, {"v": 1}, {"v": 2})
    await db.write("_local/l", {})
    await db.delete()
    await db.put()
    assert (await db.get())["doc_count"] == 0
    assert (await db.get("a"))["reason"] == "missing"
    assert (await db.get("_local/l")).status == 404
    assert (await db.get("_changes"))["results"] == []
    assert (await db.get("_conflicts"))["rows"] == []


async def test_everything_survives_a_restart(start_server, tmp_path):
    paths = ["", "a/_record", "a/_history", "_changes", "_conflicts", "_local/l"]
    first = await start_server(data=str(tmp_path / "kept"))
    db = await first.create_database("db")
    base, *_ = await db.fork("a", {"v": 0}, {"v": 1}, {"v": 2})
    await db.write("_local/l", {"n": 1})
    before = [(await db.get(path)).body for path in paths]
    await first.stop()

    db = (await start_server(data=str(tmp_path / "kept"))).database("db")
    after = [(await db.get(path)).body for path in paths]
    # Servers that share a store must all give the same start time.
    same_start = after[0].pop("instance_start_time") == before[0].pop("instance_start_time")
    assert same_start == first.catalog.store.shared
    assert after == before
    await db.write("a", {"v": 0, "w": 1}, base)
    assert await db.data("a") == {"v": 2, "w": 1}


async def test_unknown_route_and_method(server, db):
    assert (await db.get("a/_record/more")).error == (404, "not_found")
    assert (await server.delete("_up")).error == (405, "method_not_allowed")
    assert (await db.get("_bulk_docs")).error == (405, "method_not_allowed")
