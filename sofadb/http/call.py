"""One request, as a handler sees it."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Mapping
from typing import TypeVar
from urllib.parse import unquote

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from sofadb import jsontext
from sofadb.access.logins import NOBODY
from sofadb.errors import BadRequest, Stalled, TooLarge, UnsupportedType
from sofadb.history.revision import check_rev
from sofadb.history.write import WriteOptions
from sofadb.http.body.counting import check_values, may_hold_too_many
from sofadb.http.body.jsonstream import BODY, Keys, Unreadable
from sofadb.http.budget import Reservation
from sofadb.http.options import Options
from sofadb.http.server import Server
from sofadb.jsontext import Object
from sofadb.pacing import INLINE_BYTES, breathe, sized
from sofadb.service import Door, Need, Service, idempotency_key
from sofadb.wire.document import LOCAL, check_id
from sofadb.wire.encodings import inflate

T = TypeVar("T")

NO_OPTIONS = Options({})
_PLAIN_WRITE = WriteOptions()


class Call:
    __slots__ = (
        "body_bytes",
        "database",
        "login",
        "memory",
        "need",
        "options",
        "parts",
        "request",
        "server",
    )

    database: Door
    """The one in the path, which the gate opens for the caller."""

    def __init__(
        self, server: Server, request: web.BaseRequest, parts: Mapping[str, str], need: Need
    ) -> None:
        self.server = server
        self.request = request
        self.parts = parts
        self.options = Options(request.query) if request.rel_url.raw_query_string else NO_OPTIONS
        self.memory = Reservation(server.budget)
        self.login = NOBODY
        self.need = need

    @property
    def service(self) -> Service:
        return self.server.service

    @property
    def is_classic(self) -> bool:
        """Whether to answer in CouchDB's words."""
        if hasattr(self, "database"):
            return self.database.is_classic
        return self.server.settings.default_kind == "classic"

    @property
    def doc_id(self) -> str:
        return check_id(self.parts["id"])

    @property
    def local_id(self) -> str:
        return check_id(LOCAL + self.parts["id"])

    def write_options(self) -> WriteOptions:
        headers, options = self.request.headers, self.options
        key = headers.get("Idempotency-Key")
        if not (options.query or key or "If-Match" in headers):
            return _PLAIN_WRITE
        strict, on_conflict = not options.flag("merge", True) or "If-Match" in headers, None
        if "on_conflict" in options.query:
            on_conflict = options.choice("on_conflict", "keep", "reject")
        key = idempotency_key(self.login.caller, key) if key else ""
        return WriteOptions(strict, on_conflict, options.flag("keep_conflicts"), key=key)

    def named_rev(self, in_body: str | None = None) -> str | None:
        """The revision that the body, the query or If-Match names. They must agree."""
        tag = self.request.headers.get("If-Match")
        if tag is None and not self.options.query:
            return None if in_body is None else check_rev(in_body)
        if tag is not None:
            tag = unquote(tag.strip().removeprefix("W/").strip('"'))
        named = {
            check_rev(rev) for rev in (in_body, self.options.text("rev"), tag) if rev is not None
        }
        if len(named) > 1:
            raise BadRequest(
                f"the request names different revisions: {' and '.join(sorted(named))}",
                couchdb="Document rev from request body and query string have different values",
            )
        return named.pop() if named else None

    async def options_with_body(self) -> Options:
        if self.request.method != "POST" or not (text := await self.counted_text()):
            return self.options
        body = await sized(len(text), jsontext.parse_as, Object, text, BODY)
        return Options(self.request.query, body)

    async def json(self, shape: type[T], documents: Keys | None = None, extra_values: int = 0) -> T:
        text = await self.counted_text(documents, extra_values)
        self.body_bytes = len(text)
        return await sized(len(text), jsontext.parse_as, shape, text, BODY)

    async def counted_text(self, documents: Keys | None = None, extra_values: int = 0) -> bytes:
        """The body, if it is within `max_json_values`. `check_values` explains the arguments."""
        text, settings = await self.text(), self.server.settings
        if may_hold_too_many(text, settings):
            await sized(len(text), check_values, text, settings, documents, extra_values)
        return text

    async def text(self) -> bytes:
        """The whole body, decompressed, as UTF-8. What it would decode to is not yet bounded."""
        request, limit = self.request, self.server.settings.max_request_bytes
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

    def small_text(self) -> bytes | None:
        """`text` for the usual body, which needs no waiting. None leaves it unread."""
        content = self.request.content
        small = content.total_bytes <= min(INLINE_BYTES, self.server.settings.max_request_bytes)
        return jsontext.to_utf8(content.read_nowait(), BODY) if small and self.has_arrived else None

    @property
    def has_arrived(self) -> bool:
        """The body has all come already, which is the usual case, and needs no waiting."""
        return self.request.content.is_eof() and "Content-Encoding" not in self.request.headers

    @property
    def wants_documents(self) -> bool:
        """Whether the answer to a write should show the document, merged or not."""
        return "return=representation" in self.request.headers.get("Prefer", "")

    def accepts(self, content_type: str) -> bool:
        return content_type in self.request.headers.get("Accept", "")

    def invite_body(self) -> None:
        request = self.request
        if request.headers.get("Expect", "").lower() == "100-continue" and request.transport:
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    async def chunks(
        self, limit: int, setting: str | None = "max_request_bytes"
    ) -> AsyncIterator[bytes]:
        """The body as it comes, decompressed. `setting` is where `limit` is from, if any."""
        request, size = self.request, 0
        encoding = request.headers.get("Content-Encoding", "identity").lower()
        if encoding not in ("identity", "gzip", "deflate"):
            raise UnsupportedType(f"Content-Encoding {encoding!r:.40} is unknown: use gzip")
        if (request.content_length or 0) > limit:
            raise request_too_large(limit, setting)
        self.invite_body()
        sent = self._sent()
        try:
            async for chunk in sent if encoding == "identity" else inflate(sent, BODY):
                if size:
                    await breathe()
                if (size := size + len(chunk)) > limit:
                    raise request_too_large(limit, setting)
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
            async with asyncio.timeout(self.server.settings.stall_seconds):
                return await transfer
        except TimeoutError:
            raise Stalled("the client sent or read nothing for too long (stall_seconds)") from None


def request_too_large(limit: int, setting: str | None = "max_request_bytes") -> TooLarge:
    named = f" ({setting})" if setting else ""
    return TooLarge(f"{BODY} is larger than the limit of {limit} bytes{named}")
