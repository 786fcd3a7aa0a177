"""Bounded history: what is dropped and when, what never is, and erasing a document."""

import asyncio
import random
from pathlib import Path

import pytest

from sofadb.database.author import SystemAuthor, now
from sofadb.database.upkeep.pruning import MAX_DROPS
from tests.http.client import UNKNOWN_REV, eventually
from tests.http.couch import attach

NOTHING_OLD = {"body_days": 0, "min_bodies": 1, "id_days": 0, "min_ids": 1}


@pytest.fixture
def move_clock(monkeypatch):
    def move(days: float) -> None:
        monkeypatch.setattr(SystemAuthor, "now", lambda _: now() + int(days * 86_400_000))

    return move


def noise(seed: int, size: int = 200) -> str:
    """Text that LevelDB's compression leaves as it is."""
    return "".join(random.Random(seed).choices([chr(n) for n in range(48, 91)], k=size))


async def grow(db, doc_id: str, count: int) -> list[str]:
    """Give a document a line of revisions in one request. Returns them, oldest first."""
    revs = [f"{n}-r" for n in range(1, count + 1)]
    graph = [{"rev": rev, "parents": revs[:n][-1:], "data": {"n": n}} for n, rev in enumerate(revs)]
    record = {"id": doc_id, "revs": revs[::-1], "graph": graph[::-1], "data": graph[-1]["data"]}
    assert (await db.post("_push", {"records": [record]}))["results"][0]["status"] == "ok"
    return revs


async def compact(db) -> None:
    async def finished():
        return not (await db.get())["compact_running"]

    assert (await db.post("_compact")).status == 202
    await eventually(finished)


async def readable(db, doc_id: str, *revs: str) -> list[bool]:
    return [(await db.get(doc_id, rev=rev)).status == 200 for rev in revs]


async def ids(db, doc_id: str) -> list[str]:
    return [row["rev"] for row in await db.history(doc_id, limit=10_000)][::-1]


def disk(server) -> bytes:
    return b"".join(path.read_bytes() for path in Path(server.data).rglob("*") if path.is_file())


async def test_the_defaults(db, move_clock):
    revs = await grow(db, "a", 1010)
    move_clock(29.9)
    await compact(db)
    assert await readable(db, "a", revs[0]) == [True]
    move_clock(30.1)
    await compact(db)
    assert await readable(db, "a", revs[0], revs[-101], revs[-100]) == [False, False, True]
    assert (await db.put("a", {}, rev=revs[-101])).error == (409, "conflict")
    move_clock(364.9)
    await compact(db)
    assert await ids(db, "a") == revs
    move_clock(365.1)
    await compact(db)
    assert await ids(db, "a") == revs[-1000:]
    assert (await db.put("a", {"m": 1}, rev=revs[-100])).outcome == (201, "merged")


async def test_retention_is_checked_and_lasts_for_its_own_database(server, db, start_server):
    defaults = (await db.get("_retention")).body
    await server.create_database("other")
    for bad in ({"min_bodies": 0}, {"body_days": -1}, {"days": 1}, {"min_ids": "1"}, []):
        assert (await db.put("_retention", bad)).status == 400, bad
    assert (await db.put("_retention", {"body_days": 0.5})).status == 200
    await server.stop()
    server = await start_server(data=server.data)
    assert (await server.get("db/_retention")).body == defaults | {"body_days": 0.5}
    assert (await server.get("other/_retention")).body == defaults


@pytest.mark.leveldb
async def test_the_background_prunes_and_frees_attachments_unseen_by_the_feed(start_server):
    server = await start_server(prune_seconds=0.02)
    db = await server.create_database("db")
    top = await db.write("a", {}, await attach(db, "a/f", bytes(100_000)))
    seq, files = await db.update_seq(), Path(server.data, "files")
    assert list(files.glob("*/*"))
    await db.put("_retention", NOTHING_OLD)

    async def freed():
        return not list(files.glob("*/*"))

    await eventually(freed)
    assert (await ids(db, "a"), await db.update_seq()) == ([top], seq)


async def test_tops_heads_losers_and_tombstones_are_never_dropped(db):
    await db.put("_retention", {"max_revisions": 1})
    _, loser, _ = await db.fork("clash", {"n": 0}, {"n": 1}, {"n": 2})
    top = await db.edit("clash", m=1)
    tombstone = await db.remove("gone", await db.write("gone", {}))
    for rev, data in (("a", {}), ("b", {"x": 1}), ("c", {"y": 1})):
        revs = ["1-a"] if rev == "a" else [f"2-{rev}", "1-a"]
        await db.post("_push", {"records": [{"id": "join", "revs": revs, "data": data}]})
    await compact(db)
    assert await ids(db, "clash") == [loser, top]
    assert await db.data("clash", rev=loser) == {"n": 1}
    assert await ids(db, "gone") == [tombstone]
    assert await readable(db, "join", "1-a", "2-b", "2-c") == [False, True, True]


@pytest.mark.leveldb
async def test_pruning_returns_disk_space(server, db):
    await db.write("a", {})
    for seed in range(20):
        await db.edit("a", text=noise(seed, 50_000))
    await compact(db)
    assert len(disk(server)) > 900_000
    await db.put("_retention", NOTHING_OLD)
    await compact(db)
    assert len(disk(server)) < 150_000


async def test_purge_erases_a_long_history(db):
    revs = await grow(db, "a", 2 * MAX_DROPS + 10)
    await db.fork("b", {"n": 0}, {"n": 1}, {"n": 2})
    assert (await db.post("_purge", {"a": [UNKNOWN_REV]})).body["purged"] == {"a": []}
    assert await db.has("a")
    asked = {"a": revs[:1], "b": [await db.top("b")]}
    assert (await db.post("_purge", asked)).body == {"purge_seq": 2, "purged": asked}
    info = await db.get()
    assert [info[f"doc_{kind}count"] for kind in ("", "del_", "conflict_")] == [0, 0, 0]
    assert await db.tops() == {}
    assert [await db.write("a", {})] == await ids(db, "a")


async def test_purge_under_concurrent_writes_leaves_nothing(db):
    revs = await grow(db, "a", 2 * MAX_DROPS + 10)

    async def edit_until_gone():
        while (answer := await db.patch("a", {"m": 1})).status == 201:
            pass
        return answer.status

    purged, *ends = await asyncio.gather(
        db.post("_purge", {"a": revs[-1:]}), *(edit_until_gone() for _ in range(4))
    )
    assert (purged["purged"], ends) == ({"a": revs[-1:]}, [404] * 4)
    assert [await db.write("a", {})] == await ids(db, "a")


@pytest.mark.parametrize("compacted_before", [False, True])
@pytest.mark.leveldb
async def test_purged_bytes_leave_the_disk(server, db, compacted_before):
    secrets = [noise(1), noise(2), noise(3), noise(4, 50_000)]
    await db.write("stays", {"text": noise(0)})
    await db.write("a", {"text": secrets[0]})
    rev = await db.edit("a", text=secrets[1])
    rev = await attach(db, "a/small", secrets[2].encode(), rev)
    rev = await attach(db, "a/large", secrets[3].encode(), rev)
    if compacted_before:
        await compact(db)

    def traces() -> list[bool]:
        held = disk(server)
        return [any(each[n : n + 20].encode() in held for n in (20, 90, 160)) for each in secrets]

    assert traces() == [True] * 4
    await db.post("_purge", {"a": [rev]})
    await compact(db)
    assert traces() == [False] * 4
    assert await db.data("stays") == {"text": noise(0)}
