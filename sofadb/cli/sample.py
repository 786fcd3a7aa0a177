"""The demo's data: a tea shop and its warehouse, which edit one catalogue while apart."""

from sofadb.httpclient import Client
from sofadb.jsontext import Object

DATABASE = "teas"
MERGED = "sencha"
CLASHING = "assam"

_TEAS: dict[str, Object] = {
    "assam": {"name": "Assam", "price": 6.5, "stock": 40, "tags": ["black", "malty"]},
    "darjeeling": {"name": "Darjeeling", "price": 9, "stock": 18, "tags": ["black", "floral"]},
    "longjing": {"name": "Longjing 龙井", "price": 12, "stock": 9, "tags": ["green", "nutty"]},
    "rooibos": {"name": "Rooibos", "price": 4.5, "stock": 55, "tags": ["herbal"]},
    "sencha": {"name": "Sencha 煎茶", "price": 8, "stock": 25, "tags": ["green"]},
}
_IN_THE_SHOP: dict[str, Object] = {
    MERGED: {"price": 8.5, "tags": ["green", "new harvest"]},
    CLASHING: {"price": 5.9, "offer": "Tea of the month"},
}
_IN_THE_WAREHOUSE: dict[str, Object] = {
    MERGED: {"stock": 60, "shelf": "B2"},
    CLASHING: {"price": 7.2, "stock": 32},
}


async def stage(shop: Client, warehouse: Client) -> None:
    """Returns once both servers hold the merge and the conflict, and have a job to keep in step."""
    there = {"source": DATABASE, "target": f"{warehouse.url}/{DATABASE}"}
    back = {"source": DATABASE, "target": f"{shop.url}/{DATABASE}"}
    await shop.call(dict, "PUT", DATABASE)
    docs = [{"_id": doc_id, **tea} for doc_id, tea in _TEAS.items()]
    await shop.call(list, "POST", f"{DATABASE}/_bulk_docs", {"docs": docs})
    await shop.call(dict, "POST", "_replicate", {**there, "create_target": True})
    for server, edits in ((shop, _IN_THE_SHOP), (warehouse, _IN_THE_WAREHOUSE)):
        for doc_id, fields in edits.items():
            doc = await server.call(dict, "GET", f"{DATABASE}/{doc_id}")
            await server.call(dict, "PUT", f"{DATABASE}/{doc_id}", doc | fields)
    for server, name, job in ((shop, "to-warehouse", there), (warehouse, "to-shop", back)):
        await server.call(dict, "POST", "_replicate", job)
        await server.call(dict, "PUT", f"_replicator/{name}", {**job, "continuous": True})
