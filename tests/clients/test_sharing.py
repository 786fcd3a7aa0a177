"""PouchDB devices on a database that shares documents. The scenes are in sharing.js."""

import asyncio

import pytest

from tests.clients.test_javascript import play, scenes_in
from tests.scope.team import start_team


@pytest.mark.parametrize("scene", scenes_in("sharing.js"))
async def test_scene(start_server, scene):
    team = await start_team(start_server)
    played = await asyncio.to_thread(play, "sharing.js", scene, team.server.url)
    assert played.returncode == 0, played.stderr
