"""Letting pages from the origins in `cors_origins` call the API."""

from aiohttp import web

from sofadb.settings import Settings

_METHODS = "GET, HEAD, PUT, POST, PATCH, DELETE, COPY"
_HEADERS = (
    "Accept, Authorization, Content-Encoding, Content-Type, Destination, Idempotency-Key, "
    "If-Match, If-None-Match, If-Range, Last-Event-ID, Range, X-Requested-With"
)
_EXPOSED = "Accept-Ranges, Content-Range, ETag, Location, Retry-After"


def allows(settings: Settings, origin: str) -> bool:
    return origin in settings.cors_origins or "*" in settings.cors_origins


def is_preflight(settings: Settings, request: web.BaseRequest) -> bool:
    origin = request.headers.get("Origin")
    return origin is not None and allows(settings, origin)


def preflight() -> web.Response:
    fields = {
        "Access-Control-Allow-Methods": _METHODS,
        "Access-Control-Allow-Headers": _HEADERS,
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
