"""Following a database's changes."""

import asyncio
import re
import sys
import time
from collections.abc import AsyncGenerator, AsyncIterator, Hashable
from contextlib import aclosing
from copy import copy
from weakref import WeakValueDictionary

import msgspec
from msgspec import UNSET, Raw, UnsetType

from sofadb.couch.outbound import PLAIN, ReadOptions, leaf_ids
from sofadb.database import layout
from sofadb.database.caller import Caller
from sofadb.database.contents import Contents
from sofadb.database.layout import Change, State
from sofadb.errors import BadRequest, NotFound
from sofadb.query.filters import FeedFilter, Filter, make_filter
from sofadb.scope import position
from sofadb.scope.scope import MemberScope, Scope
from sofadb.service.accounts import Accounts
from sofadb.service.reading import listed
from sofadb.storage.contract import PAGE_BYTES, PAGE_ROWS, Values, get_all
from sofadb.wire.document import flat

_SEQ = re.compile(r"([0-9]{1,18})(?:-([\w-]+))?", re.ASCII)
_NEWS_BYTES = 2 * PAGE_BYTES
_ROW_BYTES = 400
_REST_SECONDS = 0.0002
"""For each feed of a crowd that has just been served. Under steady writes, it then gets several
rows at a time, and leaves most of the server to the writers."""
_SHORTEST_REST_SECONDS, _LONGEST_REST_SECONDS = 0.002, 0.25


class FeedOptions(msgspec.Struct, frozen=True):
    since: int | str = 0
    """A `seq` that the database gave, or `now`."""
    limit: int = sys.maxsize
    descending: bool = False
    all_leaves: bool = False
    docs: ReadOptions | None = None
    filter: FeedFilter | None = None


class _Leaf(msgspec.Struct, gc=False):
    rev: str


class FeedRow(msgspec.Struct, omit_defaults=True, gc=False):
    seq: int | str
    id: str
    changes: list[_Leaf]
    deleted: bool = False
    doc: Raw | UnsetType | None = UNSET


class _News:
    """What comes after one position, for all the feeds that wait there and ask for the same.

    The first to wake reads it. It is from one snapshot, which will do for the others even if it is
    no longer the latest, since they go on from its end.
    """

    def __init__(self) -> None:
        self.rows: list[FeedRow] | None = None
        """None if each must read for itself."""
        self.end = self.feeds = 0
        self.read: asyncio.Event | None = None


_awaited: WeakValueDictionary[Hashable, _News] = WeakValueDictionary()


class Feed:
    """A position in the feed, and how to go on from it."""

    def __init__(
        self, scope: Scope, options: FeedOptions, caller: Caller, accounts: Accounts
    ) -> None:
        self.since, self.left, self.pending = 0, options.limit, 0
        self.options, self._start = options, 0
        self._scope, self._caller, self._accounts = scope, caller, accounts
        self._database = scope.database
        self._filter: Filter | None = None
        self._rights: Values = {}
        self._news: _News | None = None
        self._rested = 0.0
        self._question: Hashable = None
        """Equal for feeds that get the same rows from the same position."""

    @staticmethod
    async def open(
        scope: Scope, options: FeedOptions, caller: Caller, accounts: Accounts
    ) -> "Feed":
        kind = _MemberFeed if isinstance(scope, MemberScope) else Feed
        feed, database = kind(scope, options, caller, accounts), scope.database
        if options.since == "now":
            feed.since = (await database.contents.state()).seq
        elif found := _SEQ.fullmatch(str(options.since)):
            # As in CouchDB, a `seq` of some other database means the start.
            feed.since = int(found[1]) if found[2] in (None, database.keys.folder) else 0
        else:
            reason = f"since must be now, or a seq from this database, not {options.since!r:.80}"
            raise BadRequest(reason, couchdb="Malformed sequence supplied in 'since' parameter.")
        feed._begin()
        if options.filter:
            feed._filter = await make_filter(database, options.filter, caller, options.all_leaves)
        kind_of_filter = feed._filter and feed._filter.identity
        feed._question = caller.manages, options.all_leaves, repr(options.docs), kind_of_filter
        return feed

    def _begin(self) -> None:
        self._start = self.since

    def resume(self, scope: Scope) -> bool:
        """Go on with what the caller may read now, unless that takes another kind of feed."""
        if isinstance(scope, MemberScope):
            return False
        self._scope, self._news = scope, None
        return True

    @property
    def last_seq(self) -> int | str:
        return self._seq(self.since)

    def _seq(self, number: int) -> int | str:
        return self._database.seq(number)

    def _changes(self, contents: Contents, size: int, end: int) -> AsyncIterator[list[Change]]:
        since, descending = self.since, self.options.descending
        if self._filter and (found := self._filter.look_up(contents, since, end, descending)):
            return found
        return contents.changes(since, descending, size)

    async def rows(self) -> AsyncGenerator[list[FeedRow], None]:
        """What has changed since the position, from one snapshot, in pages that are not empty."""
        if (rows := await self._take_news() if self._news else None) is not None:
            if rows:
                yield rows
            return
        descending = self.options.descending
        async with self._scope.snapshot() as contents:
            try:
                state = await contents.state()
            except NotFound:
                self.left = 0
                return
            pages = self._changes(contents, PAGE_ROWS if self._filter else self.left, state.seq)
            while self.left and (page := await anext(pages, None)) is not None:
                passed = await self._filter.choose(contents, page) if self._filter else page
                if chosen := passed[: self.left]:
                    self.left -= len(chosen)
                    self.since = chosen[-1].seq
                    async for rows in self._rendered(contents, chosen):
                        yield rows
            if self.left and not descending:
                self.since = state.seq
            self.pending = await self._count_rest(contents, state)

    async def _take_news(self) -> list[FeedRow] | None:
        """None if the feed must read for itself."""
        news, self._news = self._news, None
        assert news
        if news.read is None:
            news.read = asyncio.Event()
            try:
                await copy(self)._read_for_all(news)
            finally:
                news.read.set()
        await news.read.wait()
        if news.rows is None or len(news.rows) >= self.left or news.end <= self.since:
            return None
        self.since, self.left, self.pending = news.end, self.left - len(news.rows), 0
        self._rested = time.monotonic() + min(news.feeds * _REST_SECONDS, _LONGEST_REST_SECONDS)
        return news.rows.copy()

    async def _read_for_all(self, news: _News) -> None:
        found: list[FeedRow] = []
        self.left, size = sys.maxsize, 0
        async with aclosing(self.rows()) as pages:
            async for rows in pages:
                found += rows
                size += sum(_ROW_BYTES + len(row.id) + len(row.doc or b"") for row in rows)
                if size > _NEWS_BYTES:
                    return
        if self.left:
            news.rows, news.end = found, self.since

    async def _count_rest(self, contents: Contents, state: State) -> int:
        """Exact up to a page. Beyond that it is an upper bound, since counting means reading."""
        descending, keys = self.options.descending, contents.keys
        low, high = (self._start, self.since - 1) if descending else (self.since, state.seq)
        if self.left or high <= low:
            return 0
        superseded = state.seq - state.live - state.deleted
        if not superseded or high - low - superseded >= PAGE_ROWS:
            return high - low
        rows = await contents.reader.scan(keys.change(low + 1), keys.change(high + 1), PAGE_ROWS)
        return len(rows) if len(rows) < PAGE_ROWS else high - low

    async def _rendered(
        self, contents: Contents, page: list[Change]
    ) -> AsyncIterator[list[FeedRow]]:
        seq = int if type(self.last_seq) is int else self._seq
        rows = [FeedRow(seq(each.seq), each.id, [_Leaf(each.rev)], each.deleted) for each in page]
        for row, change in zip(rows, page, strict=True) if self.options.all_leaves else ():
            if change.finished or change.others:
                row.changes = list(map(_Leaf, leaf_ids(change.rev, change.others, change.finished)))
        if self.options.docs is None:
            yield rows
            return
        async for docs in _documents(contents, [each.id for each in page], self.options.docs):
            for row, doc in zip(rows, docs, strict=False):
                row.doc = doc
            yield rows[: len(docs)]
            rows = rows[len(docs) :]

    async def watch_rights(self) -> None:
        """Have `wait` also end when the caller's rights may have changed, from now on."""
        key, name = layout.metadata_key(self._database.name), self._caller.name
        self._rights = {key: await self._database.store.get(key)}
        if name and (account := await self._accounts.find(name)):
            self._rights = {**self._rights, **account.sources}

    @property
    def is_watching_rights(self) -> bool:
        return bool(self._rights)

    async def rights_stand(self) -> bool:
        """Whether they are as they were at `watch_rights`."""
        now = await get_all(self._database.store, list(self._rights))
        return now == list(self._rights.values())

    async def is_behind(self) -> bool:
        """Whether there may be more rows now. A `wait` that was cut short has not found out."""
        packed = await self._database.store.get(self._database.keys.state)
        return not packed or layout.unpack_state(packed).seq > self.since

    async def wait(self) -> None:
        """Return once there may be more rows, or the database is gone."""
        database = self._database
        place = database, database.is_classic, self.since, self._question
        news = _awaited.get(place)
        if news is None or (news.read and news.read.is_set() and news.end <= self.since):
            news = _awaited[place] = _News()
        news.feeds += news is not self._news
        self._news = news
        await database.wait(self.since, self._rights)
        if (rest := self._rested - time.monotonic()) > _SHORTEST_REST_SECONDS:
            await asyncio.sleep(rest)


class _MemberFeed(Feed):
    """`since` is where the name that is furthest behind stands. The others wait for it."""

    _scope: MemberScope

    def _begin(self) -> None:
        since, names = str(self.options.since), self._scope.names
        plain = since == "now" or since.isdigit()
        self._go_to(
            dict.fromkeys(names, self.since)
            if plain
            else position.parse(since, self._scope.edition)
        )

    def _go_to(self, known: position.Position) -> None:
        self._starts = {name: known.get(name, 0) for name in self._scope.names}
        self.since = min(self._starts.values())

    def resume(self, scope: Scope) -> bool:
        if not isinstance(scope, MemberScope) or scope.edition != self._scope.edition:
            return False
        self._scope = scope
        self._go_to(self._at(self.since))
        return True

    def _at(self, number: int) -> position.Position:
        return {name: max(start, number) for name, start in self._starts.items()}

    def _seq(self, number: int) -> str:
        return position.spell(self._at(number), self._scope.edition)

    def _changes(self, contents: Contents, size: int, end: int) -> AsyncIterator[list[Change]]:
        return self._scope.changes(contents, self._at(self.since), self.options.descending, size)

    async def _count_rest(self, contents: Contents, state: State) -> int:
        """No more than a page is counted. An upper bound would tell of others' documents."""
        if self.left:
            return 0
        count, descending = 0, self.options.descending
        since = self._starts if descending else self._at(self.since)
        async for page in self._scope.changes(contents, since, False, PAGE_ROWS):
            count += sum(not descending or change.seq < self.since for change in page)
            if count >= PAGE_ROWS:
                break
        return min(count, PAGE_ROWS)

    async def wait(self) -> None:
        await self._scope.wait(self._at(self.since), self._rights)


async def _documents(
    contents: Contents, ids: list[str], options: ReadOptions
) -> AsyncIterator[list[Raw | None]]:
    if options is PLAIN:
        remaining = iter(ids)
        async for bare in contents.bare_tops(ids):
            conflicted = any(top.conflicts for top in bare if top)
            field = await contents.field.current() if conflicted else None
            pairs = zip(bare, remaining, strict=False)
            yield [Raw(flat(doc_id, top, field)) if top else None for top, doc_id in pairs]
    else:
        async for tops in contents.tops(ids):
            yield [
                await listed(contents, each, top, options) if top else None for each, top in tops
            ]
