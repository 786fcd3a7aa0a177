"""Running a selector over a page of documents, away from the event loop if that could be slow."""

import asyncio
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from sofadb import jsontext
from sofadb.database.document import flat
from sofadb.history.revision import Revision
from sofadb.jsontext import Json, Object
from sofadb.pacing import INLINE_BYTES
from sofadb.query.selector import parse_selector

T = TypeVar("T")

Docs = Sequence[tuple[str, Revision]]

_SMALL_SELECTOR_BYTES = 1000
# Threads of their own, so that slow patterns cannot take those that merges need.
_THREADS = ThreadPoolExecutor(4, "sofadb-match")


class Matcher:
    def __init__(self, selector: Json) -> None:
        self.selector = parse_selector(selector)
        text = jsontext.encode(selector)
        self._slow = b'"$regex"' in text or len(text) > _SMALL_SELECTOR_BYTES

    async def each(self, docs: Docs, then: Callable[[Object], T]) -> list[T | None]:
        """For each document, None unless it matches, and else what `then` makes of it."""
        abandoned = threading.Event()

        def work() -> list[T | None]:
            results = []
            for doc_id, revision in docs:
                if abandoned.is_set():
                    break
                doc = jsontext.decode(flat(doc_id, revision))
                results.append(then(doc) if self.selector.matches(doc) else None)
            return results

        if not self._slow and sum(revision.size for _, revision in docs) <= INLINE_BYTES:
            return work()
        try:
            return await asyncio.get_running_loop().run_in_executor(_THREADS, work)
        finally:
            abandoned.set()
