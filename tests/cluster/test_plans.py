"""A statement is planned once, perhaps while its table is small. It must fit a large one too."""

import re

import asyncpg
import pytest

from sofadb.storage.postgres import schema

STATEMENTS = {
    "delete chunks": (schema.DELETE_CHUNKS, "'a', 'b'"),
    "get chunk": (schema.GET_CHUNK, "'a', 0"),
    "get": (schema.GET, "'{a}'"),
    "scans": (schema.scans(False), "'{a}', '{z}', '{5}'"),
    "scans backwards": (schema.scans(True), "'{a}', '{z}', '{5}'"),
    "long scan": (schema.long_scan(False), "'a', 'b', 5, 'a', 'b'"),
    "put if": (schema.PUT_IF, "'{a}', '{a}', '{a}', '{}', '{a}'"),
}
FILL = """
INSERT INTO sofadb_files SELECT int4send(n), 0, '' FROM generate_series(1, {0}) AS n;
INSERT INTO sofadb_rows SELECT int4send(n), NULL, '' FROM generate_series(1, {0}) AS n;
ANALYZE sofadb_files, sofadb_rows
"""


@pytest.mark.parametrize("rows", [0, 3, 5000])
async def test_no_plan_reads_a_whole_table(store_url, rows):
    connection = await asyncpg.connect(store_url)
    try:
        await connection.execute(";".join([*schema.CREATE, FILL.format(rows), schema.PLAN_ONCE]))
        for name, (statement, arguments) in STATEMENTS.items():
            await connection.execute(f'PREPARE "{name}" AS {statement}')
            lines = await connection.fetch(f'EXPLAIN EXECUTE "{name}" ({arguments})')
            plan = "\n".join(line[0] for line in lines)

            assert 0 < len(re.findall("Scan.* on sofadb_", plan)) == plan.count("Index Cond"), plan
    finally:
        await connection.close()
