"""What an index holds: the rows that a map function emits, or the fields that Mango names."""

import hashlib
from contextlib import suppress
from itertools import starmap
from weakref import WeakKeyDictionary

from sofadb import jsontext
from sofadb.database.designs import Design, Designs
from sofadb.database.layout import SIGNATURE_BYTES
from sofadb.errors import BadRequest
from sofadb.jsontext import Json, Object
from sofadb.merge.values import ABSENT, canonical
from sofadb.pacing import sized
from sofadb.query import collation
from sofadb.query.matching import Docs, Matcher, flat_with_losers
from sofadb.query.reducers import BuiltIn, Custom, Reducer
from sofadb.query.selector import parse_field, value_at
from sofadb.sandbox.javascript import JavaScriptSandbox

Emitted = list[tuple[bytes, bytes, bytes]]
"""One document's rows: the key collated, the key as JSON, and the value as JSON."""


def _signature(*parts: Json) -> bytes:
    return hashlib.sha256(canonical([collation.VERSION, *parts])).digest()[:SIGNATURE_BYTES]


class ViewIndex:
    def __init__(self, design: Design, name: str) -> None:
        self.design, self.name = design.id, name
        view = design.view(name)
        self._map = design.function("views", name, "map")
        self.reducer: Reducer | None = None
        if view.has_custom_reduce:
            self.reducer = Custom(design.function("views", name, "reduce"))
        elif view.reduce:
            self.reducer = BuiltIn(view.reduce)
        reduce_source = self.reducer.source if self.reducer else None
        self.signature = _signature(self._map.program.decode(), reduce_source)

    async def emit(self, pool: JavaScriptSandbox, docs: Docs) -> list[Emitted]:
        text = b"[%b]" % b",".join(starmap(flat_with_losers, docs))
        pairs = await pool.call(list[list[tuple[str, str]]], self._map, "map", text)
        size = sum(len(key) + 64 for rows in pairs for key, _ in rows)
        return await sized(size, lambda: list(map(_collated, pairs)))


def _collated(pairs: list[tuple[str, str]]) -> Emitted:
    """A document that emits what is not valid text, or is nested without end, is skipped."""
    try:
        for _, value in pairs:
            if "\\ud" in value:
                jsontext.decode(value)
        return [(collation.collate(jsontext.decode(k)), k.encode(), v.encode()) for k, v in pairs]
    except (ValueError, RecursionError):
        return []


class MangoIndex:
    reducer = None

    def __init__(self, design: Design, name: str) -> None:
        self.design, self.name = design.id, name
        described = design.view(name).map
        assert isinstance(described, dict)
        self.directions: Object = described.get("fields", {})
        if type(self.directions) is not dict or not self.directions:
            raise BadRequest(f"{design.id}: the index {name!r} has no fields", "invalid_design_doc")
        self.fields = [parse_field(text) for text in self.directions]
        self.partial: Object = described.get("partial_filter_selector") or {}
        self._matcher = Matcher(self.partial)
        self.signature = _signature(list(self.directions), jsontext.encode(self.partial).decode())

    async def emit(self, pool: JavaScriptSandbox, docs: Docs) -> list[Emitted]:
        return [rows or [] for rows in await self._matcher.each(docs, self._row)]

    def _row(self, doc: Object) -> Emitted:
        key = [value_at(doc, field) for field in self.fields]
        return [] if any(value is ABSENT for value in key) else [(collation.collate(key), b"", b"")]


Definition = ViewIndex | MangoIndex


class Definitions:
    """Every usable index that a database's design documents name."""

    def __init__(self, designs: Designs) -> None:
        self._by_name: dict[tuple[str, str], Definition] = {}
        for design in designs:
            kind = MangoIndex if design.is_mango else ViewIndex
            for name in design.names("views"):
                with suppress(BadRequest):
                    self._by_name[design.id, name] = kind(design, name)
        self.by_signature = {each.signature: each for each in self._by_name.values()}
        self.mango = [each for each in self._by_name.values() if isinstance(each, MangoIndex)]

    def view(self, design: Design, name: str) -> ViewIndex:
        found = self._by_name.get((design.id, name))
        # Making one that is missing or malformed raises the error that says why.
        return found if isinstance(found, ViewIndex) else ViewIndex(design, name)


_known: WeakKeyDictionary[Designs, Definitions] = WeakKeyDictionary()


def definitions(designs: Designs) -> Definitions:
    """Made once, since a `Designs` never changes: the database replaces it."""
    if designs not in _known:
        _known[designs] = Definitions(designs)
    return _known[designs]
