"""SofaDB inside a Python program."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest

import sofadb
from sofadb import SofaError, Summary
from tests.http.client import data_of, eventually
from tests.http.couch import files_of
from tests.processes import PATIENCE


@pytest.fixture
async def sofa(tmp_path):
    async with sofadb.open(tmp_path / "app", node="laptop") as opened:
        yield opened


@pytest.fixture
async def notes(sofa):
    return await sofa.database("notes", create=True)


async def refusal(awaitable) -> SofaError:
    with pytest.raises(SofaError) as caught:
        await awaitable
    return caught.value


async def test_a_directory_may_be_opened_on_one_loop_and_written_on_another(notes):
    """As when a fixture outlives the loops of its tests. The first loop stands still meanwhile."""
    with ThreadPoolExecutor(1) as thread:
        writing = thread.submit(asyncio.run, asyncio.wait_for(notes.put("a", {"v": 1}), PATIENCE))
        assert writing.result().status == "ok"
    assert (await notes.get("a"))["v"] == 1


async def test_a_write_that_has_returned_leaves_no_task_to_be_cancelled(notes):
    before = asyncio.all_tasks()
    await notes.put("a", {"v": 1})
    assert asyncio.all_tasks() <= before


async def test_a_stale_put_merges(notes):
    first = await notes.put("trip", {"city": "Oslo", "days": 2})
    assert first.doc == {"_id": "trip", "_rev": first.rev, "city": "Oslo", "days": 2}
    await notes.put("trip", first.doc | {"city": "Rome"})
    second = await notes.put("trip", first.doc | {"days": 5})
    assert (second.status, data_of(second.doc)) == ("merged", {"city": "Rome", "days": 5})
    assert await notes.get("trip") == second.doc

    error = await refusal(notes.put("trip", first.doc, merge=False))
    assert (error.error, error.details["doc"]) == ("conflict", second.doc)


async def test_documents_lists_the_live_ones_in_order(notes):
    revs = {doc_id: (await notes.put(doc_id, {})).rev for doc_id in "cab"}
    await notes.delete("b", revs["b"])
    assert [doc["_id"] async for doc in notes.documents()] == ["a", "c"]
    assert (await refusal(notes.get("b"))).error == "not_found"


@pytest.mark.parametrize(
    ("doc_id", "doc"),
    [
        ("note", {"n": float("nan")}),
        ("note", {"n": object()}),
        ("note", {"_reserved": 1}),
        ("note", {"_rev": "bad"}),
        ("_local/note", {}),
        ("", {}),
        ("\ud800", {}),
    ],
    ids=range(7),
)
async def test_a_bad_document_is_refused(notes, doc_id, doc):
    assert (await refusal(notes.put(doc_id, doc))).status == 400
    assert [doc async for doc in notes.documents()] == []


async def test_a_missing_database_and_a_directory_in_use_are_errors(sofa, tmp_path):
    assert (await refusal(sofa.database("absent"))).error == "not_found"
    assert (await refusal(sofadb.open(tmp_path / "app").__aenter__())).error == "bad_setup"


async def test_a_server_can_serve_what_a_program_wrote(start_server, tmp_path):
    async with sofadb.open(tmp_path / "app", node="laptop") as sofa:
        notes = await sofa.database("notes", create=True)
        written = await notes.put("trip", {"days": 2})
    assert (await refusal(notes.get("trip"))).error == "unavailable"
    served = (await start_server(data=str(tmp_path / "app"))).database("notes")
    assert (await served.get("trip")).body == written.doc
    assert (await served.record("trip"))["node"] == "laptop"


async def test_an_app_works_offline_and_syncs_later(notes, db):
    await db.write("trip", {"city": "Oslo", "days": 2})
    assert await sofadb.replicate(db.url, notes) == Summary(ok=1)
    await notes.put("trip", await notes.get("trip") | {"days": 5})
    await db.edit("trip", city="Rome")
    assert await sofadb.replicate(notes, db.url) == Summary(merged=1)
    assert await sofadb.replicate(db.url, notes) == Summary(ok=1)
    assert await notes.get("trip") == (await db.get("trip")).body
    assert await db.data("trip") == {"city": "Rome", "days": 5}


async def test_a_put_keeps_and_adds_attachments(notes, db):
    hello = {"content_type": "text/plain", "data": "aGk="}
    await db.write("trip", {"_attachments": {"old": hello}})
    await sofadb.replicate(db.url, notes)
    written = await notes.put("trip", await notes.get("trip") | {"days": 5})
    files = written.doc["_attachments"] | {"new": hello | {"data": "aG8="}}
    await notes.put("trip", written.doc | {"_attachments": files})
    await sofadb.replicate(notes, db.url)
    assert await files_of(db, "trip") == {"old": b"hi", "new": b"ho"}


def test_the_public_names_are_all_there():
    found = [getattr(sofadb, name) for name in sofadb.__all__]
    assert [getattr(each, "__name__", repr(each)) for each in found] == sofadb.__all__
    assert set(sofadb.__all__) <= set(dir(sofadb))
    assert not hasattr(sofadb, "Catalog")


async def test_two_local_databases_replicate(sofa, notes):
    copy = await sofa.database("copy", create=True)
    written = await notes.put("trip", {})
    await notes.put("private", {})
    assert await sofadb.replicate(notes, copy, doc_ids=["trip"]) == Summary(ok=1)
    assert [doc async for doc in copy.documents()] == [written.doc]


async def test_a_continuous_replication_runs_until_it_is_cancelled(notes, server):
    new = server.database("new")
    task = asyncio.create_task(
        sofadb.replicate(notes, new.url, continuous=True, create_target=True)
    )
    for doc_id in ("one", "two"):
        await notes.put(doc_id, {})
        await eventually(lambda doc_id=doc_id: new.has(doc_id))
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()


@pytest.mark.parametrize("options", [{"doc_ids": "trip"}, {"history": "all"}])
async def test_a_mistaken_option_is_refused(notes, db, options):
    assert (await refusal(sofadb.replicate(notes, db.url, **options))).status == 400
