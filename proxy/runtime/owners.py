"""An attempt whose owner is another process than the one that recorded it.

Such an owner holds no lock of ours, so the attempt's name says how to find it:
`pid:machine:id:start/call`. The start time tells it from a later process with the same id.
"""

from __future__ import annotations

import hashlib
import socket

from onceward.store.interface import Liveness

PREFIX = "pid:"
START_TOLERANCE_SECONDS = 5
"""The system works a start time out from its clock, which may be adjusted meanwhile."""


def _short(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12]


def _started(pid: int) -> int | None:
    import psutil  # Only a store that has such attempts pays for this import.

    try:
        process = psutil.Process(pid)
        return None if process.status() == psutil.STATUS_ZOMBIE else int(process.create_time())
    except psutil.Error:
        return None


def attempt_for(pid: int, call: str) -> str:
    return f"{PREFIX}{_short(socket.gethostname())}:{pid}:{_started(pid) or 0}/{_short(call)}"


def is_for(attempt: str, call: str) -> bool:
    return attempt.startswith(PREFIX) and attempt.endswith(f"/{_short(call)}")


def liveness(owner: str) -> Liveness:
    """Another machine's process cannot be asked, and so may still be running."""
    _, machine, pid, start = owner.split(":")
    if machine != _short(socket.gethostname()):
        return Liveness.LOST
    found = _started(int(pid))
    is_same = found is not None and abs(found - int(start)) <= START_TOLERANCE_SECONDS
    return Liveness.ALIVE if is_same else Liveness.DEAD
