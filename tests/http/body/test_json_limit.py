"""No route decodes more than `max_json_values`, or than a document may hold."""

import gzip
import tracemalloc

import pytest

from sofadb.http.routes import ROUTES
from tests.http.client import JSON_PATCH, MERGE_PATCH
from tests.http.couch import leaf, push

LIMITS = {"max_json_values": 1000, "max_document_bytes": 10_000}
NO_JSON = {
    "PUT /{db}",
    "PUT /{db}/{id}/{name}",
    "POST /{db}/_blob",
    "POST /{db}/_compact",
    "POST /{db}/_compact/{design}",
    "POST /{db}/_ensure_full_commit",
    "POST /{db}/_sync_shards",
    "POST /{db}/_view_cleanup",
}
PARTS = {"db": "db", "view": "v", "node": "_local", "section": "log", "option": "level"}
PLACES = {
    "_bulk_docs": [b'{"docs":[{"v":%b}]}', b'{"docs":[],"other":%b}'],
    "_push": [
        b'{"records":[{"id":"a","revs":["1-a"],"data":{"v":%b}}]}',
        b'{"records":[{"id":"a","revs":["1-a"],"conflicts":%b}]}',
        b'{"records":[{"id":"a","revs":["1-a"],"\\"data":%b}]}',
    ],
    "_resolve": [b'{"rev":"1-a","resolve":["1-a"],"data":{"v":%b}}', b'{"resolve":%b}'],
    "_try_merge": [b'{"base":{},"older":{},"newer":{"v":%b}}'],
}


def many(item: bytes, count: int) -> bytes:
    return b"[%b]" % b",".join([item] * count)


async def assert_refused_unbuilt(client, method, path, body, headers=None):
    zipped, headers = gzip.compress(body, 1), {"Content-Encoding": "gzip", **(headers or {})}
    tracemalloc.start()
    try:
        answer = await client.request(method, path, zipped, headers=headers)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert answer.status == 413, (method, path, body[:60], answer)
    # A login's limit is fixed, so there is no setting to name.
    assert ("(max_" in answer["reason"]) != (path == "_session")
    assert peak < 5 * len(body), (method, path, body[:60])


@pytest.fixture
async def server(start_server):
    return await start_server(**LIMITS)


async def test_every_route_refuses_before_it_builds(server, db):
    await db.write("_design/d", {"views": {"v": {"map": "function () {}"}}})
    flood = many(b"[]", 1_600_000)
    for route in ROUTES:
        if "{function}" in route.path:  # An update handler is given its body as text.
            continue
        if route.method in ("POST", "PUT", "PATCH") and " ".join(route[:2]) not in NO_JSON:
            doc_id = "_design/d" if "{view}" in route.path else "a"
            path = route.path.format(id=doc_id, **PARTS)[1:]
            kinds = [JSON_PATCH, MERGE_PATCH] if route.method == "PATCH" else [{}]
            for place in PLACES.get(path.rpartition("/")[2], [b'{"_attachments":{},"v":%b}']):
                for kind in kinds:
                    await assert_refused_unbuilt(server, route.method, path, place % flood, kind)


@pytest.mark.parametrize("item", [b"{}", b"0", b'"a"', b'{"a":0,"b":0}'])
async def test_other_shapes_count_too(db, item):
    flood = many(item, 3_000_000 // len(item))
    await assert_refused_unbuilt(db, "POST", "_all_docs", b'{"keys":%b}' % flood)
    await assert_refused_unbuilt(db, "PUT", "a", b'{"_attachments":{},"v":%b}' % flood)


async def test_the_limit_is_exact_and_strings_do_not_count(db):
    key = b'"[{,:\\"[{,\\\\"'
    assert (await db.post("_all_docs", b'{"keys":%b}' % many(key, 998))).status == 200
    answer = await db.post("_all_docs", b'{"keys":%b}' % many(key, 999))
    assert answer.error == (413, "too_large")
    assert "1000 JSON values (max_json_values)" in answer["reason"]


async def test_a_document_counts_as_ten_values(db):
    record = b'{"id":"a","revs":["1-a"]}'
    for count, statuses in [(100, [201, 200]), (101, [413, 413])]:
        bulk = await db.post("_bulk_docs", b'{"docs":%b}' % many(b"{}", count))
        pushed = await db.post("_push", b'{"records":%b}' % many(record, count))
        assert [bulk.status, pushed.status] == statuses


async def test_a_history_may_have_more_values_than_a_request(db):
    vector = {f"origin{n}": 1 for n in range(32)}
    graph = [
        {"rev": f"{n}-a", "parents": [f"{n - 1}-a"], "vector": vector} for n in range(99, 1, -1)
    ]
    record = {"id": "a", "revs": [vertex["rev"] for vertex in graph], "graph": graph}
    assert (await db.post("_push", {"records": [record]}))["results"][0]["status"] == "ok"


async def test_the_densest_documents_and_their_join_get_everywhere(start_server):
    """Each side has more values than any request may, and more bytes than the slack around it."""
    server = await start_server(max_json_values=1000, max_document_bytes=2_200_000)
    db, other = [await server.create_database(name) for name in ("db", "other")]
    dense = b'{"%b":' + many(b"0", 1_099_990) + b"}"
    await push(db, leaf("a", "a"))
    for side in (b"b", b"c"):
        record = b'{"id":"a","revs":["2-%b","1-a"],"data":%b}' % (side, dense % side)
        pushed = await db.post("_push", b'{"records":[%b]}' % record)
        assert pushed["results"][0]["status"] in ("ok", "merged")
    async with db.open("POST", "_records", {"docs": [{"id": "a"}]}) as response:
        assert (await other.post("_push", await response.read()))["results"][0]["status"] == "ok"
    assert await other.tops() == await db.tops()

    assert (await db.post("_bulk_docs", b'{"docs":[%b]}' % (dense % b"v")))[0]["ok"]
    echoed = b'{"_conflict_diffs":%b,' % (dense % b"v") + (dense % b"v")[1:]
    rev = (await db.put("b", echoed))["rev"]
    assert (await db.request("PATCH", "b", dense % b"v", headers=MERGE_PATCH)).status == 201
    body = b'{"rev":"%b","resolve":["1-a"],"data":%b}' % (rev.encode(), dense % b"v")
    assert (await db.post("b/_resolve", body)).status != 413


@pytest.mark.parametrize(
    "selector",
    [
        {"a." * 200_001: 1},
        {"a." * 1000: {f"k{n}": 1 for n in range(200)}},
        {"$or": [{"a": {"$regex": "a"}}] * 2000},
    ],
    ids=["long field", "long fields", "patterns"],
)
async def test_a_selector_has_a_size_of_its_own(start_server, selector):
    db = await (await start_server()).create_database("db")
    assert (await db.post("_find", {"selector": selector})).error == (413, "too_large")
