"""`sofadb conflicts`."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import AsyncIterator

from sofadb.cli.arguments import add_database
from sofadb.cli.display import print_conflicts
from sofadb.cli.places import database_at
from sofadb.cli.terminal import print_json_array
from sofadb.client import Database, paging
from sofadb.client.backend import ConflictRow

DESCRIPTION = (
    "Show every clash in a database: the value that the document has now, and the "
    "other one, which a conflict entry keeps. Settle them with `sofadb resolve`. "
    "Exits 0 if there are none, 1 if there are some, and 2 on an error."
)
EPILOG = "example: sofadb conflicts http://127.0.0.1:5984/notes"


def configure(parser: ArgumentParser) -> None:
    add_database(parser)
    parser.add_argument("--full", action="store_true", help="do not shorten long values")
    parser.add_argument("--json", action="store_true", help="print the documents as a JSON array")


async def run(options: Namespace) -> int:
    count = 0
    async with database_at(options) as (database, _):
        if options.json:
            return 1 if await print_json_array(_rows(database)) else 0
        async for document in database.conflicts():
            count += 1
            print_conflicts(document, options.full)
    sys.stdout.flush()
    print(f"documents with conflicts: {count}" if count else "no conflicts", file=sys.stderr)
    return 1 if count else 0


async def _rows(database: Database) -> AsyncIterator[ConflictRow]:
    """With their entries as HTTP gives them, which the API turns into clashes."""
    async for page in paging.by_id(database._backend().conflicts, lambda row: row.id, None):
        for row in page:
            yield row
