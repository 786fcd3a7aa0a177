"""Merge scripts: what they are given, what they may answer, and what they cannot do."""

import asyncio

import pytest

from tests.policies import CASH_OR_CARD, ENDLESS, JOIN, POLICY, scripts


async def clash(db, doc_id="a"):
    """The answer to a write of "goo" that clashes with "foo"."""
    base, _ = await db.fork(doc_id, {"v": ""}, {"v": "foo"})
    return await db.put(doc_id, {"v": "goo"}, rev=base)


async def open_paths(db):
    return [op["path"] for _, patch in await db.entries("a") for op in patch]


async def test_the_first_script_to_answer_settles_the_merge(db):
    await db.write(POLICY, scripts(passes="return None", joins=JOIN, unreached="1 / 0"))
    assert (await clash(db)).outcome == (201, "merged")
    assert (await db.data("a"), await db.entries("a")) == ({"v": "foo + goo"}, [])


async def test_if_all_pass_the_rules_result_stands(db):
    await db.write(POLICY, scripts(meddles="context['merged']['v'] = 1", passes="pass"))
    await clash(db)
    assert (await db.data("a"), await open_paths(db)) == ({"v": "goo"}, ["/v"])


async def test_a_script_sees_the_sides_and_the_rules_result(db):
    policy = scripts(shows="return {'sides': [base, older, newer], **context}")
    await db.write(POLICY, policy | {"rules": {"/n": "counter"}})
    sides = [{"n": 0, "t": "é"}, {"n": 2**70, "t": "😀"}, {"n": 1, "t": None}]
    await db.fork("a", *sides)
    seen = await db.data("a")
    assert [each["path"] for each in seen.pop("clashes")] == ["/t"]
    assert seen == {"sides": sides, "id": "a", "merged": {"n": 2**70 + 1, "t": None}}


async def test_scripts_run_at_merges_without_a_clash_but_not_at_plain_writes(db):
    await db.write(POLICY, scripts(empties="return {}"))
    base, _ = await db.fork("a", {}, {"x": 1})
    assert await db.data("a") == {"x": 1}
    await db.write("a", {"y": 1}, base)
    assert await db.data("a") == {}


@pytest.mark.parametrize("left", ["context['clashes']", "['/v']"])
async def test_a_script_may_leave_clashes_open(db, left):
    await db.write(POLICY, scripts(partly=f"return {{**newer, 'seen': True}}, {left}"))
    await clash(db)
    [(_, [op])] = await db.entries("a")
    assert (op["path"], op["value"]) == ("/v", "foo")
    assert await db.data("a") == {"v": "goo", "seen": True}


async def test_a_scripts_result_is_held_to_the_schema(db):
    await db.write(POLICY, scripts(both="return {'cash': 1, 'card': 1}") | {"schema": CASH_OR_CARD})
    await clash(db)
    [(_, patch)] = await db.entries("a")
    assert (await db.data("a"), patch[0]["reason"]) == ({"v": "goo"}, "invalid")


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("raise ValueError('no deal')", "ValueError: no deal (line 2)"),
        (ENDLESS, "Timeout"),
        ("try:\n    while True: pass\nexcept BaseException:\n    return {}", "Timeout"),
        ("heap = []\nwhile True:\n    heap.append('x' * 4_000_000)", "Memory"),
        ("return {'v': 'x' * 10**10}", "Memory"),
        ("return merge(base, older, newer, context)", "Recursion"),
        ("return False", "object"),
        ("return [newer]", "object"),
        ("return newer, None", "object"),
        ("return None, []", "object"),
        ("return newer, [7]", "Pointer"),
        ("return {'v': {1}}", "set"),
        ("return {'v': float('nan')}", "float"),
        ("return {'v': 'x' * 20_000}", "result"),
        ("return {'v': 'x' * 200_000}", "result"),
        ("return {'_deleted': True}", "_deleted"),
        ("newer['v'] = newer\nreturn newer", "Circular"),
        ("for _ in range(30):\n    newer = {'v': newer}\nreturn newer", "result"),
    ],
)
async def test_a_failing_script_refuses_that_one_write(start_server, body, cause):
    server = await start_server(
        script_seconds=1 if cause == "Memory" else 0.2,
        script_memory_bytes=16 << 20,
        max_document_bytes=10_000,
        max_depth=20,
    )
    db = await server.create_database("db")
    policy = scripts(others="return newer if context['id'] != 'a' else None", faulty=body)
    await db.write(POLICY, policy)
    answer = await clash(db)
    assert (answer.status, answer.body.get("script")) == (409, "faulty"), answer
    assert cause in answer["reason"]
    assert (await db.data("a"), len(await db.history("a"))) == ({"v": "foo"}, 2)
    assert (await clash(db, "b")).outcome == (201, "merged")


async def test_other_documents_are_written_and_merged_while_a_script_spins(start_server):
    db = await (await start_server(script_seconds=2)).create_database("db")
    await db.write(POLICY, scripts(spins=f"while context['id'] == 'a':\n    pass\n{JOIN}"))
    base, _ = await db.fork("a", {"v": ""}, {"v": "foo"})
    stuck = asyncio.create_task(db.put("a", {"v": "goo"}, rev=base))
    for number in range(3):
        assert (await clash(db, f"b{number}"))["doc"]["v"] == "foo + goo"
    assert await db.data("a") == {"v": "foo"}
    assert not stuck.done()
    assert (await stuck).status == 409


@pytest.mark.parametrize(
    "body",
    [
        "return {'v': open(FILE).read()}",
        "open(FILE, 'w').write('changed')",
        "from pathlib import Path\nreturn {'v': Path(FILE).read_text()}",
        "import os\nreturn {'v': os.environ['MERGE_TEST']}",
        "import socket",
        "import subprocess",
    ],
)
async def test_a_script_cannot_reach_outside(db, tmp_path, monkeypatch, body):
    monkeypatch.setenv("MERGE_TEST", "private")
    (file := tmp_path / "file").write_text("private")
    await db.write(POLICY, scripts(reaches=body.replace("FILE", repr(str(file)))))
    answer = await clash(db)
    assert (answer.status, answer["script"], file.read_text()) == (409, "reaches", "private")


async def test_clock_randomness_and_state_are_the_same_at_every_call(db):
    source = """
import datetime, random, time
calls = []
def merge(base, older, newer, context):
    calls.append(1)
    return {
        "calls": len(calls),
        "clock": [datetime.datetime.now().year, time.time(), time.monotonic()],
        "dice": [random.random(), random.Random().random()],
        "order": [hash("a"), *set("abcdefgh")],
    }
"""
    await db.write(POLICY, {"scripts": [{"name": "looks", "source": source}]})
    await asyncio.gather(clash(db, "a"), clash(db, "b"))
    await clash(db, "c")
    first = await db.data("a")
    assert first == await db.data("b") == await db.data("c")
    assert (first["calls"], first["clock"][0]) == (1, 2000)


@pytest.mark.parametrize(
    "source",
    [
        "merge = lambda *sides: {'v': 1}",
        "def merge(base, older, newer, context, v=1):\n    return {'v': v}",
        "def fixed(v):\n    return lambda *sides: {'v': v}\nmerge = fixed(1)",
    ],
)
async def test_merge_may_be_any_kind_of_function(db, source):
    await db.write(POLICY, {"scripts": [{"name": "any", "source": source}]})
    assert (await clash(db))["doc"]["v"] == 1
