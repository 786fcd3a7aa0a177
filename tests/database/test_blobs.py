import pytest

from sofadb.database.upkeep.compactor import UPLOAD_GRACE, sweep
from sofadb.errors import Unavailable

DATA = b"x" * 100_000


async def test_an_upload_that_was_swept_meanwhile_is_refused(database, monkeypatch):
    async def chunks(swept):
        yield DATA
        if swept:
            late = database.author.now() + 2 * UPLOAD_GRACE
            monkeypatch.setattr(database.author, "now", lambda: late)
            await sweep(database)

    with pytest.raises(Unavailable, match="send it again"):
        await database.blobs.put(chunks(swept=True))
    digest, _ = await database.blobs.put(chunks(swept=False))
    assert b"".join([chunk async for chunk in database.contents.attachment(digest)]) == DATA
