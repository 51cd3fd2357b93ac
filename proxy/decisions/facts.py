"""What a decision may ask of the world outside the record."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Literal, Protocol, TypeVar

from onceward.checker.question import Question
from onceward.model.record import Authorization, Record

T = TypeVar("T")


class Facts(Protocol):
    """A decision runs under its run's lock, so it cannot wait for an answer that is slow to get.

    Such a method raises instead. The runtime then gets the answer with the lock released, and runs
    the decision again from the top.
    """

    def computed(self, key: Hashable, work: Callable[[], T]) -> T:
        """The result of slow, pure work."""

    def safe(self, question: Question) -> bool:
        """Whether every required result can still finish."""

    def payloads(self, positions: Sequence[int]) -> list[bytes | None]:
        """The stored requests or results of these durable entries."""

    def sent_here(self, action: Authorization) -> bool:
        """Whether this process made the latest attempt. If not, its request is durable."""

    def sender(self, attempt: str) -> Literal["alive", "dead", "lost"]:
        """Whether the attempt may still be running. A lost sender has only lost its lock."""

    def status(self, action: Authorization) -> str:
        """The action's status, in which a request whose sender is gone is in doubt."""

    def time_of(self, position: int) -> int:
        """When an entry was written."""

    def shared(self, journal: str, look: Callable[[Record], T], fresh: bool) -> T:
        """Look at a shared journal: as the store has it if `fresh`, and else as last seen here."""

    def read_shared(self, journals: Sequence[str]) -> None:
        """Have all these fresh at once. Asking for each in turn would begin the decision anew."""

    def now_us(self) -> int:
        """The wall clock, in microseconds since the epoch."""


def question_of(record: Record) -> Question:
    """What the checker must find safe for the record as it stands."""
    flow = record.remaining()
    return Question(flow, record.policy, record.state, record.authorized_in(flow))
