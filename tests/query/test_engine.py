import asyncio

import pytest

from sofadb.database import layout
from sofadb.database.upkeep.check import check
from sofadb.query import blocks
from sofadb.query.index import Index
from tests.http.client import eventually, ids_of
from tests.processes import Server
from tests.query.asking import VIEW, add_view, idle, purge, row_counts, rows, stored


async def holds(server, counts):
    return await row_counts(server) == counts


@pytest.fixture
async def indexed(server, db):
    """Three documents, in a view that is up to date. Gives the design's revision."""
    await db.fill(3)
    rev = await add_view(db, "emit(doc.n, 1)", "_sum")
    await rows(db)
    await eventually(lambda: idle(server))
    return rev


async def test_a_build_shows_its_progress_and_holds_up_no_write(server, db, monkeypatch):
    step, paused, resume = Index.step, asyncio.Event(), asyncio.Event()

    async def second_step_waits(index):
        if await row_counts(server):
            paused.set()
            await resume.wait()
        return await step(index)

    monkeypatch.setattr(Index, "step", second_step_waits)
    await db.fill(999)
    await add_view(db, "emit(doc.n)", "_count")
    query = asyncio.create_task(rows(db))
    await paused.wait()
    [task] = (await server.get("_active_tasks")).body
    expected = {"type": "indexer", "database": "db", "design_document": "_design/d"}
    assert task == task | expected | {"changes_done": 500, "total_changes": 1000, "progress": 50}
    await db.write("meanwhile", {})
    resume.set()
    assert (await query)[0]["value"] >= 999
    await eventually(lambda: idle(server))


def test_a_build_survives_a_kill(tmp_path):
    slow = "function (doc) { for (var i = 0; i < 5000; i++); emit(doc.n, doc.n) }"
    with Server(tmp_path) as server:
        server.call("PUT", "/db")
        server.call("POST", "/db/_bulk_docs", {"docs": [{"n": n} for n in range(3000)]})
        server.call("PUT", "/db/_design/d", {"views": {"v": {"map": slow, "reduce": "_sum"}}})
        stale = f"/db/{VIEW}?reduce=false&limit=0&update=lazy"
        while not (done := server.call("GET", stale)["total_rows"]):
            pass
        server.kill()
        server.check()
        server.start()
        assert done <= server.call("GET", stale)["total_rows"] < 3000
        assert server.call("GET", f"/db/{VIEW}")["rows"][0]["value"] == sum(range(3000))


@pytest.mark.parametrize("restart", [False, True], ids=["running", "restarted"])
@pytest.mark.parametrize("request_", ["POST _compact", "POST _view_cleanup", "GET "])
async def test_an_unnamed_index_is_dropped(start_server, server, db, indexed, restart, request_):
    await db.remove("_design/d", indexed)
    if restart:
        await server.stop()
        server = await start_server(data=server.data)
    method, path = request_.split(" ")
    answer = await server.database("db").request(method, path, {} if path else None)
    assert answer.status < 300
    await eventually(lambda: holds(server, []))
    assert await stored(server, "index_parts") == {}


@pytest.mark.parametrize("queried", [False, True], ids=["alone", "queried"])
async def test_an_index_that_loses_its_name_in_its_first_step_is_dropped(
    server, db, monkeypatch, queried
):
    step, paused, resume = Index.step, asyncio.Event(), asyncio.Event()
    engine = server.background.engine

    async def step_waits(index):
        paused.set()
        await resume.wait()
        return await step(index)

    async def query_waits():
        return engine._users.total() == 2

    monkeypatch.setattr(Index, "step", step_waits)
    await db.fill(600)
    rev = await add_view(db, "emit(doc.n)", "_count")
    await paused.wait()
    if queried:
        query = asyncio.create_task(rows(db))
        await eventually(query_waits)
    await db.remove("_design/d", rev)
    await db.post("_view_cleanup", {})
    resume.set()
    if queried:
        assert await query == [{"key": None, "value": 600}]
    await eventually(lambda: idle(server))
    await eventually(lambda: holds(server, []))


async def test_a_changed_map_replaces_its_index(server, db, indexed):
    await db.edit("_design/d", views={"v": {"map": "function (doc) { if (doc.n) emit(0, 5) }"}})
    assert await rows(db) == [{"key": None, "value": 10}]
    await eventually(lambda: holds(server, [2]))


@pytest.mark.parametrize("restart", [False, True], ids=["running", "restarted"])
async def test_purged_rows_go_without_a_query(start_server, server, indexed, restart):
    if restart:
        await server.stop()
        server = await start_server(data=server.data)
    for left in (2, 1):
        await purge(server.database("db"), f"doc-{left}")
        await eventually(lambda left=left: holds(server, [left]))


async def test_a_compaction_waits_for_purged_rows_to_go(server, db, indexed):
    secret = "q7Zx9Kw2Jv5Yb8Hn"
    await db.write("secret", {"n": secret})
    await rows(db)
    await purge(db, "secret")
    await server.background.compactor.compact(await server.catalog.get("db"))
    assert secret.encode() not in b"".join((await stored(server, "index_parts")).values())


async def test_a_deleted_database_is_no_longer_followed(server, indexed):
    engine = server.background.engine
    assert engine._watched
    await server.delete("db")

    async def released():
        return not engine._watched

    await eventually(released)


async def test_an_index_older_than_the_list_of_purges(server, db, indexed):
    await server.background.engine.close()
    await purge(db, "doc-1")
    database = await server.catalog.get("db")
    await database.commit({database.keys.purge(1): None}, {})
    service = server.api.server.service
    service._background = service._background._replace(engine=type(server.background.engine)())
    assert ids_of(await rows(db, reduce=False)) == ["doc-0", "doc-2"]


async def test_blocks_left_spoiled_are_reduced_after_a_restart(start_server, server, indexed):
    database = await server.catalog.get("db")
    [state] = await stored(server, "indexes")
    keys = database.keys.index(state.removeprefix(database.keys.indexes))
    await database.commit(await blocks.spoiled(database.store, keys, [b""]), {})
    await server.stop()
    server = await start_server(data=server.data)
    await rows(server.database("db"))
    await eventually(lambda: server.catalog.store.get(keys.blocks(blocks.LEVELS)))
    assert await rows(server.database("db")) == [{"key": None, "value": 3}]


async def test_check_finds_damage_to_an_index(server, indexed):
    database = await server.catalog.get("db")
    [state] = await stored(server, "indexes")
    keys = database.keys.index(state.removeprefix(database.keys.indexes))
    row = min(key for key in await stored(server, "index_parts") if key.startswith(keys.rows))
    for key, value, problem in (
        (row, None, "counts 3 rows, but has 2"),
        (row, None, "lacks a row of 'doc-0'"),
        (row, b"?", "cannot be read"),
        (keys.back("doc-0"), None, "list of rows lacks"),
        (keys.blocks(2), layout.pack(layout.Block(b"0", b"9", b"3")), "has a reduction"),
        (database.keys.top("doc-0"), None, "not a live document"),
        (state, layout.pack(layout.IndexState(seq=99, rows=3)), "ahead of its database"),
        (state, None, "orphan key"),
    ):
        before = await database.store.get(key)
        await database.store.commit({key: value}, {})
        problems = [line async for line in check(database.store)]
        await database.store.commit({key: before}, {})
        assert any(problem in line for line in problems), (problem, problems)
