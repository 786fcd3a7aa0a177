"""The one error family. `status` says whose fault it is, as an HTTP status would.

The public ones, which `sofadb` exports, are SofaError and these of its subclasses:

    BadRequest 400    Unauthorized 401    Forbidden 403    NotFound 404
    Conflict 409      TooLarge 413        Unavailable 503
"""

import errno
from typing import Any, Self

from sofadb.wording.system import os_cause


class SofaError(Exception):
    """Something could not be done. `error` is a short code, and `reason` a sentence for people.

    `status` is its HTTP status, and `details` a dict of anything more that is known.
    """

    status = 500
    error = "internal_error"
    couchdb: str | None = None
    """CouchDB's words for it, on which its clients may match. A classic database gives these."""
    answer: tuple[dict[str, Any], int] | None = None
    """The JSON and the HTTP status that it was read from, if another server sent it."""

    def __init__(
        self, reason: str, error: str | None = None, couchdb: str | None = None, **details: Any
    ) -> None:
        # A reason may quote input that is not UTF-8, and must itself be fit to send.
        reason = reason.encode(errors="backslashreplace").decode()
        super().__init__(reason)
        self.reason = reason
        self.details = details
        if error is not None:
            self.error = error
        if couchdb is not None:
            self.couchdb = couchdb

    def at(self, place: str) -> "SofaError":
        """The same error, saying where in the input it lies."""
        return type(self)(f"{place}: {self.reason}", self.error, self.couchdb, **self.details)

    def describe(self, classic: bool = False) -> dict[str, Any]:
        """The error as a JSON object."""
        if classic:
            return {"error": self.error, "reason": self.couchdb or self.reason}
        return {"error": self.error, "reason": self.reason, **self.details}


class BadRequest(SofaError):
    """An argument or a document is not valid, and `reason` says where. Nothing was written."""

    status = 400
    error = "bad_request"


class FunctionFailed(SofaError):
    """A design document's function threw, hung, or ran out of memory."""

    status = 400
    error = "function_failed"


class Unauthorized(SofaError):
    """This needs a login, or the name or the password is wrong."""

    status = 401
    error = "unauthorized"


class Forbidden(SofaError):
    """The user lacks the right, or a schema or a validation function refused the document."""

    status = 403
    error = "forbidden"


class NotFound(SofaError):
    """There is no such database, document, revision, attachment or view."""

    status = 404
    error = "not_found"


class MethodNotAllowed(SofaError):
    status = 405
    error = "method_not_allowed"


class Stalled(SofaError):
    status = 408
    error = "request_timeout"


class Conflict(SofaError):
    """A write was refused, as `conflict` or `deleted`, and nothing was written.

    In a merging database, `details["doc"]` is the document as it now is, unless it is deleted.
    """

    status = 409
    error = "conflict"
    couchdb = "Document update conflict."

    def describe(self, classic: bool = False) -> dict[str, Any]:
        return super().describe(classic) | ({} if classic else {"status": self.error})


class ScriptFailed(Conflict):
    """A merge script raised, ran out of time or memory, or returned something unusable."""

    def __init__(self, script: str, cause: str, traceback: str = "") -> None:
        super().__init__(f"the script {script!r} failed: {cause}", script=script)
        cause = cause.encode(errors="backslashreplace").decode()
        self.script, self.cause, self.traceback = script, cause, traceback


class PreconditionFailed(SofaError):
    status = 412
    error = "precondition_failed"


class TooLarge(SofaError):
    """A document, an attachment or a request is over the limit that `reason` names."""

    status = 413
    error = "too_large"


class UnsupportedType(SofaError):
    status = 415
    error = "bad_content_type"


class RangeNotSatisfiable(SofaError):
    status = 416
    error = "requested_range_not_satisfiable"


class Throttled(SofaError):
    status = 429
    error = "too_many_requests"


class DiskFull(SofaError):
    status = 507
    error = "insufficient_storage"


class Unavailable(SofaError):
    """The server or its store cannot do this now, or is closed. The same may work later."""

    status = 503
    error = "unavailable"


class NotReady(Unavailable):
    """The database is being indexed for sharing, and members must wait."""


class Damaged(SofaError):
    """Stored bytes are missing, or are not the ones that were written."""

    status = 500
    error = "damaged"
    cause = ""
    """What is damaged, without the advice."""

    @classmethod
    def because(cls, cause: str) -> Self:
        error = cls(f"the data is damaged: {cause}; `sofadb repair` salvages the rest")
        error.cause = cause
        return error


class SetupError(SofaError):
    """A setting, file, port or data directory that a command was given cannot be used."""

    status = 400
    error = "bad_setup"


def refused(number: int | None) -> SofaError:
    """The error for a write that failed with this errno."""
    kind = DiskFull if number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else Unavailable
    return kind(f"the disk refused a write: {os_cause(number) if number else 'see the log'}")


def bad_query(reason: str) -> BadRequest:
    return BadRequest(reason, "query_parse_error")


def error_for(status: int) -> type[SofaError]:
    """The kind of error that another server means by an HTTP status."""
    if status == 400:
        return BadRequest
    if status >= 500 or status in (408, 429):
        return Unavailable
    return next((kind for kind in SofaError.__subclasses__() if kind.status == status), BadRequest)
