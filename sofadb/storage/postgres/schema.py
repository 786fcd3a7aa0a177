"""The tables, and the SQL that uses them. It keeps to what distributed engines also run.

    sofadb_schema   one row: the version of these tables
    sofadb_rows     the ordered keys and values, as bytea: jsonb would refuse or respell some
    sofadb_locks    rows that commits lock, so that those which may collide take turns
    sofadb_files    large values, in chunks

An index entry holds about 2,700 bytes. A longer key is indexed by its start and a hash, and kept
whole beside that.
"""

import hashlib
import zlib
from collections.abc import Iterable, Sequence

from sofadb.storage.contract import LOCALITY_BYTES, PAGE_BYTES

VERSION = 1
LOCKS = 256
SHORT_BYTES = 2400

CREATE = [
    "CREATE TABLE IF NOT EXISTS sofadb_rows"
    " (key bytea PRIMARY KEY, whole bytea, value bytea NOT NULL)",
    "CREATE TABLE IF NOT EXISTS sofadb_files"
    " (name bytea, start bigint, data bytea NOT NULL, PRIMARY KEY (name, start))",
    "CREATE TABLE IF NOT EXISTS sofadb_locks (number bigint PRIMARY KEY)",
    f"INSERT INTO sofadb_locks SELECT generate_series(0, {LOCKS - 1}) ON CONFLICT DO NOTHING",
    "CREATE TABLE IF NOT EXISTS sofadb_schema (one bigint PRIMARY KEY, version bigint NOT NULL)",
    f"INSERT INTO sofadb_schema VALUES (1, {VERSION}) ON CONFLICT DO NOTHING",
]
"""Each may be repeated, and the version comes last, so any number of servers may start at once."""
READ_VERSION = "SELECT version FROM sofadb_schema"
PLAN_ONCE = """
SELECT set_config(name, wanted, false) FROM pg_settings JOIN (VALUES
    ('plan_cache_mode', 'force_generic_plan'),
    ('enable_seqscan', 'off'), ('enable_bitmapscan', 'off'), ('jit', 'off')
) AS asked (name, wanted) USING (name)
"""
"""Planning would cost more than most statements do. A plan that is made while the table is small
must still fit when it is large, so it may only follow the index."""
BEGIN_SNAPSHOT = f"BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {READ_VERSION}"
"""It is the first query, not BEGIN, that fixes what a transaction sees."""

# A subquery for each key, unlike a join, uses the index whatever the statistics say.
_VALUE = "(SELECT value FROM sofadb_rows WHERE key = asked.key)"
GET = f"""
SELECT value FROM (
    SELECT place, value, sum(length(value)) OVER (ORDER BY place) AS total FROM (
        SELECT place, {_VALUE} AS value
        FROM unnest($1::bytea[]) WITH ORDINALITY AS asked (key, place) OFFSET 0
    ) AS found
) AS counted
WHERE coalesce(total, 0) - coalesce(length(value), 0) <= {PAGE_BYTES} ORDER BY place
"""

PUT_IF = f"""
WITH verdict AS (
    SELECT NOT EXISTS (
        SELECT 1 FROM unnest($1::bytea[], $2::bytea[]) AS asked (key, value)
        WHERE {_VALUE} IS DISTINCT FROM asked.value
    ) AS holds
), written AS (
    INSERT INTO sofadb_rows (key, whole, value)
    SELECT * FROM unnest($3::bytea[], $4::bytea[], $5::bytea[]) AS given (key, whole, value)
    WHERE (SELECT holds FROM verdict)
    ON CONFLICT (key) DO UPDATE SET value = excluded.value
    RETURNING 1
)
SELECT holds FROM verdict
"""

PUT_CHUNK = "INSERT INTO sofadb_files VALUES ($1, $2, $3)"
GET_CHUNK = """
SELECT start, data FROM sofadb_files WHERE name = $1 AND start <= $2 ORDER BY start DESC LIMIT 1
"""
DELETE_CHUNKS = """
WITH furthest AS (
    SELECT * FROM (
        SELECT name, start FROM sofadb_files WHERE name >= $1 AND name < $2
        ORDER BY name, start LIMIT 200
    ) AS found ORDER BY name DESC, start DESC LIMIT 1
)
DELETE FROM sofadb_files WHERE name >= $1
AND (name, start) <= ((SELECT name FROM furthest), (SELECT start FROM furthest)) RETURNING 1
"""
"""One range and no join: under `PLAN_ONCE`, an OR or a join may read far more than it deletes."""


def long_scan(reverse: bool) -> str:
    """In the order of whole keys, which costs a sort of the range."""
    order = f"coalesce(whole, key) {'DESC' if reverse else 'ASC'}"
    return f"""
    SELECT coalesce(whole, key), value FROM (
        SELECT *, sum(length(value)) OVER (ORDER BY {order}) AS total FROM (
            SELECT * FROM sofadb_rows WHERE key >= $1 AND key < $2
            AND coalesce(whole, key) >= $4 AND coalesce(whole, key) < $5
            ORDER BY {order} LIMIT $3
        ) AS found
    ) AS counted
    WHERE total - length(value) <= {PAGE_BYTES} ORDER BY {order}
    """


def scans(reverse: bool) -> str:
    """Several scans of short keys at once. Each row is of one: its number, its keys, its values."""
    way = "DESC" if reverse else "ASC"
    return f"""
    SELECT place, keys, contents
    FROM unnest($1::bytea[], $2::bytea[], $3::bigint[])
        WITH ORDINALITY AS asked (start, stop, most, place),
    LATERAL (
        SELECT array_agg(coalesce(whole, key)) AS keys, array_agg(value) AS contents FROM (
            SELECT *, sum(length(value)) OVER (ORDER BY key {way} ROWS UNBOUNDED PRECEDING) AS total
            FROM (
                SELECT * FROM sofadb_rows WHERE key >= start AND key < stop
                ORDER BY key {way} LIMIT most
            ) AS found
        ) AS counted
        WHERE total - length(value) <= {PAGE_BYTES}
    ) AS page
    """


def indexed(key: bytes) -> bytes:
    return key if len(key) <= SHORT_BYTES else key[:SHORT_BYTES] + hashlib.sha256(key).digest()


def all_indexed(keys: Sequence[bytes]) -> Sequence[bytes]:
    return list(map(indexed, keys)) if max(map(len, keys), default=0) > SHORT_BYTES else keys


def begin(keys: Iterable[bytes]) -> str:
    """Locks are taken in order, so there is no deadlock, and they cover absent keys too."""
    numbers = {zlib.crc32(start) % LOCKS for start in {key[:LOCALITY_BYTES] for key in keys}}
    return (
        "BEGIN ISOLATION LEVEL READ COMMITTED;"
        # A server that stops in the middle of a commit must not hold its locks for long.
        " SET LOCAL idle_in_transaction_session_timeout = '10s'; SELECT 1 FROM sofadb_locks"
        f" WHERE number IN ({','.join(map(str, sorted(numbers)))}) ORDER BY number FOR UPDATE"
    )


def finish(deleted: list[bytes]) -> str:
    """Keys go in as hexadecimal, so that this takes one round trip with the commit."""
    keys = ",".join(f"'\\x{indexed(key).hex()}'" for key in deleted)
    return f"DELETE FROM sofadb_rows WHERE key IN ({keys}); COMMIT" if deleted else "COMMIT"
