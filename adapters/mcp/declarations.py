"""The file's workflow and policy, as the values that `Proxy.run` takes.

Their schema is that of scenario files. TOML adds three short forms to it: a step with a name, an
order of more than two calls, and a list of clauses in place of `all`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import onceward
from onceward.files import workflows
from onceward.files.faults import Fault, Path, shown, validate
from onceward.files.workflows import Form, Name, ResultForm, WorkflowReader

_COMBINATORS: dict[str, Callable[..., Any]] = {
    "seq": onceward.seq,
    "par": onceward.par,
    "choice": onceward.one_of,
}


class _StepForm(Form):
    step: Name
    name: Name | None = None


class _ChainedResult(Form):
    calls: list[Name]
    order: list[list[Name]] | None = None


class _ChainedResults(Form):
    results: list[_ChainedResult]


class Declarations(WorkflowReader[Any]):
    """Builds both, and notes where each label stands, to hold it against the upstream's tools."""

    leaves: ClassVar = {**WorkflowReader.leaves, "step": ("name",)}

    def __init__(self, workflow: Any, policy: Any) -> None:
        self.labels: dict[str, Path] = {}
        self.workflow = None if workflow is None else self.read(workflow, ("workflow",))
        parts = enumerate(policy) if isinstance(policy, list) else [(None, policy)]
        self.policy = [
            self._clause(form, path)
            for n, part in parts
            for _, form, path in workflows.clauses_in(
                part, ("policy",) if n is None else ("policy", n)
            )
        ] or None

    def call(self, name: str, step_name: str | None = None) -> Any:
        if name.endswith("*"):
            raise Fault("a step spells out its label; * is for policies")
        self._note([name], self.place)
        return _built((), onceward.step, name, step_name)

    def combine(self, operator: str, terms: list[Any]) -> Any:
        return _built((), _COMBINATORS[operator], *terms)

    def leaf(self, kind: str, value: dict[str, Any]) -> Any:
        if kind == "step":
            form = validate(_StepForm, value, ())
            return self.call(form.step, form.name)
        listed = validate(_ChainedResults, value, ()).results
        return self.results([{"calls": each.calls, "order": each.order or []} for each in listed])

    def results(self, results: list[ResultForm]) -> Any:
        members = []
        for number, result in enumerate(results):
            steps = {label: self.call(label) for label in result["calls"]}
            for n, chain in enumerate(result["order"]):
                if strays := [label for label in chain if label not in steps]:
                    path = ("results", number, "order", n)
                    raise Fault(f"{shown(strays[0])} is not among the calls", path)
            chains = (tuple(map(steps.get, chain)) for chain in result["order"])
            members.append([*steps.values(), *chains])
        return _built((), onceward.results, *members)

    def _note(self, labels: Iterable[str], path: Path) -> None:
        for label in labels:
            self.labels.setdefault(label, path)

    def _clause(self, form: Form, path: Path) -> Any:
        match form:
            case workflows.AtMostForm(of=labels):
                clause = _built(path, onceward.at_most, form.at_most, *labels)
            case workflows.BeforeForm(before=labels):
                clause = _built(path, onceward.before, *labels)
            case workflows.ExclusiveForm(exclusive=labels):
                clause = _built(path, onceward.exclusive, *labels)
            case workflows.AutomatonForm(dfa=table):
                labels = [label for moves in table.next.values() for label in moves]
                clause = _built(path, onceward.automaton, table.start, table.next)
            case workflows.TracesForm(traces=traces):
                labels = [label for trace in traces for label in trace]
                clause = _built(path, onceward.traces, *traces)
        self._note(labels, path)
        return clause


def _built(path: Path, make: Callable[..., Any], *parts: Any, **options: Any) -> Any:
    try:
        return make(*parts, **options)
    except (TypeError, ValueError, onceward.OncewardError) as error:
        raise Fault(str(error), path) from None
