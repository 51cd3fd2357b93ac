"""`doubts` and `resolve`: find what may or may not have happened, and record the answer."""

from __future__ import annotations

import itertools
import json
import shlex
from typing import Any, BinaryIO

import click

from onceward.admin import journals, reports, resolution, standing, values
from onceward.cli import EXIT_ERROR, display
from onceward.cli.options import (
    EXIT_NO,
    json_option,
    note,
    opened,
    prefix_option,
    refuse,
    store_option,
)
from onceward.cli.output import emit_json
from onceward.codec import scalars, wire
from onceward.errors import Denied, NotSent, ToolFailed
from onceward.model.record import IN_DOUBT
from onceward.runtime.entries import Damaged


@click.command(short_help="List every action in doubt.")
@store_option
@prefix_option
@json_option
@click.pass_context
def doubts(ctx: click.Context, location: str, prefix: str, as_json: bool) -> None:
    """List every action in doubt, with its arguments and idempotency key.

    An action is in doubt when its tool raised, or when its sender is gone and left no outcome. One
    that is still running is not.

    \b
    Example:
      onceward doubts --store agent.db

    Exit codes: 0 nothing is in doubt, 1 something is, 2 the store or a run cannot be read.
    """
    found: list[reports.Report] = []
    unread: dict[str, list[reports.Report]] = {}
    with opened(location) as store, display.progress("Looking", "runs") as advance:
        unsettled = journals.summaries(store, prefix=prefix, unsettled=True)
        for listed, run in standing.survey(store, unsettled):
            advance()
            try:
                if isinstance(run, Damaged):
                    raise run
                found += [reports.action(run, each) for each in run.having(IN_DOUBT)]
            except Damaged as damage:
                unread.setdefault(damage.state, []).append(
                    {"run": listed.id, "message": str(damage)}
                )
    if as_json:
        emit_json({"doubts": found, "damaged": [], **unread})
    elif found:
        for each in found:
            display.action(each)
            display.say(f"  {_command(location, each)}")
            display.say()
        display.say(
            f"{display.counted(len(found), 'action')} in doubt. Ask the service, "
            "then replace the dots with --reason TEXT"
        )
        display.say("and one of --result JSON, --not-sent and --failed MESSAGE.")
    elif not unread:
        display.say("Nothing is in doubt.")
    for each in itertools.chain(*unread.values()):
        note(f"onceward: {each['message']}")
    ctx.exit(EXIT_ERROR if unread else EXIT_NO if found else 0)


def _command(location: str, action: reports.Report) -> str:
    """A `resolve` that is safe to paste. A URL stays out, since it may hold a password."""
    from_environment = click.get_current_context().get_parameter_source("location") is (
        click.core.ParameterSource.ENVIRONMENT
    )
    store = "" if from_environment else f" -s {'URL' if '://' in location else _quoted(location)}"
    names = f"{_quoted(action['run'])} {action['idempotency_key']}"
    rest = f"... -- {names}" if action["run"].startswith("-") else f"{names} ..."
    return f"onceward resolve{store} {rest}"


def _quoted(word: str) -> str:
    if word.isprintable():
        return shlex.quote(word)
    return "$'" + "".join(f"\\x{byte:02x}" for byte in word.encode(errors="surrogateescape")) + "'"


@click.command()
@click.argument("run_id", metavar="RUN")
@click.argument("action")
@click.option("--result", metavar="JSON", help="It took effect, and this is what the tool returns.")
@click.option(
    "--result-file", type=click.File("rb"), help="The same, from a file, or from stdin for -."
)
@click.option("--not-sent", is_flag=True, help="It took no effect and never will: send it again.")
@click.option("--failed", metavar="MESSAGE", help="It was refused for good: raise ToolFailed.")
@click.option("--force", is_flag=True, help="Take --not-sent although the request can still land.")
@click.option("--reason", required=True, help="How you know. It is kept in the journal.")
@store_option
@json_option
def resolve(
    run_id: str,
    action: str,
    result: str | None,
    result_file: BinaryIO | None,
    not_sent: bool,
    failed: str | None,
    force: bool,
    reason: str,
    location: str,
    as_json: bool,
) -> None:
    """Record what became of an action in doubt.

    ACTION is its id, its idempotency key, or a label that only it has. The agent's next call gets
    the result as the tool's annotated type, sends the request again, or raises ToolFailed. A result
    can never be changed afterwards. --result also supplies one for a success whose own result could
    not be stored.

    \b
    Example:
      onceward resolve -s agent.db po-42 pay:R --result '{"id": "ch_81"}' \\
        --reason "the charge is in the bank's dashboard"

    Exit codes: 0 resolved, 1 refused because the action is running or has an outcome, 2 error.
    """
    if [result is not None, result_file is not None, not_sent, failed is not None].count(True) != 1:
        raise click.UsageError("give exactly one of --result, --result-file, --not-sent, --failed")
    if not reason.strip() or not scalars.is_unicode(reason):
        raise click.BadParameter("say in text how you know the outcome", param_hint="--reason")
    outcome: Any = NotSent() if not_sent else ToolFailed(failed)
    with opened(location, "write") as store:
        try:
            if result_file is not None:
                result = _text_of(result_file)
            if result is not None:
                outcome = values.parse(result)
            report = resolution.resolve(store, run_id, action, outcome, reason, force)
        except ValueError as error:
            hint = "a text result takes JSON's quotes, as in '\"done\"'"
            raise click.UsageError(f"the result is not usable JSON: {error} ({hint})") from None
        except Denied as denial:
            refuse(str(denial).replace("NotSent()", "--not-sent").replace("force=True", "--force"))
    if as_json:
        emit_json(report)
        return
    display.action(report)
    if not report["changed"]:
        note("It was unsent already, so nothing was recorded.")


def _text_of(file: BinaryIO) -> str:
    data = file.read(wire.MAX_BYTES + 1)
    if len(data) > wire.MAX_BYTES:
        raise ValueError(f"it is {wire.too_large()}")
    return data.decode(json.detect_encoding(data))
