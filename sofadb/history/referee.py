"""Merging two revisions under a policy: their data, and the conflict entries that they carry."""

import msgspec

from sofadb import jsontext
from sofadb.history.policy import Policy
from sofadb.history.revision import Revision, encode_entries, rev_order
from sofadb.merge import entries
from sofadb.merge.clash import Clash, Merged
from sofadb.merge.threeway import keep_newer, merge
from sofadb.pacing import sized

EMPTY = Revision("", (), b"{}")
"""The base of revisions that were created apart."""
LOST = Revision("", (), None)
"""The base of revisions whose newest shared ancestor is gone."""


class Verdict(msgspec.Struct, frozen=True):
    body: bytes
    conflicts: bytes
    clashes: list[Clash]
    """Those of this merge, as opposed to the ones carried."""


class Referee:
    def __init__(self, policy: Policy) -> None:
        self.policy = policy

    def newest_first(self, revisions: list[Revision]) -> list[Revision]:
        """By the node's priority, then the timestamp, then the id."""
        priority = self.policy.priority

        def newness(revision: Revision) -> tuple[int, int, tuple[int, str]]:
            place = priority.index(revision.node) if revision.node in priority else len(priority)
            return -place, revision.timestamp, rev_order(revision.id)

        return sorted(revisions, key=newness, reverse=True)

    async def merge(self, base: Revision, older: Revision, newer: Revision) -> Verdict:
        def work() -> Verdict:
            if self.policy.mode == "off":
                merged = keep_newer(older.data, newer.data, "merge_off")
            elif base is LOST:
                merged = keep_newer(older.data, newer.data, "no_base")
            else:
                merged = merge(base.data, older.data, newer.data)
            return _verdict(merged, base, older, newer)

        return await sized(base.size + older.size + newer.size, work)


def _verdict(merged: Merged, base: Revision, older: Revision, newer: Revision) -> Verdict:
    losses = entries.carry(*(entries.to_losses(side.entries) for side in (base, older, newer)))
    losses = entries.with_clashes(losses, older.id, merged.clashes)
    conflicts = encode_entries(entries.to_entries(losses, merged.data))
    return Verdict(jsontext.encode(merged.data), conflicts, merged.clashes)
