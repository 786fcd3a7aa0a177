"""SofaDB: a document database that merges stale writes.

Start with `sofadb.open`, or with `sofadb.blocking.open` to do without `await`. The names in the
`__all__` of this module, of `sofadb.blocking` and of `sofadb.testing` are the whole public Python
surface. Every other submodule is private.
"""

import importlib
import typing

from sofadb.errors import (
    BadRequest,
    Conflict,
    Forbidden,
    NotFound,
    SofaError,
    TooLarge,
    Unauthorized,
    Unavailable,
)

__all__ = [
    "ABSENT",
    "BadRequest",
    "Change",
    "Clash",
    "Conflict",
    "Conflicted",
    "Database",
    "Forbidden",
    "Listing",
    "Merged",
    "NotFound",
    "Revision",
    "Row",
    "Sofa",
    "SofaError",
    "Summary",
    "TooLarge",
    "Unauthorized",
    "Unavailable",
    "Written",
    "open",
    "replicate",
    "three_way",
]

if typing.TYPE_CHECKING:
    from sofadb.client import (
        ABSENT,
        Change,
        Clash,
        Conflicted,
        Database,
        Listing,
        Merged,
        Revision,
        Row,
        Sofa,
        Summary,
        Written,
        open,
        replicate,
        three_way,
    )
else:
    # Loaded on first use: every command imports this package, and few need a whole database.
    def __getattr__(name: str) -> object:
        if name in ("blocking", "testing"):
            return importlib.import_module(f"sofadb.{name}")
        if name not in __all__:
            raise AttributeError(f"module 'sofadb' has no attribute {name!r}")
        return getattr(importlib.import_module("sofadb.client"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
