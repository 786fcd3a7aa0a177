"""Calls from pages on other origins."""

import pytest

from tests.http.couch import attach, raw

APP = "https://app.example"
ORIGIN, CREDENTIALS = "Access-Control-Allow-Origin", "Access-Control-Allow-Credentials"
PREFLIGHT = {"Origin": APP, "Access-Control-Request-Method": "PUT"}


@pytest.mark.parametrize("origins", [[], ["https://app.example.org", "http://app.example"]])
async def test_other_origins_get_no_permission(start_server, origins):
    server = await start_server(cors_origins=origins)
    for method in ("GET", "OPTIONS"):
        assert ORIGIN not in (await raw(server, "", method, headers=PREFLIGHT)).headers


async def test_a_named_origin_may_read_every_kind_of_answer(start_server):
    server = await start_server(cors_origins=[APP])
    db = await server.create_database("db")
    await attach(db, "a/f", bytes(2_000_000))
    for path in ("", "a", "none", "a/f", "_all_docs", "_changes?feed=continuous&timeout=1"):
        headers = (await raw(db, path, headers={"Origin": APP})).headers
        assert (headers[ORIGIN], headers[CREDENTIALS], headers["Vary"]) == (APP, "true", "Origin")
        assert "ETag" in headers["Access-Control-Expose-Headers"]


async def test_a_preflight_allows_an_apps_own_headers(start_server):
    server = await start_server(cors_origins=[APP])
    asked = {"Access-Control-Request-Headers": "content-type,x-app-version"}
    answer = await raw(server, "db/a", "OPTIONS", headers=PREFLIGHT | asked)
    assert (answer.status, answer.headers[ORIGIN]) == (204, APP)
    assert "PUT" in answer.headers["Access-Control-Allow-Methods"]
    assert answer.headers["Access-Control-Allow-Headers"] == "content-type, x-app-version"


async def test_a_star_allows_any_origin_but_no_credentials(start_server):
    server = await start_server(cors_origins=["*"])
    headers = (await server.get(headers={"Origin": APP})).headers
    assert headers[ORIGIN] == "*"
    assert CREDENTIALS not in headers
