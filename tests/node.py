"""The real JavaScript clients, installed from npm on first use."""

import fcntl
import subprocess
from pathlib import Path

import pytest

from tests.processes import CHECKOUT, PATIENCE, require

CLIENTS = CHECKOUT / "tests" / "clients"


def node_modules(package: Path = CLIENTS) -> Path:
    """The directory that holds what the package.json in `package` asks for."""
    require("node")
    require("npm")
    modules = package / "node_modules"
    installed = modules / ".installed.json"
    with (package / "package.json").open() as manifest:
        # Of several pytest workers, one installs and the others wait for it.
        fcntl.flock(manifest, fcntl.LOCK_EX)
        wanted = manifest.read()
        if not installed.exists() or installed.read_text() != wanted:
            _install(package)
            installed.write_text(wanted)
    return modules


def _install(package: Path) -> None:
    # No lock file: it would record the address of this machine's registry.
    flags = ["--ignore-scripts", "--no-package-lock", "--no-audit", "--no-fund", "--prefer-offline"]
    npm = subprocess.run(
        ["npm", "install", *flags],
        cwd=package,
        capture_output=True,
        text=True,
        timeout=10 * PATIENCE,
    )
    if npm.returncode != 0:
        pytest.fail(f"npm could not install the clients:\n{npm.stderr}")
