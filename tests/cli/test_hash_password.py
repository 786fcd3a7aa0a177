"""`sofadb hash-password`, and the settings file that takes its hash."""

import signal
import subprocess
import sys

import pytest

from sofadb.errors import SetupError
from sofadb.settings import load
from tests.access.people import basic
from tests.cli.screen import on_terminal
from tests.processes import PATIENCE


def run(text: bytes) -> subprocess.CompletedProcess[bytes]:
    command = [sys.executable, "-m", "sofadb", "hash-password"]
    return subprocess.run(command, input=text, capture_output=True, timeout=PATIENCE)


async def test_the_hash_lets_an_admin_in(start_server):
    hashed = run("pass: wörd\r\n".encode()).stdout.decode().strip()
    server = await start_server(admins={"ann": hashed})
    assert (await basic(server, "ann", "pass: wörd").get("_all_dbs")).status == 200


@pytest.mark.parametrize("text", [b"\n", b"\xff\n"])
def test_an_unusable_password_is_refused(text):
    ended = run(text)
    assert (ended.returncode, ended.stdout) == (2, b"")


async def test_ctrl_c_ends_the_prompt():
    async with on_terminal("hash-password") as screen:
        await screen.wait_for("Password: ")
        screen.process.send_signal(signal.SIGINT)
        assert await screen.ended() == (130, "Password: ")


async def test_ctrl_d_ends_the_prompt():
    async with on_terminal("hash-password") as screen:
        await screen.wait_for("Password: ")
        screen.type("\x04")
        assert await screen.ended() == (2, "Password: sofadb: no password was typed\r\n")


async def test_a_file_may_not_hold_a_plain_password(tmp_path, start_server):
    (config := tmp_path / "sofadb.toml").write_text('admin = "ann:plain"')
    with pytest.raises(SetupError, match="must not hold a password"):
        load({}, {}, str(config))
    with pytest.raises(SetupError, match="needs a hash"):
        await start_server(admins={"ann": "plain"})
