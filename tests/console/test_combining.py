"""The console's comparing and combining of values, run in the browser on seeded cases."""

import json
from collections import Counter
from functools import cache
from random import Random

import pytest

CALL = """async ([file, name, cases]) => {
  const [module, json] = await Promise.all([import(file), import("/_utils/json.js")]);
  return cases.map((each) => json.stringify(module[name](...json.parse(each))) ?? "null");
}"""


@pytest.fixture
def run(site, page):
    page.goto(f"{site.url}/_utils/")

    def call(file, name, cases):
        texts = page.evaluate(CALL, [f"/_utils/{file}", name, list(map(json.dumps, cases))])
        return list(map(json.loads, texts))

    return call


def sequences(random: Random, count: int) -> list[list[str]]:
    return [random.choices("abcd", k=random.randrange(9)) for _ in range(count)]


@cache
def shared(a: str, b: str) -> int:
    if not (a and b):
        return 0
    return 1 + shared(a[1:], b[1:]) if a[0] == b[0] else max(shared(a[1:], b), shared(a, b[1:]))


def test_changes_are_the_fewest_that_make_one_sequence_the_other(run):
    random = Random(1)
    cases = [sequences(random, 2) for _ in range(500)]
    for (a, b), changes in zip(cases, run("align.js", "changes", cases), strict=True):
        made = list(a)
        for change in reversed(changes):
            made[change["from"] : change["to"]] = b[change["start"] : change["end"]]
        assert made == b
        removed = sum(change["to"] - change["from"] for change in changes)
        assert removed == len(a) - shared("".join(a), "".join(b))


def test_what_is_too_costly_to_compare_is_one_change(run):
    a, b = (["same", *(f"{side}{n}" for n in range(2000))] for side in "ab")
    assert run("align.js", "changes", [[a, b]]) == [
        [{"from": 1, "to": 2001, "start": 1, "end": 2001}]
    ]


def test_keeping_both_arrays_keeps_every_addition_and_every_removal(run):
    random = Random(2)
    cases = [[base, sides] for n in range(400) for base, *sides in [sequences(random, 3 + n % 2)]]
    for (base, sides), rows in zip(
        cases, run("settling/combine.js", "itemsOf", cases), strict=True
    ):
        for place, side in enumerate(sides):
            assert [row["item"] for row in rows if place in row["holders"]] == side
        kept = Counter(row["item"] for row in rows if row["kept"])
        for item in "abcd":
            counts = [side.count(item) for side in sides]
            assert kept[item] == (max if max(counts) > base.count(item) else min)(counts)


def test_keeping_both(run):
    one, two, three = ({"id": 1, "n": n} for n in range(3))
    cases = [
        ("a b c", ["A b c", "a b C"], "A b C"),
        ("a b c", ["a x c", "a y c"], "a x y c"),
        ("a\n", ["a\nb\n", "a\nc\n"], "a\nb\nc\n"),
        ("a b c", ["X b c", "X b c d"], None),
        ("我喜欢猫", ["你喜欢猫", "我喜欢狗"], "你喜欢狗"),
        (None, ["x", "y"], "x y"),
        ([1, 2], [[2, 1, 3], [1, 2, 4]], [2, 1, 3, 4]),
        ([one], [[two], [three, {"id": 2}]], [two, {"id": 2}]),
        (0, [1, 2], None),
    ]
    results = run("settling/combine.js", "keepBoth", [case[:2] for case in cases])
    assert results == [case[2] for case in cases]
