"""What the rules of the consistency check share."""

from collections.abc import AsyncIterator, Callable
from typing import TypeAlias

import msgspec

from sofadb.database import layout
from sofadb.database.entries import EntryRows
from sofadb.database.history import StoredHistory
from sofadb.database.layout import Keys, State
from sofadb.errors import BadRequest
from sofadb.storage.contract import Reader, Store

UNREADABLE = (msgspec.DecodeError, ValueError, TypeError, LookupError, BadRequest)
"""What decoding a damaged key or value may raise."""


class Audit:
    """One database under check. `reader` is the snapshot, and `store` the present."""

    def __init__(self, store: Store, reader: Reader, keys: Keys, state: State | None) -> None:
        self.store = store
        self.reader = reader
        self.keys = keys
        self.state = state
        self.counted = State()
        self._history: StoredHistory | None = None

    async def has(self, key: bytes) -> bool:
        return await self.reader.get(key) is not None

    async def history(self, doc_id: str) -> StoredHistory:
        """The last one is kept, since a history's rows come together and a top may be large."""
        if self._history is None or self._history.id != doc_id:
            packed = await self.reader.get(self.keys.top(doc_id))
            top = None if packed is None else layout.unpack_top(packed)
            if top and top.lacks_entries:
                rows = EntryRows(self.reader, self.keys, doc_id)
                if (revision := await rows.expanded(top.kept.revision)) is None:
                    raise LookupError("a conflict entry of its top is missing")
                top.kept.revision = revision
            self._history = StoredHistory(self.reader, self.keys, doc_id, top)
        return self._history


Rule: TypeAlias = Callable[[Audit, bytes, bytes], AsyncIterator[str]]
"""The problems of one row, given its key without the family's prefix, and its value."""


def decodes(unpack: Callable[[bytes], object]) -> Rule:
    """The rule for rows that name nothing else."""

    async def rule(audit: Audit, rest: bytes, value: bytes) -> AsyncIterator[str]:
        try:
            unpack(value)
        except UNREADABLE as error:
            yield f"the value of {rest!r:.200} cannot be read: {error}"

    return rule
