"""The change feed: normal, longpoll, continuous and eventsource."""

import sys
import time
from collections.abc import AsyncGenerator, Callable
from enum import Enum, auto

from sofadb import jsontext
from sofadb.errors import Forbidden, NotFound, NotReady, Unauthorized
from sofadb.http import answers, gate
from sofadb.http.answers import Reply
from sofadb.http.call import Call
from sofadb.http.options import Options, read_options
from sofadb.merge.values import ABSENT
from sofadb.service import Feed, FeedFilter, FeedOptions, FeedRow

_DEFAULT_MILLISECONDS = 60_000
_SHORTEST_HEARTBEAT = 0.01


class _Next(Enum):
    ROWS = auto()
    HEARTBEAT = auto()
    END = auto()


class _Follower:
    """A client on the feed, and how long it waits for more."""

    def __init__(self, call: Call, feed: Feed, options: Options) -> None:
        self.feed = feed
        self._call = call
        self._timeout = options.count("timeout", _DEFAULT_MILLISECONDS) / 1000
        self._heartbeat = _heartbeat(options)
        self._quiet_since, self._left = time.monotonic(), feed.left

    async def wait(self) -> _Next:
        call, server, feed = self._call, self._call.server, self.feed
        if not feed.left or feed.options.descending or server.stopping:
            return _Next.END
        if feed.left < self._left:
            self._quiet_since, self._left = time.monotonic(), feed.left
        seconds = self._quiet_since + (self._heartbeat or self._timeout) - time.monotonic()
        if not (feed.is_watching_rights or await self._still_allowed()):
            return _Next.END
        woken = seconds > 0 and await server.idle(
            feed.wait(), min(seconds, call.login.seconds_left)
        )
        unchanged = call.login.seconds_left > 0 and await feed.rights_stand()
        if not (unchanged or await self._still_allowed()):
            return _Next.END
        if woken:
            return _Next.ROWS
        self._quiet_since = time.monotonic()
        return _Next.HEARTBEAT if self._heartbeat and not server.stopping else _Next.END

    async def _still_allowed(self) -> bool:
        await self.feed.watch_rights()
        try:
            return (await gate.readmit(self._call)).resume(self.feed)
        except (Unauthorized, Forbidden, NotFound, NotReady):
            return False

    def ending(self) -> bytes:
        return b'"last_seq":%b,"pending":%d}\n' % (
            jsontext.encode(self.feed.last_seq),
            self.feed.pending,
        )


async def changes(call: Call) -> Reply:
    options = await call.options_with_body()
    kind = options.choice("feed", "normal", "longpoll", "continuous", "live", "eventsource")
    read = read_options(options)
    asked = FeedOptions(
        _since(call, options),
        options.count("limit", sys.maxsize),
        options.flag("descending"),
        options.choice("style", "main_only", "all_docs") == "all_docs",
        read if options.flag("include_docs") else None,
        _filter(options),
    )
    follower = _Follower(call, await call.database.changes(asked), options)
    if kind == "normal":
        return await answers.documents(call, read, _whole(follower, patient=False))
    if kind == "eventsource":
        events = answers.filled(call, read, _events(follower))
        return await answers.stream(call, events, "text/event-stream")
    chunks = _whole(follower, patient=True) if kind == "longpoll" else _lines(follower)
    return await answers.stream(call, answers.filled(call, read, chunks))


async def _whole(follower: _Follower, patient: bool) -> AsyncGenerator[bytes, None]:
    # Held back for as long as possible, so that a filter that fails can still be an error answer.
    opening, left, coming = b'{"results":[', follower.feed.left, _Next.ROWS
    while coming is not _Next.END:
        if coming is _Next.HEARTBEAT:
            yield b"\n"
        if coming is _Next.ROWS or await follower.feed.is_behind():
            async for chunk in answers.array(follower.feed.rows()):
                yield opening + chunk
                opening = b""
        if opening:
            yield opening
            opening = b""
        coming = await follower.wait() if patient and follower.feed.left == left else _Next.END
    yield b"],\n" + follower.ending()


async def _lines(follower: _Follower) -> AsyncGenerator[bytes, None]:
    async for chunk in _endless(follower, lambda row: jsontext.encode(row) + b"\n", b"\n"):
        yield chunk
    yield b"{" + follower.ending()


def _events(follower: _Follower) -> AsyncGenerator[bytes, None]:
    def event(row: FeedRow) -> bytes:
        return b"data: %b\nid: %b\n\n" % (jsontext.encode(row), str(row.seq).encode())

    return _endless(follower, event, b"event: heartbeat\ndata: \n\n")


async def _endless(
    follower: _Follower, frame: Callable[[FeedRow], bytes], heartbeat: bytes
) -> AsyncGenerator[bytes, None]:
    opened, coming = False, _Next.ROWS
    while coming is not _Next.END:
        if coming is _Next.HEARTBEAT:
            yield heartbeat
        if coming is _Next.ROWS or await follower.feed.is_behind():
            async for rows in follower.feed.rows():
                yield b"".join(map(frame, rows))
                # An idle feed must not hold its last page.
                rows.clear()
                opened = True
        if not opened:
            # This sends the headers.
            yield b""
            opened = True
        coming = await follower.wait()


def _since(call: Call, options: Options) -> str:
    if call.database.is_classic and options.flag("descending"):
        # CouchDB goes back through the whole feed, whatever `since` is.
        return "0"
    resumed = call.request.headers.get("Last-Event-ID") or options.text("last-event-id")
    return resumed or options.text("since") or "0"


def _heartbeat(options: Options) -> float | None:
    text = options.text("heartbeat")
    if text in (None, "false"):
        return None
    milliseconds = _DEFAULT_MILLISECONDS if text == "true" else options.count("heartbeat", 0)
    return max(milliseconds / 1000, _SHORTEST_HEARTBEAT)


def _filter(options: Options) -> FeedFilter:
    name, selector = options.text("filter"), options.json("selector")
    # In the query of a filter function, `doc_ids` may be a parameter of its own.
    holder = options if name == "_doc_ids" else Options({}, options.body)
    ids = holder.strings("doc_ids") if name else None
    return FeedFilter(name, ids, None if selector is ABSENT else selector, dict(options.query))
