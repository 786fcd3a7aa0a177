"""Proofs that stand in for a password: our session cookies, and others' JSON Web Tokens."""

import base64
import hmac
import time
from contextlib import suppress
from typing import Any

import jwt
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa

from sofadb.database.caller import ADMIN_ROLE, Caller
from sofadb.errors import SetupError, Unauthorized
from sofadb.service.accounts import Account
from sofadb.settings import Settings

_LEEWAY_SECONDS = 60
"""How far the issuer's clock may be ahead. A token still ends at its `exp`."""
_HMAC, _RSA = ("HS256", "HS384", "HS512"), ("RS256", "RS384", "RS512")
_NEEDS = {
    **dict.fromkeys(_HMAC, "a shared secret"),
    **dict.fromkeys(_RSA, "an RSA public key in PEM"),
    "ES256": "a P-256 public key in PEM",
    "ES384": "a P-384 public key in PEM",
    "EdDSA": "an Ed25519 or Ed448 public key in PEM",
}
_FAULTS: dict[type, str] = {
    jwt.ExpiredSignatureError: "it has expired, so get a new one",
    jwt.ImmatureSignatureError: "its nbf or iat is still to come, so check the issuer's clock",
    jwt.InvalidSignatureError: "its signature does not fit the server's jwt_key",
    jwt.InvalidAudienceError: "its aud does not fit the server's jwt_audience",
    jwt.InvalidIssuerError: "its iss does not fit the server's jwt_issuer",
}
_NO_TOKEN = "send a whole JSON Web Token, with its sub and roles as text and its times as numbers"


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


class Bearers:
    """Reads bearer tokens. A key that could verify none stops the start."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._key = _key(settings.jwt_key, settings.jwt_algorithm) if settings.jwt_key else None

    def read(self, token: str) -> tuple[Caller, float]:
        """Who the token says is calling, and until when."""
        if self._key is None:
            raise Unauthorized("this server takes no bearer tokens: it has no jwt_key")
        try:
            claims = jwt.decode(
                token,
                self._key,
                algorithms=[self._settings.jwt_algorithm],
                audience=self._settings.jwt_audience or None,
                issuer=self._settings.jwt_issuer or None,
                options={"require": ["sub", "exp"]},
                leeway=_LEEWAY_SECONDS,
            )
            name, roles = claims["sub"], claims.get("_couchdb.roles", [])
            expires = float(claims["exp"])
            # This raises unless they are all text, with no half of a surrogate pair.
            "".join([name, *roles]).encode()
        except (jwt.PyJWTError, ValueError, TypeError, OverflowError, RecursionError) as error:
            raise Unauthorized(f"the bearer token is not valid: {self._fault(error)}") from None
        if type(roles) is not list:
            raise Unauthorized("the bearer token is not valid: _couchdb.roles must be a list")
        if expires <= time.time():
            raise Unauthorized("the bearer token has expired")
        return Caller(name, tuple(roles), manages=ADMIN_ROLE in roles), expires

    def _fault(self, error: Exception) -> str:
        if isinstance(error, jwt.MissingRequiredClaimError):
            return f"it needs the claim {error.claim}"
        if isinstance(error, jwt.InvalidAlgorithmError):
            return f"sign it with {self._settings.jwt_algorithm} (jwt_algorithm)"
        return _FAULTS.get(type(error), _NO_TOKEN)


def _key(text: str, algorithm: str) -> Any:
    """No message quotes the key, or the library's reason, which might."""
    if "PRIVATE KEY-----" in text:
        raise SetupError(
            "jwt_key is a private key: give its public key, which is all that is needed"
        )
    with suppress(jwt.PyJWTError, ValueError, TypeError, UnsupportedAlgorithm):
        key = jwt.get_algorithm_by_name(algorithm).prepare_key(text)
        # PyJWT would find out a wrong type or curve only when a token came.
        if algorithm in _algorithms_of(key):
            return key
    raise SetupError(f"jwt_key is not a key for {algorithm}, which needs {_NEEDS[algorithm]}")


def _algorithms_of(key: object) -> tuple[str, ...]:
    match key:
        case bytes():
            return _HMAC
        case rsa.RSAPublicKey():
            return _RSA
        case ec.EllipticCurvePublicKey(curve=ec.SECP256R1()):
            return ("ES256",)
        case ec.EllipticCurvePublicKey(curve=ec.SECP384R1()):
            return ("ES384",)
        case ed25519.Ed25519PublicKey() | ed448.Ed448PublicKey():
            return ("EdDSA",)
    return ()
