"""What every store must do."""

import asyncio
import random

import pytest

from sofadb.errors import NotFound
from sofadb.storage.contract import PAGE_BYTES, Pages, get_all, pages, prefix_range
from sofadb.storage.opening import open_store
from tests.storage.memory import MemoryStore


@pytest.fixture(params=["leveldb", "memory", "postgres"])
def kind(request):
    """A name, or for PostgreSQL a URL."""
    if request.param == "postgres":
        return request.getfixturevalue("postgres").new_database()
    return request.param


@pytest.fixture
async def store(kind, tmp_path):
    opened = (
        MemoryStore() if kind == "memory" else await open_store(kind * (":" in kind), str(tmp_path))
    )
    yield opened
    await opened.close()


async def test_a_commit_puts_and_deletes(store):
    assert await store.commit({b"a": b"1", b"b": b"", b"\0\xff": b"\0"}, {})
    assert await store.commit({b"a": None}, {b"a": b"1", b"b": b"", b"c": None})
    assert await get_all(store, [b"a", b"b", b"\0\xff"]) == [None, b"", b"\0"]


@pytest.mark.parametrize("expect", [{b"a": None}, {b"a": b"2"}, {b"a": b"1", b"z": b""}])
async def test_a_failed_expectation_writes_nothing(store, expect):
    await store.commit({b"a": b"1"}, {})
    assert not await store.commit({b"a": b"9", b"b": b"9"}, expect)
    assert await store.scan(b"", b"z", 10) == [(b"a", b"1")]


@pytest.mark.parametrize("before", [None, b"old"])
async def test_one_of_many_racing_commits_wins(store, before):
    await store.commit({b"k": before}, {})
    won = await asyncio.gather(*(store.commit({b"k": b"%d" % n}, {b"k": before}) for n in range(9)))
    assert won.count(True) == 1
    assert await store.get(b"k") == b"%d" % won.index(True)


async def test_a_snapshot_lets_its_callers_error_through(store):
    with pytest.raises(BrokenPipeError):
        async with store.snapshot():
            raise BrokenPipeError
    async with store.snapshot() as reader:
        assert await reader.get(b"a") is None


async def test_scans_are_in_byte_order_and_half_open(store):
    keys = [b"a", b"a\0", b"a\xff", b"a\xff\xff", b"b"]
    await store.commit(dict.fromkeys(keys, b""), {})
    for reverse in (False, True):
        found = [row[0] async for page in pages(store, b"a", b"b", reverse, 3) for row in page]
        assert found == sorted(keys[:4], reverse=reverse)
    assert len(await store.scan(*prefix_range(b"a\xff"), 9)) == 2
    assert await store.scan(b"b", b"a", 9) == []


async def test_pages_are_bounded_in_bytes(store):
    writes = {b"%d" % n: bytes(PAGE_BYTES // 2 + 1) for n in range(6)}
    await store.commit(writes, {})
    assert len(await store.scan(b"0", b"9", 100)) == 2
    assert len(await store.get_many(list(writes))) == 2
    assert await get_all(store, list(writes)) == list(writes.values())


async def test_reads_at_one_moment_each_get_their_own(store):
    large = {b"large%d" % n: bytes([n]) * (PAGE_BYTES // 2) for n in range(5)}
    rows = {b"%02d" % n: b"v%d" % n for n in range(60)} | large
    await store.commit(rows, {})
    keys = [*rows, b"absent", b"00"]

    async with store.snapshot() as snapshot:
        for reader in store, snapshot:
            gets = asyncio.gather(*map(reader.get, keys))
            pairs = asyncio.gather(*(get_all(reader, [key, b"large0"]) for key in keys))
            scans = asyncio.gather(
                *(reader.scan(key, b"50", 3, back) for key in keys for back in (False, True))
            )
            assert await gets == list(map(rows.get, keys))
            assert await pairs == [[rows.get(key), large[b"large0"]] for key in keys]
            assert await scans == [
                sorted((row for row in rows.items() if key <= row[0] < b"50"), reverse=back)[:3]
                for key in keys
                for back in (False, True)
            ]


async def test_pages_go_through_several_ranges_and_past_a_large_value(store):
    rows = {b"%d" % n: bytes(PAGE_BYTES + 1 if n == 2 else 1) for n in range(10)}
    await store.commit(rows, {})

    found = Pages(store, [(b"1", b"5"), (b"55", b"56"), (b"7", b"9")], False, 3)

    assert [key async for page in found for key, _ in page] == b"1 2 3 4 7 8".split()


async def test_a_crowd_of_watchers_all_wake(store):
    crowd = asyncio.gather(*(store.changed({b"k": None}) for _ in range(300)))
    await store.commit({b"other": b"1"}, {})
    await store.commit({b"k": b"1"}, {})
    assert len(await asyncio.wait_for(crowd, 10)) == 300


async def test_a_snapshot_ignores_later_commits(store):
    await store.commit({b"a": b"1"}, {})
    async with store.snapshot() as snapshot:
        await store.commit({b"a": None, b"b": b"2"}, {})
        assert await snapshot.scan(b"", b"z", 9) == [(b"a", b"1")]
        assert await snapshot.get(b"b") is None


async def test_a_watcher_wakes_for_its_key_only(store):
    waiting = asyncio.create_task(store.changed({b"j": None, b"k": None}))
    await store.commit({b"other": b"1"}, {})
    assert not waiting.done()
    await store.commit({b"k": b"1"}, {})
    await asyncio.wait_for(waiting, 10)


@pytest.mark.parametrize("stem", [b"", random.Random(0).randbytes(2399)], ids=["short", "long"])
async def test_random_scans_agree_with_a_sorted_list(store, stem):
    rng, model = random.Random(1), {}

    def key():
        return stem + bytes(rng.choices(b"\0a\xff", k=rng.randint(1, 3)))

    for _ in range(60):
        writes = {key(): rng.choice([None, b"v"])}
        await store.commit(writes, {})
        model |= writes
        for _ in range(10):
            start, stop, limit, reverse = key(), key(), rng.randint(1, 4), rng.random() < 0.5
            rows = sorted((k, v) for k, v in model.items() if v and start <= k < stop)
            assert await store.scan(start, stop, limit, reverse) == rows[:: 1 - 2 * reverse][:limit]


async def test_files_are_read_by_range_and_deleted_by_name_or_folder(store):
    content = random.Random(1).randbytes(700_000)

    async def chunks():
        yield content[:300_001]
        yield content[300_001:]

    async def read(name, start, stop):
        return b"".join([chunk async for chunk in store.read_file(name, start, stop)])

    for name in ("a/1", "a/2", "ab/1"):
        await store.put_file(name, chunks())
    for start, stop in ((0, 700_000), (1, 2), (299_999, 600_001)):
        assert await read("a/1", start, stop) == content[start:stop]
    for deleted, gone in (("a/1", "a/1"), ("a", "a/2")):
        await store.delete_files(deleted)
        with pytest.raises(NotFound):
            await read(gone, 0, 1)
    assert await read("ab/1", 0, 1) == content[:1]
