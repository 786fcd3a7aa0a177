"""`/_openapi.json` is valid, and agrees with the router and with what the server answers."""

import jsonschema_rs
from openapi_spec_validator import validate

from sofadb.http.openapi import operations
from sofadb.http.routes import ROUTES

NODE = {"node": "_local", "section": "chttpd", "option": "port"}


async def test_it_describes_exactly_the_routes(server):
    routed = {(route.method, route.path) for route in ROUTES}
    paths = (await server.get("_openapi.json"))["paths"]
    served = {(name.removeprefix("x-").upper(), path) for path in paths for name in paths[path]}
    assert served == routed, "describe each route in sofadb/http/openapi/operations.toml"
    assert set(operations()) == routed


async def test_it_is_valid_openapi(server):
    description = (await server.get("_openapi.json")).body
    assert description["openapi"] == "3.1.0"
    validate(description)


async def test_real_requests_and_answers_fit_it(server, db):
    description = (await server.get("_openapi.json")).body
    base = await db.write("doc", {"n": 1})
    loser = await db.write("doc", {"n": 2}, base)
    top = (await db.put("doc", {"_rev": base, "n": 3}))["doc"]["_rev"]
    record = (await db.get("doc/_record")).body
    view = {"map": "function (doc) { emit(doc.n, 1) }"}
    await db.write("_design/app", {"views": {"v": view}})
    reads = [
        ("GET", path, None)
        for path, item in description["paths"].items()
        if "application/json"
        in item.get("get", {}).get("responses", {}).get("200", {}).get("content", {})
        and not path.endswith(("_local/{id}", "_replicator/{id}"))
    ]
    writes = [
        ("POST", "/{db}/{id}/_resolve", {"rev": top, "resolve": [loser]}),
        ("POST", "/{db}/{id}/_restore", {"rev": base}),
        ("PUT", "/{db}/{id}", {"_rev": base, "m": 1}),
        ("PUT", "/{db}/{id}", {}),
        ("POST", "/{db}", {}),
        ("POST", "/{db}/_try_merge", {"base": {}, "older": {"n": 1}, "newer": {"n": 2}}),
        ("POST", "/{db}/_bulk_docs", {"docs": [{"_id": "doc"}, {}]}),
        ("POST", "/{db}/_bulk_get", {"docs": [{"id": "doc"}]}),
        ("POST", "/{db}/_all_docs", {"keys": ["doc", "absent"]}),
        ("POST", "/{db}/_index", {"index": {"fields": ["n"]}, "ddoc": "d", "name": "n"}),
        ("POST", "/{db}/_find", {"selector": {"n": 1}, "execution_stats": True}),
        ("POST", "/{db}/_explain", {"selector": {"n": 1}}),
        ("DELETE", "/{db}/_index/{design}/json/{name}", None),
        ("POST", "/{db}/{id}/_view/{view}", {"include_docs": True}),
        ("POST", "/{db}/{id}/_view/{view}/queries", {"queries": [{}]}),
        ("POST", "/{db}/_missing_revs", {"doc": ["9-b"]}),
        ("POST", "/_dbs_info", {"keys": ["db", "absent"]}),
        ("POST", "/{db}/_view_cleanup", None),
        ("POST", "/{db}/_changes", {"selector": {}}),
        ("POST", "/{db}/_holdings", {"ids": ["doc", "absent"]}),
        ("POST", "/{db}/_records", {"docs": [{"id": "doc"}]}),
        ("POST", "/{db}/_push", {"records": [record]}),
        ("POST", "/{db}/_revs_diff", {"doc": ["9-a"]}),
        ("POST", "/{db}/_ensure_full_commit", None),
        ("POST", "/{db}/_blob", b"bytes"),
        ("PUT", "/{db}/_local/{id}", {}),
        ("PUT", "/{db}/_security", {}),
        ("PUT", "/{db}/_retention", {"min_bodies": 200}),
        ("PUT", "/{db}/_revs_limit", 2000),
        ("POST", "/{db}/_compact", None),
        ("POST", "/_replicate", {"source": "db", "target": "copy", "create_target": True}),
        ("POST", "/{db}/_purge", {"doc": [base]}),
        ("DELETE", "/{db}", None),
    ]

    def misfits(part, value):
        schema = part["content"]["application/json"]["schema"]
        validator = jsonschema_rs.validator_for(schema | {"components": description["components"]})
        return [error.message for error in validator.iter_errors(value)]

    for method, path, body in reads + writes:
        operation = description["paths"][path][method.lower()]
        doc_id = "_design/app" if "{view}" in path or path.endswith("/_info") else "doc"
        address = path.format(db="db", id=doc_id, view="v", design="d", name="n", **NODE)
        answer = await server.request(method, address[1:], body)
        assert str(answer.status) in operation["responses"], (method, path)
        assert misfits(operation["responses"][str(answer.status)], answer.body) == [], path
        if isinstance(body, dict):
            assert misfits(operation["requestBody"], body) == [], path
