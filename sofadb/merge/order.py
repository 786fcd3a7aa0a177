"""The order of an object's keys, or of an array's keyed items, after a merge."""

from collections import defaultdict
from collections.abc import Collection, Hashable
from typing import TypeVar

from sofadb.merge.diff3 import diff3

K = TypeVar("K", bound=Hashable)


def shared_order(base: Collection[K], older: Collection[K], newer: Collection[K]) -> list[K] | None:
    """The keys that both sides have, with both sides' moves. None if the moves clash."""
    ours = [key for key in older if key in newer]
    if ours == [key for key in newer if key in older]:
        return ours
    was, ours, theirs = (
        [key for key in side if key in base and key in older and key in newer]
        for side in (base, older, newer)
    )
    # A region that both reordered settles to nothing, which leaves the result short of keys.
    order = diff3(was, ours, theirs, lambda *_: [])
    return order if len(order) == len(set(order)) == len(was) else None


def weave(order: list[K], older: Collection[K], newer: Collection[K]) -> list[K]:
    """Put every other key after the key that it follows on its own side, the older side's first."""
    anchors = set(order)
    placed = set(anchors)
    after: defaultdict[K | None, list[K]] = defaultdict(list)
    for side in (older, newer):
        anchor = None
        for key in side:
            if key in anchors:
                anchor = key
            elif key not in placed:
                placed.add(key)
                after[anchor].append(key)
    woven = after[None]
    for key in order:
        woven.append(key)
        woven += after.get(key, ())
    return woven
