"""Values, changes and clashes as lines for people. Every line is safe for a terminal."""

import os
import sys
from collections.abc import Iterator
from itertools import zip_longest

from sofadb import jsontext
from sofadb.cli.command import shown
from sofadb.jsontext import Json, Object
from sofadb.merge.clash import Clash, to_pointer
from sofadb.merge.entries import Entry, lookup, to_losses
from sofadb.merge.values import ABSENT

RED, GREEN, YELLOW = 31, 32, 33
_WIDTH = 100
_LEAD = 20


def painted(text: str, colour: int) -> str:
    plain = not sys.stdout.isatty() or os.environ.get("NO_COLOR") or os.getenv("TERM") == "dumb"
    return shown(text) if plain else f"\x1b[{colour}m{shown(text)}\x1b[0m"


def short(rev: str) -> str:
    generation, _, token = rev.partition("-")
    return shown(f"{generation}-{token[:8]}")


def spelled(old: Json, new: Json, full: bool) -> tuple[str, str]:
    """Two values in JSON. Long ones are cut down to the place where they begin to differ."""
    one, other = (
        "(no value)" if value is ABSENT else jsontext.encode(value).decode() for value in (old, new)
    )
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
    old, new = spelled(change.get("old", ABSENT), change.get("new", ABSENT), full)
    if "old" in change:
        yield painted(f"  - {change['path']}: {old}", RED)
    if "new" in change:
        yield painted(f"  + {change['path']}: {new}", GREEN)


def clash_lines(rev: str, clash: Clash, data: Object, full: bool) -> Iterator[str]:
    current, other = spelled(lookup(data, clash.path), clash.loser, full)
    yield shown(
        f"  {to_pointer(clash.path)} ({clash.reason.replace('_', ' ')}, entry {short(rev)})"
    )
    yield painted(f"    current: {current}", GREEN)
    yield painted(f"    other:   {other}", RED)


def print_conflicts(doc_id: str, rev: str, entries: list[Entry], data: Object, full: bool) -> None:
    print(painted(f"{doc_id} at {short(rev)}", YELLOW))
    for loser, clashes in to_losses(entries).items():
        for clash in clashes:
            print(*clash_lines(loser, clash, data, full), sep="\n")
