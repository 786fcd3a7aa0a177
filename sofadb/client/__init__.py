"""The public Python API. `Database` has the verbs, over a `Backend` that is a door or a server.

Nothing here loads the server's code until a directory is opened or a replication begins.
"""

from sofadb.client.clashes import Clash, Conflicted, Merged, three_way
from sofadb.client.database import Database
from sofadb.client.listing import Listing
from sofadb.client.results import Change, Revision, Row, Written
from sofadb.client.sofa import Sofa, open, replicate
from sofadb.merge.values import ABSENT
from sofadb.replication.summary import Summary

__all__ = [
    "ABSENT",
    "Change",
    "Clash",
    "Conflicted",
    "Database",
    "Listing",
    "Merged",
    "Revision",
    "Row",
    "Sofa",
    "Summary",
    "Written",
    "open",
    "replicate",
    "three_way",
]
