"""Makes the picture in the docs: `python -m tests.console.screenshot`."""

import tempfile
from pathlib import Path

from playwright.sync_api import Page

from tests.console.browsing import Database, chromium
from tests.processes import CHECKOUT, Server

SOFA = {"name": "Three-seat sofa", "price": 899, "fabric": {"colour": "grey"}, "stock": 12}


def furnish(server: Server, page: Page) -> Database:
    shop = Database(server, page, "shop")
    shop.clash(
        "sofa-oslo",
        SOFA,
        SOFA | {"price": 849, "fabric": {"colour": "moss green"}, "stock": 11},
        SOFA | {"price": 929, "fabric": {"colour": "slate blue"}, "name": "Oslo sofa"},
    )
    for doc_id in ("armchair-bergen", "lamp-arc", "table-oak"):
        shop.clash(doc_id, {"price": 200}, {"price": 180}, {"price": 220})
    for doc_id in ("rug-wool", "shelf-pine", "stool-birch"):
        shop.put(doc_id, {"price": 90, "stock": 4})
    return shop


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(Path(folder), env={"SOFADB_NODE": "warehouse"}) as server,
        chromium() as browser,
    ):
        page = browser.new_page(viewport={"width": 1180, "height": 750}, device_scale_factor=1.5)
        furnish(server, page).visit("conflicts", "sofa-oslo")
        page.get_by_role("radiogroup", name="/fabric/colour").get_by_text("Other side").click()
        page.screenshot(path=CHECKOUT / "docs" / "console.png")


if __name__ == "__main__":
    main()
