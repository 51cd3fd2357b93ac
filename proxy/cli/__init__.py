"""The `onceward` command. A subcommand's module is imported only when it is asked for."""

from __future__ import annotations

import contextlib
import importlib
import io
import os
import re
import sys
from typing import Any

import click

from onceward.cli.output import plain
from onceward.errors import OncewardError

EXIT_ERROR = 2
EXIT_INTERRUPTED = 130
EXIT_CLOSED_PIPE = 141
"""What a shell reports for SIGPIPE, so that a cut-off answer is not taken for a verdict."""

_PASSWORD = re.compile(r"(://?[^\s:/@]*:).*(?=@)|(password\s*=\s*)\S+", re.IGNORECASE)
"""A URL typed in the wrong place is quoted back, as an unknown argument, run or file."""

_MODULES = {
    "doubts": "doubt",
    "resolve": "doubt",
    "release": "releasing",
    "approvals": "approving",
    "approve": "approving",
    "reject": "approving",
    "revoke": "approving",
    "owed": "queue",
    "cancel": "queue",
    "work": "queue",
    "runs": "looking",
    "show": "looking",
    "export": "files",
    "page": "files",
    "audit": "upkeep",
    "copy": "upkeep",
    "prune": "upkeep",
    "accept": "restoring",
    "erase": "upkeep",
    "keygen": "keys",
    "sign": "keys",
    "hooks": ".adapters.hooks.cli",
    "replay": "scenarios",
    "check": "scenarios",
    "verify": "scenarios",
}
"""Each command, in the order of `--help`, with the module that defines it under that name."""


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = importlib.import_module(f".{_MODULES[cmd_name]}", __name__)
        command: click.Command = getattr(module, cmd_name)
        return command

    def main(self, *args: Any, **kwargs: Any) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        return super().main(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            try:
                return super().invoke(ctx)
            finally:
                if sys.stdout is not None:
                    sys.stdout.flush()
        except BrokenPipeError:
            _discard_output()
            ctx.exit(EXIT_CLOSED_PIPE)
        except (KeyboardInterrupt, click.Abort):
            click.echo("onceward: interrupted", err=True)
            ctx.exit(EXIT_INTERRUPTED)
        except click.UsageError as error:
            raise click.UsageError(_one_line(error.format_message()), error.ctx) from None
        except (OncewardError, OSError) as error:
            click.echo(f"onceward: {_one_line(_cause(error))}", err=True)
            if isinstance(error, OSError) and error.filename is None:
                _discard_output()
            ctx.exit(EXIT_ERROR)


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    return str(error)


def _one_line(message: str) -> str:
    joined = " ".join(line.strip() for line in message.split("\n"))
    return plain(_PASSWORD.sub(r"\1\2***", joined))


def _discard_output() -> None:
    """Python flushes stdout again at exit, and would report the same failure as a crash."""
    with contextlib.suppress(OSError, ValueError, AttributeError), open(os.devnull, "wb") as null:
        os.dup2(null.fileno(), sys.stdout.fileno())


def _show_version(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted:
        from importlib import metadata

        try:
            click.echo(f"onceward {metadata.version('onceward')}")
        except metadata.PackageNotFoundError:
            click.echo("onceward (not installed, so its version is unknown)")
        ctx.exit()


@click.group(
    cls=_Commands, name="onceward", context_settings={"help_option_names": ["-h", "--help"]}
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version and exit.",
)
def main() -> None:
    """Inspect and operate onceward's stores, and check scenario files.

    Each command has --help, with an example and its exit codes. Exit code 2 always means that the
    command could not do its work, and says why on stderr.
    """
