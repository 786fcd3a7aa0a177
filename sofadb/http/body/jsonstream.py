"""Finding one's way through JSON as it arrives, without decoding it.

Streaming parsers call back for every value, build each string whole, and stop at the first fault.
This follows only quotes and brackets, so it passes over any size or depth in flat memory. It checks
nothing: whatever is kept of the text must still be parsed.
"""

import codecs
import json
import re
from array import array
from collections.abc import AsyncIterator, Callable
from itertools import accumulate
from typing import NamedTuple, TypeAlias

from sofadb.errors import BadRequest, SofaError
from sofadb.jsontext import Quoting, punctuation
from sofadb.wording.syntax import bad_encoding

Keep: TypeAlias = Callable[[bytes], object]
"""Is given the text that the stream passes over."""

BODY = "the request body"
_PIECE_BYTES = 128 << 10
_KEY_BYTES = 128
"""No key that is sought is longer, however it is escaped."""
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_SPACE = re.compile(rb"[ \t\r\n]*+")
_SCALAR = re.compile(rb"[^ \t\r\n,\]}]*+")


class Unreadable(BadRequest):
    """The request as a whole is at fault, and says nothing about any document in it."""


def _shallow(levels: int) -> bytes:
    inner = b"|" + _shallow(levels - 1) if levels else b""
    return rb'[\[{](?:[^"\[\]{}]++|"[^"\\]*+(?:\\.[^"\\]*+)*+"%b)*+[\]}]' % inner


_SHALLOW = re.compile(_shallow(4))
_SHALLOW_BYTES = 2048
"""The pattern is the quicker way through a small array or object, and `_Place` through the rest."""


class Keys:
    """Names to look for, in any spelling. What is found may yet be part of a longer string."""

    def __init__(self, *names: str) -> None:
        spellings = (
            f"(?P<{name}>" + "".join(rf"(?:{c}|\\u00(?i:{ord(c):x}))" for c in name) + ")"
            for name in names
        )
        self._pattern = re.compile(rf'"(?:{"|".join(spellings)})"(?=\s*+(?::|\Z))'.encode())
        self._signs = {b"\\", *(name[0].encode() for name in names)}

    def search(self, text: bytes, start: int, stop: int) -> re.Match[bytes] | None:
        """The first that starts before `stop`. Its `lastgroup` is the name."""
        end = stop + _KEY_BYTES
        # The pattern stops at every quote, so it is slow to find nothing.
        if all(text.find(sign, start, end) < 0 for sign in self._signs):
            return None
        found = self._pattern.search(text, start, end)
        return found if found and found.start() < stop else None


class _Place(NamedTuple):
    depth: int = 1
    quoting: Quoting = Quoting()

    def after(self, piece: bytes) -> "_Place | None":
        """None if the outermost bracket closes in `piece`."""
        marks, _, quoting = punctuation(piece, self.quoting)
        steps = marks.translate(_STEPS, b",:").replace(b"\x01\xff", b"")
        closing = steps.count(b"\xff")
        if closing >= self.depth and min(accumulate(array("b", steps))) <= -self.depth:
            return None
        return _Place(self.depth + len(steps) - 2 * closing, quoting)

    def walk(self, text: bytes, start: int, stop: int, first: int) -> "tuple[_Place | None, int]":
        """Go to `stop`, or else return None and the end of the outermost bracket.

        The steps double from `first` until one passes the end, and then halve to find it.
        """
        place, size, overshot = self, first, False
        while start < stop:
            end = min(start + size, stop)
            if further := place.after(text[start:end]):
                place, start = further, end
                size = size if overshot else min(2 * size, _PIECE_BYTES)
            elif end - start == 1:
                return None, end
            else:
                size, overshot = (end - start) // 2, True
        return place, stop


def end_of_container(text: bytes, start: int) -> int | None:
    """Just past the array or object that opens at `start`, if it closes within `text`."""
    if found := _SHALLOW.match(text, start, start + _SHALLOW_BYTES):
        return found.end()
    place, end = _Place().walk(text, start + 1, len(text), _SHALLOW_BYTES)
    return None if place else end


async def as_utf8(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """What `jsontext.to_utf8` does, for a stream."""
    head = b""
    while len(head) < 4 and (chunk := await anext(chunks, None)) is not None:
        head += chunk
    encoding = json.detect_encoding(head)
    if encoding.startswith("utf-8"):
        yield head.removeprefix(codecs.BOM_UTF8)
        async for chunk in chunks:
            yield chunk
        return
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        yield decoder.decode(head).encode()
        async for chunk in chunks:
            yield decoder.decode(chunk).encode()
        decoder.decode(b"", final=True)
    except UnicodeError:
        raise Unreadable(bad_encoding(BODY, encoding)) from None


class JsonStream:
    def __init__(self, chunks: AsyncIterator[bytes]) -> None:
        self._chunks = chunks
        self._text = b""
        self._at = 0
        self._failure: SofaError | None = None

    async def peek(self, keep: Keep) -> bytes:
        """Pass over white space, and show the byte after it. Empty at the end."""
        while True:
            if (byte := self._text[self._at : self._at + 1]) not in b" \t\r\n":
                return byte
            if byte:
                self._pass(_SPACE, keep)
            elif not await self._more():
                return b""

    def take(self, size: int = 1) -> bytes:
        """Pass over what `peek` or `container` has shown."""
        self._at += size
        return self._text[self._at - size : self._at]

    def container(self) -> bytes | None:
        """Show the array or object that comes next, if all of it has arrived."""
        end = end_of_container(self._text, self._at)
        return None if end is None else self._text[self._at : end]

    async def string(self) -> AsyncIterator[bytes]:
        """Pass over the string that comes next. Yields what is between its quotes, as spelled."""
        self._at, size = self._at + 1, _KEY_BYTES
        while True:
            masked = piece = self._text[self._at : self._at + size]
            if b"\\" in piece:
                masked = piece.replace(b"\\\\", b"__").replace(b'\\"', b"__")
            if (end := masked.find(b'"')) >= 0:
                self._at += end + 1
                yield piece[:end]
                return
            size = min(8 * size, _PIECE_BYTES)
            if whole := len(piece) - masked.endswith(b"\\"):
                yield self.take(whole)
            elif not await self._more():
                raise _truncated()

    async def value(self, keep: Keep) -> None:
        """Pass over the value that comes next."""
        first = await self.peek(keep)
        if first == b'"':
            keep(b'"')
            async for piece in self.string():
                keep(piece)
            keep(b'"')
        elif first in (b"[", b"{"):
            async for _ in self.members(None, keep):
                pass
        else:
            self._pass(_SCALAR, keep)
            while self._at == len(self._text) and await self._more():
                self._pass(_SCALAR, keep)

    async def members(self, keys: Keys | None, keep: Keep, depth: int = 1) -> AsyncIterator[str]:
        """Pass over the object that comes next, and stop after each of `keys` and its colon.

        The caller may then pass over that value itself. `depth` is 1 for the object's own members.
        """
        keep(self.take())
        place: _Place | None = _Place()
        size = _KEY_BYTES
        while place:
            text, start = self._text, self._at
            # The last bytes may be the start of a key, so they wait for the next chunk.
            stop = min(start + size, len(text) - _KEY_BYTES)
            if stop <= start:
                if place.after(text[start:]):
                    if not await self._more():
                        raise _truncated()
                    continue
                stop = len(text)
            if found := keys.search(text, start, stop) if keys else None:
                stop, size = found.start(), _KEY_BYTES
            else:
                size = min(4 * size, _PIECE_BYTES)
            place, end = place.walk(text, start, stop, _PIECE_BYTES)
            keep(self.take(end - start))
            if not (place and found):
                continue
            if place.depth > depth:
                # Nested objects may be full of such keys, so go straight to their end.
                inner = place._replace(depth=place.depth - depth)
                inside, end = inner.walk(text, end, len(text), _KEY_BYTES)
                keep(self.take(end - self._at))
                place = inside._replace(depth=inside.depth + depth) if inside else _Place(depth)
                continue
            if place != (depth, Quoting()):
                keep(quote := self.take())
                place = place.after(quote)
                continue
            keep(self.take(len(found[0])))
            if await self.peek(keep) == b":":
                keep(self.take())
                yield str(found.lastgroup)

    async def items(self, keep: Keep) -> AsyncIterator[bytes]:
        """Pass over the array that comes next. The caller must pass over each item in turn.

        Yields an item's first byte. `keep` is given only the white space between them.
        """
        self.take()
        first = await self.peek(keep)
        mark = self.take() if first == b"]" else b","
        while mark == b"," and (first := await self.peek(keep)) not in b",]}":
            yield first
            await self.peek(keep)
            mark = self.take()
        if mark != b"]":
            raise Unreadable(f"{BODY} is not valid JSON: a list lacks an item, a comma or its ]")

    async def rest(self, keep: Keep) -> None:
        while await self.peek(keep):
            keep(self.take(len(self._text) - self._at))

    def _pass(self, pattern: re.Pattern[bytes], keep: Keep) -> None:
        if found := pattern.match(self._text, self._at):
            keep(self.take(found.end() - self._at))

    async def _more(self) -> bool:
        """A failure repeats, so it still ends the request if it was taken for one document's."""
        if self._failure:
            raise self._failure
        try:
            chunk = await anext(self._chunks, None)
        except SofaError as error:
            self._failure = error
            raise
        if chunk is not None:
            self._text, self._at = self._text[self._at :] + chunk, 0
        return chunk is not None


def _truncated() -> Unreadable:
    return Unreadable(f"{BODY} is not valid JSON: it ends too soon: close every quote and bracket")
