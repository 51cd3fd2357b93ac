"""The result of work that is under way on another thread."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

T = TypeVar("T")
A = TypeVar("A")


class Promise(Generic[T]):
    """Like `concurrent.futures.Future`, but it cannot be cancelled, and takes no lock.

    A call makes two of these and looks at each several times. A condition variable behind
    every look would take a fifth of the call's time. Here each step is one atomic list or attribute
    operation, and whichever side comes last runs a callback.
    """

    __slots__ = ("_callbacks", "_done", "_error", "value")

    def __init__(self) -> None:
        self.value: T | None = None
        """None if the work has failed or is not done."""
        self._done = False
        self._error: BaseException | None = None
        self._callbacks: list[tuple[Callable[[Any], object], Any]] = []

    def done(self) -> bool:
        return self._done

    def set_result(self, value: T) -> None:
        self.value, self._done = value, True
        if self._callbacks:
            self._run_callbacks()

    def set_exception(self, error: BaseException) -> None:
        self._error, self._done = error, True
        self._run_callbacks()

    def add_done_callback(self, callback: Callable[[Promise[T]], object]) -> None:
        self.then(callback, self)

    def then(self, callback: Callable[[A], object], argument: A) -> None:
        """Call `callback(argument)` once the work is done, which may be now."""
        self._callbacks.append((callback, argument))
        if self._done:
            self._run_callbacks()

    def _run_callbacks(self) -> None:
        while self._callbacks:
            try:
                callback, argument = self._callbacks.pop(0)
            except IndexError:
                return
            try:
                callback(argument)
            except KeyboardInterrupt:
                raise
            except BaseException:  # It must not strand the others who share a commit.
                logging.getLogger("onceward.store").exception("a promise's callback failed")

    def wait(self, timeout_s: float | None = None) -> bool:
        """Block until the work is done or the time is up, and say whether it is done."""
        if not self._done:
            gate = threading.Lock()
            gate.acquire()
            self.add_done_callback(lambda _: gate.release())
            gate.acquire(timeout=-1 if timeout_s is None else max(timeout_s, 0))
        return self._done

    def exception(self, timeout_s: float | None = None) -> BaseException | None:
        if not self._done and not self.wait(timeout_s):
            raise TimeoutError
        return self._error

    def result(self, timeout_s: float | None = None) -> T:
        if self.exception(timeout_s) is not None:
            assert self._error is not None
            raise self._error
        return cast("T", self.value)
