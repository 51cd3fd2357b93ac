"""Simulated crashes: stop at a chosen point, and start again from what the store holds."""

from __future__ import annotations

import re
import threading
from collections import Counter

from onceward.runtime.engine import Engine, Site
from onceward.runtime.sender import CrashHook

_TARGET = re.compile(r"(.+?)(?:#([1-9][0-9]*))?", re.DOTALL)


class Crash(BaseException):
    """Stands in for the death of the process, so `except Exception` lets it through."""

    def __init__(self, point: str) -> None:
        super().__init__(point)
        self.point = point


class CrashAt:
    """A hook that raises `Crash` at one point, and at every point after it.

    The target is a number, for the nth point from 1; a name, with or without its detail, such as
    `after-body` or `after-body:pay`; a name and which of its matches, such as `after-body:pay#2`;
    or None, which only lists the points.
    """

    def __init__(self, target: int | str | None = None) -> None:
        self.points: list[str] = []
        """The points reached up to the crash, each as the target that names it alone."""
        self.crashed: str | None = None
        self._lock = threading.Lock()
        self._passes: Counter[str] = Counter()
        self._name: str | None = None
        self._matches_left = target if isinstance(target, int) else 0
        if isinstance(target, str) and (parts := _TARGET.fullmatch(target)):
            self._name, self._matches_left = parts[1], int(parts[2] or 1)
        if target is not None and self._matches_left < 1:
            raise ValueError(f"{target!r} names no crash point")

    def __call__(self, point: str) -> None:
        with self._lock:
            if self.crashed is None:
                self._passes[point] += 1
                self.points.append(f"{point}#{self._passes[point]}")
                if self._name not in (None, point, point.partition(":")[0]):
                    return
                self._matches_left -= 1
                if self._matches_left:
                    return
                self.crashed = self.points[-1]
                self.die()
            raise Crash(self.crashed)

    def die(self) -> None:
        """Runs once, at the crash, while no other thread can pass a point."""


def _dead(point: str) -> None:
    raise Crash(point)


def kill(engine: Engine) -> None:
    """End an engine as the death of its process would: outcomes not yet stored are lost."""
    engine.hook = _dead
    engine.flights.clear()
    engine.store.close().result()


def restart(site: Site, hook: CrashHook | None = None) -> None:
    """Kill the site's engine and give it a fresh one, with `hook`. Then open its runs again."""
    kill(site.engine)
    site.hook = hook
    site.detach()
