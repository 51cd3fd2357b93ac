"""The Claude Agent SDK: `ClaudeAgentOptions(hooks=hooks(proxy))`."""

from __future__ import annotations

import importlib
import os
from typing import Any

import anyio.to_thread

from onceward import Proxy
from onceward.adapters._shared.runs import needs_extra
from onceward.adapters.hooks import claude, gate, install, watching
from onceward.adapters.hooks.state import Setup

with needs_extra("hooks"):
    from onceward.adapters.hooks.config import load

__all__ = ["hooks"]

# The SDK reports neither end of a session, so a compaction is heard of before it happens.
_EVENTS = [*(each for each in claude.EVENTS if not each.startswith("Session")), "PreCompact"]


def hooks(
    proxy: Proxy,
    *,
    config: str | os.PathLike[str] | None = None,
    state: str | os.PathLike[str] | None = None,
    trial: bool = False,
) -> dict[Any, list[Any]]:
    """The hooks of `onceward hooks install claude`, for `ClaudeAgentOptions(hooks=...)`.

    Args:
        proxy: Its store gets one run for each conversation with its forks.
        config: The hooks' TOML file, whose `store` is not used. With None, the defaults apply.
        state: The folder for the index of transcripts. By default it is in the user's state folder.
        trial: If True, nothing is denied, and the record notes what would have been.

    Returns:
        For each event, a list of `HookMatcher`. You may add your own to it.

    Raises:
        OncewardError: The file cannot be used.
    """
    matcher = importlib.import_module("claude_agent_sdk").HookMatcher
    folder, file = (None if each is None else os.fspath(each) for each in (state, config))
    setup = Setup("claude", folder, file, trial)
    if config is None:
        setup.config = ""  # A program does not go by its user's file for the command-line agents.
    load(setup)

    async def answer(event: dict[str, Any], *_: object) -> dict[str, Any]:
        reply = await anyio.to_thread.run_sync(gate.answer, event, setup, proxy)
        watching.watch(event, setup, proxy)
        return reply

    def tools_of(event: str) -> str | None:
        return install.TOOLS if event in install.WITH_TOOLS else None

    options = {"hooks": [answer], "timeout": install.TIMEOUT_SECONDS}
    return {event: [matcher(matcher=tools_of(event), **options)] for event in _EVENTS}
