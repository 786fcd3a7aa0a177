"""Becoming a new replica, after losing writes that peers and followers may have seen."""

import logging
import os
import re

import msgspec
from msgspec.structs import replace

from sofadb.database import layout
from sofadb.database.author import now
from sofadb.database.layout import Keys, Metadata
from sofadb.errors import Damaged
from sofadb.storage.contract import TORN_KEY, Store, pages, prefix_range

log = logging.getLogger(__name__)

_SKIPPED_SEQS = 10**6
"""More changes than a log holds, so that no sequence number is given out twice."""
_OUR_CHECKPOINT = re.compile(rb"_local/[0-9a-f]{32}-(sent|received)")
_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


async def renew_if_torn(store: Store) -> None:
    """Call this before the store is used. After a crash on the way, it starts again."""
    torn, found = await store.get(TORN_KEY), await store.get(layout.FORMAT_KEY)
    if torn is None or found not in layout.READABLE_FORMATS:
        return
    async for rows in pages(store, *prefix_range(layout.METADATA)):
        for key, packed in rows:
            await _renew(store, key, layout.unpack_metadata(packed))
    await store.commit({layout.UUID_KEY: new_uuid(), TORN_KEY: None}, {})
    log.warning("the torn write may have been acknowledged, so peers will compare everything again")


def new_uuid() -> bytes:
    return os.urandom(16).hex().encode()


def renewed(metadata: Metadata) -> Metadata:
    """A new `created` tells peers that their checkpoints may be ahead of this copy."""
    return replace(metadata, created=max(now(), metadata.created + 1))


def is_checkpoint(doc_id: bytes, body: bytes) -> bool:
    """Whether a local document is a replicator's: ours, CouchDB's or PouchDB's.

    Within one session, those two trust the source's mark even if the target's is older.
    """
    if _OUR_CHECKPOINT.fullmatch(doc_id):
        return True
    return b'"session_id"' in body and {"session_id", "history"} <= _fields(body).keys()


async def _renew(store: Store, key: bytes, metadata: Metadata) -> None:
    keys = Keys(metadata.uid)
    for family in (keys.locals, keys.all_own_locals):
        async for rows in pages(store, *prefix_range(family)):
            stale = [
                local
                for local, packed in rows
                if is_checkpoint(keys.local_in(local), layout.unpack_local(packed).body)
            ]
            if stale:
                await store.commit(dict.fromkeys(stale), {})
    if (packed_state := await store.get(keys.state)) is None:
        raise Damaged.because("a database has no sequence number")
    state = layout.unpack_state(packed_state)
    state.seq += _SKIPPED_SEQS
    await store.commit({key: layout.pack(renewed(metadata)), keys.state: layout.pack(state)}, {})
