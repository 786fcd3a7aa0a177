"""`sofadb resolve`.

The write names the revision that was read, so the server merges it with any edit made meanwhile,
and it clears only the entries that were read.
"""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import msgspec

from sofadb import jsontext
from sofadb.cli.arguments import add_document
from sofadb.cli.display import clash_lines, print_conflicts, short
from sofadb.cli.places import document_at
from sofadb.cli.terminal import ask, print_json, shown
from sofadb.client import Database
from sofadb.client.backend import ConflictRow
from sofadb.client.clashes import conflicted
from sofadb.errors import BadRequest, Conflict, NotFound
from sofadb.jsontext import Json, Object
from sofadb.merge.clash import Clash, Path, to_path
from sofadb.merge.entries import Entry, alternative, lookup, to_entries, to_losses

DESCRIPTION = """\
Settle a document's conflicts. On a terminal, with no flags, it asks about each
clash and writes once, at the end. An edit made meanwhile is merged in; if it
clashes with your choice, that is a new conflict.
Exits 0 if no conflict is left, 1 if some are, and 2 on an error."""
EPILOG = """\
examples:
  sofadb resolve http://127.0.0.1:5984/notes/trip
  sofadb resolve http://127.0.0.1:5984/notes/trip --take 2-9f3c
  sofadb resolve http://127.0.0.1:5984/notes/trip --set '/city="Oslo"' --keep"""


class Decision(NamedTuple):
    data: Object
    cleared: list[str]
    """The revisions of the entries that are settled."""


def configure(parser: ArgumentParser) -> None:
    add_document(parser)
    parser.add_argument(
        "--keep", action="store_true", help="keep the current value wherever no flag says otherwise"
    )
    parser.add_argument(
        "--take",
        metavar="ENTRY",
        nargs="?",
        const="",
        action="append",
        default=[],
        help="take the other values of the entry that starts with this, or of the only one",
    )
    parser.add_argument(
        "--set",
        metavar="PATH=JSON",
        action="append",
        default=[],
        help="give a clash a value of your own; may be repeated, as may --take",
    )
    parser.add_argument("--rev", help="refuse unless the document is still at this revision")
    parser.add_argument("--json", action="store_true", help="print the outcome as JSON")


async def run(options: Namespace) -> int:
    async with document_at(options) as (database, doc_id):
        top = await _read(database, doc_id)
    if options.rev and options.rev not in (top.rev, short(top.rev)):
        raise Conflict(f"{top.id} is at {short(top.rev)}, not {options.rev}: look again")
    if not top.conflicts:
        return _report(top, [], "unchanged", options.json)
    try:
        data, cleared = _decide(top, options)
    except EOFError:
        print("\nnothing was written", file=sys.stderr)
        return 1
    # Opened anew: a connection may not outlast the questions, and a directory is free during them.
    async with document_at(options) as (database, doc_id):
        written = await database.resolve(doc_id, data, entries=cleared, rev=top.rev)
        return _report(await _read(database, doc_id), cleared, written.status, options.json)


async def _read(database: Database, doc_id: str) -> ConflictRow:
    """Its `doc` is the data alone."""
    top = await database._backend().top(doc_id)
    if top.deleted:
        raise NotFound(f"{doc_id} is deleted")
    return ConflictRow(doc_id, top.revs[0], top.conflicts, top.data)


def _decide(top: ConflictRow, options: Namespace) -> Decision:
    if options.keep or options.take or options.set:
        return _from_flags(top, options.keep, options.take, options.set)
    if options.json or not (sys.stdin.isatty() and sys.stdout.isatty()):
        raise BadRequest("choose with --keep, --take or --set, or run on a terminal to be asked")
    print(shown(f"{top.id} at {short(top.rev)}"))
    return _by_asking(top)


def _report(top: ConflictRow, cleared: list[str], status: str, as_json: bool) -> int:
    rev = top.rev
    if as_json:
        outcome = {"id": top.id, "rev": rev, "status": status, "resolved": cleared}
        print_json(outcome | {"conflicts": top.conflicts, "data": top.doc})
    elif not cleared:
        print(shown(f"{top.id} has no conflicts"))
    else:
        merged = ", merged with an edit made meanwhile" if status == "merged" else ""
        entries = "1 entry" if len(cleared) == 1 else f"{len(cleared)} entries"
        print(shown(f"resolved {entries}{merged}: {top.id} is at {short(rev)}"))
        if top.conflicts:
            print("still open:")
            print_conflicts(conflicted(top), full=False)
    return 1 if top.conflicts else 0


def _from_flags(
    top: ConflictRow, keep: bool, takes: Sequence[str], sets: Sequence[str]
) -> Decision:
    data, taken = top.doc, [_entry_named(top, name) for name in takes]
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


def _by_asking(top: ConflictRow) -> Decision:
    data, losses = top.doc, to_losses(top.conflicts)
    clashes = [clash for lost in losses.values() for clash in lost]
    for clash, described in zip(clashes, conflicted(top).clashes, strict=True):
        # An earlier answer may have changed the value.
        described = replace(described, current=lookup(data, clash.path))
        print(*clash_lines(described, full=True), sep="\n")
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


def _entry_named(top: ConflictRow, name: str) -> Entry:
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
