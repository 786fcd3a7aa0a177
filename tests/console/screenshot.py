"""Makes the picture in the docs: `python -m tests.console.screenshot`."""

import tempfile
from pathlib import Path

from playwright.sync_api import Page

from tests.console.browsing import Database, chromium
from tests.processes import CHECKOUT, Server

TEXT = "A deep three-seat sofa in {} wool, on {} legs. The covers come off for washing."
SOFA = {"description": TEXT.format("grey", "pine"), "tags": ["sofa", "wool"], "stock": 12}


def furnish(server: Server, page: Page) -> Database:
    shop = Database(server, page, "shop")
    shop.clash(
        "sofa-oslo",
        SOFA,
        SOFA | {"description": TEXT.format("moss green", "pine"), "tags": ["sofa", "wool", "sale"]},
        SOFA | {"description": TEXT.format("grey", "oiled oak"), "tags": ["sofa", "wool", "oak"]},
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
        page = browser.new_page(viewport={"width": 1180, "height": 975}, device_scale_factor=1.5)
        furnish(server, page).visit("conflicts", "sofa-oslo")
        page.get_by_role("radiogroup", name="/description").get_by_text("Keep both").click()
        page.screenshot(path=CHECKOUT / "docs" / "console.png")


if __name__ == "__main__":
    main()
