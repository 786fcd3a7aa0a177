"""Deleted wins, and nothing from an ended life reaches into the next."""

import pytest


async def test_a_stale_edit_does_not_revive_a_document(db):
    rev = await db.write("a", {"v": 1})
    tombstone = await db.remove("a", rev)
    for answer in (await db.put("a", {"v": 2}, rev=rev), await db.patch("a", {"v": 2}, rev=rev)):
        assert answer.error == answer.outcome == (409, "deleted")
        assert answer["reason"]
        assert answer.body.get("doc") is None
    assert (await db.record("a"))["revs"] == [tombstone, rev]


async def test_a_stale_delete_is_written_on_the_top(db):
    base, top = await db.fork("a", {"v": 0}, {"v": 1})
    answer = await db.delete("a", rev=base)
    assert answer.outcome == (200, "ok")
    tombstone = (await db.history("a"))[0]
    assert (tombstone["rev"], tombstone["parents"]) == (answer["rev"], [top])
    assert (await db.record("a"))["deleted"] is True
    assert await db.data("a", rev=top) == {"v": 1}


async def test_a_stale_delete_with_a_body_is_not_merged(db):
    base, _ = await db.fork("a", {"v": 0}, {"v": 1, "w": 1})
    answer = await db.put("a", {"_rev": base, "_deleted": True, "v": 2}, on_conflict="reject")
    assert answer["status"] == "ok"
    record = await db.record("a")
    assert (record["deleted"], record["data"], record["conflicts"]) == (True, {"v": 2}, [])


async def test_two_tombstones_merge(db):
    base, _ = await db.fork("a", {}, {"_deleted": True, "by": "Ann"})
    answer = await db.put("a", {"_rev": base, "_deleted": True, "why": "spam"})
    assert answer["status"] == "merged"
    record = await db.record("a")
    assert (record["deleted"], record["data"]) == (True, {"by": "Ann", "why": "spam"})


async def test_deleting_twice_succeeds(db):
    rev = await db.write("a", {"v": 1})
    await db.remove("a", rev)
    assert (await db.delete("a", rev=rev)).status == 200
    info = await db.get()
    assert (info["doc_count"], info["doc_del_count"]) == (0, 1)


@pytest.mark.parametrize("way", ["no revision", "the tombstone", "_restore"])
async def test_the_old_life_cannot_reach_the_new(db, way):
    old = await db.write("a", {"v": 1})
    tombstone = await db.remove("a", old)
    if way == "_restore":
        await db.post("a/_restore", {"rev": old})
    else:
        await db.write("a", {"v": 1}, tombstone if way == "the tombstone" else None)
    doc = (await db.get("a")).body

    for answer in (await db.put("a", {"v": 2}, rev=old), await db.delete("a", rev=old)):
        assert answer.error == answer.outcome == (409, "deleted")
        assert answer["doc"] == doc
    assert (await db.get("a")).body == doc


async def test_an_old_tombstone_cannot_delete_the_new_life(db):
    tombstone = await db.remove("a", await db.write("a", {}))
    await db.write("a", {"v": 1})
    assert (await db.delete("a", rev=tombstone)).error == (409, "deleted")
    assert await db.data("a") == {"v": 1}


async def test_a_tombstone_belongs_to_the_life_that_it_ended(db):
    tombstone = await db.remove("a", await db.write("a", {}))
    await db.write("a", {"x": 1}, tombstone)
    assert (await db.put("a", {"_rev": tombstone, "y": 1})).error == (409, "deleted")
    assert await db.data("a") == {"x": 1}


async def test_a_child_of_an_old_tombstone_loses_to_a_later_delete(db):
    first = await db.remove("a", await db.write("a", {}))
    await db.remove("a", await db.write("a", {"life": 2}))
    assert (await db.put("a", {"_rev": first})).error == (409, "deleted")
    await db.write("a", {"life": 3})
    assert (await db.put("a", {"_rev": first})).error == (409, "deleted")


async def test_the_new_life_merges_as_usual(db):
    await db.remove("a", await db.write("a", {"old": 1}))
    await db.fork("a", {}, {"x": 1}, {"y": 1})
    assert await db.data("a") == {"x": 1, "y": 1}


async def test_the_new_life_has_no_old_entries(db):
    base, *_ = await db.fork("a", {"v": 0}, {"v": 1}, {"v": 2})
    await db.remove("a", base)
    await db.write("a", {"v": 3})
    assert await db.entries("a") == []
