"""Update handlers: a design document's function turns a request into a write and a reply."""

from collections.abc import Awaitable, Callable
from typing import Annotated, NamedTuple

import msgspec
from msgspec import UNSET, Raw, UnsetType
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.couch.outbound import ReadOptions, render
from sofadb.database.caller import Caller
from sofadb.database.history import StoredHistory
from sofadb.database.layout import Security
from sofadb.database.writing.attachments import upload_inline
from sofadb.database.writing.requests import Put, Write
from sofadb.errors import (
    BadRequest,
    Conflict,
    Forbidden,
    FunctionFailed,
    NotFound,
    SofaError,
    Unauthorized,
)
from sofadb.history.revision import check_rev
from sofadb.history.write import Edit, WriteOptions
from sofadb.jsontext import Object
from sofadb.pacing import sized
from sofadb.scope.scope import Scope
from sofadb.service.writing import Written, new_id, put_local, write
from sofadb.wire.document import LOCAL, Limits, SentDocument, check_id, parse_flat

_SHOWN = ReadOptions(conflicts=True)
_THROWN = {each.error: each for each in (BadRequest, Unauthorized, Forbidden, NotFound, Conflict)}
_HeaderName = Annotated[
    str,
    msgspec.Meta(
        pattern=r"\A[-!#$%&'*+.^_`|~0-9A-Za-z]+\Z",
        description="a header's name, such as Content-Type",
    ),
]


class Reply(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """CouchDB's response object."""

    code: Annotated[int, msgspec.Meta(ge=200, le=599)] | None = None
    headers: dict[_HeaderName, str | int | float | bool] = {}
    body: str | None = None
    base64: bytes | None = None
    json: Raw | UnsetType = UNSET
    stop: bool = False


class _Returned(msgspec.Struct):
    doc: str | None = None
    reply: str = "{}"
    thrown: tuple[str, str] | None = None


class _Outcome(NamedTuple):
    seen: str | None
    """The revision that the function was given."""
    doc: SentDocument | None
    reply: Reply

    def edits(self, doc_id: str | None) -> bool:
        return self.doc is not None and (self.doc.id, self.doc.rev) == (doc_id, self.seen)


class _Elsewhere(Conflict):
    """Given the newer document, the function no longer edits it."""


class _Update(Write):
    """If another write came first, the function runs again in this one's turn.

    Merging its stale result instead would make one step of two equal ones, as of a counter.
    """

    outcome: _Outcome
    run: Callable[[StoredHistory], Awaitable[_Outcome]]

    async def edit(self, history: StoredHistory, limits: Limits) -> Edit:
        if _live_rev(history) != self.outcome.seen:
            self.outcome = await self.run(history)
        if not (self.outcome.doc and self.outcome.edits(self.id)):
            raise _Elsewhere("the document has changed")
        put = Put(self.id, self.options, self.outcome.seen, self.outcome.doc)
        return await put.edit(history, limits)


def _live_rev(history: StoredHistory) -> str | None:
    return history.top.id if history.top and not history.top.deleted else None


async def update(
    scope: Scope,
    handler: tuple[str, str],
    doc_id: str | None,
    request: Object,
    options: WriteOptions,
    caller: Caller,
) -> tuple[Reply, Written | None]:
    """`handler` is a design document's id and a name. `request` lacks what is added here."""
    database = scope.database
    function = (await database.follow_designs())[handler[0]].function("updates", handler[1])
    options, limits = replace(options, keep_conflicts=True), database.shared.limits
    known = {
        "id": doc_id,
        "uuid": new_id(database, options, 0),
        "userCtx": caller.context(database.name),
        "secObj": (database.metadata.security or Security()).shown,
    }
    shown_request = await sized(len(request.get("body", "")), jsontext.encode, request | known)

    async def run(history: StoredHistory | None) -> _Outcome:
        seen, shown = None, b"null"
        if history and history.top and (seen := _live_rev(history)):
            shown = (await render(history, history.top, _SHOWN)).text
        arguments = b"[%b,%b]" % (shown, shown_request)
        returned = await database.shared.javascript.call(_Returned, function, "update", arguments)
        size = len(returned.doc or "") + len(returned.reply)
        outcome = _Outcome(seen, *await sized(size, _parsed, returned, function.name, limits))
        if outcome.doc:
            await upload_inline(database, outcome.doc, caller)
        return outcome

    outcome = await run(await scope.contents.history(doc_id) if doc_id else None)
    while doc_id and not doc_id.startswith(LOCAL) and outcome.edits(doc_id):
        in_turn = _Update(doc_id, options, outcome, run)
        try:
            written = await write(database, in_turn, caller)
            return in_turn.outcome.reply, written
        except _Elsewhere:
            # What it saw in its turn may not have been committed yet.
            outcome = await run(await scope.contents.history(doc_id))
    if (doc := outcome.doc) is None:
        return outcome.reply, None
    if (target := check_id(doc.id)).startswith(LOCAL):
        return outcome.reply, await put_local(scope, target, doc)
    rev = doc.rev and check_rev(doc.rev)
    return outcome.reply, await write(database, Put(target, options, rev, doc), caller)


def _parsed(returned: _Returned, name: str, limits: Limits) -> tuple[SentDocument | None, Reply]:
    if returned.thrown:
        error, reason = returned.thrown
        raise _THROWN.get(error, FunctionFailed)(reason, error)
    try:
        reply = jsontext.parse_as(Reply, returned.reply.encode(), f"the response of {name}")
    except SofaError as failure:
        raise FunctionFailed(failure.reason) from None
    return parse_flat(returned.doc.encode(), limits) if returned.doc else None, reply
