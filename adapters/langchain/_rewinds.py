"""Brings the record to where the conversation stands, before a tool is called there."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from onceward import Denied, EditRejected, InvalidEdit, Proxy, Run, TooLarge, edits
from onceward.adapters._shared.journals import Journals
from onceward.adapters._shared.runs import finish
from onceward.adapters._shared.wording import refused_restore_note
from onceward.adapters.langchain._conversation import Conversation
from onceward.adapters.langchain._line import DEPARTURE, Line, Visit
from onceward.adapters.langchain._travel import Standing, Travel

_lines = Journals(Line)


class Position(NamedTuple):
    run: Run
    visit: str
    """The visit's key. Empty if the handle is closed or spans several branches."""
    seen: set[str]
    """The actions whose outcome the conversation had before this turn."""
    unseen: list[str]
    """The actions that the branch has seen and the conversation has not."""
    note: str
    """For the model, if a restore was refused."""


def _line_of(proxy: Proxy, run: Run) -> Line:
    line = finish(_lines.read(proxy, run, lambda fold: fold))
    line.follow(run)
    return line


def settle(proxy: Proxy, run: Run, travel: Travel, consent: Any) -> Position:
    """The caller holds the run's lock, which also keeps its `Line` still."""
    line = _line_of(proxy, run)
    visit, given_up = _look_back(line, travel)
    reason = ""
    if given_up:
        # After a second resume of one pause, the turn's own first visit is given up as well.
        given_up += [visit] if visit else []
        visit = None
    missed = range(given_up[-1].position, given_up[0].position + 1) if given_up else range(0)
    if target := _target(line, travel.conversation, given_up, missed):
        reason = _restore(run, edits.RestoreReplace(target, consent=consent), line.position)
        if not reason:
            line, missed = _line_of(proxy, run), range(0)
    elif visit and visit.refused:
        reason = _reason_again(run, line, visit, consent)

    recorded = True
    if visit is None:
        visit = Visit.at(line.position + 1, travel.place, missed, refused=bool(reason))
        try:
            run.checkpoint(visit.name)
        except InvalidEdit:
            recorded = False

    marks = [mark for mark in travel.conversation.read if mark.run == run.id]
    had = {action for mark in marks for action in mark.had}
    known = had.union(*(mark.shown for mark in marks))
    # An action in doubt stays in the way, however often the model is told of it.
    if finished := line.out_of_sight(known):
        with contextlib.suppress(Denied):  # The handle is closed, which the call will report.
            run.acknowledge(finished)

    lost = _lost(line, travel.conversation, visit)
    unseen = [
        action
        for action in lost
        if action not in line.waived
        and not (line.is_final(action) and known & {action, line.outer.get(action)})
    ]
    seen = had | _had_before(line, visit).difference(lost)
    standing = [line.labels[each] for each in line.actions(visit.missed)]
    note = reason and refused_restore_note(reason, standing)
    return Position(run, visit.key if recorded else "", seen, unseen, note)


def _look_back(line: Line, travel: Travel) -> tuple[Visit | None, list[Visit]]:
    """This call's visit if it has begun, and the visits that were given up, newest first."""
    given_up: list[Visit] = []
    for visit in reversed(line.visits):
        standing = travel.standing(visit, idle=not line.touches[visit.position])
        if standing is Standing.SAME:
            return visit, given_up
        if standing is Standing.PAST:
            break
        if standing is Standing.GIVEN_UP:
            given_up.append(visit)
    return None, given_up


def _target(
    line: Line, conversation: Conversation, given_up: Sequence[Visit], missed: range
) -> str | None:
    """The checkpoint to restore, unless nothing has finished since."""
    if not given_up:
        return None
    latest = conversation.read[-1].visit if conversation.read else ""
    if latest in line.after and all(visit.key != latest for visit in line.visits):
        return line.after[latest]  # The graph has returned to a branch that it left earlier.
    return given_up[-1].name if any(map(line.is_final, line.actions(missed))) else None


def _restore(run: Run, edit: edits.RestoreReplace, position: int) -> str:
    """The reason, if the restore is refused."""
    try:
        answer = run.check(edit)
        if not isinstance(answer, edits.Accepted):
            return answer.reason
        run.checkpoint(f"{DEPARTURE} {position + 1}")
        run.restore(edit.checkpoint, consent=edit.consent)
    except (EditRejected, InvalidEdit, TooLarge) as error:
        return str(error)
    return ""


def _reason_again(run: Run, line: Line, visit: Visit, consent: Any) -> str:
    """For the other calls of a turn whose first call had its restore refused."""
    target = next(each for each in line.visits if each.position == visit.missed.start)
    with contextlib.suppress(TooLarge):
        answer = run.check(edits.RestoreReplace(target.name, consent=consent))
        if not isinstance(answer, edits.Accepted):
            return answer.reason
    return "it was refused when this turn began"


def _lost(line: Line, conversation: Conversation, current: Visit) -> list[str]:
    """The actions on this branch whose replies the conversation may lack."""
    lost = line.actions(current.missed)
    for visit in line.visits:
        if visit.missed:
            lost += line.actions(visit.missed)
        if visit.place.turn in conversation.unheard:
            lost += [touch.action for touch in line.touches[visit.position] if touch.called]
    return list(dict.fromkeys(lost))


def _had_before(line: Line, visit: Visit) -> set[str]:
    """Taken from the record, since messages get trimmed. It is the same for parallel calls."""
    return {
        touch.action
        for touches in line.touches.values()
        for touch in touches
        if touch.called
        and max(touch.position, line.reported.get(touch.action, visit.position)) < visit.position
    }
