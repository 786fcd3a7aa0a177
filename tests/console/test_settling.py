"""Settling conflicts in the console."""

import pytest
from playwright.sync_api import expect

from tests.console.browsing import Database, press
from tests.http.couch import inline, leaf

BIG = 2**64 + 1
FILLER = " ".join(f"w{n}" for n in range(60))
TAGS = {"tags": ["a"]}, {"tags": ["a", "b"]}, {"tags": ["a", "c"]}
DRAWING = (
    b'<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="9">'
    b"<script>top.document.title = 'ran'</script></svg>"
)


def branch(shop: Database, doc_id: str, base: dict, *sides: dict) -> None:
    lines = zip(("a", "ab", "ac"), (base, *sides), strict=True)
    for line, fields in lines:
        body = {"new_edits": False, "docs": [leaf(doc_id, line, **fields)]}
        shop.server.call("POST", f"/{shop.name}/_bulk_docs", body)


def open_paths(shop: Database, doc_id: str) -> list[str]:
    found = shop.server.call("GET", shop.path(doc_id) + "/_clashes")
    return [clash["path"] for clash in found["clashes"]]


def resolve_last(page) -> None:
    press(page, "Resolve")
    expect(page.get_by_text("No conflicts")).to_be_visible()


@pytest.fixture
def classic(site, page, shop):
    return Database(site, page, f"{shop.name}-classic", "classic")


def test_text_is_marked_by_word_beside_its_base_and_both_can_be_kept(page, shop):
    texts = "red sofa %s end", "blue sofa %s end", "red sofa %s stop"
    shop.clash("a", *({"note": text % FILLER} for text in texts))
    shop.visit("conflicts")
    base, current, other = (page.locator(".option").nth(n) for n in range(3))
    expect(base.locator("mark")).to_have_text(["red", "end"])
    expect(current.locator("del, ins")).to_have_text(["end", "stop"])
    expect(other.locator("del, ins")).to_have_text(["red", "blue"])
    expect(page.locator(".writer:has(time)")).to_contain_text(["on home"] * 3)
    expect(other).not_to_contain_text("w30")
    other.get_by_role("button", name="words").click()
    expect(other).to_contain_text(FILLER)
    page.get_by_text("Keep both").click()
    resolve_last(page)
    assert shop.data("a") == {"note": f"blue sofa {FILLER} stop"}


def test_an_array_is_marked_and_chosen_item_by_item(page, shop):
    shop.clash("a", {"v": [1, 2]}, {"v": [1, BIG]}, {"v": [1, 2, 4, 5]})
    shop.visit("conflicts")
    expect(page.locator(".option").last.locator("del, ins")).to_have_text(["2", str(BIG)])
    page.get_by_text("Item by item").click()
    page.get_by_role("checkbox", name="4 Added by current").uncheck()
    page.get_by_role("checkbox", name="2 Removed by other").check()
    resolve_last(page)
    assert shop.data("a") == {"v": [1, 2, 5, BIG]}


def test_the_whole_flow_by_keyboard(page, shop):
    shop.clash("a", {"n": 0}, {"n": 1}, {"n": 2})
    shop.clash("b", *({"n": n, "s": f"s{n}"} for n in range(3)))
    shop.clash("c", {"n": 0}, {"n": BIG}, {"n": 2})
    shop.visit("conflicts")

    def keys(doc_id, *pressed):
        expect(page.get_by_role("heading", name=doc_id, exact=True)).to_be_visible()
        for key in pressed:
            page.keyboard.press(key)

    keys("a", "n")
    keys("b", "j", "4", "End", *'"jn', "Escape", "k", "ArrowRight", "Control+Enter")
    keys("c", "2", "e")
    result = page.get_by_role("textbox", name="Result")
    expect(result).to_be_focused()
    result.fill(result.input_value().replace("{", '{"more": 1,'))
    keys("c", "Control+Enter")
    keys("a", "Enter")
    expect(page.get_by_text("No conflicts")).to_be_visible()
    settled = [{"n": 2}, {"n": 1, "s": 's2"jn'}, {"more": 1, "n": BIG}]
    assert [shop.data(doc_id) for doc_id in "abc"] == settled


def test_a_held_enter_resolves_one_document(page, shop):
    for doc_id in "ab":
        shop.clash(doc_id, {"n": 0}, {"n": 1}, {"n": 2})
    shop.visit("conflicts")
    for doc_id in "ab":
        expect(page.get_by_role("heading", name=doc_id, exact=True)).to_be_visible()
        page.keyboard.down("Enter")
    page.keyboard.up("Enter")
    page.keyboard.press("2")
    resolve_last(page)
    assert [shop.data(doc_id) for doc_id in "ab"] == [{"n": 2}, {"n": 1}]


def test_a_value_inside_an_object_that_has_gone_can_be_chosen(site, page, shop):
    shop.clash("a", *({"o": {"n": n}} for n in range(3)))
    rev = site.call("GET", shop.path("a"))["_rev"]
    site.call("PUT", shop.path("a") + f"?keep_conflicts=true&rev={rev}", {"kept": 1})
    shop.visit("conflicts")
    page.get_by_text("Other side").click()
    resolve_last(page)
    assert shop.data("a") == {"kept": 1, "o": {"n": 1}}


def test_attachments_are_previewed_without_running_and_both_can_be_kept(site, page, shop):
    def files(n):
        html = inline({"p.html": b"<script>document.title = 'ran'</script> v%d" % n}, "text/html")
        drawing = inline({"d.svg": DRAWING % (n + 1)}, "image/svg+xml")
        return {"_attachments": html["_attachments"] | drawing["_attachments"]}

    shop.clash("a", *map(files, range(3)))
    shop.visit("conflicts")
    html, drawing = (page.get_by_role("radiogroup", name=name) for name in ("p.html", "d.svg"))
    expect(html.locator("ins")).to_have_text(["v2", "v1"])
    for image, width in zip(drawing.get_by_role("img").all(), (1, 3, 2), strict=True):
        expect(image).to_have_js_property("naturalWidth", width)
    with page.expect_download() as download:
        html.get_by_role("link", name="Download").last.click()
    assert download.value.path().read_bytes().endswith(b"v1")
    assert page.title() != "ran"
    drawing.get_by_text("Keep both").click()
    resolve_last(page)
    assert site.ask("GET", shop.path("a") + "/d%20(2).svg") == (200, DRAWING % 2)
    assert site.ask("GET", shop.path("a") + "/d.svg") == (200, DRAWING % 3)


def test_one_choice_settles_one_path_in_many_documents(site, page, shop):
    for doc_id in ("a", "b", "changed", "unticked"):
        shop.clash(doc_id, *({"n": BIG + n, "m": n} for n in range(3)))
    shop.clash("several", *({"n": n} for n in range(4)))
    shop.clash("unrelated", *({"nn": n} for n in range(3)))
    shop.visit("conflicts")
    page.get_by_role("radiogroup", name="/n").get_by_text("Other side").click()
    page.keyboard.press("a")
    dialog = page.get_by_role("dialog")
    expect(dialog.locator(".plan strong")).to_have_text(["b", "changed", "unticked"])
    expect(dialog).to_contain_text("several: It has several other sides")
    dialog.get_by_role("checkbox", name="unticked").uncheck()
    top = site.call("GET", shop.path("changed"))
    site.call("PUT", shop.path("changed") + "?keep_conflicts=true", top | {"late": True})
    page.keyboard.press("Enter")
    expect(dialog).to_contain_text("changed: It has changed since it was listed")
    assert (shop.data("b")["n"], open_paths(shop, "b")) == (BIG + 1, ["/m"])
    assert open_paths(shop, "changed") == open_paths(shop, "unticked") == ["/n", "/m"]


def test_a_clash_becomes_the_advised_rule_or_a_chosen_one(page, shop):
    shop.put("_design/merge", {"schema": {"maxProperties": BIG}})
    shop.clash("a", *(tags | {"likes": 5 + n} for n, tags in enumerate(TAGS)))
    shop.visit("conflicts")
    dialog = page.get_by_role("dialog")
    page.get_by_role("radiogroup", name="/tags").get_by_text("Make this a rule").click()
    expect(dialog).to_contain_text("list settles this clash in 1 of 1 document")
    page.keyboard.press("Enter")
    expect(dialog).to_have_count(0)
    page.get_by_role("radiogroup", name="/likes").get_by_text("Make this a rule").click()
    expect(dialog).to_contain_text("No rule is advised")
    dialog.get_by_role("radio", name="Here: 8").check()
    press(page, "Add to the policy")
    expect(dialog).to_have_count(0)
    rules = {"/tags": "list", "/likes": "counter"}
    assert shop.data("_design/merge") == {"schema": {"maxProperties": BIG}, "rules": rules}


def test_the_merge_of_classic_leaves_is_proposed(page, classic):
    sides = (0, 0, 0, 0), (BIG, 1, 0, 1), (0, 0, 2, 2)
    for doc_id in "ab":
        branch(classic, doc_id, *(dict(zip("wxyz", side, strict=True)) for side in sides))
    classic.visit("conflicts")
    proposal = page.get_by_role("region", name="Proposal")
    expect(proposal.locator("label > code")).to_have_text(["/w", "/x"])
    proposal.get_by_role("checkbox", name="/x").uncheck()
    expect(page.get_by_role("radiogroup")).to_have_count(1)
    page.get_by_text("Other side").click()
    press(page, "Same in other documents…")
    press(page, "Settle them")
    expect(page.get_by_role("dialog")).to_have_count(0)
    resolve_last(page)
    assert classic.data("a") == {"w": BIG, "x": 0, "y": 2, "z": 1}
    assert classic.data("b") == {"w": BIG, "x": 1, "y": 2, "z": 1}


def test_a_switch_is_previewed_and_takes_the_advised_rules(site, page, classic):
    branch(classic, "tags", *TAGS)
    branch(classic, "price", {"n": 0}, {"n": 1}, {"n": 2})
    classic.visit("conflicts")
    press(page, "Switch to merging…")
    figures, rules = page.locator(".tally strong"), page.get_by_label("advised rule")
    expect(figures).to_have_text(["1", "1", "0"])
    rules.uncheck()
    expect(figures).to_have_text(["0", "2", "0"])
    rules.check()
    press(page, "Switch to merging")
    assert site.call("GET", f"/{classic.name}/_kind") == "classic"
    page.get_by_label("My app does none of that").check()
    press(page, "Switch to merging")
    expect(page.get_by_text("Classic", exact=True)).to_have_count(0)
    expect(page.locator(".inbox .item strong")).to_have_text(["price"])
    assert classic.data("tags") == {"tags": ["a", "b", "c"]}


def test_every_way_fits_a_phone_and_shows_markup_as_text(page, shop):
    long = "<img src=x>" + "x" * 200
    for doc_id in ("a", long):
        shop.clash(doc_id, *({long: [long + str(n)]} for n in range(3)))
    page.set_viewport_size({"width": 360, "height": 700})
    page.emulate_media(color_scheme="dark")
    shop.visit("conflicts", "a")
    for way in ("Write your own", "Item by item", "Keep both"):
        page.get_by_text(way).click()
        assert page.evaluate("document.documentElement.scrollWidth") == 360
    for key, shown in {"a": ".plan", "r": ".rule"}.items():
        page.keyboard.press(key)
        expect(page.locator(shown).first).to_be_visible()
        assert page.get_by_role("dialog").evaluate("it => it.scrollWidth == it.clientWidth")
        assert page.locator("main img, dialog img").count() == 0
        page.keyboard.press("Escape")


def test_a_history_marks_the_words_of_a_long_text(page, shop):
    shop.put("a", {"s": f"{FILLER} new"}, shop.put("a", {"s": f"{FILLER} old"}))
    shop.visit("history", "a")
    expect(page.locator(".entry").first.locator("del, ins")).to_have_text(["old", "new"])
