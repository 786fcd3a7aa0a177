"""A Leaf: one revision as a CouchDB peer pushes it, and what is stored for it."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from sofadb.couch import ids
from sofadb.database.history import StoredHistory
from sofadb.database.system import jobs
from sofadb.database.writing.attachments import with_stubs
from sofadb.database.writing.draft import Draft
from sofadb.errors import BadRequest, Forbidden
from sofadb.history import lives
from sofadb.history.conflicts import NO_CONFLICTS, Conflicts
from sofadb.history.fold import other_heads, with_join
from sofadb.history.kinship import held
from sofadb.history.merger import Merger
from sofadb.history.revision import Revision, check_rev, check_revs, generation, rev_order
from sofadb.history.write import Edit
from sofadb.merge.entries import carry, to_entries, to_losses
from sofadb.pacing import paced, sized, unhurried
from sofadb.wire.document import Refusal, SentDocument
from sofadb.wording.shapes import misfit

_NO_REV = "When `new_edits: false`, the document needs `_rev` or `_revisions` specified"
_MAX_LINE = 10_000
BESIDE_REFUSED = Forbidden("a live leaf of this document was refused, so its tombstones are too")


class _Revisions(msgspec.Struct):
    start: int
    ids: list[str]


_decode_revisions = msgspec.json.Decoder(_Revisions).decode


class Missing(msgspec.Struct, omit_defaults=True, gc=False):
    missing: list[str]
    possible_ancestors: list[str] = []


class Leaf(msgspec.Struct, frozen=True, gc=False):
    line: list[str]
    """Its id, then its ancestors', one for each generation."""
    doc: SentDocument

    @property
    def rev(self) -> str:
        return self.line[0]

    @classmethod
    def of(cls, doc: SentDocument) -> "Leaf":
        if doc.id is None:
            raise BadRequest("with new_edits=false, a document needs an _id")
        if doc.revisions is None:
            if doc.rev is None:
                raise BadRequest(
                    "with new_edits=false, a document needs _rev or _revisions", couchdb=_NO_REV
                )
            return cls([check_rev(doc.rev)], doc)
        try:
            listed = _decode_revisions(doc.revisions)
        except (msgspec.ValidationError, RecursionError) as error:
            reason = misfit(error, _Revisions, None, "the document", "_revisions")
            raise BadRequest(reason, "doc_validation") from None
        start, texts = listed.start, listed.ids[:_MAX_LINE]
        line = check_revs([f"{start - n}-{text}" for n, text in enumerate(texts)])
        if not line or doc.rev not in (None, line[0]):
            raise BadRequest("_revisions must start with the document's _rev")
        return cls(line, replace(doc, revisions=None))


class Seen(NamedTuple):
    """What else the sender of a leaf holds, and when it showed that."""

    finished: dict[str, list[str]]
    """The branches that it holds markers for, each with its line of ancestors."""
    beside: list[str]
    time: int

    def has_finished(self, rev: str) -> bool:
        return rev in self.finished or any(rev in line for line in self.finished.values())


async def by_document(
    docs: Sequence[SentDocument], unread: Sequence[Refusal], classic: bool
) -> tuple[dict[str, list[Leaf]], list[Refusal]]:
    """The leaves that may go on, and the refusals of the others."""
    leaves: dict[str, list[Leaf]] = {}
    refused = []

    def read(index: int, _: bytes) -> Leaf | None:
        doc = docs[index]
        try:
            # PouchDB sometimes sends a _rev that its _revisions lack. CouchDB goes by the latter.
            return Leaf.of(replace(doc, rev=None) if classic and doc.revisions else doc)
        except BadRequest as error:
            refused.append(Refusal(doc.id, doc.rev, doc.deleted, error.with_traceback(None)))
            return None

    found = await paced([doc.revisions or b"" for doc in docs], read)
    # Without the live leaf beside it, the tombstone of a resolved conflict would read as a delete.
    lacking = {each.id for each in (*unread, *refused) if not (each.deleted or classic)}
    for leaf in filter(None, found):
        if leaf.doc.deleted and leaf.doc.id in lacking and not ids.marked(leaf.rev):
            refused.append(Refusal(leaf.doc.id, leaf.rev, True, BESIDE_REFUSED))
        else:
            leaves.setdefault(leaf.doc.id or "", []).append(leaf)
    return leaves, refused


async def revisions_of(
    history: StoredHistory, leaf: Leaf, node: str, seen: Seen, merger: Merger
) -> list[Revision]:
    """The leaf, and its ancestors down to the first that is known here."""
    unknown, anchor = [], None
    for rev in leaf.line[1:]:
        if anchor := await history.get(rev):
            break
        unknown.append(rev)
    base = anchor
    for rev in leaf.line[len(unknown) + 2 :]:
        if base is None or base.body is not None:
            break
        base = await history.get(rev)
    base = base if base and base.body is not None else None
    body = await with_stubs(history, leaf.doc, base, generation(leaf.rev))
    edit = await history.field.take(history.id, Edit(None, body), base, pushed=True)
    candidates = [*seen.finished, *(history.top.heads if history.top else ())]
    candidates += history.stored.finished if history.stored else ()
    over = await _is_over(history, anchor)
    revisions = []
    for place, rev in enumerate([leaf.rev, *unknown]):
        parents = leaf.line[place + 1 : place + 2]
        if parents and candidates:
            # One of our joins may have come round by a peer, which kept only one of its heads.
            parents += other_heads(rev, parents[0], candidates)
        ends_life, life = over and ids.marked(rev) is not None, 0
        if anchor and parents and not (place == 0 and leaf.doc.deleted):
            on_tombstone = anchor.deleted and parents[0] == anchor.id
            if on_tombstone or (over and ids.marked(parents[0])):
                ended = await _last_life_ended(history, [*seen.beside, *seen.finished])
                life = 1 + max(anchor.life, ended)
        revisions.append(
            Revision(rev, tuple(parents), None, NO_CONFLICTS, ends_life, life, partial=True)
        )
    carries = not (leaf.doc.deleted or any(each.life for each in revisions))
    carries &= not (base and anchor and base.life < anchor.life)
    revisions[0] = replace(
        revisions[0],
        body=edit.body,
        conflicts=await _carried(base, edit) if base and carries else NO_CONFLICTS,
        deleted=leaf.doc.deleted,
        node=node,
        timestamp=max(seen.time, anchor.timestamp + 1 if anchor else 0),
    )
    if carries and history.top:
        joined = next((each.parents for each in revisions if len(each.parents) > 1), None)
        others = [rev for each in revisions for rev in each.parents[1:]]
        if joined:
            revisions[0] = await with_join(history, revisions[0], joined, merger)
        # Only another server makes a marker for our top, when it has merged that.
        if joined or seen.has_finished(history.top.id):
            for ours in [history.top, *[await history.get(rev) for rev in others]]:
                revisions[0] = await _with_entries_of(ours, revisions[0], edit)
        for rev in seen.finished.keys() & others:
            revisions += await _unknown_part(history, [rev, *seen.finished[rev]], leaf.line)
    return revisions


async def _unknown_part(history: StoredHistory, line: list[str], sent: list[str]) -> list[Revision]:
    """Of a head that only its marker tells of. A gap in its place would count as a rival."""
    found, beside = [], set(sent)
    for rev, parent in pairwise(line):
        if rev in beside or await history.get(rev):
            break
        found.append(Revision(rev, (parent,), None, partial=True))
    return found


async def _with_entries_of(known: Revision | None, leaf: Revision, edit: Edit) -> Revision:
    """Another server's join may replace a revision whose entries that server never saw."""
    if known is None or known.deleted or not known.conflicts:
        return leaf
    ours = known.conflicts.without(edit.cleared or frozenset())

    def both() -> Conflicts:
        losses = carry({}, to_losses(ours.entries), to_losses(leaf.entries))
        return Conflicts.of(to_entries(losses, leaf.data), ours, leaf.conflicts)

    return replace(leaf, conflicts=await sized(known.size + leaf.size, both))


async def _last_life_ended(history: StoredHistory, leaves: list[str]) -> int:
    """By the deletes among a peer's leaves. One that only resolved a conflict ended none."""
    assert history.top
    found = [leaf async for rev in unhurried(leaves) if (leaf := await history.get(rev))]
    last = lives.rank(history.top)
    return max(
        (leaf.life for leaf in found if leaf.deleted and lives.rank(leaf) <= last), default=0
    )


def revival(top: Revision, marker: str) -> list[Revision]:
    """The top again, as a child of its own marker."""
    rev, timestamp = ids.revival_of(marker), top.timestamp + 2
    return [
        Revision(rev, (marker,), top.body, top.conflicts, node=top.node, timestamp=timestamp),
        Revision(marker, (top.id,), None, timestamp=timestamp - 1, partial=True),
    ]


async def _is_over(history: StoredHistory, revision: Revision | None) -> bool:
    """A device re-creates a document on any of its deleted leaves, and that may be a marker."""
    return bool(history.top and revision and lives.is_over(revision, history.top))


async def _carried(base: Revision, edit: Edit) -> Conflicts:
    """A peer sees the base's entries only in a `conflict_field`, and clears them only there."""
    if not base.conflicts or base.deleted:
        return NO_CONFLICTS
    kept = base.conflicts.without(edit.cleared or frozenset())
    return await sized(base.size + len(edit.body), kept.refitted, edit.body)


async def without_secrets(
    draft: Draft, leaves: list[Leaf]
) -> tuple[list[Leaf], dict[str, jobs.Secrets]]:
    """A job's leaves as they may be stored, and the secrets of those that are new.

    A peer never compares the bodies of its revisions, so a leaf can be masked and keep its id.
    """
    safe, offered = [], {}
    for leaf in leaves:
        body, secrets = await sized(len(leaf.doc.body), jobs.separate, leaf.doc.body)
        safe.append(replace(leaf, doc=replace(leaf.doc, body=body)))
        if secrets and not leaf.doc.deleted and not await draft.get(leaf.rev):
            offered[leaf.rev] = secrets
    return safe, offered


async def keep_secrets(draft: Draft, offered: dict[str, jobs.Secrets]) -> None:
    """Those of the leaves that reached the top. CouchDB's winner comes last, so its own stand."""
    assert draft.top
    given: jobs.Secrets = {}
    for rev in sorted(offered, key=rev_order):
        if (taken := await draft.get(rev)) and await held(draft, draft.top, [taken]):
            given |= offered[rev]
    await jobs.keep(draft, given)
