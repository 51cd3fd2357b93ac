"""A call as the record knows it: its stored arguments, and the digests by which it is found."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

FORMAT_MARK = "v2"
"""Stored among an action's digests, to tell it from one that was encoded as format 1 did."""
_NAMED_PARTS = 3


class ExtraDigests(NamedTuple):
    """Further digests by which a request meets its other spellings. `digests.py` says why."""

    to_look_up: tuple[str, ...] = ()
    """An action that has one of these is for the same request."""
    to_store: tuple[str, ...] = ()
    """Stored with the action, for later calls to seek."""


@dataclass(slots=True)
class Request:
    """One call of a tool. Two requests are equal when they share a digest."""

    payload: bytes
    """A JSON object of the arguments, with defaults filled and ignored ones dropped."""
    digests: tuple[str, ...]
    """The digest of all arguments. If some equal their defaults, a second one leaves those out."""
    identities: tuple[str, ...]
    """The same for the key's arguments, or for all of them if the tool has no key."""
    label: str
    complete: bool
    """Whether the payload holds everything that was passed, so that the call can be rebuilt."""
    extra_digests: ExtraDigests
    extra_identities: ExtraDigests
    spellings: dict[str, Any] = field(compare=False)
    """The passed arguments that the canonical form would not give back, as they were spelled."""
    former: Request | None = field(default=None, compare=False)
    """The same call as format 1 encoded it, if that differs.

    A run that holds an action of that format for the call goes on using this one.
    """
    likeness: str = field(default="", compare=False)
    """Set on a request with `unstored` parts: the digest that it would have without them."""
    unstored: tuple[str, ...] = field(default=(), compare=False)
    """Words for the parts that count for the digests although they are not in the identities."""

    def is_stored_as(self, digests: str) -> bool:
        """Whether the action with these stored digests was encoded by this request's rules."""
        return (FORMAT_MARK in digests) == (FORMAT_MARK in self.extra_digests.to_store)

    def unstored_difference(self, digests: str) -> str | None:
        """Why the action with these stored digests is another request although it looks alike."""
        likeness = self.likeness or self.digests[0]
        noted = re.search(rf"{likeness_mark(likeness)}:(\S*)", digests)
        if not noted and not (self.unstored and likeness in digests):
            return None
        parts = self.unstored or [f"something in '{noted and noted[1]}' that is not stored"]
        return (
            f"it looks like an earlier call, but may differ in {' or '.join(parts[:_NAMED_PARTS])}"
        )


def likeness_mark(likeness: str) -> str:
    """Stored among an action's digests with an argument's name after it. No request seeks it."""
    return "~" + likeness[::2]
