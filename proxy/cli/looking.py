"""`runs` and `show`: what a store holds."""

from __future__ import annotations

import itertools

import click

from onceward.admin import finding, reports, standing
from onceward.admin.reports import Report
from onceward.cli import display
from onceward.cli.options import json_option, moment_ago, opened, prefix_option, store_option
from onceward.cli.output import emit_json
from onceward.model.record import SUCCEEDED
from onceward.runtime.entries import Damaged, Newer
from onceward.store.interface import RunSummary

DEFAULT_ROWS = 50
MAX_ROWS = 10**9


@click.command()
@store_option
@prefix_option
@click.option("--state", type=click.Choice(standing.STATES), help="Only runs in this state.")
@click.option(
    "--older-than", metavar="AGE", callback=moment_ago, help="Only runs unchanged for this long."
)
@click.option(
    "--newer-than", metavar="AGE", callback=moment_ago, help="Only runs changed within this time."
)
@click.option("--after", metavar="RUN", help="Start past this id, for the next page.")
@click.option(
    "--limit",
    type=click.IntRange(1, MAX_ROWS),
    metavar="N",
    default=DEFAULT_ROWS,
    help=f"Runs on a page; {DEFAULT_ROWS} by default.",
)
@json_option
def runs(
    location: str,
    prefix: str,
    state: str | None,
    older_than: int | None,
    newer_than: int | None,
    after: str | None,
    limit: int,
    as_json: bool,
) -> None:
    """List runs in the order of their ids, a page at a time.

    AGE is a whole number and a unit of s, m, h, d or w, such as 30d.

    \b
    Example:
      onceward runs --store agent.db --prefix po- --newer-than 2h

    Exit codes: 0 listed, even if no run matches, 2 error.
    """
    with opened(location) as store, display.progress("Looking", "runs") as advance:
        found = finding.matching(store, prefix, state, older_than, newer_than, after, advance)
        rows = list(itertools.starmap(_row, itertools.islice(found, limit + 1)))
    following = rows[limit - 1]["run"] if len(rows) > limit else None
    if as_json:
        emit_json({"runs": rows[:limit], "next": following})
    elif not rows:
        display.say("No runs match.")
    else:
        display.table(
            ("RUN", "STATE", "ACTIONS", "STARTED", "UPDATED"),
            (
                (
                    row["run"],
                    display.words(row["state"]),
                    sum(row["counts"].values()) if row["counts"] else "?",
                    display.clock(row["started"]),
                    display.clock(row["updated"]),
                )
                for row in rows[:limit]
            ),
        )
        if any(row["state"] == Newer.state for row in rows[:limit]):
            display.say("The state newer means written by a newer version of onceward.")
        if following is not None:
            display.say("There are more: give the last id to --after, or raise --limit.")


def _row(listed: RunSummary, run: standing.RunOverview | Damaged) -> Report:
    return {
        "run": listed.id,
        "state": run.state if isinstance(run, Damaged) else run.state(),
        "counts": None if isinstance(run, Damaged) else reports.counts(run),
        "entries": listed.length,
        "started": reports.timestamp(listed.started_us),
        "updated": reports.timestamp(listed.updated_us),
    }


@click.command()
@click.argument("run_id", metavar="RUN")
@click.argument("action", required=False)
@store_option
@click.option(
    "--last",
    type=click.IntRange(0),
    metavar="N",
    default=DEFAULT_ROWS,
    help=f"How many of the latest actions, plans and turns to list; {DEFAULT_ROWS} by default.",
)
@json_option
def show(run_id: str, action: str | None, location: str, last: int, as_json: bool) -> None:
    """Show a run, or one of its actions in full.

    For a run, it lists the actions, any plans and undos, and then the model's turns, with whether
    each call was new, resent, replayed, refused or held. An action that has not succeeded is
    listed however old it is.

    ACTION is an id, an idempotency key, or a label that only one action has.

    \b
    Example:
      onceward show --store agent.db po-42

    Exit codes: 0 shown, 2 no such run or action, or another error.
    """
    with opened(location) as store:
        run = standing.read(store, run_id)
        if action is not None:
            (emit_json if as_json else display.action)(reports.action(run, run.find(action)))
            return
        report = reports.summary(run, last)
    (emit_json if as_json else _describe)(report)


def _describe(report: Report) -> None:
    def listing(name: str) -> str:
        return display.clipped(", ".join(report[name]), display.VALUE_CHARACTERS)

    display.say(f"{report['run']}: {display.words(report['state'])}")
    display.fields(
        {
            "outstanding": "; ".join(report["outstanding"]),
            "owed": listing("owed"),
            "started": display.clock(report["started"]),
            "updated": display.clock(report["updated"]),
            "workflow": display.clipped(report["workflow"] or "", display.VALUE_CHARACTERS),
            "remaining": display.clipped(report["remaining"] or "", display.VALUE_CHARACTERS),
            "policy": listing("policy"),
            "scope": report["scope"],
            "erased": report["erased"] and display.clock(report["erased"]),
            "rules": listing("rules"),
            "authority": report["authority"],
            "branches": listing("branches"),
            "open forks": listing("open_forks"),
            "checkpoints": listing("checkpoints"),
            "journal": f"{display.counted(report['entries'], 'entry', 'entries')}, "
            f"ending in {report['digest']}",
        }
    )
    if actions := report["actions"] + report["withdrawn"]:
        display.say()
        display.table(
            ("#", "ACTION", "LABEL", "STATUS", "ARGUMENTS", "OUTCOME"),
            map(_line, sorted(actions, key=lambda each: each["number"])),
        )
    if omitted := report["actions_omitted"]:
        display.say(
            f"{display.counted(omitted, 'earlier success', 'earlier successes')} not shown."
        )
    if any(report[name] or report[f"{name}_omitted"] for name in ("plans", "endings")):
        display.say()
        _plans(report)
    if report["turns"] or report["turns_omitted"]:
        display.say()
        _conversation(report)
    if report["approvals"]:
        display.say()
        display.table(
            ("REQUEST", "LABEL", "ARGUMENTS", "APPROVAL"),
            (
                (
                    each["request"],
                    display.clipped(each["label"]),
                    display.clipped(display.as_text(each["arguments"])),
                    display.clipped(display.answer(each), display.VALUE_CHARACTERS),
                )
                for each in report["approvals"]
            ),
        )


def _plans(report: Report) -> None:
    if omitted := report["plans_omitted"]:
        display.say(f"{display.counted(omitted, 'earlier set')} of plans not shown.")
    if omitted := report["endings_omitted"]:
        display.say(f"{display.counted(omitted, 'earlier ending')} not shown.")
    for each in sorted(report["plans"] + report["endings"], key=lambda each: each["entry"]):
        if "kind" in each:
            display.say(display.ending(each))
            continue
        display.say(f"Plans {display.clipped(each['name'])!r}")
        for plan in each["plans"]:
            actions = display.numbered(plan["actions"]) or "no actions"
            display.say(f"  plan {plan['index']}  {plan['state']:7}  {actions}")
            for call in plan["held"]:
                display.say(f"    held {display.held(call, display.CELL_CHARACTERS)}")


def _conversation(report: Report) -> None:
    if omitted := report["turns_omitted"]:
        display.say(f"{display.counted(omitted, 'earlier turn')} not shown.")
    for turn in report["turns"]:
        display.say(f"Turn {turn['number']}: {display.turn(turn)}")
        for call in turn["calls"]:
            said = display.call(call, display.CELL_CHARACTERS)
            display.say(f"  call {call['call'] or '?'}  {call['answer']:8}  {said}")


def _outcome(action: Report) -> str:
    if action["status"] == "withdrawn":
        return ""
    if action["erased"] and action["result"] is None:
        return "(erased)"
    if action["failure"]:
        return str(action["failure"]["message"])
    if action["status"] == SUCCEEDED and not action["cause"]:
        return display.as_text(action["result"])
    return action["cause"] or ""


def _line(action: Report) -> tuple[object, ...]:
    return (
        action["number"],
        action["action"],
        display.clipped(action["label"]),
        display.status(action),
        display.clipped(display.arguments(action)),
        display.clipped(_outcome(action)),
    )
