"""Opening the database or the document that a command names, by a URL or in `--data DIR`."""

import socket
from argparse import Namespace
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from sofadb.cli.process import allow_depth
from sofadb.client import Database, Sofa
from sofadb.client.backend import Host
from sofadb.client.remote import Server
from sofadb.errors import BadRequest, NotFound, SetupError, SofaError
from sofadb.httpclient import Client, new_session
from sofadb.wire.document import Limits


class _NoDatabase(BadRequest):
    """Something else answers at the URL."""


class Opened(NamedTuple):
    database: Database
    place: str
    """For people. It holds no password."""


def is_url(text: str) -> bool:
    return ":/" in text or "@" in text.partition("/")[0]


@asynccontextmanager
async def database_at(options: Namespace, create: bool = False) -> AsyncIterator[Opened]:
    if options.data:
        name = _no_url(options.url)
        place = f"{name} in {options.data}"
        async with _in_directory(options.data, name, place, create) as database:
            yield Opened(database, place)
        return
    async with new_session() as session:
        client = Client(session, options.url)
        async with _on_server(client, client.url, create) as database:
            yield Opened(database, client.url)


@asynccontextmanager
async def document_at(options: Namespace) -> AsyncIterator[tuple[Database, str]]:
    """The database, and the document's id."""
    if options.data:
        name, _, doc_id = map(unquote, _no_url(options.url).partition("/"))
        if not doc_id:
            raise BadRequest(f"{name} names no document: write DATABASE/ID")
        place = f"{options.url} in {options.data}"
        async with _in_directory(options.data, name, place) as database:
            yield database, doc_id
        return
    async with new_session() as session:
        document = Client(session, options.url)
        nothing = BadRequest(
            f"{document.url} names no document: write http://HOST:PORT/DATABASE/ID"
        )
        try:
            client, doc_id = document.parent()
            above, name = client.parent()
        except BadRequest:
            raise nothing from None
        if name == "_design":
            client, doc_id = above, f"{name}/{doc_id}"
        async with AsyncExitStack() as stack:
            try:
                database = await stack.enter_async_context(_on_server(client, document.url))
            except BadRequest as error:
                # Under a proxy's prefix, only the server can tell that the id is missing.
                if isinstance(error, _NoDatabase) or await _is_database(document):
                    raise nothing from None
                raise
            yield database, doc_id


async def _is_database(client: Client) -> bool:
    try:
        return not await _is_missing(client, may_be=False)
    except SofaError:
        return False


@asynccontextmanager
async def directory_at(path: Path, create: bool = False) -> AsyncIterator[Host]:
    """It is not pruned, because only its server knows whether that is wanted."""
    from sofadb.client.local import Directory
    from sofadb.storage.opening import existing_directory

    if not create:
        existing_directory(path)
    allow_depth(Limits().depth)
    opening = Directory.open(str(path.expanduser().absolute()), socket.gethostname(), prune=False)
    async with AsyncExitStack() as stack:
        try:
            directory = await stack.enter_async_context(opening)
        except SetupError as error:
            if "is locked" not in error.reason:
                raise
            raise SetupError(
                f"the data directory {path} is in use: if a server has it, "
                "give the database's URL and leave out --data"
            ) from None
        yield directory


def _no_url(text: str) -> str:
    if is_url(text):
        raise BadRequest("with --data, give the database's name in place of its URL")
    return text


@asynccontextmanager
async def _in_directory(
    path: Path, name: str, place: str, create: bool = False
) -> AsyncIterator[Database]:
    async with directory_at(path, create) as directory:
        try:
            yield await Sofa(directory).database(name, create=create)
        except NotFound as error:
            raise error.at(place) from None


@asynccontextmanager
async def _on_server(client: Client, place: str, create: bool = False) -> AsyncIterator[Database]:
    """The server's own URL is never asked: a proxy may pass on only the database's."""
    root, name = client.parent()
    server = Server(root)
    try:
        if await _is_missing(client, create):
            await server.create(name, None)
        yield Database(Sofa(server), name)
    except SofaError as error:
        # The API gives a server's refusal without the URL.
        if error.answer and not error.reason.startswith(client.url):
            raise error.at(place) from None
        raise


async def _is_missing(client: Client, may_be: bool) -> bool:
    """Unlike the API it tries once, so that a mistyped port is reported at once."""
    try:
        info = await client.call(dict[str, object], "GET")
    except NotFound:
        if may_be:
            return True
        raise
    if "_id" in info:
        raise _NoDatabase(f"{client.url} is a document: leave out its id")
    if "db_name" not in info:
        raise _NoDatabase(f"{client.url} is not a database")
    return False
