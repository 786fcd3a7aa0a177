"""What attachments and history cost in disk and memory, and getting the disk back."""

import hashlib
import random
from pathlib import Path

import asyncpg
import pytest

from sofadb.database.upkeep import compactor
from tests.http.client import eventually
from tests.http.couch import attach, files_of, inline, raw
from tests.processes import Server

OLD, NEW, BASE = (random.Random(seed).randbytes(100_000) for seed in range(3))


async def stored(server):
    if url := server.settings["store"]:
        connection = await asyncpg.connect(url)
        rows = await connection.fetch(
            "SELECT string_agg(data, '' ORDER BY start) FROM sofadb_files GROUP BY name"
        )
        await connection.close()
        return sorted(row[0] for row in rows)
    paths = [path for path in Path(server.data).rglob("*") if path.is_file()]
    return sorted(path.read_bytes() for path in paths if path.stat().st_size == len(OLD))


async def compact(db):
    answer = await db.post("_compact")
    assert (answer.status, answer.body) == (202, {"ok": True})

    async def finished():
        return not (await db.get())["compact_running"]

    await eventually(finished)


async def test_revs_limit_is_checked_and_survives_a_restart(start_server):
    server = await start_server()
    db = await server.create_database("db")
    assert (await db.get("_revs_limit")).body == 1000
    for bad in (0, -1, 1.5, "5", {}, 10**30):
        assert (await db.put("_revs_limit", bad)).status == 400, bad
    assert (await db.put("_revs_limit", 5)).body == {"ok": True}
    await server.stop()
    assert (await (await start_server(data=server.data)).get("db/_revs_limit")).body == 5


async def test_compact_prunes_to_the_limit(db):
    revs = [await db.write("a", {"n": 0}), *[await db.edit("a", n=n) for n in range(1, 6)]]
    await compact(db)
    assert len(await db.history("a")) == 6
    await db.put("_revs_limit", 3)
    await compact(db)
    assert [row["rev"] for row in await db.history("a")] == revs[:2:-1]
    assert (await db.put("a", {"n": 9}, rev=revs[0])).error == (409, "conflict")
    assert (await db.put("a", {"n": 3, "m": 1}, rev=revs[3])).outcome == (201, "merged")


async def test_equal_bytes_are_stored_once(server, db):
    await attach(db, "a/f", OLD)
    await db.write("b", inline({"g": OLD, "h": OLD}))
    assert await stored(server) == [OLD]


async def test_a_file_is_freed_when_no_kept_revision_names_it(server, db):
    first = await attach(db, "a/f", OLD)
    shared = await attach(db, "b/f", OLD)
    await attach(db, "a/f", NEW, first)
    await compact(db)
    assert (await raw(db, "a/f", rev=first)).body == OLD
    await db.put("_revs_limit", 1)
    await compact(db)
    assert await files_of(db, "b") == {"f": OLD}
    await db.remove("b", shared)
    await compact(db)
    assert await stored(server) == [NEW]
    await attach(db, "c/f", OLD)
    assert await files_of(db, "c") == {"f": OLD}


async def test_a_loser_stays_while_an_entry_names_it(server, db):
    await db.put("_revs_limit", 1)
    base = await attach(db, "a/f", BASE)
    await attach(db, "a/f", OLD, base)
    await attach(db, "a/f", NEW, base)
    await db.edit("a", v=1)
    await compact(db)
    [loser] = (await db.get("a", conflicts=True))["_conflicts"]
    assert (await raw(db, "a/f", rev=loser)).body == OLD
    await db.remove("a", loser)
    await compact(db)
    assert await stored(server) == [NEW]


async def test_the_upload_of_a_refused_write_is_freed_after_its_grace(server, db, monkeypatch):
    await db.write("a", {})
    assert (await db.put("a/f", OLD)).status == 409
    await compact(db)
    assert await stored(server) == [OLD]
    monkeypatch.setattr(compactor, "UPLOAD_GRACE", 0)
    await compact(db)
    assert await stored(server) == []


@pytest.mark.leveldb
@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="reads peak memory from /proc")
def test_100_mb_go_up_and_down_in_little_memory(tmp_path):
    block, count = random.Random(0).randbytes(10**6), 100
    head = b'--cut\r\n\r\n{"_attachments":{"f":{"follows":true}}}\r\n--cut\r\n\r\n'
    expected = hashlib.sha256()
    for _ in range(count):
        expected.update(block)

    with Server(tmp_path) as server:

        def exchange(method, path, pieces=None, **headers):
            with server.connect() as connection:
                connection.request(method, path, pieces, headers)
                response, summed, size = connection.getresponse(), hashlib.sha256(), 0
                assert response.status < 300
                while chunk := response.read(1 << 20):
                    summed.update(chunk)
                    size += len(chunk)
                return summed.digest(), size

        def peak():
            status = Path(f"/proc/{server._process.pid}/status").read_text()
            return int(status.split("VmHWM:")[1].split()[0]) << 10

        server.call("PUT", "/db")
        before = peak()
        exchange("PUT", "/db/a/f", [block] * count)
        kind = {"Content-Type": "multipart/related; boundary=cut"}
        exchange("PUT", "/db/b", [head, *[block] * count, b"\r\n--cut--"], **kind)
        assert exchange("GET", "/db/b/f") == (expected.digest(), 10**8)
        assert exchange("GET", "/db/a?attachments=true")[1] > 10**8 * 4 // 3
        assert exchange("GET", "/db/a?open_revs=all", Accept="multipart/mixed")[1] > 10**8
        assert peak() - before < 40 * 10**6
        server.call("DELETE", "/db")
