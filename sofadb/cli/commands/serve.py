"""`sofadb serve`."""

import os
import sys
from argparse import ArgumentParser, Namespace

from sofadb import settings as configuration
from sofadb.access.redaction import redact_logs
from sofadb.cli.listening import serving, supervising
from sofadb.cli.process import stop_signal
from sofadb.errors import SetupError
from sofadb.http.gate import is_loopback
from sofadb.version import VERSION

_FLAGS = {
    "host": ("H", "the address to listen on (default 127.0.0.1)"),
    "port": ("P", "the port to listen on; 0 takes any free one (default 5984)"),
    "data": ("DIR", "where the databases are kept (default ./data)"),
    "store": ("URL", "a postgresql:// URL to keep them there instead"),
    "workers": ("N", "how many server processes share the port; needs --store (default 1)"),
    "node": ("NAME", "this server's name in histories (default: the host name)"),
}
_OPEN = (
    "It has no admin, so anyone on this machine can read and write everything (see SOFADB_ADMIN)."
)
DESCRIPTION = "Run the server. Flags override SOFADB_* variables, which override the file."


def configure(parser: ArgumentParser) -> None:
    for name, (metavar, text) in _FLAGS.items():
        parser.add_argument(f"--{name}", metavar=metavar, help=text)
    parser.add_argument(
        "--classic", action="store_true", help="create databases that behave as CouchDB's do"
    )
    parser.add_argument("--config", metavar="FILE", help="a TOML file of settings")


async def run(options: Namespace) -> int:
    flags = {name: value for name in _FLAGS if (value := getattr(options, name)) is not None}
    if options.classic:
        flags["default_kind"] = "classic"
    settings = configuration.load(flags, os.environ, options.config)
    is_open = not (settings.admin or settings.admins)
    if is_open and not is_loopback(settings.host):
        raise SetupError(
            f"with no admin, anyone who reached {settings.host} could do anything: "
            "set SOFADB_ADMIN=name:password, or listen on 127.0.0.1"
        )
    if is_open and settings.trusted_proxies:
        raise SetupError(
            "with no admin, anyone who reached the proxy could do anything: "
            "set SOFADB_ADMIN=name:password, or leave out trusted_proxies"
        )
    if settings.workers > 1 and not settings.store:
        raise SetupError("several workers need --store: only one process can use a data directory")
    redact_logs()
    stop = stop_signal()
    async with (supervising if settings.workers > 1 else serving)(settings) as url:
        print(f"SofaDB {VERSION} is listening on {url}", flush=True)
        if is_open and sys.stderr.isatty():
            print(_OPEN, file=sys.stderr)
        await stop.wait()
    return 0
