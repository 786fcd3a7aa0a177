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
from sofadb.database.database import Database
from sofadb.database.layout import Change
from sofadb.errors import BadRequest, NotFound
from sofadb.query.filters import FeedFilter, Filter, make_filter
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
        self, database: Database, options: FeedOptions, caller: Caller, accounts: Accounts
    ) -> None:
        self.since, self.left, self.pending = 0, options.limit, 0
        self.options, self._start = options, 0
        self._database, self._caller, self._accounts = database, caller, accounts
        self._filter: Filter | None = None
        self._rights: Values = {}

    @classmethod
    async def open(
        cls, database: Database, options: FeedOptions, caller: Caller, accounts: Accounts
    ) -> "Feed":
        feed = cls(database, options, caller, accounts)
        if options.since == "now":
            feed.since = (await database.contents.state()).seq
        elif found := _SEQ.fullmatch(str(options.since)):
            # As in CouchDB, a `seq` of some other database means the start.
            feed.since = int(found[1]) if found[2] in (None, database.keys.folder) else 0
        else:
            reason = f"since must be now, or a seq from this database, not {options.since!r:.80}"
            raise BadRequest(reason, couchdb="Malformed sequence supplied in 'since' parameter.")
        feed._start = feed.since
        if options.filter:
            feed._filter = await make_filter(database, options.filter, caller, options.all_leaves)
        return feed

    @property
    def last_seq(self) -> int | str:
        return self._database.seq(self.since)

    async def rows(self) -> AsyncGenerator[list[FeedRow], None]:
        """What has changed since the position, from one snapshot, in pages that are not empty."""
        descending = self.options.descending
        async with self._database.snapshot() as contents:
            try:
                end = (await contents.state()).seq
            except NotFound:
                self.left = 0
                return
            pages = contents.changes(
                self.since, descending, PAGE_ROWS if self._filter else self.left
            )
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
        seq = self._database.seq if self._database.is_classic else int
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
