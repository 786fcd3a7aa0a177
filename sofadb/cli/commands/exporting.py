"""`sofadb export`."""

import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import BinaryIO

from sofadb import jsontext
from sofadb.cli.arguments import add_database
from sofadb.cli.places import database_at
from sofadb.cli.progress import progress_bar
from sofadb.cli.swap import whole_file
from sofadb.cli.terminal import print_json, shown
from sofadb.client import Database
from sofadb.errors import BadRequest, SetupError
from sofadb.jsontext import Object
from sofadb.transfer.exporter import Choice, Exported, export_data, export_lines
from sofadb.transfer.sheets import columns, writing
from sofadb.wording.system import os_cause

DESCRIPTION = """\
Write a database's live documents, in the order of their ids and as they are at
one moment: as JSON Lines, with their attachments in base64, or as a table for a
spreadsheet, with nested keys as dotted columns.

Each keeps its _rev, so you can edit the file and `sofadb import` it: your edits
merge with what has changed meanwhile. For histories, use `sofadb backup`."""
EPILOG = """\
examples, with db=http://127.0.0.1:5984/shop:
  sofadb export $db -o shop.jsonl
  sofadb export $db -o shop.xlsx --fields name,price,supplier.city
  sofadb export $db -o cheap.csv --selector '{"price": {"$lt": 5}}'
  sofadb export $db | jq -c '.price += 1' | sofadb import $db -"""

_OTHER_WORKBOOKS = ("xls", "xlsb", "xlsm", "ods", "numbers")


def configure(parser: ArgumentParser) -> None:
    add_database(parser)
    add = parser.add_argument
    add("-o", "--output", metavar="FILE", help="appears once whole (default: standard output)")
    add("--format", choices=("jsonl", *writing.FORMATS), help="default: by FILE's ending, or jsonl")
    add("--fields", metavar="A,B.C", action="append", help="only these, with _id and _rev")
    add("--selector", metavar="JSON", help="only the documents that match it, as in _find")
    add("--no-attachments", action="store_true", help="write attachments' stubs, not their data")
    add("--json", action="store_true", help="with --output, print the summary as JSON")


async def run(options: Namespace) -> int:
    path = None if options.output in (None, "-") else Path(options.output)
    form = options.format or _format_of(path)
    if form == "xlsx" and not path and sys.stdout.isatty():
        raise SetupError("a workbook cannot be shown on a terminal: name a file with --output")
    choice = Choice(
        None if options.selector is None else _selector(options.selector),
        columns.listed(",".join(options.fields)) if options.fields else None,
        not options.no_attachments,
    )
    output = whole_file(path) if path else _standard_output()
    async with database_at(options) as (database, _), output as file:
        # Excel needs the byte-order mark to see UTF-8, but it would trip the tools in a pipe.
        summary = await _export(database, file, form, choice, with_bom=path is not None)
    if path and options.json:
        print_json(summary)
    elif path:
        print(f"documents written: {summary.documents}, attachments: {summary.attachments}")
    if summary.attachments_left_out:
        print(f"attachments left out: {summary.attachments_left_out}", file=sys.stderr)
    for name in summary.unknown_fields:
        print(f"no exported document has the field {shown(name)}", file=sys.stderr)
    for doc_id in summary.too_large_to_import:
        print(f"{shown(doc_id)} is too large to import again: use replicate", file=sys.stderr)
    return 0


def _format_of(path: Path | None) -> str:
    ending = path.suffix[1:].lower() if path else ""
    if ending in _OTHER_WORKBOOKS:
        raise BadRequest(f".{ending} files cannot be written: end the name in .xlsx or .csv")
    return ending if ending in writing.FORMATS else "jsonl"


def _selector(text: str) -> Object:
    selector = jsontext.parse(os.fsencode(text), "--selector")
    if not isinstance(selector, dict):
        raise BadRequest("""--selector must be a JSON object, such as '{"city": "Oslo"}'""")
    return selector


async def _export(
    database: Database, file: BinaryIO, form: str, choice: Choice, with_bom: bool
) -> Exported:
    total = (await database.info()).get("doc_count") if choice.selector is None else None
    # On a terminal, the bar would run into the documents.
    hidden = file.isatty()
    if form == "jsonl":
        with progress_bar("documents", total, hidden) as bar:
            return await export_lines(database, file, choice, bar.update)
    with writing.new_table(form, choice.fields) as table:
        with progress_bar("documents", total, hidden) as bar:
            summary = await export_data(database, table.add, choice, bar.update)
        with progress_bar("rows", summary.documents, hidden) as bar:
            await table.write(file, with_bom, bar.update)
    return summary


@asynccontextmanager
async def _standard_output() -> AsyncIterator[BinaryIO]:
    try:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise SetupError(f"cannot write the output: {os_cause(error)}") from None
