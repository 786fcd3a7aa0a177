"""A JSON answer that goes out in one write.

aiohttp's general path weighs chunking, compression and cookies for every answer, which costs more
than reading a document does. This skips it when none of that applies.
"""

import time
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus
from typing import Any

from aiohttp import HttpVersion11, web
from aiohttp.abc import AbstractStreamWriter


@lru_cache(16)
def _opening(status: int, second: int) -> str:
    phrase, date = HTTPStatus(status).phrase, formatdate(second, usegmt=True)
    return f"HTTP/1.1 {status} {phrase}\r\nDate: {date}\r\n"


class Prompt(web.Response):
    """Header values are written as they are, so none may hold a caller's unescaped text."""

    ordinary = True
    """Cleared by whatever needs the general path."""
    _sent = False

    def force_close(self) -> None:
        self.ordinary = False
        super().force_close()

    def set_cookie(self, *args: Any, **kwargs: Any) -> None:
        self.ordinary = False
        super().set_cookie(*args, **kwargs)

    async def prepare(self, request: web.BaseRequest) -> AbstractStreamWriter | None:
        usual = request.keep_alive and request.version == HttpVersion11 and request.method != "HEAD"
        if not (usual and self.ordinary):
            return await super().prepare(request)
        body = self.body
        assert isinstance(body, bytes)
        head = _opening(self.status, int(time.time()))
        for name, value in self.headers.items():
            head += f"{name}: {value}\r\n"
        self._sent = True
        await request.writer.write(
            b"%bContent-Length: %d\r\n\r\n%b" % (head.encode(), len(body), body)
        )
        return None

    async def write_eof(self, data: bytes = b"") -> None:
        if not self._sent:
            await super().write_eof(data)

    @property
    def keep_alive(self) -> bool | None:
        return self._sent or super().keep_alive
