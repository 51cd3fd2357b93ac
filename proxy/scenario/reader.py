"""From a scenario file to scenarios. An ill-formed workflow is read: a step answers for it."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import Any

from onceward.files import faults
from onceward.files.faults import MAX_NESTING_LEVELS, Fault, Path, shown, suggestion, validate
from onceward.files.text import BadFile, read_text
from onceward.model import flow
from onceward.model.flow import Call, Flow, Pomset
from onceward.model.policy import Policy
from onceward.scenario import schema
from onceward.scenario.schema import Expect, RuleFlows, Scenario, ScenarioStep

_OPERATORS: dict[str, Callable[[Iterable[Flow]], Flow]] = {
    "seq": flow.sequence,
    "par": flow.parallel,
    "choice": flow.choice,
}
_FLOW_KINDS = (*_OPERATORS, "results")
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
    if name.lower().endswith((".json", ".jsonl")):
        return name.lower().endswith(".jsonl")
    first, _, rest = text.strip().partition("\n")
    return first.rstrip().endswith("}") and rest.lstrip().lstrip("\ufeff").startswith("{")


def _parse(text: str, name: str, source: str, line: int) -> Scenario:
    try:
        start = line + text.count("\n", 0, max(text.find("{"), 0))
        return _scenario(faults.parse_json(text), name, start)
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


class _Flows(dict[str, Call]):
    """Reads the workflows of one scenario, and holds each call by its name."""

    def __init__(self, actions: dict[str, str], labels: dict[str, str]) -> None:
        self._actions = actions
        self._labels = labels

    def __missing__(self, name: str) -> Call:
        action = self._actions.get(name, name)
        made = self[name] = flow.call(name, action, self._labels.get(action, action))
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

    def read(self, root: Any, path: Path) -> Flow:
        # The operators that are open, each with its operands and the terms made of them so far.
        stack: list[tuple[str, list[Any], list[Flow]]] = []
        operator, operands = "", [root]
        made: list[Flow] = []
        try:
            while stack or not made:
                if len(made) == len(operands):
                    term = _OPERATORS[operator](made)
                    operator, operands, made = stack.pop()
                    made.append(term)
                    continue
                value = operands[len(made)]
                if type(value) is str:
                    if not value or not value.isprintable():
                        _check_name(value)
                    made.append(self[value])
                elif (kind := _flow_kind(value)) == "results":
                    made.append(self._family(value))
                elif len(stack) == MAX_NESTING_LEVELS:
                    raise faults.too_deep()
                else:
                    stack.append((operator, operands, made))
                    operator, operands, made = kind, value[kind], []
        except Fault as fault:
            for kind, _, done in [*stack, (operator, operands, made)][1:]:
                path = (*path, kind, len(done))
            raise Fault(fault.cause, (*path, *fault.path)) from None
        return made[0]

    def _family(self, value: Any) -> Flow:
        call = self.__getitem__
        return flow.family(
            Pomset(tuple(map(call, each["calls"])), frozenset(map(_pair, each.get("order", ()))))
            for each in validate(schema.ResultsForm, value, ()).results
        )


def _check_name(name: str) -> None:
    try:
        validate(schema.NameForm, {"name": name}, ())
    except Fault as fault:
        raise Fault(fault.cause) from None


def _flow_kind(value: Any) -> str:
    if type(value) is not dict:
        raise Fault(f"a workflow is a call's name or an object, not {shown(value)}")
    for key in value:
        if key not in _FLOW_KINDS:
            raise Fault(f"unknown field; {suggestion(key, _FLOW_KINDS)}", (key,))
    if len(value) != 1:
        raise Fault(f"a workflow has exactly one of the fields {', '.join(_FLOW_KINDS)}")
    kind: str = key
    if type(value[kind]) is not list:
        raise Fault(f"expected a list, not {shown(value[kind])}", (kind,))
    return kind


def _policy(root: Any, path: Path) -> Policy:
    clauses = []
    pending = [(root, path, 0)]
    while pending:
        value, where, depth = pending.pop()
        if value is None:
            continue
        kind = _policy_kind(value, where)
        validate(schema.POLICY_FORMS[kind], value, where)
        if kind != "all":
            clauses.append(value)
        elif depth == MAX_NESTING_LEVELS:
            raise faults.too_deep(where)
        else:
            parts = [(part, (*where, kind, i), depth + 1) for i, part in enumerate(value[kind])]
            pending += reversed(parts)
    return Policy.decode(clauses)


def _policy_kind(value: Any, path: Path) -> str:
    if type(value) is not dict:
        advice = '; several go in {"all": [...]}' if type(value) is list else ""
        raise Fault(f"a policy is an object or null, not {shown(value)}{advice}", path)
    kinds: list[str] = [key for key in value if key in schema.POLICY_FORMS]
    if len(kinds) == 1:
        return kinds[0]
    if kinds:
        raise Fault(f'{kinds[0]} and {kinds[1]} are two policies; put them in "all"', path)
    for key in value:
        if key != "of":
            raise Fault(f"unknown field; {suggestion(key, schema.POLICY_FORMS)}", (*path, key))
    raise Fault(f"a policy has one of the fields {', '.join(schema.POLICY_FORMS)}", path)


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
