"""How long one call may still wait for other attempts, by its tool's `wait`."""

from __future__ import annotations

import time

from onceward.runtime.sender import Attempt
from onceward.runtime.waiting.waiter import Waiter

POLL_SECONDS = (0.002, 0.1)
"""The first and the longest pause between looks at an attempt that another process is running."""


class Patience:
    """It is made when the call first has to wait, and counts from then."""

    def __init__(self, seconds: float) -> None:
        self._deadline = time.monotonic() + seconds
        self._pause_s = POLL_SECONDS[0]

    def left_s(self) -> float:
        return self._deadline - time.monotonic()

    async def wait_for(self, waiter: Waiter, flight: Attempt | None) -> bool:
        """Wait for news of a running attempt, which is None if another process has it.

        False if waiting longer is not possible.
        """
        left_s = self.left_s()
        if flight is None:
            if left_s <= 0:
                return False
            await waiter.sleep(min(left_s, self._pause_s))
            self._pause_s = min(2 * self._pause_s, POLL_SECONDS[1])
            return True
        if flight.would_block(waiter):
            return False
        await flight.wait(waiter, left_s)
        if flight.is_over:
            await flight.store(waiter)
        return flight.is_over
