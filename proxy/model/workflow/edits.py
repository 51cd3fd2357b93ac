"""How a run's start, a checkpoint, a fork, a restore, a merge and an extension change the record.

Each function is named after its kind of journal entry, and raises `InvalidEdit` if the entry does
not apply. Those for forks, restores and merges follow Table 1 of the paper. The caller then asks
the checker whether the result is safe, and checks consent for whatever `removal` reports.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any, Literal

from onceward.errors import InvalidEdit
from onceward.model.policy.policy import Policy
from onceward.model.record import SUCCEEDED, Record, RecordedFork, SavedCheckpoint, Unseen
from onceward.model.workflow import flow as flows
from onceward.model.workflow import postfix, progress
from onceward.model.workflow.flow import EMPTY, Flow, WorkflowCall
from onceward.model.workflow.rules import RegisteredRule, WorkflowNumbering
from onceward.model.workflow.tree import Branch, Group

Body = dict[str, Any]

MAIN = "main"
START = "start"


def start(record: Record, body: Body, time_us: int) -> None:
    if record.nonce:
        raise InvalidEdit("the run has already started")
    workflow = None if body["workflow"] is None else postfix.decode(body["workflow"])
    branch = Branch(EMPTY if workflow is None else _well_formed(workflow, "the workflow"))
    policy = Policy.decode(body["policy"])
    record.writer.assign(
        record,
        nonce=body["nonce"],
        strict=body["strict"],
        authority=body["authority"],
        workflow=workflow,
        policy=policy,
        policies=(policy,),
        state=policy.start,
    )
    record.writer.assign(record.shares, scope=body.get("scope", ""))
    _register(record, body)
    _add_branch(record, MAIN, branch, {})
    record.writer.put(record.tree.parents, MAIN, "")
    record.writer.assign(record.tree, root=MAIN)
    if not record.strict:
        record.writer.put(record.checkpoints, START, SavedCheckpoint(branch, {}, 0, {}))


def extend(record: Record, body: Body, time_us: int) -> None:
    _register(record, body)
    if body["policy"] is None:
        return
    policy = Policy.decode(body["policy"])
    state = policy.after(record.log())
    if state is None:
        raise InvalidEdit("the new policy forbids what is already authorized; it may only widen")
    record.writer.assign(record, policy=policy, policies=(*record.policies, policy), state=state)
    succeeded = {action.label for action in record.actions.values() if action.status == SUCCEEDED}
    satisfied = frozenset(index for label in succeeded for index in record.satisfied_by(label))
    record.writer.assign(record, satisfied=satisfied)


def _register(record: Record, body: Body) -> None:
    for key, name in body["authorities"].items():
        record.writer.put(record.authorities, key, record.authorities.get(key, name))
    for name, fields in body["rules"].items():
        if name in record.rules:
            raise InvalidEdit(f"the rule {name!r} is already registered, and a rule never changes")
        record.writer.put(record.rules, name, RegisteredRule.decode(fields))
    declared = [call for rule in record.rules.values() for call in rule.calls()]
    declared += flows.calls(record.workflow or EMPTY)
    labels: dict[str, str] = {}
    for call in declared:
        if labels.setdefault(call.action, call.label) != call.label:
            raise InvalidEdit(
                f"the action {call.action} has two labels, {labels[call.action]} and {call.label}; "
                "give one of those steps another name"
            )
    record.writer.assign(record, labels=frozenset(labels.values()))


def checkpoint(record: Record, body: Body, time_us: int) -> None:
    branch = _branch(record, body["branch"])
    if body["name"] in record.checkpoints:
        raise InvalidEdit(f"the checkpoint name {body['name']!r} is taken")
    unseen = progress.copy(record.unseen[body["branch"]])
    saved = SavedCheckpoint(branch, unseen, record.authorized, body["counts"], body.get("turn", ""))
    request = body.get("request", "")
    saved = saved._replace(head=record.conversations.head, request=request, at=record.position)
    record.writer.put(record.checkpoints, body["name"], saved)


def fork_choice(record: Record, body: Body, time_us: int) -> None:
    _fork(record, body, "choice")


def fork_parallel(record: Record, body: Body, time_us: int) -> None:
    _fork(record, body, "parallel")


def _fork(record: Record, body: Body, kind: Literal["choice", "parallel"]) -> None:
    old = body["branch"]
    source = _branch(record, old)
    _fresh(record, body["left"], body["right"], body["group"])
    rule = _rule(record, body, source.flow)
    pending = {call.name for call in flows.calls(source.flow)}
    waits = tuple((action, free & pending) for action, free in source.waits)
    for name, part in ((body["left"], rule.left), (body["right"], rule.right)):
        added = _introduce(record, part, rule, pending)
        authority = source.authority if added is EMPTY else rule.authority
        arm = Branch(flows.sequence([source.flow, added]), waits, authority)
        _add_branch(record, name, arm, progress.copy(record.unseen[old]))
    progress.close(record, old)
    record.tree.graft(old, body["group"], Group(kind, body["left"], body["right"]))
    opened = RecordedFork(f"fork_{kind}", body["name"], body["rule"], body["left"], body["right"])
    record.writer.put(record.forks, body["group"], _by_whom(opened, body))
    _finish(record, body["group"])


def _by_whom(fork: RecordedFork, body: Body) -> RecordedFork:
    return fork._replace(ordinal=body.get("turn", ""), request=body.get("request", ""))


def restore_replace(record: Record, body: Body, time_us: int) -> None:
    """With `rewind`, a conversation has gone back, and handles on the old branch go with it."""
    if record.conversations.head or "rewind" in body:
        progress.save_turn(record, body.get("counts", {}))
    _restore(record, body)
    name, saved = body["checkpoint"], record.checkpoints[body["checkpoint"]]
    record.writer.assign(record.conversations, head=saved.head)
    if "rewind" in body:
        record.writer.put(record.tree.successors, body["branch"], body["restored"])
    record.writer.put(record.checkpoints, name, saved._replace(restores=saved.restores + 1))
    progress.close(record, body["branch"])
    record.tree.replace(body["branch"], body["restored"])
    _finish(record, body["restored"])


def restore_live(record: Record, body: Body, time_us: int) -> None:
    old, restored, group = body["branch"], body["restored"], body["group"]
    _fresh(record, restored, group)
    _restore(record, body)
    record.tree.graft(old, group, Group("parallel", old, restored))
    opened = RecordedFork(
        "restore_live", body["name"], body["rule"], old, restored, body["checkpoint"]
    )
    record.writer.put(record.forks, group, _by_whom(opened, body))
    _finish(record, group)


def _restore(record: Record, body: Body) -> None:
    source = _branch(record, body["branch"])
    saved = record.checkpoints.get(body["checkpoint"])
    if saved is None:
        known = _listing(record.checkpoints)
        raise InvalidEdit(f"there is no checkpoint {body['checkpoint']!r}; the run has {known}")
    _fresh(record, body["restored"])
    _rule(record, body, source.flow, saved.branch.flow)
    unseen = progress.copy(saved.unseen)
    # The restored branch has not seen what was authorized after the checkpoint.
    since = itertools.takewhile(
        lambda each: each.order >= saved.authorized, reversed(record.actions.values())
    )
    for action in reversed(list(since)):
        unseen.setdefault(action.tool, {})[action.id] = True
    _add_branch(record, body["restored"], saved.branch, unseen)


def merge_select(record: Record, body: Body, time_us: int) -> None:
    name, side = body["group"], body["winner"]
    group = _group(record, name, "choice")
    if group.selected not in ("", side):
        raise InvalidEdit(
            f"the {group.selected} arm of {name} has made progress, so the {side} arm cannot win"
        )
    winner = group.arm(side)
    progress.close(record, group.right if side == "left" else group.left)
    record.tree.replace(name, winner)
    record.writer.put(record.tree.successors, name, record.tree.entry(winner))
    _merge(record, body, winner, side)


def merge_join(record: Record, body: Body, time_us: int) -> None:
    name = body["group"]
    group = _group(record, name, "parallel")
    record.writer.put(record.tree.groups, name, group._replace(kind="join"))
    heads = record.tree.heads(name)
    unseen = progress.unseen_by_all(record, heads)
    for head in heads:
        record.writer.put(record.unseen, head, progress.copy(unseen))
    _merge(record, body, name, "both")


def _merge(record: Record, body: Body, kept: str, merged: str) -> None:
    """Add the merge's own branch, whose `then` steps start once `kept` has finished."""
    after = body["merged"]
    _fresh(record, after)
    rule = _rule(record, body, record.tree.flow(kept))
    branch = Branch(_introduce(record, rule.then, rule, set()), (), rule.authority)
    _add_branch(record, after, branch, {})
    record.tree.graft(kept, "\0" + after, Group("then", kept, after))
    opened = record.forks[body["group"]]._replace(merged=merged)
    record.writer.put(record.forks, body["group"], opened)
    _finish(record, kept)


def removal(record: Record, kind: str, body: Body) -> tuple[Flow, set[str]]:
    """The steps that a valid edit gives up, and who must consent. Ask before applying it."""
    tree = record.tree
    if kind == "restore_replace" and tree.branches[body["branch"]].flow is not EMPTY:
        node = body["branch"]
    elif kind == "merge_select" and record.requires_results:
        node = tree.groups[body["group"]].arm("right" if body["winner"] == "left" else "left")
    else:
        return EMPTY, set()
    removed = tree.flow(node)
    owners = {call.authority for call in flows.calls(removed)}
    owners = owners or {tree.branches[head].authority for head in tree.heads(node)}
    return removed, {owner or record.authority for owner in owners}


def _finish(record: Record, node: str) -> None:
    if flaw := record.remaining().flaw:
        raise InvalidEdit(f"the edited workflow would be ill-formed: {flaw}")
    progress.release_barriers(record, node)


def _add_branch(record: Record, name: str, branch: Branch, unseen: Unseen) -> None:
    record.writer.put(record.tree.branches, name, branch)
    record.writer.put(record.unseen, name, unseen)


def _branch(record: Record, name: str) -> Branch:
    tree = record.tree
    if name not in tree.branches or not tree.is_current(name):
        current = _listing(tree.heads(tree.root))
        raise InvalidEdit(f"{name!r} is not a current branch; the run has {current}")
    return tree.branches[name]


def _group(record: Record, name: str, kind: str) -> Group:
    opened = record.forks.get(name)
    if opened is None:
        raise InvalidEdit(f"there is no fork {name!r}")
    if opened.merged:
        raise InvalidEdit(f"the fork {opened.name!r} is already merged")
    if not record.tree.is_current(name):
        raise InvalidEdit(f"the fork {opened.name!r} is no longer part of the current workflow")
    group = record.tree.groups[name]
    if group.kind != kind:
        fitting = "merge_select" if group.kind == "choice" else "merge_join"
        raise InvalidEdit(f"{opened.name!r} is a {group.kind} fork, which takes {fitting}")
    return group


def _fresh(record: Record, *names: str) -> None:
    for name in names:
        if name in record.tree or names.count(name) > 1:
            raise InvalidEdit(f"the name {name!r} is taken")


def _rule(record: Record, body: Body, source: Flow, saved: Flow | None = None) -> RegisteredRule:
    name = body["rule"]
    if name is None:
        return RegisteredRule()
    rule = record.rules.get(name)
    if rule is None:
        raise InvalidEdit(f"there is no rule {name!r}; the run has {_listing(record.rules)}")
    shapes = WorkflowNumbering()
    for role, stated, actual in (
        ("source", rule.source, source),
        ("checkpoint", rule.checkpoint, saved),
    ):
        if stated is not None and (
            actual is None or shapes.number(stated) != shapes.number(actual)
        ):
            found = "the edit has none" if actual is None else f"it is {actual}"
            raise InvalidEdit(f"the rule {name!r} applies to the {role} {stated}, but {found}")
    return rule


def _introduce(record: Record, part: Flow, rule: RegisteredRule, taken: set[str]) -> Flow:
    """The steps that a rule adds, marked with its authority and renamed if a name is `taken`."""
    used = taken | {call.name for call in flows.calls(_well_formed(part, "the rule"))}

    def renamed(call: WorkflowCall) -> WorkflowCall:
        name = call.name
        if name in taken:
            if record.strict:
                raise InvalidEdit(f"the rule adds the call {name}, which is still pending")
            name = next(n for i in itertools.count(2) if (n := f"{name}~{i}") not in used)
            used.add(name)
        return flows.call(name, call.action, call.label, rule.authority)

    return flows.replace_calls(part, renamed)


def _well_formed(flow: Flow, what: str) -> Flow:
    if flaw := flows.ill_formed(flow):
        raise InvalidEdit(f"{what} is ill-formed: {flaw}")
    return flow


def _listing(names: Iterable[str]) -> str:
    shown = [repr(name) for name in itertools.islice(names, 11)]
    return ", ".join([*shown[:10], "..."] if len(shown) > 10 else shown) or "none"
