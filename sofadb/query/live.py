"""The tops of live documents, in order of id, at a cost that does not grow with tombstones.

Tombstones lie among the live tops, and an index of the live ones would be a row more for every
create. So a listing that has read a long run of them remembers it as a gap, and later ones jump it.
"""

from bisect import bisect_left, bisect_right
from collections.abc import AsyncIterator
from operator import itemgetter
from weakref import WeakKeyDictionary

from sofadb.database import layout
from sofadb.database.contents import Contents, Span
from sofadb.database.database import Database
from sofadb.database.layout import State
from sofadb.pacing import breathe
from sofadb.storage.contract import PAGE_ROWS, KeyRange, Row, is_full

_MAX_GAPS = 256
_START, _STOP = itemgetter(0), itemgetter(1)
_remembered: WeakKeyDictionary[Database, tuple[int, list[KeyRange]]] = WeakKeyDictionary()
"""A sequence number, and ranges of keys that then held no live top: in order, and apart."""


async def live_tops(
    database: Database, contents: Contents, state: State, span: Span, size: int
) -> AsyncIterator[list[Row]]:
    """`contents` are a snapshot of the whole database, which has that `state`."""
    (start, stop), limit, gaps = span.keys(contents.keys.tops), min(size, PAGE_ROWS), None
    while True:
        rows = await contents.reader.scan(start, stop, limit, span.descending)
        if live := [row for row in rows if not layout.unpack_bare(row[1]).deleted]:
            yield live
        if not is_full(rows, limit):
            return
        read = (rows[-1][0], stop) if span.descending else (start, rows[-1][0] + b"\0")
        if not live:
            gaps = await _gaps(database, contents, state) if gaps is None else gaps
            read = _join(gaps, read, is_long=limit == PAGE_ROWS)
            if state.seq >= _remembered.get(database, (0, []))[0]:
                _remembered[database] = state.seq, gaps.copy()
        start, stop = (start, read[0]) if span.descending else (read[1], stop)
        limit = min(4 * limit, PAGE_ROWS)
        await breathe()


async def _gaps(database: Database, contents: Contents, state: State) -> list[KeyRange]:
    """Those that are remembered, cut wherever a document has been written since."""
    seq, gaps = _remembered.get(database, (0, []))
    if not (gaps and 0 <= state.seq - seq <= state.deleted):
        return []
    gaps = gaps.copy()
    async for page in contents.changes(seq):
        for key in (contents.keys.top(change.id) for change in page if not change.deleted):
            place = bisect_right(gaps, key, key=_START) - 1
            if place >= 0 and key < gaps[place][1]:
                gaps[place : place + 1] = (gaps[place][0], key), (key + b"\0", gaps[place][1])
        if len(gaps) > _MAX_GAPS:
            return []
    return gaps


def _join(gaps: list[KeyRange], dead: KeyRange, is_long: bool) -> KeyRange:
    """Add a range with no live top, and return all that it is known to be part of.

    A short one only counts where it makes a gap wider.
    """
    first, end = bisect_left(gaps, dead[0], key=_STOP), bisect_right(gaps, dead[1], key=_START)
    if first < end:
        dead = min(dead[0], gaps[first][0]), max(dead[1], gaps[end - 1][1])
    if first < end or (is_long and len(gaps) < _MAX_GAPS):
        gaps[first:end] = [dead]
    return dead
