"""Codex's events and transcripts, in our terms."""

from __future__ import annotations

import glob
import json
import os
import re
from collections.abc import Iterator
from typing import Any

from onceward.adapters.hooks.items import Base, Call, Ending, Item, Mark, text_of
from onceward.adapters.hooks.rules import SHELL
from onceward.adapters.hooks.state import file_name

TITLE = "Codex"
EVENTS = (
    "PreToolUse",
    "PostToolUse",
    "UserPromptSubmit",
    "SessionStart",
    "PreCompact",
    "Stop",
    "Interrupt",
    "SessionEnd",
)
PROJECT_SETTINGS = os.path.join(".codex", "hooks.json")

_DECLINED = re.compile(
    r"approval policy is|(Command|Tool call) blocked by|(exec command )?rejected by user"
    r"|exec_command failed.*[Rr]ejected|(Wall time.*\nOutput:\s*)?.{0,30}user rejected MCP tool"
)
_ANSWERED = re.compile(r'\{"answers":\{.*"answers":\["')
_HEADER = re.compile(r"(?:Process exited with code|Exit code:) (-?\d+)|Process running")


def home() -> str:
    return os.environ.get("CODEX_HOME") or os.path.expanduser("~/.codex")


def user_settings() -> str:
    return os.path.join(home(), "hooks.json")


def _files(root: str, name: str) -> list[str]:
    """Oldest first."""
    places = (("sessions", "*", "*", "*"), ("archived_sessions",))
    patterns = (os.path.join(glob.escape(root), *each, f"rollout-{name}.jsonl") for each in places)
    return sorted((path for each in patterns for path in glob.glob(each)), key=os.path.basename)


def all_transcripts() -> list[str]:
    return _files(home(), "*")


def _home_of(path: str) -> str:
    return re.sub(r"/(sessions/\d+/\d+/\d+|archived_sessions)/[^/]+$", "", path)


def transcripts_of(event: dict[str, Any]) -> tuple[str, str]:
    """The conversation's file, and the one that has the event's call, which a subtask's differs."""
    own = event.get("transcript_path") or ""
    if not (own and event.get("agent_id")):
        return own, own
    found = _files(_home_of(own), f"*{file_name(event['session_id'])}*")
    return found[-1] if found else "", own


def ending_in(event: dict[str, Any]) -> Ending:
    """The event has no exit status. The transcript does, and is read as well."""
    call, response = event["tool_use_id"], event.get("tool_response")
    if event["tool_name"] == SHELL:
        return Ending(call, "unclear", text_of(response))
    is_error = isinstance(response, dict) and response.get("isError")
    return Ending(call, "error" if is_error else "ok", text_of(response))


def items_in(line: dict[str, Any], path: str) -> Iterator[Item]:
    fields = line.get("payload") or {}
    match line.get("type"), fields.get("type"):
        case "session_meta", _:
            yield Mark("session", fields.get("session_id") or fields["id"])
            yield Mark("folder", fields.get("cwd", ""))
            if base := fields.get("history_base"):
                found = _files(_home_of(path), f"*{file_name(base['thread_id'])}")
                yield from (Base(each, base["end_byte_offset"]) for each in found[:1])
        case "compacted", _:
            yield Mark("compaction")
        case "response_item", "function_call":
            yield _call(fields)
        case "response_item", "function_call_output":
            yield _output(fields["call_id"], text := text_of(fields["output"]))
            yield from [Mark("answer")] if _ANSWERED.match(text) else ()
        case "event_msg", "item_completed":
            yield from _completed(fields["item"])


def _call(fields: dict[str, Any]) -> Call:
    arguments, name = json.loads(fields["arguments"] or "{}"), fields["name"]
    if name in ("exec_command", "shell_command"):
        command = {"command": arguments.get("cmd") or arguments.get("command")}
        return Call(fields["call_id"], SHELL, command, arguments.get("workdir") or "")
    namespace = fields.get("namespace") or ""
    name = f"{namespace.rstrip('_')}__{name}" if namespace.startswith("mcp__") else name
    return Call(fields["call_id"], name, arguments)


def _output(call: str, text: str) -> Ending:
    header, _, output = text.partition("Output:\n")
    if found := _HEADER.search(header):
        return Ending(
            call, "ok" if found[1] == "0" else "error" if found[1] else "background", output
        )
    if _DECLINED.match(text):
        return Ending(call, "declined")
    return Ending(call, "interrupted" if "aborted" in text[:80] else "unclear", output)


def _completed(item: dict[str, Any]) -> Iterator[Item]:
    if item["type"] == "UserMessage":
        yield Mark("prompt")
    elif item["type"] in ("CommandExecution", "McpToolCall"):
        output = text_of(item.get("aggregated_output") or item.get("result"))
        is_ok = item["status"] == "completed" and item.get("exit_code", 0) == 0
        # An MCP call that the user turns down or dismisses has "failed", in no time at all.
        is_declined = item["status"] == "declined" or (
            text_of((item.get("error") or {}).get("message")).startswith("user ")
            and item.get("duration") == {"secs": 0, "nanos": 0}
        )
        yield Ending(item["id"], "ok" if is_ok else "declined" if is_declined else "error", output)
