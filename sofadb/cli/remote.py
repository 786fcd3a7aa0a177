"""The database or the document that a URL names."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import msgspec
from yarl import URL

from sofadb.errors import BadRequest, NotFound
from sofadb.httpclient import Client, new_session
from sofadb.jsontext import Object
from sofadb.merge.entries import Entry


class Info(msgspec.Struct):
    doc_count: int = 0
    policy_error: str | None = None
    document_id: str | None = msgspec.field(default=None, name="_id")
    """Only a document answers with one."""


class Top(msgspec.Struct):
    id: str
    revs: list[str]
    data: Object
    conflicts: list[Entry] = []
    deleted: bool = False


@asynccontextmanager
async def database_at(url: str) -> AsyncIterator[Client]:
    async with new_session() as session:
        database = Client(session, url)
        database.parent()  # Refuses a URL that names no database.
        yield database


@asynccontextmanager
async def document_at(url: str) -> AsyncIterator[Client]:
    async with new_session() as session:
        document = Client(session, url)
        no_document = f"{document.url} names no document: write http://HOST:PORT/DATABASE/ID"
        if len(URL(document.url, encoded=True).raw_parts) < 3:
            raise BadRequest(no_document)
        try:
            yield document
        except BadRequest as error:
            # Under a proxy's prefix, only the server can tell that the id is missing.
            if error.error == "illegal_docid":
                raise BadRequest(no_document) from None
            raise


async def read_info(database: Client) -> Info:
    info = await database.call(Info, "GET")
    if info.document_id is not None:
        raise BadRequest(f"{database.url} is a document: leave out its id")
    return info


async def read_top(document: Client) -> Top:
    top = await document.call(Top, "GET", "_record")
    if top.deleted:
        raise NotFound(f"{document.url} is deleted")
    return top
