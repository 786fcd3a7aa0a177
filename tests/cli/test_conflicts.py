"""`sofadb log`, `conflicts` and `resolve`."""

import asyncio
import json
import os
import signal
import sys
from contextlib import asynccontextmanager, suppress
from subprocess import PIPE

import pytest

from sofadb.cli.excerpts import excerpts
from sofadb.cli.main import main
from sofadb.client import paging
from tests.cli.screen import on_terminal

BIG = 2**70 + 1


@pytest.fixture
def sofadb(db, capsys):
    async def run(command, path="", *flags):
        code = await asyncio.to_thread(main, [command, f"{db.url}/{path}", *flags])
        return code, "".join(capsys.readouterr())

    return run


async def clash(db, doc_id, *versions):
    """The last version is current, and each of the others is an entry. Returns their revisions."""
    base = await db.write(doc_id, {})
    return [(await db.put(doc_id, {"_rev": base, **each}))["rev"] for each in versions]


@asynccontextmanager
async def asked(url):
    """`sofadb resolve` on a terminal, once it has put its first question."""
    async with on_terminal("resolve", url) as screen:
        await screen.wait_for("[q]uit?")
        yield screen.process, screen.type


async def test_log_shows_merges_diffs_and_deletes(sofadb, db):
    await clash(db, "_design/a", {"n": 1}, {"n": BIG})
    await db.remove("_design/a", (await db.get("_design/a"))["_rev"])
    code, text = await sofadb("log", "_design/a")
    assert code == 0
    assert text.splitlines()[0].endswith("test  deleted")
    assert "merge of 2-" in text
    assert f"  - /n: 1\n  + /n: {BIG}\n" in text


async def test_listings_go_on_past_a_page(sofadb, db, monkeypatch):
    monkeypatch.setattr(paging, "PAGE", 2)
    assert await sofadb("conflicts") == (0, "no conflicts\n")
    for doc_id in "abcde":
        await clash(db, doc_id, {"n": 1}, {"n": 2})
    code, text = await sofadb("conflicts", "", "--json")
    assert (code, [row["id"] for row in json.loads(text)]) == (1, list("abcde"))
    history = (await db.get("a/_history", diff=True))["revisions"]
    assert json.loads((await sofadb("log", "a", "--json"))[1]) == history
    assert json.loads((await sofadb("log", "a", "--json", "-n", "3"))[1]) == history[:3]


async def test_text_is_safe_and_long_values_show_where_they_differ(sofadb, db):
    key, long = "\x1b[2J", "x" * 500
    await clash(db, "%1B", {key: long + "one\x9b"}, {key: long + "two"})
    for command, path in (("conflicts", ""), ("log", "%1B")):
        _, text = await sofadb(command, path)
        assert text.replace("\n", "").isprintable()
        assert "xone" in text and "xtwo" in text and long not in text
        assert long in (await sofadb(command, path, "--full"))[1]


@pytest.mark.parametrize(
    ("flags", "chosen"),
    [
        (["--keep"], {"a": 2, "b": 2}),
        (["--take"], {"a": BIG, "b": 1}),
        (["--set", '/a="x=y"', "--keep"], {"a": "x=y", "b": 2}),
        (["--set", "/a=null", "--set", f"/b={BIG}"], {"a": None, "b": BIG}),
    ],
)
async def test_flags_decide_and_touch_nothing_else(sofadb, db, flags, chosen):
    await clash(db, "d", {"a": BIG, "b": 1}, {"a": 2, "b": 2, "big": BIG})
    rev = (await db.get("d"))["_rev"]
    await db.put("d/file", b"bytes", rev=rev, headers={"Content-Type": "text/plain"})
    files = (await db.get("d"))["_attachments"]
    assert (await sofadb("resolve", "d", *flags))[0] == 0
    doc = (await db.get("d")).body
    assert doc == {"_id": "d", "_rev": doc["_rev"], "_attachments": files, "big": BIG, **chosen}


async def test_entries_that_are_not_named_stay(sofadb, db):
    first, *_ = await clash(db, "d", {"n": 1}, {"n": 2}, {"n": 3})
    assert (await sofadb("resolve", "d", "--take"))[0] == 2
    code, text = await sofadb("resolve", "d", "--take", first[:10], "--json")
    outcome = json.loads(text)
    assert (code, outcome["data"], outcome["resolved"]) == (1, {"n": 1}, [first])
    assert [patch[0]["value"] for _, patch in outcome["conflicts"]] == [2]


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        (["resolve", "d"], "--keep, --take or --set"),
        (["resolve", "d", "--set", "/a=Oslo"], "needs its quotes"),
        (["resolve", "d", "--set", "/typo=1"], "path of a clash"),
        (["resolve", "d", "--set", "/a=1"], "no whole entry"),
        (["resolve", "d", "--keep", "--rev", "1-a"], "look again"),
        (["log", ""], "names no document"),
        (["log", "absent"], "missing"),
        (["conflicts", "d"], "leave out its id"),
    ],
)
async def test_a_mistake_is_explained_and_writes_nothing(sofadb, db, arguments, hint):
    await clash(db, "d", {"a": 1, "b": 1}, {"a": 2, "b": 2})
    before = (await db.get("d")).body
    code, text = await sofadb(*arguments)
    assert code == 2 and hint in text
    assert (await db.get("d")).body == before


async def test_an_edit_made_during_the_questions_is_not_lost(db):
    await clash(db, "d", {"a": 1, "b": 1}, {"a": 2, "b": 2})
    async with asked(f"{db.url}/d") as (process, press):
        await db.put("d", (await db.get("d")).body | {"b": 3, "new": 1}, keep_conflicts=True)
        press(f"what\no\nt\nnot json\nt\n{BIG}\n")
        assert await process.wait() == 1
    doc = (await db.get("d")).body
    assert (doc["a"], doc["b"], doc["new"]) == (1, BIG, 1)
    assert [step["value"] for _, patch in doc["_conflict_diffs"] for step in patch] == [3]


async def test_quitting_and_ctrl_c_write_nothing(db):
    await clash(db, "d", {"a": 1, "b": 1}, {"a": 2, "b": 2})
    before = (await db.get("d")).body
    async with asked(f"{db.url}/d") as (process, press):
        press("o\nq\n")
        assert await process.wait() == 1
    async with asked(f"{db.url}/d") as (process, _):
        # Python misses a signal that falls between a prompt and its read, so press it again.
        while process.returncode is None:
            process.send_signal(signal.SIGINT)
            with suppress(TimeoutError):
                await asyncio.wait_for(process.wait(), 5)
        assert await process.wait() == 130
    assert (await db.get("d")).body == before


async def test_a_reader_that_has_left_is_no_error(db):
    await db.write("d", {"n": 1})
    reader, writer = os.pipe()
    os.close(reader)
    command = (sys.executable, "-m", "sofadb", "log", f"{db.url}/d")
    process = await asyncio.create_subprocess_exec(*command, stdout=writer, stderr=PIPE)
    os.close(writer)
    assert (await process.communicate(), process.returncode) == ((None, b""), 141)


async def test_conflicts_and_resolve_under_a_conflict_field(sofadb, db):
    await db.write("_design/merge", {"conflict_field": "clashes"})
    await clash(db, "a", {"n": 1}, {"n": 2})
    code, text = await sofadb("conflicts")
    assert (code, "/n" in text) == (1, True)
    assert (await sofadb("resolve", "a", "--take"))[0] == 0
    assert await db.data("a") == {"n": 1}


@pytest.mark.parametrize("middle", ["", "".join(map(str, range(9000)))], ids=["edits", "insertion"])
def test_every_difference_in_a_long_value_is_shown(middle):
    x, y = "x" * 500, "y" * 500
    one, other = excerpts(f"{x}one{x}{y}three{y}", f"{x}two{x}{middle}{y}four{y}!")
    assert "xonex" in one and "ythreey" in one and len(one) < 200
    assert "xtwox" in other and "yfoury" in other and other.endswith("y!") and len(other) < 700
