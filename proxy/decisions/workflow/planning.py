"""What an edit means where a handle stands, and where the handle goes next."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from onceward import edits
from onceward.decisions.callers.memory import Memory
from onceward.decisions.callers.place import Fork, Place, PlaceView
from onceward.decisions.facts import Facts
from onceward.decisions.workflow import judging, rerun
from onceward.decisions.workflow.definition import Definition, was_held
from onceward.decisions.workflow.labels import is_correction
from onceward.errors import InvalidEdit
from onceward.model.names import checked_name
from onceward.model.record import Event, Record, RecordedFork
from onceward.model.views import Checkpoint
from onceward.model.workflow import consent, declare
from onceward.model.workflow.declare import Rule

P = TypeVar("P", bound=Place)

_KINDS: dict[type, str] = {
    edits.ForkChoice: "fork_choice",
    edits.ForkParallel: "fork_parallel",
    edits.RestoreReplace: "restore_replace",
    edits.RestoreLive: "restore_live",
    edits.MergeSelect: "merge_select",
    edits.MergeJoin: "merge_join",
    edits.Extend: "extend",
}

_Forking = edits.ForkChoice | edits.ForkParallel | edits.RestoreLive


class EditPlan(NamedTuple, Generic[P]):
    event: Event | None
    """None when the record already holds the edit."""
    arrive: Callable[[], Fork[P] | None]
    """Moves the handle, once the event is committed."""
    signers: consent.GivenConsent = ()


def kind_of(edit: object) -> str:
    if type(edit) not in _KINDS:
        raise TypeError(f"expected one of onceward.edits, not {type(edit).__name__}")
    return _KINDS[type(edit)]


def judged(handle: P, record: Record, facts: Facts, edit: edits.Edit) -> EditPlan[P]:
    given = consent.given(getattr(edit, "consent", None))
    try:
        plan = plan_for(handle, record, edit)
        if plan.event is None:
            return plan
        event = judging.judge(handle.run_id, record, facts, plan.event, given + plan.signers)
        return plan._replace(event=event)
    except (InvalidEdit, judging.Unsafe):
        if isinstance(edit, _Forking) and (again := _made_before(handle, record, edit)):
            return again
        raise


def plan_for(handle: P, record: Record, edit: edits.Edit) -> EditPlan[P]:
    check_outside_plans(handle, kind_of(edit))
    node = handle.locate(record)
    if isinstance(edit, _Forking):
        return _fork(handle, record, node, edit)
    if isinstance(edit, edits.RestoreReplace):
        return _restore(handle, record, node, edit)
    if isinstance(edit, edits.Extend):
        return _extend(record, node, edit)
    return _merge(handle, record, node, edit)


def check_outside_plans(handle: Place, what: str) -> None:
    if handle.plan:
        raise InvalidEdit(f"{what} cannot be done inside a plan; do it before, or after `keep`")


def check_live(record: Record, node: str) -> None:
    if not record.tree.is_current(node):
        raise InvalidEdit(
            f"this handle's branch {node} was replaced or dropped, so it can only fetch its "
            "earlier results; open the run again to continue"
        )


def only_branch(record: Record, node: str) -> str:
    check_live(record, node)
    heads = record.tree.heads(node)
    if len(heads) > 1:
        raise InvalidEdit(
            f"this takes one branch, but the handle spans {', '.join(heads)}; use fork.left or "
            "fork.right, or merge first. run.forks() gives the open forks"
        )
    return heads[0]


def _rule_name(record: Record, rule: str | Rule | None) -> str | None:
    if not isinstance(rule, Rule):
        return rule if rule is None else checked_name(rule, "a rule's name")
    wanted = declare.registered(rule, "given")
    for name, registered in record.rules.items():
        if registered == wanted:
            return name
    raise InvalidEdit("the rule is not registered; pass it in rules= to proxy.run or run.extend")


def checkpoint_name(handle: Place, record: Record, checkpoint: Checkpoint | str) -> str:
    if not isinstance(checkpoint, Checkpoint):
        own = own_checkpoint(handle, record, checked_name(checkpoint, "a checkpoint's name"))
        return own if own in record.checkpoints else checkpoint
    if checkpoint.run_id != handle.run_id:
        raise InvalidEdit(f"the checkpoint belongs to the run {checkpoint.run_id!r}")
    return checkpoint.name


def own_checkpoint(handle: Place, record: Record, name: str) -> str:
    """The name under which the handle's request keeps a checkpoint, if another has taken this one.

    A handler gives the same name for every message, and must not go back to an earlier message.
    """
    saved, request = record.checkpoints.get(name), handle.opening.request
    is_anothers = saved and request and saved.request not in ("", request)
    return f"{name} ({request})" if is_anothers else name


def _memory_at(record: Record, name: str | None, present: Memory) -> Memory:
    saved = None if name is None else record.checkpoints.get(name)
    return present.copy() if saved is None else present.at(record, saved.counts)


def _restore(handle: P, record: Record, node: str, edit: edits.RestoreReplace) -> EditPlan[P]:
    name = checkpoint_name(handle, record, edit.checkpoint)
    memory, saved = _memory_at(record, name, handle.memory), record.checkpoints.get(name)

    def go_back() -> None:
        handle.memory.become(memory)
        handle.left_request |= saved is not None and saved.request != handle.opening.request
        handle.opening.restores[name] += 1

    if rerun.has_restored(handle, record, name):
        return EditPlan(None, go_back)
    branch, restored = only_branch(record, node), f"{name}@{record.position + 1}"

    def arrive() -> None:
        go_back()
        handle.node, handle.restored = restored if node == branch else node, True

    body = {"branch": branch, "checkpoint": name, "restored": restored}
    return EditPlan(
        Event("restore_replace", body | {"rule": _rule_name(record, edit.rule)}), arrive
    )


def _wanted(handle: Place, record: Record, edit: _Forking) -> tuple[str, str | None, str | None]:
    saved = (
        checkpoint_name(handle, record, edit.checkpoint)
        if isinstance(edit, edits.RestoreLive)
        else None
    )
    return kind_of(edit), _rule_name(record, edit.rule), saved


def _made(opened: RecordedFork) -> tuple[str, str | None, str | None]:
    return opened.kind, opened.rule, opened.checkpoint


def _fork(handle: P, record: Record, node: str, edit: _Forking) -> EditPlan[P]:
    kind, rule, saved = wanted = _wanted(handle, record, edit)
    position = record.position + 1
    name = group = f"fork-{position}"
    ordinal = ""
    if edit.name is None:
        ordinal = rerun.ordinal(handle, record, "fork")
        if rerun.is_due(handle, record) and (again := _made_before(handle, record, edit)):
            return again
    else:
        name, group = checked_name(edit.name, "a fork's name"), f"{edit.name}@{position}"
        if earlier := rerun.named_fork(handle, record, name):
            if is_open := rerun.is_open(record, earlier):
                check_live(record, node)
            elsewhere = is_open and not record.tree.encloses(node, earlier)
            if elsewhere or _made(record.forks[earlier]) != wanted:
                raise InvalidEdit(f"the name {name!r} belongs to another fork")
            return resume(handle, record, earlier)

    branch = only_branch(record, node)
    left, right = f"{name}.left@{position}", f"{name}.right@{position}"
    body: dict[str, Any] = {"branch": branch, "group": group, "name": name, "rule": rule}
    if ordinal:
        body["turn"] = ordinal
    if handle.opening.request:
        body["request"] = handle.opening.request
    if saved is None:
        body |= {"left": left, "right": right}
    else:
        body |= {"checkpoint": saved, "restored": right}
        left = branch
    right_memory = _memory_at(record, saved, handle.memory)

    def arrive() -> Fork[P]:
        handle.node = group if node == branch else node
        if ordinal:
            rerun.take(handle, ordinal)
        return _arms(handle, group, name, left, right, right_memory)

    return EditPlan(Event(kind, body), arrive)


def resume(handle: P, record: Record, group: str) -> EditPlan[P]:
    opened, operands = record.forks[group], record.tree.groups[group]
    left, right = record.tree.entry(operands.left), record.tree.entry(operands.right)
    right_memory = _memory_at(record, opened.checkpoint, handle.memory)

    def arrive() -> Fork[P]:
        fork = _arms(handle, group, opened.name, left, right, right_memory)
        if opened.merged:
            fork.left.finished = fork.right.finished = handle.finished | {group}
        return fork

    return EditPlan(None, arrive)


def _arms(handle: P, group: str, name: str, left: str, right: str, right_memory: Memory) -> Fork[P]:
    opening = handle.opening
    memories = opening.forks.setdefault(
        group, {"left": handle.memory.copy(), "right": right_memory}
    )
    fork = Fork(
        name,
        handle.sibling(left, memories["left"], (group, "left")),
        handle.sibling(right, memories["right"], (group, "right")),
    )
    for arm in fork.left, fork.right:
        arm.restored, arm.finished = handle.restored, handle.finished
        arm.left_request = handle.left_request
    return fork


def open_forks(record: Record, node: str) -> list[str]:
    forks = record.forks
    return [each for each in record.tree.current(node) if each in forks and not forks[each].merged]


def _made_before(handle: P, record: Record, edit: _Forking) -> EditPlan[P] | None:
    """Resume the fork that an earlier run of this program made at this point, if there is one."""
    group = rerun.earlier_fork(handle, record, edit.name)
    if group is None:
        return None
    opened, node = record.forks[group], handle.locate(record)
    if rerun.is_open(record, group) and not record.tree.encloses(node, group):
        return None
    if handle.arm is None and not record.tree.is_current(node):
        return None
    if _made(opened) != _wanted(handle, record, edit):
        return None
    resumed = resume(handle, record, group)

    def arrive() -> Fork[P] | None:
        if opened.ordinal:
            rerun.take(handle, opened.ordinal)
        return resumed.arrive()

    return EditPlan(None, arrive)


def _arm(view: object, handle: Place) -> tuple[str, str]:
    arm = view._own if isinstance(view, PlaceView) else None
    if arm is None or arm.arm is None or arm.opening.nonce != handle.opening.nonce:
        raise InvalidEdit("expected a fork of this run, and for a winner its .left or .right")
    return arm.arm


def _group(handle: Place, record: Record, fork: Fork[PlaceView] | str) -> str:
    if not isinstance(fork, str):
        return _arm(getattr(fork, "left", None), handle)[0]
    named = [group for group, opened in record.forks.items() if opened.name == fork]
    if not named:
        raise InvalidEdit(f"there is no fork {fork!r}")
    return named[-1]


def _merge(
    handle: P, record: Record, node: str, edit: edits.MergeSelect | edits.MergeJoin
) -> EditPlan[P]:
    tree, opening = record.tree, handle.opening
    group, kept = _group(handle, record, edit.fork), "both"
    opened = record.forks[group]
    body = {
        "group": group,
        "merged": f"{opened.name}.merged@{record.position + 1}",
        "rule": _rule_name(record, edit.rule),
    }
    if isinstance(edit, edits.MergeSelect):
        of, kept = (
            (group, str(edit.winner))
            if edit.winner in ("left", "right")
            else _arm(edit.winner, handle)
        )
        if of != group:
            raise InvalidEdit(f"the winner is not an arm of the fork {opened.name!r}")
        body["winner"] = kept
    repeated = opened.merged == kept and group not in opening.merged
    inside = tree.encloses(group, node)
    if not repeated and not opened.merged:
        check_live(record, node)
        if tree.is_current(group) and not inside and not tree.encloses(node, group):
            raise InvalidEdit(f"the fork {opened.name!r} belongs to another branch")

    def arrive() -> None:
        arms = opening.forks.pop(group, {})
        opening.merged.add(group)
        handle.memory.join(memory for side, memory in arms.items() if kept in (side, "both"))
        if inside and not repeated:
            handle.node = group

    return EditPlan(None if repeated else Event(kind_of(edit), body), arrive)


def _extend(record: Record, node: str, edit: edits.Extend) -> EditPlan[Any]:
    check_live(record, node)
    given = declare.by_name(edit.rules)
    new_rules = {
        name: rule
        for name, rule in given.items()
        if record.rules.get(name) != declare.registered(rule, name)
    }
    added = Definition.declared(policy=edit.policy, rules=new_rules)
    held = added.policy and was_held(added.policy, (*record.policies[1:], record.policy))
    if added.policy and held and not is_correction(record, added.policy):
        added = added._replace(policy=None)
    if added.policy is None and not added.rules:
        return EditPlan(None, lambda: None)
    signers = tuple(each for each in added.authorities if declare.key_of(each) != record.authority)
    return EditPlan(added.extension(), lambda: None, signers)
