"""Conflict entries: how they are shown, carried, cleared and resolved."""

import jsonpatch
import pytest

from tests.http.client import UNKNOWN_REV, data_of, ids_of


async def clash(db, doc_id="a") -> list[str]:
    """Leave `t` at "B" with an entry for "A". Returns the base, the loser and the winner."""
    return await db.fork(doc_id, {"t": "0"}, {"t": "A"}, {"t": "B"})


async def two_clashes(db) -> list[str]:
    """Leave `t` at "C" with entries for "A" and "B". Returns the entries' revs in that order."""
    await db.fork("a", {"t": "0"}, {"t": "A"}, {"t": "B"}, {"t": "C"})
    revs = {patch[0]["value"]: rev for rev, patch in await db.entries("a")}
    return [revs["A"], revs["B"]]


async def losers(db) -> list:
    return sorted(op["value"] for _, patch in await db.entries("a") for op in patch)


async def test_an_entry_names_the_loser_and_holds_its_value(db):
    _, loser, _ = await clash(db)
    patch = [{"op": "add", "path": "/t", "value": "A", "reason": "both_changed"}]
    assert await db.entries("a") == [[loser, patch]]
    assert (await db.get("a"))["_conflict_diffs"] == [[loser, patch]]
    assert "_conflict_diffs" not in (await db.get("a", revs=True)).body

    [entry] = (await db.get("a/_conflicts"))["conflicts"]
    assert (entry["rev"], entry["patch"], data_of(entry["doc"])) == (loser, patch, {"t": "A"})


async def test_a_document_without_entries(db):
    await db.write("a", {})
    assert "_conflict_diffs" not in (await db.get("a")).body
    assert (await db.get("a/_conflicts"))["conflicts"] == []


async def test_writes_ignore_conflict_diffs(db):
    await db.write("a", {"_conflict_diffs": [["1-x", [{"op": "remove", "path": "/t"}]]], "t": 1})
    record = await db.record("a")
    assert (record["data"], record["conflicts"]) == ({"t": 1}, [])


async def test_a_put_clears_the_entries_it_has_seen(db):
    _, loser, _ = await clash(db)
    assert (await db.put("a", (await db.get("a")).body)).outcome == (201, "ok")
    assert await db.entries("a") == []
    assert await db.data("a", rev=loser) == {"t": "A"}


async def test_a_put_on_the_clients_own_revision_has_not_seen_them(db):
    *_, own = await clash(db)
    await db.write("a", {"t": "B", "n": 1}, own)
    assert await losers(db) == ["A"]


async def test_a_stale_put_clears_only_what_its_revision_held(db):
    base, *_ = await clash(db)
    seen = await db.top("a")
    await db.write("a", {"t": "0", "u": "lost"}, base)
    await db.write("a", {"t": "0", "u": "won"}, base)
    assert await losers(db) == ["A", "lost"]
    await db.write("a", {"t": "B", "n": 1}, seen)
    assert await losers(db) == ["lost"]


async def test_a_cleared_entry_is_not_brought_back_by_a_merge(db):
    await clash(db)
    seen = await db.top("a")
    await db.write("a", {"t": "B"}, seen)
    await db.write("a", {"t": "B", "n": 1}, seen, keep_conflicts=True)
    assert await db.entries("a") == []


@pytest.mark.parametrize("way", ["merge", "patch", "stale patch", "keep_conflicts", "stale keep"])
async def test_entries_are_carried_once(db, way):
    base, *_ = await clash(db)
    entries, seen = await db.entries("a"), await db.top("a")
    if way.startswith("stale"):
        await db.patch("a", {"other": 1})

    if way == "merge":
        await db.write("a", {"t": "0", "n": 1}, base)
    elif way.endswith("patch"):
        await db.patch("a", {"n": 1}, rev=seen)
    else:
        await db.write("a", {"t": "B", "n": 1}, seen, keep_conflicts=True)
    assert ((await db.data("a"))["n"], await db.entries("a")) == (1, entries)


async def test_an_operation_that_would_change_nothing_is_dropped(db):
    await db.fork("a", {"t": 0, "u": 0}, {"t": 1, "u": 1}, {"t": 2, "u": 2})
    await db.patch("a", {"t": 1})
    [(_, patch)] = await db.entries("a")
    assert [op["path"] for op in patch] == ["/u"]
    await db.patch("a", {"u": 1})
    assert await db.entries("a") == []


async def test_a_losing_removal_is_dropped_once_the_key_is_gone(db):
    await db.fork("a", {"t": 0}, {}, {"t": 1})
    [(_, patch)] = await db.entries("a")
    assert patch == [{"op": "remove", "path": "/t", "reason": "changed_removed"}]
    await db.patch("a", {"t": None})
    assert await db.entries("a") == []


@pytest.mark.parametrize("parent", [None, "text", [1], {"q": None}, {"q": 5}], ids=str)
async def test_a_carried_patch_applies_after_its_parent_has_gone(db, parent):
    await db.fork("a", *[{"p": {"q": {"x": x, "y": x}}} for x in (0, 1, 2)])
    await db.patch("a", {"p": parent})
    [(_, patch)] = await db.entries("a")
    alternative = jsonpatch.apply_patch(await db.data("a"), patch)
    assert alternative["p"]["q"] == {"x": 1, "y": 1}
    [entry] = (await db.get("a/_conflicts"))["conflicts"]
    assert data_of(entry["doc"]) == alternative


async def test_a_write_that_would_make_entry_101_is_refused(db):
    base, *_ = await db.fork("a", {"t": -1}, *[{"t": n} for n in range(101)])
    assert await losers(db) == list(range(100))
    top = await db.top("a")

    answer = await db.put("a", {"_rev": base, "t": "one more"})
    assert answer.error == (409, "conflict")
    assert "100" in answer["reason"]
    assert await db.top("a") == top
    assert (await db.put("a", {"_rev": base, "t": -1, "n": 1})).outcome == (201, "merged")


async def test_resolve_clears_only_the_named_entries(db):
    first, _ = await two_clashes(db)
    answer = await db.post("a/_resolve", {"rev": await db.top("a"), "resolve": [first]})
    assert answer.outcome == (201, "ok")
    assert (await db.data("a"), await losers(db)) == ({"t": "C"}, ["B"])


async def test_resolve_with_data(db):
    body = {"resolve": await two_clashes(db), "rev": await db.top("a"), "data": {"t": "ABC"}}
    await db.post("a/_resolve", body)
    assert (await db.data("a"), await db.entries("a")) == ({"t": "ABC"}, [])


async def test_a_stale_resolve_merges(db):
    first, _ = await two_clashes(db)
    seen = await db.top("a")
    await db.patch("a", {"n": 1})
    answer = await db.post("a/_resolve", {"rev": seen, "resolve": [first], "data": {"t": "A"}})
    assert answer.outcome == (201, "merged")
    assert (await db.data("a"), await losers(db)) == ({"t": "A", "n": 1}, ["B"])


async def test_bad_resolves_write_nothing(db):
    _, loser, _ = await clash(db)
    top = await db.top("a")
    for body, status in [
        ({"resolve": [loser]}, 400),
        ({"rev": top}, 400),
        ({"rev": top, "resolve": loser}, 400),
        ({"rev": "junk", "resolve": [loser]}, 400),
        ({"rev": top, "resolve": [loser], "data": [1]}, 400),
        ({"rev": top, "resolve": [loser], "data": {"_odd": 1}}, 400),
        ({"rev": UNKNOWN_REV, "resolve": [loser]}, 409),
    ]:
        assert (await db.post("a/_resolve", body)).status == status, body
    assert await db.top("a") == top


async def test_the_index_follows_the_entries(db):
    for doc_id in "dcba":
        await clash(db, doc_id)
    await db.fork("clean", {}, {"x": 1}, {"y": 1})
    assert ids_of((await db.get("_conflicts"))["rows"]) == ["a", "b", "c", "d"]

    await db.write("a", {}, await db.top("a"))
    await db.remove("b", await db.top("b"))
    await db.patch("c", {"n": 1})
    assert ids_of((await db.get("_conflicts"))["rows"]) == ["c", "d"]


async def test_the_index_is_paged(db):
    for doc_id in "abc":
        await clash(db, doc_id)
    assert ids_of((await db.get("_conflicts", limit=2))["rows"]) == ["a", "b"]
    assert ids_of((await db.get("_conflicts", startkey='"b"', skip=1))["rows"]) == ["c"]
