"""Who is writing, as far as a database cares."""

import msgspec

from sofadb.errors import Forbidden, SofaError, Unauthorized
from sofadb.history.revision import MAX_NAME_LENGTH
from sofadb.history.sharing import EVERYONE, names_of
from sofadb.wire.document import DESIGN

ADMIN_ROLE = "_admin"
NO_DATABASE_ADMIN = "You are not a db or server admin."


class Caller(msgspec.Struct, frozen=True, gc=False):
    name: str | None = None
    roles: tuple[str, ...] = ()
    manages: bool = False
    """An admin of the server, or of this database."""

    @property
    def is_server_admin(self) -> bool:
        return ADMIN_ROLE in self.roles

    @property
    def signature(self) -> str:
        """The name as a revision records it."""
        return (self.name or "")[:MAX_NAME_LENGTH]

    @property
    def names(self) -> frozenset[str]:
        """Those by which a shared document may name the caller."""
        return names_of(self.name, self.roles)

    @property
    def own_names(self) -> frozenset[str]:
        return names_of(self.name, ()) - {EVERYONE}

    def context(self, database: str) -> dict[str, object]:
        """As a design document's functions see the caller."""
        return {"db": database, "name": self.name, "roles": self.roles}

    def refusal(self, reason: str) -> SofaError:
        """401 invites a login. 403 says that another try would not help."""
        return Unauthorized(reason) if self.name is None else Forbidden(reason)

    def no_member(self) -> SofaError:
        """These refusals are in CouchDB's words, on which clients match."""
        word = "authorized" if self.name is None else "allowed"
        return self.refusal(f"You are not {word} to access this db.")

    def check_is_server_admin(self) -> None:
        if not self.is_server_admin:
            raise self.refusal("You are not a server admin.")

    def check_may_write(self, doc_id: str) -> None:
        if not self.manages and doc_id.startswith(DESIGN):
            raise self.refusal(NO_DATABASE_ADMIN)


OWNER = Caller(None, (ADMIN_ROLE,), manages=True)
"""The process that holds the data, and anyone who calls a server that has no admin."""
