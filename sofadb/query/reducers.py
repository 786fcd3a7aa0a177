"""Reduce functions: the three built in, and JavaScript's."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import zip_longest

from sofadb import jsontext
from sofadb.database.layout import IndexRow
from sofadb.errors import FunctionFailed
from sofadb.jsontext import Json
from sofadb.merge.values import is_number
from sofadb.pacing import sized
from sofadb.sandbox.javascript import Function, JavaScriptSandbox

Batch = Sequence[IndexRow] | Sequence[bytes]
"""Rows to reduce, or reductions to reduce again. Never empty."""

_STATS = ("sum", "count", "min", "max", "sumsqr")
_ROW_BYTES = 64
"""However short its value, a row is as much work as this much JSON."""


class BuiltIn:
    def __init__(self, name: str) -> None:
        self.source = name

    async def run(self, pool: JavaScriptSandbox, batches: Sequence[Batch]) -> list[bytes]:
        size = sum(max(len(_text(each)), _ROW_BYTES) for batch in batches for each in batch)
        return await sized(size, lambda: [self._one(batch) for batch in batches])

    def _one(self, batch: Batch) -> bytes:
        if self.source == "_count" and isinstance(batch[0], IndexRow):
            return b"%d" % len(batch)
        try:
            values = [jsontext.decode(_text(each)) for each in batch]
            if self.source == "_stats":
                return jsontext.encode(reduce(_add_stats, map(_stats, values)))
            return jsontext.encode(reduce(_add, values, 0))
        except (TypeError, KeyError, ValueError, OverflowError):
            reason = f"{self.source} met a value that is not a number, or a sum that overflows"
        except RecursionError:
            reason = f"{self.source} met a value that is nested too deeply"
        raise FunctionFailed(reason, "builtin_reduce_error")


def _text(item: IndexRow | bytes) -> bytes:
    return item if isinstance(item, bytes) else item.value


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


class Custom:
    def __init__(self, function: Function) -> None:
        self._function = function
        self.source = function.program.decode()

    async def run(self, pool: JavaScriptSandbox, batches: Sequence[Batch]) -> list[bytes]:
        text = b"[%b]" % b",".join(map(_arguments, batches))
        reductions = await pool.call(list[str], self._function, "reduce", text)
        return [each.encode() for each in reductions]


def _arguments(batch: Batch) -> bytes:
    rows = [each for each in batch if isinstance(each, IndexRow)]
    if not rows:
        return b"[null,[%b],true]" % b",".join(map(_text, batch))
    keys = b",".join(b"[%b,%b]" % (row.key, jsontext.encode(row.id)) for row in rows)
    return b"[[%b],[%b],false]" % (keys, b",".join(row.value for row in rows))


Reducer = BuiltIn | Custom
