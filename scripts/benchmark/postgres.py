"""SofaDB's servers on one PostgreSQL. Each site has a schema of its own, which is dropped."""

import asyncio
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import product

import asyncpg

from . import processes
from .errors import BenchmarkError
from .sites import Site, Subject, of_kind

TEMPORARY = "temporary"
_TARGET = 1.5


@contextmanager
def subjects(store: str, counts: list[int], kinds: list[str]) -> Iterator[list[Subject]]:
    with ExitStack() as stack:
        if store == TEMPORARY:
            store = stack.enter_context(import_module("tests.postgres").Postgres()).url()
        found = []
        for count, kind in product(counts, kinds):
            site, name = partial(_site, store, count, kind), of_kind("PostgreSQL", kind)
            subject = Subject(name, site, merges=kind == "merging", target=_TARGET)
            if count == 1:
                found.append(subject)
            else:
                name = f"{name}, {count} servers"
                found.append(replace(subject, name=f"{name}, one database"))
                found.append(replace(subject, name=f"{name}, a database each", database_each=True))
        yield found


@contextmanager
def _site(store: str, count: int, kind: str) -> Iterator[Site]:
    schema = f"sofadb_bench_{secrets.token_hex(4)}"
    url = f"{store}{'&' if '?' in store else '?'}search_path={schema}"
    asyncio.run(_execute(store, f"CREATE SCHEMA {schema}"))
    with ExitStack() as stack:
        stack.callback(lambda: asyncio.run(_execute(store, f"DROP SCHEMA {schema} CASCADE")))
        data = stack.enter_context(processes.data_directory())
        servers = [stack.enter_context(processes.sofadb(data, url, kind)) for _ in range(count)]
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
