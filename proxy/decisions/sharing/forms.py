"""Finds a shared key under the names and types that its tool used to give it.

A key's journal is named by a digest of the key's names and values. After a deploy that renames a
parameter, or changes its hint, the same order would look new to every run. So a scope keeps, for
each tool, the forms that its key has had, and a call also takes its key in each of the others.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
import itertools
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from typing import Any
from uuid import UUID

from onceward.codec import Parameters, convert
from onceward.decisions.callers.caller import Ask
from onceward.decisions.facts import Facts
from onceward.decisions.sharing.expiry import journals_of
from onceward.decisions.tool import Tool
from onceward.model.policy.guards import digest
from onceward.model.record import Record
from onceward.model.sharing.state import FORMS, Body

_READINGS = int, float, Decimal, UUID, date.fromisoformat
MAX_SPELLINGS = 32


def _known(record: Record, facts: Facts, tool: Tool) -> tuple[str, str, dict[str, list[str]]]:
    """The journal of the tool's forms, its present form, and those that the scope has met."""
    journal = FORMS + digest(record.shares.scope, tool.name)
    known = facts.shared(journal, lambda shared: dict(shared.shares.forms), False)
    return journal, digest(sorted(tool.parameters.key), tool.key_types)[:16], known


def to_note(record: Record, facts: Facts, tool: Tool) -> Body:
    """For a stake: the present form, if the scope has not met it."""
    journal, form, known = _known(record, facts, tool)
    noted = {"journal": journal, "form": form, "names": list(tool.parameters.key)}
    return {} if form in known else {"form": noted}


def former_journals(
    record: Record, facts: Facts, tool: Tool, ask: Ask, paths: Sequence[str]
) -> list[str]:
    """For the tool's key with the values that the call has at these paths, in the key's order."""
    _, form, known = _known(record, facts, tool)
    names, scope = list(tool.parameters.key), record.shares.scope

    def is_same_key(former: list[str]) -> bool:
        """A key that has moved to another of the tool's parameters is another key."""
        has_moved = any(e not in names and tool.parameters.declares(e) for e in former)
        return len(former) == len(names) and not has_moved

    formers = {tuple(each) for name, each in known.items() if name != form and is_same_key(each)}
    try:
        values = [ask.value(path) for path in paths] if formers else []
    except (LookupError, ValueError):
        return []
    found: list[str] = []
    for former in sorted(formers):
        # Parts that have kept their names keep their values. The others go by their order.
        renamed = (value for name, value in zip(names, values, strict=True) if name not in former)
        ordered = [values[names.index(name)] if name in names else next(renamed) for name in former]
        choices = itertools.product(*map(_spellings, ordered))
        for each in itertools.islice(choices, MAX_SPELLINGS):
            found += _unhinted(tool.name, former).key_identities(each)
    return journals_of(scope, tool, found)


def _spellings(value: Any) -> list[Any]:
    text = value if isinstance(value, str) else convert.text(value)
    found = [value] if text is None else [value, text]
    for read in _READINGS if text else ():
        with contextlib.suppress(ValueError, ArithmeticError):
            found += [each for each in [read(text)] if convert.text(each) == text]  # type: ignore[arg-type]
    return found


@functools.cache
def _unhinted(tool: str, key: tuple[str, ...]) -> Parameters:
    def function(**given: Any) -> None: ...

    whole = dict.fromkeys(path.partition(".")[0] for path in key)
    parameters = [inspect.Parameter(each, inspect.Parameter.KEYWORD_ONLY) for each in whole]
    function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return Parameters(function, name=tool, key=key)
