"""The levels of a view's blocks, through growth, loss and interruption."""

import random
from itertools import pairwise

import pytest

from sofadb.database import layout
from sofadb.query import blocks
from tests.consistency import assert_consistent
from tests.http.client import eventually
from tests.query.asking import add_view, idle, rows, stored

JOINED = "function (keys, values) { return values.join('') }"


async def levels_of(server):
    """For each level, its blocks by their starts."""
    database = await server.catalog.get("db")
    parts = await stored(server, "index_parts")
    levels = [{} for _ in range(blocks.LEVELS)]
    for key, value in parts.items():
        _, kind, name = layout.split_index(key.removeprefix(database.keys.index_parts))
        if kind == "block":
            levels[name[0] - 1][name[1:]] = value
    return levels


@pytest.mark.parametrize("remembered", [True, False])
@pytest.mark.parametrize("seed", range(4))
async def test_any_range_reduces_as_its_rows_do(
    server, db, small_blocks, monkeypatch, seed, remembered
):
    rng, model, commit = random.Random(seed), {}, blocks._Refresh._commit
    monkeypatch.setattr(blocks, "_WRITES_PER_COMMIT", 5)
    monkeypatch.setattr("sofadb.query.views._FIRST_PAGE", 2)
    if not remembered:
        monkeypatch.setattr(blocks, "_HIGHEST_BYTES", 0)

    async def commit_and_perhaps_stop(refresh):
        await commit(refresh)
        if rng.random() < 0.15:
            raise blocks._MovedOn

    monkeypatch.setattr(blocks._Refresh, "_commit", commit_and_perhaps_stop)
    await add_view(db, "doc.keys.forEach(function (key) { emit(key, key) })", "_sum")
    for _ in range(12):
        # A document's keys lie together, so that losing it empties whole blocks.
        doc_id, low = f"d{rng.randrange(4)}", rng.randrange(300)
        keys = [low + rng.randrange(40) for _ in range(rng.choice([0, 0, 3, 90]))]
        await (db.edit(doc_id, keys=keys) if doc_id in model else db.write(doc_id, {"keys": keys}))
        model[doc_id] = keys
        for _ in range(8):
            low, high = sorted(rng.choices(range(-10, 350), k=2))
            inside = [key for own in model.values() for key in own if low <= key <= high]
            ends = rng.choice([(low, high, False), (high, low, True)])
            options = dict(zip(["startkey", "endkey", "descending"], ends, strict=True))
            expected = [{"key": None, "value": sum(inside)}] if inside else []
            assert await rows(db, **options) == expected
        await eventually(lambda: idle(server))
        await assert_consistent(server.catalog.store)
        levels = await levels_of(server)
        for lower, higher in pairwise(levels):
            assert higher.keys() <= lower.keys()


async def test_blocks_go_with_their_rows(server, db, small_blocks):
    await db.write("doc", {"count": 200})
    await add_view(db, "for (var i = 0; i < doc.count; i++) emit(i, 1)", "_sum")
    await rows(db)
    await eventually(lambda: idle(server))
    assert [len(level) for level in await levels_of(server)] == [99, 48, 23, 10]

    await db.edit("doc", count=0)
    assert await rows(db) == []
    await eventually(lambda: idle(server))
    assert [len(level) for level in await levels_of(server)] == [1, 1, 1, 1]


async def test_the_highest_blocks_are_read_once_for_each_change(server, db, small_blocks, reads):
    await db.write("doc", {"value": 1})
    await add_view(db, "for (var i = 0; i < 200; i++) emit(i, doc.value)", "_sum")
    for value in (2, 3):
        await db.edit("doc", value=value)
        await rows(db)
        await eventually(lambda: idle(server))
        assert await rows(db, startkey=50) == [{"key": None, "value": 150 * value}]
        reads.clear()
        assert await rows(db) == [{"key": None, "value": 200 * value}]
        parts = (await server.catalog.get("db")).keys.index_parts
        assert reads and not [key for key in reads if key.startswith(parts)]


async def test_a_reduce_that_does_not_shrink_is_not_kept_whole(server, db, small_blocks):
    await db.write("doc", {})
    await add_view(db, "for (var i = 0; i < 60; i++) emit(i, String(i % 10).repeat(9000))", JOINED)
    expected = "".join(str(n % 10) * 9000 for n in range(60))
    assert await rows(db) == [{"key": None, "value": expected}]
    await eventually(lambda: idle(server))

    assert await rows(db) == [{"key": None, "value": expected}]
    assert max(len(value) for level in await levels_of(server) for value in level.values()) < 70_000
