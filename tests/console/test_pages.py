"""The console, used as a person would use it."""

import pytest
from playwright.sync_api import expect

from tests.console.browsing import Database, press
from tests.http.couch import leaf
from tests.processes import Server

FRAGILE = b'"big":9007199254740993,"one":1.0,"z":{"b":-0.0,"10":1,"2":2,"__proto__":{"x":1}}'
MARKUP = "<img src=x onerror=alert(1)>"


def editor(page, name="Document"):
    return page.get_by_role("textbox", name=name, exact=True)


def edit(page, old: str, new: str) -> None:
    editor(page).fill(editor(page).input_value().replace(old, new))


def test_creating_a_database_and_a_document(site, page):
    page.goto(f"{site.url}/_utils")
    page.get_by_label("New database").fill("Bad")
    press(page, "Create")
    expect(page.get_by_role("alert")).to_contain_text("Bad")
    page.get_by_label("New database").fill("a/b")
    page.keyboard.press("Enter")
    expect(page.get_by_text("No documents yet")).to_be_visible()
    page.get_by_role("link", name="New document").click()
    page.get_by_label("Id", exact=True).fill("x/y ?#%é")
    editor(page).fill('{\n"n": 1,}')
    press(page, "Create")
    expect(page.get_by_role("alert")).to_contain_text("line 2, column 8")
    editor(page).fill('{"n": 1}')
    page.keyboard.press("Control+Enter")
    expect(page.get_by_role("heading", name="x/y ?#%é")).to_be_visible()
    assert site.call("GET", "/a%2Fb/x%2Fy%20%3F%23%25%C3%A9")["n"] == 1


def test_paging_and_searching(site, page, shop):
    docs = [{"_id": f"item-{n:02}"} for n in range(30)]
    site.call("POST", f"/{shop.name}/_bulk_docs", {"docs": docs})
    shop.visit()
    ids = page.locator(".item .id")
    expect(ids).to_have_count(25)
    page.keyboard.press("/")
    expect(page.get_by_label("Search by id")).to_be_focused()
    press(page, "Next")
    expect(ids).to_have_text([f"item-{n}" for n in range(25, 30)])
    page.get_by_label("Search by id").fill("item-1")
    expect(ids).to_have_text([f"item-{n}" for n in range(10, 20)])
    page.get_by_label("Search by id").fill("_other")
    expect(page.get_by_text("No match")).to_be_visible()


def test_a_stale_save_shows_the_merge_and_goes_on_from_it(page, shop):
    rev = shop.put("a", b'{%b,"mine":"old"}' % FRAGILE)
    shop.visit("doc", "a")
    edit(page, "old", "first")
    shop.put("a", b'{%b,"mine":"old","theirs":18446744073709551617}' % FRAGILE, rev)
    # The draft keeps the revision that it began at, also across a change of view.
    page.get_by_role("link", name="History").click()
    expect(page.locator(".entry")).to_have_count(2)
    page.get_by_role("link", name="Edit").click()
    press(page, "Save")
    expect(page.locator(".notice .diff li")).to_have_text(["/theirs18446744073709551617"])
    edit(page, "first", "second")
    press(page, "Save")
    expect(page.get_by_text("Saved", exact=True)).to_be_visible()
    assert shop.text("a").endswith(b'%b,"mine":"second","theirs":18446744073709551617}\n' % FRAGILE)


def test_a_save_leaves_clashes_open(page, shop):
    shop.clash("a", {"n": 0, "s": "old"}, {"n": 1, "s": "old"}, {"n": 2, "s": "old"})
    shop.visit("doc", "a")
    edit(page, "old", "new")
    press(page, "Save")
    expect(page.get_by_text("Saved", exact=True)).to_be_visible()
    assert shop.data("a").keys() == {"n", "s", "_conflict_diffs"}


def test_a_classic_databases_leaves_are_resolved(page, site):
    shop = Database(site, page, "classic", "classic")
    shop.visit("conflicts")
    expect(page.get_by_text("Classic", exact=True)).to_be_visible()
    docs = [leaf("a", "ab", x=1), leaf("a", "ac", x=2)]
    site.call("POST", "/classic/_bulk_docs", {"new_edits": False, "docs": docs})
    clash = page.get_by_role("radiogroup", name="/x")
    clash.get_by_role("radio", name="Current").press("ArrowRight")
    press(page, "Resolve")
    expect(page.get_by_text("No conflicts")).to_be_visible()
    assert shop.data("a") == {"x": 1}
    shop.visit("history", "a")
    expect(page.locator(".entry").first).to_be_visible()


def test_the_inbox_follows_the_database_and_resolves_without_damage(page, shop):
    shop.visit("conflicts")
    expect(page.get_by_text("No conflicts")).to_be_visible()
    sides = [b'"a/b":0,"c":0,"d":0,"e":0', b'"a/b":1.0,"c":1,"e":1', b'"a/b":2,"c":2,"d":2,"e":2']
    shop.clash("a", *(b"{%b,%b}" % (FRAGILE, side) for side in sides))
    clash = {path: page.get_by_role("radiogroup", name=path) for path in ("/a~1b", "/c", "/d")}
    expect(clash["/d"]).to_contain_text("One side changed it, the other removed it")
    clash["/a~1b"].get_by_role("radio", name="Current").press("ArrowRight")
    clash["/c"].get_by_text("Write your own").click()
    clash["/c"].get_by_role("textbox").fill("9007199254740995")
    clash["/d"].get_by_text("Other side").click()
    shop.clash("0-first", {"n": 0}, {"n": 1}, {"n": 2})
    expect(page.get_by_role("link", name="0-first")).to_be_visible()
    press(page, "Resolve")
    expect(page.get_by_role("heading", name="0-first")).to_be_visible()
    assert shop.text("a").endswith(b'%b,"a/b":1.0,"c":9007199254740995,"e":2}\n' % FRAGILE)


def test_a_resolve_merges_with_what_changed_meanwhile(site, page, shop):
    shop.clash("a", {"n": 0}, {"n": 1}, {"n": 2})
    shop.visit("conflicts")
    page.get_by_text("Other side").click()
    top = site.call("GET", shop.path("a"))
    site.call("PUT", shop.path("a") + "?keep_conflicts=true", top | {"late": True})
    expect(page.get_by_text("has changed since you began")).to_be_visible()
    press(page, "Resolve")
    expect(page.get_by_text("No conflicts")).to_be_visible()
    assert shop.data("a") == {"n": 1, "late": True}


def test_the_losing_attachment_can_be_chosen(site, page, shop):
    shop.clash("a", *({"_attachments": {"f": {"data": data}}} for data in ("MA==", "MQ==", "Mg==")))
    shop.visit("conflicts")
    page.get_by_text("Other side").click()
    press(page, "Resolve")
    expect(page.get_by_text("No conflicts")).to_be_visible()
    assert site.ask("GET", shop.path("a") + "/f") == (200, b"1")


def test_a_deleted_document_is_found_and_restored_from_its_graph(page, shop):
    shop.clash("a", {"n": 0}, {"n": 1}, {"n": 0, "m": 1})
    shop.visit("doc", "a")
    press(page, "Delete")
    page.get_by_role("dialog").get_by_role("button", name="Delete").click()
    expect(page.locator(".graph circle")).to_have_count(5)
    expect(page.locator(".graph circle.join")).to_have_count(1)
    shop.visit("deleted")
    page.get_by_role("link", name="a Deleted").click()
    expect(page.locator(".entry").last).to_contain_text("home")
    press(page, "Restore")
    expect(page.locator(".entry")).to_have_count(6)
    assert shop.data("a") == {"n": 0}


def test_users_and_failed_scripts_are_shown_as_text(page, shop):
    def adding(change):
        def answer(route):
            change(body := route.fetch().json())
            route.fulfill(json=body)

        return answer

    def failed(body):
        body["clashes"][0]["others"][0].update(script="total", error=MARKUP)

    shop.clash("a", {"n": 0}, {"n": 1}, {"n": 2})
    page.route("**/_history*", adding(lambda body: body["revisions"][0].update(user=MARKUP)))
    page.route("**/_clashes", adding(failed))
    shop.visit("history", "a")
    expect(page.locator(".entry").first).to_contain_text(f"by {MARKUP}")
    shop.visit("conflicts")
    expect(page.locator(".clash")).to_contain_text(f"Script total: {MARKUP}")
    page.unroute_all(behavior="wait")


def test_an_id_that_a_browser_would_fold_away_is_refused(page, shop):
    shop.visit("doc", ".")
    expect(page.get_by_role("alert")).to_contain_text("cannot address")


def test_text_is_never_markup_and_fits_a_phone(page, shop):
    long = MARKUP + "x" * 200
    shop.clash(long, *({long: f"{long}{n}"} for n in range(3)))
    page.set_viewport_size({"width": 360, "height": 700})
    views = {".id": ["docs"], ".option": ["conflicts"], ".entry": ["history", long]}
    for holder, view in views.items():
        shop.visit(*view)
        expect(page.locator(holder).first).to_contain_text(MARKUP)
        assert page.locator("main img").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_the_playground_tries_an_unsaved_policy(site, page, shop):
    shop.visit("policy")
    result = page.get_by_role("status", name="Result")
    press(page, "Try merge")
    expect(result).to_contain_text("/likes")
    editor(page, "Policy").fill('{"rules": {"/likes": "counter"}}')
    press(page, "Try merge")
    expect(result).to_contain_text('"likes": 8')
    assert site.call("GET", f"/{shop.name}")["update_seq"] == 0
    press(page, "Save")
    expect(page.get_by_text("Saved", exact=True)).to_be_visible()
    assert shop.data("_design/merge") == {"rules": {"/likes": "counter"}}


def test_starting_and_stopping_a_replication(site, page, shop):
    shop.put("a", {"n": 1})
    page.goto(f"{site.url}/_utils/#/replication")
    page.get_by_label("Source").fill(shop.name)
    page.get_by_label("Target").fill("copy")
    press(page, "Start")
    expect(page.locator(".job")).to_contain_text("1 copied")
    expect(page.locator(".job")).to_contain_text("Up to date")
    press(page, "Stop")
    page.get_by_role("dialog").get_by_role("button", name="Stop").click()
    expect(page.get_by_text("No replications")).to_be_visible()
    assert site.call("GET", "/copy/a")["n"] == 1


@pytest.fixture
def guarded(tmp_path, page):
    """A server with an admin, and a user who is a member of `shop`."""
    env = {"SOFADB_ADMIN": "root:secret", "SOFADB_PASSWORD_ITERATIONS": "1"}
    user = {"name": "member", "type": "user", "roles": [], "password": "secret"}
    writes = {
        "_users/org.couchdb.user:member": user,
        "shop": {},
        "shop/_security": {"members": {"names": ["member"]}},
    }
    root = {"Authorization": "Basic cm9vdDpzZWNyZXQ="}
    with Server(tmp_path, env=env) as server:
        for path, body in writes.items():
            assert page.request.put(f"{server.url}/{path}", data=body, headers=root).ok
        yield server


def test_a_member_logs_in_and_opens_a_database_by_name(guarded, page):
    page.goto(f"{guarded.url}/_utils")
    page.get_by_label("Name").fill("member")
    page.get_by_label("Password").fill("wrong")
    press(page, "Log in")
    expect(page.get_by_role("alert")).to_contain_text("password")
    page.get_by_label("Password").fill("secret")
    press(page, "Log in")
    page.get_by_label("Database").fill("shop")
    press(page, "Open")
    expect(page.get_by_text("No documents yet")).to_be_visible()
    press(page, "Log out")
    expect(page.get_by_label("Password")).to_be_visible()
    page.goto("about:blank")
    page.goto(f"{guarded.url}/_utils/#/db/shop")
    expect(page.get_by_label("Password")).to_be_visible()


def test_entries_in_a_conflict_field_are_shown_as_clashes(page, shop):
    shop.put("_design/merge", {"conflict_field": "clashes"})
    shop.clash("a", {"n": 0}, {"n": 1}, {"n": 2})
    shop.visit("doc", "a")
    expect(page.get_by_text("This document has 1 clash")).to_be_visible()
    assert "clashes" not in editor(page).input_value()
    shop.visit("conflicts")
    page.get_by_text("Other side").click()
    press(page, "Resolve")
    expect(page.get_by_text("No conflicts")).to_be_visible()
    assert shop.data("a") == {"n": 1}
