"""The methods of a run that change its shape: checkpoints, forks, restores, merges and extensions.

Each is written once, as a coroutine. `onceward.api.run` makes it a method of both kinds of handle.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, TypeVar

from onceward import edits
from onceward.api.run_base import RunBase
from onceward.decisions.callers.place import Fork
from onceward.model.policy.clauses import Clauses
from onceward.model.views import Checkpoint
from onceward.model.workflow.consent import Consent
from onceward.model.workflow.declare import Rule
from onceward.runtime import editing
from onceward.runtime.handle import HandleView

B = TypeVar("B", bound=RunBase)


async def checkpoint(self: RunBase, name: str | None = None) -> Checkpoint:
    """Save where this branch stands in the run, so that `restore` can go back there.

    Your program's own state is not saved.

    Args:
        name: If the run already has a checkpoint of this name, that one is returned and nothing
            changes. So name the checkpoints of a program that may be run again. If it was taken
            under another `turn=` name, this request gets one of its own.

    Returns:
        The checkpoint. `restore` takes it, or its name.

    Raises:
        InvalidEdit: The handle covers both arms of an open fork, or its branch was replaced.

    Example:
        >>> with proxy.run("ticket-7") as run:
        ...     run.checkpoint("before paying")
        Checkpoint(run_id='ticket-7', name='before paying')
    """
    return await editing.checkpoint(self._waiter, self._handle, name)


async def restore(
    self: RunBase,
    checkpoint: Checkpoint | str,
    *,
    rule: str | Rule | None = None,
    consent: Consent = None,
) -> None:
    """Take this branch back to a checkpoint.

    No effect is undone. The actions since the checkpoint stay in the record, so repeating one
    replays its result, and they still count for the policy.

    Args:
        checkpoint: A `Checkpoint` or its name. "start" is the run's beginning.
        rule: One of the run's rules, or its name. The restore must fit the rule's `source` and
            `checkpoint`.
        consent: Needed if the branch has workflow steps left, which the restore gives up. Pass
            True, or in a run with an authority, that `Authority` with its private key, or its
            signature.

    Raises:
        InvalidEdit: There is no such checkpoint, the handle covers an open fork, or consent is
            missing.
        EditRejected: Some required result could no longer finish.
        TooLarge: The check would take more work than its limit allows.

    Example:
        >>> with proxy.run("ticket-7") as run:
        ...     saved = run.checkpoint("before paying")
        ...     first = refund("7", 500)
        ...     run.restore(saved)
        ...     refund("7", 500) == first
        refunding 500 on order 7
        True
    """
    edit = edits.RestoreReplace(checkpoint, rule=rule, consent=consent)
    await editing.perform(self._waiter, self._handle, edit)


async def fork_choice(
    self: B, rule: str | Rule | None = None, *, name: str | None = None
) -> Fork[B]:
    """Split this branch into two alternatives, of which only one may act.

    The first call on either arm picks that arm and closes the other. End with `merge_select`.

    Args:
        rule: One of the run's rules, or its name. Its `left` and `right` steps are added to the
            arms.
        name: If the run already has a fork of this name, that one is resumed.

    Returns:
        The fork. Make calls inside `with fork.left:` or `with fork.right:`.

    Raises:
        InvalidEdit: The handle covers an open fork, or the rule or the name does not fit.
        EditRejected: Some required result could no longer finish.
        TooLarge: The check would take more work than its limit allows.

    Example:
        >>> with proxy.run("ticket-7") as run:
        ...     fork = run.fork_choice(name="plans")
        ...     with fork.left:
        ...         receipt = refund("7", 500)
        ...     fork.right.allowed()
        refunding 500 on order 7
        []
    """
    return await self._fork(edits.ForkChoice(rule, name=name))


async def fork_parallel(
    self: B, rule: str | Rule | None = None, *, name: str | None = None
) -> Fork[B]:
    """Split this branch into two that both go on. An equal call on both arms runs only once.

    End with `merge_join`.

    Args:
        rule: One of the run's rules, or its name. Its `left` and `right` steps are added to the
            arms.
        name: If the run already has a fork of this name, that one is resumed.

    Returns:
        The fork. Make calls inside `with fork.left:` or `with fork.right:`.

    Raises:
        InvalidEdit: The handle covers an open fork, or the rule or the name does not fit.
        EditRejected: Some required result could no longer finish.
        TooLarge: The check would take more work than its limit allows.

    Example:
        >>> with proxy.run("ticket-7") as run:
        ...     fork = run.fork_parallel(name="two agents")
        ...     for arm in (fork.left, fork.right):
        ...         with arm:
        ...             refund("7", 500)
        refunding 500 on order 7
        'receipt 7'
        'receipt 7'
    """
    return await self._fork(edits.ForkParallel(rule, name=name))


async def restore_live(
    self: B,
    checkpoint: Checkpoint | str,
    *,
    rule: str | Rule | None = None,
    name: str | None = None,
) -> Fork[B]:
    """Keep this branch going, and start a second one from a checkpoint beside it.

    End with `merge_join`.

    Args:
        checkpoint: A `Checkpoint` or its name.
        rule: One of the run's rules, or its name. The restore must fit the rule's `source` and
            `checkpoint`.
        name: If the run already has a fork of this name, that one is resumed.

    Returns:
        A fork whose `left` is this branch, and whose `right` starts from the checkpoint.

    Raises:
        InvalidEdit: There is no such checkpoint, or the handle covers an open fork.
        EditRejected: Some required result could no longer finish.
        TooLarge: The check would take more work than its limit allows.

    Example:
        >>> with proxy.run("ticket-7") as run:
        ...     receipt = refund("7", 500)
        ...     fork = run.restore_live("start", name="second opinion")
        ...     fork.right.call(refund, "7", 500).replayed
        refunding 500 on order 7
        True
    """
    return await self._fork(edits.RestoreLive(checkpoint, rule=rule, name=name))


async def merge_select(
    self: RunBase,
    fork: Fork[HandleView] | str,
    winner: HandleView | Literal["left", "right"],
    rule: str | Rule | None = None,
    *,
    consent: Consent = None,
) -> None:
    """End a fork made by `fork_choice`: go on with one arm, and drop the other.

    Args:
        fork: The `Fork` or its name.
        winner: The arm to keep: `fork.left`, `fork.right`, "left" or "right".
        rule: One of the run's rules, or its name. Its `then` steps follow the merge.
        consent: Needed in a run with a workflow or rules, to give up the other arm's results. It
            takes the same values as for `restore`.

    Raises:
        InvalidEdit: The fork is not an open choice, the other arm has already made a call, or
            consent is missing.
        EditRejected: Some required result could no longer finish.
        TooLarge: The check would take more work than its limit allows.

    Example:
        >>> with proxy.run("ticket-7") as run:
        ...     fork = run.fork_choice(name="plans")
        ...     run.merge_select(fork, fork.left)
        ...     run.forks()
        {}
    """
    edit = edits.MergeSelect(fork, winner, rule, consent=consent)
    await editing.perform(self._waiter, self._handle, edit)


async def merge_join(
    self: RunBase, fork: Fork[HandleView] | str, rule: str | Rule | None = None
) -> None:
    """End a fork made by `fork_parallel` or `restore_live`, and go on knowing what either arm did.

    Args:
        fork: The `Fork` or its name.
        rule: One of the run's rules, or its name. Its `then` steps come once both arms have
            finished.

    Raises:
        InvalidEdit: The fork is a choice, or this handle cannot merge it.
        EditRejected: Some required result could no longer finish.
        TooLarge: The check would take more work than its limit allows.

    Example:
        >>> with proxy.run("ticket-7") as run:
        ...     fork = run.fork_parallel(name="two agents")
        ...     run.merge_join(fork)
        ...     run.forks()
        {}
    """
    await editing.perform(self._waiter, self._handle, edits.MergeJoin(fork, rule))


async def extend(
    self: RunBase,
    *,
    policy: Clauses = None,
    rules: Mapping[str, Rule] | None = None,
    consent: Consent = None,
) -> None:
    """Replace the run's policy by a wider one, or add rules. Doing it twice changes nothing.

    Args:
        policy: The whole new policy. It must allow everything that the current one does.
        rules: More rules, by name.
        consent: Needed in a run with an authority. It takes the same values as for `restore`.

    Raises:
        InvalidEdit: The policy is narrower, a rule's name is taken, or consent is missing.
        TooLarge: Comparing the policies would take more work than the limit allows.

    Example:
        >>> with proxy.run("ticket-7", policy=at_most(0, refund)) as run:
        ...     run.allowed()
        ...     run.extend(policy=at_most(1, refund))
        ...     run.allowed()
        []
        ['refund']
    """
    edit = edits.Extend(policy=policy, rules=rules, consent=consent)
    await editing.perform(self._waiter, self._handle, edit)


async def check(self: RunBase, edit: edits.Edit) -> edits.Answer:
    """Find out whether an edit would be accepted, without making it.

    Args:
        edit: A value from `onceward.edits`, such as `edits.ForkParallel()`.

    Returns:
        `Accepted`, which `commit` takes; or `Rejected` or `Invalid`, which are false in an `if` and
        have a `reason`.

    Raises:
        TypeError: `edit` is not one of those values.
        TooLarge: The check would take more work than its limit allows.

    Example:
        >>> with proxy.run("ticket-7") as run:
        ...     if answer := run.check(edits.ForkParallel(name="two agents")):
        ...         run.commit(answer).name
        'two agents'
    """
    return await editing.check(self._waiter, self._handle, edit)


async def commit(self: B, answer: edits.Answer) -> Fork[B] | None:
    """Make an edit that `check` has accepted.

    Args:
        answer: What `check` returned on this branch.

    Returns:
        The `Fork` if the edit makes one, and otherwise None.

    Raises:
        Stale: The record has changed since the check. Check the edit again.
        InvalidEdit, EditRejected: The answer was not `Accepted`, or is for another branch.
    """
    fork = await editing.commit(self._waiter, self._handle, answer)
    return None if fork is None else self._wrap(fork)


async def consent_message(self: RunBase, edit: edits.Edit) -> bytes:
    """The message that an authority signs to allow an edit, when its key is kept elsewhere.

    Pass `authority.sign(message)` as the edit's `consent`. The signature is good only for this
    edit, and only until the record next changes.

    Args:
        edit: A value from `onceward.edits`.

    Raises:
        InvalidEdit: The edit does not apply, or needs nobody's signature.
    """
    return await editing.consent_message(self._waiter, self._handle, edit)


async def forks(self: B) -> dict[str, Fork[B]]:
    """The run's forks that are not merged yet, by name."""
    return {fork.name: self._wrap(fork) for fork in await editing.forks(self._waiter, self._handle)}
