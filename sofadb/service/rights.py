"""What a route needs of its caller, and who has that in a database."""

from enum import Enum, auto

from msgspec.structs import replace

from sofadb.database.caller import ADMIN_ROLE, NO_DATABASE_ADMIN, Caller
from sofadb.database.catalog import SYSTEM_DATABASES
from sofadb.database.layout import Group, Security
from sofadb.database.system.users import USER_PREFIX, USERS

PRIVATE = Security(Group(roles=(ADMIN_ROLE,)), Group(roles=(ADMIN_ROLE,)))
"""That of a database whose security was never set, once the server has an admin."""
_NOBODY = Group()


class Need(Enum):
    ANYONE = auto()
    MEMBER = auto()
    MEMBER_OR_SELF = auto()
    """Also, in `_users`, the user whose document it is, or who signs up with it."""
    DATABASE_ADMIN = auto()
    SERVER_ADMIN = auto()


def enter(caller: Caller, need: Need, name: str, security: Security | None) -> Caller:
    """The caller as a database sees them, unless they lack what is needed."""
    if security is None or name in SYSTEM_DATABASES:
        security = PRIVATE
    if _belongs(caller, security.admins):
        return replace(caller, manages=True)
    if need is Need.DATABASE_ADMIN:
        raise caller.refusal(NO_DATABASE_ADMIN)
    if _belongs(caller, security.members) or security.members == _NOBODY:
        return caller
    raise caller.no_member()


def is_own_account(caller: Caller, name: str, doc_id: str | None) -> bool:
    return name == USERS and doc_id == f"{USER_PREFIX}{caller.name}"


def _belongs(caller: Caller, group: Group) -> bool:
    if caller.name in group.names:
        return True
    return bool(caller.roles and group.roles) and not set(caller.roles).isdisjoint(group.roles)
