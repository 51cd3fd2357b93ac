"""How the journal entries about conversations change the record.

A call that runs its tool needs no entry from this module, which keeps it at two commits. Its `new`
entry names the turn and the call, and its outcome counts as given to the model unless an `unheard`
entry says otherwise.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from onceward.model.conversations.state import (
    UNREAD_MESSAGE,
    Marks,
    Note,
    RecordedTurn,
    TurnPath,
    without,
)
from onceward.model.identities import whole_tool
from onceward.model.plans.state import PLAN
from onceward.model.policy.guards import digest
from onceward.model.record import FINAL, SENT, SUCCEEDED, Authorization, Record
from onceward.model.workflow import progress

Body = dict[str, Any]


def has_seen(record: Record, path: TurnPath, action: Authorization) -> bool:
    """Whether the action counts as seen by the last turn of the path."""
    talk = record.conversations
    if action.status not in FINAL:
        return talk.mark(talk.seen, action.id, path) > action.outcome_at
    names = (action.id, *record.subjects(action))
    return any(talk.mark(talk.seen, name, path) >= action.outcome_at for name in names)


def is_kept_back(record: Record, note: Note) -> bool:
    """Whether an inner agent's action was made inside a governed tool that did not succeed."""
    _, *outer = list(record.with_outer(note.about)) or [""]
    return any(record.actions[each].status not in (SUCCEEDED, SENT) for each in outer)


def recent_after(
    record: Record, name: str, path: TurnPath, notes: Iterable[Note]
) -> tuple[str, ...]:
    """What `recent` becomes once the turn's calls have had the outcomes in `notes`.

    An outcome that was seen before, as when a duplicate call is replayed, changes nothing. A named
    request has seen all that finished before it began.
    """
    talk = record.conversations
    recent, began = talk.turns[name].recent, talk.requests.get(talk.turns[name].request, 0)
    counted: set[str] = set()
    for note in notes:
        action = record.actions.get(note.about) if note.kind == "given" else None
        if action is None or action.outcome_at < began:
            continue
        if action.id not in counted and not has_seen(record, path, action):
            counted.add(action.id)
            recent = (action.id,) if action.status == SUCCEEDED else (*recent, action.id)
    return recent


def turn(record: Record, body: Body, time_us: int) -> None:
    """A model turn joins the tree. The model has now read the replies to its parent's calls."""
    talk, writer = record.conversations, record.writer
    name, parent = body["turn"], body["parent"]
    outer, outer_call = body.get("inside", ("", ""))
    if name in talk.turns:
        raise ValueError(f"the turn {name} has already begun")
    above = parent or outer
    path = talk.path(above)
    silent = body.get("unanswered", ())
    notes = talk.heard(parent)
    unread = [n for n in notes if n.call in silent or (n.source and is_kept_back(record, n))]
    read = without(notes, unread)
    depth = talk.turns[above].depth + 1 if above else 1
    continues = parent and talk.tips[talk.turns[parent].limb] == depth - 1
    limb = talk.turns[parent].limb if continues else name

    users = body.get("users", ())
    recent = (
        recent_after(record, above, path, read if parent else talk.heard(outer)) if above else ()
    )
    noticed = tuple([(n.about, n.position) for n in read if n.kind in ("told", "noticed")])
    lifts, first_met = _meet_user_turns(record, name, parent, path, users) if users else (False, 0)
    if users or not above:
        began, first_met = record.position, first_met or _meet_first_message(record, body)
    else:
        began, first_met = talk.turns[above].began, talk.turns[above].first_met
    if not lifts and UNREAD_MESSAGE in users:
        # Such a message is known only by its number, so it looks old after any restart. But a
        # refusal has the model ask the user, and then the message is taken for their answer.
        shown = _noticed_since_last_lift(record, parent, noticed)
        lifts = any(about in record.actions for about in shown)
    begun = RecordedTurn(
        parent,
        outer,
        outer_call,
        limb,
        depth,
        body.get("request", ""),
        tuple(body["calls"]),
        body.get("answer", False),
        () if users else recent,
        noticed,
        lifts,
        body.get("not_restored", ""),
        body.get("lane", ""),
        body.get("place", ""),
        body.get("conversation", ""),
        body.get("task", ""),
        body["branches"][0]
        if record.forks and "lane" in body and len(body["branches"]) == 1
        else "",
        began,
        first_met,
        _briefed(record, body, above, first_met),
    )
    if begun.branch:
        progress.save_branch(record, name, begun.branch, body.get("counts", {}))
    for each in body.get("abandons", ()):
        writer.put(talk.abandoned, each, True)
    writer.put(talk.turns, name, begun)
    writer.put(talk.tips, limb, depth)
    for call in begun.calls:
        writer.append(talk.turns_with, call, name)
    if "summary" in body:
        writer.append(talk.turns_with, body["summary"], name)
    path[limb] = depth
    arrive(record, body)

    # Only now do the parent's notes become marks: a reply counts once a later turn has read it.
    given = {note.about: note.position for note in read if note.kind == "given"}
    told = {note.about: note.position for note in read if note.kind == "told"}
    given |= dict.fromkeys(body.get("seen", ()), record.position)
    told |= dict.fromkeys(body.get("told", ()), record.position)
    asked = {n.about: n.position for n in notes if n.kind == "asked" and n.about not in given}
    lifted = _noticed_since_last_lift(record, parent, noticed) if lifts else {}
    marks = (talk.asked, asked), (talk.told, told), (talk.seen, given), (talk.seen, lifted)
    for table, found in marks:
        if found:
            _mark(record, table, name, path, found)
    _reveal(record, path, body["branches"], [*given, *told], everything=bool(lifted))
    for tool in {record.actions[each].tool for each in given if each in record.actions}:
        _pass_over_seen(record, name, path, tool)


def opening_of(body: Body) -> str:
    """What a turn's entry has in common with that of any other turn in the same place."""
    parts = (body.get(each) or "" for each in ("parent", "inside", "request", "users", "prompt"))
    return digest(*parts)


def briefing(record: Record, body: Body, time_us: int) -> None:
    """A model is about to answer, and has been told of the actions that it has lost."""
    record.writer.put(record.conversations.briefings, body["before"], record.position)


def _briefed(record: Record, body: Body, above: str, first_met: int) -> int:
    """A message that the run had met before an action may be what that action answered."""
    talk = record.conversations
    told_at = talk.briefings.get(opening_of(body), 0) if talk.briefings else 0
    return max(talk.turns[above].briefed if above else 0, min(told_at, first_met))


def known_at(action: Authorization) -> int:
    """The position from which a briefing gives the action's present state."""
    return action.outcome_at if action.is_final else action.sent_at


def _meet_user_turns(
    record: Record, name: str, parent: str, path: TurnPath, said: list[str]
) -> tuple[bool, int]:
    """Whether one of these user turns is new to the run, and when the last was first met.

    A user turn is known by its message and by how often the conversation has had that message. So
    a restart that plays the same messages again begins none, while a second "yes" does. One that
    was first met after this same parent stays new, as when the model's answer is regenerated.
    """
    talk, is_new = record.conversations, False
    counts: dict[str, int] = {}
    for message in said:
        counts[message] = (counts.get(message) or talk.mark(talk.said, message, path)) + 1
        user_turn = f"{message}#{counts[message]}"
        if user_turn not in talk.user_turns:
            record.writer.put(talk.user_turns, user_turn, parent)
            record.writer.put(talk.met_at, user_turn, record.position)
        is_new = is_new or talk.user_turns[user_turn] == parent
    for message, count in counts.items():
        record.writer.append(talk.said, message, (name, count))
    return is_new, talk.met_at[user_turn]


def _meet_first_message(record: Record, body: Body) -> int:
    """When the run first met the messages that open this conversation, or this named request.

    Formats 1 and 2 did not note them. After a conversation of theirs, any may have been met.
    """
    talk, messages = record.conversations, body.get("prompt", ())
    if (request := body.get("request")) and messages and request not in talk.asked_with:
        record.writer.put(talk.asked_with, request, list(messages))
    opening = " ".join(messages)
    if opening not in talk.met_at:
        record.writer.put(talk.met_at, opening, talk.met_at.get("", record.position))
    return talk.met_at[opening]


def _noticed_since_last_lift(
    record: Record, parent: str, latest: Iterable[tuple[str, int]]
) -> dict[str, int]:
    """All that a turn has noticed, given its parent and what the replies to that showed."""
    turns, noticed = record.conversations.turns, dict[str, int]()
    while True:
        for about, position in latest:
            noticed[about] = max(position, noticed.get(about, 0))
        if not parent or turns[parent].lifts:
            return noticed
        parent, latest = turns[parent].parent, turns[parent].noticed


def _mark(record: Record, marks: Marks, name: str, path: TurnPath, found: dict[str, int]) -> None:
    """A mark on an action that succeeded also goes on whatever its tool called."""
    for about, position in found.items():
        for each in record.with_inner(about, passed_on=True):
            if record.conversations.mark(marks, each, path) < position:
                record.writer.append(marks, each, (name, position))


def _reveal(
    record: Record, path: TurnPath, branches: list[str], known: list[str], everything: bool
) -> None:
    """The branches know what the conversation knows, which matters to the calls inside a tool."""
    for branch in branches:
        if everything:
            unseen = [name for names in record.unseen[branch].values() for name in names]
            actions = filter(None, map(record.actions.get, unseen))
            known = known + [action.id for action in actions if has_seen(record, path, action)]
        for name in known:
            if (action := record.actions.get(name)) and action.status in FINAL:
                progress.reveal(record, name, [branch])


def _pass_over_seen(record: Record, name: str, path: TurnPath, tool: str) -> None:
    """Move the mark on the whole tool forward, past the actions that are all seen.

    A later call looks for lost actions only after that mark, so its cost does not grow with the
    conversation.
    """
    talk, subject = record.conversations, whole_tool(tool)
    reached = start = talk.mark(talk.seen, subject, path)
    for action in record.finished_since(subject, start):
        if not has_seen(record, path, action):
            break
        reached = action.outcome_at
    if reached > start:
        record.writer.append(talk.seen, subject, (name, reached))


def arrive(record: Record, body: Body) -> None:
    """Make the entry's turn the one that the run is serving.

    The turn that it leaves gets a checkpoint, for a rewind to return to. This must come before the
    rest of a call's entry, so that the checkpoint does not include the call.
    """
    talk = record.conversations
    outermost = talk.outermost(body["turn"])
    # A plan's agent works beside the run's own conversation, which has not moved.
    if outermost != talk.head and not talk.turns[outermost].request.startswith(PLAN):
        progress.save_turn(record, body.get("counts", {}))
        record.writer.assign(talk, head=outermost)


def asked(record: Record, body: Body) -> None:
    """Note that a turn's call was matched to the entry's action, and what it will be given."""
    talk, name, call = record.conversations, body["turn"], body["call"]
    action = record.actions[body["action"]]
    talk.add_note(record.writer, name, call, "asked", action.id, record.position)
    if lane := talk.turns[name].lane:
        others = (each for each in talk.askers.get(action.id, ()) if talk.turns[each].lane != lane)
        record.writer.put(talk.askers, action.id, (*others, name))
    if body.get("unheard"):
        return
    for about in body.get("shows", ()):
        talk.add_note(record.writer, name, call, "noticed", about, record.position)
    if action.status in FINAL:
        talk.add_note(record.writer, name, call, "given", action.id, record.position)
    elif action.status == SENT:
        waiting = (*talk.waiting.get(action.id, ()), (name, call))
        record.writer.put(talk.waiting, action.id, waiting)


def ended(record: Record, kind: str, action: Authorization) -> None:
    """An attempt is over. Only the calls that waited for it, and saw it finish, get its outcome."""
    talk = record.conversations
    if kind == "settle" and action.status in FINAL:
        for name, call in talk.waiting[action.id]:
            talk.add_note(record.writer, name, call, "given", action.id, record.position)
    record.writer.drop(talk.waiting, action.id)


def refusal(record: Record, body: Body, time_us: int) -> None:
    """A call was refused with the receipts of these actions."""
    arrive(record, body)
    for name in body["actions"]:
        kind = "told" if record.actions[name].status in FINAL else "noticed"
        record.conversations.add_note(
            record.writer, body["turn"], body["call"], kind, name, record.position
        )


def unheard(record: Record, body: Body, time_us: int) -> None:
    """A call ended without passing on what it learnt of one action, or of any."""
    talk, name, call = record.conversations, body["turn"], body["call"]
    about = body.get("action", "")
    talk.add_note(record.writer, name, call, "unheard", about, record.position)
    for action, calls in list(talk.waiting.items()):
        if about in ("", action):
            staying = [each for each in calls if (name, call) not in talk.enclosing(*each)]
            record.writer.put(talk.waiting, action, tuple(staying))
