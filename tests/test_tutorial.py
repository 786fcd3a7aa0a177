"""The tutorial, followed in Chromium: its commands, its clicks, and its app in docs/checklist.

The servers are started as the page says, but on free ports. With SCREENSHOT=docs/tutorial.png,
the page's picture is made again.
"""

import os
import re
import shutil
import subprocess
from contextlib import ExitStack, contextmanager

import pytest
from playwright.sync_api import expect

from tests.console.browsing import chromium, press
from tests.examples import ADDRESS, PATH, Example, blocks, examples, run_examples
from tests.node import node_modules
from tests.processes import CHECKOUT, Server

APP = CHECKOUT / "docs" / "checklist"
TUTORIAL = (CHECKOUT / "docs" / "tutorial.md").read_text()
*SET_UP, SHOW_THE_CLASH, SHOW_NO_CLASH = examples(TUTORIAL)
MARKUP = '<img src=x onerror="throw 1"> & <b>'


def typed(pattern: str) -> str:
    [found] = re.findall(pattern, "".join(blocks(TUTORIAL, "sh")), re.M)
    return found


@contextmanager
def file_server(directory):
    command = typed(r"^(python3 -m http\.server .*) 8000$").split()
    env = {**os.environ, "PATH": PATH, "PYTHONUNBUFFERED": "1"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen([*command, "0"], cwd=directory, env=env, **pipes) as process:
        try:
            yield re.search(r"\((http://.*)/\)", process.stdout.readline())[1]
        finally:
            process.kill()


class Site:
    """Steps 1 to 3, on a copy of the app that has this server's address."""

    def __init__(self, stack: ExitStack, directory) -> None:
        self.app = shutil.copytree(APP, directory / "app", ignore=lambda *_: ["node_modules"])
        (self.app / "node_modules").symlink_to(node_modules(APP))
        self.url = stack.enter_context(file_server(self.app))
        variables = typed(r"^(.*) scripts/run$").replace("http://127.0.0.1:8000", self.url)
        env = dict(pair.split("=") for pair in variables.split())
        env["SOFADB_PASSWORD_ITERATIONS"] = "2"
        self.server = stack.enter_context(Server(directory, env=env))
        data = self.app / "data.js"
        data.write_text(data.read_text().replace(ADDRESS, self.server.url.rstrip("/")))
        run_examples(SET_UP, self.server.url, self.app)

    def shell(self, example: Example) -> None:
        # `sofadb conflicts` exits with 1 when it finds any.
        lenient = example._replace(command=f"{example.command} 2>&1 || [ $? = 1 ]")
        run_examples([SET_UP[0], lenient], self.server.url, self.app)


class Device:
    def __init__(self, page, site: Site) -> None:
        self.page, self.site = page, site
        self.notice = page.locator(".clashes")
        page.on("dialog", lambda dialog: dialog.accept())
        page.goto(site.url)

    def log_in(self, name: str, password: str = "secret") -> None:
        self.page.get_by_label("Name").fill(name)
        self.enter("Password", password)

    def enter(self, label: str, *texts: str) -> None:
        for text in texts:
            self.page.get_by_label(label, exact=True).fill(text)
            self.page.get_by_label(label, exact=True).press("Enter")

    def box(self, text: str):
        return self.page.get_by_role("checkbox", name=text, exact=True)

    def field(self, text: str):
        return self.box(text).locator("..").get_by_role("textbox")

    def rename(self, old: str, new: str) -> None:
        self.field(old).fill(new)
        self.page.keyboard.press("Enter")
        expect(self.box(new)).to_be_visible()

    def work_offline(self, offline: bool) -> None:
        self.box("Work offline").set_checked(offline)
        self.status_is("Offline" if offline else "Online")

    def status_is(self, status: str) -> None:
        expect(self.page.get_by_role("status")).to_have_text(status)

    def shows(self, done: list[str], to_do: list[str]) -> None:
        expect(self.page.locator(".progress")).to_have_text(f"{len(done)} of {len(done + to_do)}")
        for text in done + to_do:
            expect(self.box(text)).to_be_checked(checked=text in done)

    def shows_no_list(self) -> None:
        expect(self.page.locator("section")).to_have_count(0)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def devices(browser, tmp_path):
    """Ann's and Bob's, after step 4. A script error in either fails the test."""
    faults = []
    with ExitStack() as stack:
        site = Site(stack, tmp_path)
        pages = [stack.enter_context(browser.new_context()).new_page() for _ in range(2)]
        for page in pages:
            page.on("pageerror", lambda error: faults.append(str(error)))
        ann, bob = (Device(page, site) for page in pages)
        for device, name in (ann, "ann"), (bob, "bob"):
            device.log_in(name)
            device.status_is("Online")
        ann.enter("New list", "Picnic")
        ann.enter("New item", "Bread", "Cheese", "Juice")
        ann.shows([], ["Bread", "Cheese", "Juice"])
        bob.shows_no_list()
        ann.enter("Share with", "bob")
        bob.shows([], ["Bread", "Cheese", "Juice"])
        yield ann, bob
        assert "Traceback" not in site.server.log
    assert faults == []


def test_the_code_shown_is_the_apps():
    def lines(text):
        return "\n".join(line.strip() for line in text.splitlines())

    source = lines((APP / "data.js").read_text() + (APP / "page.js").read_text())
    assert [code for code in blocks(TUTORIAL, "js") if lines(code) not in source] == []
    assert blocks(TUTORIAL, "toml") == [(APP / "policy.toml").read_text()]


def test_two_devices_merge_clash_and_settle(devices):
    ann, bob = devices

    for device in ann, bob:
        device.work_offline(True)
    for device, done, new in (ann, "Bread", "Apples"), (bob, "Cheese", "Cups"):
        device.box(done).click()
        device.enter("New item", new)
        device.shows([done], [*{"Bread", "Cheese", "Juice", new} - {done}])
    for device in ann, bob:
        device.work_offline(False)
    for device in ann, bob:
        device.shows(["Bread", "Cheese"], ["Juice", "Apples", "Cups"])
        expect(device.notice).to_be_hidden()

    for device in ann, bob:
        device.work_offline(True)
    ann.rename("Juice", "Apple juice")
    bob.rename("Juice", "Orange juice")
    for device in bob, ann:
        device.work_offline(False)
    for device in ann, bob:
        expect(device.notice.get_by_role("listitem")).to_have_text(
            "It now says “Orange juice”. Another edit said “Apple juice”."
        )
    ann.site.shell(SHOW_THE_CLASH)
    if picture := os.environ.get("SCREENSHOT"):
        ann.page.locator("body").screenshot(path=picture)

    ann.rename("Orange juice", "Apple and orange juice")
    press(ann.page, "Settle")
    for device in ann, bob:
        device.shows(["Bread", "Cheese"], ["Apple and orange juice", "Apples", "Cups"])
        expect(device.notice).to_be_hidden()
    ann.site.shell(SHOW_NO_CLASH)

    press(ann.page, "Stop sharing with bob")
    bob.shows_no_list()


def test_edits_outlast_a_lost_network_and_a_lost_login(devices):
    ann, bob = devices
    bob.page.context.set_offline(True)
    bob.rename("Bread", MARKUP)
    bob.status_is("Offline")
    press(ann.page, "Remove Bread")
    ann.shows([], ["Cheese", "Juice"])
    bob.page.context.set_offline(False)
    for device in ann, bob:
        expect(device.notice).to_contain_text(f"An item is gone. Another edit said “{MARKUP}”.")

    bob.work_offline(True)
    press(bob.page, "Settle")
    bob.box("Juice").click()
    bob.shows(["Juice"], ["Cheese"])
    bob.page.context.clear_cookies()
    bob.box("Work offline").click()
    bob.log_in("bob", "wrong")
    expect(bob.page.get_by_role("alert")).to_contain_text("password")
    bob.log_in("bob")
    ann.shows(["Juice"], ["Cheese"])
    expect(ann.notice).to_be_hidden()

    press(ann.page, "Delete")
    bob.shows_no_list()
    press(bob.page, "Log out bob")
    expect(bob.page.get_by_label("Password")).to_be_visible()


def test_an_edit_that_arrives_while_someone_types_is_not_overwritten(devices):
    ann, bob = devices
    ann.field("Juice").fill("Apple juice")
    bob.rename("Juice", "Orange juice")
    bob.enter("New item", MARKUP)
    ann.shows([], ["Bread", "Cheese", "Orange juice", MARKUP])
    ann.page.keyboard.press("Enter")
    for device in ann, bob:
        device.shows([], ["Bread", "Cheese", "Apple juice", MARKUP])
        expect(device.notice).to_contain_text("Another edit said “Orange juice”.")
