"""Running a selector over a page of documents, away from the event loop if that could be slow."""

import asyncio
import re
import threading
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, TypedDict, TypeVar

import msgspec

from sofadb import jsontext
from sofadb.couch.outbound import losers_of
from sofadb.database.layout import Top
from sofadb.jsontext import Json, Object
from sofadb.pacing import INLINE_BYTES
from sofadb.query.mango.selector import Field, fields_of, parse_selector
from sofadb.threads import Threads
from sofadb.wire.document import flat

T = TypeVar("T")

Docs = Sequence[tuple[str, Top]]

_SMALL_SELECTOR_BYTES = 1000
_FEW_NAMES = 32
_PLAIN_NAME = re.compile(r"[\w -]{1,100}", re.ASCII)
# Threads of their own, so that slow patterns cannot take those that merges need.
_THREADS = Threads(4, "sofadb-match")


def flat_top(doc_id: str, top: Top, field: str | None) -> bytes:
    return flat(doc_id, top.kept.revision, field)


def flat_with_losers(doc_id: str, top: Top, field: str | None) -> bytes:
    """CouchDB's apps find conflicts with a view or a selector that looks at `_conflicts`."""
    revision = top.kept.revision
    text = flat(doc_id, revision, field)
    if not (losers := (revision.conflicts or top.others) and losers_of(revision, top.others)):
        return text
    return jsontext.splice(text, jsontext.encode({"_conflicts": losers}))


class Matcher:
    def __init__(
        self,
        selector: Json,
        classic: bool,
        conflicts: bool = False,
        field: str | None = None,
        wanted: Sequence[Field] = (),
    ) -> None:
        """With `conflicts`, documents have their `_conflicts`. `field` is the `conflict_field`.

        Only the selector's fields and the `wanted` ones are sure to be decoded.
        """
        self._field = field
        self.selector = parse_selector(selector, classic)
        self._flat = flat_with_losers if conflicts else flat_top
        self._decode = _decoder([*wanted, *fields_of(self.selector)])
        text = jsontext.encode(selector)
        self._slow = b'"$regex"' in text or len(text) > _SMALL_SELECTOR_BYTES

    async def each(self, docs: Docs, then: Callable[[Object, bytes], T]) -> list[T | None]:
        """For each document, None unless it matches, and else `then` of it and its text."""

        def judge(doc_id: str, top: Top) -> T | None:
            doc = self._decode(text := self._flat(doc_id, top, self._field))
            return then(doc, text) if self.selector.matches(doc) else None

        if not self._slow and sum(top.kept.revision.size for _, top in docs) <= INLINE_BYTES:
            return [judge(*doc) for doc in docs]
        abandoned = threading.Event()

        def work() -> list[T | None]:
            return [judge(*doc) for doc in docs if not abandoned.is_set()]

        try:
            return await asyncio.get_running_loop().run_in_executor(_THREADS, work)
        finally:
            abandoned.set()


def _decoder(fields: list[Field]) -> Callable[[bytes], Object]:
    """Skipping a member takes a fraction of the time that decoding it does."""
    names = frozenset(field[0] if field else "" for field in fields)
    plain = len(names) <= _FEW_NAMES and all(map(_PLAIN_NAME.fullmatch, names))
    return _decoder_of(names) if plain else jsontext.decode


@lru_cache(256)
def _decoder_of(names: frozenset[str]) -> Callable[[bytes], Object]:
    members: Any = TypedDict("members", dict.fromkeys(names, Any), total=False)  # type: ignore[misc]
    decoder: msgspec.json.Decoder[Any] = msgspec.json.Decoder(members)
    return decoder.decode
