"""Seeded histories, in which an index must agree with the documents."""

import random
from itertools import groupby

import pytest

from sofadb.query.collation import collate
from tests.query.asking import add_index, find, purge, rows

VALUES = [None, False, True, -1, 0, 1, 1.0, 2.5, 2**64 + 1, "", "a", "A", "ab", "é", "a\uffffb"]
VALUES += [[], [1], [1, "a"], {}, {"x": 1, "y": 2}, {"y": 2, "x": 1}]
INDEXES = {"a": ["a"], "ab": ["a", "b"], "ba": ["b", "a"], "x": ["a.x"], "id": ["a", "_id"]}


async def change(rng, db, revs, make):
    """An edit, a stale edit that merges, a delete or a purge."""
    doc_id, dice = f"d{rng.randrange(30)}", rng.random()
    known = revs.setdefault(doc_id, [])
    if known and dice < 0.08:
        await purge(db, doc_id)
        known.clear()
        return
    base = {"_rev": rng.choice(known[-3:])} if known else {}
    answer = await db.put(doc_id, base | ({"_deleted": True} if known and dice < 0.25 else make()))
    assert answer.status in (200, 201, 409), answer
    if answer.status != 409:
        known.append(answer["rev"])


def selector(rng, depth=1):
    if depth and rng.random() < 0.4:
        parts = [selector(rng, depth - 1) for _ in range(rng.randint(1, 2))]
        return {rng.choice(["$and", "$and", "$or", "$nor"]): parts}
    conditions = [{name: rng.choice(VALUES)} for name in ("$eq", "$ne", "$lt", "$lte", "$gt")]
    conditions += [{"$gte": rng.choice(VALUES), "$lt": rng.choice(VALUES)}, {"$beginsWith": "a"}]
    conditions += [{"$exists": rng.random() < 0.5}, {"$in": rng.sample(VALUES, 4)}]
    conditions += [{"$in": rng.sample(["d1", "d12", "d3", "none", *VALUES[:-3]], 6)}]
    conditions += [{"$or": rng.sample(conditions, 2)}]
    conditions += [{"$not": rng.choice(conditions)}, {"$gte": "d2"}]
    fields = rng.sample(["a", "a", "b", "a.x", "_id"], rng.randint(1, 2))
    return {field: rng.choice(conditions) for field in fields}


@pytest.mark.parametrize("seed", range(3))
async def test_a_query_gives_the_same_rows_with_and_without_an_index(start_server, seed):
    rng, revs, used = random.Random(seed), {}, 0
    server = await start_server()
    db = await server.create_database("db")
    for name, fields in INDEXES.items():
        await add_index(db, name, *fields)

    def make():
        return {field: rng.choice(VALUES) for field in "ab" if rng.random() < 0.9}

    for turn in range(6):
        for _ in range(25):
            await change(rng, db, revs, make)
        if turn % 3 == 1:
            await server.stop()
            server = await start_server(data=server.data)
            db = server.database("db")
        for _ in range(30):
            asked = selector(rng)
            # No index can serve a choice between this and a test of a field that none has.
            plain = await find(db, {"$or": [asked, {"none": 1}]}, limit=99)
            assert "No matching index" in plain["warning"]
            hint = rng.choice([[], [], *INDEXES])
            indexed = await find(db, asked, limit=99, use_index=hint)
            assert sorted(indexed["docs"], key=lambda doc: doc["_id"]) == plain["docs"], asked
            used += not indexed.get("warning", "").startswith(("_design", "No matching"))
    assert used > 20


def stats(values):
    sums = {"sum": sum(values), "count": len(values), "sumsqr": sum(n * n for n in values)}
    return sums | {"min": min(values), "max": max(values)}


REDUCES = {
    "sum": ("_sum", sum),
    "count": ("_count", len),
    "stats": ("_stats", stats),
    "own": ("function (keys, values, again) { return again ? sum(values) : keys.length }", len),
}


@pytest.mark.parametrize("seed", range(2))
async def test_reductions_agree_with_a_model(db, small_blocks, seed):
    rng, revs = random.Random(seed), {}
    source = "function (doc) { doc.keys.forEach(function (key) { emit(key, doc.n) }) }"
    views = {name: {"map": source, "reduce": text} for name, (text, _) in REDUCES.items()}
    await db.write("_design/d", {"views": views})

    def key():
        return [rng.randrange(3), rng.randrange(4)]

    def make():
        return {"keys": [key() for _ in range(rng.randrange(6))], "n": rng.randint(-9, 9)}

    for _ in range(7):
        for _ in range(rng.choice([1, 20])):
            await change(rng, db, revs, make)
        docs = (await find(db, {}, limit=99))["docs"]
        emitted = [(each, doc["n"]) for doc in docs for each in doc["keys"]]
        for name, (_, model) in [*REDUCES.items()] * 2:
            level, descending = rng.randrange(3), rng.random() < 0.5
            low, high = sorted([key(), key()]) if rng.random() < 0.6 else ([], [9])
            inside = [row for row in emitted if low <= row[0] <= high]
            inside.sort(key=lambda row: collate(row[0]), reverse=descending)
            expected = [
                {"key": group or None, "value": model([n for _, n in members])}
                for group, members in groupby(inside, lambda row, level=level: row[0][:level])
            ]
            first, last = (high, low) if descending else (low, high)
            options = {"startkey": first, "endkey": last, "descending": descending}
            path = f"_design/d/_view/{name}"
            assert await rows(db, path, group_level=level, **options) == expected
