"""Refusing one replicated document in the way that lets its sender go on with the rest.

PouchDB goes on only after `forbidden` or `unauthorized`. CouchDB goes on after any row of
`_bulk_docs`, but for a PUT only after those two, a 413 or a 415. Anything else they retry for ever.
"""

import json

from sofadb.errors import Forbidden, SofaError, Unauthorized
from sofadb.http.body.jsonstream import Unreadable
from sofadb.wire.document import Refusal


def is_about_document(error: SofaError) -> bool:
    """If not, sending it again may work, and its sender must not be told to go on without it."""
    return error.status in (400, 409, 412, 413) and not isinstance(error, Unreadable)


def for_put(error: SofaError) -> SofaError:
    """A missing stub stays a 412, after which CouchDB sends the attachment's bytes."""
    return error if error.status in (412, 413) else _forbidden(error)


def rows(refused: list[Refusal]) -> bytes:
    # Unlike msgspec, this can write half a surrogate pair, and PouchDB goes by the exact id.
    described = (
        json.dumps({"id": each.id, "rev": each.rev, **_forbidden(each.error).describe()})
        for each in refused
    )
    return f"[{','.join(described)}]".encode()


def _forbidden(error: SofaError) -> SofaError:
    if isinstance(error, Forbidden | Unauthorized):
        return error
    return Forbidden(error.reason, cause=error.error)
