"""Many clients at once, and merges large enough to hold up a server."""

import asyncio
import random
import threading

import pytest

from sofadb.merge.diff import diff
from tests.processes import PATIENCE

CLIENTS = 32
EDITS = 50


async def test_clients_that_never_reread_lose_nothing(db):
    start = {f"key{n}": 0 for n in range(CLIENTS)}
    first = await db.write("a", start)

    async def count(key):
        rev = first
        for value in range(1, EDITS + 1):
            rev = await db.write("a", start | {key: value}, rev)

    await asyncio.gather(*map(count, start))
    assert await db.data("a") == dict.fromkeys(start, EDITS)
    assert await db.entries("a") == []


async def test_strict_writes_add_up(db):
    await db.write("a", {"n": 0})

    async def add_one():
        doc = (await db.get("a")).body
        while (answer := await db.put("a", doc | {"n": doc["n"] + 1}, merge=False)).status == 409:
            doc = answer["doc"]

    await asyncio.gather(*[add_one() for _ in range(16)])
    assert await db.data("a") == {"n": 16}


async def test_one_of_many_creates_wins(db):
    answers = await asyncio.gather(*[db.put("a", {"by": n}) for n in range(CLIENTS)])
    statuses = [answer.status for answer in answers]
    assert sorted(statuses) == [201] + [409] * (CLIENTS - 1)
    assert await db.data("a") == {"by": statuses.index(201)}


async def test_clashing_writes_keep_every_value(db):
    base = await db.write("a", {"v": -1})
    await asyncio.gather(*[db.write("a", {"v": n}, base) for n in range(CLIENTS)])
    record = await db.record("a")
    losers = [op["value"] for _, patch in record["conflicts"] for op in patch]
    assert sorted([record["data"]["v"], *losers]) == list(range(CLIENTS))


@pytest.mark.parametrize("kinds", [1, 2, 10])
async def test_long_arrays_of_repeated_values_merge(db, kinds):
    base = [n % kinds for n in range(50_000)]
    older, newer, merged = list(base), list(base), list(base)
    for place in (0, 10_000, 20_000):
        older[place] = merged[place] = f"older {place}"
    for place in (30_000, 40_000, 49_999):
        newer[place] = merged[place] = f"newer {place}"
    await db.fork("a", {"v": base}, {"v": older}, {"v": newer})
    assert await db.entries("a") == []
    assert await db.data("a") == {"v": merged}


async def test_others_are_served_during_a_hard_merge(db, monkeypatch):
    rng = random.Random(1)
    base, older, newer = ({"v": rng.choices(range(3), k=50_000)} for _ in range(3))
    first, top = await db.fork("big", base, older)

    # The merge is held open until another write has been answered, so no clock decides the test.
    merging, served = threading.Event(), threading.Event()

    def held_diff(*sequences):
        merging.set()
        assert served.wait(PATIENCE), "the merge kept the server from answering"
        return diff(*sequences)

    monkeypatch.setattr("sofadb.merge.diff3.diff", held_diff)
    merge = asyncio.create_task(db.write("big", newer, first))
    assert await asyncio.to_thread(merging.wait, PATIENCE)
    await db.write("small", {"v": 1})
    assert await db.data("big") == older
    served.set()
    await merge

    assert await db.data("big") == newer
    [(loser, [op])] = await db.entries("big")
    assert (loser, op["value"]) == (top, older["v"])
