"""The stored form of a workflow term."""

from __future__ import annotations

import copyreg
from typing import Any

from onceward.model.workflow.flow import (
    BUILDERS,
    Choice,
    Flow,
    Par,
    Pomset,
    Results,
    Seq,
    WorkflowCall,
    call,
    family,
    fold,
    tag_of,
)


def encode(flow: Flow) -> list[Any]:
    """A JSON list in which each group follows its parts, so that it is flat at any depth."""
    items: list[Any] = []

    def fields(each: WorkflowCall) -> list[str]:
        return [each.name, each.action, each.label, each.authority]

    def emit(term: Flow, parts: list[None]) -> None:
        if isinstance(term, WorkflowCall):
            items.append(["call", *fields(term)])
        elif isinstance(term, Results):
            members = [
                [[fields(each) for each in member.calls], sorted(map(list, member.order))]
                for member in term.members
            ]
            items.append(["results", members])
        else:
            items.append([tag_of(term), len(parts)])

    fold(flow, emit)
    return items


def decode(items: list[Any]) -> Flow:
    """The inverse of `encode`."""
    values: list[Flow] = []
    for tag, *fields in items:
        if tag == "call":
            values.append(call(*fields))
        elif tag == "results":
            values.append(
                family(
                    Pomset(
                        tuple(call(*each) for each in listed), frozenset((a, b) for a, b in order)
                    )
                    for listed, order in fields[0]
                )
            )
        else:
            split = len(values) - fields[0]
            values[split:] = [BUILDERS[tag](values[split:])]
    return values[0]


# A term is pickled in its stored form, so that loading it interns it again, at any depth.
for _kind in (WorkflowCall, Seq, Par, Choice, Results):
    copyreg.pickle(_kind, lambda term: (decode, (encode(term),)))
