"""What reaches the server, and what leaves it: Host, Origin, TLS and the log."""

import base64
import socket
import ssl
import subprocess

import pytest
from aiohttp import ClientSession, TCPConnector
from yarl import URL

from tests.access.people import basic, log_in, user, user_path
from tests.http.client import Client
from tests.processes import PATIENCE, Server, require

ENV = {"SOFADB_ADMIN": "root:root-secret", "SOFADB_PASSWORD_ITERATIONS": "2"}


async def test_an_open_server_refuses_foreign_hosts_and_origins(start_server):
    server = await start_server(cors_origins=["https://app.test"])
    cases = [
        ("Host", "localhost:1", 200),
        ("Host", "[::1]:1", 200),
        ("Host", "other.test", 403),
        ("Host", "127.0.0.1.other.test:1", 403),
        ("Origin", server.url, 200),
        ("Origin", "https://app.test", 200),
        ("Origin", "https://other.test", 403),
        ("Origin", "http://127.0.0.1:1", 403),
        ("Origin", "null", 403),
        ("X-Forwarded-For", "127.0.0.1", 403),
        ("X-Real-IP", "192.0.2.1", 403),
        ("Forwarded", "for=192.0.2.1", 403),
    ]
    for header, value, status in cases:
        assert (await server.get("_all_dbs", headers={header: value})).status == status, value


async def test_a_foreign_page_cannot_write_with_a_cookie(server, member):
    session, foreign = await log_in(server, "member"), {"Origin": "https://other.test"}
    assert (await session.post("db", {}, headers=foreign)).status == 403
    assert "Access-Control-Allow-Origin" not in (await session.get("db", headers=foreign)).headers
    assert (await session.post("db", {}, headers={"Origin": server.url})).status == 201
    assert (await member.get("db", headers={"Host": "db.test"})).status == 200


@pytest.mark.parametrize(
    ("env", "message"),
    [
        ({"SOFADB_HOST": "0.0.0.0"}, "with no admin"),
        ({"SOFADB_TRUSTED_PROXIES": "127.0.0.1"}, "with no admin"),
        (ENV | {"SOFADB_TRUSTED_PROXIES": "::1,localhost"}, "trusted_proxies: 'localhost'"),
        ({"SOFADB_ADMIN": "only-secret"}, "name:password"),
        ({"SOFADB_TLS_CERT": "absent.pem"}, "tls_cert"),
        ({"SOFADB_JWT_KEY": "not-secret", "SOFADB_JWT_ALGORITHM": "RS256"}, "jwt_key"),
    ],
)
def test_an_unsafe_start_is_refused(tmp_path, env, message):
    ended = Server(tmp_path, env=env).fail_to_start()
    assert (ended.returncode, message in ended.stderr) == (2, True), ended.stderr
    assert "-secret" not in ended.stderr


async def test_tls(tmp_path):
    require("openssl")
    make = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test "
        "-addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    )
    subprocess.run(make.split(), cwd=tmp_path, check=True, capture_output=True)
    trust = ssl.create_default_context(cafile=tmp_path / "cert.pem")
    env = ENV | {"SOFADB_TLS_CERT": "cert.pem", "SOFADB_TLS_KEY": "key.pem"}
    with Server(tmp_path, env=env) as process:
        assert process.url.startswith("https://")
        async with ClientSession(connector=TCPConnector(ssl=trust)) as session:
            login = {"name": "root", "password": "root-secret"}
            answer = await Client(session, process.url).post("_session", login)
    assert "Secure" in answer.headers["Set-Cookie"]


async def test_no_password_is_logged_or_answered(tmp_path):
    encoded = base64.b64encode(b"root:root-secret").decode()
    with Server(tmp_path, env=ENV | {"SOFADB_ACCESS_LOG": "true"}) as process:
        async with ClientSession() as session:
            root = basic(Client(session, process.url), "root")
            end = process.url.replace("//", "//ann:wrong-secret@") + "/db"
            job = {"source": end, "target": end + "2"}
            answers = [
                await root.put(user_path("ann"), user("ann")),
                await root.put(user_path("ann"), user("ann")),
                await root.put(user_path("bob"), b'{"password": bob-secret}'),
                await root.post("_session", b'{"name": "ann", "password": ann-secret}'),
                await root.post("_session", name="ann", password="ann-secret"),
                await root.get("_users/_all_docs", include_docs=True, headers={"Referer": end}),
                await root.post("_replicate", job),
                await root.put("_replicator/job", job),
                await root.put("_replicator/job", job),
                await root.get("_replicator/job/_history", diff=True),
                await root.get("_scheduler/docs"),
                await root.get("_active_tasks"),
            ]
        with socket.create_connection(("127.0.0.1", URL(process.url).port), PATIENCE) as raw:
            raw.sendall(f"GET / HTTP/1.1\r\nAuthorization: Basic {encoded}\0\r\n\r\n".encode())
            assert b" 400 " in raw.recv(4096)
        assert process.stop() == 0
    assert "POST /_session" in process.log
    assert "-secret" not in process.log + str([answer.body for answer in answers])
    assert encoded not in process.log
