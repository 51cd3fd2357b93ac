"""`audit`, `copy`, `prune` and `erase`: looking after a store."""

from __future__ import annotations

import sys
from collections import Counter
from typing import get_args

import click

from onceward.admin import copying, erasing, journals, pruning, reports
from onceward.admin.audit import Auditor, Finding
from onceward.cli import display
from onceward.cli.display import counted, say
from onceward.cli.options import (
    EXIT_NO,
    json_option,
    moment_ago,
    note,
    opened,
    prefix_option,
    refuse,
    store_option,
)
from onceward.cli.output import emit_json
from onceward.errors import Denied
from onceward.runtime.entries import shown
from onceward.store import Store
from onceward.store.interface import SHARED_PREFIX

_PROTECTION = (
    "Deleting a run ends its protection: if its id is opened again, every call is new and is sent "
    "again, under a new idempotency key."
)


@click.command()
@click.argument("run_ids", metavar="[RUN]...", nargs=-1)
@store_option
@prefix_option
@json_option
@click.pass_context
def audit(
    ctx: click.Context, run_ids: tuple[str, ...], location: str, prefix: str, as_json: bool
) -> None:
    """Check the journals for damage and wrong decisions.

    It checks that no entry or stored value was changed, that each call and edit kept to the policy
    and the workflow and had the consent that it needed, and that turns, releases and withdrawals
    fit the entries before them. With no run and no prefix, it also checks the keys, budgets and
    approvals that runs share.

    \b
    Example:
      onceward audit --store agent.db

    Exit codes: 0 all is sound, 1 there are findings, 2 error.
    """
    if run_ids and prefix:
        raise click.UsageError("give run ids or --prefix, not both")
    findings: list[Finding] = []
    totals = {"runs": 0, "entries": 0, "decisions": 0}
    with opened(location) as store, display.progress("Auditing", "entries") as advance:
        if not run_ids:
            store.check_files().result()
        auditor = Auditor(store, advance)
        named = ((name, journals.summary(store, name)) for name in dict.fromkeys(run_ids))
        found = (
            journals.summaries(store, prefix=prefix) if prefix else journals.every_journal(store)
        )
        every = ((run.id, run) for run in found)
        for name, listed in named if run_ids else every:
            if result := auditor.audit(name, listed):
                findings += result.findings
                totals["runs"] += not name.startswith(SHARED_PREFIX)
                totals["entries"] += result.entries
                totals["decisions"] += result.decisions
            elif run_ids:
                raise journals.no_such_run(store, name)
    if as_json:
        emit_json({**totals, "findings": [each._asdict() for each in findings]})
    else:
        for each in findings:
            say(f"{each.run}, entry {each.position}: {each.check}: {each.message}")
        say(
            f"Audited {counted(totals['runs'], 'run')}, "
            f"{counted(totals['entries'], 'entry', 'entries')} and "
            f"{counted(totals['decisions'], 'decision')}: "
            f"{counted(len(findings), 'finding') if findings else 'all is sound'}."
        )
    ctx.exit(EXIT_NO if findings else 0)


@click.command()
@store_option
@click.option(
    "--to",
    "destination",
    metavar="STORE",
    required=True,
    envvar="ONCEWARD_TARGET",
    show_envvar=True,
    help="The store to copy into. It is made if there is none.",
)
@click.option("--final", is_flag=True, help="For a move: fail if the source is still in use.")
@json_option
@click.pass_context
def copy(ctx: click.Context, location: str, destination: str, final: bool, as_json: bool) -> None:
    """Copy every run to another store, and verify the copy.

    Run it again to resume, or to bring a backup up to date. A run whose history differs in the
    target is left alone, unless the source has pruned that history and begun a new one. A copy
    knows nothing of later calls, so agents that use it would send them again: before a move, stop
    the agents and copy with --final.

    \b
    Example:
      onceward copy --store agent.db --to backup.db

    Exit codes: 0 copied and verified, 1 a run differs or is damaged, or with --final the source is
    in use, 2 error.
    """
    outcomes = Counter(dict.fromkeys(get_args(copying.CopyResult), 0))
    added, erased = 0, False
    problems, running = [], []
    with opened(location) as source, opened(destination, "create") as target:
        if str(source) == str(target):
            raise click.UsageError("the source and the target are the same store")
        source.check_files().result()  # A damaged index could hide a whole run from the copy.
        with display.progress("Copying", "runs") as advance:
            for each in copying.copy(source, target):
                advance()
                outcomes[each.outcome] += not each.run.startswith(SHARED_PREFIX)
                erased |= each.erased
                added += each.entries
                if each.message:
                    name = shown(each.run)
                    problems.append({"run": name, "kind": each.outcome, "why": each.message})
                if each.running:
                    running.append({"run": each.run, "actions": each.running})
        if erased:
            target.scrub().result()
        left_out = {problem["run"] for problem in problems}
        behind = [run for run in map(shown, copying.behind(source, target)) if run not in left_out]
    if as_json:
        report = {"problems": problems, "running": running, "behind": behind}
        emit_json({"runs": outcomes, "entries_added": added, **report})
    else:
        for problem in problems:
            say(f"{problem['run']}: not copied: {problem['why']}")
        tally = ", ".join(f"{number:,} {outcome}" for outcome, number in outcomes.items() if number)
        say(f"Runs: {tally or 'none'}. Added {counted(added, 'entry', 'entries')}.")
    if any(problem["kind"] == "different" for problem in problems):
        note(
            "The target does not protect what was not copied. If agents have used both stores, "
            "check what each has sent. For a whole backup, copy to a new store."
        )
    if running:
        note(
            f"Actions were running in {counted(len(running), 'run')}. The copy cannot see their "
            "senders' locks, so it shows them in doubt. Do not resolve or recover them there: "
            "copy again once they have ended."
        )
    if behind:
        note(f"{counted(len(behind), 'run')} moved on during the copy. Copy again to catch up.")
    ctx.exit(EXIT_NO if problems or (final and (running or behind)) else 0)


@click.command()
@store_option
@click.option(
    "--older-than",
    metavar="AGE",
    required=True,
    callback=moment_ago,
    help="How long ago a run's last entry must be, such as 90d. Units: s, m, h, d, w.",
)
@prefix_option
@click.option("--dry-run", is_flag=True, help="Only say what would be deleted.")
@click.option("--yes", is_flag=True, help="Do not ask: these runs will never be opened again.")
@json_option
def prune(
    location: str, older_than: int, prefix: str, dry_run: bool, yes: bool, as_json: bool
) -> None:
    """Delete old finished runs, which ends their protection.

    If a deleted run's id is opened again, every call in it is sent again. A run is kept if it has
    an action that is running, in doubt or unsent, an unfinished workflow, an open fork, a call
    that waits for approval or a shared key that is in force, or if it changes meanwhile. Shared
    budgets keep what a deleted run has spent, and their old entries are summed up in one.

    \b
    Example:
      onceward prune --store agent.db --older-than 90d --dry-run

    Exit codes: 0 done, 1 refused because it was not confirmed, 2 error.
    """
    found = []
    # Opening a store to write migrates it, so that waits until there is something to delete.
    with opened(location) as store, display.progress("Looking", "runs") as advance:
        for each in pruning.candidates(store, older_than, prefix):
            advance()
            found.append(each)
        finished = sum(not each.kept_because for each in found)
        has_work = not dry_run and (finished or any(pruning.chores(store, older_than)))
    if finished:
        note(_PROTECTION)
    if finished and not dry_run and not yes:
        _confirm("delete", counted(finished, "finished run"))
    if has_work:
        with opened(location, "write") as store, display.progress("Deleting", "runs") as advance:
            candidates, found = found, []
            for each in pruning.delete(store, candidates):
                advance()
                found.append(each)
            pruning.tidy(store, older_than)
    gone = [listed for listed, why in found if not why]
    kept = [{"run": listed.id, "why": why} for listed, why in found if why]
    if as_json:
        names = [listed.id for listed in gone]
        emit_json({"would_delete" if dry_run else "deleted": names, "kept": kept})
        return
    verb = "would delete" if dry_run else "deleted"
    for listed in gone:
        last = display.clock(reports.timestamp(listed.updated_us))
        say(f"{verb} {listed.id} (last entry {last})")
    for reason in kept:
        say(f"kept {reason['run']}: {reason['why']}")
    say(f"{verb.capitalize()} {len(gone):,} of {counted(len(found), 'old run')}.")


@click.command()
@click.argument("run_ids", metavar="RUN...", nargs=-1, required=True)
@store_option
@click.option("--dry-run", is_flag=True, help="Only say what would be erased.")
@click.option("--yes", is_flag=True, help="Do not ask: these values are no longer needed.")
@json_option
@click.pass_context
def erase(
    ctx: click.Context,
    run_ids: tuple[str, ...],
    location: str,
    dry_run: bool,
    yes: bool,
    as_json: bool,
) -> None:
    """Erase runs' requests and results.

    Reasons are removed too. The runs stay protected: an equal call is refused as already done.
    Run ids, labels, digests, times and the amounts that budgets count stay. A run is refused while
    it has an action that is running or in doubt. On SQLite the whole file is rewritten, and agents
    wait for that.

    \b
    Example:
      onceward erase --store agent.db chat-81 chat-97 --dry-run

    Exit codes: 0 done, 1 a run was refused or confirmation is missing, 2 error.
    """
    with opened(location) as store:
        found = [erasing.look(store, name) for name in dict.fromkeys(run_ids)]
    erasable = sum(not each.kept_because for each in found)
    if erasable and not dry_run:
        if not yes:
            _confirm("erase", counted(erasable, "run"))
        with opened(location, "write") as store:
            found = [_erase(store, each) for each in found]
            store.scrub().result()
    gone = [each for each in found if not each.kept_because]
    kept = [each for each in found if each.kept_because]
    if as_json:
        reasons = [{"run": each.run, "why": each.kept_because} for each in kept]
        names = [each.run for each in gone]
        emit_json({"would_erase" if dry_run else "erased": names, "refused": reasons})
    else:
        for each in gone:
            verb = "would erase" if dry_run else "erased"
            say(f"{verb} {each.run} ({counted(each.values, 'stored value')})")
        for each in kept:
            note(f"onceward: refused: {each.run}: {each.kept_because}")
    ctx.exit(EXIT_NO if kept else 0)


def _erase(store: Store, run: erasing.Contents) -> erasing.Contents:
    try:
        if not run.kept_because:
            erasing.erase(store, run.run)
    except Denied as denial:
        return run._replace(kept_because=str(denial))
    return run


def _can_ask() -> bool:
    return sys.stdin is not None and sys.stdin.isatty()


def _confirm(verb: str, runs: str) -> None:
    if not _can_ask():
        refuse(f"{verb[:-1]}ing {runs} takes --yes; --dry-run lists them")
    if not click.confirm(f"{verb.capitalize()} {runs}?", err=True):
        refuse(f"nothing was {verb}d")
