"""`sofadb log`."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from dataclasses import asdict
from datetime import UTC, datetime

from sofadb.cli.arguments import add_document, positive
from sofadb.cli.display import change_lines, short
from sofadb.cli.places import document_at
from sofadb.cli.terminal import YELLOW, painted, print_json_array
from sofadb.client import Revision
from sofadb.jsontext import Object

DESCRIPTION = (
    "List a document's revisions, newest first, each with its time, its node, its user and "
    "what changed since its first parent. A merge has several parents. "
    "Deleted documents have a history too."
)
EPILOG = "example: sofadb log http://127.0.0.1:5984/notes/trip -n 5"


def configure(parser: ArgumentParser) -> None:
    add_document(parser)
    parser.add_argument("-n", "--limit", metavar="N", type=positive, help="only the newest N")
    parser.add_argument("--full", action="store_true", help="do not shorten values and revisions")
    parser.add_argument("--json", action="store_true", help="print the revisions as a JSON array")


async def run(options: Namespace) -> int:
    async with document_at(options) as (database, doc_id):
        rows = database.history(doc_id, diff=True, limit=options.limit)
        if options.json:
            await print_json_array(_as_row(row) async for row in rows)
            return 0
        async for row in rows:
            print(*_lines(row, options.full), sep="\n")
    return 0


def _as_row(revision: Revision) -> Object:
    return {key: value for key, value in asdict(revision).items() if key != "user" or value}


def _lines(row: Revision, full: bool) -> Iterator[str]:
    rev, *parents = (each if full else short(each) for each in (row.rev, *row.parents))
    if len(parents) > 1:
        origin = "merge of " + " and ".join(parents)
    else:
        origin = f"edit of {parents[0]}" if parents else "created"
    what = "deleted" if row.deleted else origin
    heading = rev, _time(row.timestamp), row.node, what, row.user and f"by {row.user}"
    yield painted("  ".join(filter(None, heading)), YELLOW)
    if row.diff is None:
        yield "  (no diff: this body or its parent's is not kept)"
    for change in row.diff or ():
        yield from change_lines(change, full)


def _time(milliseconds: int) -> str:
    try:
        return datetime.fromtimestamp(milliseconds / 1000, UTC).strftime("%Y-%m-%d %H:%M:%SZ")
    except (ValueError, OverflowError, OSError):
        # A replica may send any number.
        return f"{milliseconds} ms"
