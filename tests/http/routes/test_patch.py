"""PATCH, with JSON Patch and JSON Merge Patch."""

import asyncio

import pytest

from tests.http.client import UNKNOWN_REV


async def test_json_patch(db):
    old = {"a": 1, "b": 2, "list": [1, 2], "x/y": {"z": 0}}
    rev = await db.write("a", old)
    patch = [
        {"op": "test", "path": "/a", "value": 1.0},
        {"op": "replace", "path": "/a", "value": 2**70},
        {"op": "add", "path": "/list/-", "value": 3},
        {"op": "remove", "path": "/list/0"},
        {"op": "move", "from": "/b", "path": "/c"},
        {"op": "copy", "from": "/x~1y", "path": "/d"},
        {"op": "replace", "path": "/d/z", "value": 1},
    ]
    answer = await db.patch("a", patch)
    assert (*answer.outcome, answer["rev"]) == (201, "ok", await db.top("a"))
    new = {"a": 2**70, "list": [2, 3], "x/y": {"z": 0}, "c": 2, "d": {"z": 1}}
    assert (await db.data("a"), await db.data("a", rev=rev)) == (new, old)


async def test_merge_patch(db):
    await db.write("a", {"keep": 1, "drop": 1, "p": {"x": 1, "y": 1}, "list": [1, 2], "s": "text"})
    patch = {"drop": None, "p": {"y": None, "z": 1}, "list": [None], "s": {"a": None, "b": 1}}
    assert (await db.patch("a", patch)).outcome == (201, "ok")
    assert await db.data("a") == {"keep": 1, "p": {"x": 1, "z": 1}, "list": [None], "s": {"b": 1}}


async def test_a_patch_for_an_old_revision_is_applied_there_and_merged(db):
    base, _ = await db.fork("a", {"v": list("abcd")}, {"v": list("XYabcd")})
    answer = await db.patch("a", [{"op": "remove", "path": "/v/3"}], rev=base)
    assert answer.outcome == (201, "merged")
    assert answer["doc"]["v"] == list("XYabc")
    assert await db.data("a", rev=answer["rev"]) == {"v": list("abc")}


async def test_a_stale_patch_can_clash(db):
    base, _ = await db.fork("a", {"v": 0}, {"v": 1})
    answer = await db.patch("a", {"v": 2}, rev=base, on_conflict="reject")
    assert answer["clashes"] == [{"path": "/v", "reason": "both_changed"}]
    await db.patch("a", {"v": 2}, rev=base)
    assert (await db.data("a"), len(await db.entries("a"))) == ({"v": 2}, 1)


async def test_concurrent_patches_all_reach_the_top(db):
    await db.write("a", {"log": []})
    await asyncio.gather(
        *[db.patch("a", [{"op": "add", "path": "/log/-", "value": n}]) for n in range(30)]
    )
    assert sorted((await db.data("a"))["log"]) == list(range(30))
    assert await db.entries("a") == []


async def test_nothing_to_patch(db):
    assert (await db.patch("none", {"v": 1})).error == (404, "not_found")
    rev = await db.write("a", {})
    assert (await db.patch("a", {"v": 1}, rev=UNKNOWN_REV)).error == (409, "conflict")
    await db.remove("a", rev)
    assert (await db.patch("a", {"v": 1}))["reason"] == "deleted"


async def test_the_content_type_chooses_the_format(db):
    await db.write("a", {})
    assert (await db.patch("a", {}, headers={"Content-Type": "text/plain"})).status == 415
    with_charset = {"Content-Type": "application/merge-patch+json; charset=utf-8"}
    assert (await db.patch("a", {"v": 1}, headers=with_charset)).status == 201
    assert (await db.patch("a", [], headers=with_charset)).status == 400
    as_json_patch = {"Content-Type": "application/json-patch+json"}
    assert (await db.patch("a", {"v": 2}, headers=as_json_patch)).status == 400
    assert await db.data("a") == {"v": 1}


@pytest.mark.parametrize("op", ["copy", "move"])
async def test_the_end_of_an_array_is_no_source(db, op):
    await db.write("a", {"list": [1]})
    answer = await db.patch("a", [{"op": op, "from": "/list/-", "path": "/x"}])
    assert answer.error == (409, "conflict")


@pytest.mark.parametrize(
    "operation",
    [
        1,
        {},
        {"op": "jump", "path": "/n"},
        {"op": ["add"], "path": "/n"},
        {"op": "add", "path": "/x"},
        {"op": "add", "path": "x", "value": 1},
        {"op": "add", "path": 5, "value": 1},
        {"op": "add", "path": "/none/x", "value": 1},
        {"op": "add", "path": "/n/x", "value": 1},
        {"op": "add", "path": "/list/9", "value": 1},
        {"op": "add", "path": "/_odd", "value": 1},
        {"op": "replace", "path": "", "value": [1]},
        {"op": "remove", "path": "/none"},
        {"op": "remove", "path": "/list/-"},
        {"op": "remove", "path": "/s/0"},
        {"op": "copy", "from": "/s/0", "path": "/x"},
        {"op": "copy", "from": 5, "path": "/x"},
        {"op": "move", "from": "/list", "path": "/list/0"},
        {"op": "test", "path": "/n", "value": 2},
        {"op": "test", "path": "/n", "value": True},
    ],
    ids=str,
)
async def test_a_failing_operation_fails_the_whole_patch(db, operation):
    data = {"n": 1, "list": [1], "s": "text"}
    rev = await db.write("a", data)
    answer = await db.patch("a", [{"op": "add", "path": "/first", "value": 1}, operation])
    assert 400 <= answer.status < 500
    assert answer["reason"]
    assert (await db.get("a")).body == {"_id": "a", "_rev": rev, **data}
