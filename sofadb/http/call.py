"""One request, as a handler sees it."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Mapping
from typing import TypeVar

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from sofadb import jsontext
from sofadb.access.logins import NOBODY
from sofadb.database.catalog import SYSTEM_DATABASES
from sofadb.database.database import Database
from sofadb.errors import BadRequest, Stalled, TooLarge, UnsupportedType
from sofadb.http.body.counting import check_values
from sofadb.http.body.jsonstream import BODY, Keys, Unreadable
from sofadb.http.budget import Reservation
from sofadb.http.options import Options
from sofadb.http.server import Service
from sofadb.inflate import inflate
from sofadb.jsontext import Object
from sofadb.pacing import breathe, sized
from sofadb.service.rights import Need
from sofadb.wire.document import check_id

T = TypeVar("T")

NO_OPTIONS = Options({})


class Call:
    __slots__ = (
        "caller",
        "entered",
        "login",
        "memory",
        "need",
        "options",
        "parts",
        "request",
        "service",
    )

    def __init__(
        self, service: Service, request: web.BaseRequest, parts: Mapping[str, str]
    ) -> None:
        self.service = service
        self.request = request
        self.parts = parts
        self.options = Options(request.query) if request.rel_url.raw_query_string else NO_OPTIONS
        self.memory = Reservation(service.budget)
        self.login = NOBODY
        self.need = Need.SERVER_ADMIN
        self.caller = NOBODY.caller
        self.entered: Database | None = None
        """The database whose security let the caller in, if the gate had to look."""

    @property
    def doc_id(self) -> str:
        return check_id(self.parts["id"])

    async def database(self) -> Database:
        if self.entered:
            return self.entered
        catalog, name = self.service.catalog, self.parts["db"]
        if name in SYSTEM_DATABASES and self.request.method in ("PUT", "POST"):
            await catalog.ensure(name)
        return await catalog.get(name)

    async def options_with_body(self) -> Options:
        text = await self.counted_text() if self.request.method == "POST" else b""
        body = await sized(len(text), jsontext.parse_as, Object, text, BODY) if text else None
        return Options(self.request.query, body)

    async def json(self, shape: type[T], documents: Keys | None = None, extra_values: int = 0) -> T:
        text = await self.counted_text(documents, extra_values)
        return await sized(len(text), jsontext.parse_as, shape, text, BODY)

    async def counted_text(self, documents: Keys | None = None, extra_values: int = 0) -> bytes:
        """The body, if it is within `max_json_values`. `check_values` explains the arguments."""
        text, settings = await self.text(), self.service.settings
        if len(text) > settings.max_json_values:
            await sized(len(text), check_values, text, settings, documents, extra_values)
        return text

    async def text(self) -> bytes:
        """The whole body, decompressed, as UTF-8. What it would decode to is not yet bounded."""
        request, limit = self.request, self.service.settings.max_request_bytes
        if self.has_arrived:
            if len(text := request.content.read_nowait()) > limit:
                raise request_too_large(limit)
            self.memory.grow_to(len(text))
            return jsontext.to_utf8(text, BODY)
        chunks, size = [], 0
        async for chunk in self.chunks(limit):
            chunks.append(chunk)
            self.memory.grow_to(size := size + len(chunk))
        return jsontext.to_utf8(b"".join(chunks), BODY)

    @property
    def has_arrived(self) -> bool:
        """The body has all come already, which is the usual case, and needs no waiting."""
        return self.request.content.is_eof() and "Content-Encoding" not in self.request.headers

    def accepts(self, content_type: str) -> bool:
        return content_type in self.request.headers.get("Accept", "")

    def invite_body(self) -> None:
        request = self.request
        if request.headers.get("Expect", "").lower() == "100-continue" and request.transport:
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    async def chunks(self, limit: int) -> AsyncIterator[bytes]:
        """The body as it comes, decompressed."""
        request, size = self.request, 0
        encoding = request.headers.get("Content-Encoding", "identity").lower()
        if encoding not in ("identity", "gzip", "deflate"):
            raise UnsupportedType(f"Content-Encoding {encoding!r:.40} is unknown: use gzip")
        if (request.content_length or 0) > limit:
            raise request_too_large(limit)
        self.invite_body()
        sent = self._sent()
        try:
            async for chunk in sent if encoding == "identity" else inflate(sent, BODY):
                if size:
                    await breathe()
                if (size := size + len(chunk)) > limit:
                    raise request_too_large(limit)
                yield chunk
        except (web.RequestPayloadError, HttpProcessingError):
            raise Unreadable(f"{BODY} is cut short") from None
        except BadRequest as error:
            raise Unreadable(error.reason) from None

    async def skip_body(self) -> None:
        """A client that is cut off while it sends may never read the answer."""
        # One that still waits for its 100 Continue is sending nothing.
        if self.request.content.total_bytes or "Expect" not in self.request.headers:
            async for _ in self._sent():
                pass

    async def _sent(self) -> AsyncIterator[bytes]:
        content = self.request.content
        while not content.at_eof():
            if chunk := content.read_nowait() or await self.patiently(content.readany()):
                yield chunk

    async def patiently(self, transfer: Awaitable[T]) -> T:
        """Wait for the client, but not for ever."""
        try:
            async with asyncio.timeout(self.service.settings.stall_seconds):
                return await transfer
        except TimeoutError:
            raise Stalled("the client sent or read nothing for too long (stall_seconds)") from None


def request_too_large(limit: int) -> TooLarge:
    return TooLarge(f"{BODY} is larger than the limit of {limit} bytes (max_request_bytes)")
