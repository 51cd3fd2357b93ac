"""A call as the record knows it: its stored arguments, and the digests by which it is found."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

FORMAT_MARK = "v2"
"""Stored among an action's digests. An action without it was written by format 1."""
DETAILS_MARK = "v3"
"""Stored beside it since format 3, which compares more of what an encoding leaves out."""
_NAMED_PARTS = 3


class ExtraDigests(NamedTuple):
    """Digests by which a request matches others that are equal but written differently.

    `digests.py` says why there are two lists.
    """

    to_look_up: tuple[str, ...] = ()
    """An earlier action that has one of these is for the same request."""
    to_store: tuple[str, ...] = ()
    """Stored with this request's action, for later calls to look up."""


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
    """The arguments as they were passed, where the canonical form loses something, as a time zone.

    `recover` needs them to call the tool exactly as it was called.
    """
    former: Request | None = field(default=None, compare=False)
    """The same call as an older format encoded it, if that differs.

    A run that holds an action of that format for the call goes on using this one.
    """
    likeness: str = field(default="", compare=False)
    """If the request has `unstored` parts, the digest that it would have without them."""
    unstored: tuple[str, ...] = field(default=(), compare=False)
    """Descriptions of the parts that make this a different request, but not a different action.

    A call that differs from an earlier one only in these is refused. See `unstored.py`.
    """
    given: dict[str, Any] | None = field(default=None, compare=False, repr=False)
    """The `slots.Argument` of each passed value that is no plain scalar, for `stored_for_later`."""

    def is_stored_as(self, digests: str) -> bool:
        """Whether the action with these stored digests was encoded by this request's rules."""
        marks = self.extra_digests.to_store
        if FORMAT_MARK not in marks:
            return FORMAT_MARK not in digests
        return (DETAILS_MARK in digests) == (DETAILS_MARK in marks)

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
    """Stored among an action's digests, followed by an argument's name, to explain a later refusal.

    Only every second character is kept, so that no search for a digest can match it.
    """
    return "~" + likeness[::2]
