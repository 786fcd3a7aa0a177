"""The ways to ask for an edit. Each looks at the document as it is when its turn comes."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeAlias

from sofadb.database.document import Limits, encode_body
from sofadb.database.past import Past
from sofadb.database.patches import Patch
from sofadb.errors import BadRequest, NotFound
from sofadb.history.revision import Revision
from sofadb.history.write import Edit, find_base

Intent: TypeAlias = Edit | Callable[[Past], Awaitable[Edit]]


async def readable(past: Past, rev: str | None) -> Revision:
    """The named revision with its body, or else the live top. The reasons are CouchDB's."""
    revision = await past.get(rev) if rev else past.top
    if revision is None or revision.body is None:
        raise NotFound("missing")
    if revision.deleted and not rev:
        raise NotFound("deleted")
    return revision


def delete(rev: str | None) -> Intent:
    async def plan(past: Past) -> Edit:
        if past.top is None or rev is None:
            await readable(past, None)
        return Edit(rev, b"{}", deleted=True)

    return plan


def patch(rev: str | None, change: Patch, limits: Limits) -> Intent:
    async def plan(past: Past) -> Edit:
        base = await base_of(past, rev)
        # However short a patch is, it can do much work.
        body = await asyncio.to_thread(
            lambda: encode_body(change(base.data), limits, "the patched document")
        )
        return Edit(base.id, body)

    return plan


def unchanged(rev: str) -> Intent:
    async def plan(past: Past) -> Edit:
        base = await base_of(past, rev)
        return Edit(rev, base.body or b"{}", base.deleted)

    return plan


def on_existing(rev: str, intent: Intent) -> Intent:
    """The same edit, but `not_found` rather than `conflict` if there is no such document."""

    async def plan(past: Past) -> Edit:
        await base_of(past, rev)
        return intent if isinstance(intent, Edit) else await intent(past)

    return plan


def restore(rev: str) -> Intent:
    async def plan(past: Past) -> Edit:
        old = await readable(past, rev)
        if old.deleted:
            raise BadRequest(f"revision {rev} is a deletion: name the revision to bring back")
        assert past.top and old.body is not None
        return Edit(past.top.id, old.body)

    return plan


async def base_of(past: Past, rev: str | None) -> Revision:
    return await find_base(past, rev) if rev and past.top else await readable(past, None)
