"""`sofadb export`."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import BinaryIO

from sofadb.cli.arguments import add_database
from sofadb.cli.places import database_at
from sofadb.cli.progress import progress_bar
from sofadb.cli.swap import whole_file
from sofadb.cli.terminal import print_json, shown
from sofadb.errors import SetupError
from sofadb.transfer.exporter import export

DESCRIPTION = """\
Write a database's live documents as JSON Lines: one on each line, in the order
of their ids, as they are at one moment, with their attachments in base64.

Each keeps its _rev, so you can edit the file and `sofadb import` it: your edits
merge with what has changed meanwhile. For histories, use `sofadb backup`."""
EPILOG = """\
examples, with db=http://127.0.0.1:5984/shop:
  sofadb export $db -o shop.jsonl
  sofadb export $db | jq -c '.price += 1' | sofadb import $db -"""


def configure(parser: ArgumentParser) -> None:
    add_database(parser)
    add = parser.add_argument
    add("-o", "--output", metavar="FILE", help="appears once whole (default: standard output)")
    add("--no-attachments", action="store_true", help="write attachments' stubs, not their data")
    add("--json", action="store_true", help="with --output, print the summary as JSON")


async def run(options: Namespace) -> int:
    path = None if options.output in (None, "-") else Path(options.output)
    output = whole_file(path) if path else _standard_output()
    async with database_at(options) as (database, _), output as file:
        total = (await database.info()).get("doc_count")
        # On a terminal, the bar would run into the documents.
        with progress_bar("documents", total, file.isatty()) as bar:
            summary = await export(database, file, not options.no_attachments, bar.update)
    if path and options.json:
        print_json(summary)
    elif path:
        print(f"documents written: {summary.documents}, attachments: {summary.attachments}")
    if summary.attachments_left_out:
        print(f"attachments left out: {summary.attachments_left_out}", file=sys.stderr)
    for doc_id in summary.too_large_to_import:
        print(f"{shown(doc_id)} is too large to import again: use replicate", file=sys.stderr)
    return 0


@asynccontextmanager
async def _standard_output() -> AsyncIterator[BinaryIO]:
    try:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise SetupError(f"cannot write the output: {error.strerror}") from None
