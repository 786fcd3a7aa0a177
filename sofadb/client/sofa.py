"""Opening a directory or a server, its databases, and replicating between any two."""

import asyncio
import os
import re
import socket
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Iterable, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from pathlib import Path
from typing import Any, Literal, TypeVar
from weakref import WeakSet

from sofadb.client.arguments import as_json, several, text, texts
from sofadb.client.backend import Host
from sofadb.client.database import Database
from sofadb.client.remote import Server
from sofadb.errors import BadRequest, Unavailable
from sofadb.httpclient import Client, new_session
from sofadb.replication.summary import Summary

T = TypeVar("T")

_URL = re.compile(r"[a-z][a-z0-9+.-]+://", re.IGNORECASE)
_ADDRESS = re.compile(r"([^/]*@)?(localhost|[\w-]+(\.[\w-]+)+):\d+(/|$)")


class Sofa:
    """An open data directory, or a connection to a server. `sofadb.open` makes one."""

    def __init__(self, host: Host) -> None:
        self._opened, self._place = host, host.place
        self._closed = asyncio.Event()
        self._streams: WeakSet[AsyncGenerator[Any, None]] = WeakSet()

    def __repr__(self) -> str:
        return f"<Sofa {self._place}{', closed' * self._closed.is_set()}>"

    @property
    def _host(self) -> Host:
        self._check_open()
        return self._opened

    async def _close(self) -> None:
        """A loop that ends closes all generators at once, and the parts of a stream then clash."""
        self._closed.set()
        for stream in list(self._streams):
            # One that is being read notices by itself.
            with suppress(RuntimeError):
                await stream.aclose()

    def _check_open(self) -> None:
        if self._closed.is_set():
            raise self._too_late()

    def _too_late(self) -> Unavailable:
        return Unavailable(f"{self._place} is closed: use it inside its `with` block")

    async def _unless_closed(self, work: Awaitable[T]) -> T:
        """For work that may wait for ever."""
        task, closing = asyncio.ensure_future(work), asyncio.create_task(self._closed.wait())
        try:
            await asyncio.wait([task, closing], return_when=asyncio.FIRST_COMPLETED)
        finally:
            closing.cancel()
            task.cancel()
            await asyncio.wait([task, closing])
        if task.cancelled():
            raise self._too_late()
        return task.result()

    async def databases(self) -> list[str]:
        """The names of all the databases, in order. On a server, only its admins may ask."""
        return await self._host.names()

    async def database(
        self, name: str, *, create: bool = False, kind: Literal["merging", "classic"] | None = None
    ) -> Database:
        """The database of this name. Raises `NotFound` if there is none, unless you `create` it.

        A "merging" one, the usual `kind`, merges stale writes. A "classic" one refuses them, as
        CouchDB does. If you name a kind, a database of the other is refused.
        """
        if kind not in (None, "merging", "classic"):
            raise BadRequest(f'kind must be "merging" or "classic", not {kind!r:.80}')
        database = Database(self, _database_name(name))
        if create:
            await self._host.create(name, kind)
        found = (await database.info()).get("kind", "classic")
        if kind and kind != found:
            raise BadRequest(f"{name!r} is a {found} database: leave out kind, or use another name")
        return database

    async def delete_database(self, name: str) -> None:
        """Delete a database for good, with all its documents and their histories."""
        await self._host.delete(_database_name(name))


def _database_name(name: str) -> str:
    """Under a server's URL, these would be other routes."""
    if text(name, "a database's name")[0] in "_." and name not in ("_users", "_replicator"):
        raise BadRequest(f"database name {name!r:.80}: start with a-z", "illegal_database_name")
    return name


@asynccontextmanager
async def open(path: str | os.PathLike[str], *, node: str | None = None) -> AsyncIterator[Sofa]:
    """Open a data directory, or a server by its URL: `async with sofadb.open("data") as sofa:`.

    A directory is created if need be, and can be open only once at a time. `node` names it in
    histories, and is the host's name by default. To log in to a server, write
    `http://NAME:PASSWORD@HOST:PORT`.
    """
    async with _host_at(path, node) as host:
        sofa = Sofa(host)
        try:
            yield sofa
        finally:
            await sofa._close()


def _host_at(path: str | os.PathLike[str], node: str | None) -> AbstractAsyncContextManager[Host]:
    if isinstance(path, str) and _URL.match(path):
        return Server.open(path)
    if not isinstance(path, str | os.PathLike) or path == "" or "\0" in str(path):
        raise BadRequest(f"open takes a directory's path or a server's URL, not {path!r:.80}")
    if isinstance(path, str) and _ADDRESS.match(path) and not os.path.isdir(path):
        raise BadRequest("a server's URL starts with http://; for a directory, start with ./")
    from sofadb.client.local import Directory

    return Directory.open(os.fspath(Path(path).absolute()), node or socket.gethostname())


async def replicate(
    source: Database | str,
    target: Database | str,
    *,
    continuous: bool = False,
    create_target: bool = False,
    history: Literal["full", "top"] = "full",
    doc_ids: Iterable[str] | None = None,
    selector: Mapping[str, Any] | None = None,
) -> Summary:
    """Push what `target` lacks from `source`, and merge. Each is a `Database`, or a URL of one.

    To sync, call it once each way. It raises if it cannot finish, but a refused document only shows
    in the summary's `failed`. `doc_ids` or a Mango `selector` choose documents, and with
    `history="top"` old revisions go without their data. A `continuous` one never returns: run it
    as a task, and cancel that.
    """
    from sofadb.replication.filters import feed_filter
    from sofadb.replication.remote import RemotePeer
    from sofadb.replication.replicator import Plan, Replicator

    if history not in ("full", "top"):
        raise BadRequest('history must be "full" or "top"')
    choice = feed_filter(as_json(selector, "the selector"))
    ids = None if doc_ids is None else frozenset(texts(several(doc_ids, "doc_ids"), "an id"))
    plan = Plan(continuous, create_target, history, ids, choice)
    async with new_session() as session:
        peers = [
            end._backend().peer()
            if isinstance(end, Database)
            else RemotePeer(Client(session, text(end, "a URL")))
            for end in (source, target)
        ]
        work: Awaitable[Summary] = Replicator(peers[0], peers[1], plan).run()
        for end in (source, target):
            work = end._sofa._unless_closed(work) if isinstance(end, Database) else work
        return await work
