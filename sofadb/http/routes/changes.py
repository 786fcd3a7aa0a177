"""The change feed: normal, longpoll, continuous and eventsource."""

import sys
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from enum import Enum, auto

from aiohttp import web

from sofadb import jsontext
from sofadb.couch.outbound import leaf_ids
from sofadb.database import layout
from sofadb.database.contents import Contents
from sofadb.database.database import Database
from sofadb.database.layout import Change
from sofadb.errors import BadRequest, Forbidden, NotFound, Unauthorized
from sofadb.http import answers, gate
from sofadb.http.call import Call
from sofadb.http.forms import listed_pages, read_form, stream_documents
from sofadb.http.options import Options, is_count
from sofadb.jsontext import Object
from sofadb.merge.values import ABSENT
from sofadb.query.filters import FeedFilter, Filter, make_filter
from sofadb.storage.contract import PAGE_ROWS

_DEFAULT_MILLISECONDS = 60_000
_SHORTEST_HEARTBEAT = 0.01


class _Next(Enum):
    ROWS = auto()
    HEARTBEAT = auto()
    END = auto()


class _Feed:
    """A position in the feed, and how to go on from it."""

    def __init__(self, call: Call, database: Database, options: Options, since: int) -> None:
        self.since = since
        self.pending = 0
        self.left = options.count("limit", sys.maxsize)
        self._call = call
        self._database = database
        self._descending = options.flag("descending")
        self._with_docs = options.flag("include_docs")
        self.form = read_form(options)
        self._all_leaves = options.choice("style", "main_only", "all_docs") == "all_docs"
        self.filter: Filter | None = None
        self._timeout = options.count("timeout", _DEFAULT_MILLISECONDS) / 1000
        self._heartbeat = _heartbeat(options)
        self._quiet_since = time.monotonic()

    async def rows(self) -> AsyncGenerator[list[Object], None]:
        """What has changed since the position, from one snapshot, in pages that are not empty."""
        async with self._database.snapshot() as contents:
            try:
                end = (await contents.state()).seq
            except NotFound:
                self.left = 0
                return
            size = PAGE_ROWS if self.filter else self.left
            pages = contents.changes(self.since, self._descending, size)
            while self.left and (page := await anext(pages, None)) is not None:
                passed = await self.filter(contents, page) if self.filter else page
                if chosen := passed[: self.left]:
                    self.left -= len(chosen)
                    self.since = chosen[-1].seq
                    async for rows in self._render(contents, chosen):
                        yield rows
                    self._quiet_since = time.monotonic()
            if self.left and not self._descending:
                self.since = end
            self.pending = max(0, self.since - 1 if self._descending else end - self.since)

    async def _render(self, contents: Contents, page: list[Change]) -> AsyncIterator[list[Object]]:
        rows = [_row(change, self._all_leaves) for change in page]
        if not self._with_docs:
            yield rows
            return
        async for docs in listed_pages(contents, [change.id for change in page], self.form):
            for row, doc in zip(rows, docs, strict=False):
                row["doc"] = doc
            yield rows[: len(docs)]
            rows = rows[len(docs) :]

    async def wait(self) -> _Next:
        call, service, database = self._call, self._call.service, self._database
        if not self.left or self._descending or service.stopping:
            return _Next.END
        seconds = self._quiet_since + (self._heartbeat or self._timeout) - time.monotonic()
        # It also wakes when its caller's rights may have changed.
        listing = layout.metadata_key(database.name)
        rights = {listing: await database.store.get(listing)}
        if not await self._still_allowed():
            return _Next.END
        if call.login.account:
            rights |= call.login.account.sources
        woken = seconds > 0 and await service.idle(
            database.wait(self.since, rights), min(seconds, gate.seconds_left(call))
        )
        if not await self._still_allowed():
            return _Next.END
        if woken:
            return _Next.ROWS
        self._quiet_since = time.monotonic()
        return _Next.HEARTBEAT if self._heartbeat and not service.stopping else _Next.END

    async def _still_allowed(self) -> bool:
        try:
            await gate.readmit(self._call)
        except (Unauthorized, Forbidden, NotFound):
            return False
        return True

    def ending(self) -> bytes:
        return b'"last_seq":%d,"pending":%d}\n' % (self.since, self.pending)


async def changes(call: Call) -> web.StreamResponse:
    database = await call.database()
    options = await call.options_with_body()
    kind = options.choice("feed", "normal", "longpoll", "continuous", "live", "eventsource")
    since = call.request.headers.get("Last-Event-ID") or options.text("since") or "0"
    if since != "now" and not is_count(since):
        raise BadRequest(f"since must be now, or a seq from this database, not {since!r:.80}")
    start = (await database.contents.state()).seq if since == "now" else int(since)
    feed = _Feed(call, database, options, start)
    feed.filter = await make_filter(database, _choice(options), call.caller)
    if kind == "eventsource":
        return await stream_documents(call, database, feed.form, _events(feed), "text/event-stream")
    chunks = _whole(feed, kind == "longpoll") if kind in ("normal", "longpoll") else _lines(feed)
    return await stream_documents(call, database, feed.form, chunks)


async def _whole(feed: _Feed, patient: bool) -> AsyncGenerator[bytes, None]:
    # Held back for as long as possible, so that a filter that fails can still be an error answer.
    opening, left = b'{"results":[', feed.left
    while True:
        async for chunk in answers.array(feed.rows()):
            yield opening + chunk
            opening = b""
        if opening:
            yield opening
            opening = b""
        if not patient or feed.left < left or (coming := await feed.wait()) is _Next.END:
            break
        if coming is _Next.HEARTBEAT:
            yield b"\n"
    yield b"],\n" + feed.ending()


async def _lines(feed: _Feed) -> AsyncGenerator[bytes, None]:
    async for chunk in _endless(feed, lambda row: jsontext.encode(row) + b"\n", b"\n"):
        yield chunk
    yield b"{" + feed.ending()


def _events(feed: _Feed) -> AsyncGenerator[bytes, None]:
    def event(row: Object) -> bytes:
        return b"data: %b\nid: %d\n\n" % (jsontext.encode(row), row["seq"])

    return _endless(feed, event, b"event: heartbeat\ndata: \n\n")


async def _endless(
    feed: _Feed, frame: Callable[[Object], bytes], heartbeat: bytes
) -> AsyncGenerator[bytes, None]:
    opened = False
    while True:
        async for rows in feed.rows():
            yield b"".join(map(frame, rows))
            # An idle feed must not hold its last page.
            rows.clear()
            opened = True
        if not opened:
            # This sends the headers.
            yield b""
            opened = True
        if (coming := await feed.wait()) is _Next.END:
            return
        if coming is _Next.HEARTBEAT:
            yield heartbeat


def _row(change: Change, all_leaves: bool) -> Object:
    leaves = [{"rev": change.rev}]
    if all_leaves and change.finished:
        leaves = [{"rev": rev} for rev in leaf_ids(change.rev, change.finished)]
    row = {"seq": change.seq, "id": change.id, "changes": leaves}
    return {**row, "deleted": True} if change.deleted else row


def _heartbeat(options: Options) -> float | None:
    text = options.text("heartbeat")
    if text in (None, "false"):
        return None
    milliseconds = _DEFAULT_MILLISECONDS if text == "true" else options.count("heartbeat", 0)
    return max(milliseconds / 1000, _SHORTEST_HEARTBEAT)


def _choice(options: Options) -> FeedFilter:
    name, selector = options.text("filter"), options.json("selector")
    # In the query of a filter function, `doc_ids` may be a parameter of its own.
    holder = options if name == "_doc_ids" else Options({}, options.body)
    ids = holder.strings("doc_ids") if name else None
    return FeedFilter(name, ids, None if selector is ABSENT else selector, dict(options.query))
