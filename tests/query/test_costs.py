"""Requests that need few rows read few, and answer as if they had read all."""

import random

import pytest

from sofadb.query import live
from sofadb.query.mango import ranges
from tests.http.client import ids_of
from tests.query.asking import add_index, find, found


@pytest.mark.parametrize("kind", ["merging", "classic"])
@pytest.mark.parametrize(("field", "values"), [("_id", ["doc-7", "doc-900"]), ("n", [7, 900])])
async def test_a_choice_of_values_is_looked_up(server, reads, kind, field, values):
    await server.put("db", kind=kind)
    db = server.database("db")
    await db.fill(1000)
    await add_index(db, "n", "n")
    await find(db, {"n": 0})

    for selector in {field: {"$in": values}}, {"$or": [{field: value} for value in values]}:
        reads.clear()
        assert await found(db, selector) == ["doc-7", "doc-900"]
        assert len(reads) < 20


async def test_a_choice_of_values_is_sorted_and_paged(db):
    await db.fill(20)
    await db.write("several", {"n": [99, 3]})
    await add_index(db, "n", "n")
    selector = {"$or": [{"n": {"$in": [12, 3, 3.0]}}, {"n": {"$gte": 5, "$lt": 7}}]}
    expected = ["doc-3", "doc-5", "doc-6", "doc-12", "several"]

    for way, order in ("asc", expected), ("desc", expected[::-1]):
        first = await find(db, selector, sort=[{"n": way}], limit=2)
        rest = await found(db, selector, sort=[{"n": way}], bookmark=first["bookmark"])
        assert [doc["_id"] for doc in first["docs"]] + rest == order


async def test_a_long_choice_is_not_gone_through_for_each_other_condition(db, monkeypatch):
    await db.fill(20)
    await add_index(db, "n", "n")
    intersection, sizes = ranges._intersection, []

    def counted(ours, theirs):
        sizes.append(len(ours) + len(theirs))
        return intersection(ours, theirs)

    monkeypatch.setattr(ranges, "_intersection", counted)
    bounds = [{"n": {"$gt": 17 - n}} for n in range(200)]
    selector = {"$and": [{"n": {"$in": list(range(1000))}}, *bounds]}

    assert await found(db, selector) == ["doc-18", "doc-19"]
    assert 0 < sum(sizes) < 20_000


async def test_a_selector_sees_fields_with_any_name(db):
    names = ["a b", 'q"', "é", "back\\slash", "keys"]
    await db.write("doc", dict.fromkeys(names, 1) | {"other": {"deep": 2}})

    for name in names:
        answer = await find(db, {name: 1, "other.deep": 2}, fields=["_id", "other"])
        assert answer["docs"] == [{"_id": "doc", "other": {"deep": 2}}], name


async def delete(db, ids):
    tops = await db.tops()
    docs = [{"_id": each, "_rev": tops[each], "_deleted": True} for each in ids]
    assert all(row["ok"] for row in (await db.post("_bulk_docs", {"docs": docs})).body)


async def test_a_listing_jumps_the_tombstones_that_it_has_seen(db, reads):
    ids = [f"{n:04}" for n in range(2000)]
    await db.post("_bulk_docs", {"docs": [{"_id": each} for each in ids]})
    await delete(db, ids[:1900])
    for _ in range(8):
        await db.get("_all_docs", limit=1)

    for first in ids[1900:1910]:
        reads.clear()
        assert ids_of((await db.get("_all_docs", limit=1))["rows"]) == [first]
        assert len(reads) < 100
        await delete(db, [first])
    await db.write("0777", {})
    assert ids_of((await db.get("_all_docs", limit=2))["rows"]) == ["0777", "1910"]


@pytest.mark.parametrize("descending", [False, True])
async def test_paging_by_skip_goes_on_from_the_last_page(db, reads, descending):
    ids = sorted((f"{n:04}" for n in range(1000)), reverse=descending)
    await db.post("_bulk_docs", {"docs": [{"_id": each} for each in ids]})

    async def page(skip):
        answer = await db.get("_all_docs", skip=skip, limit=10, descending=descending)
        assert (answer["offset"], ids_of(answer["rows"])) == (skip, ids[skip : skip + 10])

    await page(700)
    reads.clear()
    await page(710)
    assert len(reads) < 50
    await page(600)
    await delete(db, [ids.pop(3)])
    await page(720)


@pytest.mark.parametrize("seed", range(3))
async def test_listings_among_tombstones_agree_with_a_model(db, monkeypatch, seed):
    monkeypatch.setattr(live, "PAGE_ROWS", 4)
    monkeypatch.setattr(live, "_MAX_GAPS", 6)
    rng, ids = random.Random(seed), [f"{n:03}" for n in range(120)]
    await db.post("_bulk_docs", {"docs": [{"_id": each} for each in ids]})
    alive = set(ids)
    for _ in range(15):
        start = rng.randrange(len(ids))
        await delete(db, gone := alive & set(ids[start : start + 40]))
        alive -= gone
        for each in set(rng.sample(ids, rng.randrange(4))) - alive:
            await db.write(each, {})
            alive.add(each)
        for _ in range(8):
            low, high = sorted(rng.sample(ids, 2))
            skip, limit, descending = rng.randrange(3), rng.choice([1, 5, 200]), rng.random() < 0.5
            first, last = (high, low) if descending else (low, high)
            options = {"startkey": first, "endkey": last, "descending": descending}
            answer = await db.post("_all_docs", options | {"skip": skip, "limit": limit})
            expected = sorted((each for each in alive if low <= each <= high), reverse=descending)
            assert ids_of(answer["rows"]) == expected[skip:][:limit]


@pytest.mark.parametrize("kind", ["merging", "classic"])
@pytest.mark.parametrize(
    "options", [{}, {"descending": True}, {"limit": 1}, {"style": "all_docs", "since": 3}], ids=str
)
async def test_a_feed_of_named_documents_is_looked_up(server, reads, kind, options):
    await server.put("db", kind=kind)
    db = server.database("db")
    await db.write("_design/early", {})
    await db.fill(1000)
    await db.remove("doc-500", await db.top("doc-500"))
    await db.write("_design/late", {})
    await db.put("doc-1", {}, rev=await db.top("doc-1"))
    whole = (await db.get("_changes", **options | {"limit": 2000})).body
    named = ["doc-1", "doc-500", "doc-2", "none", "_local/x", ""]

    for query, wanted in (
        ({"filter": "_doc_ids", "doc_ids": named}, named),
        ({"filter": "_design"}, ["_design/early", "_design/late"]),
    ):
        reads.clear()
        answer = await db.get("_changes", **options, **query)
        expected = [row for row in whole["results"] if row["id"] in wanted]
        assert answer["results"] == expected[: options.get("limit")]
        assert len(reads) < 20 or "limit" in options
