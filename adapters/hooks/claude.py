"""Claude Code's events and transcripts, in our terms."""

from __future__ import annotations

import glob
import os
import re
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
    "SessionEnd",
)
PROJECT_SETTINGS = os.path.join(".claude", "settings.local.json")
"""The one that is not committed, since a hook's command has this machine's paths."""
LOG_BYTES = 20_000

_MOVED = re.compile(
    r"(?:Command running in background with ID: |Command [^\n]{0,99}background[^\n]{0,30}?ID: "
    r'|MCP tool "[^\n]*? moved to the background as task )(\w+)'
    r"(?:[^\n]*?Output is being written to: (.+?\.output))?"
)
_STOPPED = re.compile(r'\{"message":"Successfully stopped task: (\w+)')
_NOTICE = re.compile(
    r"<task-notification>\s*<task-id>(\w+)</task-id>.*?<status>(\w+)</status>"
    r"\s*<summary>(.*?)</summary>(?:\s*<result>(.*)</result>)?",
    re.S,
)
_LAST_IN_LOG = re.compile(rb"\n\[(?:exited with code (-?\d+)|killed)[^\n]*\]\s*\Z")
_AGENTS_OWN = re.compile(r"task-notification|peer|coordinator|observer.*|auto-continuation")
"""The origins of a prompt that no person wrote. Any other is taken for a person's."""


def home() -> str:
    return os.environ.get("CLAUDE_CONFIG_DIR") or os.path.expanduser("~/.claude")


def user_settings() -> str:
    return os.path.join(home(), "settings.json")


def all_transcripts() -> list[str]:
    pattern = os.path.join(glob.escape(home()), "projects", "**", "*.jsonl")
    found = glob.glob(pattern, recursive=True)
    return [each for each in found if os.path.basename(each) != "journal.jsonl"]  # A workflow's.


def transcripts_of(event: dict[str, Any]) -> tuple[str, str]:
    """The conversation's file, and the one that has the event's call, which a subtask's differs."""
    main = event.get("transcript_path") or ""
    if not (main and event.get("agent_id")):
        return main, main
    name = f"agent-{file_name(event['agent_id'])}.jsonl"
    folder = os.path.join(main.removesuffix(".jsonl"), "subagents")
    # A workflow's agents have a folder of their own in that one.
    found = glob.iglob(os.path.join(glob.escape(folder), "**", name), recursive=True)
    return main, next(found, os.path.join(folder, name))


def ending_in(event: dict[str, Any]) -> Ending:
    call, response = event["tool_use_id"], event.get("tool_response")
    if event["hook_event_name"] == "PostToolUseFailure":
        return Ending(call, "error", text_of(event.get("error")))
    return _ending(call, response or "", text_of(response))


def _ending(call: str, response: Any, output: str) -> Ending:
    facts = response if isinstance(response, dict) else {}
    if task := facts.get("backgroundTaskId"):
        return Ending(call, "background", "", task, facts.get("backgroundOutputPath") or "")
    if "stdout" not in facts and (moved := _MOVED.match(output)):
        return Ending(call, "background", "", moved[1], moved[2] or "")
    if response is None:  # As in a subtask's transcript, which has only what the model read.
        return Ending(call, "unclear", output)
    # The last of these marks a status other than 0 that Claude Code thinks harmless, as grep's.
    is_error = any(map(facts.get, ("interrupted", "isError", "returnCodeInterpretation")))
    return Ending(call, "error" if is_error else "ok", output)


def ending_in_log(moved: Ending) -> Ending | None:
    """How a command in the background has ended, if it has.

    Its log is the only witness when Claude Code stops it at the end of a subtask.
    """
    try:
        with open(moved.log, "rb") as file:
            output = file.read(LOG_BYTES).decode(errors="replace")
            file.seek(max(0, file.seek(0, os.SEEK_END) - 200))
            last = _LAST_IN_LOG.search(file.read())
    except (OSError, ValueError):
        return None
    return Ending(moved.id, "ok" if last[1] == b"0" else "error", output) if last else None


def _noticed(text: str) -> Iterator[Ending]:
    if found := _NOTICE.match(text):
        task, status, summary, result = found.groups("")
        # A command has "completed" with any status that Claude Code thinks harmless.
        is_clean = summary.endswith("(exit code 0)") or not summary.startswith("Background command")
        if status in ("completed", "failed", "killed", "stopped"):
            yield Ending(task, "ok" if status == "completed" and is_clean else "error", result)


def _compaction(line: dict[str, Any]) -> str:
    """Some ways to fork give each line a new `uuid`."""
    facts = line.get("compactMetadata") or {}
    when = line.get("timestamp") or line["uuid"]
    return f"{when} {facts.get('preTokens')} {facts.get('durationMs')}"


def items_in(line: dict[str, Any], path: str) -> Iterator[Item]:
    if line.get("operation") == "enqueue":
        yield from _noticed(text_of(line.get("content")))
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
        yield Mark("compaction", _compaction(line))
    elif is_model:
        yield Mark("message", line["message"]["id"])
        for each in (block for block in blocks if block.get("type") == "tool_use"):
            yield Call(each["id"], each["name"], each.get("input"), line.get("cwd", ""))
    elif line["type"] == "user" and not results:
        is_aside = any(map(line.get, ("isMeta", "isCompactSummary", "isSidechain")))
        origin = (line.get("origin") or {}).get("kind", "")
        if line.get("turnOrigin") == "scheduled" or _AGENTS_OWN.fullmatch(origin):
            yield Mark("automatic", line.get("turnPromptId") or "")
        elif not (is_aside or text_of(content).startswith(("<task-", "<local-", "<command-name"))):
            yield Mark("prompt")
    for each in results:
        call, output = each["tool_use_id"], text_of(each.get("content"))
        # `toolDenialKind` says nothing, as a call that was stopped while it ran has it too.
        is_rejected = (line.get("permissionDecision") or {}).get("decision") == "reject"
        if is_rejected or line.get("toolDenialBeforeRun"):
            yield Ending(call, "declined")
        elif each.get("is_error"):
            yield Ending(call, "error", output)
        else:
            yield _ending(call, line.get("toolUseResult"), output)
            if stopped := _STOPPED.match(output):
                yield Ending(stopped[1], "error")
    facts = line.get("toolUseResult")
    if isinstance(facts, dict) and facts.get("questions") and facts.get("answers"):
        yield Mark("answer")
