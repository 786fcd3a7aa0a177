"""What the driver raises, as our errors and in plain words."""

import os
import ssl
from collections.abc import Iterator
from contextlib import contextmanager

import asyncpg

from sofadb.errors import DiskFull, Unavailable

FAILURES = (OSError, asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError)


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except asyncpg.DiskFullError as error:
        raise DiskFull("PostgreSQL's disk is full") from error
    except FAILURES as error:
        raise Unavailable(f"PostgreSQL is unavailable: {describe(error)}") from error


def describe(error: BaseException) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its TLS certificate was refused: {error.verify_message}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {(error.reason or str(error)).replace('_', ' ').lower()}"
    if offers_no_tls(error):
        return "it does not offer TLS, which sslmode requires"
    if isinstance(error, ConnectionError) and error.errno:
        return os.strerror(error.errno).lower()
    if isinstance(error, TimeoutError):
        return "no answer in time"
    return (str(error).splitlines() or [type(error).__name__])[0]


def offers_no_tls(error: BaseException) -> bool:
    return isinstance(error, ConnectionError) and "rejected SSL upgrade" in str(error)
