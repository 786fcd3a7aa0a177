"""Requests that began before a database shared its documents get none that came after."""

import pytest

from sofadb.couch.outbound import PLAIN
from sofadb.database.caller import Caller
from sofadb.database.contents import Span
from sofadb.database.writing.transaction import Transaction
from sofadb.errors import NotReady
from sofadb.query.mango.request import Query
from sofadb.query.window import Window
from sofadb.scope import scope
from sofadb.service.queries import ViewQuery
from tests.access.people import ADMIN, basic
from tests.scope.team import POLICY, SHARING, start_team

BOB = Caller("bob", ("member",))


async def share_a_secret(root):
    await root.write(POLICY, {"sharing": SHARING})
    await root.write("secret", {"owner": "ann"})


async def test_a_listing_that_waited_for_its_turn(start_server):
    team = await start_team(start_server, None)
    await team.root.write("_design/d", {"views": {"v": {"map": "function () { emit(1) }"}}})
    door = await team.server.api.server.service.database("db", BOB)
    waiting = [
        door.documents(Span(), Window(0, 10), PLAIN),
        door.view("_design/d", "v", ViewQuery(window=Window(0, 10))),
        door.find(Query(selector={})),
    ]
    await share_a_secret(team.root)
    for listing in waiting:
        with pytest.raises(NotReady):
            await listing.__aenter__()


@pytest.fixture
async def servers(start_server, shelf):
    """A team, and another server on its store."""
    if shelf is None:
        pytest.skip("it takes --store postgres")
    team = await start_team(start_server, None)
    return team, await start_server(store=team.server.settings["store"], **ADMIN)


async def test_a_slow_request_to_another_server(servers, monkeypatch):
    team, other = servers
    monkeypatch.setattr(scope, "_TRUSTED_SECONDS", 0)
    door = await other.api.server.service.database("db", BOB)
    database = await other.catalog.get("db")
    before = database.packed
    await share_a_secret(team.root)
    # Its background work may have looked meanwhile, but need not have.
    database.describe(before)
    with pytest.raises(NotReady):
        await door.holdings(["secret"])
    assert await door.holdings(["secret"]) == [None]


async def test_another_server_follows_each_change_at_once(servers):
    team, other = servers
    bob = basic(other, "bob").database("db")
    await team.root.write("doc", {"next": "bob"})
    for sharing, has in [(SHARING, False), ({"writers": ["/next"]}, True), (SHARING, False)]:
        old = (await team.root.get(POLICY)).body.get("_rev")
        await team.root.write(POLICY, {"sharing": sharing}, old)
        assert (await bob.has("doc"), (await bob.put("doc", {})).status) == (
            has,
            409 if has else 403,
        )


async def test_a_draft_from_a_server_that_has_not_yet_heard_of_it(start_server):
    team = await start_team(start_server, None)
    database = await team.server.catalog.get("db")
    before = database.packed
    await share_a_secret(team.root)
    after, packed = database.packed, await database.store.get(database.keys.top("secret"))
    database.describe(before)
    draft = Transaction(database, [])._draft("secret", packed)
    database.describe(after)
    with pytest.raises(NotReady):
        draft.admit(BOB)
