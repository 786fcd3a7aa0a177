"""SofaDB: a document database that merges stale writes.

The names below are the whole public Python surface. Every submodule is private.
"""

from sofadb.embedded import Database, Sofa, Written, open, replicate
from sofadb.errors import SofaError
from sofadb.replication.summary import Summary

__all__ = ["Database", "Sofa", "SofaError", "Summary", "Written", "open", "replicate"]
