"""The Query tab."""

from playwright.sync_api import expect

from tests.console.browsing import press

MARKUP = "<img src=x onerror=alert(1)>"


def run(page, text: str) -> None:
    page.get_by_role("textbox", name="Query").fill(text)
    press(page, "Run")


def test_a_query_pages_by_bookmark_and_names_its_index(site, page, shop):
    docs = [{"_id": f"item-{n}", "n": n} for n in range(6)]
    site.call("POST", f"/{shop.name}/_bulk_docs", {"docs": docs})
    shop.visit("query")
    results = page.get_by_role("region", name="Results")
    ids = results.get_by_role("link")
    run(page, '{"selector": {"n": 3}}')
    expect(ids).to_have_text(["item-3"])
    expect(results).to_contain_text("No matching index found")
    run(page, '{"selector": {}, "sort": [{"n": "desc"}], "skip": 1, "limit": 3}')
    expect(page.get_by_role("alert")).to_contain_text("No index has the fields of this sort")
    expect(ids).to_have_count(0)
    index = {"index": {"fields": ["n"]}, "ddoc": "mango", "name": "by-n"}
    site.call("POST", f"/{shop.name}/_index", index)
    press(page, "Run")
    expect(ids).to_have_text(["item-4", "item-3", "item-2"])
    expect(results).to_contain_text("by-n in _design/mango")
    press(page, "Next")
    expect(ids).to_have_text(["item-1", "item-0"])
    expect(page.get_by_role("button", name="Next")).to_be_disabled()
    press(page, "Previous")
    expect(ids).to_have_text(["item-4", "item-3", "item-2"])


def test_a_query_keeps_numbers_exact_and_text_as_text(page, shop):
    shop.put("near", {"n": 2**53})
    shop.put(MARKUP, {"n": 2**53 + 1, "one": 1.0, "text": MARKUP + "x" * 200})
    page.set_viewport_size({"width": 360, "height": 700})
    shop.visit("query")
    run(page, '{"n": 1}')
    expect(page.get_by_role("alert")).to_contain_text("needs a selector")
    text = '{"selector": {"n": 9007199254740993}}'
    run(page, text)
    expect(page.locator(".value")).to_contain_text('"n": 9007199254740993, "one": 1.0')
    assert page.locator("main img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.get_by_role("link", name=MARKUP).click()
    expect(page.get_by_role("heading", name=MARKUP)).to_be_visible()
    page.go_back()
    expect(page.get_by_role("textbox", name="Query")).to_have_value(text)
    expect(page.locator(".value")).to_contain_text("9007199254740993")
