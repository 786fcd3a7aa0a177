"""Letting pages from the origins in `cors_origins` call the API."""

import re

from aiohttp import web

from sofadb.settings import Settings

_METHODS = "GET, HEAD, PUT, POST, PATCH, DELETE, COPY"
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_EXPOSED = "Accept-Ranges, Content-Range, ETag, Location, Retry-After"


def allows(settings: Settings, origin: str) -> bool:
    return origin in settings.cors_origins or "*" in settings.cors_origins


def is_preflight(settings: Settings, request: web.BaseRequest) -> bool:
    origin = request.headers.get("Origin")
    return origin is not None and allows(settings, origin)


def preflight(request: web.BaseRequest) -> web.Response:
    """An origin that is allowed may send any header, such as its own for tracing."""
    asked = _HEADER_NAME.findall(request.headers.get("Access-Control-Request-Headers", ""))
    fields = {
        "Access-Control-Allow-Methods": _METHODS,
        "Access-Control-Allow-Headers": ", ".join(asked),
        "Access-Control-Max-Age": "600",
    }
    return web.Response(status=204, headers=fields)


def headers(settings: Settings, request: web.BaseRequest) -> dict[str, str]:
    """What any answer to this request must say."""
    if not settings.cors_origins:
        return {}
    origin, fields = request.headers.get("Origin", ""), {"Vary": "Origin"}
    if origin and allows(settings, origin):
        # Only an origin that is named may use a visitor's login.
        named = origin in settings.cors_origins
        fields["Access-Control-Allow-Origin"] = origin if named else "*"
        fields["Access-Control-Expose-Headers"] = _EXPOSED
        if named:
            fields["Access-Control-Allow-Credentials"] = "true"
    return fields
