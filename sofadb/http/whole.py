"""An Answer is JSON that is whole in memory, and usually goes out in one write.

aiohttp's own responses weigh chunking, compression and cookies each time, which costs more than
reading a document does.
"""

import time
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus

import msgspec
from aiohttp import HttpVersion11, web

JSON = "application/json"


class Answer(msgspec.Struct, gc=False):
    body: bytes
    status: int
    headers: dict[str, str]
    """They are written as they are, so no value may hold a caller's unescaped text."""

    def response(self) -> web.Response:
        """For aiohttp to send."""
        return web.Response(
            body=self.body, status=self.status, headers=self.headers, content_type=JSON
        )

    async def send(self, request: web.BaseRequest) -> web.StreamResponse:
        """Returns what is left for aiohttp to send."""
        if request.method == "HEAD" or not request.keep_alive or request.version != HttpVersion11:
            return self.response()
        head = _opening(self.status, int(time.time()))
        for name, value in self.headers.items():
            head += f"{name}: {value}\r\n"
        head += f"Content-Length: {len(self.body)}\r\n\r\n"
        try:
            await request.writer.write(head.encode() + self.body)
        except ConnectionError:
            # aiohttp meets the same error, and knows what to do about a client that has left.
            return self.response()
        return _SENT


@lru_cache(16)
def _opening(status: int, second: int) -> str:
    phrase, date = HTTPStatus(status).phrase, formatdate(second, usegmt=True)
    return f"HTTP/1.1 {status} {phrase}\r\nDate: {date}\r\nContent-Type: {JSON}\r\n"


class _Sent(web.StreamResponse):
    """Leaves aiohttp nothing to write. It holds no state, so all requests share one."""

    keep_alive = True

    async def prepare(self, request: web.BaseRequest) -> None:
        pass

    async def write_eof(self, data: bytes = b"") -> None:
        pass


_SENT = _Sent()
