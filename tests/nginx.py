"""A real nginx in front of a server, with the file that users are given."""

import os
import shutil
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tests.processes import CHECKOUT, PATIENCE, require

PREFIX = "/sofadb"
BEHIND_NGINX = {"SOFADB_ADMIN": "root:root-secret", "SOFADB_TRUSTED_PROXIES": "127.0.0.1"}

_MAIN = """
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
    access_log off;
    client_body_temp_path body;
    fastcgi_temp_path fastcgi;
    proxy_temp_path proxy;
    scgi_temp_path scgi;
    uwsgi_temp_path uwsgi;
    include sofadb.conf;
}
"""


@contextmanager
def nginx(
    directory: Path, server_url: str, prefix: str = PREFIX, http: str = "1.1"
) -> Iterator[str]:
    """The server's URL through nginx. By default only the file's two addresses are changed."""
    # Debian keeps it off the PATH of all but root.
    program = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin") or "nginx"
    require(program)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    text = (CHECKOUT / "conf" / "nginx.conf").read_text()
    for shipped, ours in {
        "listen 80;": f"listen 127.0.0.1:{port};",
        "127.0.0.1:5984": server_url.removeprefix("http://").rstrip("/"),
        PREFIX: prefix,
        "proxy_http_version 1.1;": f"proxy_http_version {http};",
    }.items():
        assert shipped in text
        text = text.replace(shipped, ours)
    (directory / "sofadb.conf").write_text(text)
    (directory / "nginx.conf").write_text(_MAIN)
    command = [program, "-p", directory, "-c", "nginx.conf", "-e", "stderr"]
    with subprocess.Popen(command) as process:
        try:
            # It writes this file once it listens.
            deadline = time.monotonic() + PATIENCE
            while not (directory / "nginx.pid").exists():
                assert process.poll() is None and time.monotonic() < deadline, "nginx did not start"
                time.sleep(0.01)
            yield f"http://127.0.0.1:{port}{prefix}"
        finally:
            process.kill()
            (directory / "nginx.pid").unlink(missing_ok=True)
