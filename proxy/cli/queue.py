"""`owed`, `cancel` and `work`: see what the queue holds, withdraw an item, and be a worker."""

from __future__ import annotations

import functools
import importlib
import logging
import os
import signal
import sys
import threading
from typing import Any

import anyio
import click

from onceward.admin import reports
from onceward.api.proxy import Proxy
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
from onceward.errors import Denied, OncewardError
from onceward.runtime.engine import Site
from onceward.runtime.entries import Damaged
from onceward.runtime.queue import agenda, listing
from onceward.runtime.waiting.waiter import AWAITING, BLOCKING, run_blocking


@click.command(short_help="List the calls that are owed, and why each waits.")
@store_option
@prefix_option
@json_option
@click.pass_context
def owed(ctx: click.Context, location: str, prefix: str, as_json: bool) -> None:
    """List the calls that the queue has yet to see through, oldest first, and why each waits.

    A doubt is listed here once a worker has taken it up. `doubts` lists them all.

    \b
    Example:
      onceward owed --store agent.db

    Exit codes: 0 nothing is owed, 1 something is, 2 the store or a run cannot be read.
    """
    damaged: list[Damaged] = []
    with opened(location) as store:
        look = listing.owed(BLOCKING, Site(lambda: store), prefix, damaged.append, has_tools=False)
        found = list(map(reports.owed, run_blocking(look)))
    if as_json:
        emit_json({"owed": found, "damaged": [{"message": str(each)} for each in damaged]})
    elif found or not damaged:
        for each in found:
            display.say(f"{each['item']}: {display.words(each['state'])}")
            times = {
                name: display.clock(each[name]) for name in ("since", "next_try") if each[name]
            }
            fields = {"call": each["text"], "run": each["run"], "why": each["reason"]}
            display.fields(fields | {name.replace("_", " "): at for name, at in times.items()})
            display.say()
        display.say(f"{display.counted(len(found), 'call')} owed." if found else "Nothing is owed.")
    for damage in damaged:
        note(f"onceward: {damage}")
    ctx.exit(EXIT_ERROR if damaged else EXIT_NO if found else 0)


@click.command()
@click.argument("item")
@click.option("--by", metavar="NAME", required=True, help="Who cancels. It is kept in the journal.")
@store_option
@json_option
def cancel(item: str, by: str, location: str, as_json: bool) -> None:
    """Withdraw an owed call, and its approval.

    \b
    Example:
      onceward cancel --store agent.db 5f0c2d9a41b7e863 --by dana

    Exit codes: 0 cancelled, 1 refused because it is not owed, is running or is in doubt, 2 error.
    """
    with opened(location, "write") as store:
        try:
            run_blocking(listing.cancel(BLOCKING, Site(lambda: store), item, by))
        except ValueError as error:
            raise click.UsageError(str(error)) from None
        except Denied as denial:
            refuse(str(denial))
    if as_json:
        emit_json({"item": item, "status": "cancelled"})
    else:
        display.say(f"{item}: cancelled")


@click.command(short_help="Send what is owed, until stopped.")
@click.argument("target", metavar="MODULE:PROXY")
@click.option("--on-finished", metavar="MODULE:FUNCTION", help="Call this when an item ends.")
@click.option("--once", is_flag=True, help="Do what is due now, and exit.")
def work(target: str, on_finished: str | None, once: bool) -> None:
    """Send what is owed, with the tools and the store of a program's proxy.

    MODULE is looked for in the current folder too. SIGTERM or Ctrl-C lets the running items end,
    and a second one stops at once.

    \b
    Example:
      onceward work app:proxy

    Exit codes: 0 stopped or done, 2 the module or the store cannot be used.
    """
    proxy, tell = _imported(target), on_finished and _imported(on_finished)
    if not isinstance(proxy, Proxy):
        raise OncewardError(f"{target} is a {type(proxy).__name__}, and not a Proxy")
    if not proxy.tools:
        raise OncewardError(f"{target} has no tools. Name the module that declares them")
    if on_finished is not None and not callable(tell):
        raise OncewardError(f"--on-finished takes a function, which {on_finished!r} is not")
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    anyio.run(_serve, proxy, tell, once)


async def _serve(proxy: Proxy, on_finished: Any, once: bool) -> None:
    """One loop serves all the async tools, so that they can share their clients."""
    stops = signal.SIGTERM, signal.SIGINT
    stopped = threading.Event()

    def stop(*_: object) -> None:
        stopped.set()
        for each in stops:
            signal.signal(each, signal.SIG_DFL)

    async with proxy:
        if once:
            before = {each: signal.signal(each, stop) for each in stops}
            try:
                await agenda.work(AWAITING, proxy._with_tools(), on_finished, stopped.is_set)
            finally:
                for each, handler in before.items():
                    signal.signal(each, handler)
            return
        with anyio.open_signal_receiver(*stops) as signals:
            async with proxy.working(on_finished):
                note(f"onceward: working for {proxy!r}")
                await anext(signals)
                stop()


def _imported(target: str) -> Any:
    module, _, name = target.partition(":")
    if not (module and name):
        raise click.UsageError(f"{target!r} should be a module and a name in it, as in app:proxy")
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    try:
        return functools.reduce(getattr, name.split("."), importlib.import_module(module))
    except (Exception, SystemExit) as error:
        raise OncewardError(f"cannot load {target}: {type(error).__name__}: {error}") from None
