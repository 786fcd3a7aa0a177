"""What a CouchDB peer sends and reads: leaves, inline attachments and MIME bodies."""

import base64
import hashlib
import json
import re

from tests.http.client import Answer, Client, DatabaseClient

RELATED = {"Content-Type": 'multipart/related; boundary="cut"'}


def leaf(doc_id: str, line: str, **fields) -> dict:
    """A replicated document. `line` has one letter for each revision, oldest first."""
    revisions = {"start": len(line), "ids": list(reversed(line))}
    return {"_id": doc_id, "_rev": f"{len(line)}-{line[-1]}", "_revisions": revisions, **fields}


async def push(db: DatabaseClient, *docs: dict) -> None:
    answer = await db.post("_bulk_docs", {"new_edits": False, "docs": docs})
    assert (answer.status, answer.body) == (201, [])


def inline(files: dict[str, bytes], kind: str = "image/png") -> dict:
    return {
        "_attachments": {
            name: {"content_type": kind, "data": base64.b64encode(content).decode()}
            for name, content in files.items()
        }
    }


def digest_of(content: bytes) -> str:
    return "md5-" + base64.b64encode(hashlib.md5(content).digest()).decode()


def related(doc: dict, *parts: tuple[str, bytes]) -> bytes:
    """The body for the `RELATED` headers. A part is its header lines and its content."""
    first = ("Content-Type: application/json\r\n", json.dumps(doc).encode())
    pieces = [f"--cut\r\n{head}\r\n".encode() + body + b"\r\n" for head, body in (first, *parts)]
    return b"".join(pieces) + b"--cut--"


def split(content_type: str, body: bytes) -> list[tuple[dict[str, str], bytes]]:
    """The headers and content of each part, read as strictly as CouchDB's parser does."""
    cut = b"--" + re.search(r'boundary="(.*)"', content_type)[1].encode()
    before, *parts, after = (b"\r\n" + body).split(b"\r\n" + cut)
    assert (before, after) == (b"", b"--")
    return [
        (dict(line.split(": ", 1) for line in head.decode().split("\r\n")[1:]), content)
        for head, content in (part.split(b"\r\n\r\n", 1) for part in parts)
    ]


async def raw(client: Client, path: str, method: str = "GET", body=None, **options) -> Answer:
    """An answer whose body is left as bytes."""
    async with client.open(method, path, body, **options) as response:
        return Answer(response.status, await response.read(), response.headers)


async def attach(
    db: DatabaseClient, path: str, content: bytes, rev: str | None = None, kind: str = "image/png"
) -> str:
    query = {"rev": rev} if rev else {}
    answer = await db.put(path, content, headers={"Content-Type": kind}, **query)
    assert answer.status == 201, answer
    return answer["rev"]


async def files_of(db: DatabaseClient, doc_id: str, **query) -> dict[str, bytes]:
    answer = await db.get(doc_id, attachments=True, **query)
    assert answer.status == 200, answer
    attachments = answer.body.get("_attachments", {})
    return {name: base64.b64decode(each["data"]) for name, each in attachments.items()}
