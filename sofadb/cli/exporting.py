"""`sofadb export`."""

import os
import sys
import tempfile
from argparse import Namespace, RawDescriptionHelpFormatter
from collections.abc import Iterator
from contextlib import aclosing, contextmanager
from pathlib import Path
from typing import IO

import msgspec

from sofadb import jsontext
from sofadb.cli.command import AddParser, print_json, progress_bar, shown
from sofadb.cli.readers.rows import MAX_ROW
from sofadb.cli.transfer.listing import Listed, listing
from sofadb.errors import SetupError
from sofadb.history.attachments import FIELD
from sofadb.jsontext import Object
from sofadb.replication.client import Client, doc_path, new_session

_DESCRIPTION = """\
Write a database's live documents as JSON Lines: one on each line, in the order
of their ids, as they are at one moment, with their attachments in base64.

Each keeps its _rev, so you can edit the file and `sofadb import` it: your edits
merge with what has changed meanwhile. For histories, use `sofadb backup`."""
_EPILOG = """\
examples, with db=http://127.0.0.1:5984/shop:
  sofadb export $db -o shop.jsonl
  sofadb export $db | jq -c '.price += 1' | sofadb import $db -"""


class _Info(msgspec.Struct):
    doc_count: int


class _Files(msgspec.Struct):
    stubs: Object = msgspec.field(default={}, name=FIELD)


class _Summary(msgspec.Struct):
    documents: int = 0
    attachments: int = 0
    attachments_left_out: int = 0
    too_large_to_import: list[str] = []


def register(add_parser: AddParser) -> None:
    parser = add_parser(
        "export",
        help="write a database's documents as JSON Lines",
        description=_DESCRIPTION,
        epilog=_EPILOG,
        formatter_class=RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("url", metavar="URL", help="a database's URL")
    add("-o", "--output", metavar="FILE", help="appears once whole (default: standard output)")
    add("--no-attachments", action="store_true", help="write attachments' stubs, not their data")
    add("--json", action="store_true", help="with --output, print the summary as JSON")
    parser.set_defaults(run=run)


async def run(options: Namespace) -> int:
    path = None if options.output in (None, "-") else Path(options.output)
    async with new_session() as session:
        client = Client(session, options.url)
        client.parent()
        try:
            with _output(path) as file:
                summary = await _export(client, file, not options.no_attachments)
        except BrokenPipeError:
            raise
        except OSError as error:
            raise SetupError(f"cannot write {path or 'the output'}: {error.strerror}") from None
    if path and options.json:
        print_json(summary)
    elif path:
        print(f"documents written: {summary.documents}, attachments: {summary.attachments}")
    if summary.attachments_left_out:
        print(f"attachments left out: {summary.attachments_left_out}", file=sys.stderr)
    for doc_id in summary.too_large_to_import:
        print(f"{shown(doc_id)} is too large to import again: use replicate", file=sys.stderr)
    return 0


@contextmanager
def _output(path: Path | None) -> Iterator[IO[bytes]]:
    if path is None:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    if path.exists() and not path.is_file():
        raise SetupError(f"{path} is not a regular file")
    descriptor, name = tempfile.mkstemp(".partial", f"{path.name}.", path.parent)
    try:
        with open(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        os.replace(name, path)
    finally:
        Path(name).unlink(missing_ok=True)


async def _export(client: Client, file: IO[bytes], attachments: bool) -> _Summary:
    summary, info = _Summary(), await client.call(_Info, "GET")
    with progress_bar("documents", info.doc_count) as bar:
        async with aclosing(listing(client)) as rows:
            async for row in rows:
                count = len(jsontext.parse_as(_Files, row.doc, "a document").stubs)
                if count and attachments:
                    summary.attachments += count
                    if await _copy_with_attachments(client, row, file) > MAX_ROW:
                        summary.too_large_to_import.append(row.key)
                else:
                    summary.attachments_left_out += count
                    file.write(row.doc)
                file.write(b"\n")
                summary.documents += 1
                bar.update()
    return summary


async def _copy_with_attachments(client: Client, row: Listed, file: IO[bytes]) -> int:
    """By a request of its own, so that no file is ever in memory whole. Returns the size."""
    size, path = 0, doc_path(row.key)
    async with client.open("GET", path, rev=row.value.rev, attachments="true") as response:
        async for chunk in response.content.iter_any():
            size += file.write(chunk.replace(b"\n", b""))
    return size
