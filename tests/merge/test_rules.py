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
