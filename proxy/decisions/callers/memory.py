"""Which outcomes one opening of a run has been given.

A checkpoint saves this and a restore brings it back, since the program goes back too.
"""

from __future__ import annotations

from collections.abc import Mapping

from onceward.model.identities import whole_tool
from onceward.model.record import FINAL, SUCCEEDED, Authorization, Record

_PREFIX = "\0"
"""Keeps a checkpoint's entries for this apart from its counts, as no tool's name has a NUL."""


class Memory:
    """Read and changed under the run's lock. All numbers are positions in the journal.

    Every part only grows, so that two memories are joined by taking the greater of each number.
    """

    def __init__(self, saved: Mapping[str, int] | None = None) -> None:
        parts: dict[str, dict[str, int]] = {"given": {}, "until": {}, "recent": {}, "success": {}}
        for key, position in (saved or {}).items():
            if key.startswith(_PREFIX):
                part, _, name = key[1:].partition(" ")
                parts[part][name] = position
        self._given = parts["given"]
        self.until = parts["until"]
        """By tool: all its actions that finished by this position were given."""
        self._recent = parts["recent"]
        """For each action given, the last success at that time.

        If that is still the last success, an equal call is a double.
        """
        self._last_success = parts["success"].get("", 0)
        self.asked: set[str] = set()
        """The actions that a call stood for without getting their outcome."""
        self.told: set[str] = set()
        """The finished actions that a refusal has quoted to a model whose history is hidden."""
        self.claims: dict[object, str] = {}
        """The action of each call that is under way."""
        self.overlapped: dict[object, list[str]] = {}
        """For each call that is under way, the actions that other calls were given meanwhile.

        Calls that overlap are decided as if they overlapped throughout. Otherwise the answer would
        depend on which of them the store served first, and a rerun could send what the first run
        took for a double.
        """

    @staticmethod
    def is_own_key(key: str) -> bool:
        return key.startswith(_PREFIX)

    def saved(self) -> dict[str, int]:
        """Empty for a program that has used nothing that needs a memory."""
        recent = dict.fromkeys(self.recent(), self._last_success)
        success = {"": self._last_success} if self._last_success else {}
        parts = {"given": self._given, "until": self.until, "recent": recent, "success": success}
        return {
            f"{_PREFIX}{part} {name}": position
            for part, table in parts.items()
            for name, position in table.copy().items()
        }

    def recent(self) -> list[str]:
        """The actions that were given with no other success since."""
        return [name for name, at in self._recent.copy().items() if at == self._last_success]

    @property
    def awaits_success(self) -> bool:
        return bool(self._recent)

    def has_seen(self, action: Authorization) -> bool:
        until = max(self._given.get(action.id, 0), self.until.get(action.tool, 0))
        return action.status in FINAL and action.outcome_at <= until

    def succeeded(self, action: Authorization) -> None:
        """A call to any tool has given this success.

        A replay counts only if its action finished after the last success. That depends on the
        record alone, so a program that is run again comes to the same decisions.
        """
        if action.outcome_at > self._last_success:
            self._last_success, self._recent = action.outcome_at, {}

    def give(self, record: Record, action: Authorization) -> None:
        """The program has got the action's outcome."""
        if action.status == SUCCEEDED:
            self.succeeded(action)
        self._recent[action.id] = self._last_success
        for given in self.overlapped.copy().values():
            given.append(action.id)
        self.learn(record, action.id)

    def learn(self, record: Record, name: str) -> None:
        """The program knows of the action, and so of whatever its tool called."""
        for action in map(record.actions.__getitem__, record.with_inner(name)):
            if action.status not in FINAL or self.has_seen(action):
                continue
            self._given[action.id] = action.outcome_at
            start = self.until.get(action.tool, 0)
            for following in record.finished_since(whole_tool(action.tool), start):
                if not self.has_seen(following):
                    break
                self.until[action.tool] = following.outcome_at
                self._given.pop(following.id, None)
