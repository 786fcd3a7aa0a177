"""Our replicator with a real pouchdb-server at one end."""

import asyncio
import os
import socket
import subprocess
import time

import pytest
from aiohttp import ClientSession

import sofadb
from sofadb.replication import local
from sofadb.replication.couchdb import remote
from tests.http.client import Client
from tests.node import node_modules
from tests.processes import PATIENCE
from tests.replication.files import attach, read
from tests.replication.replicas import NOTHING, following, push

BIG = bytes(range(256)) * 1000


@pytest.fixture(scope="module")
def couch_url(tmp_path_factory):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    program = node_modules() / "pouchdb-server" / "bin" / "pouchdb-server"
    command = ["node", program, "--in-memory", "-n", "--host", "127.0.0.1", "--port", str(port)]
    folder = tmp_path_factory.mktemp("couch")
    environment = {**os.environ, "TMPDIR": str(folder)}
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL) as node:
        try:
            deadline = time.monotonic() + PATIENCE
            while not _listens(port):
                assert node.poll() is None and time.monotonic() < deadline
                time.sleep(0.05)
            yield f"http://127.0.0.1:{port}"
        finally:
            node.kill()


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
async def couch(couch_url):
    headers = {"Accept": "application/json", "Content-Type": "application/json"}
    async with ClientSession(headers=headers) as session:
        database = Client(session, f"{couch_url}/db{os.urandom(6).hex()}")
        assert (await database.request("PUT")).status == 201
        yield database


@pytest.fixture(params=["url", "local"])
def carry(request, a):
    """Replicates with `a` reached over HTTP, or as a database in the replicator's process."""

    async def run(source, target) -> sofadb.Summary:
        if request.param == "url":
            return await push(source, target)
        ends = {"source": source, "target": target}
        job = {name: "db" if end is a else end.url for name, end in ends.items()}
        answer = await a.server.request("POST", "_replicate", job)
        assert answer.status == 200, answer.body
        return sofadb.Summary(**answer["summary"])

    return run


async def plant(database, doc_id: str, line: str, **fields) -> None:
    """Store a leaf. `line` has a letter for each revision, the newest first."""
    revisions = {"start": len(line), "ids": [letter * 32 for letter in line]}
    doc = {"_id": doc_id, "_rev": f"{len(line)}-{line[0] * 32}", "_revisions": revisions, **fields}
    answer = await database.request("POST", "_bulk_docs", {"new_edits": False, "docs": [doc]})
    assert (answer.status, answer.body) == (201, [])


async def shown(database, doc_id: str) -> dict | None:
    answer = await database.request("GET", doc_id, conflicts=True)
    if answer.status == 404:
        return None
    return {key: value for key, value in answer.body.items() if key not in ("_id", "_rev")}


async def test_moving_in(couch, a, carry):
    await plant(couch, "open", "ba", x=1)
    await plant(couch, "open", "ca", y=2)
    await plant(couch, "resolved", "ba", v="kept")
    await plant(couch, "resolved", "dca", _deleted=True)
    await plant(couch, "gone", "ba", _deleted=True)
    await plant(couch, "_design/app", "a", language="javascript")
    await attach(couch, "files", "a%20b", b"text", await attach(couch, "files", "big", BIG))
    assert await carry(couch, a) == sofadb.Summary(ok=5)
    assert (await shown(a, "open"))["y"] == 2
    assert await shown(a, "resolved") == {"v": "kept"}
    assert (await a.request("GET", "gone"))["reason"] == "deleted"
    assert await shown(a, "_design/app") == {"language": "javascript"}
    assert [await read(a, "files/big"), await read(a, "files/a%20b")] == [BIG, b"text"]
    assert await carry(couch, a) == NOTHING


async def test_moving_out(couch, a, carry):
    await plant(a, "gone", "ba", _deleted=True)
    await plant(a, "a/b c", "a", v=1)
    await attach(a, "_design/app", "page", b"<p>")
    rev = await attach(a, "files", "big", BIG)
    assert await carry(a, couch) == sofadb.Summary(ok=4)
    await attach(a, "files", "more", b"text", rev)
    assert await carry(a, couch) == sofadb.Summary(ok=1)
    assert (await couch.request("GET", "gone", open_revs="all"))[0]["ok"]["_deleted"]
    assert await shown(couch, "a%2Fb%20c") == {"v": 1}
    assert await read(couch, "_design/app/page") == b"<p>"
    assert [await read(couch, "files/big"), await read(couch, "files/more")] == [BIG, b"text"]
    assert [await carry(a, couch), await carry(couch, a)] == [NOTHING, NOTHING]


async def test_edits_on_both_sides_end_as_one_document(couch, a, carry):
    await plant(couch, "doc", "a", x=0, y=0)
    await carry(couch, a)
    await plant(couch, "doc", "ba", x=1, y=0)
    await plant(couch, "doc", "ca", x=0, y=1)
    await a.request("PUT", "doc", {"_rev": "1-" + "a" * 32, "x": 0, "y": 0, "z": 1})
    await carry(couch, a)
    await carry(a, couch)
    assert await shown(a, "doc") == await shown(couch, "doc") == {"x": 1, "y": 1, "z": 1}
    assert [await carry(couch, a), await carry(a, couch)] == [NOTHING, NOTHING]


async def test_a_refused_winner_is_retried_and_its_loser_deletes_nothing(couch, start_replica):
    small = await start_replica("n2", max_document_bytes=2000, max_attachment_bytes=2000)
    await plant(couch, "doc", "a", v="first")
    await push(couch, small)
    await plant(couch, "doc", "ba", v="x" * 3000)
    await plant(couch, "doc", "dca", _deleted=True)
    await attach(couch, "file", "big", BIG)
    await plant(couch, "fine", "a")
    summary = await push(couch, small)
    assert (summary.ok, sorted(each.id for each in summary.failures)) == (1, ["doc", "file"])
    assert await shown(small, "doc") == {"v": "first"}
    await small.restart(max_document_bytes=1 << 20, max_attachment_bytes=1 << 20)
    assert await push(couch, small) == sofadb.Summary(ok=2)
    assert await shown(small, "doc") == {"v": "x" * 3000}


async def test_batches_shrink_to_fit(couch, a, carry, monkeypatch):
    for module in (local, remote):
        monkeypatch.setattr(module, "FETCH_BYTES", 1000)
    for database, name in ((a, "ours"), (couch, "theirs")):
        docs = [{"_id": f"{name}{n}", "v": "x" * 400 * n} for n in range(5)]
        await database.request("POST", "_bulk_docs", {"docs": docs})
    assert [await carry(a, couch), await carry(couch, a)] == [sofadb.Summary(ok=5)] * 2


async def test_checkpoints_advance_on_the_couchdb(couch, a):
    seen = []
    for doc_id in "xyz":
        await plant(couch, doc_id, "a")
        answer = await a.server.request("POST", "_replicate", {"source": couch.url, "target": "db"})
        seen.append(answer["history"][0]["revisions_checked"])
    assert seen == [1, 1, 1]


async def test_continuous_in_both_directions(couch, a):
    async with following(couch, a), following(a, couch), asyncio.timeout(PATIENCE):
        for number, (here, there) in enumerate([(couch, a), (a, couch), (couch, a)]):
            await plant(here, f"doc{number}", "a", v=number)
            while (found := await shown(there, f"doc{number}")) is None:
                await asyncio.sleep(0.02)
            assert found == {"v": number}


async def test_a_refused_merge_leaves_the_document_alive_on_the_couchdb(couch, a, start_proxy):
    async def refuse_merged(seen):
        return 413 if seen.route == "_bulk_docs" and b'"y":1' in seen.body else None

    await plant(couch, "doc", "a", x=0, y=0)
    await push(couch, a)
    await plant(couch, "doc", "ba", x=1, y=0)
    await plant(a, "doc", "dca", x=0, y=1)
    await push(couch, a)
    assert (await push(a, await start_proxy(couch, refuse_merged))).failed == 1
    assert await shown(couch, "doc") == {"x": 1, "y": 0}
    assert await push(a, couch) == sofadb.Summary(ok=1)
    assert await shown(couch, "doc") == {"x": 1, "y": 1}


@pytest.mark.parametrize(
    "choice", [{"selector": {"n": {"$gt": 0}}}, {"filter": "app/over", "query_params": {"n": 0}}]
)
async def test_a_couchdb_filters_what_it_sends_and_what_is_retried(couch, a, choice, monkeypatch):
    monkeypatch.setattr("sofadb.replication.remote._DOCS_PER_PAGE", 2)
    await plant(
        couch, "_design/app", "a", filters={"over": "function (d, r) { return d.n > r.query.n }"}
    )
    for n in range(4):
        await plant(couch, f"doc-{n}", "a", n=n)
    rule = "function (doc) { if (doc.n > 1) throw {forbidden: 'no'} }"
    rev = await a.write("_design/rule", {"validate_doc_update": rule})
    job = {"source": couch.url, "target": "db", **choice}
    summary = (await a.server.post("_replicate", job))["summary"]
    assert (summary["ok"], summary["failed"]) == (1, 2)
    await a.remove("_design/rule", rev)
    await plant(couch, "doc-3", "ba", n=0)
    assert (await a.server.post("_replicate", job))["summary"]["failed"] == 0
    assert set(await a.tops()) == {"_design/rule", "doc-1", "doc-2"}
