"""Choosing which changes a feed or a replication passes on."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence

import msgspec
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.database.caller import Caller
from sofadb.database.contents import Contents
from sofadb.database.database import Database
from sofadb.database.layout import Change, Kept, Top
from sofadb.errors import BadRequest
from sofadb.jsontext import Json, Object
from sofadb.query.definitions import definitions
from sofadb.query.matching import Docs, Matcher, flat_top, flat_with_losers
from sofadb.wire.document import DESIGN

Filter = Callable[[Contents, list[Change]], Awaitable[list[Change]]]

_NO_OBJECT = "Selector error: expected a JSON object"


class FeedFilter(msgspec.Struct, frozen=True):
    """A feed's `filter`, with what that one takes."""

    name: str | None = None
    doc_ids: list[str] | None = None
    """Beside another filter than `_doc_ids`, a document must pass both."""
    selector: Json = None
    query: Object = {}


async def make_filter(
    database: Database, choice: FeedFilter, caller: Caller, all_leaves: bool
) -> Filter | None:
    """With `all_leaves`, each leaf of a classic document passes or not by itself."""
    if not choice.name:
        return None
    named = await _named(database, choice.name, choice, caller, all_leaves)
    if choice.doc_ids is None or choice.name == "_doc_ids":
        return named
    listed = _by_id(set(choice.doc_ids).__contains__)

    async def both(contents: Contents, changes: list[Change]) -> list[Change]:
        return await named(contents, await listed(contents, changes))

    return both


async def _named(
    database: Database, name: str, choice: FeedFilter, caller: Caller, all_leaves: bool
) -> Filter:
    if name == "_design":
        return _by_id(lambda doc_id: doc_id.startswith(DESIGN))
    if name == "_doc_ids":
        if choice.doc_ids is None:
            raise BadRequest("filter=_doc_ids needs doc_ids, a JSON array of strings")
        return _by_id(set(choice.doc_ids).__contains__)
    designs = await database.follow_designs()
    classic, field = designs.classic, designs.conflict_field
    if name == "_selector":
        try:
            matcher = await asyncio.to_thread(Matcher, choice.selector, classic, classic, field)
        except BadRequest as error:
            plain = None if type(choice.selector) is dict else _NO_OBJECT
            raise BadRequest(error.reason, couchdb=plain) if classic else error from None
        return _by_content(lambda docs: matcher.each(docs, lambda _: True), all_leaves)
    path = choice.query.get("view", "") if name == "_view" else name
    design, slash, function = path.partition("/")
    if not slash:
        raise BadRequest(
            "filter must be _doc_ids, _design, _selector, _view with view, or DESIGN/NAME"
        )
    found = designs[DESIGN + design]
    if name == "_view":
        view = definitions(designs).view(found, function)
        return _by_content(lambda docs: view.emit(database.shared.javascript, docs), all_leaves)
    test = found.function("filters", function)
    request = jsontext.encode({"query": choice.query, "userCtx": caller.context(database.name)})

    shown = flat_with_losers if classic else flat_top

    def run(docs: Docs) -> Awaitable[list[bool]]:
        text = b"[[%b],%b]" % (b",".join(shown(*doc, field) for doc in docs), request)
        return database.shared.javascript.call(list[bool], test, "filter", text)

    return _by_content(run, all_leaves)


def _by_id(wanted: Callable[[str], bool]) -> Filter:
    async def choose(contents: Contents, changes: list[Change]) -> list[Change]:
        return [change for change in changes if wanted(change.id)]

    return choose


def _by_content(judge: Callable[[Docs], Awaitable[Sequence[object]]], all_leaves: bool) -> Filter:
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
