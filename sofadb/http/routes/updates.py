"""Update handlers: the request as their function sees it, and its response as HTTP."""

import re
from urllib.parse import parse_qsl, quote, unquote

from aiohttp import web
from msgspec import UNSET

from sofadb.errors import TooLarge
from sofadb.http import answers
from sofadb.http.call import Call
from sofadb.jsontext import Object
from sofadb.pacing import sized
from sofadb.service import Reply, Written
from sofadb.wire.document import check_id

_FORM = "application/x-www-form-urlencoded"
_JSON_OPTIONS = ("key", "startkey", "endkey", "descending")
_CREDENTIALS = ("Authorization", "Cookie", "Proxy-Authorization")
"""A database's admin writes the function, and must not learn a server admin's password from it."""
_FRAMING = ("connection", "content-length", "keep-alive", "trailer", "transfer-encoding", "upgrade")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")


async def update(call: Call) -> web.Response:
    doc_id = check_id(call.parts["name"]) if "name" in call.parts else None
    handler = call.doc_id, call.parts["function"]
    request, options = await _request(call), call.write_options()
    return _response(*await call.database.update(handler, doc_id, request, options))


async def _request(call: Call) -> Object:
    request, options, sent = call.request, call.options, await _body(call)
    body = await sized(len(sent), sent.decode, errors="replace")
    is_form = request.content_type == _FORM and request.method in ("POST", "PUT")
    path = [unquote(segment) for segment in request.rel_url.raw_path.split("/") if segment]
    return {
        "method": request.method,
        "path": path,
        "requested_path": path,
        "raw_path": _text(request.raw_path),
        "query": {
            _text(name): options.json(name) if name in _JSON_OPTIONS else _text(value)
            for name, value in options.query.items()
        },
        "headers": {
            name.title(): _text(value)
            for name, value in request.headers.items()
            if name.title() not in _CREDENTIALS
        },
        "cookie": {},
        "body": body if request.body_exists or "Content-Length" in request.headers else "undefined",
        "form": await sized(len(body), _fields, call, body) if is_form else {},
        "peer": call.server.proxies.caller_address(request),
        "info": await call.database.info(),
    }


async def _body(call: Call) -> bytearray:
    """As it was sent, since it need not be JSON."""
    body = bytearray()
    async for chunk in call.chunks(call.server.settings.max_request_bytes):
        body += chunk
        call.memory.grow_to(len(body))
    return body


def _fields(call: Call, form: str) -> dict[str, str]:
    if form.count("&") >= (limit := call.server.settings.max_json_values):
        raise TooLarge(f"the form has more than {limit} fields (max_json_values)")
    return dict(parse_qsl(form, keep_blank_values=True))


def _text(received: str) -> str:
    return received.encode(errors="surrogateescape").decode(errors="replace")


def _response(reply: Reply, written: Written | None) -> web.Response:
    if reply.json is not UNSET:
        body, content_type = bytes(reply.json) + b"\n", answers.JSON
    elif reply.base64 is not None:
        body, content_type = reply.base64, "application/binary"
    elif reply.body is not None:
        body, content_type = reply.body.encode(), "text/html; charset=utf-8"
    else:
        body, content_type = b"", answers.JSON
    response = web.Response(body=body, status=reply.code or (201 if written else 200))
    headers = response.headers
    headers["Content-Type"] = content_type
    for name, value in reply.headers.items():
        if name.lower() not in _FRAMING:
            text = value if isinstance(value, str) else str(value).lower()
            headers[name] = _CONTROL.sub(lambda found: quote(found[0]), text)
    # A browser obeys every policy that it is sent, so the function's own can only narrow this.
    headers.add("Content-Security-Policy", "sandbox")
    if written:
        headers["X-Couch-Id"] = answers.escaped(written.id)
        headers["X-Couch-Update-NewRev"] = answers.escaped(written.rev)
    return response
