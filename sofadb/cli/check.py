"""`sofadb check`."""

import sys
from argparse import Namespace
from pathlib import Path

from sofadb.cli.command import AddParser, shown
from sofadb.database.check import check
from sofadb.errors import SetupError
from sofadb.storage.leveldb import LevelStore


def register(add_parser: AddParser) -> None:
    parser = add_parser(
        "check",
        help="verify a data directory",
        description="Verify tops, histories, feeds, counts, indexes and attachments against each "
        "other, and print one line for each problem. The server must be stopped. "
        "Exits 0 if all is well, 1 if there are problems, and 2 if it could not check.",
    )
    parser.add_argument("--data", metavar="DIR", type=Path, required=True, help="a data directory")
    parser.set_defaults(run=run)


async def run(options: Namespace) -> int:
    directory = options.data.expanduser()
    try:
        (directory / "leveldb" / "CURRENT").stat()
    except OSError as error:
        raise SetupError(f"{directory} is not a data directory: {error.strerror}") from None
    store, problems = await LevelStore.open(directory), 0
    try:
        async for problem in check(store):
            problems += 1
            print(shown(problem))
    finally:
        await store.close()
    print(f"problems found: {problems}" if problems else "no problems found", file=sys.stderr)
    return 1 if problems else 0
