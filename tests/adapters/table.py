"""A plain model of which calls run, written from the manual and sharing nothing with the engine.

It keeps a set of seen actions for each conversation, where the engine keeps marks on a tree.
"""

import copy
import itertools
from collections import Counter
from dataclasses import dataclass, field

KINDS = {"set_status": "auto", "send": "auto", "buy": "every", "pay": "once"}
KEYS = {"set_status": "ticket", "pay": "order"}
ENDINGS = {"invalid": "unsent", "rejected": "unsent", "declined": "failed", "timeout": "doubt"}
"""A call whose `text` is one of these ends that way. Any other succeeds."""


@dataclass(eq=False)
class Action:
    tool: str
    arguments: dict
    status: str

    @property
    def subject(self):
        return self.tool, self.arguments.get(KEYS.get(self.tool))


@dataclass
class Mind:
    """What one conversation knows at one point."""

    seen: set = field(default_factory=set)
    recent: list = field(default_factory=list)
    shown: set = field(default_factory=set)
    said: Counter = field(default_factory=Counter)
    unrecorded: list = field(default_factory=list)
    """The user turns since the last governed call."""
    last_turn: int = 0
    has_answered: bool = False
    was_refused: bool = False
    last_success: int | None = None
    """Set for a caller with no history. A replay of an older success is no further one to it."""

    def copy(self):
        return Mind(**{name: copy.copy(value) for name, value in vars(self).items()})


class Table:
    def __init__(self):
        self.actions = []
        self.ran = []
        self.met = {}
        self.turn_numbers = itertools.count(1)

    def user(self, mind, text):
        if mind.has_answered:
            mind.said[text] += 1
            mind.unrecorded.append((text, mind.said[text]))
            mind.recent = []
        mind.has_answered = True

    def unread_user(self, mind):
        """A message that is known by its number alone, from the first governed call on."""
        if not mind.last_turn:
            return
        mind.said[None] += 1
        is_new = self.met.setdefault(mind.said[None], mind.last_turn) == mind.last_turn
        if is_new or mind.was_refused:
            mind.seen |= mind.shown
            mind.shown, mind.was_refused = set(), False
        mind.recent, mind.last_turn = [], next(self.turn_numbers)

    def doubles(self, mind, tool, arguments):
        return any((each.tool, each.arguments) == (tool, arguments) for each in mind.recent)

    def can_tell_a_double(self, mind, tool, arguments):
        """With no history, a turn's double beside a doubt is refused unless the calls overlap."""
        subject = Action(tool, arguments, "").subject
        doubts = [a for a in self.actions if (a.subject, a.status) == (subject, "doubt")]
        return mind.last_success is None or not doubts

    def turn(self, mind, calls):
        """For each call: `ran`, `replayed`, `refused` or `doubt`."""
        if any(tool in KINDS for tool, _ in calls):
            new = [
                self.met.setdefault(each, mind.last_turn) == mind.last_turn
                for each in mind.unrecorded
            ]
            if any(new):
                mind.seen |= mind.shown
                mind.shown = set()
            mind.unrecorded, mind.last_turn = [], next(self.turn_numbers)
        this_turn = []
        return [self._call(mind, this_turn, tool, arguments) for tool, arguments in calls]

    def _call(self, mind, this_turn, tool, arguments):
        if tool not in KINDS:
            return "ran"
        subject = Action(tool, arguments, "").subject
        alike = [each for each in self.actions if each.subject == subject]
        equal = [each for each in alike if each.arguments == arguments]
        lost = [each for each in alike if each not in mind.seen and each.status != "doubt"]
        doubts = [each for each in alike if each.status == "doubt"]

        if KINDS[tool] == "once":
            found, blockers = equal, alike
        elif KINDS[tool] == "every":
            found, blockers = [each for each in equal if each in lost + doubts], []
        else:
            undoubted = [a for a in mind.recent if all(self._is_before(d, a) for d in doubts)]
            found = [each for each in this_turn + undoubted if each in equal]
            found += [each for each in equal if each in lost + doubts]
            blockers = lost + [each for each in doubts if tool in KEYS or each not in mind.seen]

        if found:
            action = found[0]
            if action in lost and KINDS[tool] != "once":
                mind.shown |= set(lost)
            if action.status == "doubt":
                mind.shown.add(action)
                mind.was_refused = True
            self._give(mind, this_turn, action)
            return "doubt" if action.status == "doubt" else "replayed"
        if blockers:
            mind.shown |= set(blockers)
            mind.was_refused = True
            return "refused"
        action = Action(tool, arguments, ENDINGS.get(arguments.get("text"), "succeeded"))
        self.ran.append((tool, arguments))
        if action.status != "unsent":
            self.actions.append(action)
            self._give(mind, this_turn, action)
        return "doubt" if action.status == "doubt" else "ran"

    def _is_before(self, one, other):
        return self.actions.index(one) < self.actions.index(other)

    def _give(self, mind, this_turn, action):
        this_turn.append(action)
        if action.status != "doubt" and mind.last_success is not None:
            if action.status == "succeeded" and self.actions.index(action) > mind.last_success:
                mind.last_success, mind.recent = self.actions.index(action), []
            mind.seen.add(action)
            mind.recent.append(action)
        elif action.status != "doubt" and action not in mind.seen:
            mind.seen.add(action)
            mind.recent = [action] if action.status == "succeeded" else [*mind.recent, action]
