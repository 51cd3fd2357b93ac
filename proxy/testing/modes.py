"""The two ways to crash: by an exception in this process, or by SIGKILL in a forked one.

Each is a context manager for one trial. It makes empty scratch stores, and gives a function that
runs the agent once on them.
"""

from __future__ import annotations

import contextlib
import hashlib
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection

from onceward.runtime.crashing import Crash
from onceward.store import Store, open_store
from onceward.store.memory import MemoryStore
from onceward.testing.life import Agent, AgentLife, LifeReport

Live = Callable[[str | None], LifeReport]
"""Runs the agent once, up to the given crash point."""

REPORT_SECONDS = 10.0
"""How long past the agent's own time limit its process may take to report."""


@contextlib.contextmanager
def in_process(agent: Agent, timeout_s: float) -> Iterator[Live]:
    stores: defaultdict[str, MemoryStore] = defaultdict(MemoryStore)
    report = threading.excepthook

    def unless_crashed(uncaught: threading.ExceptHookArgs) -> None:
        if not isinstance(uncaught.exc_value, Crash):
            report(uncaught)

    def live(target: str | None) -> LifeReport:
        return AgentLife(lambda location: stores[location].reopen(), target).live(agent, timeout_s)

    threading.excepthook = unless_crashed
    try:
        yield live
    finally:
        threading.excepthook = report


@contextlib.contextmanager
def with_kills(agent: Agent, timeout_s: float) -> Iterator[Live]:
    if not hasattr(os, "fork"):
        raise NotImplementedError("kill=True needs os.fork, which this platform lacks")
    with tempfile.TemporaryDirectory(prefix="onceward-crash-") as folder:

        def connect(location: str) -> Store:
            name = hashlib.sha256(os.fsencode(location)).hexdigest()[:16]
            return open_store(os.path.join(folder, f"{name}.db"))

        yield lambda target: _in_child(agent, connect, target, timeout_s)


class _KilledLife(AgentLife):
    """Runs in a process group of its own, and kills the group to crash, so no child outlives it."""

    def __init__(
        self, connect: Callable[[str], Store], target: str | None, parent: Connection
    ) -> None:
        super().__init__(connect, target)
        self._parent = parent

    def main(self, agent: Agent, timeout_s: float) -> None:
        os.setpgid(0, 0)
        self._end(self.live(agent, timeout_s))

    def die(self) -> None:
        if self.crashed in self.points:
            self._end(LifeReport(self.points, self.crashed))

    def _end(self, ending: LifeReport) -> None:
        try:
            self._parent.send(ending)
            if not ending.crashed:
                sys.stdout.flush()
                sys.stderr.flush()
        finally:
            os.killpg(0, signal.SIGKILL)


def _in_child(
    agent: Agent, connect: Callable[[str], Store], target: str | None, timeout_s: float
) -> LifeReport:
    context = multiprocessing.get_context("fork")
    reports, theirs = context.Pipe(duplex=False)
    child = context.Process(
        target=_KilledLife(connect, target, theirs).main, args=(agent, timeout_s)
    )
    with reports:
        with theirs, warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*is multi-threaded", DeprecationWarning)
            child.start()
        assert child.pid is not None
        try:
            if not reports.poll(timeout_s + REPORT_SECONDS):
                return LifeReport([], hung="unknown: its process does not answer")
            ending: LifeReport = reports.recv()
            child.join(REPORT_SECONDS)
            return ending
        except EOFError:
            child.join(REPORT_SECONDS)
            return LifeReport([], error=f"its process ended by itself, with code {child.exitcode}")
        finally:
            if child.exitcode is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(child.pid, signal.SIGKILL)
                child.kill()
            child.join()
            child.close()
