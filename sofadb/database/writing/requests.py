"""The ways to ask for a write. Each makes its edit from the document as it is in its turn."""

import asyncio

import msgspec
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.database.conflict_field import cleared_by
from sofadb.database.history import StoredHistory
from sofadb.database.writing.attachments import with_stubs
from sofadb.database.writing.patches import json_patch, merge_patch
from sofadb.errors import BadRequest, Conflict, NotFound
from sofadb.history.attachments import detach
from sofadb.history.revision import Revision, generation
from sofadb.history.write import Edit, WriteOptions, find_base
from sofadb.pacing import sized
from sofadb.wire.document import Limits, SentAttachment, SentDocument, encode_body, encode_json


class Write(msgspec.Struct, gc=False):
    id: str
    options: WriteOptions

    async def edit(self, history: StoredHistory, limits: Limits) -> Edit | None:
        """None if there is nothing to do."""
        raise NotImplementedError


class Put(Write, gc=False):
    """A whole document, whose attachments have been uploaded."""

    rev: str | None
    doc: SentDocument

    async def edit(self, history: StoredHistory, limits: Limits) -> Edit:
        if not (self.doc.attachments or history.field.name):
            return Edit(self.rev, self.doc.body, self.doc.deleted)
        base = await find_base(history, self.rev) if self.rev else None
        return await _as_sent(history, self.rev, self.doc, base)


class Delete(Write):
    rev: str | None

    async def edit(self, history: StoredHistory, limits: Limits) -> Edit:
        if history.top is None or self.rev is None or history.revs_limit:
            await history.readable(None)
        return Edit(self.rev, b"{}", deleted=True)


class PartialWrite(Write):
    """It changes part of a document, and so does not say that its conflicts were seen."""

    def __post_init__(self) -> None:
        self.options = replace(self.options, keep_conflicts=True)


class Patch(PartialWrite):
    rev: str | None
    text: bytes
    is_merge_patch: bool

    async def edit(self, history: StoredHistory, limits: Limits) -> Edit:
        base = await _base(history, self.rev)
        field = await history.field.name_for(history.id, base)

        def patched() -> Edit:
            data, cleared = base.data, None
            if field and base.conflicts:
                data[field] = jsontext.decode(base.conflicts.json)
            if self.is_merge_patch:
                data = merge_patch(data, self.text)
            else:
                data = json_patch(data, self.text, limits)
            if field and type(data) is dict and field in data:
                cleared = cleared_by(field, encode_json(data.pop(field), limits, field), base)
            return Edit(base.id, encode_body(data, limits, "the patched document"), cleared=cleared)

        # However short a patch is, it can do much work.
        return await asyncio.to_thread(patched)


class Resolve(PartialWrite):
    """Clears the entries that its options name, with new data or with the revision's own."""

    rev: str
    doc: SentDocument | None

    async def edit(self, history: StoredHistory, limits: Limits) -> Edit:
        base = await _base(history, self.rev)
        if self.doc is None:
            return Edit(self.rev, base.body or b"{}", base.deleted)
        return await _as_sent(history, self.rev, replace(self.doc, deleted=False), base)


class ClearEntry(PartialWrite):
    """Like `Resolve` on the top, but it succeeds if the entry has gone already."""

    async def edit(self, history: StoredHistory, limits: Limits) -> Edit | None:
        top = history.top
        if top is None or top.body is None:
            raise NotFound("missing")
        gone = top.deleted or self.options.resolves.isdisjoint(top.conflicts.revs)
        return None if gone else Edit(top.id, top.body)


class Restore(PartialWrite):
    rev: str

    async def edit(self, history: StoredHistory, limits: Limits) -> Edit:
        old = await history.readable(self.rev)
        if old.deleted:
            raise BadRequest(f"revision {self.rev} is a deletion: name the revision to bring back")
        assert history.top and old.body is not None
        return Edit(None if history.top.deleted else history.top.id, old.body)


class Attach(PartialWrite):
    """Adds, replaces or with None removes one attachment. Adding one may create the document."""

    rev: str | None
    name: str
    sent: SentAttachment | None

    async def edit(self, history: StoredHistory, limits: Limits) -> Edit:
        if history.revs_limit and self.rev and not await history.with_body(self.rev):
            raise Conflict(f"revision {self.rev} is unknown", "not_found", "missing_rev")
        base = await _base(history, self.rev) if self.rev or self.sent is None else None
        # In a classic database a tombstone stays one.
        deleted = bool(base and base.deleted and history.revs_limit)
        data = await sized(base.size, lambda: base.data) if base and base.deleted == deleted else {}
        stubs = msgspec.convert(detach(data), dict[str, SentAttachment])
        if self.sent:
            stubs[self.name] = self.sent
        elif stubs.pop(self.name, None) is None:
            raise NotFound(
                "the document has no such attachment", couchdb="Document is missing attachment"
            )
        doc = SentDocument(None, self.rev, deleted, jsontext.encode(data), stubs)
        return await _with_files(history, self.rev, doc, base)


async def _base(history: StoredHistory, rev: str | None) -> Revision:
    """A missing document is `not_found`, and a missing revision of one a `conflict`."""
    return await find_base(history, rev) if rev and history.top else await history.readable(None)


async def _as_sent(
    history: StoredHistory, rev: str | None, doc: SentDocument, base: Revision | None
) -> Edit:
    return await history.field.take(history.id, await _with_files(history, rev, doc, base), base)


async def _with_files(
    history: StoredHistory, rev: str | None, doc: SentDocument, base: Revision | None
) -> Edit:
    parent = base or history.top
    revpos = generation(parent.id) + 1 if parent else 1
    return Edit(rev, await with_stubs(history, doc, base, revpos), doc.deleted)
