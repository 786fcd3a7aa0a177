"""Logging in and out."""

import time
from email.utils import formatdate
from urllib.parse import parse_qsl, quote

import msgspec

from sofadb import jsontext
from sofadb.errors import BadRequest, Unauthorized
from sofadb.http import answers
from sofadb.http.answers import Answer
from sofadb.http.call import Call
from sofadb.http.gate import COOKIE
from sofadb.http.proxies import came_by_tls
from sofadb.service import OWNER, Account, Caller

_MAX_FORM_BYTES = 16 << 10
_NO_COOKIE = f'{COOKIE}=""; expires={formatdate(0, usegmt=True)}; Max-Age=0'


class _Credentials(msgspec.Struct):
    password: str
    name: str = ""
    username: str = ""


async def current(call: Call) -> Answer:
    if call.options.flag("basic") and not (call.login.method or call.server.logins.is_open):
        answer = answers.failure(Unauthorized("Please login."))
        answer.headers["WWW-Authenticate"] = 'Basic realm="server"'
        return answer
    info = {"authentication_handlers": ["cookie", "default", "jwt"]}
    extra = {"authenticated": call.login.method} if call.login.method else {}
    user = {"name": call.login.caller.name, "roles": call.login.caller.roles}
    return answers.json({"ok": True, "userCtx": user, "info": info | extra})


async def log_in(call: Call) -> Answer:
    text = b"".join([chunk async for chunk in call.chunks(_MAX_FORM_BYTES, setting=None)])
    if not text.lstrip().startswith(b"{"):
        text = jsontext.encode(
            dict(parse_qsl(text.decode(errors="replace"), keep_blank_values=True))
        )
    sent, logins = jsontext.parse_as(_Credentials, text, "the login"), call.server.logins
    onward = _onward(call)
    if logins.is_open:
        return _welcome(OWNER, onward)
    address = call.server.proxies.caller_address(call.request)
    account = await logins.by_password(sent.name or sent.username, sent.password, address)
    answer = _welcome(account.caller, onward)
    answer.headers["Set-Cookie"] = cookie(call, account)
    return answer


def _onward(call: Call) -> str | None:
    """Where `next` leads, which must be on this server."""
    if (path := call.options.text("next")) is None:
        return None
    if not path.startswith("/") or path.startswith("//"):
        raise BadRequest("next must be a path that begins with one /")
    return call.server.proxies.prefix(call.request) + quote(path, "/%?#&=+:,", errors="replace")


def _welcome(caller: Caller, onward: str | None) -> Answer:
    answer = answers.json({"ok": True, "name": caller.name, "roles": caller.roles})
    if onward:
        answer.status, answer.headers["Location"] = 302, onward
    return answer


def cookie(call: Call, account: Account) -> str:
    """The `Set-Cookie` value that starts or renews a session."""
    settings = call.server.settings
    secure = came_by_tls(call.request)
    # A page on another site gets the cookie only if that site is trusted, and over TLS.
    shared = secure and call.request.headers.get("Origin", "") in settings.cors_origins
    attributes = [
        f"{COOKIE}={call.server.logins.cookie_for(account)}",
        # nano ignores Max-Age, and drops a cookie that has no date.
        f"expires={formatdate(time.time() + settings.session_seconds, usegmt=True)}",
        "HttpOnly",
        f"Max-Age={settings.session_seconds}",
        _cookie_path(call),
        f"SameSite={'None' if shared else 'Lax'}",
    ]
    return "; ".join([*attributes, "Secure"] if secure else attributes)


async def log_out(call: Call) -> Answer:
    answer = answers.json({"ok": True})
    answer.headers["Set-Cookie"] = f"{_NO_COOKIE}; {_cookie_path(call)}"
    return answer


def _cookie_path(call: Call) -> str:
    """Under a proxy's prefix, the host's other servers must not get or replace the cookie."""
    return f"Path={call.server.proxies.prefix(call.request) or '/'}"
