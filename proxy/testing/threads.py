"""Finds out what this process's threads are doing. A thread cannot be killed, only waited for."""

from __future__ import annotations

import concurrent.futures.thread
import sys
import threading
import traceback
from types import FrameType


def _is_pool_loop(frame: FrameType) -> bool:
    return frame.f_code is concurrent.futures.thread._worker.__code__


def _is_idle(frame: FrameType) -> bool:
    """Whether this is the top frame of a pool's worker that has no job and none waiting."""
    if not _is_pool_loop(frame):
        return False
    names = frame.f_locals
    return names.get("work_item") is None and bool(names["work_queue"].empty())


def busy() -> set[threading.Thread]:
    """The threads that may be running the user's code."""
    frames = sys._current_frames()
    return {
        thread
        for thread in threading.enumerate()
        if not thread.name.startswith("onceward")
        and not ((frame := frames.get(thread.ident or 0)) and _is_idle(frame))
    }


def may_be_left_blocked() -> bool:
    """Whether the process can exit while the calling thread never ends."""
    in_pool = any(_is_pool_loop(frame) for frame, _ in traceback.walk_stack(None))
    return threading.current_thread().daemon and not in_pool


def stack(thread: threading.Thread) -> str:
    frame = sys._current_frames().get(thread.ident or 0)
    return "".join(traceback.format_stack(frame)) if frame else ""
