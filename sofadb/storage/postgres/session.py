"""Opening one connection to one host, and making sure that it is fit to keep data."""

import asyncio
import socket
import ssl
from typing import Any

import asyncpg

from sofadb.errors import SetupError
from sofadb.storage.postgres import tls
from sofadb.storage.postgres.failures import FAILURES, offers_no_tls
from sofadb.storage.postgres.url import Host, Url

_QUERY_SECONDS = 60
_FACTS = """
SELECT pg_backend_pid(), current_setting('transaction_read_only'),
    current_setting('synchronous_commit', true)
"""
# Each parameter's socket option and default. Firewalls forget a connection idle for minutes.
_TCP_OPTIONS = {
    "keepalives_idle": ("TCP_KEEPIDLE", 60),
    "keepalives_interval": ("TCP_KEEPINTVL", 0),
    "keepalives_count": ("TCP_KEEPCNT", 0),
    "tcp_user_timeout": ("TCP_USER_TIMEOUT", 0),
}


async def open_session(url: Url, host: Host, check_pooling: bool) -> Any:
    connection = await _connect(url, host)
    try:
        _keep_alive(connection, url)
        backend, read_only, synchronous_commit = await _facts(connection)
        if read_only == "on":
            raise SetupError("it takes no writes (a standby, or read-only)")
        if synchronous_commit == "off":
            raise SetupError("synchronous_commit is off, so it could lose acknowledged writes")
        # A pooler greets its clients with a process id of its own invention.
        if check_pooling and backend != connection.get_server_pid():
            await _refuse_shared_sessions(connection, url, host)
    except BaseException:
        connection.terminate()
        raise
    return connection


def transport(connection: Any) -> asyncio.Transport:
    """The driver has no public way to its socket."""
    found: asyncio.Transport = connection._transport
    return found


async def _connect(url: Url, host: Host) -> Any:
    mode = url.parameters["sslmode"]
    if mode == "disable" or host.name.startswith("/"):
        return await _log_in(url, host, False)
    secure = await asyncio.to_thread(tls.context, url.parameters)
    try:
        return await _log_in(url, host, False if mode == "allow" else secure)
    except FAILURES as first:
        if mode not in ("allow", "prefer") or isinstance(first, ConnectionRefusedError):
            raise
        try:
            return await _log_in(url, host, secure if mode == "allow" else False)
        except FAILURES as second:
            raise (second if offers_no_tls(first) else first) from None


async def _log_in(url: Url, host: Host, secure: ssl.SSLContext | bool) -> Any:
    given: dict[str, Any] = {
        name: url.parameters.get(name)
        for name in ("user", "password", "passfile", "krbsrvname", "gsslib")
    }
    return await asyncpg.connect(
        host=host.name or None,
        port=host.port,
        database=url.parameters.get("dbname"),
        ssl=secure,
        direct_tls=bool(secure) and url.parameters.get("sslnegotiation") == "direct",
        server_settings=url.settings,
        target_session_attrs=asyncpg.connect_utils.SessionAttribute.any,
        timeout=url.connect_seconds,
        command_timeout=_QUERY_SECONDS,
        **given,
    )


def _keep_alive(connection: Any, url: Url) -> None:
    link = transport(connection).get_extra_info("socket")
    if link is None or link.family == socket.AF_UNIX:
        return
    link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, url.number("keepalives", 1))
    for name, (option, default) in _TCP_OPTIONS.items():
        if (value := url.number(name, default)) > 0 and hasattr(socket, option):
            try:
                link.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
            except OSError:
                raise SetupError(f"{name} is out of range") from None


async def _facts(connection: Any) -> Any:
    """The statement has no name, so it leaves nothing behind in a session that others share."""
    return await (await connection.prepare(_FACTS, name="")).fetchrow()


async def _refuse_shared_sessions(connection: Any, url: Url, host: Host) -> None:
    """With session pooling, two clients each keep to a backend of their own."""
    other = await _connect(url, host)
    try:
        # In this order, a pooler shows itself whether it reuses backends or rotates them.
        clients = (connection, other, other, connection) * 3
        pairs = {(client, (await _facts(client))[0]) for client in clients}
    finally:
        other.terminate()
    if len(pairs) != 2 or len({backend for _, backend in pairs}) != 2:
        raise SetupError(
            "it pools by transaction or statement, but SofaDB's prepared statements and LISTEN"
            " need a session of their own: use pool_mode=session, or connect to PostgreSQL itself"
        )
