"""`sofadb conflicts`."""

import sys
from argparse import Namespace
from collections.abc import AsyncIterator

import msgspec

from sofadb import jsontext
from sofadb.cli.command import AddParser, print_json
from sofadb.cli.display import print_conflicts
from sofadb.cli.documents import database_at
from sofadb.errors import BadRequest
from sofadb.jsontext import Object
from sofadb.merge.entries import Entry
from sofadb.replication.client import Client, new_session

PAGE = 100


class _Row(msgspec.Struct):
    id: str
    rev: str
    conflicts: list[Entry]
    doc: Object


class _Page(msgspec.Struct):
    rows: list[_Row] | None = None


def register(add_parser: AddParser) -> None:
    parser = add_parser(
        "conflicts",
        help="list a database's open conflicts",
        description="Show every clash in a database: the value that the document has now, and the "
        "other one, which a conflict entry keeps. Settle them with `sofadb resolve`. "
        "Exits 0 if there are none, 1 if there are some, and 2 on an error.",
        epilog="example: sofadb conflicts http://127.0.0.1:5984/notes",
    )
    parser.add_argument("url", metavar="URL", help="a database's URL")
    parser.add_argument("--full", action="store_true", help="do not shorten long values")
    parser.add_argument("--json", action="store_true", help="print the documents as a JSON array")
    parser.set_defaults(run=run)


async def run(options: Namespace) -> int:
    count = 0
    async with new_session() as session:
        rows = _conflicted(database_at(session, options.url))
        if options.json:
            print_json(found := [row async for row in rows])
            return 1 if found else 0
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
        if page.rows is None:
            raise BadRequest(f"{database.url} is a document: leave out its id")
        for row in page.rows[:PAGE]:
            yield row
        if len(page.rows) <= PAGE:
            return
        start = {"startkey": jsontext.encode(page.rows[PAGE].id).decode()}
