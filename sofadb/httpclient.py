"""Talking to a database over HTTP. Passwords stay in a header, and out of every message."""

import base64
import os
import re
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar
from urllib.parse import quote, urlencode

import aiohttp
import msgspec
from yarl import URL

from sofadb import jsontext
from sofadb.errors import BadRequest, SofaError, TooLarge, Unavailable, error_for
from sofadb.pacing import sized
from sofadb.wire.masking import masked_url

T = TypeVar("T")
R = TypeVar("R")

_TIMEOUT = aiohttp.ClientTimeout(total=None, sock_connect=10, sock_read=120)
_CONFLICT_BYTES = 64 << 20
AS_STORED = {"Accept": "*/*", "Accept-Encoding": "identity"}
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)


class _Failure(msgspec.Struct):
    error: str = "error"
    reason: Any = ""


def new_session() -> aiohttp.ClientSession:
    return aiohttp.ClientSession(timeout=_TIMEOUT, cookie_jar=aiohttp.DummyCookieJar())


def basic_auth(name: str, password: str) -> dict[str, str]:
    return {"Authorization": "Basic " + base64.b64encode(f"{name}:{password}".encode()).decode()}


class Client:
    """Requests below one URL."""

    def __init__(
        self, session: aiohttp.ClientSession, url: str, headers: Mapping[str, str] | None = None
    ) -> None:
        parsed = _parse_url(url)
        self._session = session
        self._headers = {"Accept": "application/json", "Content-Type": "application/json"}
        if parsed.user is not None:
            self._headers |= basic_auth(parsed.user, parsed.password or "")
        self._headers |= headers or {}
        for name, value in self._headers.items():
            if not (_HEADER_NAME.fullmatch(name) and value.isprintable()):
                raise BadRequest(f"the header {name!r:.80} has a character that HTTP forbids")
        self.url = str(parsed.with_user(None).with_query(None)).rstrip("/")

    @property
    def closed(self) -> bool:
        return self._session.closed

    def parent(self) -> "tuple[Client, str]":
        """The client one level up, and the last segment of the path."""
        if not (name := URL(self.url, encoded=True).name):
            raise BadRequest(f"{self.url} names no database: add one, as in {self.url}/notes")
        return Client(self._session, self.url.rpartition("/")[0], self._headers), name

    def below(self, name: str) -> "Client":
        return Client(self._session, f"{self.url}/{quote(name, safe='')}", self._headers)

    @asynccontextmanager
    async def open(
        self,
        method: str,
        path: str = "",
        body: bytes | AsyncIterator[bytes] | None = None,
        headers: Mapping[str, str] | None = None,
        **query: object,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """A successful answer, not yet read. Every failure is a `SofaError`.

        An empty `path` means the URL itself, and "/" that with a slash.
        """
        if self.closed:
            raise Unavailable(f"{self.url} is closed: use it inside its `with` block")
        url = f"{self.url}/{path.removeprefix('/')}" if path else self.url
        if query:
            url += "?" + urlencode(query, quote_via=quote)
        broken: list[SofaError] = []
        if not (body is None or isinstance(body, bytes)):
            body = _watched(body, broken)
        try:
            async with self._session.request(
                method,
                URL(url, encoded=True),
                data=body,
                headers={**self._headers, **(headers or {})},
                allow_redirects=False,
            ) as response:
                if 300 <= response.status < 400:
                    raise self._redirection(response)
                if response.status >= 400:
                    raise self._refusal(response.status, await _start_of(response))
                yield response
        except (aiohttp.ClientError, TimeoutError) as error:
            if broken:
                raise broken[0] from None
            raise Unavailable(f"cannot reach {self.url}: {_cause(error)}") from None

    async def call(
        self, shape: type[T], method: str, path: str = "", body: object = None, **query: Any
    ) -> T:
        """A request and its answer, in JSON. A body of bytes, or a stream, goes as it is."""
        if not (body is None or isinstance(body, bytes | AsyncIterator)):
            body = jsontext.encode(body)
        async with self.open(method, path, body, **query) as response:
            answer = await response.read()
        what = f"the answer of {self.url}"
        return await sized(len(answer), jsontext.parse_as, shape, answer, what)

    def _redirection(self, response: aiohttp.ClientResponse) -> SofaError:
        """It is not followed, since the credentials were meant for this address."""
        place = masked_url(response.headers.get("Location", "").partition("?")[0])
        return BadRequest(
            f"{self.url}: HTTP status {response.status}, a redirect to {place!r:.200}"
        )

    def _refusal(self, status: int, text: bytes) -> SofaError:
        try:
            answer = msgspec.json.decode(text, type=dict[str, Any])
            failure = msgspec.convert(answer, _Failure)
        except (msgspec.DecodeError, RecursionError):
            answer, failure = {}, _Failure(reason=f"HTTP status {status}")
        error = error_for(status)(f"{self.url}: {failure.reason or failure.error}", failure.error)
        error.answer = (answer, status) if "error" in answer else None
        return error


async def _start_of(response: aiohttp.ClientResponse) -> bytes:
    """A conflict shows the whole document. No other refusal has reason to be long."""
    text, limit = bytearray(), _CONFLICT_BYTES if response.status == 409 else 1 << 16
    while len(text) < limit and (chunk := await response.content.readany()):
        text += chunk
    return bytes(text)


def _cause(error: Exception) -> str:
    """In our words, and not aiohttp's."""
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        why = getattr(error.certificate_error, "verify_message", "it is not valid")
        return f"its certificate is not trusted ({why})"
    if isinstance(error, aiohttp.ClientSSLError):
        return "it does not speak TLS as expected: check whether the URL needs http or https"
    if isinstance(error, aiohttp.ClientConnectorError):
        if isinstance(error.os_error, socket.gaierror):
            return "its host name is unknown: check the URL"
        why = os.strerror(error.errno).lower() if error.errno else "no connection"
        return f"{why}: check the URL, and that the server is running"
    if isinstance(error, TimeoutError):
        return "it did not answer in time"
    if isinstance(error, aiohttp.ClientResponseError):
        return "what answers there is not an HTTP server: check the port, and http or https"
    return "the connection broke before the answer was whole"


def _parse_url(text: str) -> URL:
    with suppress(ValueError):
        url = URL(text)
        cut_in_password = "@" in url.raw_path_qs or url.fragment
        if url.scheme in ("http", "https") and url.host and not cut_in_password:
            return url
    # The text is not repeated, because a password in it might not be recognised as one.
    raise BadRequest(
        "a URL must look like http://[NAME:PASSWORD@]HOST:PORT/DATABASE, "
        "with any / ? # or @ in the password percent-encoded"
    )


async def _watched(chunks: AsyncIterator[bytes], broken: list[SofaError]) -> AsyncIterator[bytes]:
    """aiohttp reports a body that cannot be read as the fault of the server that it is sent to."""
    try:
        async for chunk in chunks:
            yield chunk
    except SofaError as error:
        broken.append(error)
        raise


def doc_path(doc_id: str) -> str:
    prefix, slash, name = doc_id.partition("/")
    if slash and prefix in ("_design", "_local"):
        return f"{prefix}/{quote(name, safe='')}"
    return quote(doc_id, safe="")


async def halving(
    items: list[T],
    send: Callable[[list[T]], Awaitable[list[R]]],
    refused: Callable[[T, SofaError], R],
) -> list[R]:
    """When a whole request is refused, halve it until the cause stands alone."""
    try:
        return await send(items) if items else []
    except (TooLarge, BadRequest) as error:
        if len(items) == 1:
            return [refused(items[0], error)]
    half = len(items) // 2
    return await halving(items[:half], send, refused) + await halving(items[half:], send, refused)
