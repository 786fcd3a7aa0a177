"""`sofadb replicate`, as a real process."""

import asyncio
import base64
import json
import os
import pty
import signal
import sys
import termios
from asyncio.subprocess import PIPE
from contextlib import suppress
from typing import NamedTuple

import pytest

from tests.http.client import agree, eventually
from tests.processes import PATIENCE

PASSWORD = "hunter2"


class Ended(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
async def launch():
    processes = []

    async def start(*arguments, stderr=PIPE):
        command = [sys.executable, "-m", "sofadb", "replicate", *arguments]
        processes.append(await asyncio.create_subprocess_exec(*command, stdout=PIPE, stderr=stderr))
        return processes[-1]

    yield start
    for process in processes:
        if process.returncode is None:
            process.kill()
            await process.wait()


async def ended(process) -> Ended:
    out, err = await asyncio.wait_for(process.communicate(), PATIENCE)
    return Ended(process.returncode, out.decode(), (err or b"").decode())


@pytest.fixture
def replicate(launch):
    async def run(*arguments) -> Ended:
        return await ended(await launch(*arguments))

    return run


@pytest.fixture
async def other(server):
    return await server.create_database("other")


async def test_the_summary_counts_every_outcome(replicate, db, other):
    await db.fill(4)
    await other.write("doc-0", {"extra": True})
    await other.write("doc-1", {"n": "clashes"})
    await other.remove("doc-2", await other.write("doc-2", {}))
    summary = "1 ok, 2 merged, 1 with conflicts kept, 1 deleted, 0 failed\n"
    assert await replicate(db.url, other.url) == (0, summary, "")


async def test_both_leaves_the_two_equal(replicate, db, other):
    await db.fill(2)
    await other.write("doc-0", {"extra": True})
    await other.write("theirs", {})
    report = json.loads((await replicate(db.url, other.url, "--both", "--json")).out)
    assert report.pop("seconds") >= 0
    counts = {"ok": 3, "merged": 1, "conflicts": 0, "deleted": 0, "failed": 0}
    assert report == counts | {"failures": []}
    assert await agree(db, other)


async def test_create_target_doc_id_and_history(replicate, server, db):
    await db.fill(3)
    await db.edit("doc-0", n=9)
    new = server.database("new")
    flags = ["--create-target", "--history", "top", "--doc-id", "doc-0", "--doc-id", "doc-2"]
    assert (await replicate(db.url, new.url, *flags)).code == 0
    assert sorted(await new.tops()) == ["doc-0", "doc-2"]
    assert [row["available"] for row in await new.history("doc-0")] == [True, False]


async def test_a_failed_document_is_named_and_exits_1(replicate, start_server, db):
    small = await (await start_server(max_document_bytes=50)).create_database("db")
    await db.write("large%1B", {"text": "x" * 100})
    await db.write("small", {})
    code, out, _ = await replicate(db.url, small.url)
    counts, failure = out.splitlines()
    assert (code, counts) == (1, "1 ok, 0 merged, 0 with conflicts kept, 0 deleted, 1 failed")
    assert failure.startswith(r"failed: large\x1b: ")


async def test_continuous_runs_both_ways_until_it_is_stopped(launch, db, other):
    process = await launch(db.url, other.url, "--continuous", "--both")
    await db.write("there", {})
    await eventually(lambda: other.has("there"))
    await other.write("back", {})
    await eventually(lambda: db.has("back"))
    process.send_signal(signal.SIGINT)
    code, out, err = await ended(process)
    assert (code, err) == (0, "")
    assert out.endswith(" 0 failed\n")


async def test_a_one_shot_run_that_is_stopped_does_not_exit_0(launch, start_proxy, db, other):
    async def stop_it(seen):
        process.terminate()
        await process.wait()
        return 503

    process = await launch(db.url, (await start_proxy(other, stop_it)).url)
    code, _, err = await ended(process)
    assert (code, err) == (2, "sofadb: stopped before the target had caught up\n")


async def test_a_terminal_gets_a_progress_bar(launch, start_proxy, db, other):
    shown, drawn = bytearray(), asyncio.Event()

    def read():
        with suppress(OSError):
            shown.extend(os.read(screen, 4096))
        if b"%|" in shown:
            drawn.set()

    async def hold_the_second_batch(seen):
        if len(target.requests("_push")) == 2:
            await drawn.wait()

    await db.fill(600)
    target = await start_proxy(other, hold_the_second_batch)
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    asyncio.get_running_loop().add_reader(screen, read)
    try:
        code, out, _ = await ended(await launch(db.url, target.url, stderr=terminal))
    finally:
        asyncio.get_running_loop().remove_reader(screen)
        os.close(screen)
        os.close(terminal)
    assert (code, out[:6]) == (0, "600 ok")
    assert b"500/600" in shown


async def test_a_password_is_sent_and_not_printed_on_giving_up(replicate, start_proxy, db, other):
    async def down(seen):
        return 503

    target = await start_proxy(other, down)
    code, out, err = await replicate(db.url, target.url_with(f"ann:{PASSWORD}%40"))
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("sofadb: gave up after 5 attempts: http://127.0.0.1:")
    assert PASSWORD not in err
    sent = target.seen[0].authorization.removeprefix("Basic ")
    assert base64.b64decode(sent).decode() == f"ann:{PASSWORD}@"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("http://ann:{password}@{host}/absent", "absent: Database does not exist"),
        ("http://ann:{password}@{host}/absent --continuous", "absent: Database does not exist"),
        ("http://ann:{password}@{host}", "names no database"),
        ("http://127.0.0.1:1/{password}@{host}/db", "percent-encoded"),
        ("ann:{password}@{host}/db", "a URL must look like"),
        ("http://{host}/db http://ann:{password}@{host}/db", "unrecognized arguments"),
    ],
)
async def test_a_mistake_is_one_line_without_the_password(
    replicate, server, db, arguments, message
):
    host = server.url.removeprefix("http://")
    code, out, err = await replicate(
        db.url, *arguments.format(password=PASSWORD, host=host).split()
    )
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert PASSWORD not in err
