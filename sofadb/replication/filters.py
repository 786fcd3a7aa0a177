"""Which documents a replication carries, by their content. The source's feed applies it."""

from collections.abc import Collection, Mapping

import msgspec

from sofadb import jsontext
from sofadb.errors import BadRequest
from sofadb.jsontext import Json
from sofadb.merge.entries import lookup
from sofadb.merge.values import ABSENT
from sofadb.replication.couchdb.peer import CouchPeer
from sofadb.replication.peer import Info
from sofadb.service import FeedFilter, parse_selector
from sofadb.wire.document import DESIGN

_FEED_OPTIONS = {"descending", "feed", "filter", "heartbeat", "limit", "since", "style", "timeout"}


def feed_filter(
    selector: Json = None, name: str | None = None, params: Mapping[str, Json] | None = None
) -> FeedFilter | None:
    """The filter for a job's `selector`, `filter` and `query_params`. Raises `BadRequest`."""
    if selector is not None:
        parse_selector(selector)
        return FeedFilter("_selector", selector=selector)
    if name is None:
        return None
    if "/" not in name and name not in ("_design", "_view"):
        raise BadRequest("filter must be DESIGN/NAME, _design or _view")
    if taken := _FEED_OPTIONS.intersection(params or ()):
        raise BadRequest(f"query_params cannot set {min(taken)}, which is an option of the feed")
    return FeedFilter(name, query=as_query(params))


def as_query(params: Mapping[str, Json] | None) -> dict[str, str]:
    return {
        key: value if type(value) is str else jsontext.encode(value).decode()
        for key, value in sorted((params or {}).items())
    }


def for_ends(choice: FeedFilter, source: Info, target: Info, winners_only: bool) -> FeedFilter:
    """Where the source keeps leaves apart, the feed's `style` says which of them are judged."""
    if not (source.is_couchdb and (winners_only or target.is_couchdb)):
        return choice
    style = "main_only" if winners_only else "all_docs"
    return msgspec.structs.replace(choice, query=choice.query | {"style": style})


def among(choice: FeedFilter, doc_ids: Collection[str]) -> FeedFilter:
    """Spares the source from judging other documents. A CouchDB may still list them."""
    return msgspec.structs.replace(choice, doc_ids=sorted(doc_ids))


async def fingerprint(choice: FeedFilter, source: CouchPeer) -> Json:
    """It holds the function's text, because another text may pass what this one has skipped."""
    is_view = choice.name == "_view"
    design, slash, name = str(choice.query.get("view") if is_view else choice.name).partition("/")
    path = ("views", name, "map") if is_view else ("filters", name)
    leaves = await source.leaves(DESIGN + design) if slash else []
    found = [lookup(jsontext.decode(leaf.text), path) for leaf in leaves if not leaf.deleted]
    texts = sorted({str(text) for text in found if text is not ABSENT})
    return [choice.name, choice.selector, choice.query, texts]
