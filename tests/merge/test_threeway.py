import copy
import random

import jsonpatch
import msgspec
import pytest
from deepdiff import DeepDiff

from sofadb.merge.entries import alternative, carry, to_entries, to_losses, with_clashes
from sofadb.merge.threeway import keep_newer, merge
from sofadb.merge.values import canonical, same
from tests.generate import document, edited


def triples(count=1500):
    for seed in range(count):
        rng = random.Random(seed)
        base = document(rng)
        yield rng, base, edited(rng, base), edited(rng, base)


def changes(before, after):
    """deepdiff's account of what changed, down to the first array on each path."""
    tree = DeepDiff(
        before,
        after,
        view="tree",
        ignore_private_variables=False,
        threshold_to_diff_deeper=0,
        zip_ordered_iterables=True,
    )
    paths = (level.path(output_format="list") for levels in tree.values() for level in levels)
    return {
        tuple(path[: next((n for n, key in enumerate(path) if type(key) is int), len(path))])
        for path in paths
    }


def at(value, path):
    for key in path:
        value = value.get(key, "absent") if isinstance(value, dict) else "absent"
    return value


def applied(entry, data):
    return jsonpatch.apply_patch(data, msgspec.to_builtins(entry.patch))


def test_merging_with_an_unchanged_side_gives_the_other_side():
    for _, base, side, _ in triples():
        for merged in (merge(base, base, side), merge(base, side, base), merge(base, side, side)):
            assert canonical(merged.data) == canonical(side)
            assert merged.clashes == []


def test_a_clean_merge_holds_both_sides_changes_and_no_others():
    clean = 0
    for _, base, older, newer in triples(600):
        merged = merge(base, older, newer)
        if merged.clashes:
            continue
        clean += 1
        ours, theirs = changes(base, older), changes(base, newer)
        assert changes(base, merged.data) <= ours | theirs
        for side, paths in ((older, ours - theirs), (newer, theirs - ours)):
            for path in paths:
                assert canonical(at(merged.data, path)) == canonical(at(side, path))
    assert clean > 300


def test_a_merge_leaves_its_inputs_alone():
    for _, *sides in triples(300):
        before = copy.deepcopy(sides)
        merged = merge(*sides)
        to_entries({"1-a": merged.clashes}, merged.data)
        assert sides == before


def test_the_patch_decides_the_clashes_the_other_way():
    clashed = 0
    for _, base, older, newer in triples():
        merged = merge(base, older, newer)
        for entry in to_entries({"1-a": merged.clashes}, merged.data):
            clashed += 1
            other = applied(entry, merged.data)
            assert same(other, alternative(entry, merged.data))
            # Swapping the sides also swaps the order of additions to an array.
            if b"[" not in canonical(older):
                assert same(other, merge(base, newer, older).data)
    assert clashed > 100


def test_every_carried_patch_applies_after_later_merges():
    carried = 0
    for rng, base, _, _ in triples(300):
        top, entries = base, []
        for number in range(1, 10):
            merged = merge(base, top, edited(rng, base, edits=4))
            losses = with_clashes(carry({}, to_losses(entries), {}), f"{number}-a", merged.clashes)
            top, entries = merged.data, to_entries(losses, merged.data)
            for entry in entries:
                carried += 1
                assert not same(applied(entry, top), top)
                assert same(applied(entry, top), alternative(entry, top))
    assert carried > 1000


def test_a_loss_keeps_its_path_while_its_parent_comes_and_goes():
    clashes = merge({"p": {"x": 0}}, {"p": {"x": 1}}, {"p": {"x": 2}}).clashes
    (orphan,) = to_entries({"2-a": clashes}, {})
    assert applied(orphan, {}) == {"p": {"x": 1}}
    (entry,) = to_entries(to_losses([orphan]), {"p": {"z": 9}})
    assert applied(entry, {"p": {"z": 9}}) == {"p": {"z": 9, "x": 1}}


def test_keeping_the_newer_whole_loses_nothing_of_the_older():
    for _, _, older, newer in triples(300):
        kept = keep_newer(older, newer, "no_base")
        entries = to_entries({"1-a": kept.clashes}, kept.data)
        assert kept.data is newer
        assert same(applied(entries[0], newer) if entries else newer, older)


def test_a_new_key_stays_beside_its_neighbour():
    base = dict.fromkeys("ace", 0)
    merged = merge(base, dict.fromkeys("abce", 0), dict.fromkeys("zacde", 0))
    assert "".join(merged.data) == "zabcde"


def rows(*names, **extra):
    return [{"name": name, "x": 0, "y": 0, **extra.get(name, {})} for name in names]


def ids(order):
    return [{"id": each} for each in order]


@pytest.mark.parametrize(
    ("base", "older", "newer", "merged", "reasons"),
    [
        # The list moved up by one, so an edit to position 0 must not land on its new occupant.
        (rows(*"ab"), rows(*"bc"), rows(*"ab", a={"x": 1}), rows(*"abc", a={"x": 1}), 1),
        (ids("abcdef"), ids("bacdef"), ids("abcdfe"), ids("bacdfe"), 0),
        (ids("a"), ids("axs"), ids("asy"), ids("axsy"), 0),
        (list("abcde"), list("XbcdY"), list("Zbcde"), list("ZbcdY"), 1),
        ([1, 0, 0, 0], [True, 0, 0, 0], [1.0, 0, 0, 5], [True, 0, 0, 5], 0),
    ],
)
def test_arrays(base, older, newer, merged, reasons):
    result = merge({"v": base}, {"v": older}, {"v": newer})
    assert canonical(result.data["v"]) == canonical(merged)
    assert len(result.clashes) == reasons
