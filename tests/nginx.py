"""A real nginx in front of a server, with the file that users are given."""

import os
import re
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

_CERTIFY = (
    "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test "
    "-addext subjectAltName=IP:127.0.0.1 -keyout tls.key -out tls.crt"
)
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
    directory: Path, server_url: str, prefix: str = PREFIX, http: str = "1.1", tls: bool = False
) -> Iterator[str]:
    """The server's URL through nginx. With `tls`, its certificate is tls.crt in `directory`."""
    # Debian keeps it off the PATH of all but root.
    program = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin") or "nginx"
    require(program)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    text = (CHECKOUT / "conf" / "nginx.conf").read_text()
    for shipped, ours in {
        "listen 443 ssl;": f"listen 127.0.0.1:{port}{' ssl' * tls};",
        "/etc/sofadb/": f"{directory}/",
        "127.0.0.1:5984": server_url.removeprefix("http://").rstrip("/"),
        PREFIX: prefix,
        "proxy_http_version 1.1;": f"proxy_http_version {http};",
    }.items():
        assert shipped in text
        text = text.replace(shipped, ours)
    if tls:
        require("openssl")
        subprocess.run(_CERTIFY.split(), cwd=directory, check=True, capture_output=True)
    else:
        text = re.sub(r"(?m)^ *ssl_.*\n", "", text)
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
            yield f"http{'s' * tls}://127.0.0.1:{port}{prefix}"
        finally:
            process.kill()
            (directory / "nginx.pid").unlink(missing_ok=True)
