"""Every route of the API. HEAD is answered wherever GET is."""

from sofadb.http import bulk, changes, databases, documents, listings, local, revisions, writes
from sofadb.http.router import Route

ROUTES = [
    Route("GET", "/", databases.welcome),
    Route("GET", "/_up", databases.up),
    Route("GET", "/_uuids", databases.uuids),
    Route("GET", "/_all_dbs", listings.all_dbs),
    Route("GET", "/{db}", databases.info),
    Route("PUT", "/{db}", databases.create),
    Route("DELETE", "/{db}", databases.delete),
    Route("POST", "/{db}", writes.post),
    Route("POST", "/{db}/_bulk_docs", bulk.bulk_docs),
    Route("GET", "/{db}/_all_docs", listings.all_docs),
    Route("POST", "/{db}/_all_docs", listings.all_docs),
    Route("GET", "/{db}/_conflicts", listings.conflicts),
    Route("GET", "/{db}/_changes", changes.changes),
    Route("POST", "/{db}/_changes", changes.changes),
    Route("GET", "/{db}/_local/{id}", local.get),
    Route("PUT", "/{db}/_local/{id}", local.put),
    Route("DELETE", "/{db}/_local/{id}", local.delete),
    Route("GET", "/{db}/{id}", documents.get),
    Route("PUT", "/{db}/{id}", writes.put),
    Route("PATCH", "/{db}/{id}", writes.patch),
    Route("DELETE", "/{db}/{id}", writes.delete),
    Route("COPY", "/{db}/{id}", writes.copy),
    Route("GET", "/{db}/{id}/_record", revisions.record),
    Route("GET", "/{db}/{id}/_history", revisions.history),
    Route("GET", "/{db}/{id}/_conflicts", revisions.conflicts),
    Route("POST", "/{db}/{id}/_resolve", writes.resolve),
    Route("POST", "/{db}/{id}/_restore", writes.restore),
]
