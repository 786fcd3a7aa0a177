"""The databases in one store."""

import asyncio
import logging
import os
import re
from collections.abc import AsyncIterator, Callable
from contextlib import suppress

from sofadb.database import layout
from sofadb.database.author import now
from sofadb.database.contents import Span
from sofadb.database.database import Database, Shared
from sofadb.database.layout import Keys, Kind, Metadata, State
from sofadb.database.system.users import USERS
from sofadb.database.upkeep.renewal import renew_if_torn
from sofadb.errors import (
    BadRequest,
    NotFound,
    PreconditionFailed,
    SetupError,
    SofaError,
    Unavailable,
)
from sofadb.history.graph import Author
from sofadb.storage.contract import PAGE_ROWS, Store, is_current, pages, prefix_range
from sofadb.wire.document import Limits
from sofadb.wire.job import REPLICATOR

log = logging.getLogger(__name__)

GLOBAL_CHANGES = "_global_changes"
SYSTEM_DATABASES = (GLOBAL_CHANGES, REPLICATOR, USERS)
_NAME = re.compile(r"[a-z][a-z0-9_$()+/-]{0,237}")
_RETRY_SECONDS = 2.0


class Catalog:
    def __init__(
        self,
        store: Store,
        uuid: str,
        secret: bytes,
        new_author: Callable[[], Author],
        limits: Limits,
    ) -> None:
        self.store = store
        self.uuid = uuid
        self.secret = secret
        self._new_author = new_author
        self.shared = Shared(store, limits)
        self._opened: dict[str, tuple[bytes, Database]] = {}
        self._checked: dict[str, tuple[int, Database]] = {}
        self._sweeps: set[asyncio.Task[None]] = set()

    @classmethod
    async def open(
        cls, store: Store, new_author: Callable[[], Author], limits: Limits
    ) -> "Catalog":
        """Take charge of `store`: it is closed with the catalog, or if it cannot be used."""
        try:
            await renew_if_torn(store)
            catalog = cls(store, await _identify(store), await _secret(store), new_author, limits)
        except BaseException:
            await store.close()
            raise
        async for rows in pages(store, *prefix_range(layout.TRASH)):
            for key, _ in rows:
                catalog._sweep_later(Keys(key.removeprefix(layout.TRASH)))
        return catalog

    async def close(self) -> None:
        for _, database in list(self._opened.values()):
            await database.turns.finish()
        await self.shared.committer.finish()
        for sweep in self._sweeps:
            sweep.cancel()
        await asyncio.gather(*self._sweeps, return_exceptions=True)
        await self.shared.python.close()
        await self.shared.javascript.close()
        await self.store.close()

    async def get(self, name: str) -> Database:
        if (checked := self._checked.get(name)) and is_current(self.store, checked[0]):
            return checked[1]
        commits = self.store.commits
        self._checked.pop(name, None)
        database = await self._read(name)
        self._checked[name] = commits, database
        return database

    async def _read(self, name: str) -> Database:
        packed = await self.store.get(layout.metadata_key(name))
        opened = self._opened.get(name)
        if opened and opened[0] == packed:
            return opened[1]
        if packed is None:
            self._opened.pop(name, None)
            raise _absent()
        metadata = layout.unpack_metadata(packed)
        if opened and opened[1].metadata.uid == metadata.uid:
            opened[1].describe(packed)
            self._opened[name] = packed, opened[1]
            return opened[1]
        database = Database(name, packed, self.shared, self._new_author())
        self._opened[name] = packed, database
        return database

    async def names(self, span: Span, size: int = PAGE_ROWS) -> AsyncIterator[list[str]]:
        async for rows in span.pages(self.store, layout.METADATA, size):
            yield [key.removeprefix(layout.METADATA).decode() for key, _ in rows]

    async def create(self, name: str, kind: Kind | None = None) -> None:
        if name not in SYSTEM_DATABASES and not _NAME.fullmatch(name):
            raise BadRequest(
                f"database name {name!r:.240}: start with a-z, then use a-z, 0-9 and _$()+-/, "
                "238 characters at most",
                "illegal_database_name",
                f"Name: {name!r:.240}. Only lowercase characters (a-z), digits (0-9), and any of "
                "the characters _, $, (, ), +, -, and / are allowed. Must begin with a letter.",
            )
        key, metadata = (
            layout.metadata_key(name),
            Metadata(os.urandom(8), now(), kind=kind or self.shared.default_kind),
        )
        writes = {key: layout.pack(metadata), Keys(metadata.uid).state: layout.pack(State())}
        if not await self.store.commit(writes, {key: None}):
            reason = "The database could not be created, the file already exists."
            raise PreconditionFailed(reason, "file_exists")

    async def ensure(self, name: str, kind: Kind | None = None) -> None:
        with suppress(PreconditionFailed):
            await self.create(name, kind)

    async def amend(self, name: str, change: Callable[[Metadata], Metadata]) -> None:
        key = layout.metadata_key(name)
        while packed := await self.store.get(key):
            amended = layout.pack(change(layout.unpack_metadata(packed)))
            if await self.store.commit({key: amended}, {key: packed}):
                return
        raise _absent()

    async def delete(self, name: str) -> None:
        """The database is gone at once. Its keys are removed in the background."""
        key = layout.metadata_key(name)
        while True:
            packed = await self.store.get(key)
            if packed is None:
                raise _absent()
            keys = Keys(layout.unpack_metadata(packed).uid)
            if await self.store.commit(
                {key: None, keys.state: None, keys.trash: b""}, {key: packed}
            ):
                break
        self._opened.pop(name, None)
        self._checked.pop(name, None)
        self._sweep_later(keys)

    def _sweep_later(self, keys: Keys) -> None:
        sweep = asyncio.create_task(self._sweep(keys))
        self._sweeps.add(sweep)
        sweep.add_done_callback(self._sweeps.discard)

    async def _sweep(self, keys: Keys) -> None:
        """A shared store comes back from an outage by itself, so the sweep waits for it."""
        while True:
            try:
                return await _remove(self.store, keys)
            except SofaError as error:
                if not (isinstance(error, Unavailable) and self.store.shared):
                    log.warning(
                        "a deleted database keeps its space until the next start: %s", error
                    )
                    return None
            await asyncio.sleep(_RETRY_SECONDS)


async def _remove(store: Store, keys: Keys) -> None:
    async for rows in pages(store, *prefix_range(keys.all)):
        await store.commit({key: None for key, _ in rows}, {})
    await store.delete_files(keys.folder)
    await store.commit({keys.trash: None}, {})
    await store.reclaim(keys.all)


def _absent() -> NotFound:
    """Clients match on CouchDB's words."""
    return NotFound("Database does not exist.")


async def _identify(store: Store) -> str:
    """Check the store's format, or mark an empty store as ours. Returns its uuid."""
    if await store.get(layout.FORMAT_KEY) is None and not await store.scan(b"", layout.END, 1):
        marks = {
            layout.FORMAT_KEY: b"%d" % layout.FORMAT,
            layout.UUID_KEY: os.urandom(16).hex().encode(),
        }
        await store.commit(marks, {layout.FORMAT_KEY: None})
    found, uuid = await store.get(layout.FORMAT_KEY), await store.get(layout.UUID_KEY)
    if found and found.startswith(layout.RESTORING):
        raise SetupError("a restore into the store has not finished: wait for it, or run it again")
    if found and found.isdigit() and int(found) > layout.FORMAT:
        raise SetupError(
            f"the data has format version {int(found)}, which is newer than this SofaDB's "
            f"({layout.FORMAT}): upgrade SofaDB"
        )
    if found not in layout.READABLE_FORMATS or uuid is None:
        raise SetupError("the store holds data that is not SofaDB's")
    if found != (present := b"%d" % layout.FORMAT):
        # Older rows are read as they are. The mark keeps out releases that cannot read new ones.
        await store.commit({layout.FORMAT_KEY: present}, {layout.FORMAT_KEY: found})
    return uuid.decode()


async def _secret(store: Store) -> bytes:
    while (secret := await store.get(layout.SECRET_KEY)) is None:
        await store.commit({layout.SECRET_KEY: os.urandom(32)}, {layout.SECRET_KEY: None})
    return secret
