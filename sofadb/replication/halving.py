"""Finding the item for which a server refuses a whole request."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from sofadb.errors import BadRequest, SofaError, TooLarge

T = TypeVar("T")
R = TypeVar("R")


async def halving(
    items: list[T],
    send: Callable[[list[T]], Awaitable[list[R]]],
    refused: Callable[[T, SofaError], R],
) -> list[R]:
    """When a whole request is refused, halve it until the cause stands alone."""
    try:
        return await send(items) if items else []
    except (TooLarge, BadRequest) as error:
        if len(items) == 1:
            return [refused(items[0], error)]
    half = len(items) // 2
    return await halving(items[:half], send, refused) + await halving(items[half:], send, refused)
