"""`approvals`, `approve`, `reject` and `revoke`: a person's answer to a call that waits for one."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from datetime import timedelta
from pathlib import Path
from typing import Any

import click

from onceward.admin import reports
from onceward.cli import EXIT_ERROR, display
from onceward.cli.options import (
    EXIT_NO,
    json_option,
    length_of_time,
    note,
    opened,
    prefix_option,
    refuse,
    store_option,
)
from onceward.cli.output import emit_json
from onceward.errors import Denied
from onceward.model.views import Approval
from onceward.model.workflow.authority import Authority
from onceward.runtime.engine import Engine
from onceward.runtime.entries import Damaged
from onceward.runtime.sharing import approvals as approving
from onceward.runtime.waiting.waiter import BLOCKING, run_blocking


def _describe(approval: Approval, state: str) -> None:
    """Nothing is abridged, since the person answers for every argument."""
    display.say(f"{approval.request_id}: {state}")
    asked = display.clock(reports.approval(approval)["asked"])
    fields = {"call": approval.text, "run": approval.run_id, "scope": approval.scope}
    display.fields(fields | {"asked": asked})


@click.command(short_help="List the calls that wait for approval.")
@store_option
@prefix_option
@json_option
@click.pass_context
def approvals(ctx: click.Context, location: str, prefix: str, as_json: bool) -> None:
    """List the calls that wait for approval, oldest first, with their exact arguments.

    \b
    Example:
      onceward approvals --store agent.db

    Exit codes: 0 nothing waits, 1 something does, 2 the store or a run cannot be read.
    """
    damaged: list[Damaged] = []
    with opened(location) as store:
        found = run_blocking(
            approving.waiting(BLOCKING, Engine(store, None), prefix, damaged.append)
        )
    if as_json:
        unread: dict[str, list[dict[str, str]]] = {}
        for damage in damaged:
            unread.setdefault(damage.state, []).append({"message": str(damage)})
        emit_json({"approvals": list(map(reports.approval, found)), **unread})
    elif found or not damaged:
        for each in found:
            _describe(each, "waiting")
            display.say()
        waiting = f"{display.counted(len(found), 'call')} waiting. Answer with approve or reject."
        display.say(waiting if found else "Nothing waits for approval.")
    for damage in damaged:
        note(f"onceward: {damage}")
    ctx.exit(EXIT_ERROR if damaged else EXIT_NO if found else 0)


def _answer(
    location: str,
    answer: Callable[[Engine], Coroutine[Any, Any, Approval]],
    state: str,
    as_json: bool,
) -> None:
    with opened(location, "write") as store:
        try:
            approval = run_blocking(answer(Engine(store, None)))
        except ValueError as error:
            raise click.UsageError(str(error)) from None
        except Denied as denial:
            refuse(str(denial).replace("overrule=True", "--overrule"))
    if as_json:
        emit_json(reports.approval(approval) | {"status": state, "queued": approval.queued})
    else:
        _describe(
            approval,
            state + (", and queued" + " for a worker" * (not approval.note)) * approval.queued,
        )
    if approval.note:
        note(f"onceward: {approval.note}")


@click.command()
@click.argument("request_id", metavar="REQUEST")
@click.option("--by", metavar="NAME", help="Who approves. It is kept in the journal.")
@click.option(
    "--key",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="In place of --by, the private key of the run's authority, if it has one.",
)
@click.option(
    "--valid-for",
    metavar="TIME",
    default="1d",
    callback=length_of_time,
    help="How long the approval waits to be used; 1d by default. Units: s, m, h, d, w.",
)
@click.option("--send", is_flag=True, help="Also queue the call, for a worker to send.")
@click.option("--overrule", is_flag=True, help="Approve it although it was rejected.")
@store_option
@json_option
def approve(
    request_id: str,
    by: str | None,
    key: Path | None,
    valid_for: timedelta,
    send: bool,
    overrule: bool,
    location: str,
    as_json: bool,
) -> None:
    """Approve a call that waits.

    The agent's next call with exactly those arguments, in that run, is sent. With --send, a worker
    sends it without waiting for that.

    \b
    Example:
      onceward approve --store agent.db 5f0c2d9a41b7e863 --by dana

    Exit codes: 0 approved, 1 refused because no such request waits or the key is wrong, 2 error.
    """
    if (by is None) == (key is None):
        raise click.UsageError("give exactly one of --by and --key")

    def answer(engine: Engine) -> Coroutine[Any, Any, Approval]:
        approver = Authority.load(key) if key else by or ""
        return approving.approve(BLOCKING, engine, request_id, approver, valid_for, send, overrule)

    _answer(location, answer, "approved", as_json)


@click.command()
@click.argument("request_id", metavar="REQUEST")
@click.option("--by", metavar="NAME", required=True, help="Who rejects. It is kept in the journal.")
@click.option("--reason", default="", help="Why. The model reads this.")
@store_option
@json_option
def reject(request_id: str, by: str, reason: str, location: str, as_json: bool) -> None:
    """Reject a call that waits.

    For a day, that call is refused with the reason. A call with other arguments asks again.

    \b
    Example:
      onceward reject --store agent.db 5f0c2d9a41b7e863 --by dana --reason "refund half"

    Exit codes: 0 rejected, 1 refused because no such request waits, 2 error.
    """

    def answer(engine: Engine) -> Coroutine[Any, Any, Approval]:
        return approving.reject(BLOCKING, engine, request_id, by, reason)

    _answer(location, answer, "rejected", as_json)


@click.command()
@click.argument("request_id", metavar="REQUEST")
@click.option("--by", metavar="NAME", required=True, help="Who revokes. It is kept in the journal.")
@store_option
@json_option
def revoke(request_id: str, by: str, location: str, as_json: bool) -> None:
    """Take back an approval that has not been used.

    The call leaves the queue, and if the agent makes it again, it asks anew.

    \b
    Example:
      onceward revoke --store agent.db 5f0c2d9a41b7e863 --by dana

    Exit codes: 0 revoked, 1 refused because it is not approved or has been sent, 2 error.
    """

    def answer(engine: Engine) -> Coroutine[Any, Any, Approval]:
        return approving.revoke(BLOCKING, engine, request_id, by)

    _answer(location, answer, "revoked", as_json)
