"""Holds the file against the upstream's tools, so that a misspelt name protects nothing unseen."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Mapping

from onceward.adapters._shared.schema import Schema
from onceward.adapters.mcp.config import Config, ToolSettings
from onceward.files.faults import Fault, shown

LISTED_NAMES = 20


def check(config: Config, schemas: Mapping[str, Schema]) -> None:
    """Raises Fault."""
    for name, settings in config.tools.items():
        if name in schemas:
            check_arguments(name, settings, schemas[name])
            if settings.reconcile:
                _check_lookup(config, name, settings.reconcile.tool, schemas)
        elif not settings.optional:
            raise Fault(f"the upstream has no such tool{_hint(name, schemas)}", ("tools", name))
    tools = {name: config.tool(name) for name in (*schemas, *config.tools)}
    effects = {name: settings for name, settings in tools.items() if settings.effect}
    wanted = config.run.argument
    listed = [schemas[name] for name in effects if name in schemas]
    if wanted and listed and not any(schema.declares(wanted) for schema in listed):
        known = {name for schema in listed for name in schema.names}
        cause = f"no tool with an effect takes {shown(wanted)}{_hint(wanted, known)}"
        raise Fault(cause, ("run", "argument"))
    for label, path in config.labels.items():
        if any(_can_produce(name, settings, label) for name, settings in effects.items()):
            continue
        if label in tools and label not in effects:
            raise Fault(f"{shown(label)} has effect = false, so its calls are not seen", path)
        known = {settings.label or name for name, settings in effects.items()}
        raise Fault(f"no tool has the label {shown(label)}{_hint(label, known)}", path)


def check_arguments(name: str, settings: ToolSettings, schema: Schema) -> None:
    named = {
        "key": settings.key or [],
        "label": settings.identifying,
        "ignore": settings.ignore,
        "idempotency_key": [settings.hidden] if settings.hidden else [],
    }
    for option, arguments in named.items():
        for argument in arguments:
            if not schema.declares(argument):
                cause = f"the tool has no argument {shown(argument)}{_hint(argument, schema.names)}"
                raise Fault(cause, ("tools", name, option))


def _check_lookup(config: Config, name: str, lookup: str, schemas: Mapping[str, Schema]) -> None:
    settings = config.tool(name)
    if lookup not in schemas:
        cause = f"the upstream has no such tool{_hint(lookup, schemas)}"
    elif config.tool(lookup).effect:
        cause = f"{shown(lookup)} is called freely, so it must have effect = false"
    elif schemas[name].output and _shape(schemas[name]) != _shape(schemas[lookup]):
        cause = f"its result stands in for that of {shown(name)}, but its output schema differs"
    elif settings.repeat and settings.hidden and not schemas[lookup].declares(settings.hidden):
        cause = f"with repeat, it must take the idempotency key as {shown(settings.hidden)}"
    else:
        return
    raise Fault(cause, ("tools", name, "reconcile", "tool"))


def _shape(schema: Schema) -> dict[str, object]:
    return {k: v for k, v in (schema.output or {}).items() if k not in ("title", "description")}


def _hint(word: str, known: Collection[str]) -> str:
    if close := difflib.get_close_matches(word, known, n=1):
        return f"; did you mean {shown(close[0])}?"
    if 0 < len(known) <= LISTED_NAMES:
        return f"; there are {', '.join(map(shown, sorted(known)))}"
    return ""


def _can_produce(name: str, settings: ToolSettings, label: str) -> bool:
    texts = [""] if settings.label else [name]
    for text, argument in settings.label_parts:
        texts[-1] += text
        if argument:
            texts.append("")
    first, *rest = texts
    if label.endswith("*"):
        return first.startswith(label[:-1]) or (bool(rest) and label.startswith(first))
    if not rest:
        return label == first
    if not label.startswith(first):
        return False
    label = label.removeprefix(first)
    for text in rest[:-1]:
        if text not in label:
            return False
        label = label[label.index(text) + len(text) :]
    return label.endswith(rest[-1])
