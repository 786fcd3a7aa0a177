"""`sofadb resolve`.

The write names the revision that was read, so the server merges it with any edit made meanwhile,
and it clears only the entries that were read.
"""

import sys
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter

import msgspec

from sofadb.cli import choices
from sofadb.cli.arguments import add_document
from sofadb.cli.display import print_conflicts, short
from sofadb.cli.remote import Top, document_at, read_top
from sofadb.cli.terminal import print_json, shown
from sofadb.errors import BadRequest, Conflict

_DESCRIPTION = """\
Settle a document's conflicts. On a terminal, with no flags, it asks about each
clash and writes once, at the end. An edit made meanwhile is merged in; if it
clashes with your choice, that is a new conflict.
Exits 0 if no conflict is left, 1 if some are, and 2 on an error."""
_EPILOG = """\
examples:
  sofadb resolve http://127.0.0.1:5984/notes/trip
  sofadb resolve http://127.0.0.1:5984/notes/trip --take 2-9f3c
  sofadb resolve http://127.0.0.1:5984/notes/trip --set '/city="Oslo"' --keep"""


class _Written(msgspec.Struct):
    status: str


def configure(parser: ArgumentParser) -> None:
    parser.description = _DESCRIPTION
    parser.epilog = _EPILOG
    parser.formatter_class = RawDescriptionHelpFormatter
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
    parser.set_defaults(run=run)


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


def _decide(top: Top, options: Namespace) -> choices.Decision:
    if options.keep or options.take or options.set:
        return choices.from_flags(top, options.keep, options.take, options.set)
    if options.json or not (sys.stdin.isatty() and sys.stdout.isatty()):
        raise BadRequest("choose with --keep, --take or --set, or run on a terminal to be asked")
    print(shown(f"{top.id} at {short(top.revs[0])}"))
    return choices.by_asking(top)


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
