"""`sofadb import`."""

import os
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterator
from contextlib import nullcontext

from jsonpointer import JsonPointer, JsonPointerException

from sofadb.cli.arguments import add_database, positive
from sofadb.cli.places import database_at
from sofadb.cli.process import allow_depth
from sofadb.cli.progress import print_above_bar, progress_bar
from sofadb.cli.terminal import print_json, shown
from sofadb.errors import SetupError, SofaError
from sofadb.transfer.importer import EXISTING, Importer, batches, identified, next_batch
from sofadb.transfer.readers import formats
from sofadb.transfer.readers.cells import TYPES
from sofadb.transfer.readers.options import Options
from sofadb.transfer.readers.source import Read, Rejected, Row
from sofadb.transfer.readers.unpacking import Input
from sofadb.transfer.revisions import RevisionImporter, by_document
from sofadb.transfer.summary import Imported
from sofadb.wire.document import Limits
from sofadb.wording.system import os_cause

DESCRIPTION = """\
Read a file into a database, which is created if need be: JSON, JSON Lines,
CSV, .xlsx, GeoJSON, or a dump from CouchDB, PouchDB or MongoDB, also in gzip.
Rows that are there already are left alone. A row from `sofadb export` that you
edited merges with what has changed since.

A bad row is reported with its line, and the rest goes in. Exits 0 if no row
was rejected, 1 if some were, and 2 if the import could not go on."""
EPILOG = """\
examples, with db=http://127.0.0.1:5984/shop:
  sofadb import $db shop.jsonl
  sofadb import $db prices.csv --id-field sku --type price=number
  sofadb import $db prices.csv --id-field sku --existing replace
  sofadb import $db report.csv --encoding cp1252 --header-line 3
  sofadb import $db answer.json --rows /items
  couchbackup --db shop | sofadb import $db - --keep-revisions"""


def configure(parser: ArgumentParser) -> None:
    add_database(parser)
    add = parser.add_argument
    add("file", metavar="FILE", help="the file, or - for standard input")
    add("--id-field", metavar="NAME", help="the field or column with the ids (default: _id)")
    add(
        "--existing",
        choices=EXISTING,
        default="reject",
        help="what to do with a row that differs from its document, and has no _rev to merge from "
        "(default: reject)",
    )
    add("--format", choices=formats.FORMATS, help="default: by the file's name and beginning")
    add("--encoding", metavar="NAME", help="such as cp1252; UTF-8, -16 and -32 are recognised")
    add("--rows", metavar="POINTER", type=_steps, help="where in the JSON the list is: /items")
    add(
        "--keep-revisions",
        action="store_true",
        help="store a dump's revisions as they are, so that devices go on syncing",
    )
    add("--no-attachments", action="store_true", help="ignore the attachments in the file")
    add("--json", action="store_true", help="print the summary as JSON")
    add = parser.add_argument_group("CSV and .xlsx").add_argument
    add("--sheet", metavar="NAME", help="needed if several sheets of a workbook have cells")
    add("--delimiter", metavar="CHAR", type=_delimiter, help="needed if , ; | or tab is not clear")
    add(
        "--header-line",
        metavar="N",
        type=positive,
        help="the header's line; those above are skipped",
    )
    add("--columns", metavar="A,B,C", help="the names, for a file without a header")
    add(
        "--type",
        metavar="COLUMN=TYPE",
        type=_typed,
        action="append",
        default=[],
        help=f"one of {', '.join(TYPES)}; may be repeated. Other columns stay text",
    )
    add("--infer-types", action="store_true", help="give a column a type if all its cells fit it")
    add("--decimal", metavar="MARK", choices=[".", ","], help="the decimal mark: . or ,")
    add("--trim", action="store_true", help="remove the spaces around every cell")


def _delimiter(text: str) -> str:
    text = "\t" if text in ("tab", r"\t") else text
    if len(text) != 1 or text in '"\r\n':
        raise ArgumentTypeError("give one character other than a quote, or the word tab")
    return text


def _steps(text: str) -> tuple[str, ...]:
    try:
        return tuple(JsonPointer(text).parts)
    except JsonPointerException:
        raise ArgumentTypeError("write a JSON Pointer, such as /items or /data/items") from None


def _typed(text: str) -> tuple[str, str]:
    name, _, kind = text.rpartition("=")
    if not name or kind not in TYPES:
        raise ArgumentTypeError(f"write COLUMN=TYPE, where TYPE is one of {', '.join(TYPES)}")
    return name, kind


async def run(options: Namespace) -> int:
    if options.file == "-" and sys.stdin.isatty():
        raise SetupError("standard input is a terminal: name a file, or pipe one in")
    if options.keep_revisions and (options.id_field or options.existing != "reject"):
        raise SetupError("--keep-revisions stores rows as they are: omit --id-field and --existing")
    allow_depth(Limits().depth)
    summary = Imported()
    try:
        await _import(options, summary)
    except SofaError as error:
        summary.error = error.reason
        raise
    finally:
        _report(summary, options.json)
    return 1 if summary.rejected else 0


async def _import(options: Namespace, summary: Imported) -> None:
    with progress_bar("bytes", _size(options.file)) as bar:
        pending = batches(_rows(options, summary, bar.update))
        # A file that cannot be read at all must not leave an empty database behind.
        first = await next_batch(pending)
        async with database_at(options, create=True) as (database, _):
            kind = RevisionImporter if options.keep_revisions else Importer
            importer = kind(database, summary, options.existing, not options.no_attachments)
            await importer.run(first, pending, _print_rejected)


def _size(name: str) -> int | None:
    return os.path.getsize(name) if name != "-" and os.path.isfile(name) else None


def _rows(
    options: Namespace, summary: Imported, on_read: Callable[[int], object]
) -> Iterator[Read]:
    piped = options.file == "-"
    name = "standard input" if piped else options.file
    told = Options(
        format=options.format,
        encoding=options.encoding,
        id_field=options.id_field,
        keep_revisions=options.keep_revisions,
        rows=options.rows,
        sheet=options.sheet,
        delimiter=options.delimiter,
        header_line=options.header_line,
        columns=tuple(options.columns.split(",")) if options.columns else (),
        types=tuple(options.type),
        infer_types=options.infer_types,
        decimal=options.decimal,
        trim=options.trim,
    )
    try:
        with nullcontext(sys.stdin.buffer) if piped else open(name, "rb") as file:
            rows = formats.read(Input(file, on_read), name, told, summary.assume)
            for row in by_document(rows, summary.assume, told.keep_revisions):
                yield (
                    identified(row, row.id_field or told.id_field) if isinstance(row, Row) else row
                )
    except OSError as error:
        raise SetupError(f"cannot read {name}: {os_cause(error)}") from None
    except SofaError as error:
        raise error.at(name) from None


def _print_rejected(row: Rejected) -> None:
    named = f" ({row.id:.80})" if row.id else ""
    print_above_bar(shown(f"rejected: line {row.line}{named}: {row.reason}"))


def _report(summary: Imported, as_json: bool) -> None:
    if as_json:
        print_json(summary)
    elif summary.error is None or summary != Imported(error=summary.error):
        print(summary.headline(), flush=True)
        for note in summary.notes():
            print(shown(note), file=sys.stderr)
