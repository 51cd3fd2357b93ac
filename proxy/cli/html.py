"""A run as one HTML page. Its policy allows the page's own style and script, and nothing else."""

from __future__ import annotations

import base64
import functools
import hashlib
import json
from collections.abc import Callable
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup

from onceward.admin import plan_names, reports
from onceward.admin.chronicle import ActionHistory, Chronicle
from onceward.admin.reports import Held, Report
from onceward.admin.standing import RunOverview
from onceward.admin.story import Body, Story, StoryMark
from onceward.cli import display, drawing
from onceward.cli.output import plain
from onceward.decisions.plans import holding
from onceward.store.interface import Entry

MAX_VALUE_CHARACTERS = 20_000
MIN_VALUE_CHARACTERS = 1000
ALL_VALUES_CHARACTERS = 4_000_000
"""Shared among a run's values, so that a page stays small enough to open."""
MAX_HISTORY_LINES = 40
BRIEF_CHARACTERS = 120

_HAPPENED = {
    "new": "authorized and sent",
    "reuse": "reused",
    "send": "sent again",
    "settle": "ended",
    "late": "reported late",
    "resolve": "resolved",
    "release": "released",
    "withdraw": "withdrawn to make way for a correction",
    "acknowledge": "acknowledged",
    "replay": "asked for again, with nothing sent",
    "refusal": "quoted in a refusal",
    "unheard": "its outcome never reached the model",
    "delivery": "a reply about it reached a client",
    "keep": "let go by the plans that were dropped",
    "undo": "let go by run.undo",
    "owe_held": "queued",
    "owe_undoing": "its undoing was queued",
    "end": "taken off the queue",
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
    environment.filters |= {"turn": display.turn, "ending": display.ending}
    environment.filters |= {"undoing": display.undoing, "numbered": display.numbered}
    environment.filters["held"] = lambda call: display.held(call, BRIEF_CHARACTERS)
    environment.filters["call"] = lambda call: display.call(call, BRIEF_CHARACTERS)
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


def _happening(
    run: RunOverview, told: Chronicle, life: ActionHistory, entry: Entry, body: Body
) -> dict[str, str]:
    words, stake = _HAPPENED.get(entry.kind, entry.kind), body.get("stake", {})
    if "origin" in stake:
        words = "taken over from another run"
    elif entry.kind == "delivery" and not body["delivered"]:
        words = "its client left without the reply"
    elif body.get("asks") and entry.kind == "send":
        words = "looked up with reconcile"
    elif "held" in body:
        words = "authorized" if "attempt" in body else "taken as the answer to a held call"
    elif entry.kind == "send" and "item" in body:
        words = "sent from the queue"
    elif entry.kind == "end" and any(e.get("of") == life.id for _, e in life.events):
        words = "its undoing was taken off the queue"
    if "status" in body:
        words += f": {str(body['status']).replace('_', ' ')}"
    if turn := told.turns.get(body.get("turn", "")):
        words += f" in turn {turn.number}"
    elif body.get("at"):
        words += f" on {', '.join(body['at'])}"
    if plan := told.plan_of(body):
        words += f" {'by keeping' if 'held' in body else 'in'} {holding.called(run.record, plan)}"
    if request := plan_names.split(body.get("request", ""), run.record.plans.sets)[1]:
        words += f" for the request {request}"
    if "approval" in stake:
        words += f" with the approval {stake['approval']}"
    if remark := body.get("reason") or body.get("cause"):
        words += f" ({remark})"
    when = reports.timestamp(entry.time_us)
    return {"time": when, "words": display.clipped(words, MIN_VALUE_CHARACTERS)}


def _edit(run: RunOverview, mark: StoryMark) -> dict[str, str]:
    body, names = mark.body, run.record.authorities
    shown = ("name", "branch", "checkpoint", "group", "winner", "rule", "left", "right", "restored")
    facts = {name: str(body[name]) for name in shown if body.get(name)}
    if mark.kind == "extend":
        facts["policy"] = "widened" if body["policy"] is not None else "unchanged"
    if body.get("rules"):
        facts["rules added"] = display.clipped(", ".join(body["rules"]), MIN_VALUE_CHARACTERS)
    if body.get("consent"):
        facts["consent"] = ", ".join(names.get(key, "the host program") for key in body["consent"])
    if "rewind" in body:
        facts["why"] = "the conversation went back"
    return facts


def _about(
    run: RunOverview,
    told: Chronicle,
    turns: dict[int, Report],
    endings: dict[int, Report],
    mark: StoryMark,
) -> dict[str, str]:
    """What the page says of a selected box."""
    body = mark.body
    if mark.kind == "turn":
        facts = {"place": display.turn(turns[told.turns[body["turn"]].number])}
    elif mark.kind == "refusal":
        turn = told.turns[body["turn"]]
        call = next(each for each in turn.calls if each.position == mark.entry.position)
        facts = {
            "turn": str(turn.number),
            "because of": display.numbered([each.number for each in call.receipts]),
            "request": "A refused call's tool and arguments are not stored.",
        }
    elif mark.kind == "plans":
        facts = {"name": body["name"], "plans": str(body["size"])}
    elif mark.kind in ("keep", "undo"):
        facts = {"outcome": display.ending(endings[mark.entry.position])}
    else:
        facts = _edit(run, mark)
    return facts | {"time": display.clock(reports.timestamp(mark.entry.time_us))}


def _action(
    run: RunOverview, told: Chronicle, life: ActionHistory, held: Held, limit: int
) -> Report:
    if life.is_withdrawn:
        report = reports.withdrawn(run, life, held)
    else:
        report = reports.action(run, run.record.actions[life.id], held)
    # Whoever opens the page for an action in doubt needs its request most.
    room = MAX_VALUE_CHARACTERS if report["status"] == "in_doubt" else limit
    brief = display.clipped(display.arguments(report), BRIEF_CHARACTERS)
    if life.undoes:
        brief = f"undoes #{life.undoes.number}: {brief}"
    state = "queued" if report.get("queued") else report["status"]
    return report | {
        "state": "undone" if report.get("undone_by") else state,
        "brief": brief,
        "arguments": _block(report["arguments"], room),
        "result": _block(report.get("result"), limit),
        "failure": report.get("failure") and _block(report["failure"], limit),
        "history": [
            _happening(run, told, life, *each) for each in life.events[-MAX_HISTORY_LINES:]
        ],
        "history_omitted": max(0, len(life.events) - MAX_HISTORY_LINES),
    }


def render(run: RunOverview, on_entry: Callable[[], None] = lambda: None) -> str:
    story = Story(run.run_id)
    held: dict[int, Entry] = {}
    for entry in reports.journal(run):
        held[entry.position] = entry
        story.add(entry)
        on_entry()
    story.finish()

    told = story.chronicle
    share = ALL_VALUES_CHARACTERS // max(1, 2 * len(told.lives) + len(told.held))
    limit = max(MIN_VALUE_CHARACTERS, min(MAX_VALUE_CHARACTERS, share))
    actions = {life.number: _action(run, told, life, held, limit) for life in told.lives}
    turns = {each.number: reports.turn(run, told, each, held) for each in told.turns.values()}
    sets = [reports.plan_set(run, told, name, held) for name in run.record.plans.sets]
    endings = {each.entry.position: reports.ending_of(run, each) for each in told.endings}
    calls = (call for each in sets for plan in each["plans"] for call in plan["held"])

    figure = drawing.draw(story)
    style, script = _asset("page.css"), _asset("page.js")
    return _template().render(
        run=reports.overview(run),
        actions=actions,
        figure=figure,
        reused=sum(link.mark.entry.position not in told.superseded for link in figure.reuses),
        turns=list(turns.values()),
        plans_and_endings=sorted([*sets, *endings.values()], key=lambda each: each["entry"]),
        held={e["entry"]: e | {"arguments": _block(e["arguments"], limit)} for e in calls},
        about=lambda mark: _about(run, told, turns, endings, mark),
        radius=drawing.RADIUS_PIXELS,
        box=drawing.BOX_PIXELS,
        style=Markup(style),
        script=Markup(script),
        policy=f"default-src 'none'; style-src {_allowed(style)}; script-src {_allowed(script)}; "
        "base-uri 'none'; form-action 'none'",
    )
