"""`sofadb demo`."""

import asyncio
import logging
import signal
from argparse import ArgumentParser, Namespace
from contextlib import AsyncExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from sofadb.cli.listening import serving
from sofadb.cli.process import stop_signal
from sofadb.cli.sample import CLASHING, DATABASE, MERGED, stage
from sofadb.cli.terminal import print_json
from sofadb.httpclient import Client, new_session
from sofadb.settings import Settings

_NODES = ("shop", "warehouse")
_TOUR = """\
Two replicas are running, and each sends its changes to the other.

  shop       {shop}/_utils
  warehouse  {warehouse}/_utils

Open either console in a browser. While they were apart, both edited two documents in "{db}":
{merged} merged cleanly, and {clashing} has a conflict. From another terminal:

  sofadb log {shop}/{db}/{merged}
  sofadb conflicts {shop}/{db}
  sofadb resolve {warehouse}/{db}/{clashing}

Ctrl-C stops them and deletes their data."""


def configure(parser: ArgumentParser) -> None:
    parser.description = (
        "Start two replicas on free ports of 127.0.0.1, replicating both ways, with "
        "sample data, a merge and an open conflict. They have no admin, and ignore your settings. "
        "Ctrl-C stops them and deletes their data."
    )
    parser.add_argument("--json", action="store_true", help="print only the addresses, as JSON")
    parser.set_defaults(run=run)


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
            await stage(*(Client(session, url) for url in urls.values()))
        if options.json:
            print_json(urls)
        else:
            print(_TOUR.format(**urls, db=DATABASE, merged=MERGED, clashing=CLASHING), flush=True)
        await stop.wait()
        # Each job would otherwise complain that the other replica has gone.
        logging.getLogger().setLevel(logging.ERROR)
    return 0
