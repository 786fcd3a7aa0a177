"""A bound on the memory that requests under way may hold, so that the server pushes back."""

import asyncio

from sofadb.errors import Unavailable

_ALWAYS_BYTES = 64 << 10
"""A request that holds less is never refused for memory, so small work goes on under a flood."""
_TURN_SECONDS = 0.001


class Budget:
    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.held = 0
        self._turn = asyncio.Lock()

    @property
    def is_short(self) -> bool:
        return 2 * self.held > self.limit

    async def take_turn(self) -> None:
        """Call before making a page, whose size is only known once it has been made.

        When memory is short, this lets the pages that were refused be freed before more are made.
        """
        if self.is_short:
            async with self._turn:
                await asyncio.sleep(_TURN_SECONDS)


class Reservation:
    """What one request holds of the budget."""

    __slots__ = ("_budget", "held")

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self.held = 0

    def grow_to(self, size: int) -> None:
        """Raises if that is over the budget, unless this request is the only large one."""
        if size <= _ALWAYS_BYTES or size <= self.held:
            return
        others = self._budget.held - self.held
        if others and others + size > self._budget.limit:
            raise Unavailable(
                "the server is busy with large requests (max_buffered_bytes): try again",
                retry_after=1,
            )
        self.force(size)

    def force(self, size: int) -> None:
        if size > max(self.held, _ALWAYS_BYTES):
            self._budget.held += size - self.held
            self.held = size

    def release(self, keep: int = 0) -> None:
        self._budget.held -= self.held - keep
        self.held = keep
