"""Reading a file as `sofadb import` does, without a database."""

import io

from sofadb.transfer.readers import formats
from sofadb.transfer.readers.options import Options
from sofadb.transfer.readers.source import Row
from sofadb.transfer.readers.unpacking import Input
from sofadb.transfer.summary import Imported


class Pipe(io.BytesIO):
    def seekable(self):
        return False

    def seek(self, *_):
        raise io.UnsupportedOperation


def rows(data, suffix="", summary=None, **options):
    """A file without a suffix comes through a pipe."""
    file = (io.BytesIO if suffix else Pipe)(data.encode() if isinstance(data, str) else data)
    assume = (summary or Imported()).assume
    return formats.read(Input(file, int), f"file{suffix}", Options(**options), assume)


def read(data, suffix="", **options):
    """The documents, with a line number in place of each rejected row."""
    return [row.doc if isinstance(row, Row) else row.line for row in rows(data, suffix, **options)]


def assumed(data, suffix="", **options):
    summary = Imported()
    list(rows(data, suffix, summary, **options))
    return "\n".join(summary.assumed)
