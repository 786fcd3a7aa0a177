import asyncio

import pytest

from tests.http.client import eventually, ids_of
from tests.http.couch import raw
from tests.query.asking import VIEW, add_index, add_view, found, idle, rows


async def test_ranges(db):
    await db.fill(6)
    await add_view(db, "emit(doc.n >> 1, doc.n)")
    for options, expected in (
        ({}, [0, 1, 2, 3, 4, 5]),
        ({"key": 1}, [2, 3]),
        ({"key": 1, "descending": True}, [3, 2]),
        ({"keys": [2, 9, 0, 2]}, [4, 5, 0, 1, 4, 5]),
        ({"keys": []}, []),
        ({"start_key": 1, "end_key": 2, "inclusive_end": False}, [2, 3]),
        ({"startkey": 1, "endkey": 0, "descending": True}, [3, 2, 1, 0]),
        ({"endkey": 1, "descending": True, "inclusive_end": False}, [5, 4]),
        ({"startkey": 1, "startkey_docid": "doc-3"}, [3, 4, 5]),
        ({"startkey": 1, "start_key_doc_id": "doc-2", "descending": True}, [2, 1, 0]),
        ({"endkey": 1, "endkey_docid": "doc-2"}, [0, 1, 2]),
        ({"endkey": 1, "end_key_doc_id": "doc-3", "inclusive_end": False}, [0, 1, 2]),
        ({"skip": 1, "limit": 2}, [1, 2]),
        ({"limit": 0}, []),
    ):
        assert [row["value"] for row in await rows(db, **options)] == expected, options
        assert (await db.get(VIEW, **options))["rows"] == await rows(db, **options)
    answer = await db.get(VIEW, limit=1, update_seq=True)
    assert (answer["total_rows"], answer["update_seq"]) == (6, await db.update_seq())


async def test_included_and_linked_documents(db):
    old = await db.write("target", {"v": 1})
    await db.edit("target", v=2)
    links = [None, {"_id": "target"}, {"_id": "target", "_rev": old}, {"_id": "none"}]
    links += [{"_id": "target", "_rev": 7}, {"_id": "x" * 70_000}]
    await db.write("source", {"v": 0, "links": links})
    await add_view(db, "doc.links.forEach(function (link, n) { emit(n, link) })")
    docs = [row["doc"] for row in await rows(db, include_docs=True)]
    assert [doc and doc["v"] for doc in docs] == [0, 2, 1, None, None, None]


async def test_update_false_and_lazy(db):
    await add_view(db, "emit(doc.n)")
    await rows(db)
    await db.fill(1)
    assert await rows(db, update=False) == await rows(db, stale="ok") == []
    assert await rows(db, update="lazy") == []
    assert ids_of(await eventually(lambda: rows(db, update=False))) == ["doc-0"]


async def test_a_query_sees_every_acknowledged_write(db):
    await add_view(db, "emit(doc.n)")
    await add_index(db, "n", "n")

    async def client(first):
        for n in range(first, first + 10):
            await db.write(f"d{n}", {"n": n})
            assert ids_of(await rows(db, key=n)) == await found(db, {"n": n}) == [f"d{n}"]

    await asyncio.gather(*map(client, range(0, 60, 10)))


async def test_a_document_that_throws_is_skipped(db):
    await db.fill(3)
    await add_view(db, "emit(doc.n); if (doc.n == 1) throw 'no'")
    assert ids_of(await rows(db)) == ["doc-0", "doc-2"]


async def test_a_map_that_hangs_fails_only_its_own_query(start_server):
    db = await (await start_server(javascript_seconds=0.5)).create_database("db")
    await db.fill(1)
    views = {"v": {"map": "function () { for (;;); }"}, "w": {"map": "function () { emit(1) }"}}
    await db.write("_design/d", {"views": views})
    answer = await db.get(VIEW)
    assert answer.status >= 400 and "views/v/map" in answer["reason"]
    assert ids_of(await rows(db, "_design/d/_view/w")) == ["doc-0"]


@pytest.mark.parametrize(
    ("values", "total"),
    [([[1, 2], [1], 3], [5, 2]), ([{"a": 1}, {"a": 1, "b": 2}], {"a": 2, "b": 2})],
)
async def test_sums_of_arrays_and_objects(db, values, total):
    await db.write("a", {"values": values})
    await add_view(db, "doc.values.forEach(function (value) { emit(0, value) })", "_sum")
    assert await rows(db) == [{"key": None, "value": total}]


async def test_a_built_in_reduce_reads_few_rows(server, db, reads):
    await db.fill(100)
    await add_view(db, "for (var i = 0; i < 50; i++) emit(doc.n * 50 + i, 1)", "_sum")
    await rows(db)
    await eventually(lambda: idle(server))
    reads.clear()
    assert await rows(db, startkey=10, endkey=4009) == [{"key": None, "value": 4000}]
    assert 10 < len(reads) < 150
    await db.edit("doc-7", n=200)
    reads.clear()
    assert await rows(db) == [{"key": None, "value": 5000}]
    assert len(reads) < 1000


async def test_a_narrow_reduce_reads_only_its_own_blocks(server, db, reads, small_blocks):
    await db.fill(1)
    await add_view(db, "for (var i = 0; i < 200; i++) emit(i, 1)", "_sum")
    await rows(db)
    await eventually(lambda: idle(server))
    reads.clear()
    assert await rows(db, startkey=100, endkey=109) == [{"key": None, "value": 10}]
    assert len(reads) < 25


async def test_a_value_that_is_nested_too_deeply_to_decode(db):
    await db.write("a", {})
    nest = "for (var v = 1, i = 0; i < 1200; i++) v = {_v: v}; emit(0, v)"
    await add_view(db, nest, "_sum")
    assert (await db.get(VIEW)).error == (400, "builtin_reduce_error")
    answer = await raw(db, VIEW, reduce=False, include_docs=True)
    assert answer.status == 200 and b'"doc":{"_id":"a"' in answer.body


async def test_bad_input_is_refused_with_its_cause(db):
    await db.write("a", {})
    await add_view(db, "emit(1, 'text')", "_sum")
    for options, cause in (
        ({"startkey": 2, "endkey": 1}, "startkey"),
        ({"startkey": "{"}, "startkey"),
        ({"keys": 1}, "keys"),
        ({"keys": [1, 2]}, "group"),
        ({"keys": [1], "endkey": 1}, "endkey"),
        ({"group": True, "reduce": False}, "reduce"),
        ({"group_level": -1}, "group_level"),
        ({"include_docs": True}, "include_docs"),
        ({"limit": "x"}, "limit"),
        ({"update": "soon"}, "update"),
        ({"stale": "very"}, "stale"),
        ({"stable": "very"}, "stable"),
        ({"partition": "a"}, "partition"),
        ({"group": False, "group_level": 1}, "group_level"),
    ):
        answer = await db.get(VIEW, **options)
        assert answer.status == 400 and cause in answer["reason"], (options, answer)
    assert (await rows(db))[0]["value"]["error"] == "builtin_reduce_error"
    assert ids_of(await rows(db, reduce=False)) == ["a"]
