"""Tells the host about what needs a person: in the log, as a metric, and through `on_event`."""

from __future__ import annotations

import asyncio
import atexit
import inspect
import logging
import shlex
import threading
import weakref
from collections import deque
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass
from typing import Literal

from onceward.decisions.tool import Tool
from onceward.runtime.telemetry import reporting
from onceward.store.promise import Promise

MAX_QUEUED_NOTICES = 10_000
"""If `on_event` falls further behind than this, new notices reach only the log."""
REMEMBERED_NOTICES = 10_000
"""How many notices are remembered, so that a doubt that is found again is reported once."""
DELIVERY_WAIT_SECONDS = 5.0
"""How long closing a proxy, or the process's exit, waits for `on_event` to catch up."""


@dataclass(frozen=True, slots=True)
class Notice:
    """What `Proxy(on_event=...)` is called with. It never holds arguments or results.

    Attributes:
        kind: "in_doubt" if an action fell into doubt, "not_stored" if its outcome could not be
            stored, "approval" if a call waits for one, or "stuck" if an owed item keeps failing.
            Later releases may add kinds, so ignore those that you do not know.
        run_id, tool: The run and the tool's name.
        action: The action's id, as `Run.resolve` takes it. Empty for an approval.
        cause: What went wrong, in words.
        command: The shell command to run next, if there is one.
        request_id: For an approval, what `Proxy.approve` takes. If stuck, the item's id.
    """

    kind: Literal["in_doubt", "not_stored", "approval", "stuck"]
    run_id: str
    tool: str
    action: str = ""
    cause: str = ""
    command: str = ""
    request_id: str = ""


OnEvent = Callable[[Notice], object]


class Monitor:
    """One for each open store. It is silent for the commands and the crash kit's scratch stores."""

    def __init__(self, location: str, on_event: OnEvent | None, silent: bool) -> None:
        self._store = "URL" if "://" in location else location  # A URL may hold a password.
        self._on_event = on_event
        self._silent = silent
        self._lock = threading.RLock()
        self._told: dict[Hashable, None] = {}
        self._queue: deque[Notice] = deque()
        self._courier: threading.Thread | None = None
        self._idle: Promise[None] | None = None

    def in_doubt(
        self,
        run_id: str,
        tool: str,
        action: str,
        attempt: str,
        cause: str,
        raised: Tool | None = None,
    ) -> None:
        """`attempt` has left the action in doubt. `raised` is the tool, if it raised an error."""
        if self._is_news(("in_doubt", attempt)):
            command = shlex.join(["onceward", "doubts", "-s", self._store, f"--prefix={run_id}"])
            hint = _hint(raised) if raised and self._is_news(("hint", tool)) else ""
            self.notify(Notice("in_doubt", run_id, tool, action, cause, command), hint)

    def result_not_stored(self, run_id: str, tool: str, action: str, attempt: str) -> None:
        """Report a result that could not be stored.

        The reason is left out, because it may quote the result. The caller's warning has it.
        """
        if not self._is_news(("no_result", attempt)):
            return
        words = ["onceward", "resolve", "-s", self._store, "--result", "JSON", "--reason", "TEXT"]
        command = shlex.join([*words, "--", run_id, action])
        cause = "it succeeded, but its result cannot be encoded, so it cannot be replayed"
        self.notify(Notice("not_stored", run_id, tool, action, cause, command))

    def store_failed(self, run_id: str, tool: str, action: str, attempt: str, cause: str) -> None:
        if self._is_news(("not_stored", attempt)):
            command = shlex.join(["onceward", "show", "-s", self._store, "--", run_id])
            self.notify(Notice("not_stored", run_id, tool, action, cause, command))

    def approval_asked(self, run_id: str, tool: str, request_id: str) -> None:
        command = shlex.join(["onceward", "approvals", "-s", self._store, f"--prefix={run_id}"])
        self.notify(Notice("approval", run_id, tool, command=command, request_id=request_id))

    def stuck(self, run_id: str, tool: str, item: str, cause: str) -> None:
        command = shlex.join(["onceward", "owed", "-s", self._store, f"--prefix={run_id}"])
        self.notify(Notice("stuck", run_id, tool, "", cause, command, item))

    def notify(self, notice: Notice, hint: str = "") -> None:
        """Never raises, and never waits for `on_event`."""
        if self._silent:
            return
        fields = {
            "run": notice.run_id,
            "tool": notice.tool,
            "action": notice.action,
            "request_id": notice.request_id,
            "cause": notice.cause,
            "next": notice.command,
            "hint": hint,
        }
        level = logging.INFO if notice.kind == "approval" else logging.WARNING
        given = {name: value for name, value in fields.items() if value}
        reporting.decided(notice.kind.replace("_", " "), level=level, **given)
        if notice.kind == "in_doubt":
            reporting.count("onceward.doubts", tool=notice.tool)
        if self._on_event is not None:
            self._enqueue(notice)

    def delivery(self) -> Promise[None] | None:
        """Done once `on_event` has caught up. None if there is nothing that could be waited for."""
        return None if threading.current_thread() is self._courier else self._idle

    def _is_news(self, key: Hashable) -> bool:
        with self._lock:
            if key in self._told:
                return False
            self._told[key] = None
            if len(self._told) > REMEMBERED_NOTICES:
                del self._told[next(iter(self._told))]
            return True

    def _enqueue(self, notice: Notice) -> None:
        with self._lock:
            if len(self._queue) < MAX_QUEUED_NOTICES:
                self._queue.append(notice)
            if self._courier is not None and self._courier.is_alive():
                return
            idle = self._idle = Promise()
            self._courier = threading.Thread(
                target=self._deliver, args=(idle,), name="onceward-events", daemon=True
            )
            _delivering.add(self)
            try:
                self._courier.start()
            except RuntimeError:  # No thread starts during exit. The log has the notice.
                self._courier = self._idle = None

    def _deliver(self, idle: Promise[None]) -> None:
        assert self._on_event is not None
        while notice := self._next_notice():
            try:
                if inspect.isawaitable(pending := self._on_event(notice)):
                    asyncio.run(_awaited(pending))
            except BaseException as error:
                failed = {"run": notice.run_id, "error": type(error).__name__}
                reporting.decided("on_event failed", level=logging.ERROR, **failed)
        idle.set_result(None)

    def _next_notice(self) -> Notice | None:
        with self._lock:
            if self._queue:
                return self._queue.popleft()
            self._courier = self._idle = None
            return None


def _hint(tool: Tool) -> str:
    """The options that could prevent such a doubt, of those that the tool lacks."""
    hints = []
    if len(tool.not_sent) == 1 and not tool.not_sent_if:  # It always has `NotSent`.
        for_results = ", or with not_sent_result= if the tool returns its errors"
        returned = "" if tool.not_sent_result else for_results
        hints.append(
            "If this error proves that nothing was sent, declare it with not_sent= (a class, or a "
            f"predicate such as onceward.http_rejected){returned}"
        )
    if not (tool.idempotent or tool.reconcile):
        timed = "" if tool.lands_within is not None else ", with lands_within="
        hints.append(f"To recover without a person, declare idempotent= or reconcile={timed}")
    elif not tool.idempotent and tool.lands_within is None:
        hints.append("To recover even while the sender may be alive, declare lands_within=")
    return ". ".join(hints)


async def _awaited(pending: Awaitable[object]) -> None:
    await pending


_delivering: weakref.WeakSet[Monitor] = weakref.WeakSet()


@atexit.register
def _at_exit() -> None:
    """Deliver the waiting notices. A script often exits on the very error that left the doubt."""
    for monitor in list(_delivering):
        if (courier := monitor._courier) is not None:
            courier.join(DELIVERY_WAIT_SECONDS)
