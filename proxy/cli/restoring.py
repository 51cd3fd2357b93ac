"""`accept`: go on with a store that is older than it was, as after a restore from a backup."""

from __future__ import annotations

import sys

import click

from onceward.cli.display import say
from onceward.cli.options import note, opened, refuse, store_option
from onceward.store.errors import LostCommits


@click.command()
@store_option
@click.option("--yes", is_flag=True, help="Do not ask: the lost calls may be sent again.")
def accept(location: str, yes: bool) -> None:
    """Go on with a SQLite store that has lost commits.

    A store is refused once it lacks the last entry that was committed to it, as after a restore
    from a backup or with a damaged log. This lifts the refusal, and repairs nothing. First make
    sure that no agent will redo the work that was done since the store's last entry.

    \b
    Example:
      onceward accept --store agent.db

    Exit codes: 0 the store can be used, 1 refused because it was not confirmed, 2 error.
    """
    try:
        with opened(location) as store:
            store.runs(limit=1).result()
    except LostCommits as error:
        note(str(error))
    else:
        say("The store is not known to have lost any commit. Nothing was changed.")
        return
    if not yes:
        if sys.stdin is None or not sys.stdin.isatty():
            refuse("going on without the lost commits takes --yes")
        if not click.confirm("Go on without them?", err=True):
            refuse("nothing was changed")
    with opened(location, "write") as store:
        store.accept_lost_commits().result()
    say("Accepted. The store can be used as it is.")
