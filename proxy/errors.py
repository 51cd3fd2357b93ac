"""Every error of the public API. Fields are for programs; messages are for people and models."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from onceward.store.errors import OncewardError, StoreError

if TYPE_CHECKING:
    from onceward.checker.question import Question
    from onceward.model.views import Action

__all__ = [
    "Conflict",
    "Denied",
    "Diverged",
    "EditRejected",
    "InDoubt",
    "InvalidEdit",
    "NeedsApproval",
    "NotSent",
    "OncewardError",
    "Stale",
    "StoreError",
    "TooLarge",
    "ToolFailed",
]


class _WithFields(OncewardError):
    """Survives pickling, and so a process pool, although its constructor takes keywords."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Exception.__new__, (type(self), *self.args), self.__dict__


class Denied(_WithFields):
    """The call was refused, and nothing was sent. `allowed` lists the steps that may come next."""

    def __init__(self, message: str, *, allowed: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.allowed = list(allowed)


class Conflict(Denied):
    """The call's key, or its step, is bound to another request: the one in `action`."""

    def __init__(self, message: str, *, action: Action) -> None:
        super().__init__(message)
        self.action = action
        self.request = action.request
        self.result = action.result


class Diverged(Denied):
    """The call may be a rewording of one of `actions`, which the caller has lost, or are in doubt.

    `until_lifted` is true if getting past it takes `acknowledge` or a new message from the user, as
    it does for `repeat="auto"`. Otherwise reading it is enough, unless an action is in doubt.
    """

    until_lifted = False

    def __init__(
        self, message: str, *, actions: Sequence[Action], until_lifted: bool = False
    ) -> None:
        super().__init__(message)
        self.until_lifted = until_lifted
        self.actions = list(actions)


class NeedsApproval(Denied):
    """A person has been asked to approve the call. Once they have, the same call is sent.

    `request_id` is what `Proxy.approve` and `Proxy.reject` take.
    """

    def __init__(self, message: str, *, request_id: str) -> None:
        super().__init__(message)
        self.request_id = request_id


class InDoubt(_WithFields):
    """`action` was sent and nobody knows whether it took effect, so it is not sent again."""

    def __init__(self, message: str, *, action: Action) -> None:
        super().__init__(message)
        self.action = action


class NotSent(OncewardError):
    """Raised by a tool that knows that its request took no effect and may be tried again."""


class ToolFailed(OncewardError):
    """Raised by a tool for a final refusal. Later calls for the action get the same error."""


class EditRejected(_WithFields):
    """The edit would strand a required result. `digest` names the record that was checked.

    `onceward.verify(error.question, error.proof)` checks the proof.
    """

    def __init__(
        self, message: str, *, digest: str, proof: dict[str, Any], question: Question
    ) -> None:
        super().__init__(message)
        self.digest = digest
        self.proof = proof
        self.question = question


class InvalidEdit(OncewardError):
    """The edit does not apply to the record: it names the wrong thing, or lacks consent."""


class Stale(OncewardError):
    """The record changed after the answer was computed. Check the edit again."""


class TooLarge(OncewardError):
    """A stated limit was reached before there was an answer. Nothing has changed."""


REFUSALS = (Denied, InDoubt, NotSent, ToolFailed, TooLarge, EditRejected, InvalidEdit)
"""The errors that an adapter gives the model as a tool's result. A `StoreError` is not one."""
