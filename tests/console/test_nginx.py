"""The console under a proxy's prefix."""

import re

from playwright.sync_api import expect

from tests.console.browsing import press
from tests.nginx import BEHIND_NGINX, nginx
from tests.processes import Server


def test_logging_in_writing_and_following_changes(page, tmp_path):
    with Server(tmp_path, env=BEHIND_NGINX) as server, nginx(tmp_path, server.url) as url:
        asked = []
        page.on("request", lambda request: asked.append(request.url))
        page.goto(f"{url}/_utils")
        page.get_by_label("Name").fill("root")
        page.get_by_label("Password").fill("root-secret")
        press(page, "Log in")
        page.get_by_label("New database").fill("shop/north")
        press(page, "Create")
        expect(page.get_by_text("No documents yet")).to_be_visible()
        assert page.request.put(f"{url}/shop%2Fnorth/a%2Fb", data={"city": "Oslo"}).ok
        expect(page.get_by_text("1 document")).to_be_visible()
        page.reload()
        page.get_by_role("link", name="a/b").click()
        expect(page.get_by_role("textbox", name="Document")).to_have_value(re.compile("Oslo"))
        press(page, "Log out")
        expect(page.get_by_label("Password")).to_be_visible()
        assert page.context.cookies() == []
    assert [each for each in asked if not each.startswith(f"{url}/")] == []
