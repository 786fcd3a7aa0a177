"""The checks that every request passes before its handler: where it comes from, and who sent it."""

import ipaddress
from collections.abc import Awaitable
from functools import lru_cache

from aiohttp import web

from sofadb.errors import Forbidden
from sofadb.http import cors
from sofadb.http.call import Call
from sofadb.http.proxies import is_forwarded, without_port
from sofadb.service import Door, Need

COOKIE = "AuthSession"
_SERVER_ADMIN = Need.SERVER_ADMIN
"""Looking up a member of an enum costs as much as several calls."""
_SAFE_METHODS = ("GET", "HEAD", "OPTIONS")


@lru_cache(64)
def is_loopback(host: str) -> bool:
    """`host` is a name or an address, as in a setting or, with a port, a Host header."""
    name = without_port(host)
    try:
        return name.lower() == "localhost" or ipaddress.ip_address(name).is_loopback
    except ValueError:
        return False


async def admit(call: Call) -> None:
    request, need, logins = call.request, call.need, call.server.logins
    headers = request.headers
    if logins.is_open:
        _check_local(request)
    cookie = request.cookies.get(COOKIE) if "Cookie" in headers else None
    address = call.server.proxies.caller_address(request)
    call.login = await logins.identify(headers.get("Authorization"), cookie, address)
    if "Origin" in headers and _is_foreign(call):
        settings = call.server.settings
        by_cookie = call.login.method == "cookie" and request.method not in _SAFE_METHODS
        if by_cookie or (logins.is_open and not cors.allows(settings, headers["Origin"])):
            raise Forbidden(
                "this page's origin is not in cors_origins, nor the server's own; "
                "behind a proxy, see trusted_proxies"
            )
    if "db" in call.parts and need is not _SERVER_ADMIN:
        call.database = await _open(call, request.method in ("PUT", "POST"))
    elif need is not Need.ANYONE:
        call.login.caller.check_is_server_admin()


async def readmit(call: Call) -> Door:
    """Check again for a feed. Raises if its caller has lost the right to it."""
    call.login = await call.server.logins.refresh(call.login)
    return await _open(call, writing=False)


def _open(call: Call, writing: bool) -> Awaitable[Door]:
    # A bearer token may claim any name, so it makes no document its caller's own.
    login, parts = call.login, call.parts
    doc_id = parts.get("id") if login.account else None
    return call.server.service.database(parts["db"], login.caller, call.need, doc_id, writing)


def _check_local(request: web.BaseRequest) -> None:
    """With no admin, being on this machine is the only protection. No page or proxy may lend it."""
    if not is_loopback(request.headers.get("Host", "localhost")):
        raise Forbidden("a server with no admin answers only to localhost or a loopback address")
    if is_forwarded(request):
        raise Forbidden("a server with no admin does not answer through a proxy")


def _is_foreign(call: Call) -> bool:
    headers = call.request.headers
    origin = headers["Origin"]
    if (
        call.server.proxies.is_own_origin(call.request, origin)
        or origin in call.server.settings.cors_origins
    ):
        return False
    # Behind a proxy the Host may differ from the page's, which the browser itself can vouch for.
    return call.server.logins.is_open or headers.get("Sec-Fetch-Site") != "same-origin"
