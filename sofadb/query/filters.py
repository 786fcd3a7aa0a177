"""Choosing which changes a feed or a replication passes on."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable, Sequence
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.database.caller import Caller
from sofadb.database.contents import Contents, Span
from sofadb.database.database import Database
from sofadb.database.designs import Designs
from sofadb.database.layout import Change, Kept, Top
from sofadb.errors import BadRequest
from sofadb.jsontext import Json, Object
from sofadb.pacing import breathe
from sofadb.query.definitions import definitions
from sofadb.query.mango.matching import Docs, Matcher, flat_top, flat_with_losers
from sofadb.storage.contract import PAGE_ROWS
from sofadb.wire.document import DESIGN

Choose = Callable[[Contents, list[Change]], Awaitable[list[Change]]]
Judge = Callable[[Docs], Awaitable[Sequence[object]]]

_BUILT_IN = ("_design", "_doc_ids", "_selector", "_view")
_LOOKUP_ROWS = 4
"""Looking up a top costs as much as reading this many rows of the feed."""
_NO_OBJECT = "Selector error: expected a JSON object"


class FeedFilter(msgspec.Struct, frozen=True):
    """A feed's `filter`, with what that one takes."""

    name: str | None = None
    doc_ids: list[str] | None = None
    """Beside another filter than `_doc_ids`, a document must pass both."""
    selector: Json = None
    query: Object = {}


class Filter(NamedTuple):
    choose: Choose
    identity: Hashable
    """Equal for filters that choose alike."""
    ids: frozenset[str] | None
    """If only these can pass."""
    only_designs: bool

    def look_up(
        self, contents: Contents, since: int, end: int, descending: bool
    ) -> AsyncIterator[list[Change]] | None:
        """The feed's rows that may pass, made from their tops. None if the feed is less to read."""
        if self.ids is not None and _LOOKUP_ROWS * len(self.ids) < end - since:
            return _as_changes(contents.tops(sorted(self.ids)), since, descending)
        if self.only_designs and end - since > PAGE_ROWS:
            designs = Span(DESIGN, DESIGN[:-1] + "0", include_last=False)
            return _as_changes(contents.documents(designs), since, descending)
        return None


async def _as_changes(
    tops: AsyncIterator[Sequence[tuple[str, Top | None]]], since: int, descending: bool
) -> AsyncIterator[list[Change]]:
    found = [
        Change(
            top.seq,
            doc_id,
            top.kept.revision.id,
            top.kept.revision.deleted,
            top.finished,
            top.others,
        )
        async for page in tops
        for doc_id, top in page
        if top and top.seq > since
    ]
    found.sort(key=lambda change: change.seq, reverse=descending)
    for start in range(0, len(found), PAGE_ROWS):
        yield found[start : start + PAGE_ROWS]
        await breathe()


async def make_filter(
    database: Database, choice: FeedFilter, caller: Caller, all_leaves: bool
) -> Filter | None:
    """With `all_leaves`, each leaf of a classic document passes or not by itself."""
    if not (name := choice.name):
        return None
    designs = await database.follow_designs()
    named = await _named(database, designs, choice, caller, all_leaves)
    ids = None if choice.doc_ids is None else frozenset(choice.doc_ids)
    # Only a filter function sees who is asking, and the whole query.
    built_in = choice.query.get("view"), choice.query.get("conflicts")
    seen = built_in if name in _BUILT_IN else (choice.query, caller)
    identity = designs, name, ids, repr((choice.selector, seen))
    if ids is None or name == "_doc_ids":
        return Filter(named, identity, ids, name == "_design")
    listed = _by_id(ids.__contains__)

    async def both(contents: Contents, changes: list[Change]) -> list[Change]:
        return await named(contents, await listed(contents, changes))

    return Filter(both, identity, ids, name == "_design")


async def _named(
    database: Database, designs: Designs, choice: FeedFilter, caller: Caller, all_leaves: bool
) -> Choose:
    name = choice.name or ""
    if name == "_design":
        return _by_id(lambda doc_id: doc_id.startswith(DESIGN))
    if name == "_doc_ids":
        if choice.doc_ids is None:
            raise BadRequest("filter=_doc_ids needs doc_ids, a JSON array of strings")
        return _by_id(set(choice.doc_ids).__contains__)
    classic, field = designs.classic, designs.conflict_field
    hides_losers = classic and choice.query.get("conflicts", "").lower() != "true"

    def by_content(judge: Judge) -> Choose:
        return _by_content(_without_losers(judge) if hides_losers else judge, all_leaves)

    if name == "_selector":
        try:
            matcher = await asyncio.to_thread(Matcher, choice.selector, classic, classic, field)
        except BadRequest as error:
            plain = None if type(choice.selector) is dict else _NO_OBJECT
            raise BadRequest(error.reason, couchdb=plain) if classic else error from None
        return by_content(lambda docs: matcher.each(docs, lambda *_: True))
    path = choice.query.get("view", "") if name == "_view" else name
    design, slash, function = path.partition("/")
    if not slash:
        raise BadRequest(
            "filter must be _doc_ids, _design, _selector, _view with view, or DESIGN/NAME"
        )
    found = designs[DESIGN + design]
    if name == "_view":
        view = definitions(designs).view(found, function)
        return by_content(lambda docs: view.emit(database.shared.javascript, docs))
    test = found.function("filters", function)
    request = jsontext.encode({"query": choice.query, "userCtx": caller.context(database.name)})

    shown = flat_with_losers if classic else flat_top

    def run(docs: Docs) -> Awaitable[list[bool]]:
        text = b"[[%b],%b]" % (b",".join(shown(*doc, field) for doc in docs), request)
        return database.shared.javascript.call(list[bool], test, "filter", text)

    return by_content(run)


def _by_id(wanted: Callable[[str], bool]) -> Choose:
    async def choose(contents: Contents, changes: list[Change]) -> list[Change]:
        return [change for change in changes if wanted(change.id)]

    return choose


def _without_losers(judge: Judge) -> Judge:
    return lambda docs: judge(
        [(doc_id, replace(top, others=()) if top.others else top) for doc_id, top in docs]
    )


def _by_content(judge: Judge, all_leaves: bool) -> Choose:
    async def choose(contents: Contents, changes: list[Change]) -> list[Change]:
        passed: dict[str, list[tuple[str, bool]]] = {}
        async for page in contents.tops([change.id for change in changes]):
            docs = [(doc_id, top) for doc_id, top in page if top]
            async for some in _with_other_leaves(contents, docs, all_leaves):
                for (doc_id, top), verdict in zip(some, await judge(some), strict=True):
                    if verdict:
                        leaf = top.kept.revision
                        passed.setdefault(doc_id, []).append((leaf.id, leaf.deleted))
        return [
            replace(each, rev=leaves[0][0], others=tuple(leaves[1:])) if each.others else each
            for each in changes
            if (leaves := passed.get(each.id))
        ]

    return choose


async def _with_other_leaves(contents: Contents, docs: Docs, wanted: bool) -> AsyncIterator[Docs]:
    """The tops, and then each other leaf as if it were one. Singly, since they may be large."""
    yield docs
    for doc_id, top in docs if wanted else ():
        for rev, _ in top.others:
            if leaf := await contents.history_of(doc_id, top).with_body(rev):
                yield [(doc_id, Top(Kept(leaf, 0, 0), top.seq, 0, 0))]
