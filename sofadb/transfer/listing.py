"""`_all_docs`, a row at a time, however large the answer is."""

import codecs
from collections.abc import AsyncGenerator

import msgspec

from sofadb import jsontext
from sofadb.errors import BadRequest, Unavailable
from sofadb.httpclient import Client
from sofadb.transfer.readers.jsonfiles import DUMP, Splitter


class _Value(msgspec.Struct):
    rev: str = ""
    deleted: bool = False


class Listed(msgspec.Struct):
    """A missing document has no `rev`."""

    key: str
    value: _Value = msgspec.field(default_factory=_Value)
    doc: msgspec.Raw = msgspec.Raw(b"null")


async def listing(database: Client, ids: list[str] | None = None) -> AsyncGenerator[Listed, None]:
    """The documents with these ids, or all live ones, from one snapshot."""
    method, body = ("GET", None) if ids is None else ("POST", jsontext.encode({"keys": ids}))
    splitter, decoder = Splitter(DUMP), codecs.getincrementaldecoder("utf-8")()
    async with database.open(method, "_all_docs", body, include_docs="true") as response:
        try:
            async for chunk in response.content.iter_any():
                for _, text in splitter.feed(decoder.decode(chunk)):
                    yield jsontext.parse_as(Listed, text.encode(), "a row")
            splitter.close()
        except (BadRequest, UnicodeError) as error:
            raise Unavailable(f"{database.url} sent a broken listing: {error}") from None
