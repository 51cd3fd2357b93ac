"""A scenario as the player uses it, and the `...Form` classes that validate its file's objects."""

import re
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from onceward.files.workflows import Form, Many, Name, Pair
from onceward.model.policy.policy import Policy
from onceward.model.workflow.flow import EMPTY, Flow


@dataclass(frozen=True)
class RuleFlows:
    """What a rule appends. `source` and `checkpoint` are the workflows that it may apply to."""

    left: Flow = EMPTY
    right: Flow = EMPTY
    then: Flow = EMPTY
    source: Flow | None = None
    checkpoint: Flow | None = None


@dataclass(frozen=True)
class Expect:
    """What a step should give. A field is None where the file does not say."""

    answer: str | None = None
    allowed: dict[str, list[str]] | None = None
    sent: list[str] | None = None


@dataclass(frozen=True)
class ScenarioStep:
    """One step of any kind. The fields that its kind lacks keep their defaults."""

    do: str
    branch: str | None = None
    call: str | None = None
    names: tuple[str, ...] = ()
    """The file's `as`: two names for a fork, and otherwise one or none."""
    group: str | None = None
    rule: str | None = None
    checkpoint: str | None = None
    winner: str | None = None
    consent: bool = False
    hold: str | None = None
    held: str | None = None
    policy: Policy | None = None
    rules: dict[str, RuleFlows] = field(default_factory=dict)
    crash: str | None = None
    expect: Expect = Expect()


@dataclass(frozen=True)
class Scenario:
    """One scenario, which begins on `line` of its file. Its first step alone is `start`."""

    name: str
    line: int
    workflow: Flow
    policy: Policy
    rules: dict[str, RuleFlows]
    steps: list[ScenarioStep]
    actions: dict[str, str]
    labels: dict[str, str]


_CRASH_POINT = re.compile(r"((before|after)-(commit|body)|inside-update)(:.+)?")


def _crash_point(name: str) -> str:
    if not _CRASH_POINT.fullmatch(name):
        raise ValueError(
            "a crash point is before-commit, after-commit, before-body, after-body or "
            "inside-update, perhaps followed by a colon and a detail"
        )
    return name


StepAnswer = Literal[
    "accepted",
    "rejected",
    "invalid",
    "stale",
    "new",
    "reuse",
    "retry",
    "denied",
    "crashed",
    "in_doubt",
    "too_large",
]


class RuleForm(Form):
    left: Any = None
    right: Any = None
    then: Any = None
    source: Any = None
    checkpoint: Any = None


class ScenarioForm(Form):
    name: Name | None = None
    workflow: Any
    actions: dict[Name, Name] = Field(default_factory=dict)
    labels: dict[Name, Name] = Field(default_factory=dict)
    policy: Any = None
    rules: dict[Name, RuleForm] = Field(default_factory=dict)
    steps: list[Any] = Field(default_factory=list, min_length=1)


class ExpectForm(Form):
    answer: StepAnswer | None = None
    allowed: dict[Name, Many[Name]] | None = None
    sent: Many[Name] | None = None


class StepForm(Form):
    do: str
    expect: ExpectForm | None = None


class CrashableForm(StepForm):
    crash: Annotated[Name, AfterValidator(_crash_point)] | None = None


class CallForm(CrashableForm):
    branch: Name
    call: Name


class CheckpointForm(CrashableForm):
    branch: Name
    names: Name = Field(alias="as")


class CommitForm(CrashableForm):
    held: Name


class EditForm(CrashableForm):
    hold: Name | None = None


class ExtendForm(EditForm):
    policy: Any
    rules: dict[Name, RuleForm] = Field(default_factory=dict)


class ForkForm(EditForm):
    branch: Name
    names: Pair = Field(alias="as")
    group: Name
    rule: Name | None = None


class RestoreForm(EditForm):
    branch: Name
    checkpoint: Name
    names: Name = Field(alias="as")
    rule: Name | None = None


class RestoreReplaceForm(RestoreForm):
    consent: bool = False


class RestoreLiveForm(RestoreForm):
    group: Name


class MergeForm(EditForm):
    group: Name
    names: Name = Field(alias="as")
    rule: Name | None = None


class MergeSelectForm(MergeForm):
    winner: Literal["left", "right"]
    consent: bool = False


STEP_FORMS: dict[str, type[StepForm]] = {
    "start": CrashableForm,
    "call": CallForm,
    "checkpoint": CheckpointForm,
    "fork_choice": ForkForm,
    "fork_parallel": ForkForm,
    "restore_replace": RestoreReplaceForm,
    "restore_live": RestoreLiveForm,
    "merge_select": MergeSelectForm,
    "merge_join": MergeForm,
    "extend": ExtendForm,
    "commit": CommitForm,
    "restart": StepForm,
}
