"""`_clashes`, `_advice`, and resolving some paths of an entry."""

import pytest

from tests.http.couch import leaf, push
from tests.scope.team import start_team

POLICY = "_design/merge"
TAGS = {"tags": ["a"]}, {"tags": ["a", "b"]}, {"tags": ["a", "c"]}


@pytest.fixture
async def classic(server):
    await server.put("old", kind="classic")
    return server.database("old")


async def branch(db, doc_id, base, *sides):
    if base is not None:
        await push(db, leaf(doc_id, "a", **base))
    for name, side in zip("bcd", sides, strict=False):
        await push(db, leaf(doc_id, "a" + name, **side))


async def clashes(db, doc_id="doc") -> dict:
    return {each["path"]: each for each in (await db.get(f"{doc_id}/_clashes")).body["clashes"]}


def sides(clash, field="value") -> list:
    return [
        side and side.get(field) for side in (clash["base"], clash["current"], *clash["others"])
    ]


async def test_each_value_comes_with_the_revision_that_wrote_it(start_server):
    team = await start_team(start_server, None)
    first = await team.root.write("doc", {"n": 2**64, "other": 0})
    base = await team.bob.edit("doc", other=1)
    lost = await team.ann.edit("doc", n=1)
    entry = await team.root.edit("doc", other=2)
    won = await team.bob.write("doc", {"n": 2, "other": 1}, base)
    await team.ann.patch("doc", {"other": 3})
    clash = (await clashes(team.bob))["/n"]
    assert sides(clash) == [2**64, 2, 1]
    assert sides(clash, "rev") == [first, won, lost]
    assert sides(clash, "user")[1:] == ["bob", "ann"]
    assert sides(clash, "entry") == [None, None, entry]
    history = {row["rev"]: row["timestamp"] for row in await team.root.history("doc")}
    assert sides(clash, "timestamp") == [history[rev] for rev in (first, won, lost)]


async def test_a_missing_value_is_told_from_null(db):
    await db.fork("doc", {"gone": None}, {"new": None}, {"gone": 1, "new": 1})
    found = await clashes(db)
    assert found["/new"]["base"] == {}
    assert found["/new"]["others"][0]["value"] is found["/gone"]["base"]["value"] is None
    assert "value" not in found["/gone"]["others"][0]


@pytest.mark.parametrize("kind", ["merging", "classic"])
@pytest.mark.parametrize("base", [{"n": 0}, None])
async def test_pushed_branches_show_their_base_if_it_came(server, kind, base):
    await server.put("pushed", kind=kind)
    db = server.database("pushed")
    await branch(db, "doc", base, {"n": 1}, {"n": 2}, {"n": 3})
    was, *now = sides((await clashes(db))["/n"])
    assert (was, sorted(now)) == (base and 0, [1, 2, 3])


async def test_leaves_are_merged_as_a_switch_would_and_nothing_is_written(classic):
    await classic.write(POLICY, {"rules": {"/tags": "list"}})
    extras = {"a": 0, "n": 0}, {"a": 1, "n": 1}, {"a": 0, "n": 2}
    await branch(classic, "doc", *(tags | extra for tags, extra in zip(TAGS, extras, strict=True)))
    seq, found = await classic.update_seq(), (await classic.get("doc/_clashes")).body
    assert found["data"] == TAGS[2] | extras[2]
    assert found["proposal"] == {"tags": ["a", "b", "c"], "a": 1, "n": 2}
    assert [sides(clash) for clash in found["clashes"]] == [[0, 2, 1]]
    assert sides(found["clashes"][0], "rev")[1:] == [found["rev"], *found["resolve"]]
    assert await classic.update_seq() == seq
    await classic.put("_kind", b'"merging"')
    assert (await classic.get("doc/_clashes"))["data"] == found["proposal"]


async def test_a_design_document_that_is_no_policy_stops_advice_but_no_proposal(classic):
    await classic.write(POLICY, {"rules": 5})
    await branch(classic, "doc", {}, {"a": 1}, {"b": 1})
    assert (await classic.get("doc/_clashes"))["proposal"] == {"a": 1, "b": 1}
    assert "a switch is refused until _design/merge" in (await classic.get("_advice"))["reason"]


async def test_a_document_without_clashes_has_none_and_a_deleted_one_is_not_found(db):
    rev = await db.write("doc", {"n": 1})
    answer = await db.get("doc/_clashes")
    assert answer.body == {"rev": rev, "data": {"n": 1}, "resolve": [], "clashes": []}
    await db.remove("doc", rev)
    assert (await db.get("doc/_clashes")).error == (404, "not_found")


@pytest.mark.parametrize("kind", ["merging", "classic"])
async def test_advice_names_the_rules_that_settle_clashes(server, kind):
    await server.put("advised", kind=kind)
    db = server.database("advised")
    await db.write(POLICY, {"rules": {"/x": "max"}})
    await branch(db, "tags", *TAGS)
    await branch(db, "likes", {"n": 1}, {"n": 2}, {"n": 3})
    await branch(db, "orphan", None, {"m": 1}, {"m": 2})
    assert (await db.get("_advice")).body == {
        "before": {"clean": 0, "clashing": 2, "no_base": 1},
        "after": {"clean": 1, "clashing": 1, "no_base": 1},
        "paths": [
            {"path": "/n", "count": 1, "example": "likes", "rule": None, "settled": 0},
            {"path": "/tags", "count": 1, "example": "tags", "rule": "list", "settled": 1},
        ],
        "partial": False,
        "policy": {"rules": {"/x": "max"}},
        "advised": {"rules": {"/x": "max", "/tags": "list"}},
    }


@pytest.mark.parametrize("stale", [False, True])
async def test_resolving_one_path_leaves_the_entrys_others_open(db, stale):
    _, loser, _ = await db.fork("doc", *({"a/b": n, "c": n} for n in range(3)))
    rev = await db.top("doc")
    if stale:
        await db.patch("doc", {"late": True})
    answer = await db.post("doc/_resolve", {"rev": rev, "resolve": [loser], "paths": ["/a~1b"]})
    assert answer["status"] == ("merged" if stale else "ok")
    assert {path: sides(each) for path, each in (await clashes(db)).items()} == {"/c": [0, 2, 1]}
    last = {"rev": await db.top("doc"), "resolve": [loser], "paths": ["/c"]}
    await db.post("doc/_resolve", last)
    assert await db.entries("doc") == []


async def test_a_resolved_path_stays_so_on_a_replica_that_edited_meanwhile(server, db):
    _, loser, _ = await db.fork("doc", *({"a": n, "b": n} for n in range(3)))
    await server.post("_replicate", {"source": "db", "target": "copy", "create_target": True})
    copy = server.database("copy")
    await copy.patch("doc", {"late": True})
    await db.post("doc/_resolve", {"rev": await db.top("doc"), "resolve": [loser], "paths": ["/a"]})
    await server.post("_replicate", {"source": "db", "target": "copy"})
    assert list(await clashes(copy)) == ["/b"]


async def test_paths_must_be_pointers_and_a_classic_database_takes_none(classic):
    await branch(classic, "doc", {"n": 0}, {"n": 1}, {"n": 2})
    found = (await classic.get("doc/_clashes")).body
    for path, named in {"n": "not a JSON Pointer", "/n": "whole leaves"}.items():
        body = {"rev": found["rev"], "resolve": found["resolve"], "paths": [path]}
        answer = await classic.post("doc/_resolve", body)
        assert (answer.status, named in answer["reason"]) == (400, True)
