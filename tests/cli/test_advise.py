"""`sofadb advise`."""

import asyncio
import hashlib
import json
import random
import re
import tomllib
from collections import Counter

import pytest
from aiohttp import web

from sofadb.advice import advisor
from sofadb.cli.main import main
from sofadb.client import paging
from tests.http.client import eventually

MON, TUE, WED = (f"2024-05-0{day}T10:00:00Z" for day in (6, 7, 8))
A, B, C = ({"sku": sku, "qty": qty} for qty, sku in enumerate("abc", 1))
CASES = {
    "clean": ({"a": 1, "b": 1}, {"a": 2, "b": 1}, {"a": 1, "b": 2}),
    "tags/1": ({"tags": ["a"]}, {"tags": ["a", "b"]}, {"tags": ["a", "c"]}),
    "tags 2": ({"tags": []}, {"tags": ["b"]}, {"tags": ["c"]}, {"tags": ["d"]}),
    "tags?3": ({"tags": ["a"]}, {"tags": ["b"]}, {"tags": ["c"]}),
    "note": ({"note": "a b c"}, {"note": "A b c"}, {"note": "a b C"}),
    "order": ({"lines": [A, B]}, {"lines": [B, A, C]}, {"lines": [A | {"qty": 9}, B]}),
    "stamp": ({"updatedAt": MON}, {"updatedAt": TUE}, {"updatedAt": WED}),
    "likes": ({"likes": 1}, {"likes": 2}, {"likes": 3}),
}
ADVISED = {
    "time_field": "/updatedAt",
    "rules": {"/tags": "list", "/note": "text", "/lines": "list:sku"},
}


@pytest.fixture
def sofadb(capsys):
    async def run(*arguments):
        code = await asyncio.to_thread(main, list(map(str, arguments)))
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def advise(sofadb):
    async def run(database):
        code, out, err = await sofadb("advise", database.url)
        assert (code, err) == (0, "")
        return out

    return run


@pytest.fixture
async def classic(server):
    await server.put("old", kind="classic")
    return server.database("old")


async def branch(db, doc_id, base, *sides):
    """Leaves as devices push them. A `base` of None is one whose data never came."""
    docs = [] if base is None else [{"_rev": "1-a", **base}]
    for n, side in enumerate(sides):
        docs.append({"_rev": f"2-b{n}", "_revisions": {"start": 2, "ids": [f"b{n}", "a"]}, **side})
    for doc in docs:
        answer = await db.post("_bulk_docs", {"new_edits": False, "docs": [{"_id": doc_id, **doc}]})
        assert answer.status == 201


async def stale(db, doc_id, base, *sides):
    rev = (await db.post("", {"_id": doc_id, **base}))["rev"]
    for side in sides:
        await db.post("", {"_id": doc_id, "_rev": rev, **side})


async def fill(db, write=branch):
    for doc_id, versions in CASES.items():
        await write(db, doc_id, *versions)


def counts(text):
    """Clean, clashing, and without a base."""
    return [int(n) for n in re.findall(r"^# +(\d+) (?:would|lack)", text, re.MULTILINE)]


def paths(text):
    found = re.findall(r'^# +(\d+) (".*?"), as in', text, re.MULTILINE)
    return {json.loads(path): int(count) for count, path in found}


async def switched(db, total):
    """The counts and the paths that a real switch leaves."""

    async def done():
        return not (await db.get()).body.get("switching")

    assert (await db.put("_kind", b'"merging"')).status in (200, 202)
    await eventually(done)
    rows = (await db.get("_conflicts"))["rows"]
    docs = [[op for _, patch in row["conflicts"] for op in patch] for row in rows]
    lost = sum(any(op["reason"] == "no_base" for op in ops) for ops in docs)
    found = [{op["path"] for op in ops if op["reason"] != "no_base"} for ops in docs]
    return [total - len(docs), len(docs) - lost, lost], Counter(p for each in found for p in each)


async def test_it_foretells_a_switch(advise, classic, monkeypatch):
    monkeypatch.setattr(paging, "PAGE", 2)
    await fill(classic)
    await branch(classic, "lost", None, {"a": 1}, {"a": 2})
    await branch(classic, "ended", {}, {"a": 1}, {"_deleted": True})
    files = [{"_attachments": {"f": {"data": data}}} for data in ("YQ==", "Yg==")]
    await branch(classic, "_design/files", {}, *files)
    apart = [{"_id": "apart", "_rev": f"1-{key}", key: 1} for key in "ab"]
    await classic.post("_bulk_docs", {"new_edits": False, "docs": apart})
    text = await advise(classic)
    assert counts(text) == [2, 8, 1]
    assert tomllib.loads(text) == ADVISED
    assert "list settles 2" in text
    assert "counts on a 409" in text
    assert (counts(text), paths(text)) == await switched(classic, 11)


async def test_it_foretells_a_switch_of_random_trees(advise, classic):
    chance = random.Random(1)
    for n in range(60):
        lines = {(f"r{root}",): {"l": [0], "k": 0} for root in range(chance.choice([1, 1, 2]))}
        for step in range(6):
            line = chance.choice(list(lines))
            data = lines[line]
            edit = chance.choice([{"l": [*data["l"], step]}, {"k": step}, {f"k{step}": 1}])
            lines[f"s{step}", *line] = data | edit
        docs = [
            {"_id": str(n), "_revisions": {"start": len(line), "ids": line}, **data}
            | {"_rev": f"{len(line)}-{line[0]}", "_deleted": chance.random() < 0.1}
            for line, data in lines.items()
            if chance.random() < 0.9
        ]
        await classic.post("_bulk_docs", {"new_edits": False, "docs": docs})
    total = len((await classic.get("_conflicts"))["rows"])
    text = await advise(classic)
    assert all(counts(text))
    assert (counts(text), paths(text)) == await switched(classic, total)


async def test_its_policy_does_what_it_says(sofadb, advise, classic, tmp_path):
    await fill(classic)
    text = await advise(classic)
    assert "6 of 8 would merge cleanly" in text
    (file := tmp_path / "policy.toml").write_text(text)
    assert (await sofadb("policy", "set", classic.url, file))[0] == 0
    assert counts(again := await advise(classic)) == [6, 2, 0]
    assert tomllib.loads(again) == ADVISED
    assert await switched(classic, 8) == ([6, 2, 0], {"/tags": 1, "/likes": 1})


@pytest.mark.parametrize("write", [branch, stale])
async def test_entries_are_merged_again_from_the_history(advise, db, write):
    await fill(db, write)
    note = await db.get("note")
    await db.put("note", {"_rev": note["_rev"], "note": "rewritten"}, keep_conflicts=True)
    text = await advise(db)
    assert (counts(text), paths(text)["/tags"]) == ([0, 7, 0], 3)
    assert tomllib.loads(text) == ADVISED
    await db.write("_design/merge", ADVISED)
    assert counts(await advise(db)) == [5, 2, 0]


async def test_an_entry_is_traced_past_later_edits_and_merges(advise, db):
    base = await db.write("doc", {"tags": []})
    await db.write("doc", {"tags": [1]}, base)
    await db.write("doc", {"tags": [], "a": 1}, base)
    await db.edit("doc", b=1)
    await db.write("doc", {"tags": [2]}, base)
    await db.write("doc", {"tags": [], "c": 1}, base)
    text = await advise(db)
    assert (counts(text), tomllib.loads(text)) == ([0, 1, 0], {"rules": {"/tags": "list"}})


async def test_a_resolved_entry_is_not_counted(advise, db):
    await branch(db, "doc", {"l": []}, {"l": [1]}, {"l": [2], "n": 1}, {"l": [], "n": 2})
    doc = await db.get("doc")
    (rev,) = (rev for rev, patch in doc["_conflict_diffs"] if any(o["path"] == "/l" for o in patch))
    await db.post("doc/_resolve", {"rev": doc["_rev"], "resolve": [rev]})
    text = await advise(db)
    assert (paths(text), tomllib.loads(text)) == ({"/n": 1}, {})


async def test_entries_in_a_conflict_field_are_read_too(advise, db):
    await db.write("_design/merge", policy := {"conflict_field": "clashes"})
    await fill(db, stale)
    assert tomllib.loads(await advise(db)) == policy | ADVISED


async def test_no_rule_is_advised_without_a_base_to_try_it_on(advise, db, classic):
    await stale(db, "note", *CASES["note"])
    await branch(classic, "note", *CASES["note"])
    await db.put("_retention", {"body_days": 0, "min_bodies": 1})
    for each in (db, classic):
        await each.post("_compact", {})
        text = await advise(each)
        assert (counts(text), tomllib.loads(text)) == ([0, 0, 1], {})


async def test_it_writes_nothing(advise, db, classic):
    async def state(each):
        local = await each.get("_local_docs", include_docs=True)
        return await each.update_seq(), local["rows"]

    for each in (db, classic):
        await fill(each)
        await each.put("_local/mine", {"a": 1})
        before = await state(each)
        await advise(each)
        assert await state(each) == before


async def test_a_couchdb_is_read_by_its_own_routes(sofadb, classic, aiohttp_raw_server):
    async def couchdb(request):
        assert request.method == "GET"
        if not (path := request.rel_url.raw_path.removeprefix("/old").lstrip("/")):
            return web.json_response({"db_name": "old"})
        assert not path.endswith(("_conflicts", "_history", "_record"))
        answer = await classic.get(path, headers={"Accept": "application/json"}, **request.query)
        return web.json_response(answer.body, status=answer.status)

    await fill(classic)
    await classic.post("_bulk_docs", {"docs": [{"_id": f"d{n}"} for n in range(150)]})
    _, text, _ = await sofadb("advise", (await aiohttp_raw_server(couchdb)).make_url("/old"))
    assert (counts(text), tomllib.loads(text)) == ([1, 7, 0], ADVISED)
    assert "Replication carries no ancestor's data" in text


async def test_the_present_policy_holds_and_is_kept(advise, classic):
    source = (
        'def merge(base, older, newer, context):\r\n\t"""\\\\ é"""\n'
        '\treturn newer if context["id"] == "likes" else None # "'
    )
    policy = {
        "require_resolve": True,
        "priority": ["a\nb"],
        "time_field": "/at",
        "rules": {"/note": "atomic", "/lines": "list:sku"},
        "scripts": [{"name": "likes", "source": source}],
        "schema": {"properties": {"a.b": {"maximum": 1e30, "minimum": -(2**70)}, "": {}}},
    }
    await classic.write("_design/merge", policy)
    await fill(classic)
    text = await advise(classic)
    assert tomllib.loads(text) == policy | {"rules": policy["rules"] | {"/tags": "list"}}
    assert (counts(text), paths(text)) == await switched(classic, 8)


async def test_a_policy_with_a_null_is_printed_as_json(sofadb, db):
    await db.write("_design/merge", policy := {"schema": {"default": None}})
    code, out, err = await sofadb("advise", db.url)
    assert (code, json.loads(out)) == (0, policy)
    assert "counts on a 409" in err


@pytest.mark.parametrize(
    ("key", "values"),
    [
        ("due", (MON, TUE, WED)),
        ("updates", (1, 2, 3)),
        ("updatedAt", (WED, MON, TUE)),
        ("lines", ([A], [A | {"qty": 5}], [A | {"qty": 6}])),
        ("lines", ([A], [A | {"sku": "x"}], [A | {"sku": "y"}])),
        ("*", ([], [1], [2])),
    ],
)
async def test_rules_that_would_only_hide_a_clash_are_not_advised(advise, classic, key, values):
    await branch(classic, "doc", *({key: value} for value in values))
    text = await advise(classic)
    assert (paths(text), tomllib.loads(text)) == ({f"/{key}": 1}, {})


async def test_a_rule_that_spoils_a_clean_merge_is_dropped(advise, classic):
    await branch(classic, "helped", {"l": []}, {"l": [1]}, {"l": [2]})
    sides = ({"l": [{"id": 1, **item}]} for item in ({}, {"a": 1}, {"b": 1}))
    await branch(classic, "spoilt", *sides)
    assert tomllib.loads(await advise(classic)) == {}


async def test_odd_keys_stay_text(sofadb, advise, classic, tmp_path):
    keys = ["", "a/b~c", 'q"\\', "x\nmode = 'off'", "\x1b[2J\x7f\x9b\0", "é\u2028😀\U000e0001"]
    sides = (dict.fromkeys(keys, items) for items in ([], [1], [2]))
    await branch(classic, "id\nmode = 'off'\x1b", *sides)
    text = await advise(classic)
    assert all(line.isprintable() for line in text.split("\n"))
    pointers = ["/" + key.replace("~", "~0").replace("/", "~1") for key in keys]
    assert tomllib.loads(text) == {"rules": dict.fromkeys(pointers, "list")}
    (file := tmp_path / "policy.toml").write_text(text)
    await sofadb("policy", "set", classic.url, file)
    assert await switched(classic, 1) == ([1, 0, 0], {})


async def test_only_the_commonest_paths_are_remembered(advise, classic, monkeypatch):
    monkeypatch.setattr(advisor, "MAX_PATHS", 2)
    for n in range(12):
        await branch(classic, f"d{n}", {}, {f"k{n}": 1, "z": 1}, {f"k{n}": 2, "z": 2})
    text = await advise(classic)
    assert (len(paths(text)), paths(text)["/z"]) == (2, 12)
    assert "at least" in text


async def test_failures_are_one_line_without_the_password(sofadb, server, db, classic):
    await db.write("doc", {})
    await classic.write("_design/merge", {"views": {}})
    for url, reason in [
        ("me:hunter2@nowhere", "a URL must look like"),
        (server.url, "names no database"),
        (f"{server.url}/missing", "not exist"),
        (f"{server.url}/_up", "is not a database"),
        (f"{db.url}/doc", "is a document"),
        (classic.url, "a switch is refused"),
    ]:
        code, out, err = await sofadb("advise", url)
        assert (code, out, err.count("\n")) == (2, "", 1)
        assert reason in err
        assert "hunter2" not in err


async def test_logins(sofadb, start_server):
    server = await start_server(
        admins={"me": f"-hashed-{hashlib.sha1(b'hunter2salt').hexdigest()},salt"}
    )
    url = server.url.replace("://", "://me:hunter2@") + "/db"
    await server.put("db", headers={"Authorization": "Basic bWU6aHVudGVyMg=="})
    for each, expected in ((url, 0), (url.replace("me:", "you:"), 2), (f"{server.url}/db", 2)):
        code, out, err = await sofadb("advise", each)
        assert (code, err.count("\n")) == (expected, expected // 2)
        assert "hunter2" not in out + err
