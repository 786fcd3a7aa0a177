"""Values, changes and clashes as lines for people. Every line is safe for a terminal."""

from collections.abc import Iterator
from itertools import zip_longest

from sofadb import jsontext
from sofadb.cli.terminal import GREEN, RED, YELLOW, painted, shown
from sofadb.jsontext import Json, Object
from sofadb.merge.clash import Clash, to_pointer
from sofadb.merge.entries import Entry, lookup, to_losses
from sofadb.merge.values import ABSENT

_WIDTH = 100
_LEAD = 20


def short(rev: str) -> str:
    generation, _, token = rev.partition("-")
    return shown(f"{generation}-{token[:8]}")


def _in_json(value: Json) -> str:
    return "(no value)" if value is ABSENT else jsontext.encode(value).decode()


def _spelled(old: Json, new: Json, full: bool) -> tuple[str, str]:
    """Two values in JSON. Long ones are cut down to the place where they begin to differ."""
    one, other = _in_json(old), _in_json(new)
    if full or max(len(one), len(other)) <= _WIDTH:
        return one, other
    differences = (place for place, (a, b) in enumerate(zip_longest(one, other)) if a != b)
    start = max(0, next(differences, 0) - _LEAD)

    def cut(text: str) -> str:
        end = start + _WIDTH
        return "..." * (start > 0) + text[start:end] + "..." * (len(text) > end)

    return cut(one), cut(other)


def change_lines(change: Object, full: bool) -> Iterator[str]:
    """`change` is a row of a history's diff."""
    old, new = _spelled(change.get("old", ABSENT), change.get("new", ABSENT), full)
    if "old" in change:
        yield painted(f"  - {change['path']}: {old}", RED)
    if "new" in change:
        yield painted(f"  + {change['path']}: {new}", GREEN)


def clash_lines(rev: str, clash: Clash, data: Object, full: bool) -> Iterator[str]:
    current, other = _spelled(lookup(data, clash.path), clash.loser, full)
    reason = clash.reason.replace("_", " ")
    yield shown(f"  {to_pointer(clash.path)} ({reason}, entry {short(rev)})")
    yield painted(f"    current: {current}", GREEN)
    yield painted(f"    other:   {other}", RED)


def print_conflicts(doc_id: str, rev: str, entries: list[Entry], data: Object, full: bool) -> None:
    print(painted(f"{doc_id} at {short(rev)}", YELLOW))
    for loser, clashes in to_losses(entries).items():
        for clash in clashes:
            print(*clash_lines(loser, clash, data, full), sep="\n")
