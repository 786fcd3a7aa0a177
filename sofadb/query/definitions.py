"""What an index holds: the rows that a map function emits, or the fields that Mango names."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress

from sofadb import jsontext
from sofadb.couch.ids import entry_id
from sofadb.database.designs import Design, Designs
from sofadb.database.document import flat
from sofadb.database.layout import SIGNATURE_BYTES
from sofadb.errors import BadRequest
from sofadb.history.revision import Revision
from sofadb.javascript.pool import Pool
from sofadb.jsontext import Json, Object
from sofadb.merge.values import ABSENT, canonical
from sofadb.pacing import sized
from sofadb.query import collation
from sofadb.query.matching import Docs, Matcher
from sofadb.query.reducers import BuiltIn, Custom, Reducer
from sofadb.query.selector import parse_field, value_at

Emitted = list[tuple[bytes, bytes, bytes]]
"""One document's rows: the key collated, the key as JSON, and the value as JSON."""


def _signature(*parts: Json) -> bytes:
    return hashlib.sha256(canonical([collation.VERSION, *parts])).digest()[:SIGNATURE_BYTES]


class ViewIndex:
    def __init__(self, design: Design, name: str) -> None:
        self.design, self.name = design.id, name
        source = (design.view(name).reduce or "").strip()
        self._map = design.function("views", name, "map")
        self.reducer: Reducer | None = None
        if source.startswith("_"):
            self.reducer = BuiltIn(source)
        elif source:
            self.reducer = Custom(design.function("views", name, "reduce"))
        self.signature = _signature(
            self._map.program.decode(), self.reducer and self.reducer.source
        )

    async def emit(self, pool: Pool, docs: Docs) -> list[Emitted]:
        text = b"[%b]" % b",".join(map(_for_map, docs))
        pairs = await pool.call(list[list[tuple[str, str]]], self._map, "map", text)
        size = sum(len(key) + 64 for rows in pairs for key, _ in rows)
        return await sized(size, lambda: list(map(_collated, pairs)))


def _for_map(doc: tuple[str, Revision]) -> bytes:
    """CouchDB's apps find conflicts with a view that looks at `_conflicts`."""
    losers = [entry_id(entry.rev) for entry in doc[1].entries]
    return (
        jsontext.splice(flat(*doc), jsontext.encode({"_conflicts": losers}))
        if losers
        else flat(*doc)
    )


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

    async def emit(self, pool: Pool, docs: Docs) -> list[Emitted]:
        return [rows or [] for rows in await self._matcher.each(docs, self._row)]

    def _row(self, doc: Object) -> Emitted:
        key = [value_at(doc, field) for field in self.fields]
        return [] if any(value is ABSENT for value in key) else [(collation.collate(key), b"", b"")]


Definition = ViewIndex | MangoIndex


def definitions(designs: Designs) -> Iterator[Definition]:
    """Every usable index that a design document names."""
    for design in designs:
        for name in design.names("views"):
            with suppress(BadRequest):
                yield (MangoIndex if design.is_mango else ViewIndex)(design, name)
