"""Proofs that stand in for a password: our session cookies, and others' JSON Web Tokens."""

import base64
import hmac
from contextlib import suppress

import jwt

from sofadb.access.accounts import Account
from sofadb.database.caller import ADMIN_ROLE, Caller
from sofadb.errors import SetupError, Unauthorized
from sofadb.settings import Settings


def make_cookie(secret: bytes, account: Account, issued: int) -> str:
    claim = f"{account.caller.name}:{issued}".encode()
    proof = hmac.digest(secret, claim + b"\0" + account.stamp, "sha256").hex().encode()
    return base64.urlsafe_b64encode(claim + b":" + proof).decode().rstrip("=")


def read_cookie(cookie: str) -> tuple[str, int] | None:
    """The name and time that it claims. Making the same cookie again is what proves them."""
    with suppress(ValueError):
        name, issued, _ = base64.urlsafe_b64decode(cookie + "==").decode().rsplit(":", 2)
        return name, int(issued)
    return None


def check_jwt_settings(settings: Settings) -> None:
    if not settings.jwt_key:
        return
    try:
        jwt.get_algorithm_by_name(settings.jwt_algorithm).prepare_key(settings.jwt_key)
    except (jwt.PyJWTError, ValueError):
        raise SetupError(f"jwt_key is not a key for {settings.jwt_algorithm}") from None


def read_jwt(token: str, settings: Settings) -> tuple[Caller, float]:
    """Who the token says is calling, and until when."""
    if not settings.jwt_key:
        raise Unauthorized("this server takes no bearer tokens: it has no jwt_key")
    try:
        claims = jwt.decode(
            token,
            settings.jwt_key,
            algorithms=[settings.jwt_algorithm],
            audience=settings.jwt_audience or None,
            issuer=settings.jwt_issuer or None,
            options={"require": ["sub", "exp"]},
        )
        name, roles, expires = claims["sub"], claims.get("_couchdb.roles", []), float(claims["exp"])
        # This raises unless they are all text, with no half of a surrogate pair.
        "".join([name, *roles]).encode()
    except (jwt.PyJWTError, ValueError, TypeError, OverflowError) as error:
        cause = str(error) if isinstance(error, jwt.PyJWTError) else "its claims are malformed"
        raise Unauthorized(f"the bearer token is not valid: {cause!r:.200}") from None
    if type(roles) is not list:
        raise Unauthorized("the bearer token is not valid: _couchdb.roles must be a list")
    return Caller(name, tuple(roles), manages=ADMIN_ROLE in roles), expires
