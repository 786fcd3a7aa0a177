"""Finding and running the manual's shell examples. test_docs.py says how they are written."""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from tests.processes import PATIENCE, require

HOST = "127.0.0.1:5984"
ADDRESS = f"http://{HOST}"
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
_SEPARATOR = "\x1e"


class Example(NamedTuple):
    command: str
    output: str

    def matches(self, printed: str) -> bool:
        pattern = ".*".join(map(re.escape, self.output.strip().split("...")))
        return re.fullmatch(pattern, printed.strip()) is not None


def blocks(text: str, mark: str) -> list[str]:
    return re.findall(rf"^```{mark}\n(.*?)^```", text, re.M | re.S)


def examples(text: str) -> list[Example]:
    return [
        Example(*found)
        for block in blocks(text, "console")
        for found in re.findall(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", block, re.M)
    ]


def run_examples(shown: list[Example], server_url: str, directory: Path) -> None:
    """Run them in one shell, against that server. Each must print what it shows."""
    require("curl")
    require("jq")
    script = f"\nprintf '{_SEPARATOR}'\n".join(example.command for example in shown)
    assert "5984" not in script.replace(HOST, ""), f"write the server's address as {ADDRESS}"
    host = server_url.removeprefix("http://").rstrip("/")
    shell = subprocess.run(
        ["sh", "-eu", "-c", script.replace(HOST, host)],
        cwd=directory,
        env={**os.environ, "no_proxy": "127.0.0.1", "PATH": PATH},
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert shell.returncode == 0, shell.stdout + shell.stderr
    for example, printed in zip(shown, shell.stdout.split(_SEPARATOR), strict=True):
        assert example.matches(printed), f"$ {example.command}\n{printed}"
