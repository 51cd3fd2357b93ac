"""`export` and `page`: a run as a file that stands alone."""

from __future__ import annotations

import errno
import json
import os
import tempfile
from collections.abc import Callable
from typing import TypeVar

import click

from onceward.admin import reports, standing
from onceward.cli import display
from onceward.cli.options import json_option, opened, store_option
from onceward.cli.output import emit_json

F = TypeVar("F", bound=Callable[..., None])

_STORE_MARKS = (b"SQLite format 3\0", b"\x37\x7f\x06\x82", b"\x37\x7f\x06\x83")
"""How a SQLite file and its log begin."""


def _output_options(default: str) -> Callable[[F], F]:
    output = click.option(
        "--output",
        "-o",
        metavar="FILE",
        default=default,
        show_default=True,
        help="The file to write, for its owner alone; - is stdout.",
    )
    force = click.option("--force", is_flag=True, help="Replace the file if it exists.")
    return lambda command: output(force(command))


@click.command()
@click.argument("run_id", metavar="RUN")
@store_option
@_output_options("-")
@json_option
def export(run_id: str, location: str, output: str, force: bool, as_json: bool) -> None:
    """Write a run's actions and whole journal as JSON.

    \b
    Example:
      onceward export --store agent.db po-42 -o po-42.json

    Exit codes: 0 written, 2 no such run, the file exists, or another error.
    """
    with opened(location) as store:
        report = reports.export(standing.read(store, run_id))
    if output != "-":
        _write(output, (json.dumps(report, indent=2) + "\n").encode(), force, run_id, as_json)
    elif as_json:
        emit_json(report)
    else:
        click.echo(json.dumps(report, indent=2))


@click.command()
@click.argument("run_id", metavar="RUN")
@store_option
@_output_options("run.html")
@json_option
def page(run_id: str, location: str, output: str, force: bool, as_json: bool) -> None:
    """Draw a run as one HTML page that needs no network.

    It shows the run's branches, turns, calls and actions in the order in which they happened. The
    file holds the run's arguments and results.

    \b
    Example:
      onceward page --store agent.db po-42 -o po-42.html

    Exit codes: 0 written, 2 no such run, the file exists, or another error.
    """
    from onceward.cli.html import render

    with opened(location) as store, display.progress("Drawing", "entries") as advance:
        html = render(standing.read(store, run_id), advance)
    if output != "-":
        _write(output, html.encode(), force, run_id, as_json)
    elif as_json:
        emit_json({"run": run_id, "html": html})
    else:
        click.echo(html.encode("ascii", "xmlcharrefreplace"))


def _write(path: str, data: bytes, force: bool, run_id: str, as_json: bool) -> None:
    """The file appears whole or not at all."""
    if os.path.lexists(path):
        _check_replaceable(path, force)
    try:
        descriptor, temporary = tempfile.mkstemp(dir=os.path.dirname(path) or ".")
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None
    try:
        with open(descriptor, "wb") as file:
            file.write(data)
        os.replace(temporary, path)
    except BaseException:
        os.unlink(temporary)
        raise
    if as_json:
        emit_json({"run": run_id, "file": path, "bytes": len(data)})
    else:
        display.say(f"Wrote {path}")


def _check_replaceable(path: str, force: bool) -> None:
    if not os.path.isfile(path) or os.path.islink(path):
        raise FileExistsError(errno.EEXIST, "it exists, and is not a plain file", path)
    with open(path, "rb") as file:
        if file.read(16).startswith(_STORE_MARKS) or path.endswith(("-wal", "-shm")):
            raise FileExistsError(errno.EEXIST, "it belongs to a database, so it is kept", path)
    if not force:
        raise FileExistsError(errno.EEXIST, "the file exists; --force replaces it", path)
