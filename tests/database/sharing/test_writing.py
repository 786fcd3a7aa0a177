"""Who may write a shared document, and what merges make of its names."""

import asyncio

import pytest

from tests.access.people import basic
from tests.http.client import agree
from tests.http.couch import digest_of, inline, leaf, push, raw
from tests.scope.team import POLICY, SHARING, feed


async def refused(member, *leaves):
    answer = await member.post("_bulk_docs", {"new_edits": False, "docs": leaves})
    return [row["error"] for row in answer.body]


async def test_a_new_document_must_name_its_author_as_a_writer(team):
    for fields in ({}, {"owner": "bob"}, {"readers": "ann"}):
        assert (await team.ann.put("doc", fields)).error == (403, "forbidden")
        assert await refused(team.ann, leaf("doc", "r", **fields)) == ["forbidden"]
    await team.ann.write("doc", {"editors": ["role:member"]})


async def test_the_top_decides_whatever_a_write_names(team):
    names = {"owner": "ann", "editors": ["bob"]}
    await push(team.ann, leaf("doc", "r", **names))
    await team.ann.edit("doc", editors=[], secret=1)
    for rev in ("1-r", None):
        answer = await team.bob.put("doc", names | ({"_rev": rev} if rev else {}))
        assert (answer.status, answer.body.keys()) == (403, {"error", "reason"})
    assert await refused(team.bob, leaf("doc", "rb", **names)) == ["forbidden"]
    assert await refused(team.bob, leaf("doc", "rd", _deleted=True)) == ["forbidden"]
    assert len(await team.ann.history("doc")) == 2


@pytest.mark.parametrize("policy", [{}, {"rules": {"/editors": "atomic"}}, {"mode": "off"}])
async def test_a_merge_gives_back_no_right(team, policy):
    await team.root.edit(POLICY, **policy)
    await push(team.ann, leaf("doc", "r", owner="ann", editors=["bob", "cat"]))
    await team.ann.edit("doc", editors=["cat"])
    await push(team.cat, leaf("doc", "rc", owner="ann", editors=["dan", "bob", "cat"]))
    assert await team.ann.data("doc") == {"owner": "ann", "editors": ["dan", "cat"]}
    assert await team.ann.entries("doc") == []


async def test_nor_does_a_device_that_resolves_for_its_own_branch(team):
    names = {"owner": "ann", "editors": ["bob", "cat"]}
    await push(team.ann, leaf("doc", "r", **names))
    await push(team.ann, leaf("doc", "ra", owner="ann", editors=["cat"], x=1))
    await push(team.cat, leaf("doc", "rc", x=2, **names), leaf("doc", "rad", _deleted=True))
    assert await team.ann.data("doc") == {"owner": "ann", "editors": ["cat"], "x": 2}


async def test_nobody_can_lay_claim_to_an_id(team):
    await push(team.bob, leaf("doc", "b", owner="bob", editors=["ann"]))
    assert await refused(team.ann, leaf("doc", "a", owner="ann", secret=1)) == ["forbidden"]
    await push(team.ann, leaf("mine", "a", owner="ann", p=1))
    await push(team.ann, leaf("mine", "b", owner="ann", readers="cat", q=1))
    assert await team.ann.data("mine") == {"owner": "ann", "p": 1, "q": 1}


async def test_a_tombstone_keeps_its_audience(team):
    await team.ann.remove("doc", await team.ann.write("doc", {"owner": "ann", "readers": "bob"}))
    assert [(await feed(each))[0] for each in (team.bob, team.cat)] == [["-doc"], []]
    assert (await team.bob.put("doc", {"owner": "bob"})).status == 403
    await team.ann.write("doc", {"owner": "ann"})


async def test_who_hands_a_document_over_gets_a_marker_on_their_own_revision(team):
    await push(team.ann, leaf("doc", "r", owner="ann"))
    await push(team.ann, leaf("doc", "ra", owner="bob"))
    row = (await team.ann.get("_changes"))["results"][-1]
    assert row["changes"] == [{"rev": "3-a50fadead"}]


@pytest.mark.parametrize("value", [5, ["bob", 5], {"bob": True}, [["bob"]], "", ["bob", "role:"]])
async def test_a_malformed_field_is_refused_or_if_pushed_grants_nothing(team, value):
    answer = await team.ann.put("doc", {"owner": "ann", "readers": value})
    assert (answer.status, answer["reason"][:8]) == (400, "/readers")
    await push(team.ann, leaf("doc", "r", owner="ann", readers=value))
    assert [await each.has("doc") for each in (team.ann, team.bob)] == [True, False]


async def test_only_a_writers_revs_diff_leaves_anything_behind(team):
    await team.ann.write("doc", {"owner": "ann", "readers": "bob"})
    store = team.server.catalog.store
    before = await store.scan(b"", b"\xff", 500)
    for member in (team.bob, team.cat):
        await member.post("_revs_diff", dict.fromkeys(("doc", "new"), ("2-a", "2-b")))
        await refused(member, leaf("new", "ra", _deleted=True), leaf("new", "rb"))
    assert await store.scan(b"", b"\xff", 500) == before


async def test_only_false_ends_the_sharing(team):
    await team.ann.write("doc", {"owner": "ann"})
    rev = await team.root.top(POLICY)
    assert (await team.root.delete(POLICY, rev=rev)).status == 403
    assert (await team.root.put(POLICY, {}, rev=rev)).status == 403
    line = [rev[2:]]
    for fields in ({}, {"sharing": {"writers": "/x"}}, {"sharing": True}, {"_deleted": True}):
        await push(team.root, leaf(POLICY, line := [*line, f"r{len(line)}"], **fields))
        assert ((await team.root.get())["sharing"], await team.bob.has("doc")) == (SHARING, False)
    await team.root.write(POLICY, {"sharing": False})
    assert await team.bob.has("doc")


async def test_who_takes_a_purged_id_gets_none_of_its_attachments(team):
    rev = await team.ann.write("doc", {"owner": "ann", **inline({"f": b"hidden"})})
    await team.root.post("_purge", {"doc": [rev]})
    stub = {"_attachments": {"f": {"stub": True, "digest": digest_of(b"hidden")}}}
    assert (await team.bob.put("doc", {"owner": "bob", **stub})).status == 412
    await team.bob.write("doc", {"owner": "bob"})
    assert (await raw(team.bob, "_blob", digest=digest_of(b"hidden"))).status == 404


async def test_writers_who_share_a_draft_share_its_attachments_but_no_rights(team):
    names = {"owner": "ann", "editors": "bob"}
    rev = await team.ann.write("doc", names)
    turns, writes = (await team.server.catalog.get("db")).turns, []
    turns.take(["doc"])
    for member, fields in [(team.ann, inline({"f": b"new"})), (team.bob, {"n": 1}), (team.cat, {})]:
        writes.append(asyncio.create_task(member.put("doc", names | fields, rev=rev)))
        async with asyncio.timeout(20):
            while len(turns._waiting["doc"]) < len(writes):
                await asyncio.sleep(0.005)
    turns.release("doc")
    assert [answer.status for answer in await asyncio.gather(*writes)] == [201, 201, 403]


async def test_names_that_merge_against_the_schema_do_not_keep_replicas_apart(team):
    await team.root.edit(POLICY, schema={"properties": {"owner": {"type": "string"}}})
    root = basic(team.server, "root")

    async def replicate(source, target):
        job = {"source": source, "target": target, "create_target": True}
        assert (await root.post("_replicate", job))["summary"]["failures"] == []

    first = await team.root.write("doc", {"owner": "ann"})
    await replicate("db", "copy")
    await team.root.edit("doc", owner="bob")
    assert (await team.root.put("doc", {"owner": "cat"}, rev=first)).error == (409, "conflict")
    await root.database("copy").edit("doc", owner="cat")
    await replicate("db", "copy")
    await replicate("copy", "db")
    assert await agree(team.root, root.database("copy"))


async def test_who_claims_an_id_gets_no_data_from_its_owners_tombstone(team):
    claim = leaf("doc", "b", owner="bob", editors=["ann"])
    await push(team.bob, claim)
    ending = leaf("doc", "ad", _deleted=True, owner="ann", secret=1)
    assert await refused(team.ann, claim, ending) == ["forbidden"]
    assert (await team.bob.get("doc", rev="2-d")).status == 404
    await push(team.ann, claim, leaf("doc", "ae", _deleted=True))
    assert await team.bob.has("doc")
