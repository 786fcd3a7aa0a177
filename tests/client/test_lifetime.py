"""Broken connections, closing, signals and threads, and what a program sees of the package."""

import asyncio
import inspect
import signal
import subprocess
import sys
import textwrap
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress

import pytest
from yarl import URL

import sofadb
from sofadb import blocking
from sofadb.client import local, remote
from tests.http.client import eventually
from tests.processes import CHECKOUT, PATIENCE


class Relay:
    """Passes bytes on as they are. While `losing`, it cuts the next write off from its answer."""

    def __init__(self, port):
        self.port, self.losing, self.url = port, False, ""

    async def serve(self, reader, writer):
        answers, requests = await asyncio.open_connection("127.0.0.1", self.port)
        is_write = False

        async def up():
            nonlocal is_write
            with suppress(OSError):
                while chunk := await reader.read(1 << 16):
                    is_write |= self.losing and b"Idempotency-Key" in chunk
                    requests.write(chunk)
            requests.close()

        sending = asyncio.create_task(up())
        while (chunk := await answers.read(1 << 16)) and not is_write:
            writer.write(chunk)
        self.losing &= not is_write
        writer.close()
        await sending


@asynccontextmanager
async def relayed(server):
    relay = Relay(URL(server.url).port)
    async with await asyncio.start_server(relay.serve, "127.0.0.1", 0) as listener:
        relay.url = f"http://127.0.0.1:{listener.sockets[0].getsockname()[1]}"
        yield relay


@pytest.mark.parametrize("kind", ["merging", "classic"])
async def test_a_write_that_loses_its_answer_is_applied_once(server, kind):
    async with relayed(server) as relay, sofadb.open(relay.url) as sofa:
        db = await sofa.database("db", create=True, kind=kind)

        async def count():
            return int(str((await db.info())["update_seq"]).partition("-")[0])

        async def once(write, changes=1):
            before, relay.losing = await count(), True
            result = await write
            assert not relay.losing
            assert await count() == before + changes
            return result

        first = await once(db.put("a", {"tags": []}))
        await once(db.put("a", first.doc | {"n": 1}))
        await once(db.create({}))
        rows = await once(db.put_many([{}, {}, {"_id": "b"}]), 3)
        assert [row.status for row in rows] == ["ok"] * 3
        patched = await once(db.patch("a", [{"op": "add", "path": "/tags/-", "value": 1}]))
        assert patched.doc["tags"] == [1]
        attached = await once(db.put_attachment("a", "f", iter([b"h", b"i"])))
        assert await db.get_attachment("a", "f") == b"hi"
        await once(db.delete("a", attached.rev))
        await once(db.restore("a", first.rev))
        other = await sofa.database("other", create=True, kind=kind)
        await other.put("c", {"n": 1})
        await db.put("c", {"n": 2})
        await sofadb.replicate(other, db, doc_ids=["c"])
        await once(db.resolve("c"))
        assert await db.conflicts() == []
        if kind == "merging":
            await once(db.set_policy({"rules": {"/n": "counter"}}))


async def test_a_live_feed_misses_nothing_across_a_restart(start_server, monkeypatch):
    monkeypatch.setattr(remote, "_PAUSES", (0.01, 0.01))
    server = await start_server()
    async with sofadb.open(server.url) as sofa:
        db = await sofa.database("db", create=True)
        await db.put("a", {})
        feed = db.changes(live=True)
        assert (await anext(feed)).id == "a"
        waiting = asyncio.ensure_future(anext(feed))
        await asyncio.sleep(0.05)
        await server.stop()
        with pytest.raises(sofadb.Unavailable, match="that the server is running"):
            await db.get("a")
        elsewhere = await start_server(data=server.data)
        for doc_id in "bc":
            await elsewhere.database("db").write(doc_id, {})
        await elsewhere.stop()
        await start_server(**server.settings)
        assert [(await waiting).id, (await anext(feed)).id] == ["b", "c"]
        waiting = asyncio.ensure_future(anext(feed))
        await asyncio.sleep(0.01)
    with pytest.raises(sofadb.Unavailable, match="closed"):
        await waiting


@pytest.fixture(params=["directory", "url"])
def place(request, tmp_path):
    if request.param == "directory":
        yield tmp_path / "app"
    else:
        with sofadb.testing.server() as url:
            yield url


def test_attachments_stream_in_flat_memory(place):
    with blocking.open(place) as sofa:
        db = sofa.database("db", create=True)
        tracemalloc.start()
        try:
            db.put_attachment("a", "f", (bytes(1 << 18) for _ in range(128)))
            assert sum(map(len, db.stream_attachment("a", "f"))) == 32 << 20
            assert tracemalloc.get_traced_memory()[1] < 12 << 20
        finally:
            tracemalloc.stop()
        unfinished = db.stream_attachment("a", "f")
        next(unfinished)
    with pytest.raises(sofadb.Unavailable, match="closed"):
        next(unfinished)


async def test_blocking_calls_may_come_from_many_threads_and_a_running_loop(place):
    with blocking.open(place) as sofa, ThreadPoolExecutor(6) as threads:
        db = sofa.database("db", create=True)
        db.put("a", {})
        list(threads.map(lambda n: db.patch("a", {str(n): n}), range(30)))
        assert len(db.get("a")) == 32
        waiting = threads.submit(next, db.changes("now", live=True))
        await asyncio.sleep(0.02)
        sofa.close()
        assert isinstance(waiting.exception(PATIENCE), sofadb.Unavailable)


def test_closing_under_busy_threads_gives_them_a_plain_error(place):
    def write():
        while True:
            db.create({})

    with blocking.open(place) as sofa, ThreadPoolExecutor(4) as threads:
        db = sofa.database("db", create=True)
        writers = [threads.submit(write) for _ in range(4)]
        next(db.changes(live=True))
        sofa.close()
        assert {type(each.exception(PATIENCE)) for each in writers} == {sofadb.Unavailable}


@pytest.mark.leveldb
async def test_a_directory_is_pruned_by_itself(server, db, monkeypatch):
    monkeypatch.setattr(local, "_FIRST_PRUNE_SECONDS", 0.01)
    await db.put("_retention", {"body_days": 0, "min_bodies": 1})
    await server.stop()
    async with sofadb.open(server.data) as sofa:
        notes = await sofa.database("db")
        await notes.put("a", {})
        for n in range(4):
            await notes.patch("a", {"n": n})
    async with sofadb.open(server.data) as sofa:
        notes = await sofa.database("db")

        async def is_pruned():
            return not (await notes.history("a"))[-1].available

        await eventually(is_pruned)


WORK = """
import asyncio, os, sys, threading, time, sofadb
def start_lingering(thread, start=threading.Thread.start):
    # On a busy machine, a thread can take a while to end after its work is done.
    if thread.name.startswith("sofadb"):
        thread.run = lambda run=thread.run: (run(), time.sleep(0.2))
    start(thread)
threading.Thread.start = start_lingering
def threads():
    # Python 3.11 waits for each child process in a thread of its own, and never joins it.
    return [each for each in threading.enumerate()[1:] if "waitpid" not in each.name]
SCRIPT = "def merge(base, older, newer, context): return newer"
def work(db, run):
    run(db.set_policy({"scripts": [{"name": "s", "source": SCRIPT}]}))
    run(db.put("_design/d", {"views": {"v": {"map": "function (d) { emit(d.n) }"}}}))
    first = run(db.put("a", {"n": "x"}))
    for n in "yz":
        run(db.put("a", first.doc | {"n": n}))
    assert list(run(db.view("d", "v"))) and list(run(db.find({"n": {"$regex": "z"}})))
    run(db.put_attachment("a", "f", bytes(1 << 20)))
def children():
    try:
        return [os.waitpid(-1, os.WNOHANG)]
    except ChildProcessError:
        return []
"""
ENDINGS = {
    "blocking": """
        with sofadb.blocking.open("data") as sofa:
            work(db := sofa.database("db", create=True), lambda result: result)
            next(db.stream_attachment("a", "f"))
            next(kept := db.stream_attachment("a", "f"))
        assert (threads(), children()) == ([], []), threads()
    """,
    "async": """
        async def main():
            loop = asyncio.get_running_loop()
            async def wait(result): return await result
            def run(result): return asyncio.run_coroutine_threadsafe(wait(result), loop).result()
            async with sofadb.open("data") as sofa:
                await asyncio.to_thread(work, await sofa.database("db", create=True), run)
            assert (len(asyncio.all_tasks()), children()) == (1, []), asyncio.all_tasks()
        asyncio.run(main())
        assert threads() == [], threads()
    """,
    "exit": """
        import atexit
        atexit.register(lambda: print(*children(), end=""))
        work(db := sofadb.blocking.open("data").database("db", create=True), lambda result: result)
        next(kept := db.stream_attachment("a", "f"))
    """,
    "thread that outlives the main one": """
        db = sofadb.blocking.open("data").database("db", create=True)
        def late():
            threading.main_thread().join()
            work(db, lambda result: result)
        threading.Thread(target=late).start()
    """,
}


def python(program, directory, *args):
    return subprocess.Popen(
        [sys.executable, "-W", "error::ResourceWarning", "-c", program, *map(str, args)],
        cwd=directory,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


@pytest.mark.parametrize("ending", ENDINGS)
def test_nothing_is_left_behind(tmp_path, ending):
    program = python(WORK + textwrap.dedent(ENDINGS[ending]), tmp_path)
    assert (program.communicate(timeout=PATIENCE)[0], program.returncode) == ("", 0)


async def test_a_half_read_attachment_ends_with_its_sofa(place):
    async with sofadb.open(place) as sofa:
        db = await sofa.database("half-read", create=True)
        await db.put("doc", {})
        await db.put_attachment("doc", "f", bytes(1 << 20), "image/png")
        await anext(chunks := db.stream_attachment("doc", "f"))
        [stream] = sofa._streams

    assert stream.ag_frame is None
    with pytest.raises(sofadb.Unavailable, match="is closed"):
        await chunks


def test_ctrl_c_ends_a_blocking_call(place, tmp_path):
    source = """
        import signal, sys, threading, sofadb.blocking
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with sofadb.blocking.open(sys.argv[1]) as sofa:
            db = sofa.database("db", create=True)
            threading.Timer(0.1, print, ["waiting"], {"flush": True}).start()
            try:
                next(db.changes(live=True))
            except KeyboardInterrupt:
                print(db.put("a", {}).status)
        if "://" in sys.argv[1]:
            assert not {"plyvel", "sofadb.http", "sofadb.service"} & set(sys.modules)
    """
    program = python(textwrap.dedent(source), tmp_path, place)
    assert program.stdout.readline() == "waiting\n"
    program.send_signal(signal.SIGINT)
    assert (program.communicate(timeout=PATIENCE)[0], program.returncode) == ("ok\n", 0)


def test_importing_loads_next_to_nothing(tmp_path):
    source = "import sys, sofadb; print([m for m in sys.modules if 'sofadb.' in m or 'aio' in m])"
    loaded = python(source, tmp_path).communicate(timeout=PATIENCE)[0]
    assert loaded == "['sofadb.wording', 'sofadb.wording.system', 'sofadb.errors']\n"


@pytest.mark.parametrize("path", [None, 5, "", "a\0b", "localhost:5984", "ftp://127.0.0.1"])
def test_a_place_that_cannot_be_meant_is_refused(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sofadb.BadRequest):
        blocking.open(path)
    assert list(tmp_path.iterdir()) == []


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def test_blocking_has_every_name_and_each_has_a_docstring():
    assert set(sofadb.__all__) - set(blocking.__all__) == {"Listing"}
    for module in (sofadb, blocking, sofadb.testing):
        assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []
    for name in ("Sofa", "Database"):
        plain, wrapped = getattr(sofadb, name), getattr(blocking, name)
        assert public(wrapped) - {"close"} == public(plain)
        for verb in public(plain):
            pair = getattr(plain, verb), getattr(wrapped, verb)
            assert pair[0].__doc__ and pair[0].__doc__ == pair[1].__doc__
            assert len({tuple(inspect.signature(each).parameters) for each in pair}) == 1
    assert (CHECKOUT / "sofadb" / "py.typed").exists()
