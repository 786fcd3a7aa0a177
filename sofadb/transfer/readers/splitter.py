"""Cutting a stream of JSON text into the items of one list in it."""

import re
from collections.abc import Iterator
from typing import TypeAlias

from jsonpointer import JsonPointer

from sofadb import jsontext
from sofadb.errors import BadRequest
from sofadb.transfer.readers.source import BLANK, MAX_ROW, TOO_LONG

Steps: TypeAlias = tuple[str, ...]
"""The way to a list, as in a JSON Pointer."""
ARRAY: Steps = ()
DUMP: Steps = ("rows",)

_CONTENT = r'(?:[^"\\\n]++|\\.)*+'
_IN_STRING = re.compile(_CONTENT)
_IN_VALUE = re.compile(rf'(?:[^"\[\]{{}}]++|"{_CONTENT}")*+')
_BETWEEN = re.compile(r'[^"\[\]{},]*+')
_MEMBER = re.compile(rf'("{_CONTENT}")\s*:\s*(.*)', re.DOTALL)
_MAX_BESIDE = 20


def pointer(steps: Steps) -> str:
    return str(JsonPointer.from_parts(steps).path)


class Splitter:
    """The items of the list at `steps` in each value of a text, or with None, the values.

    A streaming parser would stop at the first bad value, and know no line numbers. This follows
    only brackets and quotes, so each item can be parsed, and rejected, by itself.
    """

    def __init__(self, steps: Steps | None, line: int = 1) -> None:
        self._steps = steps
        self.values = self.lists = 0
        """How many values of the text have begun, and how many of their lists."""
        self.beside: dict[str, str] = {}
        """Some members that were passed on the way, each with its text if it is short and flat."""
        self._open: list[str] = []
        """The brackets that are open on the way to the list, and its own."""
        self._places: list[int] = []
        """How many commas each of those has had."""
        self._parts: list[str] = []
        self._size = 0
        self._line = line
        self._depth = 0
        """Of the brackets in an item, or in a value that is passed."""
        self._quoted = self._escaped = False

    @property
    def _in_list(self) -> bool:
        return self._steps is None or len(self._open) > len(self._steps)

    def feed(self, text: str) -> Iterator[tuple[int, str]]:
        """The items that `text` completes, each with its first line."""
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
            elif mark in "[{" and (self._depth or self._in_list):
                self._depth += 1
            elif self._depth:
                self._depth -= 1
                if not self._depth:
                    line, item = self._take(text[start:at])
                    start = at
                    if self._in_list:
                        yield line, item
            else:
                line, before = self._take(text[start : at - 1])
                start = at
                if not self._in_list:
                    self._pass(line, before, mark)
                elif before:
                    yield line, before
                if mark in "]}":
                    self._leave(mark)
        self._parts.append(text[start:])
        self._size += len(text) - start
        if self._depth and not self._in_list:
            self._take("")
        if self._size > MAX_ROW:
            raise self._broken(f"{TOO_LONG}: mend its brackets, or name its list with --rows")

    def close(self) -> None:
        """Raise unless the text was whole."""
        if self._open or self._depth or "".join(self._parts).strip(BLANK):
            if self.lists and not self._open:
                raise self._goes_on(self._first_line("".join(self._parts)))
            raise self._broken("the JSON breaks off: it is cut short, or a bracket is missing")
        if self._steps is not None and not self.lists:
            raise self._no_list(self._line)
        if self._steps == DUMP and "error" in self.beside:
            raise self._broken(f"the list ends with the error {self.beside['error']}")

    def _pass(self, line: int, before: str, mark: str) -> None:
        """Take one step outside the list: go into the bracket that leads there, or past it."""
        assert self._steps is not None
        level, step = len(self._open), str(self._places[-1]) if self._places else ""
        if not level:
            if before or mark not in ("[{" if self._steps else "["):
                raise self._goes_on(line) if self.lists else self._no_list(line)
            self.values += 1
        elif self._open[-1] == "{" and (before or mark in "[{"):
            if not (member := _MEMBER.fullmatch(before)):
                raise BadRequest(f'line {line}: a "name": was expected, not {before or mark:.40}')
            step = jsontext.parse(member[1].encode(errors="replace"), f"line {line}: a name")
            if step != self._steps[level - 1] and len(self.beside) < _MAX_BESIDE:
                self.beside[step] = member[2][:80]
        if mark == ",":
            self._places[-1] += 1
        elif mark in "[{":
            is_last = level == len(self._steps)
            if (level and step != self._steps[level - 1]) or (is_last and mark == "{"):
                self._depth = 1
            else:
                self._open.append(mark)
                self._places.append(0)
                self.lists += is_last

    def _leave(self, mark: str) -> None:
        if not self._open or self._open.pop() + mark not in ("[]", "{}"):
            raise self._broken(f"this {mark} closes nothing")
        self._places.pop()
        if not self._open and self.lists < self.values:
            raise self._no_list(self._line)

    def _take(self, last: str) -> tuple[int, str]:
        text = "".join([*self._parts, last])
        line = self._first_line(text)
        self._parts, self._size = [], 0
        self._line += text.count("\n")
        return line, text.strip(BLANK)

    def _first_line(self, text: str) -> int:
        return self._line + text.count("\n", 0, len(text) - len(text.lstrip(BLANK)))

    def _broken(self, reason: str) -> BadRequest:
        return BadRequest(f"line {self._first_line(''.join(self._parts))}: {reason}")

    def _no_list(self, line: int) -> BadRequest:
        place = f"at {pointer(self._steps)}" if self._steps else "here"
        seen = f" (the keys on the way include {list(self.beside)!r:.200})" if self.beside else ""
        return BadRequest(f"line {line}: there is no list {place}{seen}")

    def _goes_on(self, line: int) -> BadRequest:
        return BadRequest(
            f"line {line}: the list has ended, but the text does not end with it; "
            "if each line is a document, add --format jsonl"
        )
