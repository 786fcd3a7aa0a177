"""The one door. `Service.database` opens a database for a caller, and `Door` is what they may do.

HTTP, the Python API and the replicator reach data through these names and no others.
"""

from sofadb.couch.leaves import Missing
from sofadb.couch.outbound import PLAIN, Document, ReadOptions
from sofadb.database.author import SystemAuthor
from sofadb.database.caller import OWNER, Caller
from sofadb.database.contents import Span
from sofadb.database.layout import PURGES_KEPT, Kind, Retention
from sofadb.database.meter import MERGE_BOUNDS, Meter
from sofadb.database.policies import Policies, as_default
from sofadb.database.writing.requests import Attach, Delete, Patch, Put, Resolve, Restore, Write
from sofadb.query.filters import FeedFilter
from sofadb.query.mango.request import NewIndex, Query
from sofadb.query.mango.selector import parse_selector
from sofadb.query.views import WHOLE_KEY
from sofadb.query.window import BACKWARDS, Window
from sofadb.service.accounts import Account
from sofadb.service.door import Door
from sofadb.service.feed import Feed, FeedOptions, FeedRow
from sofadb.service.jobs import Job
from sofadb.service.journal import Update, Updates
from sofadb.service.queries import Found, IndexDefinition, ViewQuery
from sofadb.service.reading import Rows, Wanted
from sofadb.service.rights import Need
from sofadb.service.service import Service
from sofadb.service.trial import parse_side
from sofadb.service.updates import Reply
from sofadb.service.writing import Written, idempotency_key
