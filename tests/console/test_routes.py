"""What the server does for the console: its files, and the playground's merge."""

import pytest

SIDES = {"base": {"n": 5, "gone": 0}, "older": {"n": 7}, "newer": {"n": 6, "gone": 1}}
COUNTER = {"rules": {"/n": "counter"}}


@pytest.mark.parametrize(
    ("path", "kind"), [("_utils", "text/html"), ("_utils/views/login.js", "text/javascript")]
)
async def test_files_come_with_a_strict_policy(server, path, kind):
    async with server.open("GET", path) as response:
        policy, tag = response.headers["Content-Security-Policy"], response.headers["ETag"]
        assert (response.status, response.content_type) == (200, kind)
    assert "default-src 'none'" in policy
    assert "unsafe" not in policy
    async with server.open("GET", path, headers={"If-None-Match": tag}) as response:
        assert response.status == 304


@pytest.mark.parametrize("name", ["absent.js", "views", "..%2Fversion.py"])
async def test_only_the_consoles_files_are_served(server, name):
    assert (await server.get(f"_utils/{name}")).error == (404, "not_found")


async def test_a_trial_gives_the_result_and_clashes_and_writes_nothing(server, db):
    answer = (await db.post("_try_merge", SIDES)).body
    assert answer["result"] == {"n": 6, "gone": 1}
    assert sorted(answer["clashes"], key=lambda clash: clash["path"]) == [
        {"path": "/gone", "reason": "changed_removed"},
        {"path": "/n", "reason": "both_changed", "older": 7},
    ]
    assert (await server.get("db")).body["update_seq"] == 0


async def test_a_trial_uses_the_stored_policy_unless_it_brings_one(db):
    await db.put("_design/merge", COUNTER)
    assert (await db.post("_try_merge", SIDES)).body["result"]["n"] == 8
    assert (await db.post("_try_merge", SIDES | {"policy": {}})).body["result"]["n"] == 6


async def test_a_failing_script_gives_its_traceback(db):
    script = {"name": "bad", "source": "def merge(base, older, newer, context):\n    1 / 0"}
    answer = await db.post("_try_merge", SIDES | {"policy": {"scripts": [script]}})
    assert (answer.status, answer.body["script"]) == (409, "bad")
    assert "line 2" in answer.body["traceback"]


@pytest.mark.parametrize(
    ("change", "status", "named"),
    [
        ({"older": []}, 400, "older"),
        ({"base": {"_deleted": True}}, 400, "base"),
        ({"policy": {"rules": {"/n": "sum"}}}, 400, "sum"),
        ({"policy": {"schema": {"required": ["x"]}}}, 403, "newer"),
        ({"polcy": {}}, 400, "polcy"),
    ],
)
async def test_a_bad_trial_names_its_fault(db, change, status, named):
    answer = await db.post("_try_merge", SIDES | change)
    assert answer.status == status
    assert named in answer.body["reason"]
