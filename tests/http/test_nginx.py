"""Everything works through a real nginx, under a prefix, with conf/nginx.conf."""

import asyncio
import os
import random
import subprocess
import sys
from contextlib import ExitStack
from urllib.parse import quote, urlencode

import pytest
from aiohttp import ClientSession, TCPConnector
from yarl import URL

import sofadb
from sofadb.access.throttle import PER_NAME
from sofadb.cli.main import main
from tests.access.people import ADMIN, Person, basic
from tests.http.client import Client, agree
from tests.http.couch import attach, raw
from tests.nginx import BEHIND_NGINX, PREFIX, nginx
from tests.processes import PATIENCE, Server, require

LOGIN = {"name": "root", "password": "root-secret"}
LARGE = random.Random(1).randbytes(3 << 20)
"""More than nginx takes by default."""


@pytest.fixture
def start_site(start_server, tmp_path):
    """`await start_site(prefix, http, **settings)` is a client of a new server, through nginx."""
    with ExitStack() as stack:

        async def start(prefix=PREFIX, http="1.1", **settings) -> Client:
            server = await start_server(**settings)
            url = stack.enter_context(nginx(tmp_path, server.url, prefix, http))
            return Client(server.session, url)

        yield start


@pytest.fixture
async def site(start_site):
    return await start_site(**ADMIN, trusted_proxies=["127.0.0.1"])


@pytest.fixture
async def proxied(site):
    return await basic(site, "root").create_database("a%2Fb")


def with_login(client: Client) -> str:
    return client.url.replace("//", "//root:root-secret@")


async def test_replication_goes_both_ways(proxied, db):
    await attach(db, "out%2F1/photo", LARGE)
    await attach(proxied, "in%2F1/photo", LARGE[::-1])
    await db.write("both", {"here": 1})
    await proxied.write("both", {"there": 1})
    for source, target in [(db.url, with_login(proxied)), (with_login(proxied), db.url)]:
        assert (await sofadb.replicate(source, target)).failures == []
    assert await agree(db, proxied)
    assert await db.data("both") == {"here": 1, "there": 1}
    assert (await raw(proxied, "out%2F1/photo")).body == LARGE
    assert (await raw(db, "in%2F1/photo")).body == LARGE[::-1]


async def test_the_commands_work(site, proxied, tmp_path, capsys):
    await proxied.fork("x%2Fy", {}, {"n": 1}, {"n": 2})
    url, file = with_login(proxied), str(tmp_path / "docs.jsonl")
    for command, code, printed in [
        (["log", f"{url}/x%2Fy"], 0, "merge of"),
        (["conflicts", url], 1, "x/y at 3-"),
        (["resolve", f"{url}/x%2Fy", "--take"], 0, "resolved 1 entry"),
        (["policy", "show", url], 0, ""),
        (["export", url, "-o", file], 0, "written: 1"),
        (["import", url, file], 0, "1 unchanged"),
        (["backup", with_login(site), str(tmp_path / "all.sofa")], 0, "wrote"),
        (["log", url], 2, "names no document"),
        (["conflicts", with_login(site)], 2, "a redirect to"),
    ]:
        ended = await asyncio.to_thread(main, command)
        output = "".join(capsys.readouterr())
        assert (ended, printed in output) == (code, True), (command, output)


@pytest.mark.parametrize("prefix", ["/apps/db", ""])
async def test_locations_lead_back_through_the_proxy(start_site, prefix):
    site = await start_site(prefix, **ADMIN, trusted_proxies=["127.0.0.0/8"])
    db = await basic(site, "root").create_database("db")
    for doc_id in ("a/b", "a//b?c#d%2F e+f", "é" * 1000):
        location = (await db.post("", {"_id": doc_id})).headers["Location"]
        assert location == f"{prefix}/db/{quote(doc_id, safe='')}"
        assert (await db.get(location.removeprefix(f"{prefix}/db/")))["_id"] == doc_id
    async with site.open("GET", "_utils") as page:
        assert (page.status, page.url) == (200, URL(f"{site.url}/_utils/"))


async def test_a_large_document_and_a_long_query_pass(proxied):
    await proxied.write("large", {"text": "x" * len(LARGE)})
    rows = (await proxied.get("_all_docs", keys=["large", "k" * 30_000], include_docs=True))["rows"]
    assert len(rows[0]["doc"]["text"]) == len(LARGE)


@pytest.mark.parametrize("feed", ["longpoll", "continuous", "eventsource"])
@pytest.mark.parametrize("http", ["1.1", "1.0"])
async def test_a_live_feed_is_not_held_back(start_site, feed, http):
    """Unless told otherwise, nginx speaks HTTP/1.0 to the server and fills its buffer first."""
    proxied = await basic(await start_site(http=http, **ADMIN), "root").create_database("db")
    # One heartbeat a second would take an hour to fill nginx's buffer.
    async with (
        asyncio.timeout(PATIENCE),
        proxied.open("GET", "_changes", feed=feed, heartbeat=1000) as answer,
    ):
        if feed == "longpoll":
            await answer.content.readuntil(b'"results"')
        await proxied.write("news", {})
        assert (await answer.content.readuntil(b'"news"')).endswith(b'"news"')


async def test_a_cookie_writes_from_the_sites_own_pages_only(site, proxied):
    """On plain HTTP a browser sends no Sec-Fetch-Site, and `Host $host` has lost the port."""
    cookie = (await site.post("_session", LOGIN)).headers["Set-Cookie"].split("; ")
    assert f"Path={PREFIX}" in cookie
    assert "Secure" not in cookie
    page = Person(proxied, {"Cookie": cookie[0], "Host": "db.test:8080"})
    for headers, status in [
        ({"Origin": "http://db.test:8080"}, 201),
        ({"Origin": "http://db.test"}, 403),
        ({"Origin": "http://other.test", "X-Forwarded-Host": "other.test"}, 403),
    ]:
        assert (await page.post("", {}, headers=headers)).status == status, headers
    assert (await page.get("_changes")).status == 200
    assert (await site.delete("_session")).headers["Set-Cookie"].endswith(f"Path={PREFIX}")


def test_over_tls_the_cookie_is_secure_and_a_backup_restores(tmp_path):
    require("curl")

    def run(*command: str) -> str:
        trust = {name: str(tmp_path / "tls.crt") for name in ("SSL_CERT_FILE", "CURL_CA_BUNDLE")}
        env = {**os.environ, **trust, "no_proxy": "127.0.0.1"}
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True, timeout=PATIENCE)

    with Server(tmp_path, env=BEHIND_NGINX) as server, nginx(tmp_path, server.url, tls=True) as url:
        assert "; Secure" in run("curl", "-si", f"{url}/_session", "-d", urlencode(LOGIN))
        url = url.replace("//", "//root:root-secret@")
        run("curl", "-sfX", "PUT", f"{url}/notes")
        run(sys.executable, "-m", "sofadb", "backup", url, "all.sofa")
    restored = run(sys.executable, "-m", "sofadb", "restore", "all.sofa", "--data", "copy")
    assert restored == "restored 1 database to copy\n"


async def test_one_callers_failures_do_not_hold_back_another(site):
    async with ClientSession(connector=TCPConnector(local_addr=("127.0.0.2", 0))) as session:
        statuses = []
        for number in range(PER_NAME + 1):
            claim = {"X-Forwarded-For": f"192.0.2.{number}"}
            guess = LOGIN | {"password": str(number)}
            answer = await Client(session, site.url).post("_session", guess, headers=claim)
            statuses.append(answer.status)
        assert statuses == [401] * PER_NAME + [429]
        assert (await basic(Client(session, site.url), "root").get("_all_dbs")).status == 429
    assert (await site.post("_session", LOGIN)).status == 200


async def test_an_open_server_is_not_reached_through_it(start_site):
    site = await start_site()
    answer = await site.get("_all_dbs", headers={"Host": "localhost"})
    assert (answer.status, "through a proxy" in answer["reason"]) == (403, True)
