"""The console's files. They hold no data, so anyone may load them; its calls are checked."""

import hashlib
from functools import cache
from pathlib import Path
from typing import NamedTuple

from aiohttp import web

from sofadb.errors import NotFound
from sofadb.http import answers
from sofadb.http.call import Call

_FOLDER = Path(__file__).parents[2] / "console"
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    # With no trusted type to be had, the browser refuses to turn any string into markup.
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


class _File(NamedTuple):
    body: bytes
    content_type: str
    digest: str


async def page(call: Call) -> web.Response:
    # The page's links are relative, so that it also works under a proxy's prefix.
    if not call.request.path.endswith("/"):
        return web.Response(status=302, headers={"Location": "_utils/"})
    return _served(call, "index.html")


async def asset(call: Call) -> web.Response:
    return _served(call, call.parts["name"])


def _served(call: Call, name: str) -> web.Response:
    file = _files().get(name)
    if file is None:
        raise NotFound(f"the console has no file {name!r:.80}")
    headers = _HEADERS | {"ETag": answers.etag(file.digest)}
    if answers.is_fresh(call.request, file.digest):
        return web.Response(status=304, headers=headers)
    return web.Response(
        body=file.body, content_type=file.content_type, charset="utf-8", headers=headers
    )


@cache
def _files() -> dict[str, _File]:
    """A request only picks from this table, and never names a path on the disk."""
    files = {}
    for path in _FOLDER.rglob("*"):
        if path.suffix in _TYPES:
            body = path.read_bytes()
            digest = hashlib.sha256(body).hexdigest()[:32]
            files[path.relative_to(_FOLDER).as_posix()] = _File(body, _TYPES[path.suffix], digest)
    return files
