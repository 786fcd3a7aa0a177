"""Conflict entries: the values that lost a merge, kept as JSON Patches against the document."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Annotated, Literal, NamedTuple

import msgspec

from sofadb.jsontext import Json, Object
from sofadb.merge.clash import POINTER_PATTERN, Clash, Path, Reason, to_path, to_pointer
from sofadb.merge.values import ABSENT, same, token

MAX_ERROR_LENGTH = 200


class Operation(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    op: Literal["add", "replace", "remove"]
    path: Annotated[
        str, msgspec.Meta(pattern=POINTER_PATTERN, description="a JSON Pointer such as /lines/0")
    ]
    value: Json = msgspec.UNSET
    reason: Reason
    script: Annotated[str, msgspec.Meta(max_length=128)] = ""
    error: Annotated[str, msgspec.Meta(max_length=MAX_ERROR_LENGTH)] = ""


class Entry(NamedTuple):
    rev: str
    patch: list[Operation]


Losses = dict[str, list[Clash]]
"""Entries apart from any one document: for each losing revision, what it lost."""


def to_losses(entries: Iterable[Entry]) -> Losses:
    losses: Losses = {}
    for rev, patch in entries:
        clashes = [_to_clash(operation) for operation in patch]
        # An empty object added on the way to a deeper path is scaffolding from `to_entries`.
        ways = {clash.path[:depth] for clash in clashes for depth in range(1, len(clash.path))}
        losses[rev] = [clash for clash in clashes if clash.path not in ways or clash.loser != {}]
    return losses


def to_entries(losses: Losses, data: Object) -> list[Entry]:
    """Patches that apply to `data`, without the operations that would change nothing."""
    entries = (Entry(rev, _apply(losses[rev], data)[1]) for rev in sorted(losses))
    return [entry for entry in entries if entry.patch]


def alternative(entry: Entry, data: Object) -> Object:
    """The document as it would be had this entry's values won."""
    return _apply(map(_to_clash, entry.patch), data)[0]


def carry(base: Losses, older: Losses, newer: Losses) -> Losses:
    """Both sides' losses, less those that the base held and one side has cleared."""
    cleared = _marks(base) - (_marks(older) & _marks(newer)) if base else set()
    kept: defaultdict[str, dict[Path, Clash]] = defaultdict(dict)
    for side in (older, newer):
        for rev, clashes in side.items():
            for clash in clashes:
                if not cleared or cleared.isdisjoint(_marks({rev: [clash]})):
                    kept[rev][clash.path] = clash
    return {rev: list(clashes.values()) for rev, clashes in kept.items()}


def with_clashes(losses: Losses, rev: str, clashes: list[Clash]) -> Losses:
    """`losses`, and what `rev` has just lost."""
    by_path = {clash.path: clash for clash in [*losses.get(rev, ()), *clashes]}
    return {**losses, rev: list(by_path.values())}


def _marks(losses: Losses) -> set[Hashable]:
    """Each path and value, alone and with its revision: two merges may blame different ones."""
    marks: set[Hashable] = set()
    for rev, clashes in losses.items():
        for clash in clashes:
            mark = clash.path, None if clash.loser is ABSENT else token(clash.loser)
            marks |= {mark, (rev, *mark)}
    return marks


def _to_clash(operation: Operation) -> Clash:
    removes = operation.op == "remove" or operation.value is msgspec.UNSET
    loser = ABSENT if removes else operation.value
    failure = (operation.script, operation.error) if operation.script else None
    return Clash(to_path(operation.path), operation.reason, loser, failure)


def _apply(clashes: Iterable[Clash], data: Object) -> tuple[Object, list[Operation]]:
    """Put the losing values into a copy of `data`. Returns the copy, and the patch that made it."""
    result = dict(data)
    copies: dict[int, Object] = {}
    patch = []
    for clash in clashes:
        if same(lookup(result, clash.path), clash.loser):
            continue
        parent = result
        for depth, key in enumerate(clash.path[:-1], 1):
            if type(parent.get(key)) is not dict:
                parent[key] = {}
                patch.append(_to_operation(Clash(clash.path[:depth], clash.reason, {})))
            if id(parent[key]) not in copies:
                parent[key] = dict(parent[key])
                copies[id(parent[key])] = parent[key]
            parent = parent[key]
        if clash.loser is ABSENT:
            del parent[clash.path[-1]]
        else:
            parent[clash.path[-1]] = clash.loser
        patch.append(_to_operation(clash))
    return result, patch


def lookup(value: Json, path: Path) -> Json:
    """The value at `path`, or `ABSENT`."""
    for key in path:
        value = value.get(key, ABSENT) if type(value) is dict else ABSENT
    return value


def _to_operation(clash: Clash) -> Operation:
    removes, (script, error) = clash.loser is ABSENT, clash.failure or ("", "")
    return Operation(
        op="remove" if removes else "add",
        path=to_pointer(clash.path),
        value=msgspec.UNSET if removes else clash.loser,
        reason=clash.reason,
        script=script,
        error=error[:MAX_ERROR_LENGTH],
    )
