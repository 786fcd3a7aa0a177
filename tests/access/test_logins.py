"""Basic authentication, cookies and bearer tokens."""

import base64
import time
from types import SimpleNamespace

from sofadb.access import logins
from sofadb.database.system.passwords import PasswordHash
from tests.access.people import (
    ADMIN,
    FAR,
    JWT_KEY,
    Person,
    basic,
    bearer,
    log_in,
    populate,
    user_path,
)


async def test_a_form_gets_a_cookie_that_scripts_cannot_read(server):
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    answer = await server.post("_session", b"name=member&password=member-secret", headers=form)
    assert answer.body == {"ok": True, "name": "member", "roles": []}
    assert {"HttpOnly", "SameSite=Lax"} <= set(answer.headers["Set-Cookie"].split("; "))
    assert "Max-Age=0" in (await server.delete("_session")).headers["Set-Cookie"]


async def test_a_wrong_name_and_a_wrong_password_look_alike(server):
    one, other = [await basic(server, name, "wrong").get("db") for name in ("member", "unknown")]
    assert (one.status, one.body) == (401, other.body)


async def test_a_verified_password_is_not_hashed_again(member, monkeypatch):
    assert await member.name() == "member"
    monkeypatch.delattr(PasswordHash, "matches")
    assert await member.name() == "member"


async def test_a_cookie_outlasts_a_restart_but_not_its_password(server, start_server):
    headers = (await log_in(server, "member")).headers
    await server.stop()
    again = await start_server(data=server.data, **ADMIN)
    assert await Person(again, headers).name() == "member"
    await basic(again, "root").edit(user_path("member"), password="other")
    assert await Person(again, headers).name() is None


async def test_a_cookie_is_renewed_and_runs_out(server, monkeypatch):
    member, start = await log_in(server, "member"), time.time()
    monkeypatch.setattr(logins, "time", SimpleNamespace(time=lambda: start + 1800))
    renewed = (await member.get("db")).headers["Set-Cookie"].partition(";")[0]
    server.session.cookie_jar.clear()
    monkeypatch.setattr(logins, "time", SimpleNamespace(time=lambda: start + 3700))
    assert await member.name() is None
    assert await Person(server, {"Cookie": renewed}).name() == "member"


async def test_an_altered_cookie_is_nobody(server):
    cookie = (await log_in(server, "member")).headers["Cookie"].partition("=")[2]
    claim = base64.urlsafe_b64decode(cookie + "==").replace(b"member", b"root")
    for forged in (base64.urlsafe_b64encode(claim).decode().rstrip("="), cookie[:-4], "x", "é"):
        assert await Person(server, {"Cookie": f"AuthSession={forged}"}).name() is None


async def test_malformed_credentials_are_refused(server):
    deep = base64.urlsafe_b64encode(b"[" * 5400).decode()
    for text in ("", "Basic", "Basic é", "Basic //8=", "Digest x", "Bearer é", f"Bearer {deep}.."):
        assert (await server.get("db", headers={"Authorization": text})).status == 401, text


async def test_an_unknown_scheme_is_no_login_and_no_error(server):
    assert await Person(server, {"Authorization": "Basic: cm9vdDpyb290LXNlY3JldA=="}).name() is None


async def test_a_session_can_challenge_and_redirect(server, member):
    assert (await server.get("_session", basic=True)).headers["WWW-Authenticate"][:5] == "Basic"
    assert (await member.get("_session", basic=True)).status == 200
    form = {"name": "member", "password": "member-secret"}
    address, query = f"{server.url}/_session", {"next": "/\\db?a=1\r\n"}
    async with server.session.post(address, data=form, params=query, allow_redirects=False) as sent:
        assert (sent.status, sent.headers["Location"]) == (302, "/%5Cdb?a=1%0D%0A")
        assert "AuthSession" in sent.cookies
    for elsewhere in ("//127.0.0.1:1/", "http://127.0.0.1:1/"):
        assert (await server.post("_session", form, next=elsewhere)).status == 400


async def test_require_login_closes_public_databases(start_server):
    server = await populate(await start_server(**ADMIN, require_login=True))
    await basic(server, "root").put("db/_security", {})
    assert (await server.get("db")).status == 401
    assert (await basic(server, "stranger").get("db")).status == 200


async def test_a_token_carries_a_name_and_roles(server):
    claims = {"sub": "ann", "exp": FAR}
    assert (await bearer(server, claims).get("db")).status == 403
    assert (await bearer(server, claims | {"_couchdb.roles": ["staff"]}).get("db")).status == 200
    admin = bearer(server, claims | {"_couchdb.roles": ["_admin"]})
    assert (await admin.get("_all_dbs")).status == 200


async def test_bad_tokens_are_refused(server):
    good = {"sub": "member", "exp": FAR}
    callers = [
        bearer(server, good, "x" * 64),
        bearer(server, good, None, "none"),
        bearer(server, good, JWT_KEY, "HS512"),
        bearer(server, {"sub": "member"}),
        bearer(server, {"exp": FAR}),
        *(
            bearer(server, good | bad)
            for bad in ({"exp": 1}, {"nbf": FAR}, {"aud": "x"}, {"_couchdb.roles": "_admin"})
        ),
    ]
    assert {(await caller.get("db")).status for caller in callers} == {401}


async def test_an_issuers_clock_may_be_a_little_ahead_but_a_token_ends_on_time(server):
    now = int(time.time())
    cases = [
        ({"iat": now + 50, "nbf": now + 50}, 200),
        ({"iat": now + 900}, 401),
        ({"exp": now}, 401),
    ]
    for times, status in cases:
        caller = bearer(server, {"sub": "ann", "exp": FAR} | times)
        assert (await caller.get("_session")).status == status, times


async def test_audience_and_issuer_must_match(start_server):
    server = await start_server(**ADMIN, jwt_key=JWT_KEY, jwt_audience="us", jwt_issuer="them")
    claims = {"sub": "ann", "exp": FAR, "aud": "us", "iss": "them"}
    assert (await bearer(server, claims).get("_session")).status == 200
    for claim in ("aud", "iss"):
        for other in ("x", claims[claim][:-1], claims[claim] + "x", ""):
            caller = bearer(server, claims | {claim: other})
            assert (await caller.get("_session")).status == 401, (claim, other)


async def test_a_server_without_a_key_takes_no_token(start_server):
    server = await start_server(**ADMIN)
    assert (await bearer(server, {"sub": "root", "exp": FAR}).get("_session")).status == 401
