"""Clashes as a program meets them: in a database's conflicts, and in the pure merge."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sofadb.client.arguments import as_json
from sofadb.client.backend import ConflictRow
from sofadb.errors import BadRequest
from sofadb.jsontext import Object
from sofadb.merge import clash as merging
from sofadb.merge.entries import lookup, to_losses
from sofadb.merge.rules import Rules
from sofadb.merge.threeway import merge


@dataclass(frozen=True)
class Clash:
    """A value that two edits changed in different ways.

    At the JSON Pointer `path` the document has `current`, and `other` is the value that lost.
    Either is `sofadb.ABSENT` where that side has no value. `reason` says why they did not merge; if
    a merge script failed, `script` and `error` say which and how. `entry` names the conflict entry
    that keeps `other`, for `resolve`.
    """

    path: str
    reason: str
    current: Any
    other: Any
    entry: str | None = None
    script: str | None = None
    error: str | None = None


@dataclass(frozen=True)
class Conflicted:
    """A document with open clashes, as `doc` stood at the revision `rev`."""

    id: str
    rev: str
    clashes: list[Clash]
    doc: dict[str, Any]


@dataclass(frozen=True)
class Merged:
    """What `three_way` made: `doc` has the newer value wherever there is one of the `clashes`."""

    doc: dict[str, Any]
    clashes: list[Clash]


def conflicted(row: ConflictRow) -> Conflicted:
    losses = to_losses(row.conflicts).items()
    clashes = [_shown(clash, row.doc, rev) for rev, lost in losses for clash in lost]
    return Conflicted(row.id, row.rev, clashes, row.doc)


def _shown(clash: merging.Clash, data: Object, entry: str | None) -> Clash:
    path, current = merging.to_pointer(clash.path), lookup(data, clash.path)
    return Clash(path, clash.reason, current, clash.loser, entry, *(clash.failure or ()))


def three_way(
    base: Mapping[str, Any],
    older: Mapping[str, Any],
    newer: Mapping[str, Any],
    rules: Mapping[str, str] | None = None,
) -> Merged:
    """Merge the changes that two dicts made to `base`, as a database would. It needs none.

    `rules` are a policy's, such as `{"/likes": "counter"}`. The arguments are not changed.

    >>> three_way({"a": 1, "b": 1}, {"a": 2, "b": 1}, {"a": 1, "b": 3}).doc
    {'a': 2, 'b': 3}
    """
    sides = []
    for name, side in {"base": base, "older": older, "newer": newer, "rules": rules or {}}.items():
        if not isinstance(side, Mapping):
            raise BadRequest(f"{name} must be a dict, not {type(side).__name__}")
        sides.append(as_json(side, name))
    parsed = Rules.parse({pointer: str(rule) for pointer, rule in sides.pop().items()})
    merged = merge(sides[0], sides[1], sides[2], parsed)
    return Merged(merged.data, [_shown(clash, merged.data, None) for clash in merged.clashes])
