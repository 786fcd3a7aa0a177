"""One replicated document that cannot be taken never holds back the others."""

import gzip
import json

import pytest

from tests.http.client import ids_of
from tests.http.couch import RELATED, inline, leaf, push, related

LIMITS = {"max_document_bytes": 2000, "max_request_bytes": 300_000, "max_attachment_bytes": 1000}
FAULTS = {
    "deep": ('"v":' + "[" * 201 + "]" * 201, "bad_request"),
    "past the stack": ('"v":' + "[" * 4000 + "]" * 4000, "bad_request"),
    "large": (f'"v":"{"x" * 2000}"', "document_too_large"),
    "larger than a request": (f'"v":"{"x" * 400_000}"', "too_large"),
    "surrogate in a value": (r'"v":"\ud83d"', "bad_request"),
    "surrogate in a key": (r'"\udc00":1', "bad_request"),
    "underscore": ('"_odd":1', "doc_validation"),
    "huge integer": ('"v":' + "9" * 5000, "bad_request"),
    "not base64": ('"_attachments":{"f":{"data":"a b"}}', "bad_request"),
    "not gzip": ('"_attachments":{"f":{"data":"QUJD","encoding":"gzip"}}', "bad_request"),
    "no data": ('"_attachments":{"f":{}}', "bad_request"),
    "attachment's name": ('"_attachments":{"_f":{"data":""}}', "bad_request"),
    "large attachment": (json.dumps(inline({"f": bytes(1001)}))[1:-1], "attachment_too_large"),
    "missing stub": ('"_attachments":{"f":{"stub":true}}', "missing_stub"),
}
BAD_IDS = ["x" * 2001, "_odd", "half \ud83d"]


def faulty(fault: str, line: str = "a") -> bytes:
    """As PouchDB writes it, with the id after the data."""
    return f"{{{FAULTS[fault][0]},{json.dumps(leaf('bad', line))[1:]}".encode()


async def refusals(db, *docs) -> list[dict]:
    texts = [doc if isinstance(doc, bytes) else json.dumps(doc).encode() for doc in docs]
    answer = await db.post("_bulk_docs", b'{"docs":[%b],"new_edits":false}' % b",".join(texts))
    assert answer.status == 201, answer
    assert all(row["error"] == "forbidden" and row["reason"] for row in answer.body)
    return answer.body


@pytest.fixture
async def db(start_server):
    return await (await start_server(**LIMITS)).create_database("db")


async def test_each_fault_refuses_its_own_row(db):
    for number, (fault, (_, cause)) in enumerate(FAULTS.items()):
        before, after = leaf(f"b{number}", "a"), leaf(f"a{number}", "a", **inline({"f": b"x"}))
        (row,) = await refusals(db, before, faulty(fault), after)
        assert (row["id"], row["rev"], row["cause"]) == ("bad", "1-a", cause), fault
    tops = await db.tops()
    assert len(tops) == 2 * len(FAULTS) and "bad" not in tops


async def test_an_id_that_cannot_be_stored_is_asked_for_and_then_refused(db):
    asked = {doc_id: ["1-a", "1-b"] for doc_id in (*BAD_IDS, "fine")}
    asked["odd rev"] = ["junk", "1-\ud83d"]
    answer = await db.post("_revs_diff", asked)
    assert answer.body == {doc_id: {"missing": revs} for doc_id, revs in asked.items()}
    rows = await refusals(db, *(leaf(doc_id, "a") for doc_id in (*BAD_IDS, "fine")))
    assert ids_of(rows) == BAD_IDS
    assert list(await db.tops()) == ["fine"]


async def test_a_local_document_is_refused_alone(db):
    rows = await refusals(db, {"_id": "_local/l", **inline({"f": b"x"})}, leaf("fine", "a"))
    assert (ids_of(rows), list(await db.tops())) == (["_local/l"], ["fine"])


async def test_a_put_is_refused_with_a_status_that_couchdb_skips(db):
    skipped = {"document_too_large": 413, "too_large": 413, "attachment_too_large": 413}
    for fault, (_, cause) in FAULTS.items():
        status = (skipped | {"missing_stub": 412}).get(cause, 403)
        assert (await db.put("bad", faulty(fault), new_edits=False)).status == status, fault
    for doc_id, doc in [("x" * 2001, leaf("a", "a")), ("a", {"_rev": "junk"}), ("a", {})]:
        assert (await db.put(doc_id, doc, new_edits=False)).error == (403, "forbidden")
    doc = leaf("a", "a", _odd=1, _attachments={"f": {"follows": True}})
    body = related(doc, ("", bytes(900_000)))
    assert (await db.put("a", body, headers=RELATED, new_edits=False)).error == (403, "forbidden")
    assert await db.tops() == {}


async def test_a_broken_request_is_not_blamed_on_a_document(db):
    """Its sender would take the document for refused, and never send it again."""
    doc = leaf("a", "a", _attachments={"f": {"follows": True}})
    assert (await db.put("a", related(doc), headers=RELATED, new_edits=False)).status == 400
    doc, zipped = leaf("a", "a", **inline({"f": bytes(900_000)})), {"Content-Encoding": "gzip"}
    for method, path, body in [("PUT", "a", doc), ("POST", "_bulk_docs", {"docs": [doc]})]:
        text = json.dumps(body).encode()
        for sent, headers in [(gzip.compress(text)[:-200], zipped), (text[:-200], {})]:
            answer = await db.request(method, path, sent, headers=headers, new_edits=False)
            assert answer.error == (400, "bad_request")


@pytest.mark.parametrize("announced", [True, False])
@pytest.mark.parametrize("fault", ["large", "past the stack", "missing stub", "rev"])
async def test_a_tombstone_beside_a_refused_leaf_deletes_nothing(db, fault, announced):
    await push(db, leaf("bad", "a", v=1))
    rev = "junk" if fault == "rev" else "2-c"
    live = {"_id": "bad", "_rev": rev} if fault == "rev" else faulty(fault, "ac")
    tombstone = leaf("bad", "abd", _deleted=True)
    if announced:
        await db.post("_revs_diff", {"bad": [rev, "3-d"]})
        assert await refusals(db, live)
        await push(db, tombstone)
    else:
        assert await refusals(db, tombstone, live)
    assert await db.data("bad") == {"v": 1}

    await db.post("_revs_diff", {"bad": ["3-e", "3-d"]})
    await push(db, tombstone, leaf("bad", "ace", v=2))
    assert await db.data("bad") == {"v": 2}
