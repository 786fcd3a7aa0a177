"""Going through each kind of listing a page at a time, with no snapshot held between pages."""

import asyncio
import sys
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from itertools import takewhile
from typing import TypeVar

from msgspec.structs import replace

from sofadb.client.backend import Backend, Seq, ViewPage
from sofadb.client.results import Change, Revision, Row
from sofadb.errors import BadRequest, Unavailable
from sofadb.jsontext import Object
from sofadb.merge.values import same

T = TypeVar("T")
Pages = AsyncGenerator[list[T], None]
Open = Callable[[], Backend]
"""It raises once the directory or the connection is closed."""

PAGE = 100
_POLL_SECONDS = 30.0
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.1, 5.0


async def by_id(
    fetch: Callable[[str | None, int], Awaitable[list[T]]],
    id_of: Callable[[T], str],
    start: str | None,
) -> Pages[T]:
    """An extra row starts the next page. Skipping one would miss a row after a delete."""
    while len(rows := await fetch(start, PAGE + 1)) > PAGE:
        start = id_of(rows.pop())
        yield rows
    yield rows


async def changes(backend: Open, since: Seq, docs: bool) -> Pages[Change]:
    while True:
        rows, since = await backend().changes(since, PAGE, docs, 0)
        yield rows
        if len(rows) < PAGE:
            return


async def live_changes(
    backend: Open,
    since: Seq,
    docs: bool,
    unless_closed: Callable[[Awaitable[list[Change]]], Awaitable[list[Change]]],
) -> Pages[Change]:
    """The first request does not wait, so that `now` is a number before anything can break."""
    rows, since = await backend().changes(since, PAGE, docs, 0)

    async def more(database: Backend) -> list[Change]:
        nonlocal since
        pause = _FIRST_PAUSE_SECONDS
        while True:
            try:
                found, since = await database.changes(since, PAGE, docs, _POLL_SECONDS)
                return found
            except Unavailable:
                await asyncio.sleep(pause := min(2 * pause, _LONGEST_PAUSE_SECONDS))

    while True:
        yield rows
        rows = await unless_closed(more(backend()))


async def history(backend: Open, doc_id: str, diff: bool, limit: int | None) -> Pages[Revision]:
    left, bookmark = count(limit, "limit"), None
    while left:
        rows, bookmark = await backend().history(doc_id, min(left, PAGE), bookmark, diff)
        left = left - len(rows) if bookmark else 0
        yield rows


async def find(backend: Open, query: Object, skip: int, limit: int | None) -> Pages[Object]:
    left, place = count(limit, "limit"), dict[str, object](skip=count(skip, "skip"))
    while left:
        docs, bookmark = await backend().find(query | place | {"limit": min(left, PAGE)})
        left, place = left - PAGE if len(docs) == PAGE else 0, {"bookmark": bookmark}
        yield docs


async def view(backend: Open, design: str, name: str, page: ViewPage) -> Pages[Row]:
    """A page starts at the last row of the one before, and drops what was given of that."""
    last, given, size = Row(None, None), 0, page.limit

    def is_last(row: Row) -> bool:
        return row.id == last.id and same(row.key, last.key)

    while True:
        rows = await backend().view(design, name, page)
        yield rows[min(given, len(list(takewhile(is_last, rows)))) :]
        if len(rows) < page.limit or (rows[-1].id is None and not page.group_level):
            return
        last = rows[-1]
        # A document may emit one key many times.
        given, size = len(list(takewhile(is_last, reversed(rows)))), PAGE
        page = replace(page, start=last.key, start_id=last.id, limit=given + size)


async def window(pages: AsyncIterator[list[T]], skip: int, limit: int | None) -> Pages[T]:
    skip, left = count(skip, "skip"), count(limit, "limit")
    while left and (page := await anext(pages, None)) is not None:
        rows = page[skip : skip + left]
        skip, left = max(0, skip - len(page)), left - len(rows)
        yield rows


def count(value: int | None, name: str) -> int:
    if value is not None and (type(value) is not int or value < 0):
        raise BadRequest(f"{name} must be a whole number, 0 or more, not {value!r:.80}")
    return sys.maxsize // 2 if value is None else value
