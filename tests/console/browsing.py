"""Starting Chromium, and one database seen both through the API and through the console."""

import os
import shutil
from contextlib import contextmanager
from urllib.parse import quote

from playwright.sync_api import Page, expect, sync_playwright

from tests.processes import Server, require

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]

expect.set_options(timeout=20_000)


@contextmanager
def chromium():
    require("chromium")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=QUIET, chromium_sandbox=not is_root
        )


def press(page: Page, name: str) -> None:
    page.get_by_role("button", name=name, exact=True).last.click()


class Database:
    def __init__(self, server: Server, page: Page, name: str, kind: str = "merging") -> None:
        self.server, self.page, self.name = server, page, name
        server.call("PUT", f"/{name}?kind={kind}")

    def path(self, doc_id: str) -> str:
        return f"/{self.name}/{quote(doc_id, safe='')}"

    def put(self, doc_id: str, body: object, rev: str | None = None) -> str:
        query = f"?rev={rev}" if rev else ""
        return self.server.call("PUT", self.path(doc_id) + query, body)["rev"]

    def clash(self, doc_id: str, base: object, *sides: object) -> None:
        rev = self.put(doc_id, base)
        for side in sides:
            self.put(doc_id, side, rev)

    def data(self, doc_id: str) -> dict:
        doc = self.server.call("GET", self.path(doc_id))
        return {key: value for key, value in doc.items() if key not in ("_id", "_rev")}

    def text(self, doc_id: str) -> bytes:
        return self.server.ask("GET", self.path(doc_id))[1]

    def visit(self, *view: str) -> None:
        parts = "/".join(quote(part, safe="") for part in (self.name, *view))
        self.page.goto(f"{self.server.url}/_utils/#/db/{parts}")
