"""Real Chromium against a real server. A script error or a policy violation fails the test."""

import itertools

import pytest

from tests.console.browsing import Database, chromium
from tests.processes import Server

NUMBERS = itertools.count(1)


# Not for the session: while Playwright runs, its thread can start no other event loop.
@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def site(browser, tmp_path_factory):
    with Server(tmp_path_factory.mktemp("console"), env={"SOFADB_NODE": "home"}) as server:
        yield server


@pytest.fixture
def page(browser):
    faults = []
    with browser.new_context() as context:
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
        yield page
    assert faults == []


@pytest.fixture
def shop(site, page):
    return Database(site, page, f"shop-{next(NUMBERS)}")
