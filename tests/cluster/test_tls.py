"""TLS to PostgreSQL works, and each way in which it fails is named."""

import shutil
import subprocess

import pytest

from sofadb.errors import SetupError, Unavailable
from sofadb.storage.postgres.hosts import Hosts
from sofadb.storage.postgres.store import PostgresStore
from sofadb.storage.postgres.url import parse
from tests.postgres import Postgres
from tests.processes import require

ACCESS = """
hostssl all holder 127.0.0.1/32 cert
host all guarded 127.0.0.1/32 scram-sha-256
host all sofadb 127.0.0.1/32 trust
"""


@pytest.fixture(scope="module")
def secure():
    """Its directory has self-signed certificates: its own, a client's, and a stranger's."""
    require("openssl")
    with Postgres() as cluster:
        for name in ("server", "holder", "stranger"):
            command = (
                f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN={name}"
                f" -addext subjectAltName=IP:127.0.0.1 -out {name}.crt -keyout {name}.key"
            ).split() + (["-passout", "pass:hunter2"] if name == "holder" else ["-nodes"])
            subprocess.run(command, cwd=cluster.directory, check=True, capture_output=True)
        shutil.chown(cluster.directory / "server.key", cluster.directory.owner())
        cluster.sql("CREATE ROLE holder LOGIN; CREATE ROLE guarded LOGIN PASSWORD 'a/b@c'")
        cluster.stop()
        (cluster.data / "pg_hba.conf").write_text(ACCESS)
        (cluster.data / "postgresql.auto.conf").write_text(
            "ssl = on\nssl_cert_file = '../server.crt'\nssl_key_file = '../server.key'\n"
            "ssl_ca_file = '../holder.crt'\nssl_min_protocol_version = 'TLSv1.3'\n"
        )
        cluster.start()
        yield cluster


@pytest.fixture(autouse=True)
def _among_the_certificates(secure, monkeypatch, tmp_path):
    monkeypatch.chdir(secure.directory)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("SSL_CERT_FILE", "server.crt")


@pytest.mark.parametrize(
    ("query", "encrypted"),
    [
        ("", True),
        ("sslmode=disable", False),
        ("sslmode=allow", False),
        ("ssl_max_protocol_version=TLSv1.2", False),
        ("sslmode=require", True),
        ("sslmode=verify-full&sslrootcert=server.crt", True),
        ("sslmode=verify-ca&sslrootcert=server.crt&host=localhost", True),
        ("sslrootcert=system", True),
        ("user=guarded&password=a%2Fb%40c", True),
        (
            "user=holder&sslmode=allow&sslcert=holder.crt&sslkey=holder.key&sslpassword=hunter2",
            True,
        ),
    ],
)
async def test_a_connection(secure, query, encrypted):
    connection = await Hosts(parse(url_of(secure, query))).connect()
    mine = "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"
    assert await connection.fetchval(mine) is encrypted
    await connection.close()


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        ("sslmode=verify-ca&sslrootcert=stranger.crt", "TLS certificate was refused: self.signed"),
        ("sslmode=require&sslrootcert=stranger.crt", "TLS certificate was refused"),
        ("sslmode=verify-full&sslrootcert=server.crt&host=localhost", "not valid for 'localhost'"),
        ("sslrootcert=system&host=localhost", "not valid for 'localhost'"),
        ("sslmode=verify-full", "needs a root certificate"),
        ("sslmode=require&sslrootcert=absent.crt", "sslrootcert absent.crt: it, or a folder"),
        ("sslmode=verify-ca&sslrootcert=log", "sslrootcert log: it is not valid PEM"),
        (
            "sslmode=verify-ca&sslrootcert=server.crt&sslcrl=absent",
            "sslcrl absent: it, or a folder",
        ),
        ("sslmode=require&ssl_max_protocol_version=TLSv1.2", "TLS failed: .*protocol version"),
        ("sslcert=holder.crt&sslkey=holder.key&sslpassword=hunter2x", "sslpassword does not fit"),
        ("user=holder", "requires a valid client certificate"),
        ("user=guarded&password=hunter2", "password authentication failed"),
        ("user=guarded", "password"),
    ],
)
async def test_a_failure_at_the_start(secure, query, reason):
    with pytest.raises(SetupError, match=reason) as refusal:
        await PostgresStore.open(url_of(secure, query))
    assert "hunter2" not in refusal.value.reason


@pytest.mark.parametrize("query", ["sslmode=require", "ssl=true", "requiressl=1"])
async def test_a_server_without_tls(postgres, query):
    with pytest.raises(SetupError, match="does not offer TLS"):
        await PostgresStore.open(url_of(postgres, query))


async def test_a_later_failure_is_named_and_mended_without_a_restart(secure, tmp_path):
    roots = shutil.copy("server.crt", tmp_path / "roots.crt")
    store = await PostgresStore.open(url_of(secure, f"sslmode=verify-full&sslrootcert={roots}"))
    shutil.copy("stranger.crt", roots)
    with pytest.raises(Unavailable, match="TLS certificate was refused"):
        await store.get(b"key")
    shutil.copy("server.crt", roots)
    assert await store.get(b"key") is None
    await store.close()


def url_of(cluster, query):
    return f"postgresql:///postgres?host=127.0.0.1&port={cluster.port}&user=sofadb&{query}"
