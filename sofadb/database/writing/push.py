"""A replicator writes: admit the revisions, decide what they do, and validate that."""

from collections.abc import Sequence

import msgspec
from msgspec.structs import replace

from sofadb.database.caller import Caller
from sofadb.database.database import Database
from sofadb.database.system import jobs
from sofadb.database.system.users import USERS, check_pushed_users
from sofadb.database.writing.draft import Draft
from sofadb.errors import Conflict, Forbidden
from sofadb.history import classic
from sofadb.history.graph import Decision
from sofadb.history.policy import check_no_sharing
from sofadb.history.push import fast_forward, receive, receive_together, refold
from sofadb.history.revision import Revision, generation
from sofadb.history.write import Edit
from sofadb.pacing import sized
from sofadb.wire.document import DESIGN, check_size
from sofadb.wire.job import is_job

_FAR_GENERATION = 10**15
_GREATEST_LEAP = 10**6


class Push(msgspec.Struct, gc=False):
    id: str
    revisions: list[Revision]
    """The first is the pushed top."""


async def push(
    database: Database,
    draft: Draft,
    revisions: list[Revision],
    caller: Caller,
    insist: bool = False,
) -> Decision:
    top, merger = draft.top, database.policies.merger(draft.id)
    is_design = draft.id.startswith(DESIGN)
    if top and is_design and not caller.manages and await draft.get(revisions[0].id):
        # A member's replica sends back the design documents that it pulled, which is no write.
        return Decision("ok", top.id, top)
    revisions = await _admit(database, draft, revisions, caller)
    try:
        decision = await receive(draft, top, revisions, merger, database.author, insist)
    except Conflict as refusal:
        refusal.details["rev"] = top and top.id
        raise
    if database.designs.validators and (top is None or top.id != decision.top.id):
        await database.validate(draft, draft.top, decision.top, caller)
        if decision.status == "ok" and decision.top.join and not caller.manages:
            # A later fold goes back to its heads, so they must not hide anything.
            await database.validate(draft, draft.top, await refold(draft, decision, merger), caller)
    await draft.apply(decision, database.author.now())
    if draft.guard:
        draft.guard.note_push(decision)
    if decision.top.deleted and is_job(database.name, draft.id):
        await jobs.keep(draft, {})
    return decision


async def push_forward(
    database: Database, draft: Draft, line: list[str], edit: Revision, caller: Caller
) -> None:
    """`push` for a `fast_forward`."""
    [edit] = await _admit(database, draft, [edit], caller)
    merger = database.policies.merger(draft.id)
    decision = await fast_forward(draft.top, line, edit, merger, database.author)
    if database.designs.validators:
        await database.validate(draft, draft.top, decision.top, caller)
    await draft.apply(decision, database.author.now())


async def push_together(
    database: Database, draft: Draft, pushes: list[list[Revision]], caller: Caller
) -> None:
    """Insist on all these edits of a document that is here, or raise and take none."""
    assert draft.top
    pushes = [await _admit(database, draft, revisions, caller) for revisions in pushes]
    merger = database.policies.merger(draft.id)
    decision = await receive_together(draft, draft.top, pushes, merger, database.author)
    if database.designs.validators:
        await database.validate(draft, draft.top, decision.top, caller)
    await draft.apply(decision, database.author.now())
    if draft.guard:
        draft.guard.note_push(decision)


async def push_leaf(
    database: Database, draft: Draft, line: list[str], edit: Edit, caller: Caller
) -> None:
    """Into a classic database. The edit's base is the nearest in its `line` that has a body.

    A member may send back the design documents that it pulled, which is no write.
    """
    if edit.base == line[0] and not caller.manages and draft.id.startswith(DESIGN):
        return
    new = Revision(line[0], tuple(line[1:2]), edit.body, deleted=edit.deleted)
    [admitted] = await _admit(database, draft, [replace(new, partial=True)], caller)
    edit = replace(edit, user=admitted.user)
    check_size(edit.body, database.shared.limits, "the document")
    check_no_sharing(draft.id, edit.body)
    decision = await classic.receive(draft, line, edit, database.author)
    if database.designs.validators and edit.base != new.id:
        old = await draft.get(edit.base) if edit.base else None
        await database.validate(draft, old, new, caller, line)
    await draft.apply(decision, database.author.now())


async def _admit(
    database: Database, draft: Draft, revisions: list[Revision], caller: Caller
) -> list[Revision]:
    draft.admit(caller)
    if database.name == USERS and not draft.id.startswith(DESIGN):
        check_pushed_users(draft.id, revisions)
    elif is_job(database.name, draft.id):
        size = sum(revision.size for revision in revisions)
        revisions = await sized(size, jobs.admit_pushed_jobs, revisions)
    if not caller.is_server_admin:
        revisions = [_credited(each, caller) for each in revisions]
    if caller.manages:
        return revisions
    priority = database.policies.of(draft.id).priority
    revisions = _distrusted(revisions, draft.top, priority, database.author.now())
    if draft.guard:
        await draft.guard.check_push(revisions)
    return revisions


def _credited(revision: Revision, caller: Caller) -> Revision:
    """A user's push is their own work, unless it names another, which only an admin may.

    A server admin's login is a replicator's, and so says nothing of who wrote what it brings.
    """
    if caller.manages and (revision.user or not revision.partial):
        return revision
    name = caller.signature
    user = name if revision.user in ("", name) and revision.body and not revision.join else ""
    return revision if user == revision.user else replace(revision, user=user)


def _distrusted(
    revisions: Sequence[Revision], top: Revision | None, priority: Sequence[str], now: int
) -> list[Revision]:
    """A member may claim its data and its graph, and nothing that would tip a merge.

    Lives, roots and vectors are worked out from the graph here. A life is left for `Incoming` to
    use where the graph has a gap, but no higher than deleting and re-creating could have reached.
    """
    ceiling = max(_FAR_GENERATION, generation(top.id) + _GREATEST_LEAP if top else 0)
    for revision in revisions:
        if generation(revision.id) > ceiling:
            raise Forbidden("the pushed generation would leave no room for later revisions")
    return [
        replace(
            revision,
            timestamp=min(revision.timestamp, now),
            node="" if revision.node in priority else revision.node,
            life=0 if revision.partial else min(revision.life, generation(revision.id) // 2),
            roots={},
            origin="",
            tick=0,
            vector={},
            key="",
        )
        for revision in revisions
    ]
