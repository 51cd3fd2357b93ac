"""Answers an event, and lets most pass at the cost of a look at a few files."""

from __future__ import annotations

import sys

from onceward.adapters.hooks import quick_json, rules, state
from onceward.adapters.hooks.state import Session, Setup

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from onceward import Proxy

SELF_TEST = "OncewardSelfTest"
AFTER_A_CALL = ("PostToolUse", "PostToolUseFailure")
_AT_AN_END = ("Stop", "Interrupt", "SessionEnd")
_CHECKS = ("Read", "Grep", "WebFetch", "TaskOutput")
"""The tools by which a model can check on an effect, besides the shell and MCP tools."""
_NOT_FROM_A_PERSON = ("<task-notification", "<teammate-message", "<subagent_notification")


def main(words: list[str]) -> None:
    try:
        event = quick_json.loads(sys.stdin.buffer.read().decode(errors="replace"))
    except ValueError:
        event = None
    if not isinstance(event, dict) or not words:
        sys.exit("onceward: this is a hook. It takes an agent's name, and an event as JSON")
    if event.get("hook_event_name") == SELF_TEST:
        state.find_libraries()
        from onceward.adapters.hooks import governing  # noqa: F401
    elif reply := answer(event, Setup.of(words)):
        import json

        print(json.dumps(reply))


def answer(event: dict[str, Any], setup: Setup, proxy: Proxy | None = None) -> dict[str, Any]:
    """What to tell the agent, which is never "allow". Empty for nothing. It does not raise."""
    kind, session = event.get("hook_event_name"), Session(setup, str(event.get("session_id")))
    try:
        if kind == "PreToolUse":
            reason = _before(event, setup, proxy)
            fields = {"permissionDecision": "deny", "permissionDecisionReason": reason}
            return {"hookSpecificOutput": {"hookEventName": kind} | fields} if reason else {}
        if not _needs_a_look(event, session, is_embedded=proxy is not None):
            return {}
        state.find_libraries()
        from onceward.adapters.hooks import events

        briefing = events.look(event, setup, proxy)
    except Exception as error:
        note_problem(setup, "hook", f"{kind} failed: {cause_of(error)}")
        return {}
    fields = {"additionalContext": briefing}
    return {"hookSpecificOutput": {"hookEventName": kind} | fields} if briefing else {}


def _before(event: dict[str, Any], setup: Setup, proxy: Proxy | None) -> str:
    known = rules.load(setup)
    if not known.may_govern(str(event.get("tool_name")), event.get("tool_input")):
        return ""
    state.find_libraries()
    from onceward.adapters.hooks import events

    return events.before(event, setup, known, proxy)


def _needs_a_look(event: dict[str, Any], session: Session, is_embedded: bool) -> bool:
    """Note the event, and say whether a call may have ended or the model may be due a briefing."""
    kind, source = event.get("hook_event_name"), event.get("source")
    # The SDK does not say when a conversation is a fork.
    if source == "fork" or (is_embedded and kind == "UserPromptSubmit"):
        session.begin()
    if not session.exists():
        return False
    if kind in AFTER_A_CALL:
        session.put("ran")
        return session.has(f"open-{event.get('tool_use_id')}")
    if kind == "UserPromptSubmit":
        prompt = str(event.get("prompt")).lstrip()
        if event.get("agent_id") or prompt.startswith(_NOT_FROM_A_PERSON):
            return False
        session.put("look")
        return True
    if kind == "PreCompact" or source == "compact":
        session.put("compacted")
        return kind == "SessionStart"
    if kind == "PostToolBatch":
        is_due = not event.get("agent_id") and (session.has("look") or session.has("compacted"))
        calls = event.get("tool_calls") or ()
        if any(each.get("tool_name") in _CHECKS for each in calls):
            session.put("ran")
        return is_due or any(session.has(f"open-{each.get('tool_use_id')}") for each in calls)
    return kind in _AT_AN_END and bool(session.open_calls())


def cause_of(error: Exception) -> str:
    """Only our own errors and the system's are quoted. Any other might repeat a secret."""
    is_ours = any(each.__name__ == "OncewardError" for each in type(error).__mro__)
    is_plain = isinstance(error, OSError | ImportError) or type(error).__module__ == "sqlite3"
    return str(error) if is_ours or is_plain else f"it raised {type(error).__name__}"


def note_problem(setup: Setup, topic: str, text: str) -> None:
    """Keep the latest problem of each topic for `status`. With no text, it is over."""
    path = setup.path("problems", f"{setup.agent}-{topic}")
    try:
        if text:
            setup.make("problems")
            state.write(path, text)
        else:
            state.remove(path)
    except OSError:
        if text:
            print(f"onceward: {text}", file=sys.stderr)
