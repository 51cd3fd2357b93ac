"""Where a turn stands when several conversations go on in one run, as in a graph of agents.

A history alone cannot tell a rewind from a summary, from another thread, or from a subgraph with
messages of its own: in each, it lacks calls that the run has made. So a framework that knows more
gives each turn a `Lane`, and is asked how the recorded turns relate to the one in hand.

| the recorded turn is | its actions | the run |
|---|---|---|
| before this one | are seen, as it is the parent | goes on |
| before it, but left unanswered | are lost, and its requests for approval stand | goes on |
| beside it | are another lane's: neither lost nor doubled | goes on |
| abandoned | are lost | is restored to before that turn |

`repeat="auto"` is stricter. There the actions of a lane beside this one are lost if it is part of
another conversation, or may be an earlier attempt at the same task.

A turn that is recorded after the framework was asked counts as beside if it is in another lane, and
as lost if it is in the same one. So two copies of one conversation that race repeat nothing.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence

from onceward.decisions.callers.digests import Heard, digest
from onceward.decisions.callers.history import Reader, Standing
from onceward.model.conversations.history import ModelTurn, Relation, UserMessage
from onceward.model.conversations.state import Conversations, TurnPath
from onceward.model.record import Record

FIRST_ASKED_TURNS = 4
"""How many turns are offered to the framework at first. Each further offer doubles it."""

PAST = (Relation.BEFORE, Relation.BEFORE_INPUT, Relation.UNANSWERED)


def _peers(talk: Conversations, standing: Standing) -> Iterator[str]:
    """Newest first, the turns with a place that serve the same request, inside the same call."""
    outer, call = (standing.outer[0].name, standing.outer[1]) if standing.outer else ("", "")
    if outer and outer not in talk.turns:
        return
    for name, turn in reversed(talk.turns.items()):
        if name == outer:
            return
        is_peer = (turn.outer, turn.outer_call, turn.request) == (outer, call, standing.request)
        if is_peer and turn.place:
            yield name


def relate(
    standing: Standing, known: Mapping[str, Relation], record: Record
) -> list[tuple[str, str]]:
    """Fill in the standing's parent and what it abandons, from the relations `known` so far.

    If those are too few, this gives the names and places of the next turns to ask about.
    """
    talk = record.conversations
    peers = _peers(talk, standing)
    abandons, beside, parent, same = list[str](), "", "", ""
    for name in peers:
        if name not in known:
            more = itertools.islice(peers, max(len(known), FIRST_ASKED_TURNS))
            return [(each, talk.turns[each].place) for each in (name, *more) if each not in known]
        relation, turn = known[name], talk.turns[name]
        if relation is Relation.SAME and turn.calls == standing.turn.keys:
            same, parent = name, turn.parent
            break
        if relation in PAST:
            parent = name
            break
        if relation is not Relation.BESIDE:
            abandons.append(name)
            beside = ""
        elif abandons and not beside and name not in talk.abandoned:
            beside = name

    if parent and not same and talk.turns[parent].lane != standing.lane:
        # Of two parallel lanes that have both ended, the one that this turn continues matters.
        own = next((each for each in peers if talk.turns[each].lane == standing.lane), "")
        if own and not talk.is_on(talk.path(parent), own):
            if own not in known:
                return [(own, talk.turns[own].place)]
            parent = own if known[own] in PAST else parent
    standing.name, standing.parent = same, parent
    standing.abandons, standing.returns_to = abandons, same or beside or parent
    return []


def read_since_parent(
    standing: Standing,
    relation: Relation | None,
    earlier: Sequence[Heard],
    whole: bool,
    record: Record,
) -> bool:
    """Fill in the rest of the standing, as `standing.locate` does, now that its parent is known."""
    talk = record.conversations
    after_input = relation in (Relation.BEFORE_INPUT, Relation.UNANSWERED)
    known = (
        index
        for index, heard in enumerate(earlier)
        if isinstance(heard.item, ModelTurn) and heard.keys and heard.keys[0] in talk.turns_with
    )
    start = next(known, None) if standing.parent else None
    if start is None and not whole:
        return False
    reader = Reader(talk, standing)
    for heard in reversed(earlier if start is None else earlier[: start + 1]):
        reader.read(heard)
    user_turns = reader.user_turns
    if start is not None and earlier[start].keys[0] in talk.turns[standing.parent].calls:
        standing.unanswered = reader.unanswered
    elif standing.parent:
        # The history lacks the parent, so it may also lack the answer that the user replied to.
        if not after_input:
            user_turns = user_turns if start is None else []
        elif not user_turns:
            said = (each.keys for each in earlier if isinstance(each.item, UserMessage))
            user_turns = [digest(next(said, ()) or standing.parent)]
    if relation is Relation.UNANSWERED:  # Any reply in the history is the host's own.
        standing.unanswered = list(talk.turns[standing.parent].calls)
    standing.prompt = reader.prompt
    is_asked_again = after_input or reader.is_asked_again or user_turns or reader.user_turns
    if standing.is_named and is_asked_again and not standing.name:
        standing.parent, standing.unanswered = "", []  # The request is being served again.
    if not standing.outer and not standing.request:
        standing.user_turns = user_turns
    parts = standing.parent, standing.turn.keys, standing.user_turns, standing.place
    standing.name = standing.name or digest(standing.request, *parts)
    return True


def is_another_lanes(
    talk: Conversations, name: str, path: TurnPath, action: str, *, is_auto: bool
) -> bool:
    """Whether another lane stands for the action, and the lane of this turn never did."""
    ours = {}
    for each, _ in talk.enclosing(name, ""):
        turn = talk.turns[each]
        ours[turn.outer, turn.outer_call] = turn
    found = False
    for asker in talk.askers.get(action, ()):
        # For agents inside tools, compare the two where they part. Outermost turns always compare.
        for each, _ in talk.enclosing(asker, ""):
            turn = talk.turns[each]
            if own := ours.get((turn.outer, turn.outer_call)):
                if own.lane in ("", turn.lane) or talk.is_on(path, each):
                    return False
                if is_auto and own.task and own.task == turn.task:
                    return False
                counts = own.conversation == turn.conversation or not is_auto
                found = found or (counts and each not in talk.abandoned)
                break
    return found
