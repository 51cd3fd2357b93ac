"""Which chores are worth doing now. This is all that a worker keeps in memory, and only a cache."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from onceward.errors import OncewardError
from onceward.model.queue.state import NEWS, OWED
from onceward.model.sharing.state import REQUESTS
from onceward.runtime import clock
from onceward.runtime.attempt import outside_any_run
from onceward.runtime.engine import Site
from onceward.runtime.entries import Damaged
from onceward.runtime.queue import boards, chores
from onceward.runtime.queue.chores import LATER_US, SOON_US, OnFinished
from onceward.runtime.telemetry import reporting
from onceward.runtime.waiting.waiter import Waiter

RUNS = ""
"""The board of the runs themselves, which are unsettled while they have a doubt."""

SLOW_BOARDS_EVERY_SECONDS = 1.0
"""Doubts and unanswered requests are looked for less often than items and news."""
PAUSE_PER_SEARCH = 1000
"""Postgres reads every run's row to find the doubts. A worker then pauses for this many times as
long, so that its share of the server is the same however large the store."""
LONGEST_SEARCH_PAUSE_SECONDS = 60.0


class Chore(NamedTuple):
    board: str
    name: str
    version: bytes
    """The last hash of its journal. When that changes, the chore is worth doing at once."""


class Agenda:
    def __init__(self, site: Site, on_finished: OnFinished | None) -> None:
        self._site, self._on_finished = site, on_finished
        self._lock = threading.Lock()
        self._not_before: dict[str, dict[Chore, int]] = {}
        self._busy: set[tuple[str, str]] = set()
        self._looked_at: dict[str, float] = {}
        self._searches: deque[float] = deque([0.0], 2)
        """How long the last two searches took. The shorter counts, as one may meet a busy store."""
        self._faults: dict[str, None] = {}

    async def due(self, waiter: Waiter) -> list[Chore]:
        """What to do next, on all the boards that are worth a look."""
        names = [OWED, NEWS] if self._on_finished else [OWED]
        search_s = min(PAUSE_PER_SEARCH * min(self._searches), LONGEST_SEARCH_PAUSE_SECONDS)
        for board, pause_s in (RUNS, search_s), (REQUESTS, 0.0):
            waited_s = time.monotonic() - self._looked_at.get(board, -math.inf)
            if waited_s >= max(pause_s, SLOW_BOARDS_EVERY_SECONDS):
                self._looked_at[board] = time.monotonic()
                names.append(board)
        return [chore for board in names for chore in await self.due_on(waiter, board)]

    async def due_on(self, waiter: Waiter, board: str) -> list[Chore]:
        began = time.monotonic()
        listed = await boards.unsettled(waiter, self._site.engine, board)
        if board == RUNS:
            self._searches.append(time.monotonic() - began)
        found = [Chore(board, boards.id_in(e) if board else e.id, e.hash) for e in listed]
        now_us = clock.now_us()
        with self._lock:
            known = self._not_before.get(board, {})
            times = self._not_before[board] = {each: known.get(each, 0) for each in found}
            return [e for e in found if times[e] <= now_us and e[:2] not in self._busy]

    def begin(self, chore: Chore) -> None:
        """Keep the chore out of `due` until `do` has ended."""
        with self._lock:
            self._busy.add(chore[:2])

    async def do(self, waiter: Waiter, chore: Chore) -> None:
        """Do the chore, or note why not. One that fails holds up no other."""
        again_us = clock.now_us() + 4 * SOON_US
        try:
            again_us = await self.attempt(waiter, chore)
        except Exception as error:
            again_us += LATER_US * isinstance(error, Damaged)
            self.report(error)
        finally:
            with self._lock:
                self._busy.discard(chore[:2])
                self._not_before[chore.board][chore] = again_us

    async def attempt(self, waiter: Waiter, chore: Chore) -> int:
        site, (board, name, _) = self._site, chore
        if board == RUNS:
            return await chores.queue_doubts(waiter, site, name)
        if (run_id := await boards.run_of(waiter, site.engine, board, name)) is None:
            return clock.now_us() + LATER_US
        with outside_any_run():  # A chore is no part of whatever started the worker.
            if board == NEWS and self._on_finished:
                return await chores.tell(waiter, site, run_id, name, self._on_finished)
            return await chores.carry_out(waiter, site, run_id, name)

    def report(self, error: Exception) -> None:
        """Log a fault of the store or of a run, unless it is one of the last few again."""
        cause = str(error) if isinstance(error, OncewardError) else type(error).__name__
        with self._lock:
            if cause in self._faults:
                return
            self._faults = dict.fromkeys([*self._faults, cause][-100:])
        reporting.decided("worker held up", level=logging.ERROR, cause=cause)


async def work(
    waiter: Waiter,
    site: Site,
    on_finished: OnFinished | None,
    is_stopped: Callable[[], bool] = lambda: False,
) -> None:
    """Do each chore once. A damaged run is reported after all the others have been seen to."""
    agenda, damage = Agenda(site, on_finished), None
    await site.engine.flush(waiter)
    for board in (RUNS, REQUESTS, OWED, *[NEWS] * bool(on_finished)):
        for chore in await agenda.due_on(waiter, board):
            if is_stopped():
                break
            try:
                await agenda.attempt(waiter, chore)
            except Damaged as error:
                damage = damage or error
    if damage:
        raise damage
