"""SofaDB: a document database that merges stale writes.

The names in `__all__` are the whole public Python surface. Every submodule is private.
"""

import importlib
import typing

from sofadb.errors import SofaError

__all__ = ["Database", "Sofa", "SofaError", "Summary", "Written", "open", "replicate"]

if typing.TYPE_CHECKING:
    from sofadb.client.api import Database, Sofa, Written, open, replicate
    from sofadb.replication.summary import Summary
else:
    # Loaded on first use: every command imports this package, and few need a whole database.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'sofadb' has no attribute {name!r}")
        return getattr(importlib.import_module("sofadb.client.api"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
