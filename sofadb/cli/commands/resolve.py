"""`sofadb resolve`.

The write names the revision that was read, so the server merges it with any edit made meanwhile,
and it clears only the entries that were read.
"""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from sofadb import jsontext
from sofadb.cli.arguments import add_document
from sofadb.cli.display import clash_lines, print_conflicts, short
from sofadb.cli.remote import Top, document_at, read_top
from sofadb.cli.terminal import ask, print_json, shown
from sofadb.errors import BadRequest, Conflict
from sofadb.jsontext import Json, Object
from sofadb.merge.clash import Clash, Path, to_path
from sofadb.merge.entries import Entry, alternative, to_entries, to_losses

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


class _Written(msgspec.Struct):
    status: str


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
    async with document_at(options.url) as document:
        top = await read_top(document)
    if options.rev and options.rev not in (top.revs[0], short(top.revs[0])):
        raise Conflict(f"{top.id} is at {short(top.revs[0])}, not {options.rev}: look again")
    if not top.conflicts:
        return _report(top, [], "unchanged", options.json)
    try:
        data, cleared = _decide(top, options)
    except EOFError:
        print("\nnothing was written", file=sys.stderr)
        return 1
    # A new connection, because the first may not have outlasted the questions.
    async with document_at(options.url) as document:
        body = {"rev": top.revs[0], "resolve": cleared, "data": data}
        written = await document.call(_Written, "POST", "_resolve", body)
        return _report(await read_top(document), cleared, written.status, options.json)


def _decide(top: Top, options: Namespace) -> Decision:
    if options.keep or options.take or options.set:
        return _from_flags(top, options.keep, options.take, options.set)
    if options.json or not (sys.stdin.isatty() and sys.stdout.isatty()):
        raise BadRequest("choose with --keep, --take or --set, or run on a terminal to be asked")
    print(shown(f"{top.id} at {short(top.revs[0])}"))
    return _by_asking(top)


def _report(top: Top, cleared: list[str], status: str, as_json: bool) -> int:
    rev = top.revs[0]
    if as_json:
        outcome = {"id": top.id, "rev": rev, "status": status, "resolved": cleared}
        print_json(outcome | {"conflicts": top.conflicts, "data": top.data})
    elif not cleared:
        print(shown(f"{top.id} has no conflicts"))
    else:
        merged = ", merged with an edit made meanwhile" if status == "merged" else ""
        entries = "1 entry" if len(cleared) == 1 else f"{len(cleared)} entries"
        print(shown(f"resolved {entries}{merged}: {top.id} is at {short(rev)}"))
        if top.conflicts:
            print("still open:")
            print_conflicts(top.id, rev, top.conflicts, top.data, full=False)
    return 1 if top.conflicts else 0


def _from_flags(top: Top, keep: bool, takes: Sequence[str], sets: Sequence[str]) -> Decision:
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


def _by_asking(top: Top) -> Decision:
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
