"""What only the LevelDB store has: a row cache, a thread that syncs, and reopening."""

import asyncio
import random
import threading

import pytest

from sofadb.errors import Unavailable
from sofadb.storage.leveldb.binding import Error
from sofadb.storage.leveldb.cache import RowCache
from sofadb.storage.leveldb.store import LevelStore, Syncer


@pytest.fixture
async def store(tmp_path):
    opened = await LevelStore.open(tmp_path)
    yield opened
    await opened.close()


def around_writes(monkeypatch, around):
    """`around` is called in the syncing thread, with the real write."""
    submit = Syncer.submit
    monkeypatch.setattr(
        Syncer, "submit", lambda self, write, finish: submit(self, lambda: around(write), finish)
    )


class Slow:
    """A write that stops before it is made, and again before the store hears of it."""

    def __init__(self):
        self._barrier = threading.Barrier(2, timeout=30)

    def __call__(self, write):
        self._barrier.wait()
        write()
        self._barrier.wait()
        self._barrier.wait()

    async def make(self):
        await asyncio.to_thread(lambda: (self._barrier.wait(), self._barrier.wait()))

    async def report(self):
        await asyncio.to_thread(self._barrier.wait)


async def test_a_commit_shows_all_at_once_whatever_was_cached(store, monkeypatch):
    await store.commit({b"before": b"1", b"during": b"1", b"never": b"1"}, {})
    assert await store.get(b"before") == b"1"
    around_writes(monkeypatch, slow := Slow())
    keys = [b"before", b"during", b"never"]
    commit = asyncio.create_task(store.commit(dict.fromkeys(keys, b"2"), {}))
    await asyncio.sleep(0)
    assert await store.get(b"during") == b"1"
    await slow.make()
    assert await store.get_many(keys) == [b"2"] * 3
    await slow.report()
    assert await commit


async def test_a_cancelled_commit_keeps_its_turn_and_wakes_its_watchers(store, monkeypatch):
    around_writes(monkeypatch, slow := Slow())
    watcher = asyncio.create_task(store.changed({b"k": None}))
    first = asyncio.create_task(store.commit({b"k": b"1"}, {b"k": None}))
    await asyncio.sleep(0)
    first.cancel()
    second = asyncio.create_task(store.commit({b"k": b"2"}, {b"k": None}))
    await slow.make()
    await slow.report()
    assert await second is False
    await watcher
    assert await store.get(b"k") == b"1"


async def test_after_a_disk_error_the_store_reopens_and_believes_the_disk(store, monkeypatch):
    def written_but_failed(write):
        write()
        raise Error(b"IO error: /data/leveldb/000003.log: Input/output error")

    assert await store.get(b"k") is None
    with monkeypatch.context() as patch, pytest.raises(Unavailable) as refusal:
        around_writes(patch, written_but_failed)
        await store.commit({b"k": b"1"}, {})
    assert refusal.value.status == 503
    assert refusal.value.reason.startswith("the disk refused a write: the disk failed")
    assert not await store.commit({b"k": b"2"}, {b"k": None})
    assert await store.commit({b"k": b"2"}, {b"k": b"1"})


async def test_a_snapshot_uses_the_cache_only_while_nothing_is_written(tmp_path):
    store = await LevelStore.open(tmp_path)
    await store.commit({b"key": b"old"}, {})
    async with store.snapshot() as before:
        assert await before.get_many([b"key"]) == [b"old"]
        writing = asyncio.create_task(store.commit({b"key": b"new"}, {}))
        await asyncio.sleep(0)
        async with store.snapshot() as during:
            seen = await during.get_many([b"key"])
            await writing
            assert await store.get(b"key") == b"new"
            assert await before.get_many([b"key"]) == [b"old"]
            assert await during.get_many([b"key"]) == seen
    await store.close()


def test_the_cache_agrees_with_its_source_and_keeps_to_its_size(monkeypatch):
    monkeypatch.setattr("sofadb.storage.leveldb.cache._CACHE_BYTES", 4000)
    dice, source, reads = random.Random(1), {}, []
    rows = RowCache(lambda key: reads.append(key) or source.get(key))
    keys = [b"%d" % number for number in range(30)]
    for _ in range(500):
        writes = {key: dice.choice([None, dice.randbytes(800)]) for key in dice.sample(keys, 2)}
        rows.begin_write(writes)
        for step in (lambda: None, lambda writes=writes: source.update(writes), rows.end_write):
            step()
            for key in dice.sample(keys, 3):
                assert rows.get(key) == source.get(key)

    held = [b"new%d" % number for number in range(40)]
    for key in held:
        source[key] = bytes(790)
        rows.get(key)
    reads.clear()
    assert [rows.get(key) for key in held[:-6:-1]] == [bytes(790)] * 5
    assert reads == [held[-5]], "four such rows fit"
