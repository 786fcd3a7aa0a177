"""`sofadb log`."""

from argparse import ArgumentParser, Namespace
from collections.abc import AsyncIterator, Iterator
from datetime import UTC, datetime

import msgspec

from sofadb.cli.arguments import add_document, positive
from sofadb.cli.display import change_lines, short
from sofadb.cli.remote import document_at
from sofadb.cli.terminal import YELLOW, painted, print_json_array
from sofadb.httpclient import Client
from sofadb.jsontext import Object

PAGE = 100
DESCRIPTION = (
    "List a document's revisions, newest first, each with its time, its node and "
    "what changed since its first parent. A merge has several parents. "
    "Deleted documents have a history too."
)
EPILOG = "example: sofadb log http://127.0.0.1:5984/notes/trip -n 5"


class _Row(msgspec.Struct):
    rev: str
    parents: list[str]
    timestamp: int
    node: str
    kind: str
    deleted: bool
    life: int
    available: bool
    diff: list[Object] | None


class _Page(msgspec.Struct):
    revisions: list[_Row]
    bookmark: str | None


def configure(parser: ArgumentParser) -> None:
    add_document(parser)
    parser.add_argument("-n", "--limit", metavar="N", type=positive, help="only the newest N")
    parser.add_argument("--full", action="store_true", help="do not shorten values and revisions")
    parser.add_argument("--json", action="store_true", help="print the revisions as a JSON array")


async def run(options: Namespace) -> int:
    async with document_at(options.url) as document:
        rows = _history(document, options.limit)
        if options.json:
            await print_json_array(rows)
            return 0
        async for row in rows:
            print(*_lines(row, options.full), sep="\n")
    return 0


async def _history(document: Client, limit: int | None) -> AsyncIterator[_Row]:
    after: dict[str, str] = {}
    while limit != 0:
        size = min(PAGE, limit or PAGE)
        page = await document.call(_Page, "GET", "_history", diff="true", limit=size, **after)
        for row in page.revisions:
            yield row
        if page.bookmark is None:
            return
        after = {"bookmark": page.bookmark}
        limit = limit and limit - len(page.revisions)


def _lines(row: _Row, full: bool) -> Iterator[str]:
    rev, *parents = (each if full else short(each) for each in (row.rev, *row.parents))
    if len(parents) > 1:
        origin = "merge of " + " and ".join(parents)
    else:
        origin = f"edit of {parents[0]}" if parents else "created"
    what = "deleted" if row.deleted else origin
    yield painted("  ".join(filter(None, (rev, _time(row.timestamp), row.node, what))), YELLOW)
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
