import json
import random
from pathlib import Path

import pytest

from sofadb.merge.rules import NAMES, Rules
from sofadb.merge.threeway import merge
from sofadb.merge.values import canonical
from tests.generate import KEYS, document, edited

CASES = json.loads((Path(__file__).parent / "cases.json").read_text())


def outcome(rules, base, older, newer):
    merged = merge(base, older, newer, Rules.parse(rules))
    return merged.data, {clash.describe()["path"]: clash.reason for clash in merged.clashes}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_cases(case):
    data, clashes = outcome(case.get("rules", {}), case["base"], case["older"], case["newer"])
    assert (canonical(data), clashes) == (canonical(case["merged"]), case["clashes"])


@pytest.mark.parametrize(
    ("rule", "base", "older", "newer", "merged", "clash"),
    [
        ("counter", None, 2, 2, 4, None),
        ("counter", 0, True, 2, 2, "both_changed"),
        ("counter", 0, 1e308, 1.5e308, 1.5e308, "both_changed"),
        ("counter", 0, 10**400, 0.5, 0.5, "both_changed"),
        ("counter", {"a": 0, "b": 0}, {"a": 1, "b": 0}, {"a": 0, "b": 1}, {"a": 1, "b": 1}, None),
        ("set", None, [1, True], [1.0, "1"], [1, True, "1"], None),
        ("list", ["a"], ["a", "b"], ["a", "b", "c"], ["a", "b", "c"], None),
        ("list", None, ["a"], ["b"], ["a", "b"], None),
        ("min", 5, 3, 4, 3, None),
        ("max", 5, 9, "x", "x", "both_changed"),
        ("newest", {"a": 0}, {"a": 1, "b": 1}, {"a": 2}, {"a": 2, "b": 1}, None),
        ("text", "a\nb\nc\n", "x\nb\ny\n", "z\nb\nc\n", "z\nb\ny\n", "both_changed"),
        ("atomic", [1, 2, 3], [0, 2, 3], [1, 2, 4], [1, 2, 4], "both_changed"),
    ],
)
def test_corners(rule, base, older, newer, merged, clash):
    was = {} if base is None else {"v": base}
    data, clashes = outcome({"/v": rule}, was, {"v": older}, {"v": newer})
    assert (canonical(data["v"]), clashes.get("/v")) == (canonical(merged), clash)


def test_a_named_key_beats_a_star_whatever_their_order():
    for rules in ({"/*": "counter", "/a": "min"}, {"/a": "min", "/*": "counter"}):
        sides = [{"a": n, "b": n} for n in (0, 1, 2)]
        assert outcome(rules, *sides) == ({"a": 1, "b": 3}, {})


def test_any_rule_takes_any_value_and_leaves_a_lone_change_alone():
    for seed in range(1000):
        rng = random.Random(seed)
        pointers = ["/*", "/*/*", f"/{rng.choice(KEYS[:4])}"]
        rules = {pointer: rng.choice([*NAMES, "list:id"]) for pointer in rng.sample(pointers, 2)}
        base = document(rng)
        older, newer = edited(rng, base), edited(rng, base)
        assert outcome(rules, base, older, base) == (older, {})
        data, _ = outcome(rules, base, older, newer)
        assert data.keys() <= older.keys() | newer.keys()


@pytest.mark.parametrize(
    ("fallback", "sides", "expected"),
    [
        (["list", "text"], ([1], [1, 2], [1, 3]), [1, 2, 3]),
        (["list", "text"], ("a b c", "A b c", "a b C"), "A b C"),
        (["set", "list"], ([1, 2], [1, 3], [1, 4]), [1, 3, 4]),
        (
            ["text"],
            ([{"id": 1, "t": "a b"}], [{"id": 1, "t": "A b"}], [{"id": 1, "t": "a B"}]),
            [{"id": 1, "t": "A B"}],
        ),
        (["text", "newest"], (0, 1, 2), 2),
        (["text", "newest"], ("a", "b", "c"), None),
        (["list", "text"], (0, 1, 2), None),
    ],
)
def test_the_first_fallback_that_fits_is_tried(fallback, sides, expected):
    documents = [{"v": side} for side in sides]
    merged = merge(*documents, fallback=fallback)
    if expected is None:
        assert merged == merge(*documents) and merged.clashes
    else:
        assert (merged.data, merged.clashes) == ({"v": expected}, [])


@pytest.mark.parametrize("rules", [{"/v": "atomic"}, {"/v/*": "atomic"}])
def test_a_fallback_gives_way_to_a_rule(rules):
    sides = {"v": [[0]]}, {"v": [[1]]}, {"v": [[2]]}
    assert merge(*sides, Rules.parse(rules), ["set", "newest"]).clashes


def test_a_fallback_never_changes_a_clean_merge():
    rng, clean = random.Random(1), 0
    for _ in range(2000):
        sides = [{"v": rng.sample("abcd", rng.randint(0, 4))} for _ in range(3)]
        if not (plain := merge(*sides)).clashes:
            clean += 1
            assert merge(*sides, fallback=["set", "newest"]) == plain
    assert clean > 200
