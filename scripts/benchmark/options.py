"""The command line."""

import argparse
import math
from pathlib import Path
from urllib.parse import urlsplit

from . import workloads
from .postgres import TEMPORARY
from .wrk import CONNECTIONS, MIN_SECONDS

LEVELDB = "leveldb"
_COUNTS = {
    "documents": (20_000, "documents that a database starts with"),
    "slices": (5, "slices of each steady work"),
    "repetitions": (3, "runs of each one-shot work"),
    "revisions": (100_000, "revisions in the long history of `revisions`"),
    "edits": (1000, "edits that `disk` makes"),
    "members": (1000, "feeds that `member-feeds` and `idle-feeds` hold open"),
}


def parse(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=description)
    add = parser.add_argument
    add(
        "--workload",
        action="append",
        choices=workloads.NAMES,
        metavar="NAME",
        help="one of %(choices)s; may be repeated (default: targets, the works that have one)",
    )
    add(
        "--store",
        action="append",
        metavar="URL",
        help=f"use this PostgreSQL, start one with `{TEMPORARY}`, or `{LEVELDB}`; may be repeated",
    )
    add(
        "--kind",
        action="append",
        choices=["merging", "classic"],
        help="the kind of SofaDB's databases; may be repeated (default: merging)",
    )
    add(
        "--servers",
        action="append",
        type=_positive,
        metavar="N",
        help="how many servers share the store; may be repeated (default: 1)",
    )
    add(
        "--against",
        action="append",
        default=[],
        type=_server,
        metavar="URL",
        help="compare with this server, as http://admin:password@host:port",
    )
    add("--peer", choices=["pouchdb-server"], help="also start this server and run the works on it")
    add("--json", type=Path, metavar="FILE", help="save the results")
    add("--chart", type=Path, metavar="FILE.svg", help="draw each ratio against its target")
    add("--load", type=Path, metavar="FILE", help="draw these saved results, and measure nothing")
    for name, (default, text) in _COUNTS.items():
        text = f"how many {text} (default: %(default)s)"
        add(f"--{name}", type=_positive, default=default, metavar="COUNT", help=text)
    add(
        "--slice-seconds",
        type=_seconds,
        default=1,
        metavar="SECONDS",
        help="how long a slice of steady work lasts (default: %(default)s)",
    )

    options = parser.parse_args()
    options.workload = workloads.expand(options.workload or ["targets"])
    options.store, options.kind = options.store or [LEVELDB], options.kind or ["merging"]
    if options.load and not options.chart:
        parser.error("--load needs --chart")
    if options.servers and options.store == [LEVELDB]:
        parser.error("--servers needs --store")
    if max(options.servers or [1]) > CONNECTIONS:
        parser.error(f"there are only {CONNECTIONS} connections to divide among --servers")
    if LEVELDB not in options.store and workloads.GROWTH.keys() & options.workload:
        parser.error("growth is measured on LevelDB, so leave out --store")
    return options


def _server(text: str) -> str:
    parts = urlsplit(text)
    if parts.scheme != "http" or not parts.hostname or parts.path.strip("/") or parts.query:
        raise argparse.ArgumentTypeError("write it as http://admin:password@host:port")
    return f"http://{parts.netloc}"


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _seconds(text: str) -> float:
    try:
        if MIN_SECONDS <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds from {MIN_SECONDS} up")
