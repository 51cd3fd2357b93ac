"""Reads scenario files.

An ill-formed workflow is not an error in the file, since a scenario may expect its step to answer
`invalid`.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import Any

from onceward.files import faults
from onceward.files.faults import Fault, Path, shown, suggestion, validate
from onceward.files.text import BadFile, read_text
from onceward.files.workflows import ResultForm, WorkflowReader, clauses_in
from onceward.model.policy.policy import Policy
from onceward.model.workflow import flow
from onceward.model.workflow.flow import Flow, Pomset, WorkflowCall
from onceward.scenario import schema
from onceward.scenario.schema import Expect, RuleFlows, Scenario, ScenarioStep

_OPERATORS: dict[str, Callable[[Iterable[Flow]], Flow]] = {
    "seq": flow.sequence,
    "par": flow.parallel,
    "choice": flow.choice,
}
_IF_MORE = "more follows the scenario; several go in a .jsonl file, one to a line"
_pair = itemgetter(0, 1)
_START = ScenarioStep("start")


def read_scenarios(path: str | os.PathLike[str]) -> list[Scenario]:
    """The scenario in a `.json` file, or those in a `.jsonl` file. Raises BadFile."""
    text = read_text(path)
    source = os.fspath(path)
    # A file's name is bytes, which need not be UTF-8.
    name = os.path.basename(source).encode(errors="replace").decode()
    if not _is_by_line(name, text):
        return [_parse(text, name, source, 1)]
    if text.lstrip().startswith(("[\n", "{\n")):
        line = text.count("\n", 0, len(text) - len(text.lstrip())) + 1
        raise BadFile(
            f"{source}, line {line}: each line of a .jsonl file is one whole scenario, with no "
            "list around them; a scenario that spans lines goes in a .json file"
        )
    # Joining files with `cat` leaves their byte-order marks at the starts of lines.
    lines = (line.lstrip("\ufeff") for line in text.split("\n"))
    found = [_parse(line, name, source, n) for n, line in enumerate(lines, 1) if line.strip()]
    if not found:
        raise BadFile(f"{source}: the file is empty")
    return found


def parse_scenario(text: str, name: str) -> Scenario:
    """The scenario in one JSON text, where `name` stands for the file's name. Raises BadFile."""
    return _parse(text, name, name, 1)


def _is_by_line(name: str, text: str) -> bool:
    """Whether the file has a scenario on each line, going by its extension or its content."""
    if name.lower().endswith((".json", ".jsonl")):
        return name.lower().endswith(".jsonl")
    first, _, rest = text.strip().partition("\n")
    return first.rstrip().endswith("}") and rest.lstrip().lstrip("\ufeff").startswith("{")


def _parse(text: str, name: str, source: str, line: int) -> Scenario:
    try:
        start = line + text.count("\n", 0, max(text.find("{"), 0))
        return _scenario(faults.parse_json(text, _IF_MORE), name, start)
    except Fault as fault:
        raise BadFile(f"{source}, {fault.describe(text, line)}") from None


def _scenario(value: Any, name: str, line: int) -> Scenario:
    if type(value) is not dict:
        raise Fault(f"a scenario is an object, not {shown(value)}")
    form = validate(schema.ScenarioForm, value, ())
    flows = _Flows(form.actions, form.labels)
    return Scenario(
        name=form.name or name,
        line=line,
        workflow=flows.read(form.workflow, ("workflow",)),
        policy=_policy(form.policy, ("policy",)),
        rules=flows.rules(form.rules, ("rules",)),
        steps=_steps(form.steps, flows) or [_START],
        actions=form.actions,
        labels=form.labels,
    )


class _Flows(WorkflowReader[Flow]):
    """Reads the workflows of one scenario, and holds each call by its name."""

    def __init__(self, actions: dict[str, str], labels: dict[str, str]) -> None:
        self._actions = actions
        self._labels = labels
        self._calls: dict[str, WorkflowCall] = {}

    def call(self, name: str) -> WorkflowCall:
        if (made := self._calls.get(name)) is None:
            action = self._actions.get(name, name)
            made = self._calls[name] = flow.call(name, action, self._labels.get(action, action))
        return made

    def rules(self, forms: dict[str, schema.RuleForm], path: Path) -> dict[str, RuleFlows]:
        return {
            name: RuleFlows(
                **{
                    part: self.read(value, (*path, name, part))
                    for part, value in vars(form).items()
                    if part in form.model_fields_set
                }
            )
            for name, form in forms.items()
        }

    def combine(self, operator: str, terms: list[Flow]) -> Flow:
        return _OPERATORS[operator](terms)

    def results(self, results: list[ResultForm]) -> Flow:
        call = self.call
        return flow.family(
            Pomset(tuple(map(call, each["calls"])), frozenset(map(_pair, each.get("order", ()))))
            for each in results
        )


def _policy(root: Any, path: Path) -> Policy:
    return Policy.decode([written for written, _, _ in clauses_in(root, path)])


def _steps(values: list[Any], flows: _Flows) -> list[ScenarioStep]:
    steps = []
    holds: set[str] = set()
    for index, value in enumerate(values):
        path = ("steps", index)
        step = _step(value, path, flows)
        if index == 0 and step.do != "start":
            raise Fault(f'the first step must be "start", not "{step.do}"', (*path, "do"))
        if index > 0 and step.do == "start":
            raise Fault('only the first step can be "start"', (*path, "do"))
        if step.held is not None and step.held not in holds:
            raise Fault(f"no earlier step holds {shown(step.held)}", (*path, "held"))
        if step.hold is not None:
            holds.add(step.hold)
        steps.append(step)
    return steps


def _step(value: Any, path: Path, flows: _Flows) -> ScenarioStep:
    if type(value) is not dict:
        raise Fault(f"a step is an object, not {shown(value)}", path)
    if "do" not in value:
        for key in value:
            if key.strip().lower() in ("do", "od", "doo", "to", "d"):
                raise Fault('unknown field; did you mean "do"?', (*path, key))
        raise Fault("this field is required", (*path, "do"))
    do = value["do"]
    if type(do) is not str or do not in schema.STEP_FORMS:
        raise Fault(f"unknown step {shown(do)}; {suggestion(do, schema.STEP_FORMS)}", (*path, "do"))
    fields = vars(validate(schema.STEP_FORMS[do], value, path))
    if names := fields.get("names"):
        fields["names"] = (names,) if type(names) is str else tuple(names)
    if (expect := fields.pop("expect")) is not None:
        fields["expect"] = Expect(expect.answer, expect.allowed, expect.sent)
    if do == "extend":
        fields["policy"] = _policy(fields["policy"], (*path, "policy"))
        fields["rules"] = flows.rules(fields["rules"], (*path, "rules"))
    return ScenarioStep(**fields)
