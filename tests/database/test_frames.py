import random

from sofadb import jsontext
from sofadb.database.layout import Retention
from sofadb.database.upkeep.pruning import prune
from sofadb.history.write import Edit, WriteOptions
from sofadb.storage.contract import pages, prefix_range
from tests.edits import write


async def stored_bytes(database):
    rows = pages(database.store, *prefix_range(database.keys.histories))
    return sum([len(value) async for page in rows for _, value in page])


async def edit_often(database, rng, count, fields=100, stale=0.0):
    """Returns each client's revision with its data."""
    data = {f"k{n}": rng.randbytes(200).hex() for n in range(fields)}
    history, written = await database.contents.history("doc"), {}
    rev = history.top and history.top.id
    for _ in range(count):
        if written and rng.random() < stale:
            rev = rng.choice(list(written)[-3:])
            data = written[rev]
        data = data | {f"k{rng.randrange(fields)}": rng.randbytes(200).hex()}
        options = WriteOptions(keep_conflicts=True)
        rev = (await write(database, "doc", Edit(rev, jsontext.encode(data)), options)).rev
        written[rev] = data
    return written


async def test_small_edits_to_a_large_document_take_little_room(database):
    written = await edit_often(database, random.Random(1), 100)
    history = await database.contents.history("doc")
    assert {rev: (await history.get(rev)).data for rev in written} == written
    assert await stored_bytes(database) < 100 * history.top.size / 5


async def test_pruning_frees_frames_and_keeps_those_still_needed(database):
    rng = random.Random(2)
    for keep in (40, 7, 1):
        written = await edit_often(database, rng, 60, fields=20, stale=0.4)
        await prune(database, Retention(max_revisions=keep))
        history = await database.contents.history("doc")
        kept = [each.revision async for each in history.by_arrival()]
        assert all(each.body for each in kept)
        assert all(each.data == written[each.id] for each in kept if each.id in written)
    assert history.top.entries, "the losers of conflicts are the old revisions that must be spared"
    await write(database, "doc", Edit(history.top.id, b"{}"))
    await prune(database, Retention(max_revisions=1))
    assert await stored_bytes(database) == 0
