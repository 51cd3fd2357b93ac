"""What the upstream says of its tools. Any part may be missing or of the wrong type."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from onceward.adapters._shared.schema import Schema

Json = dict[str, Any]


def table(parent: Mapping[str, Any] | None, name: str) -> Json:
    """The JSON object under that name, or an empty one."""
    found = parent.get(name) if parent else None
    return found if isinstance(found, dict) else {}


class Listed:
    """One entry of `tools/list`."""

    def __init__(self, entry: Json) -> None:
        self.entry = entry
        self.name: str = entry["name"]
        self.schema = Schema(table(entry, "inputSchema"), table(entry, "outputSchema") or None)
        hints = table(entry, "annotations")
        self.is_read_only = hints.get("readOnlyHint") is True
        self.is_idempotent = hints.get("idempotentHint") is True
        self.needs_task = table(entry, "execution").get("taskSupport") == "required"
        """It can only be run as an MCP task, and the gateway offers none."""


def tools_in(page: Json) -> list[Listed]:
    """The tools on one page of the list."""
    entries = page.get("tools")
    return [
        Listed(entry)
        for entry in (entries if isinstance(entries, list) else ())
        if isinstance(entry, dict) and isinstance(entry.get("name"), str)
    ]
