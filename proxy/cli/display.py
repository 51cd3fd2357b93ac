"""Tables, fields and progress for a person at a terminal. All text passes through `plain`."""

from __future__ import annotations

import contextlib
import io
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import click

from onceward.cli.output import plain

CELL_CHARACTERS = 48
VALUE_CHARACTERS = 2000
NAMED_ACTIONS = 8
_UNWRAPPED_COLUMNS = 100_000
"""An id that was wrapped or cut could not be pasted into the next command."""


def say(text: str = "") -> None:
    click.echo(plain(text))


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def words(status: str) -> str:
    return "IN DOUBT" if status == "in_doubt" else status


def clock(timestamp: str) -> str:
    return f"{timestamp[:10]} {timestamp[11:19]} UTC" if timestamp.endswith("Z") else timestamp


def as_text(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def clipped(text: str, limit: int = CELL_CHARACTERS) -> str:
    return text if len(text) <= limit else text[: limit - 3] + "..."


def abridged(shown: Any, limit: int) -> Any:
    """An object with its long members cut, so that a huge argument does not hide the amount."""
    if not isinstance(shown, dict) or not shown or len(as_text(shown)) <= limit:
        return shown
    share = max(CELL_CHARACTERS, limit // (2 * len(shown)))
    texts = {name: item if type(item) is str else as_text(item) for name, item in shown.items()}
    return {
        clipped(name, share): clipped(text, share) if len(text) > share else shown[name]
        for name, text in texts.items()
    }


def value(shown: Any) -> str:
    text = as_text(shown)
    if len(text) <= VALUE_CHARACTERS:
        return text
    short = clipped(as_text(abridged(shown, VALUE_CHARACTERS)), VALUE_CHARACTERS)
    return f"{short} (cut from {len(text):,} characters; --json has them all)"


def fields(named: Mapping[str, object], indent: int = 2) -> None:
    """One line for each field that has something to say."""
    shown = {name: text for name, text in named.items() if text not in (None, "")}
    width = max(map(len, shown), default=0)
    for name, text in shown.items():
        say(f"{'':{indent}}{name:{width}}  {text}")


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(*headings, box=None, pad_edge=False)
    for row in rows:
        grid.add_row(*(Text(plain(str(cell))) for cell in row))
    rendered = io.StringIO()
    Console(file=rendered, width=_UNWRAPPED_COLUMNS, height=1, color_system=None).print(grid)
    for line in rendered.getvalue().splitlines():
        click.echo(line.rstrip())


@contextlib.contextmanager
def progress(doing: str, unit: str) -> Iterator[Callable[..., None]]:
    """Gives a function that counts work done. It shows on stderr, and only on a terminal."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda amount=1: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

    columns = SpinnerColumn("line"), f"{doing}: {{task.completed:,}} {unit}", TimeElapsedColumn()
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task(doing, total=None)
        yield lambda amount=1: bar.advance(task, amount)


def sharing(action: Mapping[str, Any]) -> str | None:
    """What other runs have to do with an action."""
    if action["sent_by_run"] is not None:
        return f"the run {action['sent_by_run']} sent it, and this run got its outcome"
    return "it is one action for every run in the scope" if action["shared"] else None


def answer(approval: Mapping[str, Any]) -> str:
    """How a request for approval stands."""
    words = {"spent": "approved and used", "void": "erased unanswered"}
    text = words.get(approval["status"], approval["status"])
    text += " and queued" * approval["queued"]
    text += f" (by {approval['by']})" if approval["by"] else ""
    return f"{text}: {approval['reason']}" if approval["reason"] else str(text)


def numbered(actions: Sequence[int]) -> str:
    """The first few of these actions, as in `#2, #3`."""
    named = ", ".join(f"#{number}" for number in actions[:NAMED_ACTIONS])
    more = len(actions) - NAMED_ACTIONS
    return f"{named} and {more:,} more" if more > 0 else named


def turn(report: Mapping[str, Any]) -> str:
    """Where a turn stands in its conversation."""
    inside, why = report["inside"], report["not_restored"]
    parts = [
        f"follows turn {report['after']}" if report["after"] else "follows no earlier turn",
        inside and f"inside call {inside['call'] or '?'} of turn {inside['turn']}",
        report["plan"] and f"in {clipped(report['plan'])}",
        report["request"] and f"serves the request {clipped(report['request'])}",
        report["lane"] and f"in the lane {clipped(report['lane'])}",
        report["abandons"] and f"goes back to before turn {report['abandons'][0]}",
        report["user_spoke"] and "the user has spoken",
        report["restored"] and "the run went back for it",
        why and f"the run could not go back: {clipped(why, VALUE_CHARACTERS)}",
    ]
    return "; ".join(filter(None, parts))


def _request(report: Mapping[str, Any], limit: int) -> str:
    arguments = "(erased)" if report["arguments"] is None else as_text(report["arguments"])
    return f"{clipped(report['label'])} {clipped(arguments, limit)}"


def held(report: Mapping[str, Any], limit: int) -> str:
    """A call that a plan has held, and what came of it. `limit` is for the arguments."""
    fates = {"kept": f"; kept as #{report['action']}", "dropped": "; never sent", "held": ""}
    return _request(report, limit) + fates[report["status"]]


def ending(report: Mapping[str, Any]) -> str:
    """A keep, a drop or an undo, and how the actions that it concerns stand."""
    if report["kind"] == "undo":
        text = f"Undo since {clipped(report['since'])!r}"
    else:
        chosen = "Dropped all" if report["kept"] is None else f"Kept plan {report['kept']}"
        text = f"{chosen} of {clipped(report['plans'])!r}"
    lists = {"undone": "undone", "owed": "still to be undone", "standing": "left standing"}
    fates = [f"{numbered(report[name])} {said}" for name, said in lists.items() if report[name]]
    return f"{text}: {'; '.join(fates) or 'nothing to undo'}"


def undoing(action: Mapping[str, Any]) -> str:
    """What an action has to do with undoings. Usually that is nothing."""
    if action.get("undone_by"):
        return f"undone by #{action['undone_by']}"
    if action.get("undoes"):
        return f"undoes #{action['undoes']}"
    return "undoing owed" if action.get("undoing_owed") else ""


def arguments(action: Mapping[str, Any]) -> str:
    """For a list. An undoing is known by the arguments of the action that it undoes."""
    if action["erased"]:
        return "(erased)"
    stored = action["arguments"]
    return as_text(stored.get("request", stored) if action.get("undoes") else stored)


def status(action: Mapping[str, Any]) -> str:
    """An action's status, with whatever else a reader must know so as not to be misled by it."""
    notes = [name for name in ("queued", "released", "undelivered") if action.get(name)]
    return ", ".join(filter(None, [words(action["status"]), *notes, undoing(action)]))


def call(report: Mapping[str, Any], limit: int) -> str:
    """What a turn's call stood for, or what its refusal quoted. `limit` is for the arguments."""
    if report["answer"] == "refused":
        text = f"because of {numbered(report['receipts'])}"
    else:
        text = f"#{report['action']} " * bool(report["action"]) + _request(report, limit)
    if report["withdrew"]:
        text += f"; it withdrew {numbered(report['withdrew'])}"
    return text if report["heard"] else f"{text}; the model never got the reply"


def _decision(made: Mapping[str, Any] | None) -> str | None:
    if made is None:
        return None
    return clock(made["time"]) + (f": {value(made['reason'])}" if made["reason"] else "")


def action(report: Mapping[str, Any]) -> None:
    """One action in full."""
    notes = words(report["status"]), "queued" * report["queued"], undoing(report)
    say(f"{report['label']}: {', '.join(filter(None, notes))}")
    failure = report["failure"]
    stored = report["status"] == "succeeded" and not report["cause"]
    gone = "(erased)" if report["erased"] else None
    fields(
        {
            "run": report["run"],
            "action": report["action"],
            "tool": report["tool"],
            "arguments": gone or value(report["arguments"]),
            "shared": sharing(report),
            "made in": clipped(", ".join(report["plans"]), VALUE_CHARACTERS),
            "sent under": clipped(", ".join(report["requests"]), VALUE_CHARACTERS),
            "not stored": None if report["arguments_complete"] else "the ignored arguments",
            "idempotency key": report["idempotency_key"],
            "first sent": clock(report["first_sent"] or "never"),
            "sent from": report["host"] and f"{report['host']} (process {report['process']})",
            "why": report["cause"] if report["status"] != "running" else None,
            "result": ((report["result"] is None and gone) or value(report["result"]))
            if stored
            else None,
            "failure": failure
            and failure["type"]
            and f"{failure['type']}: {value(failure['message'])}",
            "undelivered": "no reply about it has reached a client" * report["undelivered"],
            "resolved": _decision(report["resolved"]),
            "released": _decision(report["released"]),
        }
    )
