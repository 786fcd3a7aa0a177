"""Password hashes in CouchDB's scheme, PBKDF2, so that its users and admins can move in."""

import asyncio
import hashlib
import hmac
import os
import re
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Literal

import msgspec

MAX_ITERATIONS = 5_000_000
_TEXT = re.compile(r"-pbkdf2(?::(sha1|sha256|sha512))?-([0-9a-f]+),([^,]+),([0-9]{1,7})")
# Threads of their own, so that a flood of logins cannot take those that merges need.
_THREADS = ThreadPoolExecutor(2, "sofadb-hash")


class PasswordHash(msgspec.Struct, frozen=True):
    """Its fields are those of a user's document."""

    derived_key: Annotated[str, msgspec.Meta(pattern=r"^([0-9a-f]{2}){16,64}\Z")]
    salt: str
    iterations: Annotated[int, msgspec.Meta(ge=1, le=MAX_ITERATIONS)]
    pbkdf2_prf: Literal["sha", "sha1", "sha224", "sha256", "sha384", "sha512"] = "sha"
    password_scheme: Literal["pbkdf2"] = "pbkdf2"

    @classmethod
    async def of(cls, password: str, iterations: int) -> "PasswordHash":
        salt = os.urandom(16).hex()
        return cls(
            await _derive("sha256", password, salt, iterations, 32), salt, iterations, "sha256"
        )

    @classmethod
    def parse(cls, text: str) -> "PasswordHash | None":
        """The form that a settings file holds."""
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
        digest = "sha1" if self.pbkdf2_prf == "sha" else self.pbkdf2_prf
        key = await _derive(
            digest, password, self.salt, self.iterations, len(self.derived_key) // 2
        )
        return hmac.compare_digest(key, self.derived_key)


async def _derive(digest: str, password: str, salt: str, iterations: int, length: int) -> str:
    arguments = digest, password.encode(), salt.encode(), iterations, length
    key = await asyncio.get_running_loop().run_in_executor(
        _THREADS, hashlib.pbkdf2_hmac, *arguments
    )
    return key.hex()
