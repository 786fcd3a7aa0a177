import pytest

from tests.access.people import ADMIN, JWT_KEY, basic, populate


@pytest.fixture
async def server(start_server):
    return await populate(await start_server(**ADMIN, jwt_key=JWT_KEY))


@pytest.fixture
def root(server):
    return basic(server, "root")


@pytest.fixture
def member(server):
    return basic(server, "member")


@pytest.fixture
def db(root):
    return root.database("db")
