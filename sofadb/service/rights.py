"""What a route needs of its caller, and who has that in a database."""

import difflib
from enum import Enum, auto

import msgspec
from msgspec import UNSET, UnsetType
from msgspec.structs import replace

from sofadb import jsontext
from sofadb.database.caller import ADMIN_ROLE, NO_DATABASE_ADMIN, Caller
from sofadb.database.catalog import SYSTEM_DATABASES
from sofadb.database.layout import Group, Security
from sofadb.database.system.users import USER_PREFIX, USERS
from sofadb.errors import BadRequest
from sofadb.jsontext import Object
from sofadb.wire.document import Limits, encode_body

PRIVATE = Security(Group(roles=(ADMIN_ROLE,)), Group(roles=(ADMIN_ROLE,)))
"""That of a database whose security was never set, once the server has an admin."""
_NOBODY = Group()
_GROUPS, _LISTS = ("admins", "members"), ("names", "roles")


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


class _SentGroup(msgspec.Struct, frozen=True):
    names: tuple[str, ...] = ()
    roles: tuple[str, ...] = ()


class _SentSecurity(msgspec.Struct):
    admins: _SentGroup = _SentGroup()
    members: _SentGroup | UnsetType = UNSET
    readers: _SentGroup = _SentGroup()
    """The old name of `members`, which CouchDB still obeys."""


def parse_security(text: bytes, classic: bool, limits: Limits) -> Security:
    """Other fields are kept, for apps and their validators to read."""
    sent = jsontext.parse_as(_SentSecurity, text, "the security object")
    groups = sent.admins, sent.readers if sent.members is UNSET else sent.members
    admins, members = (Group(each.names, each.roles) for each in groups)
    data: Object = jsontext.parse(text, "the security object")
    others = [name for name in data if name not in _GROUPS]
    others += [name for group in _GROUPS for name in data.get(group, ()) if name not in _LISTS]
    if not classic:
        if not others:
            return Security(admins, members)
        _check_spelling(others, is_public=members == _NOBODY)
    return Security(admins, members, encode_body(data, limits, "the security object"))


def _check_spelling(others: list[str], is_public: bool) -> None:
    """With no members a database is public, so a misspelt field must not pass unnoticed."""
    for name in others:
        if near := difflib.get_close_matches(name[:20].lower(), _GROUPS + _LISTS, 1, 0.75):
            raise BadRequest(f"the field {name!r:.80} looks like a misspelt or misplaced {near[0]}")
    if is_public:
        raise BadRequest(
            f"the field {others[0]!r:.80} is unknown, and with no members the database would be "
            "public: name its members, or leave the field out"
        )


def is_own_account(caller: Caller, name: str, doc_id: str | None) -> bool:
    return name == USERS and doc_id == f"{USER_PREFIX}{caller.name}"


def _belongs(caller: Caller, group: Group) -> bool:
    if caller.name in group.names:
        return True
    return bool(caller.roles and group.roles) and not set(caller.roles).isdisjoint(group.roles)
