"""Holds the file against the upstream's tools, so that a misspelt name protects nothing unseen."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterator, Mapping

from onceward.adapters._shared.schema import Schema
from onceward.adapters.mcp.config.loading import Config
from onceward.adapters.mcp.config.settings import ToolSettings
from onceward.adapters.mcp.listing import Listed
from onceward.files.faults import Fault, shown

LISTED_NAMES = 20


def has_names(config: Config) -> bool:
    """Whether the settings name anything that the upstream could lack."""
    return bool(config.tools or config.labels or config.run.argument)


def treatment(config: Config, upstream: Mapping[str, Listed]) -> dict[str, ToolSettings]:
    """The settings of each tool that the upstream lists or the file names."""
    named = (name for name in config.tools if not name.endswith("*"))
    return {name: config.tool(name, upstream.get(name)) for name in (*upstream, *named)}


def warnings(config: Config, upstream: Mapping[str, Listed]) -> Iterator[str]:
    """Of settings that work, but probably not as they were meant to."""
    for name, tool in upstream.items():
        settings = config.tool(name, tool)
        if tool.needs_task:
            yield f"{shown(name)} runs only as an MCP task, so clients are not offered it"
        elif tool.is_read_only and settings.effect and settings.repeat != "always":
            yield (
                f"the upstream marks {shown(name)} read-only, but the file treats it as an effect, "
                "so a second equal call can get a stale result; give it effect = false"
            )


def check(config: Config, upstream: Mapping[str, Listed]) -> None:
    """Raises Fault."""
    tools = treatment(config, upstream)
    effects = {name: settings for name, settings in tools.items() if settings.effect}
    for name, settings in config.tools.items():
        is_found = name in upstream or (
            name.endswith("*") and any(each.startswith(name[:-1]) for each in upstream)
        )
        if not (is_found or settings.optional or name == "*"):
            raise Fault(f"the upstream has no such tool{_hint(name, upstream)}", ("tools", name))
    for name, tool in upstream.items():
        if (table := config.table_for(name)) is not None:
            check_arguments(table, tools[name], tool)
            if lookup := tools[name].reconcile:
                _check_lookup(table, name, lookup.tool, tools, upstream)
    for name, settings in config.tools.items():
        for undoer in settings.undone_by:
            if undoer not in effects:
                cause = f"no tool with an effect is named {shown(undoer)}{_hint(undoer, effects)}"
                raise Fault(cause, ("tools", name, "undone_by"))
    wanted = config.run.argument
    listed = [upstream[name].schema for name in effects if name in upstream]
    if wanted and listed and not any(schema.declares(wanted) for schema in listed):
        known = {name for schema in listed for name in schema.names}
        cause = f"no tool with an effect takes {shown(wanted)}{_hint(wanted, known)}"
        raise Fault(cause, ("run", "argument"))
    for name in sorted(effects.keys() & upstream.keys()):
        for use in config.policy_reads(name, effects[name]):
            if missing := upstream[name].schema.missing_part(use.argument):
                cause = f"{shown(name)} has no argument {shown(use.argument)}{_hint(*missing)}"
                raise Fault(cause, use.place)
    later = {name: each for name, each in config.tools.items() if each.optional and each.effect}
    for label, path in config.labels.items():
        if (table := config.table_for(label)) in later and not later[table].label:
            continue
        if any(settings.can_produce(name, label) for name, settings in effects.items()):
            continue
        if label in tools and label not in effects:
            raise Fault(f"{shown(label)} has effect = false, so its calls are not seen", path)
        known = {settings.label or name for name, settings in effects.items()}
        raise Fault(f"no tool has the label {shown(label)}{_hint(label, known)}", path)


def check_arguments(table: str, settings: ToolSettings, tool: Listed) -> None:
    """Raises Fault if the file's table names an argument that the tool does not take."""
    named = {
        "key": settings.key or [],
        "label": settings.identifying,
        "ignore": settings.ignore,
        "approval": settings.deciding,
        "idempotency_key": [settings.hidden] if settings.hidden else [],
    }
    which = "the tool" if table == tool.name else shown(tool.name)
    for option, paths in named.items():
        for path in paths:
            if missing := tool.schema.missing_part(path):
                cause = f"{which} has no argument {shown(path)}{_hint(*missing)}"
                raise Fault(cause, ("tools", table, option))


def _check_lookup(
    table: str,
    name: str,
    lookup: str,
    tools: Mapping[str, ToolSettings],
    upstream: Mapping[str, Listed],
) -> None:
    settings, schema = tools[name], upstream[name].schema
    if lookup not in upstream:
        cause = f"the upstream has no such tool{_hint(lookup, upstream)}"
    elif tools[lookup].effect:
        cause = f"{shown(lookup)} is called freely, so it must have effect = false"
    elif schema.output and _shape(schema) != _shape(upstream[lookup].schema):
        cause = f"its result stands in for that of {shown(name)}, but its output schema differs"
    elif (
        settings.repeat
        and settings.hidden
        and not upstream[lookup].schema.declares(settings.hidden)
    ):
        cause = f"with repeat, it must take the idempotency key as {shown(settings.hidden)}"
    else:
        return
    raise Fault(cause, ("tools", table, "reconcile", "tool"))


def _shape(schema: Schema) -> dict[str, object]:
    return {k: v for k, v in (schema.output or {}).items() if k not in ("title", "description")}


def _hint(word: str, known: Collection[str]) -> str:
    if close := difflib.get_close_matches(word, known, n=1):
        return f"; did you mean {shown(close[0])}?"
    if 0 < len(known) <= LISTED_NAMES:
        return f"; there are {', '.join(map(shown, sorted(known)))}"
    return ""
