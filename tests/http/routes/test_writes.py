"""The outcomes of a client's write: ok, merged and conflict; strict writes; retries."""

import asyncio

import pytest

from tests.http.client import UNKNOWN_REV, data_of


async def test_a_merged_answer_holds_the_top_and_the_clients_own_revision(db):
    base, _ = await db.fork("a", {"x": 0, "y": 0}, {"x": 1, "y": 0})
    answer = await db.put("a", {"_rev": base, "x": 0, "y": 1})
    assert answer.outcome == (201, "merged")
    assert (answer["ok"], answer["id"]) == (True, "a")
    assert answer["doc"] == (await db.get("a")).body
    assert data_of(answer["doc"]) == {"x": 1, "y": 1}
    assert answer["rev"] != answer["doc"]["_rev"]
    assert await db.data("a", rev=answer["rev"]) == {"x": 0, "y": 1}


async def test_the_etag_of_a_merged_answer_cannot_undo_the_merge(db):
    base, _ = await db.fork("a", {}, {"x": 1})
    answer = await db.put("a", {"_rev": base, "y": 1})
    assert answer.headers["ETag"] == f'"{answer["rev"]}"'


async def test_writing_on_with_the_answers_rev_merges_again(db):
    _, _, own = await db.fork("a", {"x": 0, "y": 0}, {"x": 1, "y": 0}, {"x": 0, "y": 1})
    answer = await db.put("a", {"_rev": own, "x": 0, "y": 2})
    assert answer.outcome == (201, "merged")
    assert (await db.data("a"), await db.entries("a")) == ({"x": 1, "y": 2}, [])


async def test_a_client_can_take_back_its_own_merged_change(db):
    _, _, own = await db.fork("a", {}, {"x": 1}, {"y": 1})
    await db.write("a", {}, own)
    assert await db.data("a") == {"x": 1}


async def test_the_named_revision_is_the_base(db):
    _, second = await db.fork("a", {"v": 0}, {"v": 1})
    await db.write("a", {"v": 0}, second)
    await db.write("a", {"v": 1, "w": 1}, second)
    assert (await db.data("a"), await db.entries("a")) == ({"v": 0, "w": 1}, [])


async def test_post_merges_too(db):
    base, _ = await db.fork("a", {}, {"x": 1})
    assert (await db.post("", {"_id": "a", "_rev": base, "y": 1})).outcome == (201, "merged")


async def test_equal_edits_have_their_own_ids(db):
    revs = await db.fork("a", {"n": 5}, {"n": 6}, {"n": 6})
    assert len(set(revs)) == 3
    assert set(revs) <= set((await db.record("a"))["revs"])


@pytest.mark.parametrize("named", [{}, {"_rev": UNKNOWN_REV}, {"_rev": "7-peer"}], ids=str)
async def test_no_base_is_a_conflict(db, named):
    top = await db.write("a", {"v": 1})
    seq = await db.update_seq()
    answer = await db.put("a", named | {"w": 2})
    assert answer.error == answer.outcome == (409, "conflict")
    assert answer["reason"]
    assert answer["doc"] == {"_id": "a", "_rev": top, "v": 1}
    assert ((await db.record("a"))["revs"], await db.update_seq()) == ([top], seq)


async def test_a_revision_of_another_document_is_a_conflict(db):
    other = await db.write("other", {})
    await db.write("a", {})
    for doc_id in ("a", "free"):
        assert (await db.put(doc_id, {"_rev": other})).error == (409, "conflict")
    assert (await db.get("free")).status == 404


async def test_reject_refuses_a_clash_and_lists_it(db):
    base, top = await db.fork("a", {"t": 0, "p": {"x": 0}}, {"t": 1, "k": 1})
    mine = {"_rev": base, "t": 2, "p": {"x": 1}, "k": 2, "free": 1}
    answer = await db.put("a", mine, on_conflict="reject")
    assert answer.error == answer.outcome == (409, "conflict")
    assert answer["doc"]["_rev"] == top
    assert sorted(answer["clashes"], key=lambda clash: clash["path"]) == [
        {"path": "/k", "reason": "both_added"},
        {"path": "/p", "reason": "changed_removed"},
        {"path": "/t", "reason": "both_changed"},
    ]
    assert (await db.record("a"))["revs"] == [top, base]


async def test_reject_lets_a_clean_merge_pass_older_entries(db):
    base, *_ = await db.fork("a", {"t": 0}, {"t": 1}, {"t": 2})
    answer = await db.put("a", {"_rev": base, "t": 0, "u": 1}, on_conflict="reject")
    assert answer.outcome == (201, "merged")


@pytest.mark.parametrize("method", ["PUT", "PATCH", "DELETE"])
@pytest.mark.parametrize("way", ["merge=false", "If-Match"])
async def test_strict_writes_need_the_top(db, method, way):
    async def write(rev):
        options = {"rev": rev, "merge": False}
        if way == "If-Match":
            options = {"headers": {"If-Match": f'"{rev}"'}}
        if method == "PATCH":
            return await db.patch("a", {"y": 1}, **options)
        return await db.request(method, "a", {"y": 1} if method == "PUT" else None, **options)

    base, top = await db.fork("a", {}, {"x": 1})
    refused = await write(base)
    assert refused.error == (409, "conflict")
    assert refused["doc"]["_rev"] == await db.top("a") == top
    assert (await write(top))["status"] == "ok"


async def test_a_retried_put_changes_nothing(db):
    key = {"Idempotency-Key": "k1"}
    first = await db.write("a", {"v": 1}, headers=key)
    await db.write("a", {"v": 2}, first)
    before = await db.record("a"), await db.update_seq()
    assert await db.write("a", {"v": 1}, headers=key) == first
    assert (await db.record("a"), await db.update_seq()) == before


async def test_a_retried_merge_answers_with_the_clients_own_revision(db):
    key = {"Idempotency-Key": "k1"}
    base, _ = await db.fork("a", {}, {"x": 1})
    own = await db.write("a", {"y": 1}, base, headers=key)
    before = await db.record("a")
    answer = await db.put("a", {"_rev": base, "y": 1}, headers=key)
    assert (*answer.outcome, answer["rev"]) == (201, "merged", own)
    assert await db.record("a") == before


async def test_a_retried_post_makes_one_document(db):
    keys = ["k1", "k1", "k2"]
    first, retry, other = [await db.post("", {}, headers={"Idempotency-Key": k}) for k in keys]
    assert (retry.status, retry["id"], retry["rev"]) == (201, first["id"], first["rev"])
    assert other["id"] != first["id"]
    assert (await db.get())["doc_count"] == 2


async def test_retries_that_race_apply_a_patch_once(db):
    await db.write("a", {"log": []})
    append = [{"op": "add", "path": "/log/-", "value": 1}]
    tries = [db.patch("a", append, headers={"Idempotency-Key": "k1"}) for _ in range(8)]
    assert {answer.status for answer in await asyncio.gather(*tries)} == {201}
    assert await db.data("a") == {"log": [1]}


async def test_a_retried_patch_succeeds_though_it_no_longer_applies(db):
    await db.write("a", {"x": 1})
    for _ in range(2):
        answer = await db.patch(
            "a", [{"op": "remove", "path": "/x"}], headers={"Idempotency-Key": "k1"}
        )
        assert answer.status == 201


async def test_a_retried_delete_succeeds(db):
    rev = await db.write("a", {})
    first, retry = [await db.delete("a", rev=rev, headers={"Idempotency-Key": "k"}) for _ in "12"]
    assert (retry.status, retry["rev"]) == (200, first["rev"])
    assert await db.top("a") == first["rev"]


async def test_a_retried_create_does_not_undo_a_delete(db):
    key = {"Idempotency-Key": "k1"}
    await db.remove("a", await db.write("a", {}, headers=key))
    assert (await db.put("a", {}, headers=key)).status == 201
    assert (await db.get("a"))["reason"] == "deleted"


async def test_a_retried_bulk_write_changes_nothing(db):
    body = {"docs": [{"_id": "a"}, {"v": 1}, {"v": 1}]}
    first, retry = [
        await db.post("_bulk_docs", body, headers={"Idempotency-Key": "k1"}) for _ in range(2)
    ]
    assert retry.body == first.body
    assert (await db.get())["doc_count"] == 3


async def test_a_key_belongs_to_one_document(db):
    for doc_id in "ab":
        await db.write(doc_id, {"v": doc_id}, headers={"Idempotency-Key": "k1"})
    assert await db.data("b") == {"v": "b"}


async def test_a_refused_write_does_not_use_up_its_key(db):
    key = {"Idempotency-Key": "k1"}
    rev = await db.write("a", {})
    assert (await db.put("a", {"v": 1}, headers=key)).status == 409
    await db.write("a", {"v": 1}, rev, headers=key)
    assert await db.data("a") == {"v": 1}


async def test_a_write_answers_with_its_document_if_that_is_preferred(db):
    prefer = {"Prefer": "return=representation"}
    assert "doc" not in (await db.put("plain", {})).body
    put = await db.put("a", {"n": 1}, headers=prefer)
    assert put["doc"] == {"_id": "a", "_rev": put["rev"], "n": 1}
    [row] = (await db.post("_bulk_docs", {"docs": [put["doc"] | {"n": 2}]}, headers=prefer)).body
    assert row["doc"] == (await db.get("a")).body
    assert (await db.delete("a", rev=row["rev"], headers=prefer))["doc"]["_deleted"]
