"""How each journal entry about an action changes the record.

Each public function is named after its kind of entry. It takes the record, whose position is
already the entry's, with the entry's body and its time. It raises `ValueError` if the entry is not
legal there, which is also how an audit finds a bad journal.
"""

from __future__ import annotations

from typing import Any

from onceward.model import identities
from onceward.model.conversations import clients, turns
from onceward.model.record import (
    FAILED,
    FINAL,
    IN_DOUBT,
    SENT,
    SUCCEEDED,
    UNSENT,
    Authorization,
    Record,
)
from onceward.model.workflow import progress

Body = dict[str, Any]

MOVES = {
    "send": ({UNSENT, IN_DOUBT, SENT}, {SENT}),
    "settle": ({SENT}, {SUCCEEDED, FAILED, UNSENT, IN_DOUBT}),
    "late": ({SENT, IN_DOUBT, UNSENT}, {SUCCEEDED}),
    "resolve": ({SENT, IN_DOUBT, UNSENT, FAILED}, {SUCCEEDED, FAILED, UNSENT}),
}
"""For each kind of entry, the statuses that an action may have before it and after it.

No entry leads away from `succeeded`, so a result is never lost and its action never runs again.
Only a person's `resolve` leads away from `failed`.
"""


def new(record: Record, body: Body, time_us: int) -> None:
    """An action is authorized and its request is sent, which the paper calls Use and Dispatch."""
    writer, name, label = record.writer, body["action"], body["label"]
    is_undoing = "undoes" in body
    state = record.state if is_undoing else record.policy.step(record.state, label)
    if state is None or name in record.actions:
        raise ValueError(f"{name} is already authorized, or the policy forbids it")
    if "turn" in body:
        turns.arrive(record, body)
    action = Authorization(
        name,
        record.authorized,
        body["tool"],
        label,
        body["digests"],
        record.position,
        body["complete"],
        time_us,
        body["attempt"],
    )
    # An undeclared call on a run's only branch selects no arm, and is out of nobody's sight.
    tree = record.tree
    alone = (body["at"] == {tree.root: None} and tree.root in tree.branches) or is_undoing
    if not alone:
        _select(record, body["at"])
    if state is not record.state:
        writer.assign(record, state=state)
    writer.put(record.actions, name, action)
    writer.put(record.unsettled, name, True)
    if "identities" in body or "#" in name or "@" in name:
        _bind(record, body)
    if "form" in body or action.tool not in record.forms:
        writer.put(record.forms, action.tool, body.get("form", ""))
    if not alone:
        progress.hide(record, action, body["at"])
        before = {head: tree.branches[head] for head, step in body["at"].items() if step}
        _advance(record, body)
        if before:
            writer.put(record.stepped, name, [(was, tree.branches[h]) for h, was in before.items()])
    if record.reopened:
        writer.drop(record.reopened, name)
    if _RARER_FIELDS.isdisjoint(body):
        return
    if "outer" in body:
        writer.put(record.outer, name, body["outer"])
    if body.get("reformed"):
        writer.put(record.reformed, action.tool, record.position)
    _sent_by(record, body)


_RARER_FIELDS = frozenset(
    (
        "turn",
        "request",
        "client",
        "tag",
        "outer",
        "reformed",
        "idempotency_key",
        "lands_us",
        "approved_for",
    )
)


def _sent_by(record: Record, body: Body) -> None:
    """Note who asked for the request that the entry sends, and under which idempotency key."""
    talk, writer, name = record.conversations, record.writer, body["action"]
    if "idempotency_key" in body:
        writer.put(record.idempotency_keys, name, body["idempotency_key"])
    if "lands_us" in body:
        writer.put(record.lands_within_us, record.actions[name].tool, body["lands_us"])
    if "turn" in body:
        turns.asked(record, body)
    elif "tag" in body:
        writer.assign(talk, unfollowed=True)
    if "turn" in body or "tag" in body or body.get("outer") in talk.made:
        writer.put(talk.made, name, True)
    if "request" in body or "outer" in body or "approved_for" in body:
        _answers(record, body)
    if "client" in body:
        clients.sent(record, name)


def _answers(record: Record, body: Body) -> None:
    """The action is now among the answers of the entry's named request, or of its outer tool.

    An inner call also belongs to every request that its outer one does, and an approved call to
    the request that asked for the approval.
    """
    talk, name, outer = record.conversations, body["action"], body.get("outer", "")
    if outer and name not in record.inner.get(outer, ()):
        progress.add(record, record.inner, outer, name, record.position)
    named = [body[field] for field in ("request", "approved_for") if field in body]
    for request in named or list(talk.made_under.get(outer, ())):
        if request not in talk.requests:
            record.writer.put(talk.requests, request, record.position)
        if request not in talk.made_under.get(name, ()):
            progress.add(record, talk.made_under, name, request, record.position)


def replay(record: Record, body: Body, time_us: int) -> None:
    """A call is answered by an action that it does not send."""
    if "turn" in body:
        turns.arrive(record, body)
        turns.asked(record, body)
    if record.actions[body["action"]].is_final:
        _answers(record, body)


def reuse(record: Record, body: Body, time_us: int) -> None:
    """A branch or a step uses an action that is already authorized, and nothing is sent."""
    replay(record, body, time_us)
    _select(record, body["at"])
    progress.reveal(record, body["action"], body["at"])
    _advance(record, body)


def _select(record: Record, branches: dict[str, str | list[str] | None]) -> None:
    for branch in branches:
        if branch not in record.tree.branches or not record.tree.is_current(branch):
            raise ValueError(f"{branch} is not a current branch")
        progress.select(record, branch)


def _advance(record: Record, body: Body) -> None:
    steps = [(branch, step) for branch, step in body["at"].items() if step is not None]
    for branch, step in steps:
        progress.advance(record, branch, step, body["action"])
    for branch in body["at"]:
        if record.tree.parents.get(branch) and branch not in record.authorized_at_close:
            progress.release_barriers(record, branch)


def _bind(record: Record, body: Body) -> None:
    """Note the identities under which later calls will find the entry's action."""
    writer, name = record.writer, body["action"]
    aliases = body.get("identities", ())
    for identity in aliases:
        if identity not in record.identities:
            writer.put(record.identities, identity, name)
    for identity in (name, *aliases):
        stem, number = identities.split_generation(identity)
        if number > record.generations.get(stem, 1):
            writer.put(record.generations, stem, number)
        if (parts := identities.split(identity)) and identity not in record.numbered.get(name, ()):
            stem, number = parts[0] + parts[1], parts[2]
            writer.append(record.numbered, name, identity)
            writer.put(record.numbers, stem, max(number, record.numbers.get(stem, 0)))


def _refile(record: Record, kind: str, action: Authorization, moved: Authorization) -> None:
    """Keep the record's lists of actions in step with a change of status."""
    writer, name, status = record.writer, action.id, moved.status
    if status in (SENT, IN_DOUBT):
        writer.put(record.unsettled, name, True)
    else:
        writer.drop(record.unsettled, name)
    if action.status == UNSENT:
        writer.drop(record.unsent[action.tool], name)
        writer.drop(record.paused, name)
    elif status == IN_DOUBT or (action.status == SENT and kind != "settle"):
        writer.put(record.doubted, name, True)
    if status == UNSENT:
        progress.add(record, record.unsent, action.tool, name, True)
    for subject in record.subjects(action) if status in FINAL or action.status in FINAL else ():
        if action.status in FINAL:
            writer.put(record.finished, subject, [n for n in record.finished[subject] if n != name])
        if status in FINAL:
            writer.append(record.finished, subject, name)
    if status == SUCCEEDED and record.stepped:
        writer.drop(record.stepped, name)


def _move(
    record: Record, kind: str, action: Authorization, moved: Authorization, time_us: int
) -> None:
    sources, targets = MOVES[kind]
    writer, name, status = record.writer, action.id, moved.status
    if action.status not in sources or status not in targets:
        raise ValueError(f"{kind} cannot take {name} from {action.status} to {status}")
    writer.put(record.actions, name, moved)
    _refile(record, kind, action, moved)
    if name in record.conversations.waiting:
        turns.ended(record, kind, moved)
    if record.conversations.last_success is not None:
        clients.moved(record, moved, time_us)
    if status == SUCCEEDED and record.policy.clauses and name not in record.plans.undoes:
        satisfied = record.satisfied_by(action.label)
        if not satisfied <= record.satisfied:
            writer.assign(record, satisfied=record.satisfied | satisfied)


def send(record: Record, body: Body, time_us: int) -> None:
    """Another attempt under the same authorization. An unsent request may be corrected."""
    action = record.actions[body["action"]]
    if "turn" in body:
        turns.arrive(record, body)
    fields: Body = {"attempt": body["attempt"], "acknowledged": False}
    if not body.get("asks"):  # Such an attempt only asks `reconcile`, so no request leaves.
        fields["last_sent_us"] = time_us
    if body.get("lost"):
        fields["attempts_maybe_running"] = (
            f"{action.attempts_maybe_running} {action.attempt}".strip()
        )
    if action.status == UNSENT:
        # Nothing before this took effect, so the action is this sender's alone, and starts now.
        fields.update(first_sent_us=time_us, resent_at=record.position)
        record.writer.drop(record.conversations.made_under, action.id)
        record.writer.drop(record.reopened, action.id)
    if "digests" in body:
        if action.status != UNSENT:
            raise ValueError(f"the request of {action.id} changed after it was sent")
        fields.update(
            digests=body["digests"], complete=body["complete"], request_at=record.position
        )
        earlier = {*record.corrected.get(action.id, "").split(), action.digests.partition(" ")[0]}
        record.writer.put(record.corrected, action.id, " ".join(sorted(earlier)))
        _bind(record, body)
    _move(record, "send", action, action._replace(status=SENT, **fields), time_us)
    _sent_by(record, body)


def settle(record: Record, body: Body, time_us: int) -> None:
    """The latest attempt has ended."""
    action = record.actions[body["action"]]
    if body["attempt"] != action.attempt:
        raise ValueError(f"{action.id} was settled by an attempt that is not its latest")
    moved = action.settled(body["status"], record.position, body.get("cause", ""))
    if moved.status == IN_DOUBT and not body.get("asks"):
        moved = moved._replace(last_sent_us=time_us)
    _move(record, "settle", action, moved, time_us)
    if body.get("paused") and moved.status == UNSENT:
        record.writer.put(record.paused, action.id, True)


def late(record: Record, body: Body, time_us: int) -> None:
    """An attempt that had been given up has reported after all.

    Its success counts if the action has no final outcome yet. It never overwrites one.
    """
    action = record.actions[body["action"]]
    others = " ".join(
        each for each in action.attempts_maybe_running.split() if each != body["attempt"]
    )
    action = action._replace(attempts_maybe_running=others)
    if body["status"] == IN_DOUBT and not body.get("asks"):
        action = action._replace(last_sent_us=time_us)
    if body["status"] == SUCCEEDED and action.status in MOVES["late"][0]:
        moved = action.settled(SUCCEEDED, record.position, body.get("cause", ""))
        _move(record, "late", action, moved._replace(attempt=body["attempt"]), time_us)
    else:
        record.writer.put(record.actions, action.id, action)


def resolve(record: Record, body: Body, time_us: int) -> None:
    """A person says what became of the action, or supplies a result that could not be stored."""
    action = record.actions[body["action"]]
    moved = action.settled(body["status"], record.position, "")
    if action.lacks_result and moved.status == SUCCEEDED:
        record.writer.put(record.actions, action.id, moved)
        _refile(record, "resolve", action, moved)
    else:
        _move(
            record,
            "resolve",
            action,
            moved._replace(attempt="", attempts_maybe_running=""),
            time_us,
        )
    if action.status == FAILED and moved.status == UNSENT:
        record.writer.put(record.reopened, action.id, True)
        record.writer.drop(record.released, action.id)
    progress.reveal(record, action.id, body["branches"])


def acknowledge(record: Record, body: Body, time_us: int) -> None:
    """The branches now know of these actions, so those no longer refuse a different request."""
    for name in body["actions"]:
        if name in record.unsettled:
            record.writer.put(
                record.actions, name, record.actions[name]._replace(acknowledged=True)
            )
        if body.get("host"):  # The adapters of format 1 wrote such entries too, for a model.
            for each in record.with_inner(name):
                record.writer.put(record.waived, each, True)
        progress.reveal(record, name, body["branches"])


def release(record: Record, body: Body, time_us: int) -> None:
    """A person frees a finished action's key. The action stays, and counts for the policy."""
    action = record.actions[body["action"]]
    if action.status not in FINAL or action.id in record.released:
        raise ValueError(f"{action.id} has not finished, or is released already")
    record.writer.put(record.released, action.id, record.position)
