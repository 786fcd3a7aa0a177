"""Whose forwarded headers count, and how they are read."""

import pytest

from sofadb.access.throttle import PER_NAME
from tests.access.people import ADMIN, Person, basic, log_in, populate

TRUSTED = ["127.0.0.1", "10.0.0.0/8", "fd00::/8"]
LOGIN = {"name": "root", "password": "root-secret"}


async def hold_back(server, forwarded_for: str) -> None:
    for number in range(PER_NAME):
        guess = LOGIN | {"password": str(number)}
        await server.post("_session", guess, headers={"X-Forwarded-For": forwarded_for})


async def is_held_back(server, *forwarded_for: str) -> bool:
    headers = [("X-Forwarded-For", line) for line in forwarded_for]
    async with server.session.post(f"{server.url}/_session", json=LOGIN, headers=headers) as answer:
        return answer.status == 429


async def test_the_caller_is_the_last_address_that_is_not_a_proxy(start_server):
    server = await start_server(**ADMIN, trusted_proxies=TRUSTED)
    await hold_back(server, "192.0.2.1")
    await hold_back(server, "2001:db8::1")
    for lines, expected in [
        (["192.0.2.1"], True),
        (["192.0.2.2, 192.0.2.1, 10.1.2.3,fd00::1"], True),
        (["192.0.2.2", "192.0.2.1:4711", "::ffff:10.0.0.1"], True),
        (["[2001:DB8:0::1]:4711"], True),
        (["192.0.2.1, 192.0.2.2"], False),
        (["192.0.2.1", "192.0.2.2"], False),
        (["192.0.2.1, unknown"], False),
        ([""], False),
        ([], False),
    ]:
        assert await is_held_back(server, *lines) == expected, lines


@pytest.mark.parametrize("trusted", [[], ["10.0.0.0/8"]])
async def test_of_a_strangers_headers_only_the_protocol_counts(start_server, trusted):
    server = await populate(await start_server(**ADMIN, trusted_proxies=trusted))
    claims = {
        "X-Forwarded-Host": "other.test",
        "X-Forwarded-Prefix": "/x",
        "X-Forwarded-Proto": "https",
    }
    session = await log_in(server, "member")
    foreign = claims | {"Origin": "https://other.test"}
    assert (await session.post("db", {}, headers=foreign)).status == 403
    assert (await session.post("db", {"_id": "a"}, headers=claims)).headers["Location"] == "/db/a"
    cookie = (await server.post("_session", LOGIN, headers=claims)).headers["Set-Cookie"]
    assert {"Secure", "Path=/"} <= set(cookie.split("; "))
    await hold_back(server, "192.0.2.1")
    assert await is_held_back(server, "192.0.2.2")


async def test_a_proxy_may_send_the_port_apart(start_server):
    server = await populate(await start_server(**ADMIN, trusted_proxies=TRUSTED))
    proxy = {"Host": "db.test", "X-Forwarded-Port": "8080"}
    page = Person(server, (await log_in(server, "member")).headers | proxy)
    for origin, status in [("http://db.test:8080", 201), ("http://db.test:8081", 403)]:
        assert (await page.post("db", {}, headers={"Origin": origin})).status == status


async def test_a_prefix_cannot_name_another_host_or_add_to_a_header(start_server):
    db = await basic(await start_server(**ADMIN, trusted_proxies=TRUSTED), "root").create_database(
        "db"
    )
    answer = await db.post("", {"_id": "a"}, headers={"X-Forwarded-Prefix": "//b.test/; é/"})
    assert answer.headers["Location"] == "/b.test/%3B%20%C3%A9/db/a"
