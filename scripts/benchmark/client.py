"""Single requests. A URL carries the login, and the path that requests' own paths continue."""

from base64 import b64encode
from contextlib import closing
from http.client import HTTPConnection, HTTPException, HTTPResponse
from typing import Any
from urllib.parse import unquote, urlsplit

import msgspec

from .errors import BenchmarkError

_PATIENCE_SECONDS = 900


class Connection:
    def __init__(self, url: str) -> None:
        self._http = HTTPConnection(address(url), timeout=_PATIENCE_SECONDS)
        self._base, self._headers = urlsplit(url).path, headers(url)

    def send(self, method: str, path: str = "", body: bytes | None = None) -> bytes:
        """The undecoded answer to a request that must succeed."""
        try:
            return self.open(method, path, body).read()
        except HTTPException as error:
            path = self._base + path
            raise BenchmarkError(f"{method} {path} got no whole answer: {error!r}") from None

    def open(self, method: str, path: str = "", body: bytes | None = None) -> HTTPResponse:
        """The same, with the answer still to be read."""
        self._http.request(method, path := self._base + path, body, self._headers)
        response = self._http.getresponse()
        if response.status >= 300:
            reason = response.read().decode(errors="replace").strip()
            raise BenchmarkError(f"{method} {path} answered {response.status}: {reason:.500}")
        return response

    def close(self) -> None:
        self._http.close()


def send(url: str, method: str, path: str = "", body: bytes | None = None) -> bytes:
    with closing(Connection(url)) as connection:
        return connection.send(method, path, body)


def call(url: str, method: str, path: str = "", body: object = None) -> Any:
    """`send`, with JSON in both directions."""
    content = None if body is None else msgspec.json.encode(body)
    return msgspec.json.decode(send(url, method, path, content))


def address(url: str) -> str:
    return urlsplit(url).netloc.rpartition("@")[2]


def logged_in(url: str, login: str) -> str:
    """The same URL, as `name:password`."""
    return f"http://{login}@{address(url)}{urlsplit(url).path}"


def headers(url: str) -> dict[str, str]:
    fields = {"Content-Type": "application/json"}
    if login := unquote(urlsplit(url).netloc.rpartition("@")[0]):
        fields["Authorization"] = f"Basic {b64encode(login.encode()).decode()}"
    return fields
