"""A `Store` that runs a blocking backend on threads, and handles close, exit and fork."""

from __future__ import annotations

import atexit
import contextlib
import os
import threading
import time
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from onceward.store.interface import Entry, Liveness, Part, RunSummary, Snapshot, Store

from .backend import Append, Backend
from .errors import StoreError
from .lane import OtherWork, WorkLane, fail
from .promise import Promise

T = TypeVar("T")

EXIT_WAIT_SECONDS = 15.0
"""How long the end of the process waits for work that is still queued."""


class _ThreadState:
    """Everything that the threads need. It never refers to its store, so that can be collected."""

    def __init__(self, make_backend: Callable[[], Backend]) -> None:
        self._make_backend = make_backend
        self._closing: Promise[None] | None = None
        self._start()

    def _start(self) -> None:
        self._turn = threading.RLock()
        self.backend = self._make_backend()
        self.lanes = [
            WorkLane(self.backend, writer=n == 0) for n in range(1 + self.backend.readers)
        ]

    def submit(self, job: OtherWork | Append, lane: int = 0) -> None:
        with self._turn:
            if self._closing is None:
                self.lanes[lane].submit(job)
                return
        fail(job, StoreError(f"the store {self.backend.location} is closed"))

    def close(self) -> Promise[None]:
        with self._turn:
            if self._closing is not None:
                return self._closing
            closing = self._closing = Promise()
        self._wind_down([lane for lane in self.lanes if lane.worker], closing)
        return closing

    def _wind_down(self, lanes: list[WorkLane], closing: Promise[None]) -> None:
        """Let each lane finish in turn. The last one closes the backend."""
        if not lanes:
            closing.set_result(None)
            return
        lane = lanes.pop()

        def then(done: Promise[None]) -> None:
            assert lane.worker is not None
            lane.worker.retire()
            if error := done.exception():
                closing.set_exception(error)
            else:
                self._wind_down(lanes, closing)

        drained: Promise[None] = Promise()
        drained.add_done_callback(then)
        lane.submit(OtherWork(drained, (lambda: None) if lanes else self.backend.close, fence=True))

    def after_queued_work(self, work: Callable[[], None]) -> Promise[None]:
        promise: Promise[None] = Promise()
        self.submit(OtherWork(promise, work, fence=True))
        return self._closing or promise

    def restart_in_child(self) -> None:
        """Start afresh, as a new sender. The work that was queued stays the parent's."""
        self.backend.disown()
        self._start()
        if self._closing is not None:
            self._closing = None
            self.close()


class QueuedStore(Store):
    """Hands each call to a backend's threads."""

    def __init__(self, make_backend: Callable[[], Backend]) -> None:
        self._engine = _ThreadState(make_backend)
        with _registry_lock:
            _engines.add(self._engine)
        weakref.finalize(self, self._engine.close).atexit = False

    def __repr__(self) -> str:
        return f"<Store {self}>"

    def __str__(self) -> str:
        return self._engine.backend.location

    @property
    def sender(self) -> str:
        return self._engine.backend.sender

    def _ask(self, key: object, method: Callable[..., T], *arguments: Any) -> Promise[T]:
        promise: Promise[T] = Promise()
        readers = self._engine.backend.readers
        lane = 1 + hash(str(key)) % readers if readers else 0
        self._engine.submit(OtherWork(promise, lambda: method(*arguments), quick=not readers), lane)
        return promise

    def append(self, run: str, previous: bytes, entries: Sequence[Entry]) -> Promise[bool]:
        append = Append((tuple.__new__(Part, (run, previous, tuple(entries))),))
        self._engine.submit(append)
        return append

    def append_together(self, parts: Sequence[Part]) -> Promise[bool]:
        append = Append([Part(run, previous, tuple(entries)) for run, previous, entries in parts])
        self._engine.submit(append)
        return append

    def read(self, run: str, start: int, limit: int | None = None) -> Promise[list[Entry]]:
        return self._ask(run, self._engine.backend.read, run, start, limit)

    def payload(self, run: str, position: int) -> Promise[bytes | None]:
        return self._ask(run, self._engine.backend.payload, run, position)

    def snapshot(self, run: str) -> Promise[Snapshot | None]:
        return self._ask(run, self._engine.backend.snapshot, run)

    def save_snapshot(self, run: str, snapshot: Snapshot) -> Promise[None]:
        promise: Promise[None] = Promise()
        backend = self._engine.backend
        self._engine.submit(OtherWork(promise, lambda: backend.save_snapshot(run, snapshot)))
        return promise

    def runs(
        self,
        *,
        after: str | None = None,
        limit: int | None = None,
        prefix: str = "",
        unsettled: bool = False,
        updated_before_us: int | None = None,
    ) -> Promise[list[RunSummary]]:
        runs = self._engine.backend.runs
        return self._ask(None, runs, after, limit, prefix, unsettled, updated_before_us)

    def delete(self, run: str, last: bytes) -> Promise[bool]:
        return self._in_order(self._engine.backend.delete, run, last)

    def trim(self, run: str, summary: Entry, last: bytes = b"") -> Promise[bool]:
        return self._in_order(self._engine.backend.trim, run, summary, last)

    def erase(self, run: str, through: int, bodies: Mapping[int, bytes]) -> Promise[None]:
        return self._in_order(self._engine.backend.erase, run, through, dict(bodies))

    def scrub(self) -> Promise[None]:
        return self._in_order(self._engine.backend.scrub)

    def check_files(self) -> Promise[None]:
        return self._in_order(self._engine.backend.check_files)

    def accept_lost_commits(self) -> Promise[bool]:
        return self._in_order(self._engine.backend.accept_lost_commits)

    def _in_order(self, method: Callable[..., T], *arguments: Any) -> Promise[T]:
        """Run a write after the appends that came before it, and before those that follow."""
        promise: Promise[T] = Promise()
        self._engine.submit(OtherWork(promise, lambda: method(*arguments), fence=True))
        return promise

    def liveness(self, sender: str) -> Promise[Liveness]:
        return self._ask(sender, self._engine.backend.liveness, sender)

    def close(self) -> Promise[None]:
        return self._engine.close()


_engines: weakref.WeakSet[_ThreadState] = weakref.WeakSet()
_registry_lock = threading.RLock()
_paused: list[WorkLane] = []


def _before_exit() -> None:
    """Let queued work land. Senders stay alive, since a daemon thread may still be in a tool."""
    deadline = time.monotonic() + EXIT_WAIT_SECONDS

    def wait_for(promises: list[Promise[None]]) -> None:
        for promise in promises:
            promise.wait(deadline - time.monotonic())

    with _registry_lock:
        used = [engine for engine in _engines if any(lane.worker for lane in engine.lanes)]
    # Two rounds, since the first one's callbacks may queue more work. Waiting for an empty queue
    # instead could take for ever.
    wait_for([engine.after_queued_work(lambda: None) for engine in used])
    wait_for([engine.after_queued_work(engine.backend.rest) for engine in used])


def _before_fork() -> None:
    """Hold every lane between two jobs, so that the child inherits nothing half done."""
    _registry_lock.acquire()
    engines = list(_engines)
    for lane in [lane for engine in engines for lane in engine.lanes]:
        lane.busy.acquire()
        _paused.append(lane)
    for engine in engines:
        with contextlib.suppress(StoreError):
            engine.backend.rest()


def _after_fork_in_parent() -> None:
    while _paused:
        _paused.pop().busy.release()
    _registry_lock.release()


def _after_fork_in_child() -> None:
    global _registry_lock
    _registry_lock = threading.RLock()
    _paused.clear()
    for engine in list(_engines):
        engine.restart_in_child()


atexit.register(_before_exit)
with contextlib.suppress(AttributeError, RuntimeError):
    # A child of multiprocessing skips atexit. It does run this hook, as concurrent.futures needs.
    threading._register_atexit(_before_exit)  # type: ignore[attr-defined]
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=_after_fork_in_parent,
        after_in_child=_after_fork_in_child,
    )
