"""The wheel holds everything, and declares every dependency. Needs the package index."""

import subprocess
import sys
import venv

from tests.processes import CHECKOUT, Server


def pip(*arguments):
    result = subprocess.run(
        [sys.executable, "-m", "pip", "--disable-pip-version-check", *arguments],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr


def test_installed_wheel_serves_and_merges_outside_the_checkout(tmp_path):
    pip("wheel", "--no-deps", "--wheel-dir", tmp_path, CHECKOUT)
    [wheel] = tmp_path.glob("sofadb-*.whl")
    environment = tmp_path / "venv"
    venv.create(environment, symlinks=True)
    pip("--python", environment / "bin/python", "install", "--no-compile", wheel)

    command = [str(environment / "bin/sofadb")]
    with Server(tmp_path, program=command, env={"PYTHONPATH": ""}) as server:
        server.call("PUT", "/db")
        rev = server.call("PUT", "/db/note", {})["rev"]
        server.call("PUT", "/db/note", {"_rev": rev, "title": "Plan"})
        answer = server.call("PUT", "/db/note", {"_rev": rev, "done": True})

        assert answer["status"] == "merged"
        assert answer["doc"].items() >= {"title": "Plan", "done": True}.items()
        assert server.call("GET", "/db/note/_history?diff=true")["revisions"]
        assert server.stop() == 0
