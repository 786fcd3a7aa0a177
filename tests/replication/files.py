"""Writing and reading attachments, on a SofaDB or a CouchDB."""

import base64
import hashlib


def digest_of(content: bytes) -> str:
    return "md5-" + base64.b64encode(hashlib.md5(content).digest()).decode()


async def attach(database, doc_id: str, name: str, content: bytes, rev: str | None = None) -> str:
    query, headers = {"rev": rev} if rev else {}, {"Content-Type": "image/png"}
    answer = await database.request("PUT", f"{doc_id}/{name}", content, headers=headers, **query)
    assert answer.status == 201, answer.body
    return answer["rev"]


async def read(database, path: str, **query) -> bytes:
    async with database.open("GET", path, **query) as response:
        assert response.status == 200
        return await response.read()
