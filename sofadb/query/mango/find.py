"""A Mango query, from its JSON to its documents."""

import base64
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing

from msgspec import Raw

from sofadb import jsontext
from sofadb.database import layout
from sofadb.database.contents import Contents
from sofadb.database.designs import Designs
from sofadb.database.layout import Top
from sofadb.errors import BadRequest
from sofadb.jsontext import Object
from sofadb.merge.values import ABSENT
from sofadb.query.collation import AFTER
from sofadb.query.definitions import definitions
from sofadb.query.mango.matching import Matcher
from sofadb.query.mango.planner import is_asked_for, plan, shown_ends
from sofadb.query.mango.request import Query, directions
from sofadb.query.mango.selector import (
    Field,
    Group,
    Selector,
    parse_field,
    parse_selector,
    value_at,
)
from sofadb.query.window import Window
from sofadb.storage.contract import Pages, Row
from sofadb.wire.document import DESIGN

NO_BOOKMARK = "nil"
_WASTEFUL = 10
"""A query that reads more documents than this for each result gets a warning."""
_NOTHING = parse_selector({"_id": {"$in": []}})


class Find:
    def __init__(self, query: Query, designs: Designs) -> None:
        self.query = query
        self.bookmark = query.bookmark or NO_BOOKMARK
        self.keys_examined = self.docs_examined = self.returned = 0
        self._fields = [] if isinstance(query.fields, str) else _outermost(query.fields)
        self._matcher = Matcher(
            query.selector, designs.classic, query.conflicts, designs.conflict_field, self._fields
        )
        self.sort = directions(query.sort)
        self._descending = "desc" in self.sort.values()
        indexes = definitions(designs).mango
        if query.conflicts:
            # An index is made from documents without `_conflicts`, so one that names it is empty.
            indexes = [each for each in indexes if all(f[0] != "_conflicts" for f in each.fields)]
        sort, planned = (
            list(map(parse_field, self.sort)),
            _as_planned(self._matcher.selector, query),
        )
        self.plan = plan(planned, sort, indexes, query.asked, designs.classic)
        self._warnings = self._about_index(query.asked, designs.classic)
        if self._warnings and not query.allow_fallback:
            raise BadRequest(self._warnings[0], "invalid_index")
        self._start, self._stop = self._after_bookmark()

    def _about_index(self, asked: list[str], classic: bool) -> list[str]:
        """Clients match on these words."""
        index, found = self.plan.index, []
        if asked and not (index and is_asked_for(index, asked)):
            verb = "is not" if asked[1:] else "does not contain"
            names = ", ".join(asked)
            found.append(f"{names} was not used because it {verb} a valid index for this query.")
        if index is None and (classic or not self.plan.narrowness):
            found.append("No matching index found, create an index to optimize query time.")
        return found

    @property
    def warning(self) -> str:
        wasteful = self.docs_examined > _WASTEFUL * max(self.returned, 1)
        advice = "The number of documents examined is high: a narrower index would read fewer."
        return "\n".join([*self._warnings, advice] if wasteful else self._warnings)

    def as_view_query(self) -> Object:
        """What is read of the index, in the terms of CouchDB's `_explain`."""
        ends = shown_ends(self.plan, self._matcher.selector)
        first, last = ends[::-1] if self._descending else ends
        return {
            "start_key": first,
            "end_key": last,
            "direction": "rev" if self._descending else "fwd",
            "include_docs": True,
            "reduce": False,
            "stable": self.query.stable,
            "update": self.query.waits,
        }

    def _after_bookmark(self) -> tuple[bytes, bytes]:
        if self.bookmark == NO_BOOKMARK:
            return b"", AFTER
        try:
            tag, _, last = base64.urlsafe_b64decode(self.bookmark).partition(b":")
        except ValueError:
            tag = last = b""
        if tag != self._tag():
            shown = jsontext.encode(self.bookmark[:200]).decode()
            raise BadRequest(f"Invalid bookmark value: {shown}", "invalid_bookmark")
        return (b"", last) if self._descending else (last + b"\0", AFTER)

    def _tag(self) -> bytes:
        return self.plan.index.signature[:4].hex().encode() if self.plan.index else b"id"

    async def documents(self, contents: Contents) -> AsyncIterator[list[Raw]]:
        index, query = self.plan.index, self.query
        prefix = contents.keys.index(index.signature).rows if index else contents.keys.tops
        ranges = [
            (prefix + max(start, self._start), prefix + min(stop, self._stop))
            for start, stop in self.plan.ranges[:: -1 if self._descending else 1]
            if start < self._stop and self._start < stop
        ]
        rows = Pages(contents.reader, ranges, self._descending, query.skip + query.limit)
        async with aclosing(self._matches(contents, rows)) as matches:
            async for page in Window(query.skip, query.limit).over(matches):
                self.returned += len(page)
                last = self._tag() + b":" + page[-1][0].removeprefix(prefix)
                self.bookmark = base64.urlsafe_b64encode(last).decode()
                yield [doc for _, doc in page]

    async def _matches(
        self, contents: Contents, pages: Pages
    ) -> AsyncGenerator[list[tuple[bytes, Raw]], None]:
        """The documents that match, each with the key of its row."""
        async for rows in pages:
            keys = (key for key, _ in rows)
            async with aclosing(_tops(contents, rows, self.plan.index is not None)) as found:
                async for tops in found:
                    live = {
                        key: (doc_id, top)
                        for (doc_id, top), key in zip(tops, keys, strict=False)
                        if top and not (top.kept.revision.deleted or doc_id.startswith(DESIGN))
                    }
                    self.keys_examined += len(tops)
                    self.docs_examined += len(live)
                    docs = await self._matcher.each(list(live.values()), self._shaped)
                    yield [(k, doc) for k, doc in zip(live, docs, strict=True) if doc is not None]

    def _shaped(self, doc: Object, text: bytes) -> Raw:
        return Raw(jsontext.encode(_project(doc, self._fields)) if self._fields else text)


def _as_planned(selector: Selector, query: Query) -> Selector:
    """An empty `$or` or `$and` is no condition beside another, but alone it finds nothing."""
    alone = query.selector and isinstance(selector, Group) and not selector.parts
    return _NOTHING if alone else selector


def _tops(
    contents: Contents, rows: list[Row], indexed: bool
) -> AsyncGenerator[list[tuple[str, Top | None]], None]:
    """Of these rows, which are an index's or the tops themselves."""
    if indexed:
        return contents.tops([layout.unpack_index_row(value).id for _, value in rows])
    ids = [key.removeprefix(contents.keys.tops).decode() for key, _ in rows]
    return contents.unpacked(ids, [packed for _, packed in rows])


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
