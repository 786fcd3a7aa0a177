"""What a document holds beyond its top's data: its record, its history and its conflicts."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, Literal

import msgspec

from sofadb.database import layout
from sofadb.database.history import StoredHistory
from sofadb.errors import Forbidden, NotFound
from sofadb.history.classic import with_losers
from sofadb.history.graph import MAIN_LINE, ancestry
from sofadb.history.revision import Revision
from sofadb.jsontext import Json, Object
from sofadb.merge.clash import to_pointer
from sofadb.merge.entries import Operation, alternative
from sofadb.merge.values import ABSENT, same
from sofadb.pacing import sized
from sofadb.scope.reader import is_top_alone
from sofadb.scope.scope import Scope
from sofadb.service.reading import Rows
from sofadb.wire.record import Record, plain_record

_ALIGNED_BYTES = 16 << 10


class HistoryRow(msgspec.Struct, gc=False):
    rev: str
    parents: tuple[str, ...]
    timestamp: int
    node: str
    kind: Literal["join", "edit"]
    deleted: bool
    life: int
    available: bool
    diff: list[Object] | msgspec.UnsetType | None = msgspec.UNSET
    """What changed since the first parent, or None unless both bodies are kept."""
    user: str | msgspec.UnsetType = msgspec.UNSET


class Alternative(msgspec.Struct):
    rev: str
    patch: list[Operation]
    doc: Object


async def record(history: StoredHistory) -> Record:
    top, revs = _top(history), []
    async for revision in ancestry(history, top):
        revs.append(revision.id)
        if len(revs) == MAIN_LINE:
            break
    return plain_record(history.id, await with_losers(history), revs)


async def alternatives(top: Revision) -> AsyncIterator[Alternative]:
    data, entries = await sized(top.size, lambda: (top.data, top.entries))
    for entry in entries:
        yield Alternative(entry.rev, entry.patch, await sized(top.size, alternative, entry, data))


@asynccontextmanager
async def history_rows(
    scope: Scope, doc_id: str, limit: int, bookmark: int | None, with_diff: bool
) -> AsyncIterator[Rows[HistoryRow]]:
    async def pages() -> AsyncIterator[list[HistoryRow]]:
        left, before = limit, bookmark
        if before is None:
            yield [await _describe(history, top, with_diff)]
            assert history.stored
            # Stop short of the top, which a write between two pages would move into the history.
            arrivals = history.stored.arrivals
            left, before = left - 1, arrivals + (history.stored.kept.arrival != arrivals)
        async for kept in history.by_arrival(min(before, layout.MAX_NUMBER), reverse=True):
            if not left:
                rows.bookmark = str(before)
                return
            yield [await _describe(history, kept.revision, with_diff)]
            left, before = left - 1, kept.arrival

    async with scope.snapshot() as contents:
        history = await contents.history(doc_id)
        top, rows = _top(history), Rows(pages())
        yield rows


def _top(history: StoredHistory) -> Revision:
    if history.top is None:
        raise NotFound("missing")
    check_whole(history)
    return history.top


def check_whole(history: StoredHistory) -> None:
    if history.stored and is_top_alone(history.stored):
        raise Forbidden("a document's history and conflicts are for those who may write it")


async def _describe(history: StoredHistory, new: Revision, with_diff: bool) -> HistoryRow:
    origin = new.id, new.parents, new.timestamp, new.node
    row = HistoryRow(*origin, "join" if new.join else "edit", new.deleted, new.life, bool(new.body))
    row.user = new.user or msgspec.UNSET
    if with_diff:
        row.diff = None
        old = await history.with_body(new.parents[0]) if new.parents else Revision("", (), b"{}")
        if old and new.body:
            size = old.size + new.size
            row.diff = await asyncio.to_thread(lambda: _difference(old.data, new.data, size))
    return row


def _difference(before: Object, after: Object, size: int) -> list[Object]:
    """Rows of `path` and `change` (added, removed or changed), with the `old` and `new` values."""
    rows = []
    for key in {**before, **after}:
        old, new = before.get(key, ABSENT), after.get(key, ABSENT)
        if not same(old, new):
            # deepdiff is slow, so it only sees what is known to differ.
            rows += _inside(key, old, new, size) or [_row([key], old, new)]
    return rows


def _inside(key: str, old: Json, new: Json, size: int) -> list[Object]:
    # Imported here because it would add a tenth of a second to every start.
    from deepdiff import DeepDiff
    from deepdiff.helper import notpresent

    if type(old) is not type(new) or type(old) not in (dict, list):
        return []
    try:
        tree: Any = DeepDiff(
            old,
            new,
            view="tree",
            ignore_private_variables=False,
            threshold_to_diff_deeper=0,
            # Lining up the items of two arrays is quadratic: large ones compare by position.
            zip_ordered_iterables=size > _ALIGNED_BYTES,
        )
    except RecursionError:
        return []
    rows = []
    for levels in tree.values():
        for level in levels:
            old, new = (ABSENT if side is notpresent else side for side in (level.t1, level.t2))
            if not same(old, new):
                rows.append(_row([key, *level.path(output_format="list")], old, new))
    return sorted(rows, key=lambda row: row["path"])


def _row(path: list[Any], old: Json, new: Json) -> Object:
    change = "added" if old is ABSENT else "removed" if new is ABSENT else "changed"
    row = {"path": to_pointer(tuple(map(str, path))), "change": change, "old": old, "new": new}
    return {name: value for name, value in row.items() if value is not ABSENT}
