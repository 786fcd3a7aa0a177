"""Keeping the event loop free while long work is done."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence, Sized
from typing import ParamSpec, TypeVar
from weakref import WeakKeyDictionary

P = ParamSpec("P")
T = TypeVar("T")
S = TypeVar("S", bound=Sized)

INLINE_BYTES = 32 << 10
"""Work on more JSON than this goes to a thread. On less, the hop would cost more than it saves."""


_TURNS = 4
"""A small request takes this many turns of the loop, from its first byte to its answer."""
_ITEMS_PER_BREATH = 256
_queues: WeakKeyDictionary[asyncio.AbstractEventLoop, asyncio.Lock] = WeakKeyDictionary()


async def breathe() -> None:
    """Let other tasks run. Reading an embedded store never does so by itself.

    Long tasks go on one at a time, so a small request waits for a slice of one, not of each.
    """
    loop = asyncio.get_running_loop()
    async with _queues.get(loop) or _queues.setdefault(loop, asyncio.Lock()):
        for _ in range(_TURNS):
            await asyncio.sleep(0)


async def sized(size: int, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Do `work`, which handles `size` bytes: inline if that is little, else in a thread."""
    if size <= INLINE_BYTES:
        return work(*args, **kwargs)
    return await asyncio.to_thread(work, *args, **kwargs)


async def paced(texts: Sequence[S], work: Callable[[int, S], T]) -> list[T]:
    """Do `work` on each text and its index, and breathe every few milliseconds."""
    results, spent = [], 0
    for index, text in enumerate(texts):
        size = len(text)
        results.append(
            work(index, text)
            if size <= INLINE_BYTES
            else await asyncio.to_thread(work, index, text)
        )
        if (spent := spent + size + 256) > 8 * INLINE_BYTES:
            spent = 0
            await breathe()
    return results


async def unhurried(items: Iterable[T]) -> AsyncIterator[T]:
    """For a loop that does a little for each item, over as many as a caller cares to send."""
    for count, item in enumerate(items, 1):
        yield item
        if count % _ITEMS_PER_BREATH == 0:
            await breathe()


def shielded(work: Awaitable[T]) -> asyncio.Future[T]:
    """`work` goes on if its caller is cancelled. Its failure is then nobody's, and not logged."""
    task = asyncio.ensure_future(work)
    task.add_done_callback(lambda done: done.cancelled() or done.exception())
    return asyncio.shield(task)
