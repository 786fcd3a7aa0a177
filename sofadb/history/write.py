"""A client writes.

| The write names                                     | Result                    | Status   |
|-----------------------------------------------------|---------------------------|----------|
| the top; or nothing, and the id is free or deleted  | it becomes the top        | ok       |
| a revision in the history                           | merged, with that as base | merged   |
| an unknown or pruned one; or nothing, and it exists | refused                   | conflict |
| a revision of a life that has been deleted          | refused                   | deleted  |
"""

from collections.abc import Sequence

import msgspec
from msgspec.structs import replace

from sofadb.errors import BadRequest, Conflict, Forbidden
from sofadb.history import lives
from sofadb.history.conflicts import NO_CONFLICTS, Conflicts
from sofadb.history.graph import Author, Decision, Graph, History
from sofadb.history.merger import Merger
from sofadb.history.revision import (
    Revision,
    bounded_vector,
    highest,
    next_generation,
)
from sofadb.history.writers import Writers
from sofadb.merge.clash import Path
from sofadb.pacing import sized

MAX_ENTRIES = 100


class WriteOptions(msgspec.Struct, frozen=True):
    """How a client wants its write treated."""

    strict: bool = False
    """Compare and swap: refuse unless the write names the top."""
    on_conflict: str | None = None
    """`keep` or `reject`, instead of what the policy says."""
    keep_conflicts: bool = False
    resolves: frozenset[str] = frozenset()
    """Entries to clear although the rest are kept."""
    key: str = ""
    """A digest of the idempotency key."""
    paths: frozenset[Path] | None = None
    """Of the entries in `resolves`, clear only the clashes at these."""


class Edit(msgspec.Struct, frozen=True, gc=False):
    """What a client wants a document to be, and the revision that it started from."""

    base: str | None
    body: bytes
    deleted: bool = False
    cleared: frozenset[str] | None = None
    """Under a `conflict_field`, the base's entries that it clears. The rest are kept."""
    user: str = ""


async def decide(
    history: History,
    top: Revision | None,
    edit: Edit,
    options: WriteOptions,
    author: Author,
    merger: Merger,
    entry_bytes: int,
) -> Decision:
    """What `edit` does to the document. Raises `Conflict` if it is refused."""
    if merger.has_schema_for(edit.deleted):
        await merger.validate(edit.body)
    if edit.base is None and top and not top.deleted:
        raise Conflict("the document exists: name the revision that you changed, in _rev")
    if edit.base is None or (top and edit.base == top.id):
        if top and top.conflicts:
            _check_clearing(top, top, edit, options, merger)
        return await _on_top(top, edit, options, author)
    base = await find_base(history, edit.base)
    assert top, "a document with a history has a top"
    in_last_life = top.deleted and base.life == top.life
    over = lives.is_over(base, top) or (base.deleted and not top.deleted)
    if over and not (in_last_life and (edit.deleted or base.deleted)):
        raise Conflict(f"the document was deleted after revision {base.id}", "deleted")
    if options.strict:
        raise Conflict(f"revision {base.id} is no longer the top, and the write was strict")
    if merger.policy.mode == "off":
        raise Conflict(f"revision {base.id} is no longer the top, and merging is off")
    if edit.deleted != top.deleted:
        # A stale delete wins, and so does the re-creation from any tombstone of the last life.
        return await _on_top(top, edit, options, author)
    return await _merge(history, base, top, edit, options, author, merger, entry_bytes)


async def find_base(graph: Graph, rev: str) -> Revision:
    base = await graph.get(rev)
    if base is None or base.body is None:
        raise Conflict(f"revision {rev} is unknown or pruned, so there is no base to merge from")
    return base


async def _on_top(
    top: Revision | None, edit: Edit, options: WriteOptions, author: Author
) -> Decision:
    parents = [top] if top else []
    _check_resolves(options, parents)
    conflicts = await _carried(top, edit, options) if top and top.conflicts else NO_CONFLICTS
    revision = _sign(author, parents, top, edit, conflicts, options.key)
    return Decision("ok", revision.id, revision, (revision,))


async def _merge(
    history: History,
    base: Revision,
    top: Revision,
    edit: Edit,
    options: WriteOptions,
    author: Author,
    merger: Merger,
    entry_bytes: int,
) -> Decision:
    _check_resolves(options, [base, top])
    carried = NO_CONFLICTS
    if base.conflicts:
        _check_clearing(base, top, edit, options, merger)
        carried = await _carried(base, edit, options)
    own = _sign(author, [base], top, edit, carried, options.key)
    own = replace(own, stale=True, vector=base.vector)
    theirs = top
    if options.resolves:
        theirs = replace(top, conflicts=await _unresolved(top, options))
    newer, older = await merger.newest_first([theirs, own])
    # By time alone, whatever this write changes was written last.
    writers = None if merger.goes_by_time else Writers(history, merger.newness, [])
    result = await merger.merge(base, older, newer, writers)
    if result.failure:
        raise result.failure
    if result.clashes and (options.on_conflict or merger.policy.on_conflict) == "reject":
        clashes = [clash.describe() for clash in result.clashes]
        raise Conflict("the write clashes with changes made since its revision", clashes=clashes)
    if merger.sharing and merger.has_schema_for(top.deleted):
        # Its fields merge last, and no replica would take an edit that breaks the schema.
        try:
            await merger.validate(result.body)
        except Forbidden as fault:
            raise Conflict(f"merged with the changes since its revision: {fault.reason}") from None
    both = Edit(None, result.body, top.deleted, user=edit.user)
    merged = _sign(author, [top, own], own, both, result.conflicts)
    if result.clashes:
        _check_growth(top.conflicts, merged.conflicts, entry_bytes)
    return Decision("merged", own.id, merged, (own, merged))


def _check_growth(before: Conflicts, after: Conflicts, entry_bytes: int) -> None:
    """Replication may take a document past these limits. A first entry always has room."""
    if len(after) > max(MAX_ENTRIES, len(before)):
        raise Conflict(f"the document would have more than {MAX_ENTRIES} conflicts: resolve some")
    if len(after) > 1 and after.size > max(entry_bytes, before.size):
        raise Conflict(
            f"the document's conflicts would hold more than {entry_bytes} bytes "
            "(max_document_bytes): resolve some"
        )


def _check_clearing(
    base: Revision, top: Revision, edit: Edit, options: WriteOptions, merger: Merger
) -> None:
    if edit.deleted or top.deleted or not merger.policy.require_resolve:
        return
    if edit.cleared is not None:
        resolved = options.resolves if options.paths is None else frozenset()
        if not (edit.cleared - resolved).isdisjoint(top.conflicts.revs):
            field = merger.policy.conflict_field
            raise Conflict(
                f"this write would clear conflicts: use _resolve, or leave out {field!r}"
            )
    elif not (options.keep_conflicts or set(base.conflicts.revs).isdisjoint(top.conflicts.revs)):
        raise Conflict("this write would clear conflicts: use _resolve, or keep_conflicts=true")


def _check_resolves(options: WriteOptions, revisions: Sequence[Revision]) -> None:
    if options.resolves:
        present = {rev for revision in revisions for rev in revision.conflicts.revs}
        if unknown := sorted(options.resolves - present):
            raise BadRequest(f"resolve: the document has no conflict entry {unknown[0]}")


async def _carried(base: Revision, edit: Edit, options: WriteOptions) -> Conflicts:
    """The base's entries that the edit does not clear, made to fit its data."""
    if not options.keep_conflicts and edit.cleared is None:
        return NO_CONFLICTS
    kept = (await _unresolved(base, options)).without(edit.cleared or frozenset())
    return await sized(kept.size + len(edit.body), kept.refitted, edit.body)


async def _unresolved(revision: Revision, options: WriteOptions) -> Conflicts:
    conflicts, revs = revision.conflicts, options.resolves
    if options.paths is None:
        return conflicts.without(revs)
    body = revision.body or b"{}"
    return await sized(revision.size, conflicts.without_paths, revs, options.paths, body)


def _sign(
    author: Author,
    parents: Sequence[Revision],
    after: Revision | None,
    edit: Edit,
    conflicts: Conflicts,
    key: str = "",
) -> Revision:
    """A new edit, later than its parents and than `after`, whatever the clock says."""
    origin, tick, timestamp = author.origin, author.tick(), author.now()
    ids: tuple[str, ...] = ()
    if after is None:
        rev, vector = f"1-{author.token()}", {origin: tick}
    else:
        vectors = []
        timestamp = max(timestamp, after.timestamp + 1)
        for parent in parents:
            ids += (parent.id,)
            vectors.append(parent.vector)
            timestamp = max(timestamp, parent.timestamp + 1)
        rev = f"{next_generation(ids)}-{author.token()}"
        vector = bounded_vector(highest([*vectors, {origin: tick}]))
    life, roots = lives.inherit(rev, parents, edit.deleted)
    return Revision(
        rev,
        ids,
        edit.body,
        conflicts,
        edit.deleted,
        life,
        roots,
        author.node,
        timestamp,
        origin,
        tick,
        vector,
        key=key,
        user=edit.user,
    )
