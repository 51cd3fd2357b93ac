"""Whether the hooks are in place and working, and what they have done."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import re
import tomllib
from collections.abc import Iterator
from datetime import UTC, datetime

from onceward import OncewardError, Proxy
from onceward.adapters.hooks import codex, config, install, state
from onceward.adapters.hooks.state import Setup
from onceward.adapters.hooks.transcripts import AGENTS, Index

LISTED_DENIALS = 20
REPEATS = {
    "doubled": "it repeated a success or a running call",
    "lost": "it may have repeated a call from before a rewind, or of another fork",
    "unproven": "it may have repeated a call whose outcome is unknown",
}

Line = tuple[bool, str]
"""Whether it tells of a problem, and its text."""


def report(agent: str, path: str) -> list[Line]:
    """Empty if these settings have none of our hooks."""
    try:
        settings = install.read(path)
    except (OncewardError, OSError) as error:
        return [(True, str(error))]
    hooks = list(install.ours(settings))
    if not hooks:
        return []
    setup = hooks[0].setup()
    lines = [(True, each) for each in _obstacles(agent, path, hooks)]
    if setup.trial:
        lines.append((False, "a trial: nothing is denied, and keys, limits and approvals are off"))
    store = None
    try:
        store = config.load(setup)
        lines.append(
            (False, f"rules: {setup.config}" + " (absent)" * (not os.path.exists(setup.config)))
        )
        lines.append((False, f"store: {store.shown_store}"))
        lines += ((False, each) for each in _activity(setup, store.store))
    except (OncewardError, OSError) as error:
        lines.append(
            (True, f"governed calls {'go unrecorded' if setup.trial else 'are blocked'}: {error}")
        )
    for topic in ("transcript", "record", "hook"):
        noted = setup.path("problems", f"{agent}-{topic}")
        text = state.read(noted)
        # The file and the store were tried above, which tells of a fault that they still have.
        is_old = store and (
            setup.config in text or (store.store in text and _replaced_since(store.store, noted))
        )
        if text and not is_old:
            lines.append((True, f"{text} (noted in {noted})"))
    return lines


def _obstacles(agent: str, path: str, hooks: list[install.Hook]) -> Iterator[str]:
    again = f"run `onceward hooks install {agent}` again"
    if missing := set(AGENTS[agent].EVENTS) - {each.event for each in hooks}:
        yield f"the hook for {', '.join(sorted(missing))} is missing: {again}"
    if cause := install.why_it_cannot_start(hooks[0].handler["command"]):
        yield f"the hook cannot start, so all calls pass ({cause}): {again}"
    if cause := _why_off(agent):
        yield f"{cause}, so all calls pass"
    if agent == "codex" and (skipped := [h.event for h in hooks if not _is_trusted(path, h)]):
        yield f"not trusted, so Codex skips it: {', '.join(skipped)}. In Codex, open /hooks"


def _why_off(agent: str) -> str:
    """What turns all hooks off in this folder. The nearest file that has the setting decides."""
    project, user = (install.settings_file(agent, project=each) for each in (True, False))
    name = "config.toml" if agent == "codex" else "settings.json"
    beside = [os.path.join(os.path.dirname(each), name) for each in (project, user)]
    for path in beside if agent == "codex" else [project, *beside]:
        with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError):
            if agent != "codex":
                is_off = json.loads(state.read(path))["disableAllHooks"]
                return f"{path} has disableAllHooks" if is_off else ""
            features = tomllib.loads(state.read(path))["features"]
            key = "hooks" if "hooks" in features else "codex_hooks"
            return "" if features[key] else f"{path} has features.{key} = false"
    return ""


def _replaced_since(path: str, noted: str) -> bool:
    try:
        return os.stat(path).st_mtime_ns > os.stat(noted).st_mtime_ns
    except FileNotFoundError:
        return True


def _is_trusted(path: str, hook: install.Hook) -> bool:
    """Codex keeps a digest of each hook that its user has reviewed, under the hook's place."""
    event = re.sub(r"(?<!^)(?=[A-Z])", "_", hook.event).lower()
    reviewed = hook.group | {"event_name": event, "hooks": [{"async": False} | hook.handler]}
    text = json.dumps(reviewed, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
    wanted = f"sha256:{hashlib.sha256(text.encode()).hexdigest()}"
    try:
        known = tomllib.loads(state.read(os.path.join(codex.home(), "config.toml")))["hooks"]
        keys = (
            f"{each}:{event}:{hook.place[0]}:{hook.place[1]}"
            for each in (path, os.path.realpath(path))
        )
        found = [known["state"].get(key, {}) for key in keys]
        return any(e.get("trusted_hash") == wanted and e.get("enabled", True) for e in found)
    except (ValueError, LookupError, TypeError, AttributeError):
        return False


def _activity(setup: Setup, store: str) -> Iterator[str]:
    if "://" not in store and not os.path.exists(store):
        yield "no governed call yet"
        return
    with contextlib.closing(Index(setup)) as index, Proxy(store) as proxy:
        waiting, denials = proxy.approvals(), index.denials()
    yield f"repeats met: {len(denials)}; calls that wait for approval: {len(waiting)}"
    for when, run, name, why, is_trial in denials[-LISTED_DENIALS:]:
        verb = "would have denied" if is_trial else "denied"
        time = datetime.fromtimestamp(when, UTC)
        yield f"{time:%Y-%m-%d %H:%M} {verb} {name} in {run}: {REPEATS[why]}"
