"""The merge. Inputs are never changed, and the result may share parts with them."""

from collections import Counter
from collections.abc import Container, Hashable, Sequence

from sofadb.jsontext import Json, Object
from sofadb.merge import special
from sofadb.merge.clash import Clash, Merged, Path, Reason
from sofadb.merge.diff3 import diff3
from sofadb.merge.items import by_key, stayed_in_place
from sofadb.merge.order import shared_order, weave
from sofadb.merge.rules import ANY, KEYED, LATER, NO_RULES, Fallback, Rules
from sofadb.merge.values import ABSENT, same, token

_SCALARS = frozenset([str, int, float, bool])
_WHOLE = ("atomic", "newest")
_SYMMETRIC = ("counter", "max", "min", LATER)


def merge(
    base: Object,
    older: Object,
    newer: Object,
    rules: Rules = NO_RULES,
    fallback: Sequence[Fallback] = (),
    reversed_at: Container[Path] = (),
) -> Merged:
    """Both sides' changes to `base`. Where they clash, the newer side's value stands.

    At the paths `reversed_at`, the older side counts as the newer.
    """
    walk = _Walk(fallback, reversed_at)
    return Merged(walk.keys(base, older, newer, rules, ()), walk.clashes, walk.contested)


def keep_newer(older: Object, newer: Object, reason: Reason, path: Path = ()) -> Merged:
    """No merge: the newer side stands whole, and everything that differs is a clash."""
    clashes = []
    for key in {**older, **newer}:
        ours, theirs = older.get(key, ABSENT), newer.get(key, ABSENT)
        if type(ours) is dict and type(theirs) is dict:
            clashes += keep_newer(ours, theirs, reason, (*path, key)).clashes
        elif not same(ours, theirs):
            clashes.append(Clash((*path, key), reason, ours))
    return Merged(newer, clashes)


class _Walk:
    """Merges through objects. Any other value clashes as a whole, however small the cause."""

    __slots__ = ("clashes", "contested", "fallback", "reversed_at")

    def __init__(self, fallback: Sequence[Fallback], reversed_at: Container[Path]) -> None:
        self.fallback, self.reversed_at = fallback, reversed_at
        self.clashes: list[Clash] = []
        self.contested: list[Path] = []

    def keys(self, base: Object, older: Object, newer: Object, rules: Rules, path: Path) -> Object:
        merged = {}
        for key in _key_order(base, older, newer):
            was = base.get(key, ABSENT)
            ours, theirs = older.get(key, ABSENT), newer.get(key, ABSENT)
            # Nearly every key ends at one of these two, and equal scalars of one type need no call.
            if was == ours and (type(was) is type(ours) in _SCALARS or same(was, ours)):
                value = theirs
            elif was == theirs and (type(was) is type(theirs) in _SCALARS or same(was, theirs)):
                value = ours
            elif _are_objects(was, ours, theirs) and rules[key].here not in _WHOLE:
                value = self.keys(_or_empty(was), ours, theirs, rules[key], (*path, key))
            else:
                value = self._both_changed(was, ours, theirs, rules[key], (*path, key))
            if value is not ABSENT:
                merged[key] = value
        return merged

    def _both_changed(self, base: Json, older: Json, newer: Json, rules: Rules, path: Path) -> Json:
        if path in self.reversed_at:
            older, newer = newer, older
        attempt = _Attempt(True, self.fallback)
        value = attempt.value(base, older, newer, rules)
        if attempt.reasons:
            loser = _Attempt(False, self.fallback).value(base, older, newer, rules)
            if not same(loser, value):
                self.clashes.append(Clash(path, attempt.reasons[0], loser))
        if (attempt.reasons or rules.here not in _SYMMETRIC) and not same(older, newer):
            self.contested.append(path)
        return value


class _Attempt:
    """Merges one value, and decides every clash inside it for the same side."""

    def __init__(self, newer_wins: bool, fallback: Sequence[Fallback] = ()) -> None:
        self.newer_wins, self.fallback = newer_wins, fallback
        self.reasons: list[Reason] = []

    def value(self, base: Json, older: Json, newer: Json, rules: Rules) -> Json:
        # Under a counter, the same change on both sides is two changes.
        if same(base, older) or (not rules and same(older, newer)):
            return newer
        if same(base, newer):
            return older
        if (
            rules.here
            and (ruled := self._by_rule(rules.here, base, older, newer, rules)) is not ABSENT
        ):
            return ruled
        if rules.here == "newest":
            return _Attempt(newer_wins=True)._by_default(base, older, newer, rules)
        before = len(self.reasons)
        value = self._by_default(base, older, newer, rules)
        unruled = self.fallback and rules.here != "atomic" and not rules.reach_inside
        if len(self.reasons) > before and unruled:
            rule = next((each for each in self.fallback if _fits(each, base, older, newer)), None)
            attempt = _Attempt(newer_wins=True)
            ruled = attempt.value(base, older, newer, Rules([((), rule)])) if rule else ABSENT
            if rule and not attempt.reasons:
                del self.reasons[before:]
                return ruled
        return value

    def _by_default(self, base: Json, older: Json, newer: Json, rules: Rules) -> Json:
        if rules.here != "atomic":
            if _are_objects(base, older, newer):
                return self._object(_or_empty(base), older, newer, rules)
            if type(base) is type(older) is type(newer) is list:
                return self._array(base, older, newer, rules)
        if same(older, newer):
            return newer
        if base is ABSENT:
            return self.clash("both_added", older, newer)
        removed = older is ABSENT or newer is ABSENT
        return self.clash("changed_removed" if removed else "both_changed", older, newer)

    def clash(self, reason: Reason, older: Json, newer: Json) -> Json:
        self.reasons.append(reason)
        return newer if self.newer_wins else older

    def _by_rule(self, rule: str, base: Json, older: Json, newer: Json, rules: Rules) -> Json:
        """`ABSENT` if the rule has no merge of its own for values of these types."""
        if rule == "counter":
            return special.counter(base, older, newer)
        if rule in ("max", "min"):
            return special.extreme(rule, older, newer)
        if rule == LATER:
            return special.later(older, newer)
        if rule == "text":
            reason: Reason = "both_added" if base is ABSENT else "both_changed"
            return special.text(base, older, newer, lambda _, a, b: self.clash(reason, a, b))
        sides = [] if base is ABSENT else base, older, newer
        if any(type(side) is not list for side in sides):
            return ABSENT
        if rule == "set":
            return special.members(*sides)
        if rule == "list":
            return self._sequence(*sides, keep_insertions=True)
        if rule.startswith(KEYED) and (keyed := by_key(sides, rule.removeprefix(KEYED))):
            return self._keyed(keyed, rules)
        return ABSENT

    def _object(self, base: Object, older: Object, newer: Object, rules: Rules) -> Object:
        merged = {}
        for key in _key_order(base, older, newer):
            sides = base.get(key, ABSENT), older.get(key, ABSENT), newer.get(key, ABSENT)
            if (value := self.value(*sides, rules[key])) is not ABSENT:
                merged[key] = value
        return merged

    def _array(self, base: list[Json], older: list[Json], newer: list[Json], rules: Rules) -> Json:
        sides = base, older, newer
        if keyed := by_key(sides, "id") or by_key(sides, "_id"):
            return self._keyed(keyed, rules)
        if stayed_in_place(*sides):
            return [
                self.value(base[n], older[n], newer[n], rules[str(n)]) for n in range(len(base))
            ]
        return self._sequence(*sides)

    def _keyed(self, sides: list[dict[Hashable, Json]], rules: Rules) -> list[Json]:
        base, older, newer = sides
        order = shared_order(base, older, newer)
        if order is None:
            order = list(self.clash("both_moved", older, newer))
        merged, inside = [], rules[ANY]
        for key in weave(order, older, newer):
            items = base.get(key, ABSENT), older.get(key, ABSENT), newer.get(key, ABSENT)
            if (item := self.value(*items, inside)) is not ABSENT:
                merged.append(item)
        return merged

    def _sequence(
        self, base: list[Json], older: list[Json], newer: list[Json], keep_insertions: bool = False
    ) -> Json:
        def settle(was: list[Hashable], ours: list[Hashable], theirs: list[Hashable]) -> Json:
            if keep_insertions and not was:
                return special.both_insertions(ours, theirs)
            return self.clash("both_changed", ours, theirs)

        was, ours, theirs = ([token(item) for item in side] for side in (base, older, newer))
        merged = diff3(was, ours, theirs, settle)
        if Counter(merged) - (Counter(ours) | Counter(theirs)):
            return self.clash("both_changed", older, newer)
        items = dict(zip(was + ours + theirs, base + older + newer, strict=True))
        return [items[each] for each in merged]


def _fits(rule: Fallback, base: Json, older: Json, newer: Json) -> bool:
    if rule == "newest":
        return not _are_objects(base, older, newer)
    kind = str if rule == "text" else list
    return type(older) is type(newer) is kind and (base is ABSENT or type(base) is kind)


def _are_objects(base: Json, older: Json, newer: Json) -> bool:
    return type(older) is type(newer) is dict and (base is ABSENT or type(base) is dict)


def _or_empty(base: Json) -> Json:
    return {} if base is ABSENT else base


def _key_order(base: Object, older: Object, newer: Object) -> list[str]:
    if (keys := list(newer)) == list(older):
        return keys
    order = shared_order(base, older, newer)
    return weave(keys if order is None else order, older, newer)
