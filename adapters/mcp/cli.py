"""The command. It reads its file before it imports the SDK, so that a bad one is told quickly."""

from __future__ import annotations

import asyncio
import contextlib
import json
import logging
import os
import signal
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NoReturn

import click

from onceward import StoreError
from onceward.adapters._shared.runs import needs_extra
from onceward.adapters.mcp.config import (
    Config,
    Launch,
    client_settings,
    crosscheck,
    load,
    without_file,
)
from onceward.adapters.mcp.init import CannotStart, Plan, convert
from onceward.adapters.mcp.listing import Listed
from onceward.adapters.mcp.terminal import printable, tell
from onceward.files.faults import Fault
from onceward.files.text import BadFile

FAILED = 1
BAD_FILE = 2

_HAS_DASHES = "onceward.has_dashes"
_OPTION_FOR_FIELD = {
    "store": "--store",
    "run": "--run",
    "listen": "--listen",
    "url": "--url",
    "headers": "--header",
    "timeout": "--timeout",
    "client_timeout": "--client-timeout",
}


class _Unavailable(Exception):
    pass


class _Command(click.Command):
    """A file's name stands where a subcommand's would, so `init` cannot be part of a group."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        names_a_file = os.path.isfile("init") and set(args[1:]) <= {"--check", "--offline"}
        if self is main and args[:1] == ["init"] and not names_a_file:
            with init.make_context(f"{ctx.command_path} init", args[1:]) as inner:
                init.invoke(inner)
            ctx.exit()
        ctx.meta[_HAS_DASHES] = "--" in args
        return super().parse_args(ctx, args)


@click.command(cls=_Command)
@click.argument("words", nargs=-1, metavar="FILE | -- COMMAND")
@click.option(
    "--store", metavar="STORE", help="With no FILE: a SQLite file or a postgresql:// URL."
)
@click.option("--url", metavar="URL", help="With no FILE: a server on HTTP, in place of COMMAND.")
@click.option("--header", multiple=True, metavar="'NAME: VALUE'", help="With --url: send this.")
@click.option("--run", metavar="ID", help="With no FILE: the run. By default each server has one.")
@click.option("--listen", type=int, metavar="PORT", help="With no FILE: serve HTTP on loopback.")
@click.option(
    "--timeout", type=float, metavar="SECONDS", help="With no FILE: wait this long for a reply."
)
@click.option(
    "--client-timeout",
    type=float,
    metavar="SECONDS",
    help="With no FILE: how soon a client may give up without cancelling. By default, 5.",
)
@click.option(
    "--arg", multiple=True, metavar="WORD", help="With FILE: fills { arg = 1 }, then 2, and so on."
)
@click.option("--check", is_flag=True, help="Show how each tool is treated, and exit.")
@click.option("--offline", is_flag=True, help="With --check: leave the upstream alone.")
def main(
    words: tuple[str, ...],
    store: str | None,
    url: str | None,
    header: tuple[str, ...],
    run: str | None,
    listen: int | None,
    timeout: float | None,
    client_timeout: float | None,
    arg: tuple[str, ...],
    check: bool,
    offline: bool,
) -> None:
    """Stand in front of an MCP server, so that a retry does not run a tool twice.

    \b
    onceward-mcp --store record.db -- COMMAND   go by what the server says of its tools
    onceward-mcp gateway.toml                   go by a TOML file
    onceward-mcp init SETTINGS                  write a file for each server of a client

    Exits 2 for a bad file, and 1 if the store, the upstream or the address cannot be used.
    """
    if offline and not check:
        raise click.UsageError("--offline goes with --check")
    if arg and store is not None:
        raise click.UsageError("--arg goes with a TOML file")
    has_numbers = any(each is not None for each in (listen, timeout, client_timeout))
    with _reporting():
        if store is not None:
            config = _from_options(store, words, url, header, run, listen, timeout, client_timeout)
        elif len(words) == 1 and not (url or header or run or has_numbers):
            config = load(words[0], Launch(args=arg))
        else:
            raise click.UsageError("give one TOML file, or --store record.db -- COMMAND")
        if offline:
            _describe(config, {})
        else:
            asyncio.run(_run(config, check))


@click.command(cls=_Command)
@click.argument("words", nargs=-1, required=True, metavar="SETTINGS | -- COMMAND")
@click.option("--dir", "folder", default=".", help="Where the files go. By default, here.")
@click.option("--store", help="The store that they name. By default, record.db beside them.")
@click.option("--name", help="With COMMAND: the name of the file and the run.")
@click.option("--offline", is_flag=True, help="Convert the servers without trying them.")
@click.option("--trust-urls", is_flag=True, help="Each URL is streamable HTTP, and needs no login.")
def init(
    words: tuple[str, ...],
    folder: str,
    store: str | None,
    name: str | None,
    offline: bool,
    trust_urls: bool,
) -> None:
    """Write a TOML file for each server in a client's SETTINGS, and print the new settings.

    SETTINGS is JSON, or Codex's TOML. No file is overwritten. Secrets stay in the settings,
    and out of the files.
    """
    is_command = click.get_current_context().meta[_HAS_DASHES]
    if not is_command and (len(words) > 1 or name):
        raise click.UsageError("give one file of settings, or -- COMMAND")
    with _reporting():
        settings = (
            client_settings.for_command(words, name)
            if is_command
            else client_settings.read(words[0])
        )
        plan = Plan(folder, store, offline=offline, must_start=is_command, trust_urls=trust_urls)
        is_complete = asyncio.run(convert(settings.entries, plan, rename=is_command and not name))
        click.echo(settings.text().encode(), nl=False)
    if not is_complete:
        raise SystemExit(FAILED)


@contextlib.contextmanager
def _reporting() -> Iterator[None]:
    """Everything for the operator goes to standard error, with no traceback."""
    logging.basicConfig(format="onceward-mcp: %(message)s", level=logging.WARNING)
    logging.getLogger(__package__).setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: logging.warning("%s", message)
            yield
    except BadFile as error:
        _stop(BAD_FILE, str(error))
    except (ImportError, StoreError, _Unavailable, CannotStart) as error:
        _stop(FAILED, str(error))


def _from_options(
    store: str,
    command: Sequence[str],
    url: str | None,
    headers: Sequence[str],
    run: str | None,
    port: int | None,
    timeout: float | None,
    client_timeout: float | None,
) -> Config:
    if bool(command) == bool(url):
        raise click.UsageError("--store goes with either -- COMMAND or --url")
    if len(command) == 1 and command[0].lower().endswith(".toml"):
        raise click.UsageError("a TOML file names its own store, so leave out --store")
    if headers and not (url and all(":" in each for each in headers)):
        raise click.UsageError("--header goes with --url, and takes 'NAME: VALUE'")
    upstream: dict[str, Any] = {"command": list(command), "inherit": True}
    if url:
        pairs = (each.split(":", 1) for each in headers)
        upstream = {"url": url, "headers": {name: value.strip() for name, value in pairs}}
    if timeout is not None:
        upstream["timeout"] = timeout
    fields: dict[str, Any] = {"store": store, "upstream": upstream}
    if port is not None:
        fields["listen"] = {"port": port}
    if client_timeout is not None:
        fields["client_timeout"] = client_timeout
    try:
        return without_file(fields, run)
    except Fault as fault:
        options = (_OPTION_FOR_FIELD[part] for part in fault.path[:2] if part in _OPTION_FOR_FIELD)
        raise click.UsageError(f"{next(options, 'COMMAND')}: {fault.cause}") from None


def _stop(status: int, message: str) -> NoReturn:
    tell(message)
    raise SystemExit(status)


async def _run(config: Config, check: bool) -> None:
    with needs_extra("mcp"):
        from onceward.adapters.mcp.serve import gateway, stdio, web
        from onceward.adapters.mcp.upstream import link
        from onceward.adapters.mcp.upstream.session import explained

    server = gateway.Gateway(config)

    async def work() -> None:
        if check:
            async with server.started(record=False):
                _describe(config, server.common.upstream.tools)
        elif config.listen:
            await web.serve(server, config.listen)
        else:
            await stdio.serve(server)

    task = asyncio.create_task(work())
    _stop_on_signals(task)
    try:
        await task
    except asyncio.CancelledError:
        pass
    except link.Undelivered as error:
        raise _Unavailable(explained(error)) from None
    except web.CannotListen as error:
        raise _Unavailable(str(error)) from None


def _stop_on_signals(task: asyncio.Task[None]) -> None:
    """The first signal lets calls settle. After it, only Ctrl-C ends the process at once.

    A second SIGTERM does not, since a launcher often passes on the one that its group was sent.
    """

    def stop() -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        if not task.cancelling():
            task.cancel()

    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):  # nohup
            with contextlib.suppress(RuntimeError):  # On Windows, or outside the main thread.
                asyncio.get_running_loop().add_signal_handler(number, stop)


def _describe(config: Config, upstream: Mapping[str, Listed]) -> None:
    """Nothing that may hold a secret is shown."""

    def show(name: str, value: object) -> None:
        click.echo(printable(f"{name}: {json.dumps(value, ensure_ascii=False)}"))

    show("listen", config.listen.model_dump(exclude_none=True) if config.listen else "stdio")
    show("upstream.id", config.server_id)
    show("run", config.run.model_dump(exclude_defaults=True))
    if config.run_options["workflow"] is not None:
        show("workflow", str(config.run_options["workflow"]))
    for clause in config.run_options["policy"] or ():
        show("policy", str(clause))
    for name, tool in (
        crosscheck.treatment(config, upstream) if upstream else config.tools
    ).items():
        show(
            f"tool {json.dumps(name, ensure_ascii=False)}",
            {"effect": tool.effect} | tool.model_dump(exclude_defaults=True),
        )
    for warning in crosscheck.warnings(config, upstream):
        tell(f"warning: {warning}")
