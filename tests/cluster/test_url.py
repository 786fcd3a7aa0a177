"""Each of libpq's parameters is honoured, harmless, or refused by name."""

import ctypes
import socket

import pytest

from sofadb.errors import SetupError
from sofadb.storage.postgres.hosts import Hosts
from sofadb.storage.postgres.session import transport
from sofadb.storage.postgres.store import PostgresStore
from sofadb.storage.postgres.url import parse


@pytest.fixture
async def connect():
    connections = []

    async def opened(url):
        connections.append(await Hosts(parse(url)).connect())
        return connections[-1]

    yield opened
    for connection in connections:
        await connection.close()


def libpq_parameters():
    class Option(ctypes.Structure):
        _fields_ = (("name", ctypes.c_char_p), ("_", ctypes.c_char_p * 5), ("size", ctypes.c_int))

    defaults = ctypes.CDLL("libpq.so.5").PQconndefaults
    defaults.restype = ctypes.POINTER(Option)
    for option in defaults():
        if not option.name:
            return
        yield option.name.decode()


def test_no_parameter_of_libpq_is_mistaken_for_a_setting(postgres):
    names = set(libpq_parameters()) - {"options", "application_name"}
    assert "connect_timeout" in names
    for name in names:
        try:
            assert name not in parse(f"{postgres.url()}?{name}=1").settings
        except SetupError as refusal:
            assert name in refusal.reason


async def test_a_providers_url(postgres, connect):
    connection = await connect(
        f"{postgres.url()}?connect_timeout=30&application_name=shop&options=-c%20work_mem%3D7MB"
        "&search_path=mine&keepalives=1&keepalives_idle=31&keepalives_interval=7"
        "&keepalives_count=3&tcp_user_timeout=9000&target_session_attrs=read-write"
        "&channel_binding=prefer&gssencmode=disable&sslmode=prefer&client_encoding=LATIN1"
    )
    settings = {"application_name": "shop", "work_mem": "7MB", "search_path": "mine"}
    assert {name: await connection.fetchval(f"SHOW {name}") for name in settings} == settings
    link = transport(connection).get_extra_info("socket")
    options = (socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL, socket.TCP_KEEPCNT)
    assert [link.getsockopt(socket.IPPROTO_TCP, option) for option in options] == [31, 7, 3]
    assert link.getsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT) == 9000
    assert link.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)


async def test_a_socket_a_service_and_the_environment(postgres, connect, tmp_path, monkeypatch):
    (services := tmp_path / "services").write_text(
        f"[shop]\nhost={postgres.directory}\nport={postgres.port}\ndbname=absent\n"
    )
    for name, value in {"PGSERVICEFILE": services, "PGUSER": "sofadb", "PGPORT": 1}.items():
        monkeypatch.setenv(name, str(value))
    connection = await connect("postgresql:///postgres?service=shop")
    assert await connection.fetchval("SELECT inet_client_addr()") is None


@pytest.mark.parametrize(
    ("rest", "hosts"),
    [
        ("a,b:7,[::1]:8/db", ["a:5432", "b:7", "[::1]:8"]),
        ("u:p@s#[s@a,b:7?port=9", ["a:9", "b:7"]),
        ("/db?host=a,::1&port=7,8&user=me@a", ["a:7", "[::1]:8"]),
        ("%2Frun%2Fpg/db", ["/run/pg:5432"]),
        ("/db?hostaddr=127.0.0.1", ["127.0.0.1:5432"]),
    ],
)
def test_hosts(rest, hosts):
    assert list(map(str, parse(f"postgres://{rest}").hosts)) == hosts


@pytest.mark.parametrize(
    "parameter",
    [
        "channel_binding=require",
        "gssencmode=require",
        "require_auth=scram-sha-256",
        "requirepeer=postgres",
        "sslcertmode=require",
        "sslmode=verify",
        "sslrootcert=system&sslmode=require",
        "sslnegotiation=direct",
        "target_session_attrs=read-only",
        "replication=database",
        "connect_timeout=soon",
        "keepalives_count=99999",
        "synchronous_commit=off",
        "no_such_setting=1",
    ],
)
async def test_what_cannot_be_honoured_is_refused_by_name(postgres, parameter):
    with pytest.raises(SetupError, match=parameter.partition("=")[0]):
        await PostgresStore.open(f"{postgres.url()}?{parameter}")


def test_a_demand_in_the_environment_is_not_ignored(monkeypatch):
    monkeypatch.setenv("PGCHANNELBINDING", "require")
    with pytest.raises(SetupError, match="channel_binding"):
        parse("postgresql:///db")


@pytest.mark.parametrize(
    "rest",
    [
        "127.0.0.1:1/hunter2@{host}/postgres",
        "127.0.0.1:1?hunter2=x@{host}/postgres",
        "sofadb:x@127.0.0.1:1/hunter2@{host}/postgres",
        "sofadb@{host}/postgres?password=x&hunter2=y",
        "sofadb@{host}/postgres?password=x&sslmode=hunter2",
    ],
)
async def test_a_password_that_lacks_escapes_is_not_quoted(postgres, rest):
    with pytest.raises(SetupError, match=r"in a password|sslmode") as refusal:
        await PostgresStore.open("postgresql://" + rest.format(host=f"127.0.0.1:{postgres.port}"))
    assert "hunter2" not in refusal.value.reason
