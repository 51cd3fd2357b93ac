"""Adds the hooks to an agent's settings, and takes them out again. All else there is kept."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from onceward.adapters.hooks import state
from onceward.adapters.hooks.gate import SELF_TEST
from onceward.adapters.hooks.rules import SHELL
from onceward.adapters.hooks.state import Setup
from onceward.adapters.hooks.transcripts import AGENTS
from onceward.files.faults import Fault, parse_json, shown
from onceward.files.text import BadFile, read_text

TOOLS = f"^({SHELL}|mcp__.*)$"
WITH_TOOLS = ("PreToolUse", "PostToolUse", "PostToolUseFailure")
TIMEOUT_SECONDS = 120
PARTING_SECONDS = dict.fromkeys(("Interrupt", "SessionEnd"), 3)
"""The user waits for these hooks, and Codex allows them no longer."""

_SCRIPT = os.path.join(os.path.dirname(__file__), "start.py")
_OURS = re.compile(r" -EPS .*/adapters/hooks/start\.py'? ")
_NEVER_BLOCKS = " || exit 1"
"""Python exits with 2 if the script is gone, and an agent would take that for a denial."""


class Hook(NamedTuple):
    """One of our entries in an agent's settings."""

    event: str
    place: tuple[int, int]
    group: dict[str, Any]
    handler: dict[str, Any]

    def setup(self) -> Setup:
        return Setup.of(shlex.split(self.handler["command"].removesuffix(_NEVER_BLOCKS))[3:])


def command_for(setup: Setup) -> str:
    return shlex.join([sys.executable, "-EPS", _SCRIPT, *setup.words()]) + _NEVER_BLOCKS


def settings_file(agent: str, *, project: bool) -> str:
    if not project:
        return str(Path(AGENTS[agent].user_settings()).absolute())
    here = Path.cwd()
    root = next((each for each in (here, *here.parents) if (each / ".git").exists()), here)
    return str(root / AGENTS[agent].PROJECT_SETTINGS)


def read(path: str) -> dict[str, Any]:
    """The settings, which are empty if there are none. Raises BadFile."""
    if not os.path.lexists(path) or state.is_blank(path):
        return {}
    text = read_text(path)
    try:
        whole = parse_json(text)
        _expect(dict, whole)
        for event, groups in _expect(dict, whole.get("hooks", {}), "hooks").items():
            for n, group in enumerate(_expect(list, groups, "hooks", event)):
                handlers = _expect(dict, group, "hooks", event, n).get("hooks", [])
                for m, each in enumerate(_expect(list, handlers, "hooks", event, n, "hooks")):
                    _expect(dict, each, "hooks", event, n, "hooks", m)
    except Fault as fault:
        raise BadFile(f"{path}, {fault.describe(text, 1)}") from None
    return dict(whole)


def _expect(kind: type, value: Any, *path: str | int) -> Any:
    if not isinstance(value, kind):
        raise Fault(
            f"expected {'a list' if kind is list else 'an object'}, not {shown(value)}", path
        )
    return value


def ours(settings: dict[str, Any]) -> Iterator[Hook]:
    for event, groups in settings.get("hooks", {}).items():
        for n, group in enumerate(groups):
            for m, handler in enumerate(group.get("hooks", [])):
                if _OURS.search(str(handler.get("command"))):
                    yield Hook(event, (n, m), group, handler)


def why_it_cannot_start(command: str) -> str:
    """Have the hook load all that a governed call needs. Empty if it could."""
    event = json.dumps({"hook_event_name": SELF_TEST})
    try:
        done = subprocess.run(
            command,
            shell=True,
            input=event,
            capture_output=True,
            text=True,
            timeout=TIMEOUT_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return "it does not answer"
    return "" if done.returncode == 0 else (done.stderr.strip() or "it failed").splitlines()[-1]


def _without_ours(settings: dict[str, Any]) -> dict[str, Any]:
    """A copy. A list or a table that only held our hooks goes with them.

    Codex trusts each hook by its place, so a group stays, empty, if the user's follow it.
    """
    rest: dict[str, Any] = json.loads(json.dumps(settings))
    for hook in reversed(list(ours(rest))):
        groups = rest["hooks"][hook.event]
        del hook.group["hooks"][hook.place[1]]
        holds_place = hook.setup().agent == "codex" and hook.place[0] < len(groups) - 1
        if not (hook.group["hooks"] or holds_place):
            del groups[hook.place[0]]
        if not groups:
            del rest["hooks"][hook.event]
        if not rest["hooks"]:
            del rest["hooks"]
    return rest


def displaces(settings: dict[str, Any]) -> bool:
    """Whether taking our hooks out moves one of the user's, which follows in the same group."""
    return any(hook.place[1] < len(hook.group["hooks"]) - 1 for hook in ours(settings))


def _memento(setup: Setup, path: str) -> Path:
    """Holds the file as it was before the hooks, if there was one. It may have tokens in it."""
    return Path(setup.path("settings", hashlib.sha256(os.fsencode(path)).hexdigest()[:16]))


def install(setup: Setup, path: str) -> bool:
    """False if the file had these hooks already. Raises BadFile."""
    before = read(path)
    after = json.loads(json.dumps(before))
    present = list(ours(after))

    def handler(event: str) -> dict[str, Any]:
        seconds = PARTING_SECONDS.get(event, TIMEOUT_SECONDS)
        return {"type": "command", "command": command_for(setup), "timeout": seconds}

    for hook in present:  # In place, since Codex trusts each hook by its place in the file.
        hook.handler.update(handler(hook.event))
    for event in (e for e in AGENTS[setup.agent].EVENTS if e not in {h.event for h in present}):
        group = ({"matcher": TOOLS} if event in WITH_TOOLS else {}) | {"hooks": [handler(event)]}
        after.setdefault("hooks", {}).setdefault(event, []).append(group)
    if after == before:
        return False
    # With the hooks there already, the copy follows them to their state folder.
    memento = _memento(setup, path)
    source = (
        _memento(earlier.setup(), path) if (earlier := next(ours(before), None)) else Path(path)
    )
    original = source.read_bytes() if source.exists() else None
    state.remove(str(source if earlier else memento))
    if original is not None:
        setup.make("settings")
        _write(str(memento), original)
    _write(path, _text(after, path))
    return True


def uninstall(path: str) -> bool:
    """False if the file had no hooks of ours. Raises BadFile."""
    before = read(path)
    if not (hook := next(ours(before), None)):
        state.remove(str(_memento(Setup(""), path)))  # They may have been taken out by hand.
        return False
    rest, memento = _without_ours(before), _memento(hook.setup(), path)
    original = None
    with contextlib.suppress(BadFile, OSError):
        if _bare(read(str(memento))) == _bare(rest):  # Nothing else has changed since.
            original = memento.read_bytes()
    if original is None and not rest and not os.path.islink(path):
        os.remove(path)
    else:
        _write(path, _text(rest, path) if original is None else original)
    state.remove(str(memento))
    return True


def _bare(settings: dict[str, Any]) -> dict[str, Any]:
    hooks = {event: groups for event, groups in settings.get("hooks", {}).items() if groups}
    return settings | {"hooks": hooks}


def _text(settings: dict[str, Any], path: str) -> bytes:
    indent = re.search(r'(?m)^([ \t]+)"', state.read(path))
    text = json.dumps(settings, indent=indent[1] if indent else 2, ensure_ascii=False)
    return f"{text}\n".encode(errors="backslashreplace")


def _write(path: str, data: bytes) -> None:
    """All at once, through any link, and with the permissions that the file had."""
    path = os.path.realpath(path)
    os.makedirs(os.path.dirname(path), exist_ok=True)
    draft = f"{path}.{state.token()}.new"
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if os.path.exists(path):
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        state.remove(draft)
