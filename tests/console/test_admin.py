"""Running a server from the console, and what is left of that for a member."""

import base64
import itertools
import json
import re

import pytest
from playwright.sync_api import expect

from tests.console.browsing import Database, press
from tests.processes import Server

MARKUP = "<img src=x onerror=alert(1)>"
BIG = 2**53 + 1
NUMBERS = itertools.count(1)
SHARING = {"writers": ["/owner"], "readers": ["/readers"]}


class Guarded(Server):
    """A server with an admin, as whom the test's own requests are made."""

    def ask(self, method, path, body=None, login="root:secret"):
        headers = {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"}
        content = body if body is None or isinstance(body, bytes) else json.dumps(body)
        with self.connect() as connection:
            connection.request(method, path, content, headers if login else {})
            response = connection.getresponse()
            return response.status, response.read()

    def add_user(self, *roles: str) -> str:
        name = f"user-{next(NUMBERS)}"
        user = {"name": name, "type": "user", "roles": roles, "password": "secret"}
        self.call("PUT", f"/_users/org.couchdb.user:{name}", user)
        return name


@pytest.fixture(scope="module")
def site(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("admin")
    (folder / "policy.toml").write_text('[rules]\n"/likes" = "counter"\n')
    env = {
        "SOFADB_ADMIN": "root:secret",
        "SOFADB_PASSWORD_ITERATIONS": "1",
        "SOFADB_DEFAULT_POLICY": "policy.toml",
        "SOFADB_MAX_ATTACHMENT_BYTES": "100000",
    }
    with Guarded(folder, env=env) as server:
        yield server


def log_in(site, page, name):
    assert page.request.post(f"{site.url}/_session", data={"name": name, "password": "secret"}).ok


@pytest.fixture(autouse=True)
def as_root(site, page):
    log_in(site, page, "root")


def follow(page, name):
    page.get_by_role("link", name=name, exact=True).click()


def fill(page, texts):
    for label, text in texts.items():
        page.get_by_label(label, exact=True).last.fill(text)


def agree(page, verb):
    page.get_by_role("dialog").get_by_role("button", name=verb).click()


def told(page, text):
    toast = page.locator(".toast", has_text=text)
    expect(toast).to_be_visible()
    toast.evaluate("toast => toast.remove()")


def refused(page, text):
    expect(page.get_by_role("alert")).to_contain_text(text)


def test_a_user_is_added_changed_and_deleted(site, page):
    name, asked = "ann/é <b>", []
    page.on("request", lambda request: asked.append(request.url))

    def roles_with(password):
        status, answer = site.ask("GET", "/_session", login=f"{name}:{password}")
        return json.loads(answer)["userCtx"]["roles"] if status == 200 else None

    page.goto(f"{site.url}/_utils/#/users")
    follow(page, "New user")
    for texts, fault in [
        ({"Name": "a:b", "Password": "hush-1", "Repeat it": "hush"}, "no colon"),
        ({"Name": "root"}, "is a server admin"),
        ({"Name": name}, "passwords differ"),
        ({"Repeat it": "hush-1", "Roles": '_admin, staff, "a, b"'}, "cannot start with _"),
    ]:
        fill(page, texts)
        press(page, "Add user")
        refused(page, fault)
    press(page, "Remove _admin")
    press(page, "Add user")
    page.get_by_role("link", name=name).click()
    assert roles_with("hush-1") == ["staff", "a, b"]
    press(page, "Remove staff")
    press(page, "Save roles")
    told(page, "Roles saved")
    assert roles_with("hush-1") == ["a, b"]
    fill(page, {"New password": "hush-2", "Repeat it": "hush-2"})
    press(page, "Change password")
    told(page, "Password changed")
    assert (roles_with("hush-1"), roles_with("hush-2")) == (None, ["a, b"])
    expect(page.get_by_label("New password")).to_have_value("")
    press(page, "Delete user")
    agree(page, "Delete")
    told(page, "Deleted")
    assert roles_with("hush-2") is None
    assert [url for url in asked if "hush" in url or not url.startswith(site.url)] == []


def test_a_taken_name_is_not_overwritten(site, page):
    name = site.add_user("staff")
    page.goto(f"{site.url}/_utils/#/new-user")
    fill(page, {"Name": name, "Password": "other", "Repeat it": "other"})
    press(page, "Add user")
    refused(page, "already is a user")
    assert site.ask("GET", "/_session", login=f"{name}:secret")[0] == 200


def test_security_is_never_made_public_unasked_and_keeps_other_fields(site, page, shop):
    name, path = site.add_user(), f"/{shop.name}/_security"
    site.call("PUT", path, {"members": {"names": [name]}, "quota": BIG})
    shop.visit("access")
    press(page, f"Remove {name}")
    press(page, "Save security")
    told(page, "Security saved")
    assert site.call("GET", path)["quota"] == BIG
    assert site.ask("GET", f"/{shop.name}", login=f"{name}:secret")[0] == 403
    site.call("PUT", path, {"members": {"roles": ["staff"]}})
    press(page, "Save security")
    refused(page, "someone else has changed")
    page.reload()
    page.get_by_role("radio", name="Public").check()
    press(page, "Save security")
    assert site.ask("GET", f"/{shop.name}", login="")[0] == 401
    agree(page, "Make public")
    told(page, "Security saved")
    page.context.clear_cookies()
    shop.visit("docs")
    follow(page, "Log in")
    expect(page.get_by_label("Password")).to_be_visible()


def test_a_databases_admin_turns_sharing_on_and_off(site, page, shop):
    site.call("PUT", f"/{shop.name}/_security", {"admins": {"roles": ["boss"]}})
    log_in(site, page, site.add_user("boss"))
    shop.visit("access")
    page.get_by_role("radio", name="By document").check()
    press(page, "Save sharing")
    refused(page, "Name a field")
    fill(page, {"Fields that name writers": "owner", "Fields that name readers": "/readers"})
    press(page, "Save sharing")
    told(page, "Sharing saved")
    assert shop.data("_design/merge") == {"rules": {"/likes": "counter"}, "sharing": SHARING}
    page.get_by_role("radio", name="Everything").check()
    press(page, "Save sharing")
    agree(page, "End sharing")
    told(page, "Sharing saved")
    assert "sharing" not in site.call("GET", f"/{shop.name}")
    follow(page, "Settings")
    expect(page.get_by_role("button")).to_have_text(["Log out", "Save retention", "Compact now"])


def test_a_member_is_offered_only_what_they_may_do(site, page, shop):
    name = site.add_user("staff")
    site.call("PUT", f"/{shop.name}/_security", {"members": {"roles": ["staff"]}})
    site.call("POST", f"/{shop.name}/_index", {"index": {"fields": ["n"]}})
    shop.put("_design/merge", {"sharing": SHARING})
    shop.put("_design/app", {"views": {"all": {"map": "function (doc) { emit(doc._id) }"}}})
    shop.put("ours", {"owner": ["role:staff"]})
    shop.put("theirs", {"owner": "x", "readers": name, "_attachments": {"f": {"data": "MA=="}}})
    log_in(site, page, name)
    for view, sign, buttons in [
        (["doc", "ours"], "Revision", ["Delete", "Save"]),
        (["doc", "theirs"], "shared with you to read", []),
        (["files", "theirs"], "Download", []),
        (["doc", "_design/app"], "Only the database's admins", []),
        (["indexes"], "Built in", []),
        (["view", "app", "all"], "theirs", ["Run"]),
        (["access"], "No access", []),
    ]:
        shop.visit(*view)
        expect(page.locator("main")).to_contain_text(sign)
        expect(page.locator("main button")).to_have_text(buttons)
    tabs = page.get_by_role("navigation", name="Database").get_by_role("link")
    expect(tabs).to_have_text(["Documents", "Query", "Indexes", "Views", "Conflicts"])
    shop.visit("new")
    expect(page.get_by_label("Id", exact=True)).to_have_attribute("placeholder", re.compile("time"))
    press(page, "Create")
    told(page, "Created")
    page.goto(f"{site.url}/_utils/#/users")
    expect(page.get_by_text("for server admins")).to_be_visible()
    follow(page, "Account")
    fill(page, {"New password": "new", "Repeat it": "new"})
    press(page, "Change password")
    told(page, "Password changed")
    assert site.ask("GET", f"/{shop.name}", login=f"{name}:new")[0] == 200
    shop.visit("docs")
    expect(page.get_by_role("link", name="theirs")).to_be_visible()


def test_a_classic_database_is_created_limited_compacted_and_deleted(site, page):
    page.goto(f"{site.url}/_utils")
    fill(page, {"New database": "old/shop"})
    page.get_by_label("Kind").select_option("Classic")
    press(page, "Create")
    follow(page, "Settings")
    path = "/old%2Fshop"
    assert site.call("GET", f"{path}/_kind") == "classic"
    revs = [site.call("PUT", f"{path}/a", {})["rev"]]
    for n in range(3):
        revs.append(site.call("PUT", f"{path}/a?rev={revs[-1]}", {"n": n})["rev"])
    fill(
        page, {"Days to keep a revision's data": "0", "Revisions that always keep their data": "2"}
    )
    press(page, "Save retention")
    told(page, "Retention saved")
    press(page, "Compact now")
    agree(page, "Compact")
    expect(page.get_by_text("Compacted")).to_be_visible()
    assert [site.ask("GET", f"{path}/a?rev={rev}")[0] for rev in revs] == [404, 404, 200, 200]
    press(page, "Delete database")
    page.get_by_label("to confirm").press_sequentially("old\n")
    expect(page.get_by_role("dialog").get_by_role("button", name="Delete")).to_be_disabled()
    page.keyboard.type("/shop\n")
    told(page, "Deleted old/shop")
    assert site.ask("GET", path)[0] == 404


def test_attachments_go_up_and_down_and_leave_the_rest_alone(site, page, shop):
    name, content = "a #?%é.html", bytes(range(256)) * 99

    def upload(files):
        page.locator("[type=file]").set_input_files(
            [{"name": key, "mimeType": "text/html", "buffer": data} for key, data in files.items()]
        )

    shop.clash("a/b", *({"big": BIG, "n": n} for n in range(3)))
    shop.visit("files", "a/b")
    upload({name: b"first", "empty": b""})
    told(page, "Uploaded 2 files")
    upload({name: content})
    agree(page, "Replace")
    told(page, "Uploaded 1 file")
    with page.expect_download() as download:
        follow(page, f"Download {name}")
    assert download.value.path().read_bytes() == content
    upload({"_history": b""})
    refused(page, "cannot start with _")
    upload({"large": bytes(3_000_000)})
    refused(page, "limit of 100000 bytes")
    rev = site.call("GET", shop.path("a/b"))["_rev"]
    site.call("PUT", f"{shop.path('a/b')}/late?rev={rev}&keep_conflicts=true", b"late")
    for outcome in (lambda: refused(page, "has changed"), lambda: told(page, "Removed")):
        press(page, f"Remove {name}")
        agree(page, "Remove")
        outcome()
    data = shop.data("a/b")
    assert (data["big"], data["_attachments"].keys()) == (BIG, {"empty", "late"})
    assert "_conflict_diffs" in data


def test_an_index_is_created_and_deleted(site, page, shop):
    shop.visit("indexes")
    page.get_by_text("Index only some documents").click()
    partial = f'{{"n": {BIG}}}'
    fill(page, {"Fields": "city, n", "Name": "by/city", "Only documents that match": partial})
    press(page, "Create index")
    expect(page.locator(".item").last).to_contain_text(str(BIG))
    _, index = site.call("GET", f"/{shop.name}/_index")["indexes"]
    assert index["def"]["fields"] == [{"city": "asc"}, {"n": "asc"}]
    press(page, "Delete by/city")
    agree(page, "Delete")
    expect(page.locator(".item")).to_have_count(1)


def test_a_view_is_defined_queried_edited_and_deleted(site, page, shop):
    docs = [{"_id": f"d{n:02}", "city": "Oslo" if n < 28 else "Rome", "n": n} for n in range(30)]
    site.call("POST", f"/{shop.name}/_bulk_docs", {"docs": docs})
    shop.put("_design/app", {"quota": BIG})
    shop.visit("views")
    follow(page, "New view")
    fill(page, {"Name": "by/city"})
    code = page.get_by_label("Map function")
    code.fill("function (doc) {")
    press(page, "Save view")
    refused(page, "by/city")
    code.fill("function (doc) { emit(doc.city, doc.n) }")
    page.get_by_role("combobox").select_option("_count")
    press(page, "Save view")
    press(page, "Next")
    follow(page, "d29")
    expect(page.get_by_role("heading", name="d29", exact=True)).to_be_visible()
    page.go_back()
    expect(page.locator("td a")).to_have_text([f"d{n}" for n in range(25, 30)])
    follow(page, "Edit")
    page.get_by_role("combobox", name="Reduce").select_option("_sum")
    press(page, "Save view")
    fill(page, {"Lowest key": "P"})
    page.get_by_role("combobox", name="Show").select_option("A total for each key")
    page.get_by_role("combobox", name="Order").select_option("Descending")
    press(page, "Run")
    expect(page.locator("td")).to_have_text(['"Rome"', "57"])
    press(page, "Delete")
    agree(page, "Delete")
    expect(page.get_by_text("No views yet")).to_be_visible()
    assert shop.data("_design/app") == {"quota": BIG}


def test_back_returns_to_the_page_search_and_scroll(site, page, shop):
    docs = [{"_id": f"{letter}{n:02}"} for letter in "ab" for n in range(60)]
    site.call("POST", f"/{shop.name}/_bulk_docs", {"docs": docs})
    shop.visit("docs")
    fill(page, {"Search by id": "b"})
    expect(page.locator(".id").first).to_have_text("b00")
    press(page, "Next")
    row = page.get_by_role("link").filter(has=page.get_by_text("b45", exact=True))
    row.scroll_into_view_if_needed()
    top = page.evaluate("scrollY")
    assert top > 0
    for reloads in (False, True):
        row.click()
        expect(page.get_by_role("heading", name="b45", exact=True)).to_be_visible()
        if reloads:
            page.reload()
        page.go_back()
        expect(row).to_be_focused()
        expect(page.get_by_label("Search by id")).to_have_value("b")
        assert page.evaluate("scrollY") == top
    press(page, "Previous")
    expect(page.locator(".id").first).to_have_text("b00")


def test_text_is_never_markup_and_fits_a_dark_phone(site, page, shop):
    long = MARKUP + "x" * 100
    name = site.add_user(long)
    site.call("PUT", f"/{shop.name}/_security", {"members": {"names": [long]}})
    site.call("POST", f"/{shop.name}/_index", {"index": {"fields": [long]}, "name": long})
    shop.put(long, {"_attachments": {long: {"data": "MA==", "content_type": MARKUP}}})
    shop.put("_design/app", {"views": {long: {"map": "function (d) { emit(d._id, d._id) }"}}})
    page.set_viewport_size({"width": 360, "height": 700})
    page.emulate_media(color_scheme="dark")

    def check(holder):
        expect(page.locator(holder, has_text=MARKUP).first).to_be_visible()
        assert page.locator("main img").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") == 360

    for holder, view in {
        ".names": ["access"],
        ".item:has(button)": ["indexes"],
        "a.item": ["views"],
        "td": ["view", "app", long],
        ".item:has([download])": ["files", long],
    }.items():
        shop.visit(*view)
        check(holder)
    page.goto(f"{site.url}/_utils/#/users")
    fill(page, {"Search by name": name})
    check(".chip")


def test_an_open_server_with_a_classic_database(page, tmp_path):
    with Server(tmp_path) as server:
        page.goto(f"{server.url}/_utils/#/users")
        expect(page.get_by_text("No users yet")).to_be_visible()
        expect(page.get_by_text("This server has no admin")).to_be_visible()
        shop = Database(server, page, "shop", "classic")
        shop.visit("access")
        expect(page.get_by_role("radio", name="Private")).to_be_checked()
        shop.visit("define")
        fill(page, {"Name": "all"})
        press(page, "Save view")
        expect(page.get_by_text("No rows")).to_be_visible()
        shop.visit("files", "_design/app")
        file = {"name": "a.txt", "mimeType": "text/plain", "buffer": b"text"}
        page.locator("[type=file]").set_input_files(file)
        told(page, "Uploaded")
        assert server.ask("GET", "/shop/_design/app/a.txt") == (200, b"text")
        press(page, "Remove a.txt")
        agree(page, "Remove")
        expect(page.get_by_text("No attachments")).to_be_visible()
        assert shop.data("_design/app").keys() == {"views"}
