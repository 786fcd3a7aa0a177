"""Password hashes in CouchDB's schemes, so that its users and admins can move in."""

import asyncio
import hashlib
import hmac
import os
import re
from typing import Annotated, Literal

import msgspec

from sofadb.threads import Threads

MAX_ITERATIONS = 5_000_000
_TEXT = re.compile(r"-pbkdf2(?::(sha1|sha256|sha512))?-([0-9a-f]+),([^,]+),([0-9]{1,7})")
_SIMPLE_TEXT = re.compile(r"-hashed-([0-9a-f]{40}),(.*)")
# Threads of their own, so that a flood of logins cannot take those that merges need.
_THREADS = Threads(2, "sofadb-hash")


class SimpleHash(msgspec.Struct, frozen=True):
    """One round of SHA-1, from CouchDB before 1.3. It is checked, and never made."""

    password_sha: Annotated[
        str, msgspec.Meta(pattern=r"^[0-9a-f]{40}\Z", description="40 hexadecimal digits")
    ]
    salt: str
    password_scheme: Literal["simple"] = "simple"

    def __str__(self) -> str:
        return f"-hashed-{self.password_sha},{self.salt}"

    async def matches(self, password: str) -> bool:
        return hmac.compare_digest(_simple(password, self.salt), self.password_sha)


class PasswordHash(msgspec.Struct, frozen=True):
    """Its fields are those of a user's document."""

    derived_key: Annotated[
        str,
        msgspec.Meta(
            pattern=r"^([0-9a-f]{2}){16,64}\Z", description="16 to 64 bytes in hexadecimal"
        ),
    ]
    salt: str
    iterations: Annotated[int, msgspec.Meta(ge=1, le=MAX_ITERATIONS)]
    pbkdf2_prf: Literal["sha", "sha1", "sha224", "sha256", "sha384", "sha512"] = "sha"
    password_scheme: Literal["pbkdf2", "simple+pbkdf2"] = "pbkdf2"

    @classmethod
    async def of(cls, password: str, iterations: int) -> "PasswordHash":
        salt = os.urandom(16).hex()
        return cls(
            await _derive("sha256", password, salt, iterations, 32), salt, iterations, "sha256"
        )

    @classmethod
    def parse(cls, text: str) -> "PasswordHash | SimpleHash | None":
        """The forms that a settings file holds."""
        if simple := _SIMPLE_TEXT.fullmatch(text):
            return SimpleHash(simple[1], simple[2])
        found = _TEXT.fullmatch(text)
        if found is None:
            return None
        fields = {"derived_key": found[2], "salt": found[3], "iterations": int(found[4])}
        try:
            return msgspec.convert({**fields, "pbkdf2_prf": found[1] or "sha"}, cls)
        except msgspec.ValidationError:
            return None

    def __str__(self) -> str:
        return f"-pbkdf2:{self.pbkdf2_prf}-{self.derived_key},{self.salt},{self.iterations}"

    async def matches(self, password: str) -> bool:
        if self.password_scheme == "simple+pbkdf2":
            password = _simple(password, self.salt)
        digest = "sha1" if self.pbkdf2_prf == "sha" else self.pbkdf2_prf
        key = await _derive(
            digest, password, self.salt, self.iterations, len(self.derived_key) // 2
        )
        return hmac.compare_digest(key, self.derived_key)


Hash = PasswordHash | SimpleHash
HASH_FIELDS = frozenset(PasswordHash.__struct_fields__ + SimpleHash.__struct_fields__)


def _simple(password: str, salt: str) -> str:
    return hashlib.sha1((password + salt).encode(errors="surrogateescape")).hexdigest()


async def _derive(digest: str, password: str, salt: str, iterations: int, length: int) -> str:
    arguments = digest, password.encode(), salt.encode(), iterations, length
    key = await asyncio.get_running_loop().run_in_executor(
        _THREADS, hashlib.pbkdf2_hmac, *arguments
    )
    return key.hex()
