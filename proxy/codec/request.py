"""A call as the record knows it: its stored arguments, and the digests by which it is found."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from onceward.codec.twins import Twins

FORMAT_MARK = "v2"
"""Stored among an action's digests, to tell it from one that was encoded as format 1 did."""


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
    digest_twins: Twins
    identity_twins: Twins
    spellings: dict[str, Any] = field(compare=False)
    """The passed arguments that the canonical form would not give back, as they were spelled."""
    former: Request | None = field(default=None, compare=False)
    """The same call as format 1 encoded it, if that differs.

    A run that holds an action of that format for the call goes on using this one.
    """
    remarks: tuple[tuple[str, str], ...] = field(default=(), compare=False)
    """Pairs of a digest, and what to say when an action has it but is not this request."""

    def is_stored_as(self, digests: str) -> bool:
        """Whether the action with these stored digests was encoded by this request's rules."""
        return (FORMAT_MARK in digests) == (FORMAT_MARK in self.digest_twins.offered)

    def unseen_difference(self, digests: str) -> str | None:
        """Why the action with these stored digests is another request although it looks alike."""
        return next((remark for digest, remark in self.remarks if digest in digests), None)
