"""The methods of a run that change its shape: checkpoints, forks, restores, merges and extensions.

Each is written once, as a coroutine. `onceward.api.run` makes it a method of both kinds of handle.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, TypeVar

from onceward import edits
from onceward.api.run_base import RunBase
from onceward.decisions.place import Fork
from onceward.model.consent import Consent
from onceward.model.declare import Clauses, Rule
from onceward.model.views import Checkpoint
from onceward.runtime import editing
from onceward.runtime.handle import HandleView

B = TypeVar("B", bound=RunBase)


async def checkpoint(self: RunBase, name: str | None = None) -> Checkpoint:
    """Save where this branch stands, to restore it later. Your program's own state is not saved.

        start = run.checkpoint("start of payment")
        run.restore(start)

    Args:
        name: If the run has a checkpoint of this name, that one is given back and nothing changes.
            Name the checkpoints of a program that may be run again.

    Raises:
        InvalidEdit: The handle spans an open fork, or its branch was replaced.
    """
    return await editing.checkpoint(self._waiter, self._handle, name)


async def restore(
    self: RunBase,
    checkpoint: Checkpoint | str,
    *,
    rule: str | Rule | None = None,
    consent: Consent = None,
) -> None:
    """Take this branch back to a checkpoint. The actions since then stay in the record, as lost.

    Args:
        checkpoint: A `Checkpoint` or its name. "start" is the run's beginning.
        rule: A rule of the run, or its name, that says where such a restore may be made.
        consent: Needed to give up an unfinished workflow: True, or in a run with an authority,
            that `Authority` with its private key, or its signature.

    Raises:
        InvalidEdit: There is no such checkpoint, the handle spans a fork, or consent is missing.
        EditRejected: A required result could no longer finish.
        TooLarge: The checker ran out of its budget.
    """
    edit = edits.RestoreReplace(checkpoint, rule=rule, consent=consent)
    await editing.perform(self._waiter, self._handle, edit)


async def fork_choice(
    self: B, rule: str | Rule | None = None, *, name: str | None = None
) -> Fork[B]:
    """Split the branch into two alternatives. The first call picks one, and closes the other.

    Args:
        rule: A rule of the run, or its name, whose `left` and `right` steps are added to the arms.
        name: If the run has a fork of this name, that one is resumed.

    Raises:
        InvalidEdit: The handle spans an open fork, or the rule or the name does not fit.
        EditRejected: A required result could no longer finish.
        TooLarge: The checker ran out of its budget.
    """
    return await self._fork(edits.ForkChoice(rule, name=name))


async def fork_parallel(
    self: B, rule: str | Rule | None = None, *, name: str | None = None
) -> Fork[B]:
    """Split the branch into two that both go on. An equal call on both is one action.

        fork = run.fork_parallel(name="quotes")
        with fork.left:
            refund("42", 500)
        run.merge_join(fork)

    Args:
        rule: A rule of the run, or its name, whose `left` and `right` steps are added to the arms.
        name: If the run has a fork of this name, that one is resumed.

    Raises:
        InvalidEdit: The handle spans an open fork, or the rule or the name does not fit.
        EditRejected: A required result could no longer finish.
        TooLarge: The checker ran out of its budget.
    """
    return await self._fork(edits.ForkParallel(rule, name=name))


async def restore_live(
    self: B,
    checkpoint: Checkpoint | str,
    *,
    rule: str | Rule | None = None,
    name: str | None = None,
) -> Fork[B]:
    """Keep this branch as the fork's `.left`, and run a copy of a checkpoint as its `.right`.

    Args:
        checkpoint: A `Checkpoint` or its name.
        rule: A rule of the run, or its name, that says where such a restore may be made.
        name: If the run has a fork of this name, that one is resumed.

    Raises:
        InvalidEdit: There is no such checkpoint, or the handle spans an open fork.
        EditRejected: A required result could no longer finish.
        TooLarge: The checker ran out of its budget.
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
    """End a fork made by `fork_choice`, and continue on one arm.

    Args:
        fork: The `Fork` or its name.
        winner: `fork.left`, `fork.right`, "left" or "right".
        rule: A rule of the run, or its name, whose `then` steps follow the merge.
        consent: Needed in a run with a workflow or rules, to give up the other arm. As for
            `restore`.

    Raises:
        InvalidEdit: The other arm has already made a call, or consent is missing.
        EditRejected: A required result could no longer finish.
        TooLarge: The checker ran out of its budget.
    """
    edit = edits.MergeSelect(fork, winner, rule, consent=consent)
    await editing.perform(self._waiter, self._handle, edit)


async def merge_join(
    self: RunBase, fork: Fork[HandleView] | str, rule: str | Rule | None = None
) -> None:
    """End a parallel fork or a live restore, and continue with all that both arms have seen.

    Args:
        fork: The `Fork` or its name.
        rule: A rule of the run, or its name, whose `then` steps follow the merge.

    Raises:
        InvalidEdit: The fork is a choice, or is not this handle's to merge.
        EditRejected: A required result could no longer finish.
        TooLarge: The checker ran out of its budget.
    """
    await editing.perform(self._waiter, self._handle, edits.MergeJoin(fork, rule))


async def extend(
    self: RunBase,
    *,
    policy: Clauses = None,
    rules: Mapping[str, Rule] | None = None,
    consent: Consent = None,
) -> None:
    """Replace the policy by a wider one, or add rules. Repeating an extension changes nothing.

    Args:
        policy: The whole new policy. It must allow all that the current one does.
        rules: Further rules, by name.
        consent: Needed in a run with an authority. As for `restore`.

    Raises:
        InvalidEdit: The policy is narrower, a rule's name is taken, or consent is missing.
    """
    edit = edits.Extend(policy=policy, rules=rules, consent=consent)
    await editing.perform(self._waiter, self._handle, edit)


async def check(self: RunBase, edit: edits.Edit) -> edits.Answer:
    """Decide an edit without making it. The answer is `Accepted`, `Rejected` or `Invalid`.

    Args:
        edit: One of `onceward.edits`, such as `edits.ForkParallel()`.

    Raises:
        TooLarge: The checker ran out of its budget.
    """
    return await editing.check(self._waiter, self._handle, edit)


async def commit(self: B, answer: edits.Answer) -> Fork[B] | None:
    """Make an edit that was checked earlier. Gives the `Fork`, if the edit makes one.

    Args:
        answer: What `check` gave on this branch.

    Raises:
        Stale: The record has changed since the check.
        InvalidEdit, EditRejected: The answer was not `Accepted`.
    """
    fork = await editing.commit(self._waiter, self._handle, answer)
    return None if fork is None else self._wrap(fork)


async def consent_message(self: RunBase, edit: edits.Edit) -> bytes:
    """The JSON that an authority signs to allow an edit. Any change to the record voids it.

    Args:
        edit: One of `onceward.edits`.

    Raises:
        InvalidEdit: The edit does not apply, or takes nobody's signature.
    """
    return await editing.consent_message(self._waiter, self._handle, edit)


async def forks(self: B) -> dict[str, Fork[B]]:
    """The run's open forks, by name."""
    return {fork.name: self._wrap(fork) for fork in await editing.forks(self._waiter, self._handle)}
