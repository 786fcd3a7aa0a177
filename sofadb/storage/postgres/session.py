"""Opening one connection that is fit to keep data, and putting its failures in plain words."""

import asyncio
import os
import socket
import ssl
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import asyncpg

from sofadb.errors import DiskFull, SetupError, Unavailable
from sofadb.storage.postgres.schema import PLAN_ONCE
from sofadb.storage.postgres.url import Host, Url
from sofadb.wording.system import os_cause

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
FAILURES = (OSError, asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError)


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
        await connection.execute(PLAN_ONCE)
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
    secure = await asyncio.to_thread(_tls_context, url.parameters)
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


def _tls_context(parameters: Mapping[str, str]) -> ssl.SSLContext:
    """TLS as libpq's parameters ask for it. The driver would read these files on the event loop.

    Made for each connection, so that renewed certificates count without a restart.
    """
    made = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    made.set_alpn_protocols(["postgresql"])
    made.minimum_version = _version(parameters.get("ssl_min_protocol_version", "TLSv1.2"))
    if newest := parameters.get("ssl_max_protocol_version"):
        made.maximum_version = _version(newest)

    mode, roots = parameters["sslmode"], _file(parameters, "sslrootcert", "root.crt")
    made.check_hostname = mode == "verify-full"
    if mode.startswith("verify") or (mode == "require" and roots):
        _trust(made, roots, parameters)
    else:
        made.verify_mode = ssl.CERT_NONE

    certificate = _file(parameters, "sslcert", "postgresql.crt")
    if certificate and parameters.get("sslcertmode") != "disable":
        key = _file(parameters, "sslkey", "postgresql.key")
        with _reading(f"sslcert {certificate} with sslkey {key or certificate}"):
            made.load_cert_chain(certificate, key, parameters.get("sslpassword", ""))
    return made


def _trust(made: ssl.SSLContext, roots: str | None, parameters: Mapping[str, str]) -> None:
    if roots is None:
        raise SetupError(
            f"TLS with sslmode={parameters['sslmode']} needs a root certificate: set sslrootcert"
            " to a file or to `system`, or create ~/.postgresql/root.crt"
        )
    with _reading(f"sslrootcert {roots}"):
        if roots == "system":
            made.load_default_certs()
        else:
            made.load_verify_locations(roots)
    revoked, directory = _file(parameters, "sslcrl", "root.crl"), parameters.get("sslcrldir")
    if revoked or directory:
        with _reading(f"sslcrl {revoked}"):
            made.load_verify_locations(revoked, directory)
        made.verify_flags |= ssl.VERIFY_CRL_CHECK_CHAIN


def _file(parameters: Mapping[str, str], name: str, usual: str) -> str | None:
    path = os.path.expanduser(f"~/.postgresql/{usual}")
    return parameters.get(name) or (path if os.path.exists(path) else None)


def _version(name: str) -> ssl.TLSVersion:
    return ssl.TLSVersion[name.replace(".", "_")]


@contextmanager
def _reading(what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        cause = os_cause(error) if isinstance(error, OSError) else "check its value"
        if isinstance(error, ssl.SSLError):
            cause = "it is not valid PEM, or the key or sslpassword does not fit"
        raise SetupError(f"TLS cannot use {what}: {cause}") from None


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
