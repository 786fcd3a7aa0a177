"""Parsing the command line, and the one place where errors become an exit code."""

import argparse
import io
import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

import uvloop

from sofadb.cli.process import start_logging
from sofadb.cli.terminal import shown
from sofadb.errors import SofaError, Unauthorized
from sofadb.version import VERSION

FAILED = 2
INTERRUPTED = 130
PIPE_CLOSED = 141


# Each command's module and job.
_LOG_IN = " (log in with the URL, as in http://NAME:PASSWORD@HOST:PORT)"
_COMMANDS = {
    "serve": ("serve", "run the server"),
    "demo": ("demo", "try SofaDB on two throwaway replicas"),
    "import": ("importing", "read JSON, JSON Lines or CSV into a database"),
    "export": ("exporting", "write a database's documents as JSON Lines, CSV or .xlsx"),
    "log": ("log", "show a document's history, with what each revision changed"),
    "conflicts": ("conflicts", "list a database's open conflicts"),
    "resolve": ("resolve", "settle a document's conflicts"),
    "replicate": ("replicate", "push one database's changes to another"),
    "policy": ("policy", "show or change how a database merges"),
    "advise": ("advise", "say how a database's conflicts merge, and suggest a policy"),
    "merge": ("merge", "merge three JSON files, to try out rules and scripts"),
    "backup": ("backup", "copy a running server to a file"),
    "restore": ("restore", "fill a data directory or a store from a backup"),
    "check": ("check", "verify a data directory or a store"),
    "repair": ("repair", "salvage a damaged data directory"),
    "hash-password": ("hash_password", "hash an admin's password for the settings file"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        message = re.sub(r"(?<=://).*(?=@)|(?<=password=)[^&\s]+", "*****", message)
        self.exit(FAILED, f"sofadb: {message} (see {self.prog} --help)\n")


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # Documents hold characters that the locale may lack.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options = _parse(sys.argv[1:] if arguments is None else arguments)
        start_logging()
        code: int = uvloop.run(options.run(options))
        sys.stdout.flush()
    except SofaError as error:
        advice = _LOG_IN if isinstance(error, Unauthorized) else ""
        print(f"sofadb: {shown(error.reason)}{advice}", file=sys.stderr)
        return FAILED
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        # The reader has left, as `head` does. The flush at exit must not fail as well.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    return code


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Only the chosen command is imported, because imports are most of a command's time."""
    parser = _Parser(
        prog="sofadb",
        description="A document database that speaks CouchDB's HTTP API and merges stale writes.",
    )
    parser.add_argument("--version", action="version", version=f"SofaDB {VERSION}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    chosen = next((word for word in arguments if word in _COMMANDS), None)
    for name, (module, job) in _COMMANDS.items():
        subparser = commands.add_parser(name, help=job)
        if name == chosen:
            command = import_module(f"sofadb.cli.commands.{module}")
            subparser.description = command.DESCRIPTION
            subparser.epilog = getattr(command, "EPILOG", None)
            if "\n" in command.DESCRIPTION:
                subparser.formatter_class = argparse.RawDescriptionHelpFormatter
            subparser.set_defaults(run=command.run)
            command.configure(subparser)
    return parser.parse_args(arguments)
