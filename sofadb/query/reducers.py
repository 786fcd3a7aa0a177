"""Reduce functions: those that are built in, and JavaScript's."""

import hashlib
import heapq
import math
from collections.abc import Sequence
from functools import reduce
from itertools import chain, zip_longest
from typing import TypeGuard, cast

from sofadb import jsontext
from sofadb.database.layout import IndexRow
from sofadb.errors import FunctionFailed
from sofadb.jsontext import Json
from sofadb.merge.values import is_number
from sofadb.pacing import sized
from sofadb.query.collation import Collation, collate
from sofadb.sandbox.javascript import Function, JavaScriptSandbox

Batch = Sequence[IndexRow] | Sequence[bytes]
"""Rows to reduce, or reductions to reduce again. Never empty."""

_ERROR = "builtin_reduce_error"
_STATS = ("sum", "count", "min", "max", "sumsqr")
_NUMBERS = frozenset([int, float])
_ROW_BYTES = 48
"""However short its value, a row is as much work as this much JSON."""


class Reducer:
    source: str

    async def run(self, pool: JavaScriptSandbox, batches: Sequence[Batch]) -> list[bytes]:
        """A reduction of each batch, in the form that is stored and reduced again."""
        raise NotImplementedError

    def finish(self, reduction: bytes) -> bytes:
        """The value that a query shows."""
        return reduction


class Custom(Reducer):
    def __init__(self, function: Function) -> None:
        self._function = function
        self.source = function.program.decode()

    async def run(self, pool: JavaScriptSandbox, batches: Sequence[Batch]) -> list[bytes]:
        text = b"[%b]" % b",".join(map(_arguments, batches))
        reductions = await pool.call(list[str], self._function, "reduce", text)
        return [each.encode() for each in reductions]


def _arguments(batch: Batch) -> bytes:
    if not _are_rows(batch):
        return b"[null,%b,true]" % _values(batch)
    keys = b",".join(b"[%b,%b]" % (row.key, jsontext.encode(row.id)) for row in batch)
    return b"[[%b],%b,false]" % (keys, _values(batch))


def _are_rows(batch: Batch) -> TypeGuard[Sequence[IndexRow]]:
    return type(batch[0]) is IndexRow


def _values(batch: Batch) -> bytes:
    """As a JSON array."""
    texts = [row.value for row in batch] if _are_rows(batch) else cast(Sequence[bytes], batch)
    return b"[%b]" % b",".join(texts)


class _BuiltIn(Reducer):
    def __init__(self, name: str, collation: Collation) -> None:
        self.source, self._collate = name, collation

    def _of_rows(self, rows: Sequence[IndexRow], values: bytes) -> Json:
        return self._of_reductions(jsontext.decode(values))

    def _of_reductions(self, reductions: list[Json]) -> Json:
        raise NotImplementedError

    async def run(self, pool: JavaScriptSandbox, batches: Sequence[Batch]) -> list[bytes]:
        values = list(map(_values, batches))
        size = sum(map(len, values)) + _ROW_BYTES * sum(map(len, batches))
        return await sized(size, lambda: list(map(self._one, batches, values)))

    def _one(self, batch: Batch, values: bytes) -> bytes:
        try:
            if _are_rows(batch):
                return jsontext.encode(self._of_rows(batch, values))
            return jsontext.encode(self._of_reductions(jsontext.decode(values)))
        except (TypeError, KeyError, ValueError, OverflowError):
            reason = f"{self.source} met a value that is not a number, or a sum that overflows"
        except RecursionError:
            reason = f"{self.source} met a value that is nested too deeply"
        raise FunctionFailed(reason, _ERROR)


class _Count(_BuiltIn):
    def _of_rows(self, rows: Sequence[IndexRow], values: bytes) -> Json:
        return len(rows)

    def _of_reductions(self, reductions: list[Json]) -> Json:
        return sum(reductions)


class _Sum(_BuiltIn):
    """A value that cannot be added makes an error the value of its group, and spares the others."""

    def _of_reductions(self, reductions: list[Json]) -> Json:
        if _NUMBERS.issuperset(map(type, reductions)):
            return _add(sum(reductions), 0)
        total: Json = 0
        for value in reductions:
            if type(value) is dict and value.get("error") == _ERROR:
                return value
            try:
                total = _add(total, value)
            except TypeError:
                reason = "_sum adds numbers, arrays of them, or objects of them, and not a mixture"
                return {"error": _ERROR, "reason": reason, "caused_by": value}
        return total


def _add(a: Json, b: Json) -> Json:
    """Arrays add up by position and objects by key, with 0 for what one lacks."""
    if is_number(a) and is_number(b):
        if not math.isfinite(total := a + b):
            raise OverflowError
        return total
    if type(a) is dict or type(b) is dict:
        a, b = ({} if side == 0 else side for side in (a, b))
        return {key: _add(a.get(key, 0), b.get(key, 0)) for key in {**a, **b}}
    if type(a) is list or type(b) is list:
        sides = (side if type(side) is list else [side] for side in (a, b))
        return [_add(x, y) for x, y in zip_longest(*sides, fillvalue=0)]
    raise TypeError


class _Stats(_BuiltIn):
    def _of_reductions(self, reductions: list[Json]) -> Json:
        return reduce(_add_stats, map(_stats, reductions))


def _stats(value: Json) -> Json:
    if type(value) is list:
        return list(map(_stats, value))
    if is_number(value):
        return dict(zip(_STATS, (value, 1, value, value, _add(value * value, 0)), strict=True))
    return {name: _add(value[name], 0) for name in _STATS}


def _add_stats(a: Json, b: Json) -> Json:
    if type(a) is list:
        return [_add_stats(x, y) for x, y in zip(a, b, strict=True)]
    sums = {name: _add(a[name], b[name]) for name in _STATS}
    return sums | {"min": min(a["min"], b["min"]), "max": max(a["max"], b["max"])}


class _Edge(_BuiltIn):
    """`_first` and `_last`. A reduction is a row, so a query's direction does not matter."""

    def _of_rows(self, rows: Sequence[IndexRow], values: bytes) -> Json:
        ends = (rows[0], rows[-1])
        return self._of_reductions([[jsontext.decode(r.key), r.id, r.value.decode()] for r in ends])

    def _of_reductions(self, reductions: list[Json]) -> Json:
        ordered = sorted(reductions, key=lambda row: (self._collate(row[0]), row[1]))
        return ordered[0 if self.source == "_first" else -1]

    def finish(self, reduction: bytes) -> bytes:
        return str(jsontext.decode(reduction)[2]).encode()


class _Rank(_BuiltIn):
    """`_top_N` and `_bottom_N`: that many distinct values."""

    def _of_rows(self, rows: Sequence[IndexRow], values: bytes) -> Json:
        return self._of_reductions([jsontext.decode(values)])

    def _of_reductions(self, reductions: list[Json]) -> Json:
        end, _, count = self.source.rpartition("_")
        values = {collate(value): value for value in chain.from_iterable(reductions)}
        choose = heapq.nlargest if end == "_top" else heapq.nsmallest
        return [values[mark] for mark in choose(int(count), values)]


class _Distinct(_BuiltIn):
    """Keeps the smallest hashes of the keys. The more keys there are, the closer those lie."""

    _KEPT = 2048
    _HASH_BYTES = 6

    def _of_rows(self, rows: Sequence[IndexRow], values: bytes) -> Json:
        digests = (hashlib.blake2b(row.key, digest_size=self._HASH_BYTES).digest() for row in rows)
        return self._of_reductions([map(int.from_bytes, digests)])

    def _of_reductions(self, reductions: list[Json]) -> Json:
        return heapq.nsmallest(self._KEPT, set(chain.from_iterable(reductions)))

    def finish(self, reduction: bytes) -> bytes:
        hashes = jsontext.decode(reduction)
        if len(hashes) < self._KEPT:
            return b"%d" % len(hashes)
        return b"%d" % round((self._KEPT - 1) * 256**self._HASH_BYTES / hashes[-1])


_BUILT_IN: dict[str, type[_BuiltIn]] = {
    "_count": _Count,
    "_sum": _Sum,
    "_stats": _Stats,
    "_first": _Edge,
    "_last": _Edge,
    "_top_": _Rank,
    "_bottom_": _Rank,
    "_approx_count_distinct": _Distinct,
}


def built_in(name: str, collation: Collation) -> Reducer:
    return _BUILT_IN[name.rstrip("0123456789")](name, collation)
