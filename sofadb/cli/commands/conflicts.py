"""`sofadb conflicts`."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import AsyncIterator

import msgspec

from sofadb import jsontext
from sofadb.cli.arguments import add_database
from sofadb.cli.display import print_conflicts
from sofadb.cli.remote import database_at, read_info
from sofadb.cli.terminal import print_json_array
from sofadb.httpclient import Client
from sofadb.jsontext import Object
from sofadb.merge.entries import Entry

PAGE = 100
DESCRIPTION = (
    "Show every clash in a database: the value that the document has now, and the "
    "other one, which a conflict entry keeps. Settle them with `sofadb resolve`. "
    "Exits 0 if there are none, 1 if there are some, and 2 on an error."
)
EPILOG = "example: sofadb conflicts http://127.0.0.1:5984/notes"


class _Row(msgspec.Struct):
    id: str
    rev: str
    conflicts: list[Entry]
    doc: Object


class _Page(msgspec.Struct):
    rows: list[_Row]


def configure(parser: ArgumentParser) -> None:
    add_database(parser)
    parser.add_argument("--full", action="store_true", help="do not shorten long values")
    parser.add_argument("--json", action="store_true", help="print the documents as a JSON array")


async def run(options: Namespace) -> int:
    count = 0
    async with database_at(options.url) as database:
        await read_info(database)
        rows = _conflicted(database)
        if options.json:
            return 1 if await print_json_array(rows) else 0
        async for row in rows:
            count += 1
            print_conflicts(row.id, row.rev, row.conflicts, row.doc, options.full)
    sys.stdout.flush()
    print(f"documents with conflicts: {count}" if count else "no conflicts", file=sys.stderr)
    return 1 if count else 0


async def _conflicted(database: Client) -> AsyncIterator[_Row]:
    start: dict[str, str] = {}
    while True:
        # The extra row starts the next page: `skip` would miss one after a resolve meanwhile.
        page = await database.call(
            _Page, "GET", "_conflicts", include_docs="true", limit=PAGE + 1, **start
        )
        for row in page.rows[:PAGE]:
            yield row
        if len(page.rows) <= PAGE:
            return
        start = {"startkey": jsontext.encode(page.rows[PAGE].id).decode()}
