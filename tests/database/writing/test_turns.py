import asyncio
import random
from collections import Counter
from functools import partial

import pytest

from sofadb.database.author import SystemAuthor
from sofadb.database.caller import OWNER
from sofadb.database.catalog import Catalog
from sofadb.database.writing import draft
from sofadb.database.writing.requests import Write
from sofadb.database.writing.transaction import Transaction
from sofadb.database.writing.write import write_many
from sofadb.errors import Forbidden, NotFound, Unavailable
from sofadb.history.graph import Decision
from sofadb.history.write import Edit, WriteOptions
from sofadb.jsontext import encode
from sofadb.wire.document import Limits
from tests.edits import write

IDS = ["a", "b", "c"]
PATIENCE = 30


async def pause(turns):
    for _ in range(turns):
        await asyncio.sleep(0)


class Append(Write):
    """Adds its token to the top's list, so a write that is applied twice shows twice."""

    token: str
    turns: int = 0
    failure: type[Exception] | None = None

    async def edit(self, history, limits):
        await pause(self.turns)
        if self.failure:
            raise self.failure("injected")
        top = history.top
        tokens = [*(top.data["tokens"] if top else []), self.token]
        return Edit(top and top.id, encode({"tokens": tokens}))


def append(database, token):
    return write_many(database, [Append("a", WriteOptions(), token)], OWNER)


async def tokens_of(database, doc_id):
    return (await database.contents.history(doc_id)).top.data["tokens"]


async def assert_no_turn_is_held(database):
    await database.turns.finish()
    assert database.turns.take(IDS) == IDS
    for doc_id in IDS:
        database.turns.release(doc_id)


@pytest.mark.parametrize("seed", range(8))
async def test_every_acknowledged_write_is_stored_once(catalog, database, monkeypatch, seed):
    chance = random.Random(seed)
    other = await Catalog(catalog.store, "", b"", partial(SystemAuthor, "b"), Limits()).get("db")
    servers = [database, other][: 1 + seed % 2]
    acknowledged, refused, fates = set(), set(), Counter()
    commit, on_main_line = catalog.store.commit, draft.on_main_line

    async def failing_commit(*arguments):
        await pause(chance.randrange(4))
        if chance.random() < 0.1:
            raise Unavailable("before the commit")
        committed = await commit(*arguments)
        if chance.random() < 0.05:
            raise Unavailable("after the commit")
        return committed

    async def failing_half_way(history, top, rev):
        await pause(chance.randrange(3))
        if chance.random() < 0.02:
            raise Unavailable("half way")
        return await on_main_line(history, top, rev)

    async def alone(server):
        with Transaction(server, IDS, alone=True) as transaction:
            while transaction.pending:
                async for each in transaction.drafts():
                    assert await each.update() is None, "the draft is shared"
                await transaction.commit()

    def request(token):
        [failure] = chance.choices([None, Forbidden, ZeroDivisionError], [40, 2, 1])
        return Append(chance.choice(IDS), WriteOptions(), token, chance.randrange(3), failure)

    async def client(name):
        for count in range(20):
            server = chance.choice(servers)
            if chance.random() < 0.1:
                await alone(server)
            requests = [request(f"{name}.{count}.{n}") for n in range(chance.choice([1, 1, 4]))]
            task = asyncio.create_task(write_many(server, requests, OWNER))
            if chance.random() < 0.3:
                # While it waits for its turn, or just as it is given one.
                if chance.random() < 0.5:
                    await alone(server)
                await pause(chance.randrange(12))
                task.cancel()
            [outcomes] = await asyncio.gather(task, return_exceptions=True)
            fates[type(outcomes)] += 1
            if isinstance(outcomes, list):
                for each, outcome in zip(requests, outcomes, strict=True):
                    fate = acknowledged if isinstance(outcome, Decision) else refused
                    fate.add((each.id, each.token))

    with monkeypatch.context() as patch:
        patch.setattr(catalog.store, "commit", failing_commit)
        patch.setattr(draft, "on_main_line", failing_half_way)
        async with asyncio.timeout(PATIENCE):
            await asyncio.gather(*map(client, range(12)))
            for server in servers:
                await assert_no_turn_is_held(server)
                await server.shared.committer.finish()

    stored = [(doc_id, token) for doc_id in IDS for token in await tokens_of(database, doc_id)]
    assert len(stored) == len(set(stored))
    assert acknowledged and acknowledged <= set(stored)
    assert refused.isdisjoint(stored)
    assert fates.keys() <= {list, asyncio.CancelledError, Unavailable, ZeroDivisionError}
    assert fates[asyncio.CancelledError]


async def test_a_read_that_fails_half_way_leaves_nothing_in_a_shared_draft(database, monkeypatch):
    on_main_line = draft.on_main_line

    async def failing(history, top, rev):
        if "failed" in top.data["tokens"][-1:]:
            raise Unavailable("the store is away")
        return await on_main_line(history, top, rev)

    monkeypatch.setattr(draft, "on_main_line", failing)
    tokens = ["first", "before", "failed", "after"]
    await asyncio.gather(*(append(database, token) for token in tokens), return_exceptions=True)
    assert sorted(await tokens_of(database, "a")) == ["after", "before", "first"]
    await assert_no_turn_is_held(database)


async def test_those_waiting_when_the_database_is_deleted_are_refused(catalog, database):
    rev = (await write(database, "a", Edit(None, b"{}"))).rev
    database.turns.take(["a"])
    waiting = [asyncio.create_task(write(database, "a", Edit(rev, b"{}"))) for _ in range(3)]
    await pause(2)
    await catalog.delete("db")
    database.turns.release("a")
    async with asyncio.timeout(PATIENCE):
        outcomes = await asyncio.gather(*waiting, return_exceptions=True)
    assert [type(outcome) for outcome in outcomes] == [NotFound] * 3
    await assert_no_turn_is_held(database)
