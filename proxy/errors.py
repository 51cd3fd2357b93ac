"""Every error of the public API. Fields are for programs; messages are for people and models."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import timedelta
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
    "Held",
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
    """An error that can be pickled, as a process pool does, although it takes keyword arguments."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Exception.__new__, (type(self), *self.args), self.__dict__


class Denied(_WithFields):
    """The call was refused, and the tool was not run.

    `resolve`, `release`, `acknowledge`, `approve` and `reject` also raise it when they do not
    apply.

    Attributes:
        allowed: The labels that may be called instead, where those are known. The `message` says
            why the call was refused.
    """

    def __init__(self, message: str, *, allowed: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.allowed = list(allowed)


class Conflict(Denied):
    """The call's key, or its step in the workflow, was already used with different arguments.

    `once` also raises it for a key that another run holds, if no scope is named. The attributes
    then say nothing of that action.

    Attributes:
        action: The earlier action. The `message` quotes it.
        request: Its arguments.
        result: Its result, if it has one.
    """

    def __init__(self, message: str, *, action: Action) -> None:
        super().__init__(message)
        self.action = action
        self.request = action.request
        self.result = action.result


class Diverged(Denied):
    """The call was refused because it may be an earlier call in other words.

    This happens after a restart or a restore, when the caller does not know of an earlier action of
    the tool, and while such an action is in doubt. If the call is really a new one, pass this error
    to `Run.acknowledge`, and call again.

    Attributes:
        actions: The earlier actions. The `message` quotes a few of them.
        until_lifted: True if only `acknowledge` or a new message from the user lets the call
            through, as for `when_meant`. If False, a model that has read the refusal may call
            again, unless an action is in doubt.
        recoverable: True if some are in doubt, and repeating those calls can settle them all.
    """

    until_lifted = recoverable = False

    def __init__(
        self,
        message: str,
        *,
        actions: Sequence[Action],
        until_lifted: bool = False,
        recoverable: bool = False,
    ) -> None:
        super().__init__(message)
        self.recoverable = recoverable
        self.until_lifted = until_lifted
        self.actions = list(actions)


class NeedsApproval(Denied):
    """The call needs a person's approval. Once it has that, the same call goes through.

    Attributes:
        request_id: What `Proxy.approve` and `Proxy.reject` take. The `message` tells a model to
            wait.
    """

    def __init__(self, message: str, *, request_id: str) -> None:
        super().__init__(message)
        self.request_id = request_id


class Held(Denied):
    """The call was made inside a plan and cannot be undone, so it is sent only if the plan is kept.

    It has no result yet. `plan.queue` holds a call without raising this.

    Attributes:
        action: The call, with the status "held". The `message` tells a model to go on.
    """

    def __init__(self, message: str, *, action: Action) -> None:
        super().__init__(message)
        self.action = action


class InDoubt(_WithFields):
    """An action was sent and nobody knows whether it took effect, so it is not sent again.

    It is also raised if the action is still running after the tool's `wait`. Find out from the
    service what happened, and tell `Run.resolve`.

    Attributes:
        action: The action in doubt. The `message` says how it got there.
        recoverable: True if making the same call again can settle it, with no person.
        retry_after: If only time is missing, as with `lands_within`, how long to wait before that.
            Otherwise None.
    """

    recoverable = False
    retry_after: timedelta | None = None

    def __init__(
        self,
        message: str,
        *,
        action: Action,
        recoverable: bool = False,
        retry_after: timedelta | None = None,
    ) -> None:
        super().__init__(message)
        self.action = action
        self.recoverable = recoverable
        self.retry_after = retry_after


class NotSent(OncewardError):
    """Raise this in a tool when you know that its request had no effect.

    The same call, or a corrected one, may then run the tool again.
    """


class ToolFailed(OncewardError):
    """Raise this in a tool when the service has refused for good, as for a declined card.

    The failure is stored. An equal call raises it again, without running the tool.
    """


class EditRejected(_WithFields):
    """After this edit, some result that the workflow requires could no longer finish.

    Starting a run raises it too, if the policy rules out such a result. Nothing has changed.

    Attributes:
        digest: Identifies the state of the record that was checked.
        proof, question: The evidence for what the `message` says, which
            `onceward.verify(error.question, error.proof)` checks.
    """

    def __init__(
        self, message: str, *, digest: str, proof: dict[str, Any], question: Question
    ) -> None:
        super().__init__(message)
        self.digest = digest
        self.proof = proof
        self.question = question


class InvalidEdit(OncewardError):
    """The edit or workflow is ill-formed, names something that the run lacks, or needs consent."""


class Stale(OncewardError):
    """The record changed between `Run.check` and `Run.commit`. Check the edit again."""


class TooLarge(OncewardError):
    """A limit on size or on work was reached. The message names it, and nothing has changed."""


REFUSALS = (Denied, InDoubt, NotSent, ToolFailed, TooLarge, EditRejected, InvalidEdit)
"""The errors that an adapter gives the model as a tool's result. A `StoreError` is not one."""
