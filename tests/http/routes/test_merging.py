"""What a stale write does to a document's data."""

import json
from pathlib import Path

import jsonpatch
import pytest

from tests.http.client import data_of

CASES = json.loads((Path(__file__).parents[2] / "merge" / "cases.json").read_text())
PLAIN_CASES = [case for case in CASES if "rules" not in case]


def spelled(value) -> str:
    """Python holds `True == 1`; JSON text does not."""
    return json.dumps(value, sort_keys=True)


def clashes_of(entries) -> dict[str, str]:
    return {op["path"]: op["reason"] for _, patch in entries for op in patch}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
async def test_case(db, case):
    if "rules" in case:
        await db.write("_design/merge", {"rules": case["rules"]})
    base, older = await db.fork("a", case["base"], case["older"])
    answer = await db.put("a", case["newer"], rev=base)
    assert answer.outcome == (201, "merged")
    assert spelled(data_of(answer["doc"])) == spelled(case["merged"])

    record = await db.record("a")
    assert spelled(record["data"]) == spelled(case["merged"])
    assert clashes_of(record["conflicts"]) == case["clashes"]
    assert [rev for rev, _ in record["conflicts"]] == ([older] if case["clashes"] else [])


@pytest.mark.parametrize(
    "case", [case for case in PLAIN_CASES if case["clashes"]], ids=lambda case: case["name"]
)
async def test_the_patch_decides_the_clashes_the_other_way(db, case):
    await db.fork("a", case["base"], case["older"], case["newer"])
    await db.fork("swapped", case["base"], case["newer"], case["older"])
    [(_, patch)] = await db.entries("a")
    assert jsonpatch.apply_patch(await db.data("a"), patch) == await db.data("swapped")


async def test_a_new_key_stays_beside_its_neighbour(db):
    await db.fork(
        "a",
        {"z": 0, "m": 0, "a": 0},
        {"z": 0, "after_z": 1, "m": 0, "a": 0},
        {"z": 0, "m": 0, "after_m": 1, "a": 0},
    )
    assert list(await db.data("a")) == ["z", "after_z", "m", "after_m", "a"]


async def test_key_order_is_no_change(db):
    await db.fork("a", {"p": {"x": 1, "y": 2}}, {"p": {"y": 2, "x": 1}}, {})
    assert (await db.data("a"), await db.entries("a")) == ({}, [])


async def test_integers_beyond_a_double_are_told_apart(db):
    await db.fork("a", {"n": 2**70}, {"n": 2**70 + 1}, {"n": 2**70, "f": 0.1 + 0.2})
    assert await db.data("a") == {"n": 2**70 + 1, "f": 0.1 + 0.2}


async def test_items_may_be_keyed_by_underscore_id(db):
    a, b, c = ({"_id": name} for name in "abc")
    await db.fork("a", {"v": [a]}, {"v": [b, a]}, {"v": [c, a | {"n": 1}]})
    assert await db.data("a") == {"v": [b, c, a | {"n": 1}]}
    assert await db.entries("a") == []


async def test_a_clash_inside_an_item_replaces_the_array_whole(db):
    def doc(first, second):
        return {"v": [{"id": 1, "n": first}, {"id": 2, "n": second}]}

    await db.fork("a", doc(0, 0), doc(1, 5), doc(2, 0))
    assert await db.data("a") == doc(2, 5)
    [(_, [op])] = await db.entries("a")
    assert (op["path"], op["value"]) == ("/v", doc(1, 5)["v"])


async def test_an_edit_does_not_land_on_another_item(db):
    ann, bob = (
        {"name": "Ann", "town": "Oslo", "age": 30},
        {"name": "Bob", "town": "Rome", "age": 40},
    )
    await db.fork("a", {"v": [ann, bob]}, {"v": [bob, ann]}, {"v": [ann | {"vip": True}, bob]})
    assert [item["name"] for item in (await db.data("a"))["v"] if "vip" in item] == ["Ann"]


@pytest.mark.parametrize(
    ("older", "newer", "merged"),
    [
        ("Xbcde", "abcdY", "XbcdY"),
        ("bcde", "abcd", "bcd"),
        ("aXcde", "abcYe", "aXcYe"),
        ("aXcde", "aXcdY", "aXcdY"),
        ("aXcde", "abYde", None),
        ("aXcde", "aYcde", None),
    ],
)
async def test_plain_arrays_clash_when_changes_overlap_or_touch(db, older, newer, merged):
    await db.fork("a", *[{"v": list(side)} for side in ("abcde", older, newer)])
    assert await db.data("a") == {"v": list(merged or newer)}
    assert clashes_of(await db.entries("a")) == ({} if merged else {"/v": "both_changed"})
