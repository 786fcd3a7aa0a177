"""The ways to ask for an edit. Each looks at the document as it is when its turn comes."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeAlias

from sofadb.database.history import StoredHistory
from sofadb.database.writing.patches import Patch
from sofadb.errors import BadRequest, NotFound
from sofadb.history.revision import Revision
from sofadb.history.write import Edit, find_base
from sofadb.wire.document import Limits, encode_body

Intent: TypeAlias = Edit | Callable[[StoredHistory], Awaitable[Edit]]


async def readable(history: StoredHistory, rev: str | None) -> Revision:
    """The named revision with its body, or else the live top. The reasons are CouchDB's."""
    revision = await history.get(rev) if rev else history.top
    if revision is None or revision.body is None:
        raise NotFound("missing")
    if revision.deleted and not rev:
        raise NotFound("deleted")
    return revision


def delete(rev: str | None) -> Intent:
    async def plan(history: StoredHistory) -> Edit:
        if history.top is None or rev is None:
            await readable(history, None)
        return Edit(rev, b"{}", deleted=True)

    return plan


def patch(rev: str | None, change: Patch, limits: Limits) -> Intent:
    async def plan(history: StoredHistory) -> Edit:
        base = await base_of(history, rev)
        # However short a patch is, it can do much work.
        body = await asyncio.to_thread(
            lambda: encode_body(change(base.data), limits, "the patched document")
        )
        return Edit(base.id, body)

    return plan


def unchanged(rev: str) -> Intent:
    async def plan(history: StoredHistory) -> Edit:
        base = await base_of(history, rev)
        return Edit(rev, base.body or b"{}", base.deleted)

    return plan


def on_existing(rev: str, intent: Intent) -> Intent:
    """The same edit, but `not_found` rather than `conflict` if there is no such document."""

    async def plan(history: StoredHistory) -> Edit:
        await base_of(history, rev)
        return intent if isinstance(intent, Edit) else await intent(history)

    return plan


def restore(rev: str) -> Intent:
    async def plan(history: StoredHistory) -> Edit:
        old = await readable(history, rev)
        if old.deleted:
            raise BadRequest(f"revision {rev} is a deletion: name the revision to bring back")
        assert history.top and old.body is not None
        return Edit(history.top.id, old.body)

    return plan


async def base_of(history: StoredHistory, rev: str | None) -> Revision:
    return await find_base(history, rev) if rev and history.top else await readable(history, None)
