"""Loads the SQL under sql/: named queries, and one migration per format version."""

from __future__ import annotations

import functools
import re
from importlib.resources import files

from .errors import StoreError

FORMAT_VERSION = 3


@functools.cache
def queries(dialect: str) -> dict[str, str]:
    """Each statement of a dialect's queries.sql, by the name in the comment above it."""
    text = (files(__package__) / "sql" / dialect / "queries.sql").read_text("utf-8")
    parts = re.split(r"^-- name: (\w+)\n", text, flags=re.MULTILINE)
    return {
        name: re.sub(r"^--.*\n", "", statement, flags=re.MULTILINE).strip().removesuffix(";")
        for name, statement in zip(parts[1::2], parts[2::2], strict=True)
    }


@functools.cache
def migrations(dialect: str, source: int = 0, target: int = FORMAT_VERSION) -> str:
    """The script that takes a database from one format to another. An empty one has format 0."""
    folder = files(__package__) / "sql" / dialect
    names = sorted(file.name for file in folder.iterdir() if re.match(r"\d+_.*\.sql$", file.name))
    return "\n".join((folder / name).read_text("utf-8") for name in names[source:target])


def check_version(location: str, version: int) -> None:
    """Refuse a store in a format that this release does not know."""
    if version > FORMAT_VERSION:
        raise StoreError(
            f"the store {location} has format {version}, which is newer than the format "
            f"{FORMAT_VERSION} of this release: upgrade onceward"
        )
    if version < 1:
        raise StoreError(f"the store {location} is damaged: it has no format version")
