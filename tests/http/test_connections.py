"""What the server does with a connection, seen on the wire."""

import asyncio
import json

import pytest
from yarl import URL

from tests.processes import PATIENCE


async def exchange(db, requests: str) -> bytes:
    """All that the server sends until it closes the connection."""
    url = URL(db.url)
    reader, writer = await asyncio.open_connection(url.host, url.port)
    try:
        writer.write(requests.replace("\n", "\r\n").encode())
        return await asyncio.wait_for(reader.read(), PATIENCE)
    finally:
        writer.close()


async def test_a_stream_to_an_http_1_0_client_ends_by_closing(db):
    await db.write("a", {})
    sent = await exchange(db, "GET /db/_changes?feed=longpoll HTTP/1.0\nConnection: keep-alive\n\n")
    head, _, body = sent.partition(b"\r\n\r\n")
    assert b"keep-alive" not in head
    assert [row["id"] for row in json.loads(body)["results"]] == ["a"]


@pytest.mark.parametrize("version", ["1.0", "1.1"])
async def test_answers_of_known_length_share_a_connection(db, version):
    await db.put("a/file", b"attached")
    rest = f"HTTP/{version}\nHost: localhost\nConnection:"
    sent = await exchange(
        db,
        f"GET /db/a {rest} keep-alive\n\n"
        f"HEAD /db/a {rest} keep-alive\n\n"
        f"GET /db/a/file {rest} keep-alive\n\n"
        f"GET /db/absent {rest} close\n\n",
    )
    answers = sent.split(f"HTTP/{version} ".encode())[1:]
    assert [int(answer[:3]) for answer in answers] == [200, 200, 200, 404]
    document, nothing, file, _ = (answer.partition(b"\r\n\r\n")[2] for answer in answers)
    assert (json.loads(document)["_id"], nothing, file) == ("a", b"", b"attached")
