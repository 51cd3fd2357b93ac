"""What the commands that work on a store have in common."""

from __future__ import annotations

import contextlib
import re
import time
from collections.abc import Iterator
from typing import NoReturn

import click

from onceward.cli.output import plain
from onceward.store import Store, open_store
from onceward.store.backend import Mode

EXIT_NO = 1
"""The command worked, and its answer needs attention: a doubt, a finding or a refusal."""

_AGE = re.compile(r"(\d{1,9})([smhdw])", re.ASCII)
_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}

store_option = click.option(
    "--store",
    "-s",
    "location",
    metavar="STORE",
    required=True,
    envvar="ONCEWARD_STORE",
    show_envvar=True,
    help="A SQLite file or a postgresql:// URL.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one line of JSON.")
prefix_option = click.option("--prefix", default="", help="Only runs whose id starts with this.")


def moment_ago(ctx: click.Context, param: click.Parameter, age: str | None) -> int | None:
    """An age such as `30d`, as the time that long ago in microseconds."""
    if age is None:
        return None
    match = _AGE.fullmatch(age)
    if match is None:
        raise click.BadParameter("give a whole number and a unit of s, m, h, d or w, such as 30d")
    return time.time_ns() // 1000 - int(match[1]) * _UNIT_SECONDS[match[2]] * 10**6


@contextlib.contextmanager
def opened(location: str, mode: Mode = "read") -> Iterator[Store]:
    store = open_store(location, mode)
    try:
        yield store
    finally:
        store.close().result()


def note(message: str) -> None:
    click.echo(plain(message), err=True)


def refuse(message: str) -> NoReturn:
    note(f"onceward: refused: {message}")
    raise click.exceptions.Exit(EXIT_NO)
