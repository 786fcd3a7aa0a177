"""What an index holds: the rows that a map function emits, or the fields that Mango names."""

import hashlib
import re
from contextlib import suppress
from weakref import WeakKeyDictionary

from sofadb import jsontext
from sofadb.database.designs import Design, Designs
from sofadb.database.layout import SIGNATURE_BYTES, Top
from sofadb.errors import BadRequest
from sofadb.jsontext import Json, Object
from sofadb.merge.values import ABSENT, canonical
from sofadb.pacing import sized
from sofadb.query import collation
from sofadb.query.collation import Collation, collate, collate_raw
from sofadb.query.mango.matching import Docs, Matcher, flat_with_losers
from sofadb.query.mango.selector import parse_field, value_at
from sofadb.query.reducers import Custom, Reducer, built_in
from sofadb.sandbox.javascript import JavaScriptSandbox

Emitted = list[tuple[bytes, bytes, bytes]]
"""One document's rows: the key collated, the key as JSON, and the value as JSON."""

_ONCE_MISREAD = re.compile(r"\S\s*\nfunction|slice|substr|charAt|split|fromCharCode|\w\[|\\u[dD]")
"""Sources with helpers, or that may cut a character in two. Version 1 of their rows had gaps."""


def _signature(*parts: Json, **traits: Json) -> bytes:
    """A trait counts only where it is set, so that a new one leaves stored indexes as they are."""
    chosen = sorted([name, value] for name, value in traits.items() if value)
    whole = canonical([collation.VERSION, *parts, *chosen])
    return hashlib.sha256(whole).digest()[:SIGNATURE_BYTES]


class Definition:
    signature: bytes
    reducer: Reducer | None = None

    def __init__(self, design: Design, name: str) -> None:
        self.design, self.name = design.id, name
        self.collate: Collation = collate
        self.includes_designs = False
        self.autoupdate = design.autoupdate
        self._field = design.conflict_field

    async def emit(self, pool: JavaScriptSandbox, docs: Docs) -> list[Emitted]:
        raise NotImplementedError


class ViewIndex(Definition):
    def __init__(self, design: Design, name: str) -> None:
        super().__init__(design, name)
        view, options = design.view(name), design.options
        self._map = design.function("views", name, "map")
        self._classic, self._with_seq = design.classic, options.local_seq
        self.includes_designs = options.include_design
        self.collate = collate_raw if view.is_raw else collate
        if view.has_custom_reduce:
            self.reducer = Custom(design.function("views", name, "reduce"))
        elif view.reduce:
            self.reducer = built_in(view.reduce, self.collate)
        sources = jsontext.encode(design.data["views"].get("lib")).decode(), str(view.map)
        self.signature = _signature(
            self._map.program.decode(),
            self.reducer.source if self.reducer else None,
            raw=view.is_raw,
            include_design=options.include_design,
            local_seq=options.local_seq,
            conflict_field=self._field,
            version=2 if any(map(_ONCE_MISREAD.search, sources)) else None,
        )

    async def emit(self, pool: JavaScriptSandbox, docs: Docs) -> list[Emitted]:
        text = b"[%b]" % b",".join(self._shown(doc_id, top) for doc_id, top in docs)
        pairs = await pool.call(list[list[tuple[str, str]]], self._map, "map", text)
        size = sum(len(key) + 64 for rows in pairs for key, _ in rows)
        return await sized(size, lambda: list(map(self._collated, pairs)))

    def _shown(self, doc_id: str, top: Top) -> bytes:
        text = flat_with_losers(doc_id, top, self._field)
        if top.others and (gone := [rev for rev, deleted in top.others if deleted]):
            text = jsontext.splice(text, jsontext.encode({"_deleted_conflicts": gone}))
        return jsontext.splice(text, b'{"_local_seq":%d}' % top.seq) if self._with_seq else text

    def _collated(self, pairs: list[tuple[str, str]]) -> Emitted:
        """A document that emits what is not valid JSON, or is nested without end, is skipped."""
        try:
            for _, value in pairs:
                if "\\ud" in value:
                    jsontext.decode(value)
            rows = [(self.collate(jsontext.decode(k)), k.encode(), v.encode()) for k, v in pairs]
            if self._classic and len({row[0] for row in rows}) < len(rows):
                # CouchDB orders one document's rows under one key by their values.
                rows.sort(key=lambda row: collate_raw(jsontext.decode(row[2])))
        except (ValueError, RecursionError):
            return []
        return rows


class MangoIndex(Definition):
    """Its rows hold no key, since `_find` reads the documents anyway."""

    def __init__(self, design: Design, name: str) -> None:
        super().__init__(design, name)
        described = design.view(name).map
        assert isinstance(described, dict)
        self.directions: Object = described.get("fields", {})
        if type(self.directions) is not dict or not self.directions:
            raise BadRequest(f"{design.id}: the index {name!r} has no fields", "invalid_design_doc")
        self.fields = [parse_field(text) for text in self.directions]
        # Before CouchDB 2.1 it was called `selector`.
        partial = described.get("partial_filter_selector", described.get("selector"))
        self.partial: Object = partial or {}
        self._matcher = Matcher(self.partial, design.classic, field=self._field, wanted=self.fields)
        self.signature = _signature(
            list(self.directions),
            jsontext.encode(self.partial).decode(),
            matching=self.partial and ("classic" if design.classic else "merging"),
            conflict_field=self._field,
        )

    async def emit(self, pool: JavaScriptSandbox, docs: Docs) -> list[Emitted]:
        return [rows or [] for rows in await self._matcher.each(docs, self._rows)]

    def _rows(self, doc: Object, text: bytes) -> Emitted:
        key = [value_at(doc, field) for field in self.fields]
        return [] if any(value is ABSENT for value in key) else [self._row(key)]

    def _row(self, key: list[Json]) -> tuple[bytes, bytes, bytes]:
        return collate(key), b"", b""


class MangoView(MangoIndex):
    """A Mango index read as a view, which needs keys and counts. It is built only if it is read."""

    def __init__(self, design: Design, name: str) -> None:
        super().__init__(design, name)
        self.reducer = built_in("_count", collate) if design.view(name).reduce else None
        self.index = MangoIndex(design, name)
        self.signature = _signature(self.index.signature.hex(), counted=bool(self.reducer))

    def _row(self, key: list[Json]) -> tuple[bytes, bytes, bytes]:
        return collate(key), jsontext.encode(key), b"null"


class Definitions:
    """Every usable index that a database's design documents name."""

    def __init__(self, designs: Designs) -> None:
        self._views: dict[tuple[str, str], Definition] = {}
        for design in designs:
            for name in design.names("views"):
                with suppress(BadRequest):
                    self._views[design.id, name] = _view(design, name)
        views = list(self._views.values())
        self.mango = [each.index for each in views if isinstance(each, MangoView)]
        self.by_signature = {each.signature: each for each in (*views, *self.mango)}
        self.declared = [each.index if isinstance(each, MangoView) else each for each in views]
        self.automatic = [each for each in self.declared if each.autoupdate]
        """Those that are built before any query asks."""

    def view(self, design: Design, name: str) -> Definition:
        # Making one that is missing or malformed raises the error that says why.
        return self._views.get((design.id, name)) or _view(design, name)


def _view(design: Design, name: str) -> Definition:
    return (MangoView if design.is_mango else ViewIndex)(design, name)


_known: WeakKeyDictionary[Designs, Definitions] = WeakKeyDictionary()


def definitions(designs: Designs) -> Definitions:
    """Made once, since a `Designs` never changes: the database replaces it."""
    if designs not in _known:
        _known[designs] = Definitions(designs)
    return _known[designs]
