"""Server processes that a module's tests share. Each test makes databases of its own."""

from contextlib import ExitStack

import pytest

from tests.processes import Server


@pytest.fixture(scope="module")
def urls(tmp_path_factory):
    with ExitStack() as stack:
        servers = [
            stack.enter_context(Server(tmp_path_factory.mktemp(node), "--node", node))
            for node in ("one", "two")
        ]
        yield [server.url for server in servers]
        for server in servers:
            assert "Traceback" not in server.log
