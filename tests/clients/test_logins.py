"""Real clients logging in. The JavaScript scenes are in logins.js."""

import pytest
from aiocouch import CouchDB, UnauthorizedError
from aiohttp import ClientSession

from tests.access.people import basic, user, user_path
from tests.clients.test_javascript import play
from tests.http.client import Client
from tests.processes import Server


@pytest.fixture(scope="module")
def process(tmp_path_factory):
    env = {"SOFADB_ADMIN": "root:root-secret", "SOFADB_PASSWORD_ITERATIONS": "2"}
    with Server(tmp_path_factory.mktemp("guarded"), env=env) as server:
        yield server


@pytest.fixture
async def url(process):
    async with ClientSession() as session:
        await basic(Client(session, process.url), "root").put(user_path("ann"), user("ann"))
    return process.url


@pytest.mark.parametrize("scene", ["pouchdb_syncs_as_a_member", "nano_logs_in"])
async def test_scene(url, scene):
    played = play("logins.js", scene, url)
    assert played.returncode == 0, played.stderr


async def test_aiocouch_makes_a_member_who_then_writes(url):
    async with CouchDB(url, user="root", password="root-secret") as couch:
        security = await (await couch.create("shared")).security()
        security.add_member("ann")
        await security.save()
    async with CouchDB(url, user="ann", password="ann-secret") as couch:
        await couch.check_credentials()
        database = await couch["shared"]
        await (await database.create("doc")).save()
        assert [key async for key in database.akeys()] == ["doc"]
    async with CouchDB(url, user="ann", password="wrong") as couch:
        with pytest.raises(UnauthorizedError):
            await couch.check_credentials()
