"""SofaDB's servers on one PostgreSQL. Each site has a schema of its own, which is dropped."""

import asyncio
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module

import asyncpg

from . import processes
from .errors import BenchmarkError
from .sites import Site, Subject

TEMPORARY = "temporary"


@contextmanager
def subjects(store: str, counts: list[int]) -> Iterator[list[Subject]]:
    with ExitStack() as stack:
        if store == TEMPORARY:
            store = stack.enter_context(import_module("tests.postgres").Postgres()).url()
        found = []
        for count in counts:
            site = partial(_site, store, count)
            if count == 1:
                found.append(Subject("PostgreSQL, 1 server", site))
            else:
                name = f"PostgreSQL, {count} servers"
                found.append(Subject(f"{name}, one database", site))
                found.append(Subject(f"{name}, a database each", site, database_each=True))
        yield found


@contextmanager
def _site(store: str, count: int) -> Iterator[Site]:
    schema = f"sofadb_bench_{secrets.token_hex(4)}"
    url = f"{store}{'&' if '?' in store else '?'}search_path={schema}"
    asyncio.run(_execute(store, f"CREATE SCHEMA {schema}"))
    with ExitStack() as stack:
        stack.callback(lambda: asyncio.run(_execute(store, f"DROP SCHEMA {schema} CASCADE")))
        data = stack.enter_context(processes.data_directory())
        servers = [stack.enter_context(processes.sofadb(data, url)) for _ in range(count)]
        yield Site([server.url for server in servers], [server.pid for server in servers])


async def _execute(store: str, statement: str) -> None:
    try:
        connection = await asyncpg.connect(store)
        try:
            await connection.execute(statement)
        finally:
            await connection.close()
    except ValueError:
        raise BenchmarkError("the store's URL is malformed") from None
    except asyncpg.PostgresError as error:
        raise BenchmarkError(f"cannot use the store: {error}") from None
