import pytest

from tests.scope.team import start_team


@pytest.fixture
async def team(start_server):
    return await start_team(start_server)
