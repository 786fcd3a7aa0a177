"""What holds for every command."""

import asyncio
import io
import json
import subprocess
import sys

import pytest

from sofadb.cli.main import main
from tests.processes import PATIENCE

LIST_MODULES = """
import atexit, sys
from sofadb.cli.main import main
atexit.register(lambda: print(*sys.modules))
main()
"""


def test_a_client_command_loads_no_server_and_no_other_command():
    command = [sys.executable, "-c", LIST_MODULES, "log", "--help"]
    ran = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    loaded = set(ran.stdout.splitlines()[-1].split())
    commands = {name for name in loaded if name.startswith("sofadb.cli.commands.")}
    assert commands == {"sofadb.cli.commands.log"}
    assert not loaded & {"sofadb.database", "sofadb.http", "sofadb.storage", "tqdm"}


@pytest.mark.parametrize(
    "command",
    ["conflicts URL", "export URL", "import URL FILE", "policy show URL", "policy set URL FILE"],
)
async def test_a_document_is_not_taken_for_a_database(command, db, tmp_path, capsys):
    await db.write("a", {"rows": []})
    (file := tmp_path / "empty.json").write_text("{}")
    words = {"URL": f"{db.url}/a", "FILE": str(file)}
    assert await asyncio.to_thread(main, [words.get(word, word) for word in command.split()]) == 2
    assert capsys.readouterr() == ("", f"sofadb: {db.url}/a is a document: leave out its id\n")


async def test_text_that_the_locale_lacks_is_escaped_but_not_in_json(db, monkeypatch):
    async def printed(*flags):
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(output := io.BytesIO(), "latin-1"))
        assert await asyncio.to_thread(main, ["log", f"{db.url}/a", *flags]) == 0
        return output.getvalue()

    await db.write("a", {"tea": "é龙"})
    assert b'+ /tea: "\xe9\\u9f99"' in await printed()
    assert json.loads((await printed("--json")).decode())[0]["diff"][0]["new"] == "é龙"
