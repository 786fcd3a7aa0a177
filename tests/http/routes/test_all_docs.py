"""`_all_docs`: live documents in the order of their ids' bytes."""

import json

import pytest

from tests.http.client import ids_of

ORDER = ["B", "a", "a b+c", "a/b", "b", "c", "d", "é"]


@pytest.fixture
async def filled(db):
    await db.post("_bulk_docs", {"docs": [{"_id": i, "v": i} for i in reversed(ORDER)]})
    await db.remove("gone", await db.write("gone", {}))
    return db


RANGES = [
    ({}, ORDER),
    ({"limit": 2}, ["B", "a"]),
    ({"limit": 0}, []),
    ({"skip": 6}, ["d", "é"]),
    ({"skip": 7, "limit": 1}, ["é"]),
    ({"skip": 99}, []),
    ({"key": "c"}, ["c"]),
    ({"key": "gone"}, []),
    ({"startkey": "b"}, ["b", "c", "d", "é"]),
    ({"endkey": "a"}, ["B", "a"]),
    ({"startkey": "b", "endkey": "d"}, ["b", "c", "d"]),
    ({"startkey": "b", "endkey": "d", "inclusive_end": False}, ["b", "c"]),
    ({"start_key": "a", "end_key": "a\ufff0"}, ["a", "a b+c", "a/b"]),
    ({"startkey": "zz", "endkey": "zzz"}, []),
    ({"descending": True}, ORDER[::-1]),
    ({"descending": True, "startkey": "c", "limit": 3}, ["c", "b", "a/b"]),
    ({"descending": True, "startkey": "cc", "endkey": "b"}, ["c", "b"]),
    ({"descending": True, "startkey": "d", "endkey": "b", "inclusive_end": False}, ["d", "c"]),
    ({"keys": ["d", "a"]}, ["d", "a"]),
    ({"keys": ["d", "a", "c"], "skip": 1, "limit": 1}, ["a"]),
    ({"keys": []}, []),
]


@pytest.mark.parametrize(("options", "expected"), RANGES, ids=[str(o) for o, _ in RANGES])
async def test_ranges_in_the_query_or_the_body(filled, options, expected):
    query = {name: json.dumps(value) for name, value in options.items()}
    for answer in (await filled.get("_all_docs", **query), await filled.post("_all_docs", options)):
        assert (answer.status, answer["total_rows"]) == (200, 8)
        assert ids_of(answer["rows"]) == expected


async def test_rows(filled):
    doc = (await filled.get("B")).body
    row = {"id": "B", "key": "B", "value": {"rev": doc["_rev"]}}
    assert (await filled.get("_all_docs", limit=1))["rows"] == [row]
    answer = await filled.get("_all_docs", limit=1, include_docs=True)
    assert answer["rows"] == [row | {"doc": doc}]


async def test_keys_report_missing_and_deleted_documents(filled):
    live = {"id": "c", "key": "c", "value": {"rev": await filled.top("c")}}
    gone = {
        "id": "gone",
        "key": "gone",
        "value": {"rev": await filled.top("gone"), "deleted": True},
    }
    answer = await filled.get("_all_docs", keys=["c", "none", "gone", "c"])
    assert answer["rows"] == [live, {"key": "none", "error": "not_found"}, gone, live]

    answer = await filled.get("_all_docs", keys=["gone"], include_docs=True)
    assert answer["rows"] == [gone | {"doc": None}]


@pytest.mark.parametrize(
    "query", [{"limit": -1}, {"limit": "x"}, {"skip": -1}, {"descending": "maybe"}], ids=str
)
async def test_bad_options(db, query):
    answer = await db.get("_all_docs", **query)
    assert answer.error == (400, "query_parse_error")
    assert next(iter(query)) in answer["reason"]


async def test_keys_must_be_an_array(db):
    assert (await db.post("_all_docs", {"keys": "a"})).error == (400, "bad_request")


@pytest.mark.parametrize(("path", "field"), [("_all_docs", "rows"), ("_changes", "results")])
async def test_a_long_answer_comes_from_one_snapshot(db, path, field):
    # More than the sockets hold, so that the server is still sending when the writes arrive.
    ids = [f"{n:04}" for n in range(1500)]
    docs = [{"_id": doc_id, "pad": "x" * 10_000} for doc_id in ids]
    revs = [result["rev"] for result in (await db.post("_bulk_docs", {"docs": docs})).body]

    async with db.open("GET", path, include_docs=True) as response:
        assert "Content-Length" not in response.headers
        await db.write(ids[-1], {"changed": True}, revs[-1])
        await db.remove(ids[-2], revs[-2])
        await db.write("late", {})
        rows = (await response.json())[field]

    assert [(row["id"], row["doc"]["_rev"]) for row in rows] == list(zip(ids, revs, strict=True))
