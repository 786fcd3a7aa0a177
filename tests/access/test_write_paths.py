"""Design documents, the policy, jobs and users need the right role however they are written."""

import pytest

from tests.access.people import basic, user


def attempts(doc_id: str, old: str, top: str, data: dict) -> dict:
    """Each way to change a document, as arguments for `request`."""
    doc = {"_id": doc_id, "_rev": top, **data}
    line = {"start": 3, "ids": ["new", top[2:], old[2:]]}
    leaf = doc | {"_rev": "3-new", "_revisions": line}
    record = {"id": doc_id, "revs": ["3-new", top, old], "data": data}
    patch = {"headers": {"Content-Type": "application/merge-patch+json"}}
    return {
        "put": ("PUT", doc_id, doc, {}),
        "escaped": ("PUT", doc_id.replace("_", "%5F").replace("/", "%2F"), doc, {}),
        "post": ("POST", "", doc, {}),
        "bulk": ("POST", "_bulk_docs", {"docs": [doc]}, {}),
        "delete": ("DELETE", doc_id, None, {"rev": top}),
        "patch": ("PATCH", doc_id, data, patch),
        "copy": ("COPY", doc_id, None, {"headers": {"Destination": f"{doc_id}?rev={top}"}}),
        "restore": ("POST", f"{doc_id}/_restore", {"rev": old}, {}),
        "attach": ("PUT", f"{doc_id}/file", b"bytes", {"rev": top}),
        "push": ("POST", "_push", {"records": [record]}, {}),
        "replicate": ("PUT", doc_id, leaf, {"new_edits": False}),
        "replicate_many": ("POST", "_bulk_docs", {"docs": [leaf], "new_edits": False}, {}),
        "tombstone": ("PUT", doc_id, leaf | {"_deleted": True}, {"new_edits": False}),
        "purge": ("POST", "_purge", {doc_id: [top]}, {}),
    }


BOB = {key: value for key, value in user("bob").items() if key != "password"}
GUARDED = [
    ("db", "_design/app", {}, "member", "boss"),
    ("db", "_design/merge", {"mode": "off"}, "member", "boss"),
    ("_users", "org.couchdb.user:bob", BOB, "boss", "root"),
    ("_replicator", "job", {"source": "a", "target": "b", "continuous": True}, "boss", "root"),
]


@pytest.mark.parametrize(("name", "doc_id", "data", "refused", "allowed"), GUARDED)
async def test_each_write_path(server, root, name, doc_id, data, refused, allowed):
    database = root.database(name)
    for way in attempts(doc_id, "", "", data):
        old = await database.write(doc_id, data)
        top = await database.write(doc_id, data, old)
        method, path, body, options = attempts(doc_id, old, top, data)[way]
        answer = await basic(server, refused).database(name).request(method, path, body, **options)
        assert "forbidden" in str(answer.body), way
        assert await database.top(doc_id) == top, way

        answer = await basic(server, allowed).database(name).request(method, path, body, **options)
        if (doc_id, way) == ("_design/merge", "attach"):
            assert answer.status == 400, "a policy has no attachments"
            await database.post("_purge", {doc_id: [top]})
            continue
        assert answer.status < 300, (way, answer)
        if now := (await database.tops()).get(doc_id):
            assert now != top, way
            await database.post("_purge", {doc_id: [now]})


async def test_a_member_cannot_settle_a_design_document_or_copy_onto_one(db, member):
    await db.fork("_design/app", {"n": 0}, {"n": 1}, {"n": 2})
    await db.write("plain", {})
    top, [(entry, _)] = await db.top("_design/app"), await db.entries("_design/app")
    [loser] = (await db.get("_design/app", conflicts=True))["_conflicts"]
    answers = [
        await member.post("db/_design/app/_resolve", {"rev": top, "resolve": [entry]}),
        await member.delete("db/_design/app", rev=loser),
        await member.delete("db/_design/app/file", rev=top),
        await member.request("COPY", "db/plain", headers={"Destination": "%5Fdesign%2Fnew"}),
    ]
    assert [answer.error for answer in answers] == [(403, "forbidden")] * 4
    assert await db.top("_design/app") == top
