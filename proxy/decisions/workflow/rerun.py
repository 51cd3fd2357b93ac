"""Finds the forks, checkpoints and restores that an earlier run of the same program made.

A named one is found by its name. An unnamed one is found by its ordinal: `fork 1.left/2` is the
second unnamed fork made on the left arm of the first. An opening never finds what it made itself.
Journal entries keep the ordinal under the key `turn`, which has nothing to do with a model's turns.
"""

from __future__ import annotations

from onceward.decisions import admission
from onceward.decisions.callers.place import Place
from onceward.decisions.facts import Facts
from onceward.decisions.verdicts import CLOSED, Admission, Ambiguous, Intent, Refusal
from onceward.model.record import FAILED, SUCCEEDED, Record


def ordinal(handle: Place, record: Record, kind: str) -> str:
    """The ordinal of the handle's next unnamed `fork` or `checkpoint`."""
    place = f"{kind} "
    if handle.arm is not None:
        group, side = handle.arm
        opened = record.forks[group]
        place += f"{opened.ordinal.removeprefix('fork ') or opened.name}.{side}/"
    return f"{place}{handle.opening.ordinals[place] + 1}"


def take(handle: Place, taken: str) -> None:
    place = taken.rstrip("0123456789")
    handle.opening.ordinals[place] = int(taken.removeprefix(place))


def is_open(record: Record, group: str) -> bool:
    return not record.forks[group].merged and record.tree.is_current(group)


def is_catching_up(handle: Place, record: Record) -> bool:
    """Whether the record is known to be further on than the program that holds the handle.

    It is if the handle spans a fork that this opening has yet to reach, or is on an arm of one
    whose merge it has yet to reach.
    """
    if not handle.finished <= handle.opening.merged:
        return True
    tree, node = record.tree, handle.locate(record)
    if not tree.is_current(node) or len(tree.heads(node)) < 2:
        return False
    first = next(each for each in tree.current(node) if each in record.forks)
    return not handle.opening.has_met(first)


def admit(handle: Place, record: Record, facts: Facts, intent: Intent) -> Admission:
    """A program that is catching up gets its old outcomes, although their branch is gone."""
    try:
        return admission.admit(record, facts, intent)
    except Refusal as refusal:
        known = record.find(intent.identities)
        placeless = isinstance(refusal, Ambiguous) or refusal.reason == CLOSED
        final = known is not None and known.status in (SUCCEEDED, FAILED)
        if known and placeless and final and not intent.step and is_catching_up(handle, record):
            return Admission("retry", known.id, {})
        raise


def named_fork(handle: Place, record: Record, name: str) -> str | None:
    """The first fork with the name that this opening has not merged yet."""
    groups = [
        group
        for group, opened in record.forks.items()
        if opened.name == name and group not in handle.opening.merged
    ]
    if request := handle.opening.request:  # What another request has merged is no part of this one.
        groups = [
            g for g in groups if record.forks[g].request in ("", request) or is_open(record, g)
        ]
    # What was forked before a restore does not stand for a fork after it.
    if handle.restored and not is_catching_up(handle, record):
        groups = [group for group in groups if is_open(record, group)]
    return groups[0] if groups else None


def earlier_fork(handle: Place, record: Record, name: str | None) -> str | None:
    """The latest fork that another opening made under the name, or else at this ordinal."""
    wanted = ordinal(handle, record, "fork")
    for group, opened in reversed(record.forks.items()):
        if opened.ordinal == wanted if name is None else opened.name == name:
            return None if handle.opening.has_met(group) else group
    return None


def is_due(handle: Place, record: Record) -> bool:
    """Whether to resume the fork with the next ordinal, even where a new one could be made.

    An open fork has to be finished. And a second fork by the same rule would require that rule's
    steps twice.
    """
    group = earlier_fork(handle, record, None)
    if group is None:
        return False
    by_rule = bool(record.forks[group].rule) and not handle.restored
    return by_rule or is_open(record, group) or is_catching_up(handle, record)


def has_restored(handle: Place, record: Record, name: str) -> bool:
    """Whether the record already holds the restore that a program catching up is asking for."""
    saved = record.checkpoints.get(name)
    made = saved is not None and saved.restores > handle.opening.restores[name]
    return made and is_catching_up(handle, record)


def earlier_checkpoint(handle: Place, record: Record) -> str | None:
    """The checkpoint with the next ordinal, for a program that is catching up."""
    if not is_catching_up(handle, record):
        return None
    wanted, memory = ordinal(handle, record, "checkpoint"), handle.memory
    for name, saved in reversed(record.checkpoints.items()):
        if saved.ordinal == wanted and memory.has_seen_the_same(memory.at(record, saved.counts)):
            return name
    return None
