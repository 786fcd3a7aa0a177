"""`sofadb check`."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import AsyncGenerator
from contextlib import aclosing

from sofadb.cli.arguments import add_place
from sofadb.cli.terminal import shown
from sofadb.database import layout
from sofadb.database.upkeep.check import check
from sofadb.errors import Damaged, SetupError
from sofadb.storage.contract import Store
from sofadb.storage.leveldb.store import LevelStore
from sofadb.storage.opening import existing_directory, open_store

DESCRIPTION = (
    "Verify every checksum, and tops, histories, feeds, counts, indexes and attachments "
    "against each other, and print one line for each problem. "
    "A data directory must not be in use; a store may be. "
    "Exits 0 if all is well, 1 if there are problems, and 2 if it could not check."
)


def configure(parser: ArgumentParser) -> None:
    add_place(parser)


async def run(options: Namespace) -> int:
    problems = 0
    async with aclosing(_problems(options)) as found:
        async for problem in found:
            problems += 1
            print(shown(problem))
    print(f"problems found: {problems}" if problems else "no problems found", file=sys.stderr)
    return 1 if problems else 0


async def _problems(options: Namespace) -> AsyncGenerator[str, None]:
    try:
        store = await (
            _open_shared(options.store)
            if options.store
            else LevelStore.open(existing_directory(options.data))
        )
    except Damaged as error:
        yield error.reason
        return
    try:
        async for problem in check(store):
            yield problem
    finally:
        await store.close()


async def _open_shared(url: str) -> Store:
    store = await open_store(url, "")
    if not await store.scan(b"", layout.END, 1):
        await store.close()
        raise SetupError("the store is empty: no server has used it")
    return store
