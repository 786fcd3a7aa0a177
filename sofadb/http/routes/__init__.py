"""Every route of the API, with who may call it. HEAD is answered wherever GET is."""

from sofadb.errors import BadRequest
from sofadb.http import openapi
from sofadb.http.answers import Answer
from sofadb.http.call import Call
from sofadb.http.router import Route
from sofadb.http.routes import (
    advice,
    attachments,
    changes,
    console,
    databases,
    documents,
    inventory,
    jobs,
    listings,
    mango,
    metrics,
    node,
    server,
    session,
    sync,
    updates,
    writes,
)
from sofadb.service import Need

ROUTES: list[Route] = [
    Route("GET", "/", server.welcome, Need.ANYONE),
    Route("GET", "/_up", server.up, Need.ANYONE),
    Route("GET", "/_openapi.json", openapi.handler(lambda: ROUTES), Need.ANYONE),
    Route("GET", "/_uuids", server.uuids, Need.ANYONE),
    Route("GET", "/favicon.ico", server.favicon, Need.ANYONE),
    Route("GET", "/_utils", console.page, Need.ANYONE),
    Route("GET", "/_utils/{name}", console.asset, Need.ANYONE),
    Route("GET", "/_all_dbs", server.all_dbs, Need.SERVER_ADMIN),
    Route("GET", "/_dbs_info", server.dbs_info, Need.SERVER_ADMIN),
    Route("POST", "/_dbs_info", server.named_dbs_info, Need.SERVER_ADMIN),
    Route("GET", "/_db_updates", server.db_updates, Need.SERVER_ADMIN),
    Route("GET", "/_metrics", metrics.metrics, Need.SERVER_ADMIN),
    Route("GET", "/_backup", server.backup, Need.SERVER_ADMIN),
    Route("GET", "/_membership", node.membership, Need.SERVER_ADMIN),
    Route("GET", "/_cluster_setup", node.setup_state, Need.SERVER_ADMIN),
    Route("POST", "/_cluster_setup", node.set_up, Need.SERVER_ADMIN),
    Route("GET", "/_node/{node}", node.node, Need.SERVER_ADMIN),
    Route("GET", "/_node/{node}/_versions", node.versions, Need.SERVER_ADMIN),
    Route("GET", "/_node/{node}/_config", node.get_config, Need.SERVER_ADMIN),
    Route("GET", "/_node/{node}/_config/{section}", node.get_config, Need.SERVER_ADMIN),
    Route("GET", "/_node/{node}/_config/{section}/{option}", node.get_config, Need.SERVER_ADMIN),
    Route("PUT", "/_node/{node}/_config/{section}/{option}", node.put_config, Need.SERVER_ADMIN),
    Route(
        "DELETE", "/_node/{node}/_config/{section}/{option}", node.delete_config, Need.SERVER_ADMIN
    ),
    Route("GET", "/_session", session.current, Need.ANYONE),
    Route("POST", "/_session", session.log_in, Need.ANYONE),
    Route("DELETE", "/_session", session.log_out, Need.ANYONE),
    Route("POST", "/_replicate", jobs.replicate, Need.SERVER_ADMIN),
    Route("GET", "/_active_tasks", jobs.active_tasks, Need.SERVER_ADMIN),
    Route("GET", "/_scheduler/jobs", jobs.scheduler_jobs, Need.SERVER_ADMIN),
    Route("GET", "/_scheduler/docs", jobs.scheduler_docs, Need.SERVER_ADMIN),
    Route("GET", "/_scheduler/docs/_replicator", jobs.scheduler_docs, Need.SERVER_ADMIN),
    Route("GET", "/_scheduler/docs/_replicator/{id}", jobs.scheduler_doc, Need.SERVER_ADMIN),
    Route("GET", "/{db}", databases.info, Need.MEMBER),
    Route("PUT", "/{db}", databases.create, Need.SERVER_ADMIN),
    Route("DELETE", "/{db}", databases.delete, Need.SERVER_ADMIN),
    Route("POST", "/{db}", writes.post, Need.MEMBER),
    Route("POST", "/{db}/_bulk_docs", writes.bulk_docs, Need.MEMBER),
    Route("GET", "/{db}/_all_docs", listings.all_docs, Need.MEMBER),
    Route("POST", "/{db}/_all_docs", listings.all_docs, Need.MEMBER),
    Route("POST", "/{db}/_all_docs/queries", inventory.all_docs_queries, Need.MEMBER),
    Route("GET", "/{db}/_design_docs", inventory.design_docs, Need.MEMBER),
    Route("POST", "/{db}/_design_docs", inventory.design_docs, Need.MEMBER),
    Route("POST", "/{db}/_design_docs/queries", inventory.design_docs_queries, Need.MEMBER),
    Route("GET", "/{db}/_local_docs", inventory.local_docs, Need.MEMBER),
    Route("POST", "/{db}/_local_docs", inventory.local_docs, Need.MEMBER),
    Route("POST", "/{db}/_local_docs/queries", inventory.local_docs_queries, Need.MEMBER),
    Route("GET", "/{db}/_conflicts", listings.conflicts, Need.MEMBER),
    Route("GET", "/{db}/_changes", changes.changes, Need.MEMBER),
    Route("POST", "/{db}/_changes", changes.changes, Need.MEMBER),
    Route("POST", "/{db}/_find", mango.find, Need.MEMBER),
    Route("POST", "/{db}/_explain", mango.explain, Need.MEMBER),
    Route("GET", "/{db}/_index", mango.indexes, Need.MEMBER),
    Route("POST", "/{db}/_index", mango.create_index, Need.DATABASE_ADMIN),
    *(
        Route("DELETE", path, mango.delete_index, Need.DATABASE_ADMIN)
        for path in (
            "/{db}/_index/{design}/json/{name}",
            "/{db}/_index/_design/{design}/json/{name}",
        )
    ),
    Route("POST", "/{db}/_index/_bulk_delete", inventory.delete_designs, Need.DATABASE_ADMIN),
    Route("POST", "/{db}/_view_cleanup", mango.drop_unused, Need.DATABASE_ADMIN),
    Route("GET", "/{db}/{id}/_view/{view}", listings.view, Need.MEMBER),
    Route("POST", "/{db}/{id}/_view/{view}", listings.view, Need.MEMBER),
    Route("POST", "/{db}/{id}/_view/{view}/queries", inventory.view_queries, Need.MEMBER),
    Route("GET", "/{db}/{id}/_info", inventory.design_info, Need.MEMBER),
    *(
        Route(method, path, updates.update, Need.MEMBER)
        for path in ("/{db}/{id}/_update/{function}", "/{db}/{id}/_update/{function}/{name}")
        for method in ("POST", "PUT", "PATCH", "DELETE")
    ),
    Route("POST", "/{db}/_bulk_get", documents.bulk_get, Need.MEMBER),
    Route("POST", "/{db}/_revs_diff", sync.revs_diff, Need.MEMBER),
    Route("POST", "/{db}/_missing_revs", sync.missing_revs, Need.MEMBER),
    Route("POST", "/{db}/_ensure_full_commit", sync.ensure_full_commit, Need.MEMBER),
    Route("GET", "/{db}/_revs_limit", databases.get_revs_limit, Need.MEMBER),
    Route("PUT", "/{db}/_revs_limit", databases.put_revs_limit, Need.DATABASE_ADMIN),
    Route("GET", "/{db}/_kind", databases.get_kind, Need.MEMBER),
    Route("PUT", "/{db}/_kind", databases.put_kind, Need.DATABASE_ADMIN),
    Route("GET", "/{db}/_retention", databases.get_retention, Need.MEMBER),
    Route("PUT", "/{db}/_retention", databases.put_retention, Need.DATABASE_ADMIN),
    Route("GET", "/{db}/_security", databases.get_security, Need.MEMBER),
    Route("PUT", "/{db}/_security", databases.put_security, Need.DATABASE_ADMIN),
    Route("POST", "/{db}/_purge", databases.purge, Need.DATABASE_ADMIN),
    Route("POST", "/{db}/_compact", databases.compact, Need.DATABASE_ADMIN),
    Route("POST", "/{db}/_compact/{design}", inventory.compact_design, Need.DATABASE_ADMIN),
    Route("GET", "/{db}/_purged_infos_limit", node.get_purge_limit, Need.MEMBER),
    Route("PUT", "/{db}/_purged_infos_limit", node.put_purge_limit, Need.DATABASE_ADMIN),
    Route("GET", "/{db}/_shards", node.shards, Need.MEMBER),
    Route("GET", "/{db}/_shards/{id}", node.shard_of, Need.MEMBER),
    Route("POST", "/{db}/_sync_shards", node.sync_shards, Need.SERVER_ADMIN),
    Route("POST", "/{db}/_try_merge", databases.try_merge, Need.DATABASE_ADMIN),
    Route("GET", "/{db}/_advice", advice.advice, Need.DATABASE_ADMIN),
    Route("GET", "/{db}/_blob", attachments.get_blob, Need.MEMBER),
    Route("POST", "/{db}/_blob", attachments.post_blob, Need.MEMBER),
    Route("POST", "/{db}/_holdings", sync.holdings, Need.MEMBER),
    Route("POST", "/{db}/_records", sync.records, Need.MEMBER),
    Route("POST", "/{db}/_push", sync.push, Need.MEMBER),
    Route("GET", "/{db}/_local/{id}", documents.get_local, Need.MEMBER),
    Route("PUT", "/{db}/_local/{id}", writes.put_local, Need.MEMBER),
    Route("DELETE", "/{db}/_local/{id}", writes.delete_local, Need.MEMBER),
    Route("GET", "/{db}/_local/{id}/{name}", writes.local_attachment, Need.MEMBER),
    Route("GET", "/{db}/{id}", documents.get, Need.MEMBER_OR_SELF),
    Route("PUT", "/{db}/{id}", writes.put, Need.MEMBER_OR_SELF),
    Route("PATCH", "/{db}/{id}", writes.patch, Need.MEMBER),
    Route("DELETE", "/{db}/{id}", writes.delete, Need.MEMBER),
    Route("COPY", "/{db}/{id}", writes.copy, Need.MEMBER),
    Route("GET", "/{db}/{id}/_record", documents.record, Need.MEMBER),
    Route("GET", "/{db}/{id}/_history", documents.history, Need.MEMBER),
    Route("GET", "/{db}/{id}/_conflicts", documents.conflicts, Need.MEMBER),
    Route("GET", "/{db}/{id}/_clashes", advice.clashes, Need.MEMBER),
    Route("POST", "/{db}/{id}/_resolve", writes.resolve, Need.MEMBER),
    Route("POST", "/{db}/{id}/_restore", writes.restore, Need.MEMBER),
    Route("GET", "/{db}/{id}/{name}", attachments.get, Need.MEMBER),
    Route("PUT", "/{db}/{id}/{name}", attachments.put, Need.MEMBER),
    Route("DELETE", "/{db}/{id}/{name}", attachments.delete, Need.MEMBER),
]


def _refusing(what: str, *paths: str) -> list[Route]:
    async def refuse(call: Call) -> Answer:
        raise BadRequest(f"SofaDB has no {what}", "not_implemented")

    methods = "GET", "POST", "PUT", "DELETE"
    return [Route(method, path, refuse, Need.ANYONE) for path in paths for method in methods]


REFUSED: list[Route] = [
    *_refusing("partitions", "/{db}/_partition/{name}"),
    *_refusing("show functions", "/{db}/{id}/_show/{name}"),
    *_refusing("list functions", "/{db}/{id}/_list/{name}"),
    *_refusing("rewrites", "/{db}/{id}/_rewrite", "/{db}/{id}/_rewrite/{name}"),
    *(
        route
        for engine in ("_search", "_nouveau")
        for route in _refusing(
            "text search",
            f"/{engine}_analyze",
            f"/{{db}}/{engine}_cleanup",
            f"/{{db}}/{{id}}/{engine}/{{name}}",
            f"/{{db}}/{{id}}/{engine}_info/{{name}}",
        )
    ),
    *_refusing("temporary views", "/{db}/_temp_view"),
    *_refusing("list of purged revisions", "/{db}/_purged_infos"),
    *_refusing("resharding", "/_reshard", "/_reshard/{name}"),
    *_refusing("compaction queues", "/_node/{node}/_smoosh/status"),
    *_refusing(
        "statistics in CouchDB's form: see /_metrics",
        "/_node/{node}/_stats",
        "/_node/{node}/_stats/{name}",
        "/_node/{node}/_system",
        "/_node/{node}/_prometheus",
    ),
    *_refusing(
        "restart or reload by request: restart its process",
        "/_node/{node}/_restart",
        "/_node/{node}/_config/_reload",
    ),
]
"""The rest of CouchDB's API. Each says what is missing, where a 404 would blame the caller."""
