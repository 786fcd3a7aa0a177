"""Many badly behaved clients of one server, and what they cost it."""

import re
import socket
import threading
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

from tests.processes import PATIENCE

MIB = 1 << 20


class Crowd:
    """Connections that send what they are told to, and read only when asked."""

    def __init__(self, server):
        self._address = urlsplit(server.url)
        self.sockets = []

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for each in self.sockets:
            each.close()

    def send(self, method, path, body=b"", length=None, headers=""):
        client = socket.socket()
        self.sockets.append(client)
        client.settimeout(PATIENCE)
        # Otherwise the kernel would take megabytes of the answer on the client's behalf.
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        client.connect((self._address.hostname, self._address.port))
        head = f"{method} {path} HTTP/1.1\r\nHost: {self._address.netloc}\r\n{headers}"
        client.sendall(f"{head}Content-Length: {length or len(body)}\r\n\r\n".encode() + body)
        return client

    def statuses(self):
        """Wait for the start of every answer."""
        return Counter(int(each.recv(12, socket.MSG_WAITALL)[9:]) for each in self.sockets)


def read_until(client, text):
    """False if the connection ends first."""
    tail = b""
    with suppress(ConnectionResetError):
        while chunk := client.recv(MIB):
            if text in (tail := tail[-len(text) :] + chunk):
                return True
    return False


def anonymous_mib(server):
    """Unlike the resident size, this leaves out LevelDB's mapped files."""
    status = Path(f"/proc/{server.pid}/status").read_text()
    return int(re.search(r"RssAnon:\s*(\d+)", status)[1]) // 1024


@contextmanager
def growing_less_than(mib, server):
    samples, done = [anonymous_mib(server)], threading.Event()

    def watch():
        while not done.wait(0.005):
            samples.append(anonymous_mib(server))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
    print(f"anonymous memory: {samples[0]} MiB, then at most {max(samples)} MiB")
    assert max(samples) - samples[0] < mib


def assert_small_requests_work(server):
    doc_id = server.call("POST", "/db", {"small": True})["id"]
    assert server.call("GET", f"/db/{doc_id}")["small"]
