"""Stands in for the hook that the Claude Agent SDK does not call when a turn is interrupted."""

from __future__ import annotations

import contextlib
import sqlite3
import threading
from typing import Any

from onceward import Proxy
from onceward.adapters.hooks import claude, gate
from onceward.adapters.hooks.items import Ending
from onceward.adapters.hooks.state import Session, Setup
from onceward.adapters.hooks.transcripts import Index

PAUSE_SECONDS = 0.5
MAX_PAUSE_SECONDS = 30.0


def watch(event: dict[str, Any], setup: Setup, proxy: Proxy) -> threading.Thread | None:
    """If the event's call was let through, record its end even if only the transcript shows it."""
    session, call = Session(setup, str(event.get("session_id"))), str(event.get("tool_use_id"))

    def is_awaited() -> bool:
        return session.has(f"open-{call}") and not session.has(f"moved-{call}")

    def has_ended() -> bool:
        with contextlib.suppress(OSError, sqlite3.Error), contextlib.closing(Index(setup)) as index:
            found = index.about(claude.transcripts_of(event)[1], call)
            return any(isinstance(each, Ending) for each in found)
        return False

    def follow() -> None:
        program, pause = threading.main_thread(), PAUSE_SECONDS
        while True:
            program.join(pause)  # This returns at once when the program ends, for a last look.
            is_last, pause = not program.is_alive(), min(pause * 1.2, MAX_PAUSE_SECONDS)
            if is_awaited() and has_ended():
                gate.answer(event | {"hook_event_name": "Interrupt"}, setup, proxy)
                return
            if is_last or not is_awaited():
                return

    if event.get("hook_event_name") != "PreToolUse" or not is_awaited():
        return None
    thread = threading.Thread(target=follow, name="onceward-watch", daemon=False)
    thread.start()
    return thread
