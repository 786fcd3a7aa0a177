"""The documents in `_users`."""

import hashlib

import pytest

from tests.access.people import basic, user, user_path

OWN = user_path("member")


async def test_only_a_hash_is_stored(server, root):
    await root.patch(OWN, {"password": "second-secret"})
    assert await basic(server, "member", "second-secret").name() == "member"
    records = await root.post("_users/_records", {"docs": [{"id": OWN.partition("/")[2]}]})
    assert "derived_key" in str(records.body)
    assert "-secret" not in str(records.body)


async def test_users_change_their_password_and_profile_but_not_their_roles(server, member):
    doc = (await member.get(OWN)).body
    assert (await member.put(OWN, doc | {"roles": ["staff"]})).status == 403
    assert (await member.put(OWN, doc | {"name": "boss"})).status == 403
    assert (await member.put(OWN, doc | {"_rev": "9-x"}, new_edits=False)).status == 403
    rev = await member.write(OWN, doc | {"email": "m@example.test", "iterations": 1})
    await member.write(OWN, doc | {"password": "pässword"}, rev)
    assert (await member.get("db")).status == 401
    assert (await basic(server, "member", "pässword").get("db")).status == 200


async def test_others_are_hidden_also_from_a_refusal(member):
    for answer in (
        await member.get(user_path("boss")),
        await member.put(user_path("boss"), user("boss")),
        await member.put(user_path("new"), user("new")),
        await member.get(f"{OWN}/_history"),
    ):
        assert (answer.status, set(answer.body)) == (403, {"error", "reason"})


@pytest.mark.parametrize("fields", [{"roles": ["_admin"]}, {"type": "x"}, {"password": 1}])
async def test_a_malformed_user_is_refused(root, fields):
    assert (await root.put(user_path("ann"), user("ann", **fields))).error == (403, "forbidden")


async def test_a_stale_write_is_not_merged(root):
    doc = (await root.get(OWN)).body
    await root.write(OWN, doc | {"password": "new"})
    assert (await root.put(OWN, doc | {"roles": ["staff"]})).error == (409, "conflict")


async def test_a_replicated_branch_is_not_mixed_with_the_top(root):
    doc = (await root.get(OWN)).body
    await root.write(OWN, doc | {"a": 1})
    branch = {"_rev": "2-b", "_revisions": {"start": 2, "ids": ["b", doc["_rev"][2:]]}, "b": 1}
    assert (await root.put(OWN, doc | branch, new_edits=False)).status == 201
    assert len({"a", "b"} & set(await root.data(OWN))) == 1


@pytest.mark.parametrize("deleted", [False, True])
async def test_a_pushed_password_is_refused(root, deleted):
    record = {"id": "org.couchdb.user:a", "revs": ["1-a"], "data": user("a"), "deleted": deleted}
    answer = await root.post("_users/_push", {"records": [record]})
    assert answer["results"][0]["status"] == "forbidden"


async def test_a_hash_from_couchdb_works(server, root):
    key = hashlib.pbkdf2_hmac("sha1", b"apple", b"salt", 10).hex()
    hashed = {"password_scheme": "pbkdf2", "derived_key": key, "salt": "salt", "iterations": 10}
    await root.write(user_path("jan"), user("jan", password=None, **hashed))
    assert await basic(server, "jan", "apple").name() == "jan"
