"""Reductions kept for blocks of a view's rows, so that a query reads only the rows at its edges.

Blocks come in levels. One of level 1 covers a few rows, and one of a higher level a few blocks of
the level below. A block runs from its start to that of the next one in its level.

- Where a block starts, one starts in every level below.
- A change to a row spoils its block in every level.
- Whatever no sound block covers is read from the level below, and in the end from the rows.
"""

from bisect import bisect_left
from collections.abc import AsyncIterator, Callable, Hashable, Iterable
from contextlib import suppress
from itertools import pairwise

from msgspec.structs import replace

from sofadb.database import layout
from sofadb.database.database import Database
from sofadb.database.layout import Block, IndexKeys, IndexRow
from sofadb.query.collation import AFTER
from sofadb.query.reducers import Batch, Reducer
from sofadb.query.remembered import Remembered
from sofadb.storage.contract import (
    PAGE_BYTES,
    PAGE_ROWS,
    KeyRange,
    Reader,
    Row,
    is_full,
    pages,
    prefix_range,
)

FANOUT = 24
"""The parts of a new block. One that has grown to twice as many is split."""
LEVELS = 4
SPOILED = b""
_EMPTY = Block(b"", b"", b"")
_REDUCTION_BYTES = 64 << 10
"""A reduce that does not shrink its input would otherwise copy the view into every level."""
_WRITES_PER_COMMIT = 2000
_HIGHEST_BYTES = 16 << 10

_Started = tuple[bytes, Block]
"""With the place where it starts. One that is spoiled is like one that is empty."""
_highest = Remembered[list[_Started]](256)

Stretch = KeyRange | list[Block]
"""Places that must be read from the level below, or neighbouring blocks."""
Fits = Callable[[Block], bool]
_Part = tuple[bytes, IndexRow | Block]
"""With its place."""


class Levels:
    """The blocks of one index in a snapshot. `version` changes whenever they do."""

    def __init__(
        self, database: Database, reader: Reader, keys: IndexKeys, rows: int, version: Hashable
    ) -> None:
        self._database, self._reader, self._keys, self._version = database, reader, keys, version
        self.highest = sum(3 * FANOUT**level <= rows for level in range(1, LEVELS + 1))
        """Where a query starts. A level with only one or two blocks would not repay its read."""

    async def cover(
        self, level: int, places: KeyRange, descending: bool, size: int, fits: Fits | None
    ) -> tuple[list[Stretch], KeyRange | None]:
        """The beginning of a range, by about `size` blocks of a level, and the rest of it.

        Stretches and blocks are in the order of reading. With `fits`, only some blocks will do.
        """
        prefix, (start, stop), rest = self._keys.blocks(level), places, None
        # A block that starts at `stop` shows that the one before it is whole.
        beyond = stop + b"\0"
        if level == self.highest and (
            held := await _highest.get(self._database, prefix, self._version, self._read_highest)
        ):
            found = held[bisect_left(held, (start,)) : bisect_left(held, (beyond,))]
        else:
            rows = await self._reader.scan(prefix + start, prefix + beyond, size, descending)
            found = _unpacked(prefix, rows)
            if is_full(rows, size):
                if start < (edge := found[-1][0]) < stop:
                    rest = (start, edge) if descending else (edge, stop)
                    start, stop = (edge, stop) if descending else (start, edge)
                elif len(found) == 1:
                    found = []
            if descending:
                found.reverse()
        stretches = _stretches(found, start, stop, fits)
        if descending:
            stretches = [each[::-1] if type(each) is list else each for each in stretches[::-1]]
        return stretches, rest

    async def _read_highest(self) -> list[_Started]:
        """Every query begins with these blocks. Empty if they are too many to keep in memory."""
        prefix = self._keys.blocks(self.highest)
        rows = await self._reader.scan(*prefix_range(prefix), PAGE_ROWS)
        size = sum(len(key) + len(value) for key, value in rows)
        return [] if is_full(rows, PAGE_ROWS) or size > _HIGHEST_BYTES else _unpacked(prefix, rows)


def _unpacked(level: bytes, rows: list[Row]) -> list[_Started]:
    cut = len(level)
    return [(key[cut:], layout.unpack_block(stored) if stored else _EMPTY) for key, stored in rows]


def _stretches(
    found: list[_Started], start: bytes, stop: bytes, fits: Fits | None
) -> list[Stretch]:
    """A range, from the blocks of one level that start in it or at its end."""
    if stop == AFTER:
        found = [*found, (AFTER, _EMPTY)]
    stretches: list[Stretch] = []
    run: list[Block] = []
    for (first, block), (end, _) in pairwise(found):
        if block.reduction and (not fits or fits(block)):
            if start != first:
                stretches.append((start, first))
                run = []
            if not run:
                stretches.append(run)
            run.append(block)
            start = end
    if start < stop:
        stretches.append((start, stop))
    return stretches


async def spoiled(reader: Reader, keys: IndexKeys, places: Iterable[bytes]) -> dict[bytes, bytes]:
    """The writes that spoil the blocks of these places."""
    writes, starts = {}, sorted(places)
    for level in map(keys.blocks, range(1, LEVELS + 1)):
        left, starts = starts, []
        while left:
            found = await reader.scan(
                level, level + left[-1] + b"\0", min(len(left), PAGE_ROWS), True
            )
            for key, _ in found or [(level, SPOILED)]:
                if left and (start := key[len(level) :]) <= left[-1]:
                    writes[key] = SPOILED
                    starts.append(start)
                    del left[bisect_left(left, start) :]
        starts.reverse()
    return writes


async def refresh(database: Database, keys: IndexKeys, reducer: Reducer) -> None:
    """Reduce the spoiled blocks again. Stops if the index moves on."""
    packed = await database.store.get(keys.state)
    if packed and not layout.unpack_index_state(packed).dropping:
        with suppress(_MovedOn):
            await _Refresh(database, keys, reducer, packed).run()


class _MovedOn(Exception):
    pass


class _Refresh:
    """Goes down into the spoiled blocks, and makes each from its parts on the way up."""

    def __init__(self, database: Database, keys: IndexKeys, reducer: Reducer, state: bytes) -> None:
        self._database, self._keys, self._reducer, self._state = database, keys, reducer, state
        self._writes: dict[bytes, bytes | None] = {}
        self._size = 0

    async def run(self) -> None:
        async for rows in pages(self._database.store, *prefix_range(self._keys.former_blocks)):
            self._writes |= {key: None for key, _ in rows}
        async for _ in self._parts(LEVELS, b"", AFTER):
            pass
        if self._writes:
            await self._commit()

    async def _parts(self, level: int, start: bytes, stop: bytes) -> AsyncIterator[list[_Part]]:
        """The rows in a range, or its blocks of this level, which are all made sound."""
        prefix = self._keys.blocks(level) if level else self._keys.rows
        found, cut = pages(self._database.store, prefix + start, prefix + stop), len(prefix)
        if not level:
            async for rows in found:
                yield [(key[cut:], layout.unpack_index_row(value)) for key, value in rows]
            return
        stored = {start: SPOILED} | {
            key[cut:]: value async for rows in found for key, value in rows
        }
        for place, end in pairwise([*stored, stop]):
            if stored[place]:
                yield [(place, layout.unpack_block(stored[place]))]
            else:
                async for made in self._remade(level, place, end, is_first=place == start):
                    yield made

    async def _remade(
        self, level: int, start: bytes, stop: bytes, is_first: bool
    ) -> AsyncIterator[list[_Part]]:
        """What takes the place of a spoiled block. The first of a higher one must have a start."""
        waiting: list[_Part] = []
        async for parts in self._parts(level - 1, start, stop):
            *runs, waiting = _split(waiting + parts)
            if runs:
                first, start = start, waiting[0][0]
                # Should this stop half way, no block may seem to reach further than it does.
                self._writes[self._keys.blocks(level) + start] = SPOILED
                yield await self._made(level, first, runs)
        if is_first or any(part != _EMPTY for _, part in waiting):
            yield await self._made(level, start, [waiting])
        else:
            self._writes |= {self._keys.blocks(n) + start: None for n in range(1, level + 1)}

    async def _made(self, level: int, start: bytes, runs: list[list[_Part]]) -> list[_Part]:
        batches = [[part for _, part in run if part != _EMPTY] for run in runs]
        inputs = list(map(_input, batches))
        pool, wanted = self._database.shared.javascript, list(filter(None, inputs))
        reductions = iter(await self._reducer.run(pool, wanted) if wanted else ())
        made: list[_Part] = []
        for run, batch, given in zip(runs, batches, inputs, strict=True):
            reduction = next(reductions) if given else b""
            block = _block(batch, reduction if len(reduction) <= _REDUCTION_BYTES else b"")
            made.append((run[0][0] if made else start, block))
            self._writes[self._keys.blocks(level) + made[-1][0]] = packed = layout.pack(block)
            self._size += len(packed)
        if len(self._writes) > _WRITES_PER_COMMIT or self._size > PAGE_BYTES:
            await self._commit()
        return made

    async def _commit(self) -> None:
        """Starts may change, which a step that was planned against the old ones must notice."""
        before, state = self._state, layout.unpack_index_state(self._state)
        self._state = layout.pack(replace(state, steps=state.steps + 1))
        writes, self._writes, self._size = self._writes | {self._keys.state: self._state}, {}, 0
        if not await self._database.commit(writes, {self._keys.state: before}):
            raise _MovedOn


def _split(parts: list[_Part]) -> list[list[_Part]]:
    """Into the parts of new blocks, and last those that may have more to come."""
    large = sum(len(part.value) for _, part in parts if type(part) is IndexRow) > PAGE_BYTES
    size = 1 if large and len(parts) <= 2 * FANOUT else FANOUT
    cuts = range(0, max(1, len(parts) - 2 * size + 1), size)
    return [parts[start:stop] for start, stop in pairwise([*cuts, len(parts)])]


def _input(parts: list[IndexRow | Block]) -> Batch:
    """Empty if they cannot be reduced."""
    reductions = [part.reduction for part in parts if type(part) is Block]
    if reductions:
        return reductions if all(reductions) else []
    return [part for part in parts if type(part) is IndexRow]


def _block(parts: list[IndexRow | Block], reduction: bytes) -> Block:
    if not parts:
        return _EMPTY
    first, last = parts[0], parts[-1]
    return Block(
        first.key if isinstance(first, IndexRow) else first.first,
        last.key if isinstance(last, IndexRow) else last.last,
        reduction,
    )
