"""A Mango query, from its JSON to its documents."""

import base64
from collections.abc import AsyncIterator, Sequence
from typing import Annotated, Literal

import msgspec

from sofadb.couch.ids import entry_id
from sofadb.database import layout
from sofadb.database.contents import Contents
from sofadb.database.designs import Designs
from sofadb.database.document import DESIGN
from sofadb.database.layout import Top
from sofadb.errors import BadRequest
from sofadb.history.revision import Revision
from sofadb.jsontext import Json, Object
from sofadb.merge.values import ABSENT
from sofadb.pacing import breathe
from sofadb.query.definitions import MangoIndex, definitions
from sofadb.query.matching import Matcher
from sofadb.query.planner import plan
from sofadb.query.selector import Field, parse_field, value_at
from sofadb.storage.contract import PAGE_ROWS, Row

NO_BOOKMARK = "nil"

_Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]
_Name = Annotated[str, msgspec.Meta(max_length=1000)]
SortField = (
    str | Annotated[dict[str, Literal["asc", "desc"]], msgspec.Meta(min_length=1, max_length=1)]
)


class Query(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    selector: Json
    fields: Annotated[list[_Name], msgspec.Meta(max_length=1000)] | Literal["all_fields"] = []
    sort: list[SortField] = []
    limit: _Count = 25
    skip: _Count = 0
    bookmark: str | None = None
    use_index: str | Annotated[list[str], msgspec.Meta(max_length=2)] = []
    allow_fallback: bool = True
    conflicts: bool = False
    update: bool = True
    execution_stats: bool = False
    stale: Literal["ok", "update_after"] | bool = False
    # These tune a cluster, and mean nothing here.
    r: Json = None
    stable: bool = False


def directions(fields: list[SortField]) -> dict[str, str]:
    found: dict[str, str] = {}
    for field in fields:
        found |= {field: "asc"} if isinstance(field, str) else field
    if len(set(found.values())) > 1:
        raise BadRequest("all fields must sort in the same direction", "unsupported_mixed_sort")
    return found


def design_id(name: str) -> str:
    return name if name.startswith(DESIGN) else DESIGN + name


class Find:
    def __init__(self, query: Query, designs: Designs) -> None:
        self.query = query
        self.bookmark = query.bookmark or NO_BOOKMARK
        self.keys_examined = self.docs_examined = self.returned = 0
        self._matcher = Matcher(query.selector)
        self._fields = [] if isinstance(query.fields, str) else _outermost(query.fields)
        self.sort = directions(query.sort)
        self._descending = "desc" in self.sort.values()
        asked = [query.use_index] if isinstance(query.use_index, str) else list(query.use_index)
        asked[:1] = map(design_id, asked[:1])
        indexes = (each for each in definitions(designs) if isinstance(each, MangoIndex))
        self.plan = plan(self._matcher.selector, list(map(parse_field, self.sort)), indexes, asked)
        self.warning = self._warning(asked)
        self._start, self._stop = self._after_bookmark()

    def _warning(self, asked: list[str]) -> str | None:
        index = self.plan.index
        if asked and (index is None or [index.design, index.name][: len(asked)] != asked):
            warning = f"{', '.join(asked)} was not used, because it cannot answer this query"
        elif index is None and not self.plan.narrowness:
            warning = "No matching index found, so every document is read. Create an index."
        else:
            return None
        if not self.query.allow_fallback:
            raise BadRequest(warning, "invalid_index")
        return warning

    def _after_bookmark(self) -> tuple[bytes, bytes]:
        start, stop = self.plan.start, self.plan.stop
        if self.bookmark == NO_BOOKMARK:
            return start, stop
        try:
            tag, _, last = base64.urlsafe_b64decode(self.bookmark).partition(b":")
        except ValueError:
            tag = last = b""
        if tag != self._tag():
            raise BadRequest("the bookmark is not from this query and index", "invalid_bookmark")
        return (start, min(stop, last)) if self._descending else (max(start, last + b"\0"), stop)

    def _tag(self) -> bytes:
        return self.plan.index.signature[:4].hex().encode() if self.plan.index else b"id"

    async def documents(self, contents: Contents) -> AsyncIterator[list[Object]]:
        skip, left = self.query.skip, self.query.limit
        candidates = self._candidates(contents, min(skip + left, PAGE_ROWS))
        while left and (page := await anext(candidates, None)) is not None:
            self.docs_examined += len(page)
            docs = await self._matcher.each(
                [(doc_id, top) for _, doc_id, top in page], self._shaped
            )
            found = [(row[0], doc) for row, doc in zip(page, docs, strict=True) if doc is not None]
            chosen = found[skip : skip + left]
            skip, left = max(0, skip - len(found)), left - len(chosen)
            if chosen:
                self.returned += len(chosen)
                self.bookmark = base64.urlsafe_b64encode(
                    self._tag() + b":" + chosen[-1][0]
                ).decode()
                yield [doc for _, doc in chosen]

    async def _candidates(
        self, contents: Contents, size: int
    ) -> AsyncIterator[list[tuple[bytes, str, Revision]]]:
        """Live documents in the plan's range, each with its place. Pages start small and grow."""
        index = self.plan.index
        prefix = contents.keys.index(index.signature).rows if index else contents.keys.tops
        start, stop = prefix + self._start, prefix + self._stop
        while rows := await contents.reader.scan(start, stop, size, self._descending):
            self.keys_examined += len(rows)
            places = iter(key.removeprefix(prefix) for key, _ in rows)
            async for tops in _tops(contents, rows, indexed=index is not None):
                yield [
                    (place, doc_id, top.kept.revision)
                    for (doc_id, top), place in zip(tops, places, strict=False)
                    if top and not (top.kept.revision.deleted or doc_id.startswith(DESIGN))
                ]
            start, stop = (start, rows[-1][0]) if self._descending else (rows[-1][0] + b"\0", stop)
            size = min(4 * size, PAGE_ROWS)
            await breathe()

    def _shaped(self, doc: Object) -> Object:
        if self.query.conflicts and "_conflict_diffs" in doc:
            doc["_conflicts"] = [entry_id(rev) for rev, _ in doc["_conflict_diffs"]]
        return _project(doc, self._fields) if self._fields else doc


async def _tops(
    contents: Contents, rows: list[Row], indexed: bool
) -> AsyncIterator[Sequence[tuple[str, Top | None]]]:
    if indexed:
        async for page in contents.tops([layout.unpack_index_row(value).id for _, value in rows]):
            yield page
    else:
        cut = len(contents.keys.tops)
        yield [(key[cut:].decode(), layout.unpack_top(value)) for key, value in rows]


def _outermost(names: list[str]) -> list[Field]:
    """The fields that are not inside another of them."""
    fields = dict.fromkeys(map(parse_field, names))
    return [each for each in fields if not any(each[:n] in fields for n in range(1, len(each)))]


def _project(doc: Object, fields: list[Field]) -> Object:
    result: Object = {}
    for field in fields:
        if (value := value_at(doc, field)) is not ABSENT:
            parent = result
            for key in field[:-1]:
                parent = parent.setdefault(key, {})
            parent[field[-1]] = value
    return result
