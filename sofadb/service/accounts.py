"""Accounts: the admins in the settings, and the users in `_users`."""

import hmac
from typing import TypeVar

import msgspec

from sofadb.database import layout
from sofadb.database.caller import ADMIN_ROLE, Caller
from sofadb.database.catalog import Catalog
from sofadb.database.system.passwords import Hash
from sofadb.database.system.users import USER_PREFIX, USERS, parse_user, password_of
from sofadb.errors import Forbidden, NotFound
from sofadb.storage.contract import Store, Values, is_current

K = TypeVar("K")
V = TypeVar("V")

_MAX_REMEMBERED = 10_000


class Account(msgspec.Struct, frozen=True):
    caller: Caller
    password: Hash | str
    """Plain only for the admin from the environment, which holds it in plain anyway."""
    sources: Values = {}
    """What this was read from. While those keys keep their values, it is up to date."""

    @property
    def stamp(self) -> bytes:
        """Changes with the password, which ends all that was granted for the old one."""
        return str(self.password).encode()

    async def has_password(self, password: str) -> bool:
        if isinstance(self.password, str):
            return hmac.compare_digest(self.password.encode(), password.encode())
        return await self.password.matches(password)


class Accounts:
    def __init__(self, catalog: Catalog) -> None:
        self.admins: dict[str, Account] = {}
        self.allows_sign_up = self.requires_login = False
        self._catalog = catalog
        self._seen: dict[str, tuple[int, Account]] = {}

    def add_admin(self, name: str, password: Hash | str) -> None:
        self.admins[name] = Account(Caller(name, (ADMIN_ROLE,), manages=True), password)

    async def find(self, name: str) -> Account | None:
        """The same object, for as long as the account has not changed."""
        if name in self.admins:
            return self.admins[name]
        store = self._catalog.store
        commits, account = self._seen.get(name, (-1, None))
        if is_current(store, commits):
            return account
        commits = store.commits
        if account is None or await _has_changed(store, account):
            account = await self._read(name)
        self._seen.pop(name, None)
        if account:
            remember(self._seen, name, (commits, account))
        return account

    async def _read(self, name: str) -> Account | None:
        doc_id = USER_PREFIX + name
        try:
            listed = await self._catalog.store.get(layout.metadata_key(USERS))
            users = await self._catalog.get(USERS)
            packed = await users.store.get(key := users.keys.top(doc_id))
            top = layout.unpack_top(packed).kept.revision if packed else None
            if not top or top.deleted or not top.body or not (password := password_of(top.body)):
                return None
            return Account(
                Caller(name, parse_user(doc_id, top.body).roles),
                password,
                {key: packed, layout.metadata_key(USERS): listed},
            )
        except (NotFound, Forbidden):
            return None


async def _has_changed(store: Store, account: Account) -> bool:
    return await store.get_many(list(account.sources)) != list(account.sources.values())


def remember(table: dict[K, V], key: K, value: V) -> None:
    """Add to a cache, from which the oldest entry drops once it is full."""
    table[key] = value
    if len(table) > _MAX_REMEMBERED:
        del table[next(iter(table))]
