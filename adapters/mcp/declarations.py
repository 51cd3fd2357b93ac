"""The file's workflow and policy, as the values that `Proxy.run` takes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pydantic import BaseModel, ConfigDict

import onceward
from onceward.files.faults import Fault, Path, shown, suggestion, validate

_COMBINATORS: dict[str, Callable[..., Any]] = {
    "seq": onceward.seq,
    "par": onceward.par,
    "choice": onceward.one_of,
}
_FLOWS = (*_COMBINATORS, "results", "step")
_CLAUSES = ("at_most", "before", "exclusive", "traces", "dfa")


class Form(BaseModel):
    """A table of the file."""

    model_config = ConfigDict(strict=True, extra="forbid", frozen=True, defer_build=True)


class _Step(Form):
    step: str
    name: str | None = None


class _Result(Form):
    calls: list[str]
    order: list[list[str]] = []


class _Results(Form):
    results: list[_Result]


class _Automaton(Form):
    start: str
    next: dict[str, dict[str, str]]


class _Clause(Form):
    at_most: int | None = None
    of: list[str] | None = None
    before: list[str] | None = None
    exclusive: list[str] | None = None
    traces: list[list[str]] | None = None
    dfa: _Automaton | None = None


class Declarations:
    """Builds both, and notes where each label stands, to hold it against the upstream's tools."""

    def __init__(self, workflow: Any, policy: list[Any]) -> None:
        self.labels: dict[str, Path] = {}
        self.workflow = None if workflow is None else self._flow(workflow, ("workflow",))
        self.policy = [self._clause(each, ("policy", n)) for n, each in enumerate(policy)] or None

    def _build(self, path: Path, labels: list[str], make: Callable[..., Any], *parts: Any) -> Any:
        for label in labels:
            self.labels.setdefault(label, path)
        try:
            return make(*parts)
        except (TypeError, ValueError, onceward.OncewardError) as error:
            raise Fault(str(error), path) from None

    def _step(self, label: str, name: str | None, path: Path) -> Any:
        if label.endswith("*"):
            raise Fault("a step spells out its label; * is for policies", path)
        return self._build(path, [label], onceward.step, label, name)

    def _flow(self, value: Any, path: Path) -> Any:
        if isinstance(value, str):
            return self._step(value, None, path)
        if not isinstance(value, dict):
            raise Fault(f"expected a label or a table, not {shown(value)}", path)
        if "step" in value:
            form = validate(_Step, value, path)
            return self._step(form.step, form.name, path)
        if "results" in value:
            listed = validate(_Results, value, path).results
            members = [self._result(each, (*path, "results", n)) for n, each in enumerate(listed)]
            return self._build(path, [], onceward.results, *members)
        for kind in value:
            if kind not in _COMBINATORS:
                raise Fault(f"unknown field; {suggestion(kind, _FLOWS)}", (*path, kind))
        if len(value) != 1:
            raise Fault(f"give exactly one of {', '.join(_FLOWS)}", path)
        ((kind, parts),) = value.items()
        if not isinstance(parts, list):
            raise Fault(f"expected a list, not {shown(parts)}", (*path, kind))
        flows = [self._flow(part, (*path, kind, n)) for n, part in enumerate(parts)]
        return self._build(path, [], _COMBINATORS[kind], *flows)

    def _result(self, result: _Result, path: Path) -> list[Any]:
        steps = {label: self._step(label, None, path) for label in result.calls}
        for n, chain in enumerate(result.order):
            for label in chain:
                if label not in steps:
                    raise Fault(f"{shown(label)} is not among the calls", (*path, "order", n))
        return [*steps.values(), *(tuple(map(steps.get, chain)) for chain in result.order)]

    def _clause(self, value: Any, path: Path) -> Any:
        form = validate(_Clause, value, path)
        if len(form.model_fields_set.intersection(_CLAUSES)) != 1:
            raise Fault(f"give exactly one of {', '.join(_CLAUSES)}", path)
        if (form.at_most is None) != (form.of is None):
            raise Fault("at_most and of go together", path)
        if form.of is not None:
            return self._build(path, form.of, onceward.at_most, form.at_most, *form.of)
        if form.before is not None:
            if len(form.before) != 2:
                raise Fault(f"expected two labels, not {len(form.before)}", (*path, "before"))
            return self._build(path, form.before, onceward.before, *form.before)
        if form.exclusive is not None:
            return self._build(path, form.exclusive, onceward.exclusive, *form.exclusive)
        if form.dfa is not None:
            labels = [label for moves in form.dfa.next.values() for label in moves]
            return self._build(path, labels, onceward.automaton, form.dfa.start, form.dfa.next)
        traces = form.traces or []
        labels = [label for trace in traces for label in trace]
        return self._build(path, labels, onceward.traces, *traces)
