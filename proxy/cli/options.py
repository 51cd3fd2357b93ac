"""What the commands that work on a store have in common."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from datetime import timedelta
from typing import NoReturn

import click

from onceward.cli.output import plain
from onceward.runtime import clock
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


def _seconds(text: str) -> int:
    match = _AGE.fullmatch(text)
    if match is None:
        raise click.BadParameter("give a whole number and a unit of s, m, h, d or w, such as 30d")
    return int(match[1]) * _UNIT_SECONDS[match[2]]


def moment_ago(ctx: click.Context, param: click.Parameter, age: str | None) -> int | None:
    """An age such as `30d`, as the time that long ago in microseconds."""
    return None if age is None else clock.now_us() - _seconds(age) * 10**6


def length_of_time(ctx: click.Context, param: click.Parameter, text: str) -> timedelta:
    try:
        return timedelta(seconds=_seconds(text))
    except OverflowError:
        raise click.BadParameter("that is too long a time") from None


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
