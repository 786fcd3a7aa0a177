"""Merging two revisions: their data, and the conflict entries that they carry."""

import msgspec

from sofadb import jsontext
from sofadb.history.revision import Revision, encode_entries
from sofadb.merge import entries
from sofadb.merge.clash import Clash, Merged
from sofadb.merge.threeway import merge
from sofadb.pacing import sized


class Verdict(msgspec.Struct, frozen=True):
    body: bytes
    conflicts: bytes
    clashes: list[Clash]
    """Those of this merge, as opposed to the ones carried."""


class Referee:
    def newest_first(self, revisions: list[Revision]) -> list[Revision]:
        return sorted(revisions, key=lambda each: (each.timestamp, each.id), reverse=True)

    async def merge(self, base: Revision, older: Revision, newer: Revision) -> Verdict:
        def work() -> Verdict:
            return _verdict(merge(base.data, older.data, newer.data), base, older, newer)

        return await sized(base.size + older.size + newer.size, work)


def _verdict(merged: Merged, base: Revision, older: Revision, newer: Revision) -> Verdict:
    losses = entries.carry(*(entries.to_losses(side.entries) for side in (base, older, newer)))
    losses = entries.with_clashes(losses, older.id, merged.clashes)
    conflicts = encode_entries(entries.to_entries(losses, merged.data))
    return Verdict(jsontext.encode(merged.data), conflicts, merged.clashes)
