"""Getting deleted values off the disk, for the space and because a purge promises it."""

from sofadb.storage.contract import Store, prefix_range


async def reclaim(store: Store, prefix: bytes) -> None:
    """LevelDB rewrites its deepest table only if a newer one overlaps it, and that table may hold
    a value beside its deletion. So flush, then span the range by deleting two keys never in use.
    """
    await store.reclaim(prefix, prefix + b"\0")
    await store.commit({prefix: None, prefix + b"\xff": None}, {})
    await store.reclaim(*prefix_range(prefix))
