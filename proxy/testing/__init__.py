"""Crash an agent at every point, restart it, and check that no effect ran twice."""

from onceward.runtime.clock import movable_clock
from onceward.testing.sweep import CrashTestFailed, crash_test

__all__ = ["CrashTestFailed", "crash_test", "movable_clock"]
