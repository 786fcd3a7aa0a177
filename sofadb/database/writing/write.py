"""A client writes: admit the request, decide what it does, validate that, and commit."""

from collections.abc import Sequence
from typing import Any

import msgspec
from msgspec.structs import replace

from sofadb.database.caller import Caller
from sofadb.database.database import Database
from sofadb.database.designs import Design
from sofadb.database.policies import check_field_unused, load_policy
from sofadb.database.sharing.policy import check_policy
from sofadb.database.system import jobs
from sofadb.database.system.users import USERS, admit_user
from sofadb.database.writing.draft import Draft
from sofadb.database.writing.push import Push, push
from sofadb.database.writing.requests import Write
from sofadb.database.writing.transaction import Transaction
from sofadb.errors import Conflict, SofaError
from sofadb.history import classic
from sofadb.history.graph import Decision
from sofadb.history.policy import POLICY_ID, check_no_sharing
from sofadb.history.revision import Revision
from sofadb.history.write import Edit, decide
from sofadb.pacing import sized
from sofadb.wire.document import DESIGN, check_size, flat
from sofadb.wire.job import is_job


async def write_many(
    database: Database, requests: Sequence[Write | Push], caller: Caller
) -> list[Decision | SofaError]:
    """Returns when each is refused or on disk. The writes of one document keep their order."""
    places: dict[str, list[int]] = {}
    for place, request in enumerate(requests):
        places.setdefault(request.id, []).append(place)
    outcomes: list[Any] = [None] * len(requests)
    pushed = bool(requests) and isinstance(requests[0], Push)
    with Transaction(database, places, pushed=pushed) as transaction:
        while transaction.pending:
            async for draft in transaction.drafts():
                for place in places[draft.id]:
                    top = draft.top
                    try:
                        if isinstance(request := requests[place], Push):
                            outcomes[place] = await push(database, draft, request.revisions, caller)
                        else:
                            outcomes[place] = await _write(database, draft, request, caller)
                    except SofaError as error:
                        if draft.top is not top:
                            raise  # No refusal: the store failed, and the draft is half changed.
                        # Its frames hold the draft, in a cycle that would be freed late.
                        outcomes[place] = error.with_traceback(None)
                        if isinstance(error, Conflict) and not (pushed or draft.revs_limit):
                            _show_top(error, draft)
            await transaction.commit()
    return database.shared.meter.counted(outcomes)


async def _write(database: Database, draft: Draft, request: Write, caller: Caller) -> Decision:
    doc_id, top, options, limits = draft.id, draft.top, request.options, database.shared.limits
    is_design, secrets = doc_id.startswith(DESIGN), None

    # Admit: who may write, and the edit that the request comes to.
    draft.admit(caller)
    if options.key and top and (earlier := await draft.written_with(options.key)):
        return Decision("merged" if earlier.stale else "ok", earlier.id, top)
    if (edit := await request.edit(draft, limits)) is None:
        assert top
        return Decision("ok", top.id, top)
    if draft.guard:
        await draft.guard.check_edit(edit)
    if is_job(database.name, doc_id):
        edit, secrets = await sized(len(edit.body), jobs.admit_job, edit)
    elif database.name == USERS and not is_design:
        edit = await admit_user(doc_id, edit, top, caller, limits.password_iterations)
    if caller.name:
        edit = replace(edit, user=caller.signature)

    # Decide: a new top, a merge or a refusal.
    if draft.revs_limit:
        decision = await classic.decide(draft, edit, options, database.author)
    else:
        merger, room = database.policies.merger(doc_id), limits.document_bytes
        decision = await decide(draft, top, edit, options, database.author, merger, room)

    # Validate. A join may be over the limit, but no replica would take an edit that is.
    check_size(edit.body, limits, "the document")
    if decision.status == "merged":
        check_size(decision.top.body or b"", limits, "the merged document")
    if is_design:
        await _check_design(
            database, draft, decision.added[0] if draft.revs_limit else decision.top
        )
    elif database.designs.validators and draft.revs_limit:
        await _validate_leaves(database, draft, edit, decision, caller)
    elif database.designs.validators:
        await database.validate(draft, top, decision.top, caller)
    if secrets is not None:
        await jobs.check_masks(draft, decision.top, secrets)

    await draft.apply(decision, database.author.now())
    if secrets is not None:
        await jobs.keep(draft, secrets)
    return decision


def _show_top(refusal: Conflict, draft: Draft) -> None:
    if draft.top and not draft.top.deleted:
        refusal.details["doc"] = msgspec.Raw(flat(draft.id, draft.top, draft.field.name))


async def _check_design(database: Database, draft: Draft, new: Revision) -> None:
    if draft.id == POLICY_ID and not draft.revs_limit:
        await sized(new.size, check_policy, database.name, new, database.metadata.sharing)
    if new.deleted:
        return
    if draft.revs_limit:
        check_no_sharing(draft.id, new.body or b"")
    elif draft.id == POLICY_ID:
        name = (await load_policy(new.body or b"", database.shared.python)).conflict_field
        if name and name != database.field.name:
            await check_field_unused(database.contents, name)
        return
    await Design(draft.id, new.data, database.is_classic).check(database.shared.javascript)


async def _validate_leaves(
    database: Database, draft: Draft, edit: Edit, decision: Decision, caller: Caller
) -> None:
    """As in CouchDB, a validator sees the leaf that is changed, and new data under its id."""
    for new in decision.added:
        old = await draft.get(new.parents[0]) if edit.base else None
        sent = replace(old or Revision("", (), None), body=new.body, deleted=new.deleted)
        await database.validate(draft, old, sent, caller)
