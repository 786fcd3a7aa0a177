"""`sofadb replicate`."""

import asyncio
import os
import time
from argparse import ArgumentParser, Namespace
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import msgspec

from sofadb import jsontext
from sofadb.cli.arguments import add_data
from sofadb.cli.places import directory_at, is_url
from sofadb.cli.process import stop_signal
from sofadb.cli.progress import progress_bar
from sofadb.cli.terminal import print_json, shown
from sofadb.errors import BadRequest, Unavailable
from sofadb.httpclient import Client, new_session
from sofadb.jsontext import Object
from sofadb.replication.filters import feed_filter
from sofadb.replication.peer import Peer
from sofadb.replication.remote import RemotePeer
from sofadb.replication.replicator import Plan, Replicator
from sofadb.replication.summary import Summary

_COUNTS = ("ok", "merged", "conflicts", "deleted", "failed")
DESCRIPTION = (
    "Push histories from SOURCE to TARGET, and merge what has diverged. "
    "Exits 0 only if no document failed."
)
EPILOG = "example: sofadb replicate http://a:5984/notes http://b:5984/notes --both"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="a database's URL, or its name in --data")
    parser.add_argument("target", metavar="TARGET", help="a database's URL, or its name in --data")
    add_data(parser)
    parser.add_argument("--continuous", action="store_true", help="go on until stopped")
    parser.add_argument("--both", action="store_true", help="also push from TARGET to SOURCE")
    parser.add_argument("--create-target", action="store_true", help="create TARGET if need be")
    parser.add_argument(
        "--history",
        choices=["full", "top"],
        default="full",
        help="send every kept body (the default), or only the top with the list of revisions",
    )
    parser.add_argument(
        "--doc-id", action="append", metavar="ID", help="only this document; may be repeated"
    )
    parser.add_argument(
        "--selector", metavar="JSON", help="only the documents that match this Mango selector"
    )
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")


async def run(options: Namespace) -> int:
    doc_ids = frozenset(options.doc_id) if options.doc_id else None
    choice = None
    if options.selector is not None:
        choice = feed_filter(jsontext.parse_as(Object, os.fsencode(options.selector), "--selector"))
    plan = Plan(options.continuous, options.create_target, options.history, doc_ids, choice)
    began = time.monotonic()
    async with _ends(options) as (source, target):
        replicators = [Replicator(source, target, plan)]
        if options.both:
            replicators.append(Replicator(target, source, plan))
        finished = await _watch(replicators, asyncio.create_task(_replicate(replicators)))
    summaries = [replicator.summary for replicator in replicators]
    failures = [failure for each in summaries for failure in each.failures]
    counts = {name: sum(getattr(each, name) for each in summaries) for name in _COUNTS}
    total = Summary(**counts, failures=failures)
    _report(total, time.monotonic() - began, options.json)
    if not (finished or plan.continuous):
        raise Unavailable("stopped before the target had caught up")
    return 1 if total.failed else 0


@asynccontextmanager
async def _ends(options: Namespace) -> AsyncIterator[list[Peer]]:
    ends = options.source, options.target
    async with new_session() as session:
        remote = {
            end: RemotePeer(Client(session, end)) for end in ends if is_url(end) or not options.data
        }
        if not options.data:
            yield [remote[end] for end in ends]
            return
        if all(map(is_url, ends)):
            raise BadRequest("with --data, give a database's name in place of one URL, or of both")
        # A directory that holds the source cannot be a new one.
        create = options.create_target and options.source in remote
        async with directory_at(options.data, create) as directory:
            yield [remote.get(end) or directory.database(end).peer() for end in ends]


async def _replicate(replicators: list[Replicator]) -> None:
    """One after the other, so that the way back carries the merges. Continuous ones overlap."""
    tasks = []
    try:
        for replicator in replicators:
            tasks.append(task := asyncio.create_task(replicator.run()))
            while not (task.done() or _is_following(replicator)):
                await asyncio.wait([task], timeout=0.05)
            if task.done():
                task.result()
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


def _is_following(replicator: Replicator) -> bool:
    return replicator.plan.continuous and replicator.pending is not None


async def _watch(replicators: list[Replicator], work: asyncio.Task[None]) -> bool:
    """Show progress until the work ends or a signal stops it. Returns whether it ended."""
    stop = stop_signal()
    with progress_bar("changes") as bar:
        while not (work.done() or stop.is_set()):
            await asyncio.wait([work], timeout=0.1)
            done = sum(replicator.checked for replicator in replicators)
            bar.total = done + sum(replicator.pending or 0 for replicator in replicators)
            bar.update(done - bar.n)
    if work.done():
        work.result()
        return True
    work.cancel()
    await asyncio.wait([work])
    return False


def _report(total: Summary, seconds: float, as_json: bool) -> None:
    if as_json:
        print_json(msgspec.to_builtins(total) | {"seconds": round(seconds, 3)}, one_line=True)
        return
    print(
        f"{total.ok} ok, {total.merged} merged, {total.conflicts} with conflicts kept, "
        f"{total.deleted} deleted, {total.failed} failed"
    )
    for failure in total.failures:
        print(f"failed: {shown(failure.id)}: {shown(failure.reason or failure.error)}")
