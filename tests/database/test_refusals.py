"""Writers that lose to one another in a classic database hear of it one after another."""

import asyncio
from types import SimpleNamespace

from sofadb.database.writing import turns


async def test_a_crowd_is_spaced_out_and_a_lone_refusal_is_not(database, monkeypatch):
    waits = []

    async def note(seconds):
        waits.append(round(seconds, 3))

    monkeypatch.setattr(turns, "time", SimpleNamespace(monotonic=lambda: 5.0))
    monkeypatch.setattr(turns, "asyncio", SimpleNamespace(sleep=note))
    for doc_id in ["other", *["hot"] * 60]:
        await database.turns.space_refusal(doc_id)

    assert waits == [min(round(0.002 * n, 3), 0.1) for n in range(1, 60)]


async def test_a_retry_loop_loses_no_edit(server):
    await server.put("db", kind="classic")
    db = server.database("db")
    await db.put("counter", {"n": 0})

    async def add_one():
        while True:
            doc = (await db.get("counter")).body
            if (await db.put("counter", doc | {"n": doc["n"] + 1})).status != 409:
                return

    await asyncio.gather(*(add_one() for _ in range(20)))
    assert (await db.get("counter"))["n"] == 20
