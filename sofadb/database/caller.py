"""Who is writing, as far as a database cares."""

import msgspec

from sofadb.errors import Forbidden, SofaError, Unauthorized
from sofadb.wire.document import DESIGN

ADMIN_ROLE = "_admin"


class Caller(msgspec.Struct, frozen=True, gc=False):
    name: str | None = None
    roles: tuple[str, ...] = ()
    manages: bool = False
    """An admin of the server, or of this database."""

    @property
    def is_server_admin(self) -> bool:
        return ADMIN_ROLE in self.roles

    def context(self, database: str) -> dict[str, object]:
        """As a design document's functions see the caller."""
        return {"db": database, "name": self.name, "roles": self.roles}

    def refusal(self, reason: str) -> SofaError:
        """401 invites a login. 403 says that another try would not help."""
        return Unauthorized(reason) if self.name is None else Forbidden(reason)

    def check_is_server_admin(self) -> None:
        if not self.is_server_admin:
            raise self.refusal("this needs a server admin")

    def check_may_write(self, doc_id: str) -> None:
        if not self.manages and doc_id.startswith(DESIGN):
            raise self.refusal("only an admin of the database may write design documents")


OWNER = Caller(None, (ADMIN_ROLE,), manages=True)
"""The process that holds the data, and anyone who calls a server that has no admin."""
