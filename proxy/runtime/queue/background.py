"""A worker that goes on for as long as a block lasts: on threads, or on the block's event loop."""

from __future__ import annotations

import asyncio
import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterator

import anyio
from anyio.abc import TaskGroup

from onceward.errors import OncewardError
from onceward.runtime.engine import Site
from onceward.runtime.queue.agenda import Agenda, Chore
from onceward.runtime.queue.chores import OnFinished
from onceward.runtime.waiting.waiter import AWAITING, BLOCKING, Waiter, run_blocking
from onceward.store.promise import Promise

POLL_SECONDS = 0.2
LONGEST_PAUSE_SECONDS = 5.0
"""While the store cannot be used, the pause between looks doubles up to this."""
CHORES_AT_ONCE = 16
"""Of each board, so that slow tools do not keep the host from hearing of finished ones."""


class Working:
    """What `Proxy.working` gives. Use it once, in `with` or `async with`."""

    def __init__(self, site: Site, on_finished: OnFinished | None) -> None:
        self._agenda = Agenda(site, on_finished)
        self._stop: Promise[None] = Promise()
        self._lock = threading.Lock()
        self._waiting: dict[str, deque[Chore]] = {}
        self._hands: dict[str, int] = {}
        """For each board, how many threads or tasks are working through its chores."""
        self._threads: list[threading.Thread] = []
        self._tasks: TaskGroup
        self._was_entered = False

    async def _first_look(self, waiter: Waiter) -> list[Chore]:
        """A store that cannot be used is an error of the block, and not a line in the log."""
        if self._was_entered:
            raise OncewardError("call proxy.working() anew for each block")
        self._was_entered = True
        return await self._agenda.due(waiter)

    async def _poll(
        self, waiter: Waiter, found: list[Chore], start: Callable[[str], object]
    ) -> None:
        pause_s = POLL_SECONDS
        while True:
            for board in self._hand_out(found):
                start(board)
            await waiter.wait(self._stop, pause_s)
            if self._stop.done():
                return
            try:
                found, pause_s = await self._agenda.due(waiter), POLL_SECONDS
            except Exception as error:
                found, pause_s = [], min(2 * pause_s, LONGEST_PAUSE_SECONDS)
                self._agenda.report(error)

    def _hand_out(self, found: list[Chore]) -> Iterator[str]:
        """Line the chores up, and give a board for each new thread or task that they need."""
        for chore in found:
            self._agenda.begin(chore)
            with self._lock:
                self._waiting.setdefault(chore.board, deque()).append(chore)
                hands = self._hands.get(chore.board, 0)
                self._hands[chore.board] = min(hands + 1, CHORES_AT_ONCE)
            if hands < CHORES_AT_ONCE:
                yield chore.board

    async def _work_through(self, waiter: Waiter, board: str) -> None:
        while True:
            with self._lock:
                if self._stop.done() or not self._waiting[board]:
                    self._hands[board] -= 1
                    return
                chore = self._waiting[board].popleft()
            try:
                await self._agenda.do(waiter, chore)
            except (SystemExit, asyncio.CancelledError):
                # Only leaving the block stops a worker. The host may cancel the very task in which
                # its `on_finished` runs, and the chore is then done again.
                with contextlib.suppress(RuntimeError):
                    if task := asyncio.current_task():
                        task.uncancel()

    def _in_thread(self, work: Callable[[], object]) -> None:
        thread = threading.Thread(target=work, name="onceward-worker", daemon=True)
        with self._lock:
            thread.start()
            self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]

    def __enter__(self) -> None:
        found = run_blocking(self._first_look(BLOCKING))

        def start(board: str) -> None:
            self._in_thread(lambda: run_blocking(self._work_through(BLOCKING, board)))

        self._in_thread(lambda: run_blocking(self._poll(BLOCKING, found, start)))

    def __exit__(self, *_: object) -> None:
        self._stop.set_result(None)
        while running := [each for each in self._threads if each.is_alive()]:
            running[0].join()

    async def __aenter__(self) -> None:
        found = await self._first_look(AWAITING)

        async def work_through(board: str) -> None:
            with anyio.CancelScope(shield=True):  # What has started ends, however the block does.
                await self._work_through(AWAITING, board)

        self._tasks = await anyio.create_task_group().__aenter__()
        self._tasks.start_soon(
            self._poll, AWAITING, found, lambda board: self._tasks.start_soon(work_through, board)
        )

    async def __aexit__(self, *_: object) -> None:
        self._stop.set_result(None)
        await self._tasks.__aexit__(None, None, None)  # The block's own error stays as it is.
