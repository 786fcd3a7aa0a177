"""The servers under test, each in a process of its own. Both yield their URL."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from .errors import BenchmarkError


@contextmanager
def baseline() -> Iterator[str]:
    with _serving(f"{__package__}.baseline") as url:
        yield url


@contextmanager
def sofadb() -> Iterator[str]:
    """SofaDB with its default settings, on an empty data directory."""
    with (
        tempfile.TemporaryDirectory(prefix="sofadb-bench-") as data,
        _serving("sofadb", "serve", "--port", "0", "--data", data) as url,
    ):
        yield url


@contextmanager
def _serving(module: str, *arguments: str) -> Iterator[str]:
    command = [sys.executable, "-m", module, *arguments]
    env = {name: value for name, value in os.environ.items() if not name.startswith("SOFADB_")}
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout is not None
            _, listening, url = process.stdout.readline().partition(" is listening on ")
            if not listening:
                raise BenchmarkError(f"{module} did not start")
            yield url.strip()
        finally:
            process.terminate()
