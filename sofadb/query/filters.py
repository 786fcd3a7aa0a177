"""Choosing which changes a feed or a replication passes on."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence

import msgspec

from sofadb import jsontext
from sofadb.database.caller import Caller
from sofadb.database.contents import Contents
from sofadb.database.database import Database
from sofadb.database.layout import Change
from sofadb.errors import BadRequest
from sofadb.jsontext import Json, Object
from sofadb.query.definitions import definitions
from sofadb.query.matching import Docs, Matcher, flat_top
from sofadb.wire.document import DESIGN

Filter = Callable[[Contents, list[Change]], Awaitable[list[Change]]]


class FeedFilter(msgspec.Struct, frozen=True):
    """A feed's `filter`, with what that one takes."""

    name: str | None = None
    doc_ids: list[str] | None = None
    """Beside another filter than `_doc_ids`, a document must pass both."""
    selector: Json = None
    query: Object = {}


async def make_filter(database: Database, choice: FeedFilter, caller: Caller) -> Filter | None:
    if not choice.name:
        return None
    named = await _named(database, choice.name, choice, caller)
    if choice.doc_ids is None or choice.name == "_doc_ids":
        return named
    listed = _by_id(set(choice.doc_ids).__contains__)

    async def both(contents: Contents, changes: list[Change]) -> list[Change]:
        return await named(contents, await listed(contents, changes))

    return both


async def _named(database: Database, name: str, choice: FeedFilter, caller: Caller) -> Filter:
    if name == "_design":
        return _by_id(lambda doc_id: doc_id.startswith(DESIGN))
    if name == "_doc_ids":
        if choice.doc_ids is None:
            raise BadRequest("filter=_doc_ids needs doc_ids, a JSON array of strings")
        return _by_id(set(choice.doc_ids).__contains__)
    designs = await database.follow_designs()
    if name == "_selector":
        matcher = await asyncio.to_thread(Matcher, choice.selector, designs.classic)
        return _by_content(lambda docs: matcher.each(docs, lambda _: True))
    path = choice.query.get("view", "") if name == "_view" else name
    design, slash, function = path.partition("/")
    if not slash:
        raise BadRequest(
            "filter must be _doc_ids, _design, _selector, _view with view, or DESIGN/NAME"
        )
    found = designs[DESIGN + design]
    if name == "_view":
        view = definitions(designs).view(found, function)
        return _by_content(lambda docs: view.emit(database.shared.javascript, docs))
    test = found.function("filters", function)
    request = jsontext.encode({"query": choice.query, "userCtx": caller.context(database.name)})

    def run(docs: Docs) -> Awaitable[list[bool]]:
        text = b"[[%b],%b]" % (b",".join(flat_top(*doc) for doc in docs), request)
        return database.shared.javascript.call(list[bool], test, "filter", text)

    return _by_content(run)


def _by_id(wanted: Callable[[str], bool]) -> Filter:
    async def choose(contents: Contents, changes: list[Change]) -> list[Change]:
        return [change for change in changes if wanted(change.id)]

    return choose


def _by_content(judge: Callable[[Docs], Awaitable[Sequence[object]]]) -> Filter:
    async def choose(contents: Contents, changes: list[Change]) -> list[Change]:
        passed = set()
        async for page in contents.tops([change.id for change in changes]):
            docs = [(doc_id, top) for doc_id, top in page if top]
            for (doc_id, _), verdict in zip(docs, await judge(docs), strict=True):
                if verdict:
                    passed.add(doc_id)
        return [change for change in changes if change.id in passed]

    return choose
