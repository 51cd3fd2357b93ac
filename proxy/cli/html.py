"""A run as one HTML page. Its policy allows the page's own style and script, and nothing else."""

from __future__ import annotations

import base64
import functools
import hashlib
import json
from collections import defaultdict
from collections.abc import Callable
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup

from onceward.admin import reports
from onceward.admin.standing import Standing
from onceward.admin.story import Body, Story, StoryMark
from onceward.cli import display, drawing
from onceward.cli.output import plain
from onceward.store.journal import Entry

MAX_VALUE_CHARACTERS = 20_000
MIN_VALUE_CHARACTERS = 1000
ALL_VALUES_CHARACTERS = 4_000_000
"""Shared among a run's values, so that a page stays small enough to open."""
MAX_HISTORY_LINES = 40

_HAPPENED = {
    "new": "authorized and sent",
    "reuse": "reused",
    "send": "sent again",
    "settle": "ended",
    "late": "reported late",
    "resolve": "resolved",
}


def _asset(name: str) -> str:
    return (resources.files("onceward.cli") / "templates" / name).read_text(encoding="utf-8")


@functools.cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda each: plain(each) if type(each) is str else each,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"clock": display.clock, "counted": display.counted}
    environment.filters |= {"clipped": display.clipped, "as_text": display.as_text}
    environment.filters |= {"sharing": display.sharing, "answer": display.answer}
    return environment.get_template("page.html")


def _allowed(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


def _block(value: Any, limit: int) -> dict[str, Any]:
    """A value as indented JSON, of which no more is written than is shown."""
    text, short = "", display.abridged(value, limit)
    for piece in json.JSONEncoder(ensure_ascii=False, indent=2).iterencode(short):
        text += piece[: limit + 1]
        if len(text) > limit:
            break
    return {"lines": text[:limit].split("\n"), "cut": short is not value or len(text) > limit}


def _happening(entry: Entry, body: Body) -> dict[str, str]:
    words = _HAPPENED[entry.kind]
    if "origin" in body.get("stake", ()):
        words = "taken over from another run"
    if "status" in body:
        words += f": {str(body['status']).replace('_', ' ')}"
    if "at" in body:
        words += f" on {', '.join(body['at'])}"
    if remark := body.get("reason") or body.get("cause"):
        words += f" ({remark})"
    when = reports.timestamp(entry.time_us)
    return {"time": when, "words": display.clipped(words, MIN_VALUE_CHARACTERS)}


def _edit(run: Standing, mark: StoryMark) -> dict[str, str]:
    body, names = mark.body, run.record.authorities
    shown = ("name", "branch", "checkpoint", "group", "winner", "rule", "left", "right", "restored")
    facts = {name: str(body[name]) for name in shown if body.get(name)}
    if mark.kind == "extend":
        facts["policy"] = "widened" if body["policy"] is not None else "unchanged"
    if body.get("rules"):
        facts["rules added"] = display.clipped(", ".join(body["rules"]), MIN_VALUE_CHARACTERS)
    if body.get("consent"):
        facts["consent"] = ", ".join(names.get(key, "the host program") for key in body["consent"])
    return facts | {"time": display.clock(reports.timestamp(mark.entry.time_us))}


def render(run: Standing, on_entry: Callable[[], None] = lambda: None) -> str:
    story = Story(run.run_id)
    held: dict[int, Entry] = {}
    history: dict[str, list[dict[str, str]]] = defaultdict(list)
    for entry in reports.journal(run):
        held[entry.position] = entry
        body = story.add(entry)
        if entry.kind in _HAPPENED:
            history[body["action"]].append(_happening(entry, body))
        on_entry()
    story.finish()

    share = ALL_VALUES_CHARACTERS // max(1, 2 * len(run.record.actions))
    limit = max(MIN_VALUE_CHARACTERS, min(MAX_VALUE_CHARACTERS, share))
    actions = {}
    for found in run.record.actions.values():
        report = reports.action(run, found, held)
        # Whoever opens the page for an action in doubt needs its request most.
        room = MAX_VALUE_CHARACTERS if report["status"] == "in_doubt" else limit
        actions[found.id] = report | {
            "brief": "(erased)"
            if report["erased"]
            else display.clipped(display.as_text(report["arguments"]), 120),
            "arguments": _block(report["arguments"], room),
            "result": _block(report["result"], limit),
            "failure": report["failure"] and _block(report["failure"], limit),
            "history": history[found.id][-MAX_HISTORY_LINES:],
            "history_omitted": max(0, len(history[found.id]) - MAX_HISTORY_LINES),
        }

    style, script = _asset("page.css"), _asset("page.js")
    return _template().render(
        run=reports.overview(run),
        actions=actions,
        figure=drawing.draw(story),
        edit=lambda mark: _edit(run, mark),
        radius=drawing.RADIUS_PIXELS,
        box=drawing.BOX_PIXELS,
        style=Markup(style),
        script=Markup(script),
        policy=f"default-src 'none'; style-src {_allowed(style)}; script-src {_allowed(script)}; "
        "base-uri 'none'; form-action 'none'",
    )
