"""From a request's credentials to a Login."""

import asyncio
import base64
import hashlib
import hmac
import math
import os
import time

import msgspec

from sofadb.access import tokens
from sofadb.access.throttle import Throttle
from sofadb.database.caller import OWNER, Caller
from sofadb.database.system.passwords import Hash, PasswordHash
from sofadb.errors import SetupError, Throttled, Unauthorized
from sofadb.service import Service
from sofadb.service.accounts import Account, remember
from sofadb.settings import Settings

_MAX_CHECKS = 64


class Login(msgspec.Struct, frozen=True, gc=False):
    caller: Caller
    method: str | None = None
    account: Account | None = None
    expires: float = math.inf
    """When a bearer token runs out."""
    renew: bool = False
    """Its cookie is old enough to be replaced."""

    @property
    def seconds_left(self) -> float:
        return self.expires - time.time()


NOBODY = Login(Caller())
_ANYBODY = Login(OWNER)


class Logins:
    def __init__(self, settings: Settings, service: Service) -> None:
        self._bearers = tokens.Bearers(settings)
        self._settings = settings
        self._secret = service.secret
        self._accounts = service.accounts
        for name, password in _admin_passwords(settings).items():
            self._accounts.add_admin(name, password)
        self._accounts.allows_sign_up = settings.sign_up
        self._accounts.requires_login = settings.require_login
        self.is_open = not self._accounts.admins
        self._throttle = Throttle()
        self._salt = os.urandom(16)
        self._verified: dict[bytes, None] = {}
        self._headers: dict[bytes, tuple[str, Login]] = {}
        self._checks: dict[bytes, asyncio.Task[bool]] = {}
        # Unknown names are checked against this, so that they take as long as known ones.
        decoy = PasswordHash("0" * 64, "decoy", settings.password_iterations, "sha256")
        self._decoy = Account(Caller(), decoy)

    async def identify(self, authorization: str | None, cookie: str | None, address: str) -> Login:
        if self.is_open:
            return _ANYBODY
        if authorization is None:
            return await self._by_cookie(cookie) if cookie else NOBODY
        digest = self._digest(authorization.encode(errors="surrogateescape"))
        name, login = self._headers.get(digest, ("", None))
        if login and (
            name in self._accounts.admins or await self._accounts.find(name) is login.account
        ):
            self._throttle.check_name(address, name)
            return login
        scheme, _, text = authorization.partition(" ")
        if scheme.lower() == "bearer":
            caller, expires = self._bearers.read(text.strip())
            return Login(caller, "jwt", expires=expires)
        if scheme.lower() != "basic":
            # It proves nothing, and is no error: PouchDB probes a server with `Basic: ...`.
            return await self.identify(None, cookie, address)
        name, password = _basic(text)
        account = await self.by_password(name, password, address)
        login = Login(account.caller, "default", account)
        remember(self._headers, digest, (name, login))
        return login

    def _digest(self, secret: bytes) -> bytes:
        """What a cache keeps in place of a password. It means nothing outside this process."""
        return hashlib.blake2b(self._salt + secret).digest()

    async def refresh(self, login: Login) -> Login:
        """The same login with today's roles. Raises if it has ended."""
        if login.seconds_left <= 0:
            raise Unauthorized("the bearer token has expired")
        if login.account is None:
            return login
        account = await self._accounts.find(login.caller.name or "")
        if account is None or account.stamp != login.account.stamp:
            raise Unauthorized("the password has changed")
        return Login(account.caller, login.method, account)

    def cookie_for(self, account: Account) -> str:
        return tokens.make_cookie(self._secret, account, int(time.time()))

    async def _by_cookie(self, cookie: str) -> Login:
        """A cookie that has ended is no error, since its holder may be about to log in again."""
        claim = tokens.read_cookie(cookie)
        if claim is None or not (account := await self._accounts.find(claim[0])):
            return NOBODY
        genuine = tokens.make_cookie(self._secret, account, claim[1])
        if not hmac.compare_digest(genuine.encode(), cookie.encode()):
            return NOBODY
        age = (time.time() - claim[1]) / self._settings.session_seconds
        return Login(account.caller, "cookie", account, renew=age > 0.1) if age < 1 else NOBODY

    async def by_password(self, name: str, password: str, address: str) -> Account:
        account = await self._accounts.find(name) or self._decoy
        self._throttle.check_name(address, name)
        key = self._digest(b"%b\0%b\0%b" % (name.encode(), account.stamp, password.encode()))
        if key in self._verified:
            return account
        if key not in self._checks:
            self._count_try(account, name, address)
            check = self._check(key, account, name, password, address)
            self._checks[key] = asyncio.create_task(check)
        # Shielded, because other callers may be waiting for the same check.
        if not await asyncio.shield(self._checks[key]):
            raise Unauthorized("Name or password is incorrect.")
        return account

    def _count_try(self, account: Account, name: str, address: str) -> None:
        try:
            self._throttle.check_address(address)
            if len(self._checks) >= _MAX_CHECKS:
                raise Throttled("too many logins are being checked", retry_after=1)
        except Throttled:
            # A remembered password would have passed, so this refusal answers a guess too.
            # Unknown names stay out: they cost nothing here, and would crowd out real counts.
            if account is not self._decoy:
                self._throttle.count(address, name)
            raise
        self._throttle.count(address, name)

    async def _check(
        self, key: bytes, account: Account, name: str, password: str, address: str
    ) -> bool:
        try:
            right = await account.has_password(password)
        finally:
            del self._checks[key]
        if not right:
            return False
        self._throttle.forgive(address, name)
        remember(self._verified, key, None)
        return True


def _basic(text: str) -> tuple[str, str]:
    try:
        raw = base64.b64decode(text)
    except ValueError:
        raise Unauthorized("the Basic credentials are not base64") from None
    try:
        pair = raw.decode()
    except UnicodeDecodeError:
        pair = raw.decode("latin-1")
    name, _, password = pair.partition(":")
    return name, password


def _admin_passwords(settings: Settings) -> dict[str, Hash | str]:
    passwords: dict[str, Hash | str] = {}
    for name, text in settings.admins.items():
        if (hashed := PasswordHash.parse(text)) is None:
            raise SetupError(f"the admin {name!r} needs a hash: make one with sofadb hash-password")
        passwords[name] = hashed
    if settings.admin:
        name, _, password = settings.admin.partition(":")
        if not (name and password):
            raise SetupError("SOFADB_ADMIN must have the form name:password")
        passwords[name] = PasswordHash.parse(password) or password
    return passwords
