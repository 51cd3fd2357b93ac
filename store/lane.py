"""A queue of store work with one thread, which turns waiting appends into shared commits."""

from __future__ import annotations

import itertools
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

from .backend import Append, Backend, Commit, Unavailable, Worker
from .errors import StoreError
from .limits import check_parts
from .promise import Promise

T = TypeVar("T")

SHARED_COMMIT_APPENDS = 512
SHARED_COMMIT_BYTES = 4 * 2**20
"""A commit takes no further append that would carry it past either of these."""

CALLER_SECONDS = 40e-6
"""Roughly the least time that a caller takes from one append's answer to its next append."""

HELD_ANSWER_SECONDS = 0.002
"""How long answers to quick work may be held back, in order to give several at once."""


class OtherWork(NamedTuple):
    """Any work but an append."""

    promise: Promise[Any]
    work: Callable[[], Any]
    fence: bool = False
    """Later appends must not overtake it."""
    quick: bool = False
    """It never waits for a lock or the network, so earlier answers may be held until it ends."""


def complete(promise: Promise[Any], outcome: object) -> None:
    if isinstance(outcome, StoreError):
        promise.set_exception(outcome)
    else:
        promise.set_result(outcome)


def fail(job: OtherWork | Append, error: StoreError) -> None:
    (job.promise if isinstance(job, OtherWork) else job).set_exception(error)


class Pace:
    """Sizes commits so that callers work while the database does.

    If every waiting append goes into one commit, all the callers are idle while it syncs. If they
    are split over two commits, one half works while the other half's commit syncs. That is faster
    when their work takes longer than the extra commit does.
    """

    def __init__(self) -> None:
        self._quickest_s = math.inf
        self.answered = 0
        """How many callers have just had their answer, and so are working now."""

    def committed(self, appends: int, seconds: float) -> None:
        self.answered = appends
        self._quickest_s = min(self._quickest_s, seconds)

    def share(self, waiting: int) -> int:
        """How many of the waiting appends one commit may take."""
        if waiting > 2 * self.answered and waiting * CALLER_SECONDS > 2 * self._quickest_s:
            waiting = (waiting + 1) // 2
        return min(waiting, SHARED_COMMIT_APPENDS)


class WorkLane:
    """Runs its jobs in order, except that appends overtake calls in order to share a commit."""

    def __init__(self, backend: Backend, *, writer: bool) -> None:
        self.busy = threading.RLock()
        """Held while the backend works, and never while a promise is completed."""
        self.worker: Worker | None = None
        self._backend = backend
        self._writer = writer
        self._waiting: deque[OtherWork | Append] = deque()
        self._woken = False
        self._pace = Pace()
        self._held: Iterable[tuple[Append, bool]] = ()
        """The last commit's answers, held until the next is ready but never across a wait."""

    def submit(self, job: OtherWork | Append) -> None:
        """Queue a job. Only one thread at a time may call this."""
        if self.worker is None:
            try:
                self.worker = self._backend.start_worker(self._upkeep if self._writer else None)
            except RuntimeError as error:
                fail(job, self._failure(error))
                return
        self._waiting.append(job)
        if not self._woken:
            self._woken = True
            try:
                self.worker.post(self._drain)
            except BaseException:  # A KeyboardInterrupt here must not put the lane to sleep.
                self._woken = False
                raise

    def _upkeep(self, work: Callable[[], None]) -> None:
        self._attempt(work)

    def _drain(self) -> None:
        self._woken = False
        while self._waiting:
            self._round()
        self._answer()
        self._pace.answered = 0

    def _answer(self) -> None:
        held, self._held = self._held, ()
        for append, landed in held:
            append.parts = ()  # Frees the entries, since the caller may keep the promise.
            append.set_result(landed)

    def _round(self) -> None:
        appends: list[Append] = []
        calls: list[OtherWork] = []
        for _ in range(len(self._waiting)):
            job = self._waiting.popleft()
            if isinstance(job, Append):
                appends.append(job)
            else:
                calls.append(job)
                if job.fence:
                    break
        if appends:
            self._append_all(appends)
        if calls:
            self._answer()
            self._call_all(calls)

    def _call_all(self, calls: list[OtherWork]) -> None:
        """Quick calls are answered together. A caller woken for each would contend for the GIL."""
        outage: Unavailable | None = None
        answers: list[tuple[Promise[Any], object]] = []
        since = time.monotonic()
        for call, following in itertools.zip_longest(calls, calls[1:]):
            outcome = self._attempt(call.work) if call.fence or not outage else _copy(outage)
            if isinstance(outcome, Unavailable):
                outage = outcome
            answers.append((call.promise, outcome))
            if (
                not (following and following.quick)
                or time.monotonic() > since + HELD_ANSWER_SECONDS
            ):
                for promise, answer in answers:
                    complete(promise, answer)
                answers, since = [], time.monotonic()

    def _append_all(self, appends: list[Append]) -> None:
        batch: list[Append] = []
        total, share = 0, self._pace.share(len(appends))
        outage: Unavailable | None = None
        for append in appends:
            try:
                append.size = size = check_parts(append.parts)
            except Exception as error:
                outage = self._commit(batch, outage)
                batch, total = [], 0
                self._answer()
                complete(append, self._failure(error))
                continue
            total += size
            if total > SHARED_COMMIT_BYTES or len(batch) == share:
                outage = self._commit(batch, outage)
                batch, total = [], size
            batch.append(append)
        self._commit(batch, outage)

    def _commit(self, batch: list[Append], outage: Unavailable | None) -> Unavailable | None:
        """Commit the batch, and answer each append.

        If the store is out of reach, this gives that error. Passing it as `outage` fails the next
        batch at once, so that each does not wait for the store in its turn.
        """
        if not batch:
            return outage
        commit = outage or self._prepare(batch)
        start = time.perf_counter()
        outcome = commit if isinstance(commit, StoreError) else self._attempt(commit)
        if isinstance(outcome, list):
            if outcome[0]:  # A refused append syncs nothing, so its time would mislead.
                self._pace.committed(len(batch), time.perf_counter() - start)
            self._held = zip(batch, outcome, strict=True)
        elif isinstance(outcome, Unavailable):
            for append in batch:
                complete(append, _copy(outcome))
            return outcome
        elif len(batch) == 1:
            complete(batch[0], outcome)
        else:
            # The fault may lie with one append, such as the only one too large for the disk.
            for append in batch:
                outage = self._commit([append], outage)
        return outage

    def _prepare(self, batch: list[Append]) -> Commit | StoreError:
        """Get the batch ready, and only then answer the commit before it.

        Callers who have their answer keep the GIL until they are done. A system call between the
        answers and the commit would hand it to them, and the two would not overlap.
        """
        if not self.busy.acquire(blocking=False):  # A fork has it, and may be slow.
            self._answer()
            self.busy.acquire()
        try:
            return self._backend.prepare(batch)
        except Exception as error:
            return self._failure(error)
        finally:
            self.busy.release()
            self._answer()

    def _attempt(self, work: Callable[[], T]) -> T | StoreError:
        try:
            with self.busy:
                return work()
        except Exception as error:
            return self._failure(error)

    def _failure(self, error: Exception) -> StoreError:
        if isinstance(error, StoreError):
            # A copy has no traceback and no cause, either of which may hold a password.
            return _copy(error)
        return StoreError(
            f"the store {self._backend.location} failed: {type(error).__name__}: {error}"
        )


def _copy(error: StoreError) -> StoreError:
    return type(error)(*error.args)
