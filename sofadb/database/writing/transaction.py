"""A Transaction: drafts of some documents, loaded and changed again until they commit.

    with Transaction(database, ids) as transaction:
        while transaction.pending:
            async for draft in transaction.drafts():
                ...
            await transaction.commit()

Writers of one document take turns, and those who waited together share a draft and its commit.
That is only for speed. Safety comes from the commit, which expects the top that was loaded.
A writer changes a draft only as its last act, so that a refusal leaves no trace in it.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from itertools import islice
from typing import Self

from sofadb.database.database import Database
from sofadb.database.layout import metadata_key
from sofadb.database.sharing.guard import Guard
from sofadb.database.writing.committer import Update
from sofadb.database.writing.draft import Draft
from sofadb.database.writing.turns import SharedTurn
from sofadb.errors import SofaError
from sofadb.history.classic import merge_leaves
from sofadb.history.graph import on_main_line
from sofadb.history.policy import POLICY_ID
from sofadb.pacing import breathe
from sofadb.storage.contract import PAGE_BYTES, PAGE_ROWS, is_full
from sofadb.wire.document import DESIGN

_DRAFTS_PER_BREATH = 128


class Transaction:
    def __init__(
        self,
        database: Database,
        ids: Iterable[str],
        alone: bool = False,
        pushed: bool = False,
        with_expected: bool = False,
    ) -> None:
        """Work that reads the stored history, not the draft's, must be `alone` in its commit.

        If the documents are `pushed`, the policy goes first, because the rest merge by it.
        `with_expected` reads all their expected leaves at once.
        """
        self.pending = dict.fromkeys(ids)
        self._database = database
        self._alone = alone
        self._pushed = pushed
        self._with_expected = with_expected
        self._begun = False
        self._held: list[str] = []
        self._shared: SharedTurn | None = None
        self._updates: dict[str, Update | None] = {}
        self._unsent: list[Update] = []
        self._commits: list[asyncio.Future[None]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._shared:
            self._shared.leave(spoil=True)
        if self._held:
            self._release()
        for commit in self._commits:
            # Its failure, if it has one, adds nothing to this one.
            if not commit.cancel():
                commit.exception()
        if isinstance(error, Exception) and not self._alone:
            code = error.error if isinstance(error, SofaError) else SofaError.error
            self._database.shared.meter.writes[code] += len(self.pending)

    async def drafts(self) -> AsyncIterator[Draft]:
        """Those of the pending documents whose turn it is, and at most a page of them."""
        database, turns = self._database, self._database.turns
        if self._begun:
            await breathe()
            await database.refresh()
        self._begun = True
        ids = list(islice(self.pending, PAGE_ROWS))
        if self._pushed and POLICY_ID in self.pending:
            ids = [POLICY_ID]
        # No turn is held while another is awaited, so writers cannot deadlock.
        if not (held := turns.take(ids)):
            if shared := await turns.wait(ids[0], self._alone):
                self._shared = shared
                shared.draft = shared.draft or await self._load(shared.id)
                yield shared.draft
                return
            held = [ids[0], *turns.take(ids)]
        self._held = held
        await database.follow_designs()
        page, size = await database.store.get_many(list(map(database.keys.top, held))), 0
        expected = await self._expected(held) if self._with_expected else None
        for count, (doc_id, packed) in enumerate(zip(held, page, strict=False), 1):
            if count % _DRAFTS_PER_BREATH == 0:
                # These can be synced while the rest are drafted.
                self._hand_in()
                await breathe()
            draft = self._draft(doc_id, packed)
            if expected is not None:
                draft.stored_expected = expected.get(doc_id)
            if draft.stored and draft.stored.lacks_entries:
                if size > PAGE_BYTES or not await draft.read_entries():
                    continue
                size += draft.stored.kept.revision.size
            if draft.guard or draft.others:
                await self._catch_up(draft)
            yield draft
            if update := await draft.update():
                self._unsent.append(update)
            self._updates[doc_id] = update

    async def _expected(self, ids: list[str]) -> dict[str, bytes] | None:
        """Few documents have expected leaves, so one short scan usually finds them all."""
        keys, limit = self._database.keys, len(ids) + 1
        start, stop = keys.expected(min(ids)), keys.expected(max(ids)) + b"\0"
        if is_full(rows := await self._database.store.scan(start, stop, limit), limit):
            return None
        return {key.removeprefix(keys.all_expected).decode(): packed for key, packed in rows}

    def _hand_in(self) -> None:
        if self._unsent:
            self._commits.append(self._database.shared.committer.commit(self._unsent))
            self._unsent = []

    async def _load(self, doc_id: str) -> Draft:
        store, keys = self._database.store, self._database.keys
        await self._database.follow_designs()
        while True:
            draft = self._draft(doc_id, await store.get(keys.top(doc_id)))
            if not (draft.stored and draft.stored.lacks_entries) or await draft.read_entries():
                break
        await self._catch_up(draft)
        return draft

    def _draft(self, doc_id: str, packed: bytes | None) -> Draft:
        database = self._database
        draft = Draft(
            database.store,
            database.keys,
            doc_id,
            packed,
            database.contents.revs_limit,
            database.field,
        )
        if database.is_classic:
            # No classic write may land after the switch, which has perhaps passed this document.
            draft.expect(metadata_key(database.name), database.packed)
        elif database.metadata.edition or doc_id == POLICY_ID:
            draft.guard = Guard(
                draft, database.store, database.name, database.packed, database.metadata
            )
        return draft

    async def _catch_up(self, draft: Draft) -> None:
        """The first that a document meets after a change of sharing, or a switch to merging."""
        if draft.guard:
            await draft.guard.load()
        if draft.revs_limit or not draft.others:
            return
        decision, ended = await merge_leaves(draft, self._database.policies.merger(draft.id))
        await draft.apply(decision, self._database.author.now())
        draft.finish([rev for rev in ended if not await on_main_line(draft, decision.top, rev)])

    async def commit(self) -> None:
        """Sync the drafts. A document that another server has written meanwhile stays pending."""
        database, written = self._database, []
        if shared := self._shared:
            self._shared = None
            if await shared.commit():
                written = [shared.id]
        else:
            drafted, self._updates = self._updates, {}
            self._hand_in()
            while self._commits:
                await self._commits.pop(0)
            self._release()
            written = [each for each, update in drafted.items() if not update or update.committed]
        designs = False
        for doc_id in written:
            del self.pending[doc_id]
            designs = designs or doc_id.startswith(DESIGN)
        if designs:
            with suppress(SofaError):
                await database.follow_designs()
                if database.metadata.indexing and POLICY_ID in written and not self._alone:
                    await database.shared.on_sharing(database)

    def _release(self) -> None:
        while self._held:
            self._database.turns.release(self._held.pop())
