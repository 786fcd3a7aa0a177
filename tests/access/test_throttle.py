"""Guessing passwords."""

import asyncio
import time
from types import SimpleNamespace

from sofadb.access import throttle
from sofadb.access.throttle import PER_ADDRESS, PER_NAME, WINDOW_SECONDS
from sofadb.database.system.passwords import PasswordHash
from tests.access.people import basic, log_in


async def guess(server, name: str, number: int) -> int:
    return (await basic(server, name, f"guess-{number}").get("db")).status


async def test_failures_hold_a_name_back_for_a_while(server, root, member, monkeypatch):
    session = await log_in(server, "member")
    assert [await guess(server, "member", n) for n in range(6)] == [401] * 5 + [429]
    refused = await member.get("db")
    assert (refused.status, "Retry-After" in refused.headers) == (429, True)
    assert [(await each.get("db")).status for each in (root, session)] == [200, 200]
    later = time.monotonic() + WINDOW_SECONDS
    monkeypatch.setattr(throttle, "time", SimpleNamespace(monotonic=lambda: later))
    assert (await member.get("db")).status == 200


async def test_guesses_sent_together_count_too(server, monkeypatch):
    refused = asyncio.Event()

    async def slowly_wrong(*_):
        await refused.wait()
        return False

    monkeypatch.setattr(PasswordHash, "matches", slowly_wrong)
    guesses = [asyncio.create_task(guess(server, "member", n)) for n in range(PER_NAME + 1)]
    await asyncio.wait(guesses, timeout=10, return_when=asyncio.FIRST_COMPLETED)
    refused.set()
    assert sorted(await asyncio.gather(*guesses)) == [401] * PER_NAME + [429]


async def test_right_logins_sent_together_all_pass(member):
    assert set(await asyncio.gather(*(member.name() for _ in range(20)))) == {"member"}


async def test_a_throttled_address_cannot_go_on_guessing_a_remembered_password(server, member):
    assert await member.name() == "member"
    assert {await guess(server, f"name-{n}", 0) for n in range(PER_ADDRESS)} == {401}
    assert await member.name() == "member"
    assert {await guess(server, "member", n) for n in range(PER_NAME)} == {429}
    assert (await member.get("db")).status == 429
