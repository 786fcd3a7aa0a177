"""Deciding a document's clashes, from flags or by asking."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from sofadb import jsontext
from sofadb.cli.display import clash_lines, short
from sofadb.cli.remote import Top
from sofadb.cli.terminal import ask, shown
from sofadb.errors import BadRequest
from sofadb.jsontext import Json, Object
from sofadb.merge.clash import Clash, Path, to_path
from sofadb.merge.entries import Entry, alternative, to_entries, to_losses


class Decision(NamedTuple):
    data: Object
    cleared: list[str]
    """The revisions of the entries that are settled."""


def from_flags(top: Top, keep: bool, takes: Sequence[str], sets: Sequence[str]) -> Decision:
    data, taken = top.data, [_entry_named(top, name) for name in takes]
    for entry in taken:
        data = alternative(entry, data)
    losses = to_losses(top.conflicts)
    clashing = {clash.path: clash for clashes in losses.values() for clash in clashes}
    decided = set()
    for assignment in sets:
        path, value = _assigned(assignment, list(clashing))
        data = _with(data, clashing[path], value)
        decided.add(path)
    cleared = [
        entry.rev
        for entry in top.conflicts
        if keep or entry in taken or all(clash.path in decided for clash in losses[entry.rev])
    ]
    if not cleared:
        raise BadRequest("that settles no whole entry: --set its other paths too, or add --keep")
    return Decision(data, cleared)


def by_asking(top: Top) -> Decision:
    data, losses = top.data, to_losses(top.conflicts)
    for rev, clashes in losses.items():
        for clash in clashes:
            print(*clash_lines(rev, clash, data, full=True), sep="\n")
            data = _choose(data, clash)
    return Decision(data, list(losses))


def _choose(data: Object, clash: Clash) -> Object:
    while True:
        answer = ask("  Keep [c]urrent, take [o]ther, [t]ype a value, or [q]uit? ").strip().lower()
        if answer in ("c", "current"):
            return data
        if answer in ("o", "other"):
            return _with(data, clash, clash.loser)
        if answer in ("q", "quit"):
            raise EOFError
        if answer in ("t", "type"):
            try:
                return _with(data, clash, _value(ask("  The value, in JSON: ")))
            except BadRequest as error:
                print(f"  {shown(error.reason)}")


def _with(data: Object, clash: Clash, value: Json) -> Object:
    for entry in to_entries({"": [msgspec.structs.replace(clash, loser=value)]}, data):
        data = alternative(entry, data)
    return data


def _entry_named(top: Top, name: str) -> Entry:
    exact = [entry for entry in top.conflicts if entry.rev == name]
    found = exact or [entry for entry in top.conflicts if entry.rev.startswith(name)]
    if len(found) != 1:
        names = ", ".join(short(entry.rev) for entry in top.conflicts)
        raise BadRequest(f"--take must name one of the entries: {names}")
    return found[0]


def _assigned(assignment: str, paths: list[Path]) -> tuple[Path, Json]:
    """Keys and values may both hold `=`, so the path is the first that fits a clash."""
    for place, char in enumerate(assignment):
        if char == "=" and assignment[0] == "/" and (path := to_path(assignment[:place])) in paths:
            return path, _value(assignment[place + 1 :])
    raise BadRequest(f"--set takes the path of a clash, = and a value, not {assignment!r:.80}")


def _value(text: str) -> Json:
    try:
        return jsontext.parse(text.encode(errors="surrogateescape"), "the value")
    except BadRequest as error:
        raise BadRequest(f'{error.reason}; text needs its quotes, as in "Oslo"') from None
