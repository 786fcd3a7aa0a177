"""PostgreSQL databases that stand for data directories. They are emptied and used again."""

import asyncio

import asyncpg

from tests.postgres import Postgres


class Shelf:
    def __init__(self, cluster: Postgres) -> None:
        self._cluster = cluster
        self._spare: list[str] = []
        self._lent: dict[str, str] = {}

    async def lend(self, data: str) -> str:
        """The URL of a database, which is empty unless it has been lent for `data` already."""
        if data not in self._lent:
            self._lent[data] = (
                self._spare.pop()
                if self._spare
                else await asyncio.to_thread(self._cluster.new_database)
            )
        return self._lent[data]

    async def take_back(self) -> None:
        while self._lent:
            _, url = self._lent.popitem()
            connection = await asyncpg.connect(url)
            try:
                await connection.execute("TRUNCATE sofadb_rows, sofadb_files")
                self._spare.append(url)
            except asyncpg.UndefinedTableError:
                pass
            finally:
                await connection.close()
