"""Values, changes and clashes as lines for people. Every line is safe for a terminal."""

from collections.abc import Iterator

from sofadb import jsontext
from sofadb.cli.excerpts import beginning, excerpts
from sofadb.cli.terminal import GREEN, RED, YELLOW, painted, shown
from sofadb.client import Clash, Conflicted
from sofadb.jsontext import Json, Object
from sofadb.merge.values import ABSENT


def short(rev: str) -> str:
    generation, _, token = rev.partition("-")
    return shown(f"{generation}-{token[:8]}")


def _in_json(value: Json) -> str:
    return "(no value)" if value is ABSENT else jsontext.encode(value).decode()


def _spelled(old: Json, new: Json, full: bool) -> tuple[str, str]:
    """Two values in JSON. Long ones are cut down to the places where they differ."""
    one, other = _in_json(old), _in_json(new)
    if full:
        return one, other
    if old is ABSENT or new is ABSENT:
        return beginning(one), beginning(other)
    return excerpts(one, other)


def change_lines(change: Object, full: bool) -> Iterator[str]:
    """`change` is a row of a history's diff."""
    old, new = _spelled(change.get("old", ABSENT), change.get("new", ABSENT), full)
    if "old" in change:
        yield painted(f"  - {change['path']}: {old}", RED)
    if "new" in change:
        yield painted(f"  + {change['path']}: {new}", GREEN)


def clash_lines(clash: Clash, full: bool) -> Iterator[str]:
    current, other = _spelled(clash.current, clash.other, full)
    reason = clash.reason.replace("_", " ")
    yield shown(f"  {clash.path} ({reason}, entry {short(clash.entry or '')})")
    if clash.script:
        yield shown(f"    script:  {clash.script}: {clash.error}")
    yield painted(f"    current: {current}", GREEN)
    yield painted(f"    other:   {other}", RED)


def print_conflicts(document: Conflicted, full: bool) -> None:
    print(painted(f"{document.id} at {short(document.rev)}", YELLOW))
    for clash in document.clashes:
        print(*clash_lines(clash, full), sep="\n")
