"""The command. It reads its file before it imports the SDK, so that a bad one is told quickly."""

from __future__ import annotations

import asyncio
import contextlib
import json
import logging
import signal
import warnings
from collections.abc import Iterable
from typing import NoReturn

import click

from onceward import StoreError
from onceward.adapters._shared.runs import needs_extra
from onceward.adapters.mcp.config import Config, load
from onceward.files.text import BadFile

FAILED = 1
BAD_FILE = 2


@click.command(epilog="Example: onceward-mcp gateway.toml --check")
@click.argument("file")
@click.option("--check", is_flag=True, help="Check FILE, show how each tool is treated, and exit.")
@click.option("--offline", is_flag=True, help="With --check: leave the upstream alone.")
def main(file: str, check: bool, offline: bool) -> None:
    """Stand in front of the MCP server that the TOML FILE names, and make its tools run once.

    Exits 2 for a bad file, and 1 if the store, the upstream or the address cannot be used.
    """
    if offline and not check:
        raise click.UsageError("--offline goes with --check")
    logging.basicConfig(format="onceward-mcp: %(message)s", level=logging.WARNING)
    logging.getLogger(__package__).setLevel(logging.INFO)
    try:
        config = load(file)
        if offline:
            _describe(config, config.tools)
        else:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: logging.warning("%s", message)
                asyncio.run(_run(config, check))
    except BadFile as error:
        _stop(BAD_FILE, str(error))
    except (ImportError, StoreError, _Unavailable) as error:
        _stop(FAILED, str(error))


class _Unavailable(Exception):
    pass


def _stop(status: int, message: str) -> NoReturn:
    click.echo(f"onceward-mcp: {_printable(message)}", err=True)
    raise SystemExit(status)


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


async def _run(config: Config, check: bool) -> None:
    with needs_extra("mcp"):
        from onceward.adapters.mcp import gateway, link, stdio, upstream, web

    server = gateway.Gateway(config)

    async def work() -> None:
        if check:
            async with server.started(record=False):
                _describe(config, dict.fromkeys([*server.upstream.schemas, *config.tools]))
        elif config.listen:
            await web.serve(server, config.listen)
        else:
            await stdio.serve(server)

    task = asyncio.create_task(work())

    def interrupt() -> None:
        """The first signal lets calls settle. A second one ends the process at once."""
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
        task.cancel()

    for number in (signal.SIGINT, signal.SIGTERM):
        with contextlib.suppress(RuntimeError):  # On Windows, or outside the main thread.
            asyncio.get_running_loop().add_signal_handler(number, interrupt)
    try:
        await task
    except asyncio.CancelledError:
        pass
    except link.Undelivered as error:
        raise _Unavailable(f"{error}: {upstream.cause_of(error)}") from None
    except web.CannotListen as error:
        raise _Unavailable(str(error)) from None


def _describe(config: Config, tools: Iterable[str]) -> None:
    """Nothing that may hold a secret is shown."""

    def show(name: str, value: object) -> None:
        click.echo(_printable(f"{name}: {json.dumps(value, ensure_ascii=False)}"))

    show("listen", config.listen.model_dump(exclude_none=True) if config.listen else "stdio")
    show("run", config.run.model_dump(exclude_defaults=True))
    if config.run_options["workflow"] is not None:
        show("workflow", str(config.run_options["workflow"]))
    for clause in config.run_options["policy"] or ():
        show("policy", str(clause))
    for name in tools:
        tool = config.tool(name)
        show(
            f"tool {json.dumps(name, ensure_ascii=False)}",
            {"effect": tool.effect} | tool.model_dump(exclude_defaults=True),
        )
