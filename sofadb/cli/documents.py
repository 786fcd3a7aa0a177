"""Naming a database or a document by its URL, and reading a document's current state."""

import aiohttp
import msgspec
from yarl import URL

from sofadb.errors import BadRequest, NotFound
from sofadb.jsontext import Object
from sofadb.merge.entries import Entry
from sofadb.replication.client import Client

DOCUMENT_HELP = "a database's URL and a document's id, with any / ? or # in the id percent-encoded"


class Top(msgspec.Struct):
    id: str
    revs: list[str]
    data: Object
    conflicts: list[Entry] = []
    deleted: bool = False


def database_at(session: aiohttp.ClientSession, url: str) -> Client:
    client = Client(session, url)
    client.parent()
    return client


def document_at(session: aiohttp.ClientSession, url: str) -> Client:
    client = Client(session, url)
    if len(URL(client.url, encoded=True).raw_parts) < 3:
        raise BadRequest(f"{client.url} names no document: write http://HOST:PORT/DATABASE/ID")
    return client


async def read_top(document: Client) -> Top:
    top = await document.call(Top, "GET", "_record")
    if top.deleted:
        raise NotFound(f"{document.url} is deleted")
    return top
