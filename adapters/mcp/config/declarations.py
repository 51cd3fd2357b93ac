"""The file's workflow and policy, as the values that `Proxy.run` takes.

Their schema is that of scenario files. TOML adds three short forms to it: a step with a name, an
order of more than two calls, and a list of clauses in place of `all`. And since its calls have
arguments and times, it also has the clauses that look at those.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

from pydantic import Field

import onceward
from onceward.adapters.mcp.config.settings import Amount, Names, Seconds, duration
from onceward.files import workflows
from onceward.files.faults import Fault, Path, shown, validate
from onceward.files.workflows import Form, Name, ResultForm, WorkflowReader

_COMBINATORS: dict[str, Callable[..., Any]] = {
    "seq": onceward.seq,
    "par": onceward.par,
    "choice": onceward.one_of,
}


class ArgumentUse(NamedTuple):
    """The clause at `place` reads `argument` in the calls that have `label`."""

    argument: str
    label: str
    place: Path


class _StepForm(Form):
    step: Name
    name: Name | None = None


class _ChainedResult(Form):
    calls: list[Name]
    order: list[list[Name]] | None = None


class _ChainedResults(Form):
    results: list[_ChainedResult]


class _Counting(Form):
    """What a count or a sum is kept for."""

    per: Names = Field(default_factory=list)
    within: Seconds | None = None
    shared: bool = False

    def options(self) -> dict[str, Any]:
        return {"per": self.per or None, "within": duration(self.within), "shared": self.shared}


class _AtMostForm(workflows.AtMostForm, _Counting):
    pass


class _BudgetForm(_Counting):
    budget: Amount
    argument: Name
    of: list[Name]
    credit: bool = False

    def options(self) -> dict[str, Any]:
        return super().options() | {"credit": self.credit}


class _BeforeForm(workflows.BeforeForm):
    same: Names = Field(default_factory=list)


_POLICY_FORMS: dict[str, type[Form]] = {
    **workflows.POLICY_FORMS,
    "at_most": _AtMostForm,
    "budget": _BudgetForm,
    "before": _BeforeForm,
}


class Declarations(WorkflowReader[Any]):
    """Builds both, and notes where each label stands, to hold it against the upstream's tools."""

    leaves: ClassVar = {**WorkflowReader.leaves, "step": ("name",)}

    def __init__(self, workflow: Any, policy: Any) -> None:
        self.labels: dict[str, Path] = {}
        self.arguments: list[ArgumentUse] = []
        self.workflow = None if workflow is None else self.read(workflow, ("workflow",))
        parts = enumerate(policy) if isinstance(policy, list) else [(None, policy)]
        self.policy = [
            self._clause(form, path)
            for n, part in parts
            for _, form, path in workflows.clauses_in(
                part, ("policy",) if n is None else ("policy", n), _POLICY_FORMS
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
        arguments: list[str] = []
        match form:
            case _AtMostForm(of=labels, per=arguments):
                clause = _built(path, onceward.at_most, form.at_most, *labels, **form.options())
            case _BudgetForm(of=labels):
                parts, arguments = (form.budget, form.argument, *labels), [form.argument, *form.per]
                clause = _built(path, onceward.budget, *parts, **form.options())
            case _BeforeForm(before=labels, same=arguments):
                clause = _built(path, onceward.before, *labels, same=arguments or None)
            case workflows.ExclusiveForm(exclusive=labels):
                clause = _built(path, onceward.exclusive, *labels)
            case workflows.AutomatonForm(dfa=table):
                labels = [label for moves in table.next.values() for label in moves]
                clause = _built(path, onceward.automaton, table.start, table.next)
            case workflows.TracesForm(traces=traces):
                labels = [label for trace in traces for label in trace]
                clause = _built(path, onceward.traces, *traces)
        self._note(labels, path)
        self.arguments += (ArgumentUse(each, label, path) for each in arguments for label in labels)
        return clause


def _built(path: Path, make: Callable[..., Any], *parts: Any, **options: Any) -> Any:
    try:
        return make(*parts, **options)
    except (TypeError, ValueError, onceward.OncewardError) as error:
        raise Fault(str(error), path) from None
