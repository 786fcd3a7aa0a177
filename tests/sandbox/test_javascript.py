"""What a design document's JavaScript can use, and what becomes of one that runs away."""

import asyncio
import signal
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.http.client import eventually, ids_of
from tests.processes import Server

RUNAWAYS = {
    "loop": ("for (;;) {}", "ran for over"),
    "built-in": ("Array.prototype.indexOf.call({length: 2 ** 50}, 1)", "ran for over"),
    "large": ("const all = []; for (;;) all.push('x'.repeat(1 << 20) + all.length)", "memory"),
    "many": ("let list; for (;;) list = {list}", "memory"),
}


@pytest.mark.parametrize(("code", "reason"), RUNAWAYS.values(), ids=RUNAWAYS)
async def test_a_runaway_fails_only_its_own_request(start_server, code, reason):
    server = await start_server(javascript_seconds=1.5, script_memory_bytes=8 << 20)
    db = await server.create_database("db")
    await db.write("bad", {"bad": True})
    wild = f"function (doc) {{ if (doc.bad) {{ {code} }} }}"
    design = {"filters": {"wild": wild, "tame": "doc => doc.bad"}, "validate_doc_update": wild}
    await db.write("_design/app", design | {"views": {"wild": {"map": wild}}})
    *failed, tame = await asyncio.gather(
        db.get("_changes", filter="app/wild"),
        db.get("_changes", filter="app/wild", feed="continuous"),
        db.get("_design/app/_view/wild"),
        db.put("worse", {"bad": True}),
        db.get("_changes", filter="app/tame"),
    )
    assert [each.error for each in failed] == [(400, "function_failed")] * 3 + [(403, "forbidden")]
    assert all(reason in each["reason"] for each in failed), failed
    assert ids_of(tame["results"]) == ["bad"]
    assert (await db.put("good", {})).status == 201


async def test_a_map_that_throws_skips_all_rows_of_that_document(db):
    await db.fill(3)
    source = "function (doc) { emit(doc.n); if (doc.n === 1) doc.no.such }"
    await db.write("_design/app", {"views": {"v": {"map": source}}})
    assert ids_of((await db.get("_design/app/_view/v"))["rows"]) == ["doc-0", "doc-2"]


async def test_require(db):
    lib = {"two": "module.exports = 2", "twice": "exports.of = n => n * require('./two')"}
    twice = "require('views/lib/twice').of(doc.n)"
    rule = f"doc => {{ if ({twice} > require('limit')) throw {{forbidden: 'big'}} }}"
    design = {
        "views": {"lib": lib, "v": {"map": f"function (doc) {{ emit({twice}) }}"}},
        "limit": "module.exports = 4",
        "validate_doc_update": rule,
    }
    await db.write("_design/app", design)
    await db.write("small", {"n": 2})
    assert (await db.put("large", {"n": 3}))["reason"] == "big"
    assert [row["key"] for row in (await db.get("_design/app/_view/v"))["rows"]] == [4]


async def test_a_function_that_does_not_compile_is_refused(db):
    answer = await db.put("_design/app", {"filters": {"f": "function ("}})
    assert answer.error == (400, "compilation_error")


def state_of(pid: str) -> str:
    with suppress(FileNotFoundError, ProcessLookupError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]
    return "Z"


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    ("by", "busy"), [(signal.SIGTERM, False), (signal.SIGKILL, False), (signal.SIGKILL, True)]
)
async def test_no_worker_outlives_its_server(tmp_path, by, busy):
    async def all_are(state: str) -> bool:
        return {state_of(pid) for pid in workers} == {state}

    with (
        Server(tmp_path, env={"SOFADB_JAVASCRIPT_SECONDS": "0.9"}) as server,
        server.connect() as connection,
    ):
        server.call("PUT", "/db")
        server.call("PUT", "/db/_design/app", {"filters": {"hang": "() => { for (;;) {} }"}})
        lists = Path(f"/proc/{server.pid}/task").glob("*/children")
        workers = [pid for each in lists for pid in each.read_text().split()]
        await eventually(lambda: all_are("S"))
        if busy:
            connection.request("GET", "/db/_changes?filter=app/hang")
            await eventually(lambda: all_are("R"))
        server.stop(by)
        assert await eventually(lambda: all_are("Z"))
