"""Telling which item of an array is which, on each side of a merge."""

from collections import Counter
from collections.abc import Hashable

from sofadb.jsontext import Json, Object
from sofadb.merge.values import same, token

_Leaf = tuple[tuple[str, ...], Hashable]


def by_key(arrays: tuple[list[Json], ...], key: str) -> list[dict[Hashable, Json]] | None:
    """Each array's items by their `key`, if every item is an object with a unique one."""
    indexes = []
    for items in arrays:
        index = {token(item[key]): item for item in items if type(item) is dict and key in item}
        if len(index) != len(items):
            return None
        indexes.append(index)
    return indexes


def stayed_in_place(base: list[Json], older: list[Json], newer: list[Json]) -> bool:
    """Whether these are arrays of objects in which items were edited, but none moved or replaced.

    A changed item is still the base's item if it keeps half of its values, or a string that no
    other item had. It is not, if more of its values point to another position than to its own.
    """
    if not len(base) == len(older) == len(newer):
        return False
    if any(type(item) is not dict for items in (base, older, newer) for item in items):
        return False
    originals = [_leaves(item) for item in base]
    owner: dict[_Leaf, int | None] = {}
    for position, leaves in enumerate(originals):
        for leaf in leaves:
            owner[leaf] = None if leaf in owner else position
    known = set(originals)

    def recognisable(position: int, leaves: frozenset[_Leaf]) -> bool:
        votes = Counter[int]()
        for leaf in leaves:
            if (place := owner.get(leaf)) is not None:
                votes[place] += 2 if type(leaf[1]) is str else 1
        if leaves in known or votes[position] < max(votes.values(), default=0):
            return False
        kept = leaves & originals[position]
        return 2 * len(kept) >= len(originals[position]) or any(
            type(leaf[1]) is str and owner[leaf] == position for leaf in kept
        )

    return all(
        same(item, base[position]) or recognisable(position, _leaves(item))
        for items in (older, newer)
        for position, item in enumerate(items)
    )


def _leaves(item: Object) -> frozenset[_Leaf]:
    leaves: list[_Leaf] = []
    objects: list[tuple[tuple[str, ...], Object]] = [((), item)]
    while objects:
        path, members = objects.pop()
        for key, value in members.items():
            if type(value) is dict and value:
                objects.append(((*path, key), value))
            else:
                leaves.append(((*path, key), token(value)))
    return frozenset(leaves)
