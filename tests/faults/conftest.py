import sys
from contextlib import ExitStack

import pytest

from tests.processes import Server


@pytest.fixture
def serve(tmp_path):
    """`serve(**settings)` starts a process with a database `db`. It must log no traceback."""
    if sys.platform != "linux":
        pytest.skip("these tests need /proc and prlimit")
    with ExitStack() as cleanup:

        def start(**settings) -> Server:
            env = {f"SOFADB_{name.upper()}": str(value) for name, value in settings.items()}
            server = cleanup.enter_context(Server(tmp_path, env=env))
            server.call("PUT", "/db")
            return server

        yield start
    assert "Traceback" not in (log := Server(tmp_path).log), log
