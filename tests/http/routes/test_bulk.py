"""`_bulk_docs` gives each document the answer that a single write would get."""

import pytest

from tests.http.client import data_of, ids_of


async def bulk(db, *docs, **options):
    answer = await db.post("_bulk_docs", {"docs": docs}, **options)
    assert answer.status == 201, answer
    return answer.body


async def test_no_documents(db):
    assert await bulk(db) == []


async def test_results_follow_the_request(db):
    results = await bulk(db, {"_id": "b"}, {"v": 1}, {"_id": "a"})
    assert ids_of(results)[::2] == ["b", "a"]
    for result in results:
        assert (result["ok"], result["status"]) == (True, "ok")
        assert await db.top(result["id"]) == result["rev"]
    assert await db.data(results[1]["id"]) == {"v": 1}


async def test_every_outcome_in_one_request(db):
    stale, _ = await db.fork("stale", {}, {"x": 1})
    await db.write("taken", {"v": 1})
    dead = await db.write("dead", {})
    await db.remove("dead", dead)

    results = await bulk(
        db,
        {"_id": "taken"},
        {"_id": "stale", "_rev": stale, "y": 1},
        {"_id": "dead", "_rev": dead},
        {"_id": "new"},
    )
    assert ids_of(results) == ["taken", "stale", "dead", "new"]
    assert [r["status"] for r in results] == ["conflict", "merged", "deleted", "ok"]
    assert [r.get("error") for r in results] == ["conflict", None, "deleted", None]
    assert data_of(results[0]["doc"]) == {"v": 1}
    assert data_of(results[1]["doc"]) == {"x": 1, "y": 1}
    assert await db.data("stale", rev=results[1]["rev"]) == {"y": 1}


async def test_one_document_several_times(db):
    rev = await db.write("a", {})
    results = await bulk(db, *[{"_id": "a", "_rev": rev, key: 1} for key in "xyz"])
    assert [r["status"] for r in results] == ["ok", "merged", "merged"]
    assert await db.data("a") == {"x": 1, "y": 1, "z": 1}

    results = await bulk(db, {"_id": "b", "v": 1}, {"_id": "b", "v": 2})
    assert [r["status"] for r in results] == ["ok", "conflict"]
    assert (await db.get())["doc_count"] == 2


async def test_flags(db):
    base, top = await db.fork("a", {"v": 0}, {"v": 1})
    [strict] = await bulk(db, {"_id": "a", "_rev": base, "v": 0, "w": 1}, merge=False)
    assert strict["error"] == "conflict"
    [rejected] = await bulk(db, {"_id": "a", "_rev": base, "v": 2}, on_conflict="reject")
    assert rejected["clashes"] == [{"path": "/v", "reason": "both_changed"}]
    assert await db.top("a") == top

    [merged] = await bulk(db, {"_id": "a", "_rev": base, "v": 2})
    await bulk(db, merged["doc"] | {"w": 1}, keep_conflicts=True)
    assert len(await db.entries("a")) == 1


async def test_deletes(db):
    rev = await db.write("a", {})
    docs = [{"_id": "a", "_rev": rev, "_deleted": True}, {"_id": "t", "_deleted": True}]
    assert [r["rev"][:2] for r in await bulk(db, *docs)] == ["2-", "1-"]
    assert [(await db.get(doc_id))["reason"] for doc_id in "at"] == ["deleted", "deleted"]


async def test_local_documents(db):
    results = await bulk(db, {"_id": "_local/l", "v": 1}, {"_id": "a"})
    assert (results[0]["id"], results[0]["rev"]) == ("_local/l", "0-1")
    assert await db.data("_local/l") == {"v": 1}


@pytest.mark.parametrize("body", [{}, [], {"docs": {}}, {"docs": [1]}, {"docs": None}])
async def test_wrong_shape(db, body):
    assert (await db.post("_bulk_docs", body)).error == (400, "bad_request")


@pytest.mark.parametrize(
    ("doc", "error"),
    [
        ({"_id": "_bad"}, "illegal_docid"),
        ({"_id": "b", "_odd": 1}, "doc_validation"),
        ({"_id": "b", "_rev": "junk"}, "bad_request"),
    ],
)
async def test_one_malformed_document_refuses_them_all(db, doc, error):
    answer = await db.post("_bulk_docs", {"docs": [{"_id": "fine"}, doc]})
    assert answer.error == (400, error)
    assert (await db.get("fine"))["reason"] == "missing"
