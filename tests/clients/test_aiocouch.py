"""aiocouch, a Python client for CouchDB."""

from uuid import uuid4

import pytest
from aiocouch import ConflictError, CouchDB, NotFoundError


@pytest.fixture
async def database(urls):
    async with CouchDB(urls[0]) as couch:
        yield await couch.create(f"db-{uuid4()}")


async def test_two_holders_of_a_document_go_on_saving(database):
    await (await database.create("doc", data={"a": 0, "b": 0})).save()
    first, second = await database["doc"], await database["doc"]
    for n in (1, 2):
        first["a"] = second["b"] = n
        await first.save()
        await second.save()
    merged = await database["doc"]
    assert (merged["a"], merged["b"]) == (2, 2)
    with pytest.raises(ConflictError):
        await database.create("doc")
    await merged.delete()
    with pytest.raises(NotFoundError):
        await database["doc"]


async def test_bulk_writes_listings_and_changes(database):
    async with database.create_docs(["a1", "a2", "b1"]) as bulk:
        async for doc in bulk:
            doc["n"] = 1
    async with database.update_docs(["a2"]) as bulk:
        async for doc in bulk:
            doc["n"] = 2
    assert [doc["n"] async for doc in database.docs(prefix="a")] == [1, 2]
    assert [key async for key in database.akeys()] == ["a1", "a2", "b1"]
    assert [event.id async for event in database.changes()] == ["a1", "b1", "a2"]


async def test_attachments(database):
    doc = await database.create("doc")
    await doc.save()
    attachment = doc.attachment("bytes.bin")
    await attachment.save(bytes(range(256)), "application/octet-stream")
    assert await attachment.exists()
    assert await attachment.fetch() == bytes(range(256))
    await attachment.delete()
    assert not await attachment.exists()
