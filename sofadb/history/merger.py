"""Merging two revisions under a policy: their data, and the conflict entries that they carry."""

import msgspec

from sofadb import jsontext
from sofadb.errors import Forbidden, ScriptFailed
from sofadb.history.attachments import MARK, detach, reattach
from sofadb.history.conflicts import NO_CONFLICTS, Conflicts
from sofadb.history.policy import Policy
from sofadb.history.revision import Revision, rev_order
from sofadb.history.scripts import Runner, consult
from sofadb.merge import entries
from sofadb.merge.clash import Clash, Merged, Reason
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

    def newest_first(self, revisions: list[Revision]) -> list[Revision]:
        """By the node's priority, then the timestamp, then the id."""
        priority = self.policy.priority
        if not priority and len(revisions) == 2 and revisions[0].timestamp < revisions[1].timestamp:
            return revisions[::-1]

        def newness(revision: Revision) -> tuple[int, int, tuple[int, str]]:
            place = priority.index(revision.node) if revision.node in priority else len(priority)
            return -place, revision.timestamp, rev_order(revision.id)

        return sorted(revisions, key=newness, reverse=True)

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
        return MARK not in b"".join([side.body or b"" for side in sides])

    async def merge(self, base: Revision, older: Revision, newer: Revision) -> MergeResult:
        size, policy = base.size + older.size + newer.size, self.policy
        if size <= INLINE_BYTES and base is not LOST and self._is_plain(base, older, newer):
            return _result(
                merge(base.data, older.data, newer.data, policy.rule_tree), base, older, newer
            )
        sides = await sized(
            size, lambda: [{} if base is LOST else base.data, older.data, newer.data]
        )
        stubs = [detach(side) for side in sides]
        was, ours, theirs = sides

        def unmerged(reason: Reason, failure: ScriptFailed | None = None) -> MergeResult:
            kept = reattach(keep_newer(ours, theirs, reason), stubs, reason)
            return _result(kept, base, older, newer, failure)

        def checked(merged: Merged) -> MergeResult:
            if self.has_schema_for(newer.deleted) and policy.violation(merged.data):
                return unmerged("invalid")
            return _result(reattach(merged, stubs, None), base, older, newer)

        if self.broken or policy.mode == "off":
            return await sized(size, unmerged, "merge_off")
        if base is LOST:
            return await sized(size, unmerged, "no_base")
        merged = await sized(size, merge, was, ours, theirs, policy.rule_tree)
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
    failure: ScriptFailed | None = None,
) -> MergeResult:
    conflicts = NO_CONFLICTS
    if merged.clashes or older.conflicts or newer.conflicts:
        losses = entries.carry(*(entries.to_losses(side.entries) for side in (base, older, newer)))
        losses = entries.with_clashes(losses, older.id, merged.clashes)
        kept = entries.to_entries(losses, merged.data)
        conflicts = Conflicts.of(kept, older.conflicts, newer.conflicts)
    return MergeResult(jsontext.encode(merged.data), conflicts, merged.clashes, failure)
