"""Merging two revisions under a policy: their data, and the conflict entries that they carry."""

import math

import msgspec
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.errors import Forbidden, ScriptFailed
from sofadb.history.attachments import MARK, detach, reattach
from sofadb.history.conflicts import NO_CONFLICTS, Conflicts
from sofadb.history.policy import Policy
from sofadb.history.revision import Newness, Revision, rev_order
from sofadb.history.scripts import Runner, consult
from sofadb.history.sharing import Sharing
from sofadb.history.writers import Writers
from sofadb.merge import entries
from sofadb.merge.clash import Clash, Merged, Path, Reason, to_path
from sofadb.merge.entries import lookup
from sofadb.merge.special import instant
from sofadb.merge.threeway import keep_newer, merge
from sofadb.pacing import INLINE_BYTES, sized

EMPTY = Revision("", (), b"{}")
"""The base of revisions that were created apart."""
LOST = Revision("", (), None)
"""The base of revisions whose newest shared ancestor is gone."""


class MergeResult(msgspec.Struct, frozen=True):
    body: bytes
    conflicts: Conflicts
    clashes: list[Clash]
    """Those of this merge, as opposed to the ones carried."""
    failure: ScriptFailed | None = None


class Merger(msgspec.Struct, frozen=True, gc=False):
    """The policy, as it applies to one document."""

    policy: Policy
    doc_id: str
    runner: Runner
    broken: bool = False
    """The real policy cannot be used, so nothing is merged, and nothing is refused for that."""
    sharing: Sharing | None = None

    async def newest_first(self, revisions: list[Revision]) -> list[Revision]:
        by_time = len(revisions) == 2 and self.goes_by_time
        if by_time and revisions[0].timestamp < revisions[1].timestamp:
            return revisions[::-1]
        order = {revision.id: await self.newness(revision) for revision in revisions}
        return sorted(revisions, key=lambda revision: order[revision.id], reverse=True)

    @property
    def goes_by_time(self) -> bool:
        return not (self.policy.priority or self.policy.time_field)

    async def newness(self, revision: Revision) -> Newness:
        """One that lacks the `time_field` is older than all that have it, so the order is total."""
        priority, field, time = self.policy.priority, self.policy.time_field, None
        place = priority.index(revision.node) if revision.node in priority else len(priority)
        if field and revision.body:
            time = await sized(
                revision.size, lambda: instant(lookup(revision.data, to_path(field)))
            )
        return (
            -place,
            -math.inf if time is None else time,
            revision.timestamp,
            rev_order(revision.id),
        )

    def has_schema_for(self, deleted: bool) -> bool:
        return self.policy.schema is not None and not deleted and not self.doc_id.startswith("_")

    async def validate(self, body: bytes) -> None:
        if fault := await sized(len(body), lambda: self.policy.violation(jsontext.decode(body))):
            raise Forbidden(fault)

    def _is_plain(self, *sides: Revision) -> bool:
        """The usual merge needs rules at most, and so none of the steps around them."""
        policy = self.policy
        if self.broken or policy.scripts or policy.schema is not None or policy.mode == "off":
            return False
        return not self.sharing and MARK not in b"".join([side.body or b"" for side in sides])

    async def merge(
        self, base: Revision, older: Revision, newer: Revision, writers: Writers | None = None
    ) -> MergeResult:
        """Without `writers`, the newer side wins every clash."""
        size, policy = base.size + older.size + newer.size, self.policy
        rules, fallback = policy.rule_tree, policy.fallback
        if size <= INLINE_BYTES and base is not LOST and self._is_plain(base, older, newer):
            merged = merge(base.data, older.data, newer.data, rules, fallback)
            if not (writers and merged.contested):
                return _result(merged, base, older, newer, {})
        sides = await sized(
            size, lambda: [{} if base is LOST else base.data, older.data, newer.data]
        )
        stubs = [detach(side) for side in sides]
        was, ours, theirs = sides
        reversed_at: dict[Path, str] = {}

        def unmerged(reason: Reason, failure: ScriptFailed | None = None) -> MergeResult:
            kept = reattach(keep_newer(ours, theirs, reason), stubs, reason)
            if failure:
                named = failure.script, failure.cause
                kept = Merged(kept.data, [replace(each, failure=named) for each in kept.clashes])
            return _result(shared(kept), base, older, newer, {}, failure)

        def shared(merged: Merged) -> Merged:
            if self.sharing is None:
                return merged
            has_base = base is not LOST and base is not EMPTY
            return self.sharing.merge(merged, was if has_base else None, ours, theirs)

        def checked(merged: Merged) -> MergeResult:
            if self.has_schema_for(newer.deleted) and policy.violation(merged.data):
                return unmerged("invalid")
            whole = reattach(merged, stubs, None, reversed_at)
            return _result(shared(whole), base, older, newer, reversed_at)

        if self.broken or policy.mode == "off":
            return await sized(size, unmerged, "merge_off")
        if base is LOST:
            return await sized(size, unmerged, "no_base")
        merged = await sized(size, merge, was, ours, theirs, rules, fallback)
        if writers:
            files = reattach(Merged({}, []), stubs, None).clashes
            if contested := [*merged.contested, *(clash.path for clash in files)]:
                reversed_at = await writers.reversed_at(contested, base, older, newer)
        if reversed_at:
            merged = await sized(size, merge, was, ours, theirs, rules, fallback, reversed_at)
        if policy.scripts and not newer.deleted:
            try:
                merged = await consult(
                    self.runner, policy.scripts, self.doc_id, sides, merged, size
                )
            except ScriptFailed as failure:
                return await sized(size, unmerged, "script_failed", failure)
        return await sized(size, checked, merged)


def _result(
    merged: Merged,
    base: Revision,
    older: Revision,
    newer: Revision,
    reversed_at: dict[Path, str],
    failure: ScriptFailed | None = None,
) -> MergeResult:
    conflicts = NO_CONFLICTS
    if merged.clashes or older.conflicts or newer.conflicts:
        losses = entries.carry(*(entries.to_losses(side.entries) for side in (base, older, newer)))
        losers: entries.Losses = {}
        for clash in merged.clashes:
            losers.setdefault(reversed_at.get(clash.path, older.id), []).append(clash)
        for rev, clashes in losers.items():
            losses = entries.with_clashes(losses, rev, clashes)
        kept = entries.to_entries(losses, merged.data)
        conflicts = Conflicts.of(kept, older.conflicts, newer.conflicts)
    return MergeResult(jsontext.encode(merged.data), conflicts, merged.clashes, failure)
