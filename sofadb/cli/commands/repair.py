"""`sofadb repair`."""

import asyncio
import sys
import time
from argparse import ArgumentParser, Namespace
from contextlib import AsyncExitStack
from pathlib import Path

from sofadb import jsontext
from sofadb.cli.swap import beside, check_replaceable, file_errors, install, whole_file
from sofadb.cli.terminal import shown
from sofadb.database.upkeep.check import check
from sofadb.database.upkeep.repair import repair
from sofadb.database.upkeep.repair.remains import Loss
from sofadb.errors import SofaError
from sofadb.storage.leveldb.binding import locked
from sofadb.storage.leveldb.salvage import Salvage
from sofadb.storage.leveldb.store import LevelStore
from sofadb.storage.opening import existing_directory

_REPORTS = ("lost.txt", "lost.jsonl")
DESCRIPTION = (
    "Build a new data directory from what can be read of DIR, put it in DIR's place, and "
    "print one line for each loss. The original is kept beside it. "
    "The result is a new replica, which its peers fill again."
)
EPILOG = "example: sofadb repair --data ./data"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--data", metavar="DIR", type=Path, required=True, help="a data directory")


async def run(options: Namespace) -> int:
    target = existing_directory(options.data)
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    kept = target.with_name(f"{target.name}.{stamp}.original")
    with file_errors("repair"):
        check_replaceable(target)
        with locked(target):
            async with beside(target) as new, beside(target) as work:
                losses = await _rebuild(target, new, work)
                new.rename(kept)
                install(kept, target, occupied=True)
                for name in _REPORTS:
                    (work / name).rename(kept / name)
    outcome = f"losses listed: {losses}" if losses else "nothing was lost"
    print(f"{outcome}; the original is kept in {shown(str(kept))}", file=sys.stderr)
    return 0


async def _rebuild(target: Path, new: Path, work: Path) -> int:
    async with AsyncExitStack() as cleanup:
        salvage = await asyncio.to_thread(Salvage, target, work / "copy")
        cleanup.push_async_callback(asyncio.to_thread, salvage.close)
        store = await LevelStore.open(new)
        cleanup.push_async_callback(store.close)
        scratch = await LevelStore.open(work / "scratch")
        cleanup.push_async_callback(scratch.close)
        lines, revisions = [
            await cleanup.enter_async_context(whole_file(work / name)) for name in _REPORTS
        ]
        losses = 0
        async for loss in repair(salvage, store, scratch):
            losses += 1
            print(line := _line(loss))
            lines.write(line.encode() + b"\n")
            if loss.revision:
                name = jsontext.encode(loss.database)
                revisions.write(b'{"db":%b,"doc":%b}\n' % (name, loss.revision))
        async for problem in check(store):
            raise SofaError(f"the repaired data is not sound, so nothing was changed: {problem}")
    return losses


def _line(loss: Loss) -> str:
    document = loss.doc_id and f"document {loss.doc_id!r}"
    return shown(": ".join(filter(None, (loss.database, document, loss.what))))
