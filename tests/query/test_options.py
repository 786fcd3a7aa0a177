"""What CouchDB's apps count on in views: offsets, design options, reducers and sources."""

import random
from itertools import pairwise

import pytest

from sofadb.database.designs import Design
from sofadb.query import window
from sofadb.query.collation import AFTER, collate_raw
from sofadb.query.definitions import MangoIndex, ViewIndex
from tests.http.client import eventually, ids_of
from tests.query.asking import VIEW, add_index, add_view, found, idle, row_counts, rows

MAP = "function (doc) { emit(doc._id, doc._local_seq) }"


@pytest.mark.parametrize("path", ["_all_docs", VIEW])
async def test_the_offset_is_the_place_of_the_first_row(db, path, monkeypatch):
    await db.remove("doc-0a", await db.write("doc-0a", {}))
    await db.fill(6)
    await db.write("_design/d", {"views": {"v": {"map": MAP}}, "options": {"include_design": True}})
    for descending in (False, True):
        every = ids_of(await rows(db, path, descending=descending))
        for start in ({}, {"startkey": "doc-2"}, {"startkey": "doc-2a"}):
            for skip in (0, 2):
                answer = await db.post(path, {"descending": descending, "skip": skip, **start})
                assert ids_of(answer["rows"]) == every[answer["offset"] :] != []
    assert (await db.get(path, skip=99))["offset"] == 7
    await db.write("doc-1a", {})
    assert (await db.post(path, {"startkey": "doc-2"}))["offset"] == 4
    monkeypatch.setattr(window, "COUNTED_ROWS", 6)
    assert (await db.post(path, {"startkey": "doc-2"}))["offset"] is None
    assert (await db.get(path, skip=2))["offset"] == 2


async def test_ids_narrow_a_key_and_the_last_option_wins(db):
    await db.fill(6)
    await add_view(db, "emit(doc.n >> 2, doc.n)")
    for options, expected in (
        ({"key": 0, "startkey_docid": "doc-1", "endkey_docid": "doc-2"}, [1, 2]),
        ({"keys": [1, 0], "startkey_docid": "doc-3"}, [4, 5, 3]),
        ({"key": 0, "startkey_docid": "doc-2", "endkey_docid": "doc-1"}, []),
        ({"key": 0, "inclusive_end": False}, []),
        ({"key": 1, "startkey": 0}, [0, 1, 2, 3, 4, 5]),
        ({"startkey": 0, "key": 1}, [4, 5]),
    ):
        assert [row["value"] for row in await rows(db, **options)] == expected, options
    listed = await rows(db, "_all_docs", startkey_docid="doc-2", endkey_docid="doc-3")
    assert ids_of(listed) == ["doc-2", "doc-3"]
    assert (await db.get("_all_docs", group=True)).error == (400, "query_parse_error")


async def test_design_options(db):
    await db.write("a", {})
    await db.write("B", {})
    await db.write("_design/d", {"views": {"v": {"map": MAP}}})
    assert [(row["id"], row["value"]) for row in await rows(db)] == [("a", None), ("B", None)]
    raw = {"v": {"map": MAP, "options": {"collation": "raw"}}}
    await db.edit("_design/d", views=raw, options={"include_design": True, "local_seq": True})
    listed = [(row["id"], row["value"]) for row in await rows(db, endkey="a")]
    assert listed == [("B", 2), ("_design/d", 4), ("a", 1)]
    for options in ({"partitioned": True}, {"local_seq": 1}):
        assert (await db.put("_design/e", {"options": options})).status == 400
    await db.write("_design/e", {"shows": {"a": "?"}, "lists": {"a": "?"}, "rewrites": []})


def test_the_raw_order():
    ordered = [-1, 2.5, False, None, True, {}, {"B": 1}, {"a": 1}, [], [1], ["B"]]
    ordered += ["", "B", "a", "a\0", "a\1", "é", "\uffff", "😀"]
    marks = list(map(collate_raw, ordered))
    assert all(a + AFTER < b for a, b in pairwise(marks))


async def test_without_autoupdate_only_a_query_builds(server, db):
    await db.fill(2)
    await db.write("_design/d", {"views": {"v": {"map": MAP}}, "autoupdate": False})
    await add_index(db, "none", "none")
    await eventually(lambda: row_counts(server))
    await eventually(lambda: idle(server))
    assert await row_counts(server) == [0]
    assert len(await rows(db)) == 2


async def test_the_other_built_in_reduces(db, small_blocks):
    values = random.Random(1).choices(range(15), k=30)
    await db.write("a", {"values": values})
    expected = {
        "_first": values[0],
        "_last": values[-1],
        "_top_3": sorted(set(values))[:-4:-1],
        "_bottom_2": sorted(set(values))[:2],
        "_approx_count_distinct": 15,
        "_sum\n and more": sum(values),
    }
    source = "doc => doc.values.forEach((value, n) => emit(n >> 1, value))"
    views = {str(n): {"map": source, "reduce": name} for n, name in enumerate(expected)}
    await db.write("_design/d", {"views": views})
    for n, value in enumerate(expected.values()):
        for descending in (False, True):
            [row] = await rows(db, f"_design/d/_view/{n}", descending=descending)
            assert row["value"] == value, n
    for name in ("_top_0", "_top_101", "_product"):
        answer = await db.put("_design/e", {"views": {"v": {"map": MAP, "reduce": name}}})
        assert answer.error == (400, "invalid_design_doc")


async def test_many_distinct_keys_are_estimated(db):
    await db.write("a", {})
    await add_view(db, "for (var i = 0; i < 6000; i++) emit(i % 5000)", "_approx_count_distinct")
    assert (await rows(db))[0]["value"] == pytest.approx(5000, rel=0.06)


async def test_a_sum_that_fails_spares_other_groups(db, small_blocks):
    await db.write("a", {})
    await add_view(db, "for (var i = 0; i < 40; i++) emit(i < 20, i ? 1 : 'x')", "_sum")
    good, bad = (row["value"] for row in await rows(db, group=True))
    assert (good, bad["error"], bad["caused_by"]) == (20, "builtin_reduce_error", "x")


async def test_helpers_may_stand_around_a_function(db):
    await db.write("a", {})
    sources = [
        "const one = () => 1\nfunction (doc) { [0].forEach(function () { emit(one()) }) }",
        "var f = function () { return 1 }; function(doc) { emit(f()) }; // function () {}",
        "function (doc) { emit(one()) }\nfunction one() { return 1 }",
        "let f = () => 2\nfunction one() { return 1 }\nfunction map(doc) { emit(one()) }",
        "function one() { return 1 }\n(doc) => emit(one())",
    ]
    await db.write("_design/d", {"views": {str(n): {"map": s} for n, s in enumerate(sources)}})
    for n, source in enumerate(sources):
        assert [row["key"] for row in await rows(db, f"_design/d/_view/{n}")] == [1], source


async def test_half_a_character_is_replaced(db):
    await db.write("a", {"text": "🎉", "plain": "\\ud83c"})
    await add_view(db, "emit(doc.text[0], [doc.text[1], doc.text, doc.plain])")
    assert await rows(db) == [{"id": "a", "key": "\ufffd", "value": ["\ufffd", "🎉", "\\ud83c"]}]


async def test_a_mango_index_is_a_view_too(db):
    await db.fill(3)
    await add_index(db, "n", "n")
    path = "_design/n/_view/n"
    assert await rows(db, path) == [{"key": None, "value": 3}]
    assert await rows(db, path, key=[1], reduce=False) == [
        {"id": "doc-1", "key": [1], "value": None}
    ]
    assert await found(db, {"n": 1}) == ["doc-1"]


def test_only_what_changes_rows_changes_a_signature():
    def mango(classic, **more):
        views = {"v": {"map": {"fields": {"n": "asc"}, **more}}}
        return MangoIndex(
            Design("d", {"language": "query", "views": views}, classic), "v"
        ).signature

    def view(classic=False, **more):
        return ViewIndex(
            Design("d", {"views": {"v": {"map": MAP}}, **more}, classic), "v"
        ).signature

    assert mango(True) == mango(False) != mango(False, selector={"a": 1})
    assert mango(True, selector={"a": 1}) != mango(False, selector={"a": 1})
    assert view() == view(autoupdate=False, options={"local_seq": False}) != view(classic=True)
