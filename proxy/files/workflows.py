"""How a workflow and a policy are written, in scenario files and in the gateway's file alike.

This module checks their shape and locates faults. What is built from them is up to each reader.
"""

from __future__ import annotations

import abc
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Generic, NotRequired, TypeVar

from pydantic import BaseModel, ConfigDict, Field, StringConstraints
from typing_extensions import TypedDict

from onceward.files.faults import (
    MAX_NESTING_LEVELS,
    Fault,
    Path,
    shown,
    suggestion,
    too_deep,
    validate,
)

OPERATORS = ("seq", "par", "choice")

_T = TypeVar("_T")
Name = Annotated[str, StringConstraints(strict=True, min_length=1, pattern=r"^[^\x00]*$")]
StateName = Annotated[str, StringConstraints(strict=True, pattern=r"^[^\x00]*$")]
Many = Annotated[list[_T], Field(fail_fast=True)]
Pair = Annotated[list[Name], Field(min_length=2, max_length=2)]


class Form(BaseModel):
    """An object in a file. Workflows and policies nest, so they are walked and not declared."""

    model_config = ConfigDict(strict=True, extra="forbid", defer_build=True)


class _NameForm(Form):
    name: Name


class ResultForm(TypedDict):
    """A file may list thousands, and a dict is quicker to make than a model."""

    calls: Many[Name]
    order: NotRequired[Many[Pair]]


class _ResultsForm(Form):
    results: Many[ResultForm]


class AtMostForm(Form):
    at_most: int = Field(ge=0, lt=2**63)
    of: Many[Name]


class BeforeForm(Form):
    before: Pair


class ExclusiveForm(Form):
    exclusive: Many[Name]


class TracesForm(Form):
    traces: Many[Many[Name]]


class _TableForm(Form):
    start: StateName
    next: dict[StateName, dict[Name, StateName]]


class AutomatonForm(Form):
    dfa: _TableForm


class _AllForm(Form):
    all: list[Any]


POLICY_FORMS: dict[str, type[Form]] = {
    "at_most": AtMostForm,
    "before": BeforeForm,
    "exclusive": ExclusiveForm,
    "traces": TracesForm,
    "dfa": AutomatonForm,
    "all": _AllForm,
}
"""Each kind of clause, by the field that marks it."""


class WorkflowReader(abc.ABC, Generic[_T]):
    """Walks a workflow without recursion, and has a subclass make a term of each part.

    A Fault that a subclass raises has a path from the part that it was given.
    """

    leaves: ClassVar[Mapping[str, tuple[str, ...]]] = {"results": ()}
    """The objects that hold no further workflow: the field that marks each, and its other ones."""

    _root: Path = ()
    _open: list[tuple[str, list[Any], list[_T]]]
    """The operators that are being read, each with its operands and the terms made so far."""

    @abc.abstractmethod
    def call(self, name: str) -> _T: ...

    @abc.abstractmethod
    def combine(self, operator: str, terms: list[_T]) -> _T:
        """operator: one of `OPERATORS`."""

    @abc.abstractmethod
    def results(self, results: list[ResultForm]) -> _T: ...

    def leaf(self, kind: str, value: dict[str, Any]) -> _T:
        return self.results(validate(_ResultsForm, value, ()).results)

    @property
    def place(self) -> Path:
        """Of the part that is being read."""
        inner = (step for kind, _, made in self._open[1:] for step in (kind, len(made)))
        return (*self._root, *inner)

    def read(self, root: Any, path: Path) -> _T:
        """Raises Fault."""
        self._root, self._open = path, [("", [root], [])]
        stack, call = self._open, self.call
        operator, operands, made = stack[0]
        try:
            while len(stack) > 1 or not made:
                if len(made) == len(operands):
                    stack.pop()
                    term = self.combine(operator, made)
                    operator, operands, made = stack[-1]
                    made.append(term)
                elif type(value := operands[len(made)]) is str:
                    if not value or not value.isprintable():
                        _check_name(value)
                    made.append(call(value))
                elif (kind := self._kind(value)) in self.leaves:
                    made.append(self.leaf(kind, value))
                elif len(stack) > MAX_NESTING_LEVELS:
                    raise too_deep()
                else:
                    operator, operands, made = kind, value[kind], []
                    stack.append((operator, operands, made))
        except Fault as fault:
            raise Fault(fault.cause, (*self.place, *fault.path)) from None
        return made[0]

    def _kind(self, value: Any) -> str:
        if type(value) is not dict:
            raise Fault(f"a workflow is a call's name or an object, not {shown(value)}")
        kinds = (*OPERATORS, *self.leaves)
        found: list[str] = [key for key in value if key in kinds]
        for key in value:
            if key not in kinds and not any(key in self.leaves.get(each, ()) for each in found):
                raise Fault(f"unknown field; {suggestion(key, kinds)}", (key,))
        if len(found) != 1:
            raise Fault(f"a workflow has exactly one of the fields {', '.join(kinds)}")
        if found[0] in OPERATORS and type(value[found[0]]) is not list:
            raise Fault(f"expected a list, not {shown(value[found[0]])}", (found[0],))
        return found[0]


def _check_name(name: str) -> None:
    try:
        validate(_NameForm, {"name": name}, ())
    except Fault as fault:
        raise Fault(fault.cause) from None


def clauses_in(
    root: Any, path: Path, forms: Mapping[str, type[Form]] = POLICY_FORMS
) -> Iterator[tuple[dict[str, Any], Form, Path]]:
    """Each clause of a policy, in order: as written, as its form, and its place. Raises Fault."""
    pending = [(root, path, 0)]
    while pending:
        value, where, depth = pending.pop()
        if value is None:
            continue
        kind = _policy_kind(value, where, forms)
        form = validate(forms[kind], value, where)
        if kind != "all":
            yield value, form, where
        elif depth == MAX_NESTING_LEVELS:
            raise too_deep(where)
        else:
            parts = [(part, (*where, kind, i), depth + 1) for i, part in enumerate(value[kind])]
            pending += reversed(parts)


def _policy_kind(value: Any, path: Path, forms: Mapping[str, type[Form]]) -> str:
    if type(value) is not dict:
        advice = '; several go in {"all": [...]}' if type(value) is list else ""
        raise Fault(f"a policy is an object or null, not {shown(value)}{advice}", path)
    kinds: list[str] = [key for key in value if key in forms]
    if len(kinds) == 1:
        return kinds[0]
    if kinds:
        raise Fault(f'{kinds[0]} and {kinds[1]} are two policies; put them in "all"', path)
    for key in value:
        if not any(key in form.model_fields for form in forms.values()):
            raise Fault(f"unknown field; {suggestion(key, forms)}", (*path, key))
    raise Fault(f"a policy has one of the fields {', '.join(forms)}", path)
