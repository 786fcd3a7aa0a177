"""Following a database's changes."""

import re
import sys
from collections.abc import AsyncGenerator, AsyncIterator

import msgspec
from msgspec import UNSET, Raw, UnsetType

from sofadb.couch.outbound import PLAIN, ReadOptions, leaf_ids
from sofadb.database import layout
from sofadb.database.caller import Caller
from sofadb.database.contents import Contents
from sofadb.database.layout import Change
from sofadb.errors import BadRequest, NotFound
from sofadb.query.filters import FeedFilter, Filter, make_filter
from sofadb.scope import position
from sofadb.scope.scope import MemberScope, Scope
from sofadb.service.accounts import Accounts
from sofadb.service.reading import listed
from sofadb.storage.contract import PAGE_ROWS, Values
from sofadb.wire.document import flat

_SEQ = re.compile(r"([0-9]{1,18})(?:-([\w-]+))?", re.ASCII)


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
        return feed

    def _begin(self) -> None:
        self._start = self.since

    def resume(self, scope: Scope) -> bool:
        """Go on with what the caller may read now, unless that takes another kind of feed."""
        if isinstance(scope, MemberScope):
            return False
        self._scope = scope
        return True

    @property
    def last_seq(self) -> int | str:
        return self._seq(self.since)

    def _seq(self, number: int) -> int | str:
        return self._database.seq(number)

    def _changes(self, contents: Contents, size: int) -> AsyncIterator[list[Change]]:
        return contents.changes(self.since, self.options.descending, size)

    async def rows(self) -> AsyncGenerator[list[FeedRow], None]:
        """What has changed since the position, from one snapshot, in pages that are not empty."""
        descending = self.options.descending
        async with self._scope.snapshot() as contents:
            try:
                end = (await contents.state()).seq
            except NotFound:
                self.left = 0
                return
            pages = self._changes(contents, PAGE_ROWS if self._filter else self.left)
            while self.left and (page := await anext(pages, None)) is not None:
                passed = await self._filter(contents, page) if self._filter else page
                if chosen := passed[: self.left]:
                    self.left -= len(chosen)
                    self.since = chosen[-1].seq
                    async for rows in self._rendered(contents, chosen):
                        yield rows
            if self.left and not descending:
                self.since = end
            self.pending = await self._count_rest(contents, end)

    async def _count_rest(self, contents: Contents, end: int) -> int:
        """Exact up to a page. Beyond that it is an upper bound, since counting means reading."""
        low, high = (self._start, self.since - 1) if self.options.descending else (self.since, end)
        if self.left or high <= low:
            return 0
        keys = contents.keys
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

    async def wait(self) -> None:
        """Return once there may be more rows, or the database is gone."""
        await self._database.wait(self.since, self._rights)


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

    def _changes(self, contents: Contents, size: int) -> AsyncIterator[list[Change]]:
        return self._scope.changes(contents, self._at(self.since), self.options.descending, size)

    async def _count_rest(self, contents: Contents, end: int) -> int:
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
