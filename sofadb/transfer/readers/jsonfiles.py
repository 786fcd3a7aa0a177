"""JSON Lines, JSON arrays and `_all_docs` dumps."""

import re
from collections.abc import Iterator

from sofadb import jsontext
from sofadb.errors import BadRequest
from sofadb.transfer.readers.source import BLANK, MAX_ROW, TOO_LONG, Read, Rejected, Row, Source

_CONTENT = r'(?:[^"\\\n]++|\\.)*+'
_IN_STRING = re.compile(_CONTENT)
_IN_VALUE = re.compile(rf'(?:[^"\[\]{{}}]++|"{_CONTENT}")*+')
_BETWEEN = re.compile(r'[^"\[\]{},]*+')
_MEMBER = r'"(?:total_rows|offset|update_seq)"\s*:\s*(?:"[^"]*"|[\w.]+)'

ARRAY = re.compile(r"[\s\ufeff]*\[")
DUMP = re.compile(rf'[\s\ufeff]*\{{\s*(?P<counts>(?:{_MEMBER}\s*,\s*)*)"rows"\s*:\s*\[')
_ENDINGS = {ARRAY: re.compile(""), DUMP: re.compile(rf"(?:,\s*{_MEMBER}\s*)*,?\s*\}}")}
_MAX_FRAME = 1 << 16


def read_lines(source: Source) -> Iterator[Read]:
    for line, text in source.lines():
        if len(text) > MAX_ROW:
            yield Rejected(line, TOO_LONG)
        elif value := text.strip(BLANK):
            yield _parsed(source, line, value)


def read_values(source: Source) -> Iterator[Read]:
    """An array of documents, or documents one after another as `jq` prints them."""
    return _split(source, ARRAY if ARRAY.match(source.head) else None)


def read_dump(source: Source) -> Iterator[Read]:
    for row in _split(source, DUMP):
        if isinstance(row, Rejected):
            yield row
        elif type(doc := row.doc.get("doc")) is dict:
            yield Row(row.line, doc, row.size)
        elif "error" in row.doc:
            yield Rejected(row.line, f"the dump has an error here: {row.doc['error']!r:.80}")
        elif "doc" not in row.doc:
            raise BadRequest(
                f"line {row.line}: the row has no doc: make the dump with "
                "_all_docs?include_docs=true, or add --format json if this is no dump"
            )
        elif doc is None and "id" in row.doc:
            yield Row(row.line, {"_id": row.doc["id"], "_deleted": True}, row.size)
        else:
            yield Rejected(row.line, "the row's doc is not a JSON object")


def _split(source: Source, frame: re.Pattern[str] | None) -> Iterator[Read]:
    splitter = Splitter(frame)
    for chunk in source.chunks():
        for line, text in splitter.feed(chunk):
            yield _parsed(source, line, text)
    splitter.close()


def _parsed(source: Source, line: int, text: str) -> Read:
    if fault := source.fault(text):
        return Rejected(line, fault)
    try:
        doc = jsontext.parse(text.encode(errors="surrogatepass"), "the row")
    except BadRequest as error:
        return Rejected(line, error.reason)
    if type(doc) is not dict:
        return Rejected(line, f"the row is not a JSON object: {text:.40}")
    return Row(line, doc, len(text))


class Splitter:
    """The items of an `ARRAY`, the rows of a `DUMP`, or with no frame, values in a row.

    A streaming parser would stop at the first bad value, and know no line numbers. This follows
    only brackets and quotes, so each value can be parsed, and rejected, by itself.
    """

    def __init__(self, frame: re.Pattern[str] | None) -> None:
        self._frame = frame
        self._opening: str | None = "" if frame else None
        self._ending: str | None = None
        self._parts: list[str] = []
        self._size = 0
        self._line = 1
        self._depth = 0
        self._quoted = self._escaped = False

    def feed(self, text: str) -> Iterator[tuple[int, str]]:
        """The values that `text` completes, each with its first line."""
        if self._frame and self._opening is not None:
            text = self._opening + text
            if not (opening := self._frame.match(text)):
                if len(text) > _MAX_FRAME:
                    self.close()
                self._opening = text
                return
            self._line += opening[0].count("\n")
            self._opening, text = None, text[opening.end() :]
        if self._ending is None:
            yield from self._split(text)
        else:
            self._ending = (self._ending + text).strip(BLANK)[:_MAX_FRAME]

    def close(self) -> None:
        """Raise unless the text was whole."""
        if self._opening is not None:
            raise BadRequest('line 1: a list of "rows" was expected, as _all_docs answers')
        if self._ending is None:
            if self._frame or "".join(self._parts).strip(BLANK):
                raise self._broken("the JSON breaks off: it is cut short, or a bracket is missing")
        elif not (self._frame and _ENDINGS[self._frame].fullmatch(self._ending.strip(BLANK))):
            raise self._broken(
                "the list ends here, but the text does not end with it; "
                "if each line is a document, add --format jsonl"
            )

    def _split(self, text: str) -> Iterator[tuple[int, str]]:
        start = at = 0
        while at < len(text):
            if self._escaped:
                self._escaped, at = False, at + 1
                continue
            skip = _IN_STRING if self._quoted else _IN_VALUE if self._depth else _BETWEEN
            skipped = skip.match(text, at)
            assert skipped
            at = skipped.end() + 1
            mark = text[at - 1 : at]
            if not mark:
                break
            if mark == '"':
                self._quoted = not self._quoted
            elif mark == "\\":
                self._escaped = True
            elif mark == "\n":
                self._parts.append(text[start:at])
                raise self._broken("a string in this value is not closed on its line")
            elif mark in "[{":
                self._depth += 1
            elif self._depth:
                self._depth -= 1
                if not self._depth:
                    yield from self._take(text[start:at])
                    start = at
            else:
                yield from self._take(text[start : at - 1])
                start = at
                if mark == "]" and self._frame:
                    self._ending = text[at:]
                    return
                if mark != ",":
                    raise self._broken(f"this {mark} closes nothing")
        self._parts.append(text[start:])
        self._size += len(text) - start
        if self._size > MAX_ROW:
            raise self._broken(f"{TOO_LONG}, or a bracket is missing")

    def _take(self, last: str) -> Iterator[tuple[int, str]]:
        text = "".join([*self._parts, last])
        line = self._first_line(text)
        self._parts, self._size = [], 0
        self._line += text.count("\n")
        if value := text.strip(BLANK):
            yield line, value

    def _first_line(self, text: str) -> int:
        return self._line + text.count("\n", 0, len(text) - len(text.lstrip(BLANK)))

    def _broken(self, reason: str) -> BadRequest:
        return BadRequest(f"line {self._first_line(''.join(self._parts))}: {reason}")
