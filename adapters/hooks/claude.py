"""Claude Code's events and transcripts, in our terms."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterator
from typing import Any

from onceward.adapters.hooks.items import Call, Ending, Item, Link, Mark, text_of
from onceward.adapters.hooks.state import file_name

TITLE = "Claude Code"
EVENTS = (
    "PreToolUse",
    "PostToolUse",
    "PostToolUseFailure",
    "PostToolBatch",
    "UserPromptSubmit",
    "SessionStart",
    "Stop",
)
PROJECT_SETTINGS = os.path.join(".claude", "settings.local.json")
"""The one that is not committed, since a hook's command has this machine's paths."""


def home() -> str:
    return os.environ.get("CLAUDE_CONFIG_DIR") or os.path.expanduser("~/.claude")


def user_settings() -> str:
    return os.path.join(home(), "settings.json")


def all_transcripts() -> list[str]:
    return glob.glob(os.path.join(glob.escape(home()), "projects", "**", "*.jsonl"), recursive=True)


def transcripts_of(event: dict[str, Any]) -> tuple[str, str]:
    """The conversation's file, and the one that has the event's call, which a subtask's differs."""
    main = event.get("transcript_path") or ""
    if not (main and event.get("agent_id")):
        return main, main
    name = f"agent-{file_name(event['agent_id'])}.jsonl"
    return main, os.path.join(main.removesuffix(".jsonl"), "subagents", name)


def ending_in(event: dict[str, Any]) -> Ending:
    call, response = event["tool_use_id"], event.get("tool_response")
    if event["hook_event_name"] == "PostToolUseFailure":
        return Ending(call, "error", text_of(event.get("error")))
    return _ending(call, response, text_of(response))


def _ending(call: str, response: Any, output: str) -> Ending:
    facts = response if isinstance(response, dict) else {}
    if facts.get("backgroundTaskId"):
        return Ending(call, "background")
    # The last of these marks a status other than 0 that Claude Code thinks harmless, as grep's.
    is_error = any(map(facts.get, ("interrupted", "isError", "returnCodeInterpretation")))
    return Ending(call, "error" if is_error else "ok", output)


def items_in(line: dict[str, Any], path: str) -> Iterator[Item]:
    if "uuid" not in line:
        return
    content = (line.get("message") or {}).get("content")
    blocks = [each for each in content if isinstance(each, dict)] if type(content) is list else []
    results = [each for each in blocks if each.get("type") == "tool_result"]
    is_model, is_boundary = line["type"] == "assistant", line.get("subtype") == "compact_boundary"
    if not line.get("isSidechain"):
        parent = line.get("parentUuid") or line.get("logicalParentUuid")
        yield Link(line["uuid"], parent, not (is_model or results or is_boundary))
    if is_boundary:
        yield Mark("compaction", line["uuid"])
    elif is_model:
        yield Mark("message", line["message"]["id"])
        for each in (block for block in blocks if block.get("type") == "tool_use"):
            yield Call(each["id"], each["name"], each.get("input"), line.get("cwd", ""))
    elif line["type"] == "user" and not results:
        is_aside = any(map(line.get, ("isMeta", "isCompactSummary", "isSidechain")))
        if not is_aside and not text_of(content).startswith(("<task-", "<local-", "<command-name")):
            yield Mark("prompt")
    for each in results:
        call, output = each["tool_use_id"], text_of(each.get("content"))
        if (line.get("permissionDecision") or {}).get("decision") == "reject":
            yield Ending(call, "declined")
        elif each.get("is_error"):
            yield Ending(call, "error", output)
        elif "toolUseResult" not in line:  # As in a subtask. It may only have gone on elsewhere.
            yield Ending(call, "unclear", output)
        else:
            yield _ending(call, line.get("toolUseResult"), output)
