"""Errors as a program gets them: the same from a directory as from a server, and with advice."""

from sofadb import errors, jsontext
from sofadb.errors import SofaError
from sofadb.jsontext import Object

_BY_NAME: dict[str, type[SofaError]] = {
    **{kind.error: kind for kind in SofaError.__subclasses__()},
    SofaError.error: SofaError,
    "deleted": errors.Conflict,
    "missing_stub": errors.PreconditionFailed,
    "document_too_large": errors.TooLarge,
    "attachment_too_large": errors.TooLarge,
}
_ADVICE = {
    "missing": "there is no such document or revision: check the id, or put it first",
    "deleted": "the document was deleted: history() lists what restore() can bring back",
    "Database does not exist.": "there is no such database: pass create=True to database()",
    "Document update conflict.": "the document has changed: get it again, and write with its _rev",
}
"""For CouchDB's terse reasons, which stay in `reason` because programs match on them."""
_LOG_IN = "log in with the URL, as in http://NAME:PASSWORD@HOST:PORT"


def failure(described: Object, status: int | None = None) -> SofaError:
    """From an error's JSON. A row of a bulk write has no HTTP status, but its name tells."""
    details = {key: value for key, value in described.items() if key not in ("id", "status")}
    name, reason = str(details.pop("error")), str(details.pop("reason", ""))
    kind = _BY_NAME.get(name, errors.BadRequest)
    if status is not None and status != kind.status:
        kind = errors.error_for(status)
    error = kind(reason, name)
    error.details = details
    if advice := f"{reason} ({_LOG_IN})" if kind is errors.Unauthorized else _ADVICE.get(reason):
        error.args = (advice,)
    return error


def as_answered(error: SofaError, classic: bool, in_bulk: bool = False) -> SofaError:
    described = jsontext.decode(jsontext.encode(error.describe(classic)))
    return failure(described, None if in_bulk else error.status)
