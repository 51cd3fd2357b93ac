"""The wall clock, in one place so that tests can set it.

Every entry's time, and every rule that depends on time, reads `clock.now_us()`.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator
from datetime import timedelta

_ahead_us = 0


def now_us() -> int:
    """Microseconds since the epoch."""
    return time.time_ns() // 1000 + _ahead_us


class Clock:
    """What `movable_clock` gives."""

    def advance(self, by: timedelta) -> None:
        """Move the time that every proxy in this process sees. It keeps running from there.

        Args:
            by: How far.

        Raises:
            TypeError: `by` is not a timedelta.
        """
        global _ahead_us
        if not isinstance(by, timedelta):
            raise TypeError(f"advance takes a timedelta, not {type(by).__name__}")
        _ahead_us += by // timedelta(microseconds=1)


@contextlib.contextmanager
def movable_clock() -> Iterator[Clock]:
    """Let a test move onceward's clock, and put the clock back when the block ends.

    This affects `within`, `lands_within`, `idempotent`, the expiry of approvals and the times of
    entries. It changes neither `time.time` nor how long a call waits.

    Example:
        >>> from datetime import timedelta
        >>> @proxy.once(key="user", within=timedelta(days=1))
        ... def remind(user: str) -> None:
        ...     print("reminding", user)
        >>> with movable_clock() as clock, proxy.run("reminders"):
        ...     remind("ana")
        ...     clock.advance(timedelta(days=2))
        ...     remind("ana")
        reminding ana
        reminding ana
    """
    global _ahead_us
    before = _ahead_us
    try:
        yield Clock()
    finally:
        _ahead_us = before
