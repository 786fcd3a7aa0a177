"""`sofadb policy`."""

import asyncio
import json
from pathlib import Path

import pytest

from sofadb.cli.main import main
from sofadb.history.policy import POLICY_ID
from tests.processes import CHECKOUT

PASS = "def merge(base, older, newer, context):\n    return None\n"


@pytest.fixture
def policy(db, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(action, *files, url=db.url):
        return asyncio.to_thread(main, ["policy", action, url, *files])

    return run


async def test_what_show_prints_can_be_set_again(policy, db, capsys):
    assert await policy("show") == 0
    assert capsys.readouterr().out == "{}\n"
    rev = await db.write(POLICY_ID, {"priority": ["é"]})
    await policy("show")
    Path("saved").write_text(capsys.readouterr().out, "utf-16")
    await db.write(POLICY_ID, {"mode": "off"}, rev)
    assert await policy("set", "saved") == 0
    assert await db.data(POLICY_ID) == {"priority": ["é"]}


async def test_a_stale_rev_is_ignored_also_after_a_delete(policy, db):
    rev = await db.write(POLICY_ID, {})
    await db.remove(POLICY_ID, rev)
    Path("p.json").write_text(json.dumps({"_id": POLICY_ID, "_rev": rev, "mode": "off"}))
    assert await policy("set", "p.json") == 0
    assert await db.data(POLICY_ID) == {"mode": "off"}


async def test_scripts_are_found_beside_the_policy_file(policy, db):
    Path("conf").mkdir()
    Path("conf/a.py").write_text(PASS, "utf-8-sig", newline="\r\n")
    Path("conf/p.toml").write_text('scripts = ["a.py", {name = "b", file = "a.py"}]', "utf-8-sig")
    assert await policy("set", "conf/p.toml") == 0
    assert await db.data(POLICY_ID) == {"scripts": [{"name": n, "source": PASS} for n in "ab"]}


async def test_scripts_added_at_once_all_stay_and_a_namesake_is_replaced(policy, db):
    await db.write(POLICY_ID, {"priority": ["hq"]})
    for name in "abc":
        Path(f"{name}.py").write_text(PASS)
    assert await asyncio.gather(*(policy("add-script", f"{n}.py") for n in "abc")) == [0, 0, 0]
    expected = await db.data(POLICY_ID)
    assert sorted(script["name"] for script in expected["scripts"]) == ["a", "b", "c"]
    assert expected["priority"] == ["hq"]

    first = expected["scripts"][0]
    first["source"] += "# edited\n"
    Path(f"{first['name']}.py").write_text(first["source"])
    assert await policy("add-script", f"{first['name']}.py") == 0
    assert await db.data(POLICY_ID) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "p.toml is empty"),
        ("mode = ", "p.toml is not valid TOML"),
        ("moed = 'off'", "moed"),
        ("rules.'/a' = 'sum'", "unknown rule 'sum'"),
        ("schema.const = 2020-01-01", "quote it"),
        ("scripts = ['gone.py']", "cannot read gone.py"),
        ("scripts = [{file = 'a.py', source = ''}]", "both file and source"),
        ("scripts = [{name = 'a', source = 'def'}]", "SyntaxError"),
    ],
)
async def test_a_bad_policy_is_explained_and_not_stored(policy, db, capsys, text, message):
    Path("p.toml").write_text(text)
    assert await policy("set", "p.toml") == 2
    assert message in capsys.readouterr().err
    assert not await db.has(POLICY_ID)


async def test_a_missing_database_is_not_shown_as_the_default_policy(policy, db, capsys):
    assert await policy("show", url=db.url + "x") == 2
    assert capsys.readouterr().out == ""


async def test_show_warns_of_a_policy_that_clashed(policy, db, capsys):
    await db.fork(POLICY_ID, {}, {"priority": ["a"]}, {"priority": ["b"]})
    assert await policy("show") == 0
    out, err = capsys.readouterr()
    assert json.loads(out) == {"priority": ["b"]}
    place = f"{POLICY_ID}/_conflicts"
    assert err == f"sofadb: edits of this policy clashed: see {db.url}/{place}\n"
    assert len((await db.get(place))["conflicts"]) == 1


async def test_show_warns_of_a_policy_that_is_not_in_use(policy, db, capsys):
    record = {"id": POLICY_ID, "revs": ["1-a"], "data": {"rules": {"/a": "sum"}}}
    await db.post("_push", {"records": [record]})
    assert await policy("show") == 0
    out, err = capsys.readouterr()
    assert json.loads(out) == record["data"]
    assert err.startswith("sofadb: this policy is not in use: ") and "unknown rule 'sum'" in err


async def test_the_recommended_policy_merges_as_its_comments_say(policy, db):
    assert await policy("set", str(CHECKOUT / "conf" / "policy.toml")) == 0
    sides = [{"list": [n], "n": n, "updatedAt": time} for n, time in ((1, 9), (2, 5))]
    await db.fork("doc", {"list": [], "n": 0, "updatedAt": 0}, *sides)
    doc = (await db.get("doc")).body
    assert (doc["list"], doc["n"], doc["updatedAt"], len(doc["clashes"])) == ([2, 1], 1, 9, 1)
