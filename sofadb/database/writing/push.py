"""What a member's push may claim: its data and its graph, and nothing that would tip a merge."""

from collections.abc import Sequence

from msgspec.structs import replace

from sofadb.errors import Forbidden
from sofadb.history.revision import Revision, generation

_FAR_GENERATION = 10**15
_GREATEST_LEAP = 10**6


def distrust(
    revisions: Sequence[Revision], top: Revision | None, priority: Sequence[str], now: int
) -> list[Revision]:
    """Lives, roots and vectors are worked out from the graph here.

    A life is left for `Incoming` to use where the graph has a gap, but no higher than the member
    could have reached by deleting and re-creating.
    """
    ceiling = max(_FAR_GENERATION, generation(top.id) + _GREATEST_LEAP if top else 0)
    if any(generation(revision.id) > ceiling for revision in revisions):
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
