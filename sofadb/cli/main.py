"""Parsing the command line, and the one place where errors become an exit code."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from typing import NoReturn

import uvloop

from sofadb.cli import (
    backup,
    check,
    conflicts,
    demo,
    exporting,
    hash_password,
    importing,
    log,
    merge,
    policy,
    replicate,
    resolve,
    restore,
    serve,
)
from sofadb.cli.command import shown, start_logging
from sofadb.errors import SofaError
from sofadb.version import VERSION

FAILED = 2
INTERRUPTED = 130
PIPE_CLOSED = 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        message = re.sub(r"(?<=://).*(?=@)|(?<=password=)[^&\s]+", "*****", message)
        self.exit(FAILED, f"sofadb: {message} (see {self.prog} --help)\n")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _Parser(
        prog="sofadb",
        description="A document database that speaks CouchDB's HTTP API and merges stale writes.",
    )
    parser.add_argument("--version", action="version", version=f"SofaDB {VERSION}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (
        serve,
        demo,
        importing,
        exporting,
        log,
        conflicts,
        resolve,
        replicate,
        policy,
        merge,
        backup,
        restore,
        check,
        hash_password,
    ):
        command.register(commands.add_parser)
    options = parser.parse_args(arguments)
    start_logging()
    try:
        code: int = uvloop.run(options.run(options))
        sys.stdout.flush()
    except SofaError as error:
        print(f"sofadb: {shown(error.reason)}", file=sys.stderr)
        return FAILED
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        # The reader has left, as `head` does. The flush at exit must not fail as well.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    return code
