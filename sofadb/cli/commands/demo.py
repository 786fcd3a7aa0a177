"""`sofadb demo`."""

import asyncio
import logging
import shlex
import shutil
import signal
import sys
from argparse import ArgumentParser, Namespace
from contextlib import AsyncExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from sofadb.cli.listening import serving
from sofadb.cli.process import stop_signal
from sofadb.cli.terminal import print_json
from sofadb.httpclient import Client, new_session
from sofadb.jsontext import Object
from sofadb.settings import Settings

_NODES = ("shop", "warehouse")
_TOUR = """\
Two replicas are running, and each sends its changes to the other.

  shop       {shop}/_utils
  warehouse  {warehouse}/_utils

Open either console in a browser. While they were apart, both edited two documents in "{db}":
{merged} merged cleanly, and {clashing} has a conflict. From another terminal:

  {sofadb} log {shop}/{db}/{merged}
  {sofadb} conflicts {shop}/{db}
  {sofadb} resolve {warehouse}/{db}/{clashing}

Ctrl-C stops them and deletes their data."""
DATABASE = "teas"
MERGED = "sencha"
CLASHING = "assam"

# A tea shop and its warehouse, which edit one catalogue while apart.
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
DESCRIPTION = (
    "Start two replicas on free ports of 127.0.0.1, replicating both ways, with "
    "sample data, a merge and an open conflict. They have no admin, and ignore your settings. "
    "Ctrl-C stops them and deletes their data."
)


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print only the addresses, as JSON")


async def run(options: Namespace) -> int:
    logging.getLogger().setLevel(logging.WARNING)
    stop = stop_signal()
    # Closing the terminal must not leave the data behind either.
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, stop.set)
    async with AsyncExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="sofadb-demo-")))
        urls = {}
        for node in _NODES:
            settings = Settings(host="127.0.0.1", port=0, data=str(folder / node), node=node)
            urls[node] = await stack.enter_async_context(serving(settings))
        async with new_session() as session:
            await _stage(*(Client(session, url) for url in urls.values()))
        if options.json:
            print_json(urls)
        else:
            names = {"db": DATABASE, "merged": MERGED, "clashing": CLASHING}
            command = (
                "sofadb" if shutil.which("sofadb") else f"{shlex.quote(sys.executable)} -m sofadb"
            )
            print(_TOUR.format(**urls, **names, sofadb=command), flush=True)
        await stop.wait()
        # Each job would otherwise complain that the other replica has gone.
        logging.getLogger().setLevel(logging.ERROR)
    return 0


async def _stage(shop: Client, warehouse: Client) -> None:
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
