"""The documents in `_users`."""

import hashlib

import pytest

from tests.access.people import ADMIN, FAR, JWT_KEY, basic, bearer, populate, user, user_path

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


async def test_a_misspelt_password_is_refused_and_a_user_may_have_none(root):
    plain = {"name": "ann", "type": "user", "roles": []}
    answer = await root.put(user_path("ann"), plain | {"pasword": "secret"})
    assert (answer.status, "did you mean" in answer["reason"]) == (403, True)
    await root.write(user_path("ann"), plain | {"passport": "N123"})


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


SHA = hashlib.sha1(b"applesalt").hexdigest()
WRAPPED = hashlib.pbkdf2_hmac("sha1", SHA.encode(), b"salt", 10).hex()


@pytest.mark.parametrize(
    "hashed",
    [
        {"password_sha": SHA},
        {"password_scheme": "simple+pbkdf2", "derived_key": WRAPPED, "iterations": 10},
    ],
)
async def test_an_old_hash_works_until_the_password_is_set_again(server, root, hashed):
    rev = await root.write(user_path("jan"), user("jan", password=None, salt="salt", **hashed))
    assert (await basic(server, "jan", "pear").get("_session")).status == 401
    jan = basic(server, "jan", "apple")
    rev = await jan.write(user_path("jan"), user("jan", password=None, town="Oslo"), rev)
    await jan.write(user_path("jan"), await jan.data(user_path("jan")) | {"password": "pear"}, rev)
    assert (await jan.get("_session")).status == 401
    assert "password_sha" not in await basic(server, "jan", "pear").data(user_path("jan"))


async def test_a_user_cannot_bring_an_old_hash(server, member):
    doc = (await member.get(OWN)).body
    await member.write(
        OWN, doc | {"password_scheme": "simple", "password_sha": SHA, "salt": "salt"}
    )
    assert (await member.get(OWN)).body | {"_rev": doc["_rev"]} == doc


async def test_an_admin_may_have_an_old_hash(start_server):
    server = await start_server(admins={"old": f"-hashed-{SHA},salt"})
    assert (await basic(server, "old", "apple").get("_all_dbs")).status == 200
    assert (await basic(server, "old", "pear").get("_all_dbs")).status == 401


async def test_signing_up_is_off_unless_it_is_set(server, start_server):
    assert (await server.put(user_path("ann"), user("ann"))).status == 401
    welcoming = await start_server(**ADMIN, sign_up=True)
    await welcoming.database("_users").write("org.couchdb.user:ann", user("ann"))
    assert await basic(welcoming, "ann").name() == "ann"


@pytest.mark.parametrize("kind", ["merging", "classic"])
async def test_signing_up_grants_nothing_and_shows_nothing(start_server, kind):
    server = await populate(
        await start_server(**ADMIN, sign_up=True, jwt_key=JWT_KEY, default_kind=kind)
    )
    root, file = basic(server, "root"), {"f": {"data": "aGk="}}
    await root.remove(user_path("boss"), await root.top(user_path("boss")))
    rev, before = await root.top(OWN), await root.database("_users").tops()
    for status, answer in [
        (409, await server.put(OWN, user("member"))),
        (409, await bearer(server, {"sub": "member", "exp": FAR}).put(OWN, user("member"))),
        (409, await server.put(user_path("boss"), user("boss"))),
        (409, await server.put(user_path("root"), user("root"))),
        (401, await server.put(OWN, user("member"), rev=rev)),
        (401, await server.put(OWN, {"_deleted": True})),
        (401, await server.get(OWN)),
        (401, await server.put(user_path("ann"), user("ann", _attachments=file))),
        (403, await server.put(user_path("ann"), user("ann", roles=["staff"]))),
        (403, await server.put(user_path("ann"), user("ann", password=None, password_sha=SHA))),
        (401, await server.put(user_path("ann"), user("ann", _rev="1-a"), new_edits=False)),
        (401, await server.put("_users/_design/app", {})),
    ]:
        assert (answer.status, set(answer.body) - {"status"}) == (status, {"error", "reason"})
    assert await root.database("_users").tops() == before
