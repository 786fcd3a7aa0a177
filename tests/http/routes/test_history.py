"""`_record`, `_history` and `_restore`."""

import pytest

from tests.http.client import UNKNOWN_REV


async def test_record(db):
    base, older, newer = await db.fork("a", {}, {"x": 1}, {"y": 1})
    record = await db.record("a")
    assert record["revs"] == [(await db.get("a"))["_rev"], newer, older, base]
    assert (record["id"], record["data"]) == ("a", {"x": 1, "y": 1})
    assert (record["conflicts"], record["deleted"]) == ([], False)
    assert record["timestamp"] == (await db.history("a"))[0]["timestamp"] > 10**12


async def test_history_is_a_graph_newest_first(db):
    base, older, newer = await db.fork("a", {}, {"x": 1}, {"y": 1})
    history = await db.history("a")
    assert [(r["rev"], set(r["parents"])) for r in history] == [
        (await db.top("a"), {older, newer}),
        (newer, {base}),
        (older, {base}),
        (base, set()),
    ]
    assert {r["node"] for r in history} == {"test"}


async def test_timestamps_rise_within_one_millisecond(db):
    rev = await db.write("a", {})
    await db.post("_bulk_docs", {"docs": [{"_id": "a", "_rev": rev, k: 1} for k in "abcdefgh"]})
    times = [r["timestamp"] for r in await db.history("a")]
    assert len(times) == 16
    assert times == sorted(set(times), reverse=True)


async def test_history_is_paged(db):
    await db.fork("a", {}, {"x": 1}, {"y": 1}, {"z": 1})
    everything = await db.history("a")
    page = await db.get("a/_history", limit=1)
    paged = page["revisions"]
    await db.patch("a", {"late": 1})
    while page["bookmark"]:
        page = await db.get("a/_history", limit=2, bookmark=page["bookmark"])
        assert len(page["revisions"]) <= 2
        paged += page["revisions"]
    assert paged == everything


async def test_diff_says_what_changed(db):
    await db.fork("a", *[{"in": {"__t": t}, "same": "still"} for t in ("old", "new")])
    assert "diff" not in (await db.history("a"))[0]
    assert (await db.history("a", diff=True))[0]["diff"] == [
        {"path": "/in/__t", "change": "changed", "old": "old", "new": "new"}
    ]


async def test_diff_copes_with_every_kind_of_change(db):
    await db.fork(
        "a",
        {"type": 1, "gone": None, "list": [1, 2, 3], "big": 2**70, "text": "a\nb"},
        {"type": [True], "new": {}, "list": [3], "big": 10**400, "text": "a\nc"},
    )
    diff = (await db.history("a", diff=True))[0]["diff"]
    assert {(row["path"].split("/")[1], row["change"]) for row in diff} == {
        ("type", "changed"),
        ("gone", "removed"),
        ("new", "added"),
        ("list", "removed"),
        ("big", "changed"),
        ("text", "changed"),
    }


@pytest.mark.parametrize("route", ["_record", "_history", "_conflicts"])
async def test_missing_document(db, route):
    assert (await db.get(f"none/{route}")).error == (404, "not_found")


async def test_restore_is_a_new_edit(db):
    old, top = await db.fork("a", {"v": 1}, {"v": 2, "w": 2})
    answer = await db.post("a/_restore", {"rev": old})
    assert answer.outcome == (201, "ok")
    assert (await db.get("a")).body == {"_id": "a", "_rev": answer["rev"], "v": 1}
    assert (await db.record("a"))["revs"] == [answer["rev"], top, old]


async def test_restore_undeletes(db):
    rev = await db.write("a", {"v": 1})
    await db.remove("a", rev)
    assert (await db.post("a/_restore", {"rev": rev})).outcome == (201, "ok")
    assert await db.data("a") == {"v": 1}
    assert (await db.get())["doc_count"] == 1


async def test_restore_carries_entries(db):
    base, *_ = await db.fork("a", {"v": 0}, {"v": 1}, {"v": 2})
    entries = await db.entries("a")
    await db.post("a/_restore", {"rev": base})
    assert (await db.data("a"), await db.entries("a")) == ({"v": 0}, entries)


async def test_bad_restores_write_nothing(db):
    top = await db.write("a", {})
    for body in ({}, [], {"rev": 1}, {"rev": "junk"}):
        assert (await db.post("a/_restore", body)).error == (400, "bad_request"), body
    assert (await db.post("a/_restore", {"rev": UNKNOWN_REV})).error == (404, "not_found")
    assert (await db.post("none/_restore", {"rev": top})).error == (404, "not_found")
    assert await db.top("a") == top
