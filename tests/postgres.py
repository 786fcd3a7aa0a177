"""A real PostgreSQL, started by the tests on a private port."""

import itertools
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

from tests.processes import PATIENCE, require


def _programs() -> Path:
    """Debian keeps the server's programs off the PATH."""
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default="initdb"
    )
    require(str(found))
    return Path(found).resolve().parent


class Postgres:
    """A cluster in a directory of its own, which is removed at the end of the `with` block."""

    def __init__(self) -> None:
        self._programs = _programs()
        self._numbers = itertools.count(1)
        # PostgreSQL refuses to run as root.
        self._user = "postgres" if os.geteuid() == 0 else None
        self.directory = Path(tempfile.mkdtemp(prefix="sofadb-postgres-"))
        self.data = self.directory / "data"
        if self._user:
            shutil.chown(self.directory, self._user)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]

    def __enter__(self) -> "Postgres":
        if not self.data.exists():
            self.run("initdb", "-D", self.data, "-U", "sofadb", "-A", "trust", "--no-sync")
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if (self.data / "postmaster.pid").exists():
            self.stop()
        shutil.rmtree(self.directory)

    def run(self, program: str, *arguments: object) -> str:
        command = [str(self._programs / program), *map(str, arguments)]
        options = {"user": self._user, "cwd": self.directory, "timeout": PATIENCE, "text": True}
        done = subprocess.run(command, capture_output=True, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def start(self) -> None:
        options = f"-p {self.port} -h 127.0.0.1 -k {self.directory}"
        self.run(
            "pg_ctl", "-D", self.data, "-l", self.directory / "log", "-o", options, "-w", "start"
        )

    def stop(self) -> None:
        """As in a crash: with no checkpoint, and no word to its clients."""
        self.run("pg_ctl", "-D", self.data, "-m", "immediate", "-w", "stop")

    def standby(self) -> "Postgres":
        """A copy that follows this cluster once it is started, and that commits then wait for."""
        copy = Postgres()
        copy.run("pg_basebackup", "-d", self.url(), "-D", copy.data, "-R", "-N", "-c", "fast")
        self.sql("ALTER SYSTEM SET synchronous_standby_names = '*'")
        self.sql("SELECT pg_reload_conf()")
        return copy

    def promote(self) -> None:
        self.run("pg_ctl", "-D", self.data, "-w", "promote")

    def url(self, database: str = "postgres") -> str:
        return f"postgresql://sofadb@127.0.0.1:{self.port}/{database}"

    def sql(self, statement: str, database: str = "postgres") -> str:
        return self.run("psql", "-XAtc", statement, self.url(database)).strip()

    def new_database(self) -> str:
        """The URL of an empty database."""
        name = f"store{next(self._numbers)}"
        self.sql(f"CREATE DATABASE {name}")
        return self.url(name)
