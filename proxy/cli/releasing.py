"""`release`: free the key of an action that has finished, so that it can be done again."""

from __future__ import annotations

import click

from onceward.admin import resolution
from onceward.cli import display
from onceward.cli.options import json_option, note, opened, refuse, store_option
from onceward.cli.output import emit_json
from onceward.codec import scalars
from onceward.errors import Denied


@click.command(short_help="Free a finished action's key, so it can be done again.")
@click.argument("run_id", metavar="RUN")
@click.argument("action")
@click.option("--reason", required=True, help="Why it may be done again. Kept in the journal.")
@store_option
@json_option
def release(run_id: str, action: str, reason: str, location: str, as_json: bool) -> None:
    """Free the key of an action that succeeded or failed, as when a payment later bounced.

    ACTION is its id, its idempotency key, or a label that only it has. The agent's next call with
    that key is a new action and is sent, even if the agent is only repeating itself after a
    restart. The old action stays in the record and still counts for the policy. A shared action is
    freed for every run in its scope. A release cannot be taken back.

    \b
    Example:
      onceward release -s agent.db po-42 pay:R --reason "the bank returned ch_81"

    Exit codes: 0 released, 1 refused because it is running, in doubt or unsent, 2 error.
    """
    if not reason.strip() or not scalars.is_unicode(reason):
        raise click.BadParameter("say in text why it may be done again", param_hint="--reason")
    with opened(location, "write") as store:
        try:
            report = resolution.release(store, run_id, action, reason)
        except Denied as denial:
            refuse(str(denial))
    if as_json:
        emit_json(report)
        return
    display.action(report)
    if not report["changed"]:
        note("It was released already, so nothing was recorded.")
