"""Output that is safe on a terminal. Names and values come from models, so they stay text."""

from __future__ import annotations

import json
from typing import Any

import click


def plain(text: str) -> str:
    """One line of `text`, with controls, invisible characters and bidi overrides as escapes."""
    if text.isprintable():
        return text
    return "".join(
        each if each.isprintable() else each.encode("unicode_escape").decode() for each in text
    )


def emit_json(value: Any) -> None:
    """Print one line of JSON. It is pure ASCII, so it reads the same under every locale."""
    click.echo(json.dumps(value, allow_nan=False, separators=(",", ":")))
