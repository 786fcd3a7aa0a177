"""Single documents, as CouchDB's clients use them."""

import re
import time
from urllib.parse import quote

import pytest

from tests.http.client import UNKNOWN_REV, ids_of


async def test_create_and_read(db):
    answer = await db.put("a", {"v": 1})
    assert answer.outcome == (201, "ok")
    assert (answer["ok"], answer["id"]) == (True, "a")
    assert re.fullmatch("1-[0-9a-f]{32}", answer["rev"])
    assert (await db.get("a")).body == {"_id": "a", "_rev": answer["rev"], "v": 1}


async def test_ids_made_by_the_server_start_with_the_time(db):
    began = time.time_ns() // 1_000_000
    answers = [await db.post("", {}) for _ in range(2)]
    ids = [answer["id"] for answer in answers]
    assert all(re.fullmatch("[0-9a-f]{32}", each) for each in ids)
    assert began <= int(ids[0][:12], 16) <= int(ids[1][:12], 16) <= time.time_ns() // 1_000_000
    assert ids[0][12:] != ids[1][12:]


async def test_location_escapes_the_id(db):
    answer = await db.post("", {"_id": "a/é\r\nX: y"})
    assert answer.headers["Location"].endswith("/a%2F%C3%A9%0D%0AX%3A%20y")


async def test_update_names_the_revision_in_body_query_or_header(db):
    rev = await db.write("a", {"v": 1})
    rev = await db.write("a", {"v": 2}, rev)
    rev = (await db.put("a", {"v": 3}, rev=rev))["rev"]
    rev = await db.write("a", {"v": 4}, headers={"If-Match": f'"{rev}"'})
    assert rev.startswith("4-")
    assert (await db.get("a")).body == {"_id": "a", "_rev": rev, "v": 4}


async def test_two_different_revisions_in_one_request(db):
    old, top = await db.fork("a", {}, {"v": 1})
    assert (await db.put("a", {"_rev": old}, rev=top)).error == (400, "bad_request")
    answer = await db.put("a", {"_rev": old}, headers={"If-Match": top})
    assert answer.error == (400, "bad_request")


async def test_post_with_and_without_an_id(db):
    assert (await db.post("", {"_id": "c", "in": {"_fine": 1}}))["id"] == "c"
    assert await db.data("c") == {"in": {"_fine": 1}}
    answer = await db.post("", {"v": 1})
    assert answer.status == 201
    assert await db.data(answer["id"]) == {"v": 1}


async def test_the_id_in_the_url_wins(db):
    rev = await db.write("url", {"_id": "body"})
    assert (await db.get("url")).body == {"_id": "url", "_rev": rev}
    assert (await db.get("body")).status == 404


@pytest.mark.parametrize(
    "doc_id",
    ["a/b", "a b+c", "é", "日本語", "🛋", "100%", "%2F", "a?b#c", "a\0b", 'q"\\', "a/_record"],
)
async def test_awkward_ids(db, doc_id):
    path = quote(doc_id, safe="")
    rev = await db.write(path, {"v": 1})
    assert (await db.get(path)).body == {"_id": doc_id, "_rev": rev, "v": 1}
    assert (await db.record(path))["id"] == doc_id
    assert ids_of((await db.get("_all_docs"))["rows"]) == [doc_id]
    assert ids_of((await db.get("_changes"))["results"]) == [doc_id]


async def test_ids_with_a_common_prefix_have_their_own_history(db):
    paths = ["a", "a%00", "a%00b", "ab"]
    revs = [await db.write(path, {}) for path in paths]
    assert [(await db.record(path))["revs"] for path in paths] == [[rev] for rev in revs]


async def test_values_come_back_as_written(db):
    data = {"z": 2**80 + 1, "y": -(2**64), "f": 0.1, "tiny": 5e-324, "s": "\0\n🛋", "a": [None, {}]}
    await db.write("a", data)
    assert list((await db.data("a")).items()) == list(data.items())


async def test_missing(db):
    for answer in (await db.get("none"), await db.delete("none", rev="1-abc")):
        assert (*answer.error, answer["reason"]) == (404, "not_found", "missing")
    assert (await db.request("HEAD", "none")).status == 404


async def test_etag(db):
    written = await db.put("a", {"v": 1})
    etag = f'"{written["rev"]}"'
    head = await db.request("HEAD", "a")
    assert (head.status, head.body) == (200, None)
    assert [a.headers["ETag"] for a in (written, head, await db.get("a"))] == [etag] * 3

    assert (await db.get("a", headers={"If-None-Match": etag})).status == 304
    await db.write("a", {"v": 2}, written["rev"])
    assert (await db.get("a", headers={"If-None-Match": etag})).status == 200


async def test_old_revisions(db):
    old, top = await db.fork("a", {"v": 1}, {"v": 2})
    assert (await db.get("a", rev=old)).body == {"_id": "a", "_rev": old, "v": 1}
    assert (await db.get("a", rev=top))["v"] == 2
    assert (await db.get("a", rev=UNKNOWN_REV)).error == (404, "not_found")


async def test_revs_lists_the_ancestry(db):
    first, second = await db.fork("a", {}, {"v": 2})
    third = await db.write("a", {"v": 3}, second)
    hashes = [rev.partition("-")[2] for rev in (third, second, first)]
    assert (await db.get("a", revs=True))["_revisions"] == {"start": 3, "ids": hashes}
    assert (await db.get("a", rev=second, revs=True))["_revisions"]["ids"] == hashes[1:]
    assert (await db.get("a", revs="maybe")).status == 400


async def test_conflicts_are_listed_only_when_there_are_entries(db):
    await db.fork("clean", {"v": 0}, {"v": 1}, {"v": 0, "w": 2})
    await db.fork("clashed", {"v": 0}, {"v": 1}, {"v": 2})
    assert "_conflicts" not in (await db.get("clean", conflicts=True)).body
    assert len((await db.get("clashed", conflicts=True))["_conflicts"]) == 1


async def test_delete_and_create_again(db):
    rev = await db.write("a", {"v": 1})
    assert (await db.delete("a")).error == (409, "conflict")
    answer = await db.delete("a", rev=rev)
    assert answer.outcome == (200, "ok")

    gone = await db.get("a")
    assert (*gone.error, gone["reason"]) == (404, "not_found", "deleted")
    tombstone = await db.get("a", rev=answer["rev"])
    assert tombstone.body == {"_id": "a", "_rev": answer["rev"], "_deleted": True}

    assert (await db.write("a", {"v": "again"})).startswith("3-")
    assert await db.data("a") == {"v": "again"}


async def test_copy(db):
    async def copy(source, destination, **query):
        return await db.request("COPY", source, headers={"Destination": destination}, **query)

    old, _ = await db.fork("a", {"v": 1}, {"v": 2})
    answer = await copy("a", "b")
    assert (answer.status, answer["id"], answer["rev"][:2]) == (201, "b", "1-")
    assert await db.data("b") == {"v": 2}

    assert (await copy("a", "b")).error == (409, "conflict")
    assert (await copy("a", f"b?rev={answer['rev']}", rev=old)).status == 201
    assert await db.data("b") == {"v": 1}

    assert (await copy("none", "c")).error == (404, "not_found")
    assert (await copy("a", "_odd")).error == (400, "illegal_docid")
    assert (await db.request("COPY", "a")).error == (400, "bad_request")


async def test_design_documents(db):
    await db.fork("_design/x", {"note": 1}, {"note": 2}, {"note": 1, "more": 1})
    for path in ("_design/x", "_design%2Fx"):
        assert (await db.get(path))["_id"] == "_design/x"
        assert (await db.record(path))["data"] == {"note": 2, "more": 1}


async def test_local_documents(db):
    seq = await db.update_seq()
    answer = await db.put("_local/l", {"v": 1})
    assert (answer.status, answer["id"], answer["rev"]) == (201, "_local/l", "0-1")
    assert await db.write("_local/l", {"v": 2}, "0-1") == "0-2"
    assert (await db.get("_local%2Fl")).body == {"_id": "_local/l", "_rev": "0-2", "v": 2}

    assert await db.update_seq() == seq
    assert (await db.get("_all_docs"))["rows"] == []

    assert (await db.delete("_local/l", rev="0-2")).status == 200
    assert (await db.get("_local/l")).error == (404, "not_found")
    assert (await db.delete("_local/l")).error == (404, "not_found")
