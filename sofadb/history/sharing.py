"""Sharing: a document's own fields say who may read and write it.

A name is a user's, `role:NAME`, or `*` for every member. A field that is malformed names nobody.
"""

import re
from collections.abc import Iterable, Set

import msgspec

from sofadb.errors import BadRequest
from sofadb.jsontext import Json, Object
from sofadb.merge.clash import POINTER_PATTERN, Merged, Path, to_path
from sofadb.merge.entries import lookup
from sofadb.merge.values import ABSENT

EVERYONE = "*"
ROLE = "role:"
MAX_NAMES = 1000
_MAX_NAME_LENGTH = 1000
_MAX_POINTERS = 32


class Rights(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """Whom one revision names. Both are sorted, and no writer is among the readers."""

    writers: tuple[str, ...] = ()
    readers: tuple[str, ...] = ()

    @classmethod
    def of(cls, writers: Set[str], readers: Set[str]) -> "Rights":
        return cls(tuple(sorted(writers)), tuple(sorted(readers - writers)))

    @property
    def names(self) -> frozenset[str]:
        return frozenset(self.writers + self.readers)

    def lets_write(self, names: Set[str]) -> bool:
        return not names.isdisjoint(self.writers)

    def lets_read(self, names: Set[str]) -> bool:
        return not (names.isdisjoint(self.writers) and names.isdisjoint(self.readers))

    def __and__(self, other: "Rights") -> "Rights":
        return Rights.of(set(self.writers) & set(other.writers), self.names & other.names)

    def __or__(self, other: "Rights") -> "Rights":
        return Rights.of({*self.writers, *other.writers}, self.names | other.names)


NOBODY = Rights()


def names_of(user: str | None, roles: Iterable[str]) -> frozenset[str]:
    """What a member answers to. A login cannot pass for a role, or for everyone, by its name."""
    own = [user] if user and not user.startswith(ROLE) else []
    return frozenset([EVERYONE, *own, *(ROLE + role for role in roles)])


class Sharing(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Pointers to the fields that hold the names."""

    writers: tuple[str, ...] = ()
    readers: tuple[str, ...] = ()

    @property
    def paths(self) -> list[Path]:
        return list(map(to_path, dict.fromkeys(self.writers + self.readers)))

    def check(self) -> None:
        pointers = self.writers + self.readers
        if not 0 < len(pointers) <= _MAX_POINTERS:
            raise BadRequest(f"sharing: name 1 to {_MAX_POINTERS} fields, in writers and readers")
        for pointer in pointers:
            if not re.match(POINTER_PATTERN, pointer) or EVERYONE in to_path(pointer):
                raise BadRequest(f"sharing: {pointer!r:.80} is not a pointer such as /owner")
            if pointer.startswith("/_"):
                raise BadRequest(f"sharing: {pointer!r:.80} is not a field of the app's own")
            if any(other.startswith(pointer + "/") for other in pointers):
                raise BadRequest(f"sharing: {pointer!r:.80} cannot hold both names and fields")

    def rights(self, data: Object) -> Rights:
        writers, readers = (
            {name for pointer in pointers for name in _names(lookup(data, to_path(pointer)))}
            for pointers in (self.writers, self.readers)
        )
        return Rights.of(writers, readers)

    def check_fields(self, data: Object) -> None:
        for pointer in self.writers + self.readers:
            if fault := _fault(lookup(data, to_path(pointer))):
                raise BadRequest(
                    f"{pointer} says who the document is shared with, but {fault}: "
                    'use a name or a list of names, each a user, "role:NAME" or "*"'
                )

    def with_only_writers(self, data: Object, allowed: Set[str]) -> Object:
        for path in map(to_path, self.writers):
            if not (names := _names(lookup(data, path))).keys() <= allowed:
                data = _with_value(data, path, [name for name in names if name in allowed])
        return data

    def merge(self, merged: Merged, base: Object | None, older: Object, newer: Object) -> Merged:
        """Merge these fields as sets, whatever `merged` made of them, and so give back no right."""
        data, paths = merged.data, self.paths
        for path in paths:
            sides = lookup(newer, path), lookup(older, path)
            theirs, ours = map(_names, sides)
            was = {*ours, *theirs} if base is None else set(_names(lookup(base, path)))
            both = set(ours).intersection(theirs)
            names = [name for name in {**theirs, **ours} if name in both or name not in was]
            # Keep a side's own spelling, such as one name without a list, where it says the same.
            alike = (side for side in sides if _names(side).keys() == set(names))
            data = _with_value(data, path, next(alike, names))
        clashes = [
            clash
            for clash in merged.clashes
            if not any(clash.path[: len(path)] == path for path in paths)
        ]
        return Merged(data, clashes, merged.contested)


def _listed(value: Json) -> list[Json]:
    if value is ABSENT or value is None:
        return []
    return value if type(value) is list else [value]


def _fault(value: Json) -> str | None:
    if len(names := _listed(value)) > MAX_NAMES:
        return f"it has more than {MAX_NAMES} names"
    for name in names:
        if type(name) is not str:
            return "it holds something that is not text"
        if not 0 < len(name.removeprefix(ROLE)) <= _MAX_NAME_LENGTH:
            return f"it holds a name that is empty, or over {_MAX_NAME_LENGTH} characters long"
    return None


def _names(value: Json) -> dict[str, None]:
    return {} if _fault(value) else dict.fromkeys(_listed(value))


def _with_value(data: Object, path: Path, value: Json) -> Object:
    """A copy. Where something other than an object is in the way, the field stays missing."""
    key, inner = path[0], data.get(path[0], {})
    if len(path) == 1:
        return (
            {k: v for k, v in data.items() if k != key} if value is ABSENT else data | {key: value}
        )
    if type(inner) is not dict or (key not in data and not _names(value)):
        return data
    return data | {key: _with_value(inner, path[1:], value)}
