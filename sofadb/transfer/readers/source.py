"""What every reader takes, the text of a file, and what it yields.

This is the one place that knows of encodings, byte-order marks and line ends.
"""

import codecs
import io
import json
import re
from collections.abc import Callable, Iterator
from typing import IO, TypeAlias

import msgspec

from sofadb.errors import BadRequest
from sofadb.jsontext import Object
from sofadb.transfer.readers.unpacking import ZIP, Stream

MAX_ROW = 64 << 20
"""Characters. A server takes no larger request by default, and this bounds our memory."""
TOO_LONG = f"the row is longer than {MAX_ROW >> 20} MiB"
BLANK = " \t\r\n\ufeff\x1a"
"""Also the byte-order marks of files that were joined, and the end-of-file mark of DOS."""

_HEAD_BYTES = 1 << 20
_CHUNK = 1 << 16
_UNDECODED = "\udc80"
_NOT_ASCII = re.compile(f"[^\\x00-\\x7f{_UNDECODED}]")
_PIPE_IT = "compressed with {0}: pipe it in, as in `{0} -dc FILE | sofadb import URL -`"
_NOT_TEXT = {
    b"\x1f\x8b": "compressed twice: unpack it first",
    b"\xfd7zXZ": _PIPE_IT.format("xz"),
    b"\x28\xb5\x2f\xfd": _PIPE_IT.format("zstd"),
    b"BZh91AY": _PIPE_IT.format("bzip2"),
    ZIP: "a zip file or a workbook inside gzip: unpack it first",
    b"\xd0\xcf\x11\xe0": "an .xls workbook, or one with a password: save it as plain .xlsx",
}


class Row(msgspec.Struct, frozen=True):
    line: int
    doc: Object
    size: int
    cells: bool = False
    """A row of an edited export: `doc` has its cells as they are, under their columns' headers."""
    id_field: str | None = None
    """Where the field that `--id-field` names is now, if it was renamed."""
    typed: bool = False
    """It is from a workbook, which tells text from numbers."""
    leaves: tuple[Object, ...] = ()
    """The document's other leaves, if their revisions are to be kept."""


class Rejected(msgspec.Struct, frozen=True):
    line: int
    reason: str
    id: str | None = None


Read: TypeAlias = Row | Rejected
Assume: TypeAlias = Callable[[str], None]
"""Tells the user what was taken for granted or renamed. A sentence may be told many times."""


def _mark_undecoded(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return _UNDECODED, error.end


codecs.register_error("sofadb.mark", _mark_undecoded)


class Source:
    """The text of a file, to be read once. `head` is its beginning, and every line ends in LF."""

    def __init__(self, file: IO[bytes], encoding: str | None) -> None:
        head = file.read(_HEAD_BYTES)
        for magic, what in _NOT_TEXT.items():
            if head.startswith(magic):
                raise BadRequest(f"it is {what}")
        marked = json.detect_encoding(head)
        has_bom = marked in ("utf-8-sig", "utf-16", "utf-32")
        self._encoding = marked if has_bom else encoding or marked
        try:
            self._text = io.TextIOWrapper(
                io.BufferedReader(Stream(head, file.read)), self._encoding, "sofadb.mark"
            )
            text = codecs.getincrementaldecoder(self._encoding)("sofadb.mark").decode(head)
        except LookupError:
            raise BadRequest(f"--encoding: {encoding!r} is unknown; try cp1252 or utf-8") from None
        except UnicodeError:
            raise BadRequest(f"it is not {self._encoding}: name another with --encoding") from None
        self.head = re.sub(r"\r\n?", "\n", text)
        # A few bad bytes are damage to a row. In a code page, only a few are UTF-8 by chance.
        fault = None if encoding or has_bom else self.fault(text)
        if fault and text.count(_UNDECODED) > len(_NOT_ASCII.findall(text)):
            line = self.head.count("\n", 0, self.head.index(_UNDECODED)) + 1
            raise BadRequest(f"line {line}: {fault}")

    def fault(self, text: str) -> str | None:
        """Why this part of the text cannot be used, if some of its bytes did not decode."""
        if _UNDECODED not in text:
            return None
        return (
            f"the text is not valid {self._encoding.removesuffix('-sig')}: name its encoding, "
            "as in --encoding cp1252 for Western European Windows"
        )

    def chunks(self) -> Iterator[str]:
        return iter(lambda: self._text.read(_CHUNK), "")

    def pieces(self) -> Iterator[str]:
        """Chunks that also end where a line does."""
        return iter(lambda: self._text.readline(_CHUNK), "")

    def lines(self) -> Iterator[tuple[int, str]]:
        """Numbered from 1. A line past `MAX_ROW` is cut, just beyond that."""
        for number, line in enumerate(iter(lambda: self._text.readline(MAX_ROW + 1), ""), 1):
            rest = line
            while rest and not rest.endswith("\n"):
                rest = self._text.readline(_CHUNK)
            yield number, line
