"""A clash goes to the side whose value was written later, by priority, `time_field` and time."""

import pytest

import sofadb
from sofadb.history.fold import join_id
from tests.http.couch import files_of, inline, leaf, push

POLICY = "_design/merge"
MONDAY, THURSDAY = "2026-03-02T23:00:00+09:00", "2026-03-05T01:00:00Z"


async def losers(db):
    return [(rev, each["value"]) for rev, patch in await db.entries("doc") for each in patch]


async def push_each(db, *leaves):
    for each in leaves:
        await push(db, each)


@pytest.mark.parametrize("line", ["rac", "rabc"], ids=["its child", "with no body between"])
async def test_an_edit_does_not_win_back_a_value_that_it_left_alone(db, line):
    await push_each(db, leaf("doc", "r", x=0), leaf("doc", "ra", x=1), leaf("doc", "rz", x=2))
    await push(db, last := leaf("doc", line, x=1, y=1))
    assert await db.data("doc") == {"x": 2, "y": 1}
    assert await losers(db) == [(last["_rev"], 1)]
    await push(db, leaf("doc", line + "d", x=3, y=1))
    assert (await db.data("doc"), await losers(db)) == ({"x": 3, "y": 1}, [("2-z", 2)])


async def test_nor_an_attachment_the_order_of_a_list_or_a_newest_value(db):
    await db.write(POLICY, {"rules": {"/log": "list", "/seen": "newest"}})
    one = {"log": [1], "seen": 1, **inline({"file": b"one"})}
    two = {"log": [2], "seen": 2, **inline({"file": b"two"})}
    await push_each(
        db, leaf("doc", "r", log=[]), leaf("doc", "ra", **one), leaf("doc", "rb", **two)
    )
    await push(db, leaf("doc", "rac", y=1, **one | {"_attachments": {"file": {"stub": True}}}))
    data = await db.data("doc")
    assert (data["log"], data["seen"], data["y"]) == ([1, 2], 2, 1)
    assert await files_of(db, "doc") == {"file": b"two"}


async def test_each_of_three_heads_keeps_the_value_that_it_wrote_last(db):
    await push_each(db, leaf("doc", "r"), *(leaf("doc", f"r{x}", x=x) for x in "abc"))
    await push_each(db, leaf("doc", "rae", x="a", e=1), leaf("doc", "rbf", x="b", f=1))
    assert await db.data("doc") == {"x": "c", "e": 1, "f": 1}
    assert await losers(db) == [("3-e", "a"), ("3-f", "b")]


async def test_between_servers_too(start_server):
    a, b = [await (await start_server(node=node)).create_database("db") for node in "ab"]
    await a.write("doc", {"x": 0})
    await sofadb.replicate(a.url, b.url)
    await a.edit("doc", x=1)
    await b.edit("doc", x=2)
    await a.edit("doc", y=1)
    await sofadb.replicate(a.url, b.url)
    assert await b.data("doc") == {"x": 2, "y": 1}


async def test_priority_is_that_of_the_node_that_wrote_the_value(start_server):
    low, high = [await (await start_server(node=node)).create_database("db") for node in "lh"]
    await high.write(POLICY, {"priority": ["h"]})
    first = await high.write("doc", {"x": 0})
    await high.edit("doc", x=1)
    await sofadb.replicate(high.url, low.url)
    await low.edit("doc", y=1)
    await low.write("doc", {"x": 2}, first)
    assert await low.data("doc") == {"x": 1, "y": 1}


@pytest.mark.parametrize(
    ("first", "second", "winner"),
    [
        (THURSDAY, MONDAY, 1),
        ("2026-03-02T15:00:00Z", MONDAY, 1),
        ("2026-03-02T13:59:60Z", MONDAY, 2),
        (10, 9.5, 1),
        (9, 10, 2),
        (10**400, THURSDAY, 1),
        (MONDAY, "yesterday", 1),
        (None, MONDAY, 2),
    ],
)
@pytest.mark.parametrize("way", ["pushed", "written"])
async def test_the_time_field_says_which_edit_is_newer(db, way, first, second, winner):
    await db.write(POLICY, {"time_field": "/at"})
    sides = {"x": 1, "at": first}, {"x": 2, "at": second}
    if way == "written":
        await db.fork("doc", {"x": 0, "at": 0}, *sides)
    else:
        await push(db, leaf("doc", "r", x=0, at=0))
        await push_each(db, leaf("doc", "ra", **sides[0]), leaf("doc", "rb", **sides[1]))
    assert await db.data("doc") == sides[winner - 1]
    assert [value for _, value in await losers(db)] == [3 - winner]


async def test_the_time_is_that_of_the_edit_that_wrote_the_value(db):
    await db.write(POLICY, {"time_field": "/at"})
    await push_each(db, leaf("doc", "r", x=0, at=0), leaf("doc", "ra", x=1, at=1))
    await push_each(db, leaf("doc", "rb", x=2, at=2), leaf("doc", "rac", x=1, y=1, at=3))
    assert await db.data("doc") == {"x": 2, "y": 1, "at": 3}


@pytest.mark.parametrize(
    "policy",
    [{"time_field": "at"}, {"time_field": "/a/*"}, {"fallback": ["counter"]}, {"tombstones": "x"}],
)
async def test_a_bad_field_is_named(db, policy):
    answer = await db.put(POLICY, policy)
    assert answer.status == 400 and next(iter(policy)) in answer["reason"]


async def test_fields_from_before_a_delete_do_not_come_back_through_another_document(start_server):
    a, b, c = [await (await start_server(node=node)).create_database("db") for node in "abc"]
    await a.write("doc", {"old": 0})
    await sofadb.replicate(a.url, b.url)
    await b.edit("doc", old=1)
    await c.write("doc", {})
    for db, name in ((a, "a"), (c, "c")):
        await db.remove("doc", await db.top("doc"))
        await db.write("doc", {name: 1})
    for source in (c, a):
        await sofadb.replicate(source.url, b.url)
    assert await b.data("doc") == {"a": 1, "c": 1}


async def test_a_fold_past_a_gap_in_the_history_drops_no_head(db):
    await push_each(db, leaf("doc", "r", p=0), leaf("doc", "ra", p=0, first=1))
    # Another server's join, whose other head only a bare marker names.
    join = join_id(("2-m", "2-n"), b"{}", b"", False)[2:]
    marker = {"_id": "doc", "_rev": "3-n50fadead", "_deleted": True}
    await push(db, leaf("doc", ["r", "m", join], p=1), marker)
    await push(db, leaf("doc", "rz", p=0, last=1))
    assert await db.data("doc") == {"p": 1, "first": 1, "last": 1}
