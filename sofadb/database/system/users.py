"""Users' documents in `_users`: their shape, who may change what, and hashing their passwords."""

import difflib
from collections.abc import Iterable
from contextlib import suppress
from typing import Annotated, Literal

import msgspec

from sofadb import jsontext
from sofadb.database.caller import Caller
from sofadb.database.system.passwords import HASH_FIELDS, Hash, PasswordHash, SimpleHash
from sofadb.errors import BadRequest, Conflict, Forbidden
from sofadb.history.revision import Revision
from sofadb.history.write import Edit

USERS = "_users"
USER_PREFIX = "org.couchdb.user:"
NEWCOMER = Caller()
"""Someone who signs up. It is this very object, and no other caller without a name."""
NAME_TAKEN = "Document update conflict."


class User(msgspec.Struct, frozen=True):
    name: Annotated[
        str,
        msgspec.Meta(
            pattern=r"^[^_:\x00-\x1f][^:\x00-\x1f]*\Z",
            max_length=256,
            description="1 to 256 characters, with no _ first and no : or control character",
        ),
    ]
    type: Literal["user"]
    roles: tuple[
        Annotated[
            str,
            msgspec.Meta(
                pattern=r"^[^_]", description="text that is not empty and does not start with _"
            ),
        ],
        ...,
    ]
    password: Annotated[str, msgspec.Meta(min_length=1)] | None = None


def parse_user(doc_id: str, body: bytes) -> User:
    try:
        user = jsontext.parse_as(User, body, "the user")
    except BadRequest as error:
        raise Forbidden(error.reason) from None
    if doc_id != USER_PREFIX + user.name:
        raise Forbidden(f"the id of a user's document must be {USER_PREFIX} and the name")
    return user


def password_of(body: bytes) -> Hash | None:
    with suppress(msgspec.ValidationError):
        return msgspec.json.decode(body, type=PasswordHash)
    with suppress(msgspec.ValidationError):
        return msgspec.json.decode(body, type=SimpleHash)
    return None


async def admit_user(
    doc_id: str, edit: Edit, top: Revision | None, caller: Caller, iterations: int
) -> Edit:
    """The edit as it may be stored: with a hash in place of any password."""
    earlier = top.body if top and not top.deleted else None
    own = earlier and caller.name and doc_id == USER_PREFIX + caller.name
    if caller is NEWCOMER:
        _check_newcomer(parse_user(doc_id, edit.body), top)
    elif not (caller.is_server_admin or own):
        raise caller.refusal("only a server admin may create users, or change other users")
    if edit.deleted:
        return Edit(edit.base, b"{}", deleted=True)
    user = parse_user(doc_id, edit.body)
    if not caller.is_server_admin and earlier and user.roles != parse_user(doc_id, earlier).roles:
        raise Forbidden("only a server admin may change roles")
    data = jsontext.decode(edit.body)
    data.pop("password", None)
    hashed: Hash | None
    if user.password is not None:
        hashed = await PasswordHash.of(user.password, iterations)
    elif caller.is_server_admin and ("derived_key" in data or "password_sha" in data):
        return Edit(edit.base, jsontext.encode(data))
    else:
        # Leaving the hash out keeps the password, and only an admin may bring a ready-made one.
        hashed = password_of(earlier) if earlier else None
    if hashed is None:
        _check_spelling(data)
    data = {name: value for name, value in data.items() if name not in HASH_FIELDS}
    return Edit(edit.base, jsontext.encode(data | msgspec.to_builtins(hashed or {})))


def _check_spelling(names: Iterable[str]) -> None:
    """A misspelt password would be stored as it is, and let nobody in."""
    for name in names:
        if len(name) < 12 and difflib.get_close_matches(name.lower(), ["password"], cutoff=0.85):
            raise Forbidden(f'the user has no password, but has "{name}": did you mean "password"?')


def _check_newcomer(user: User, top: Revision | None) -> None:
    if user.roles:
        raise Forbidden("Only _admin may set roles")
    if user.password is None:
        raise Forbidden("a new user needs a password")
    # A deleted user's name may still stand in a database's security.
    if top:
        raise Conflict(NAME_TAKEN)


def check_pushed_users(doc_id: str, revisions: list[Revision]) -> None:
    """A pushed revision cannot be changed, so one with a password in it is refused."""
    for revision in revisions:
        if not revision.body:
            continue
        if not revision.deleted:
            parse_user(doc_id, revision.body)
        if revision.data.get("password") is not None:
            raise Forbidden("a replicated user must have a hash, not a password")
