"""Every route, tried by every kind of caller. The table is not derived from `Route.need`."""

from collections import defaultdict

import pytest

from sofadb.http.routes import ROUTES
from tests.access.people import ADMIN, Person, basic, user, user_path

RANKS = ["nobody", "stranger", "member", "boss", "root"]
TABLE = {
    "nobody": """
        GET / | GET /_up | GET /_uuids | GET /_openapi.json | GET POST DELETE /_session |
        GET /_utils | GET /_utils/{name} | GET /favicon.ico""",
    "member": """
        GET POST /{db} | POST /{db}/_bulk_docs | POST /{db}/_bulk_get | GET POST /{db}/_all_docs |
        GET /{db}/_conflicts | GET POST /{db}/_changes | POST /{db}/_revs_diff |
        POST /{db}/_ensure_full_commit | GET /{db}/_revs_limit | GET /{db}/_retention |
        GET /{db}/_security | GET POST /{db}/_blob | POST /{db}/_holdings | POST /{db}/_records |
        POST /{db}/_push | GET PUT DELETE /{db}/_local/{id} | GET PUT PATCH DELETE COPY /{db}/{id} |
        GET /{db}/{id}/_record | GET /{db}/{id}/_history | GET /{db}/{id}/_conflicts |
        POST PUT PATCH DELETE /{db}/{id}/_update/{function} |
        POST PUT PATCH DELETE /{db}/{id}/_update/{function}/{name} |
        POST /{db}/_find | POST /{db}/_explain | GET /{db}/_index |
        GET POST /{db}/{id}/_view/{view} | POST /{db}/{id}/_view/{view}/queries |
        POST /{db}/_all_docs/queries | GET /{db}/{id}/_info | POST /{db}/_missing_revs |
        GET POST /{db}/_design_docs | POST /{db}/_design_docs/queries |
        GET POST /{db}/_local_docs | POST /{db}/_local_docs/queries |
        GET /{db}/_shards | GET /{db}/_shards/{id} | GET /{db}/_purged_infos_limit |
        GET /{db}/_kind | GET /{db}/_local/{id}/{name} | GET /{db}/{id}/_clashes |
        POST /{db}/{id}/_resolve | POST /{db}/{id}/_restore | GET PUT DELETE /{db}/{id}/{name}""",
    "boss": """
        PUT /{db}/_security | PUT /{db}/_retention | PUT /{db}/_revs_limit | POST /{db}/_purge |
        POST /{db}/_compact | POST /{db}/_try_merge | POST /{db}/_index |
        POST /{db}/_compact/{design} | PUT /{db}/_purged_infos_limit |
        POST /{db}/_index/_bulk_delete |
        DELETE /{db}/_index/{design}/json/{name} |
        DELETE /{db}/_index/_design/{design}/json/{name} |
        POST /{db}/_view_cleanup | PUT /{db}/_kind | GET /{db}/_advice""",
    "root": """
        GET /_all_dbs | PUT DELETE /{db} | POST /_replicate | GET /_active_tasks |
        GET POST /_dbs_info | GET /_db_updates | GET /_membership | GET POST /_cluster_setup |
        GET /_node/{node} | GET /_node/{node}/_versions | GET /_node/{node}/_config |
        GET /_node/{node}/_config/{section} | POST /{db}/_sync_shards |
        GET PUT DELETE /_node/{node}/_config/{section}/{option} | GET /_scheduler/jobs |
        GET /_scheduler/docs | GET /_scheduler/docs/_replicator |
        GET /_scheduler/docs/_replicator/{id} | GET /_backup | GET /_metrics""",
}
LEAST = {
    (method, row.split()[-1]): rank
    for rank, rows in TABLE.items()
    for row in rows.split("|")
    for method in row.split()[:-1]
}


async def refusals(server, who: str, database: str, doc_id: str = "doc") -> dict:
    caller = Person(server) if who == "nobody" else basic(server, who)
    found = {}
    for route in sorted(ROUTES, key=lambda route: route.method == "DELETE"):
        path = route.path.format_map(defaultdict(lambda: "x", db=database, id=doc_id))[1:]
        for method in ("GET", "HEAD") if route.method == "GET" else (route.method,):
            async with caller.open(method, path) as response:
                await response.read()
            assert response.status < 500, (method, path)
            status = response.status if response.status in (401, 403) else None
            assert found.setdefault((route.method, route.path), status) == status
    return found


def expected(who: str, rank_in_database: str) -> dict:
    def outcome(route):
        rank = rank_in_database if "{db}" in route[1] else who
        if RANKS.index(rank) < RANKS.index(LEAST[route]):
            return 401 if who == "nobody" else 403
        return None

    return {(route.method, route.path): outcome((route.method, route.path)) for route in ROUTES}


@pytest.mark.parametrize("who", RANKS)
async def test_each_route_admits_its_rank_and_those_above(server, who):
    assert await refusals(server, who, "db") == expected(who, who)


@pytest.mark.parametrize("database", ["fresh", "_users", "_replicator", "_global_changes"])
async def test_new_and_system_databases_are_for_server_admins(server, root, database):
    await root.put(database)
    for who in RANKS[:-1]:
        found = await refusals(server, who, database, "org.couchdb.user:other")
        assert found == expected(who, "stranger")


async def test_a_database_without_members_is_public_but_not_its_administration(server, root):
    await root.put("db/_security", {})
    assert await refusals(server, "nobody", "db") == expected("nobody", "member")


async def test_nobody_cannot_tell_which_databases_exist(server):
    assert (await server.get("db")).body == (await server.get("absent")).body


async def test_a_role_makes_a_member(server, root):
    await root.write(user_path("ann"), user("ann", roles=["staff"]))
    assert (await basic(server, "ann").get("db")).status == 200


async def test_a_database_from_before_the_first_admin_becomes_private(start_server):
    before = await start_server()
    await before.create_database("old")
    await before.stop()
    after = await start_server(data=before.data, **ADMIN)
    assert (await after.get("old")).error == (401, "unauthorized")


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("db", {"member": {"names": ["x"]}}),
        ("db", {"people": {"names": ["x"]}}),
        ("db", {"members": {"names": ["x"], "Role": ["y"]}}),
        ("_users", {}),
        ("_replicator", {}),
    ],
)
async def test_a_mistaken_security_object_opens_nothing(server, root, path, body):
    assert (await root.put(f"{path}/_security", body)).status == 400
    assert (await server.get(path)).status == 401


@pytest.mark.parametrize(("kind", "group"), [("merging", "members"), ("classic", "readers")])
async def test_other_fields_of_security_reach_a_validator(server, root, kind, group):
    await root.put("shop", kind=kind)
    security = {group: {"names": ["member"], "since": 2**70}, "label": "stock"}
    assert (await root.put("shop/_security", security)).status == 200
    assert (await root.get("shop/_security")).body == security
    check = "function (doc, old, user, security) { throw {forbidden: security.label} }"
    await root.write("shop/_design/app", {"validate_doc_update": check})
    assert (await basic(server, "member").put("shop/doc", {}))["reason"] == "stock"
    assert (await server.get("shop")).status == 401
