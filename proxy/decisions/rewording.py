"""Whether a call may be an earlier one in other words, so that sending it would repeat that one.

| the tool | is refused by | until |
|---|---|---|
| `repeat="auto"` | a lost action, or a doubt, with its key | the host or the user lifts it |
| any other with no key | a lost action, or a doubt, of the tool | the caller has read the receipt |
| any other with a key | nothing here: the same key is a `Conflict` | |
"""

from __future__ import annotations

from collections.abc import Iterable

from onceward.decisions.callers.caller import Ask, Sight
from onceward.decisions.verdicts import REWORDING, LeftUnsent, Refusal
from onceward.model.identities import whole_tool
from onceward.model.record import FINAL, IN_DOUBT, SENT, UNSENT, Authorization, Record


def check_when_meant(sight: Sight, lost: list[Authorization], doubts: list[Authorization]) -> None:
    """For `repeat="auto"`, given the lost or running actions with its key, and those in doubt."""
    keyed = sight.ask.tool.parameters.keyed
    lost = [each for each in lost if not _is_a_workers(sight, each)]
    suspects = [a for a in lost if not (sight.caller.is_excused(sight, a) or sight.has_seen(a))]
    told = (a for a in doubts if a.acknowledged or sight.caller.was_briefed(sight, a))
    lifted = [] if keyed else [*told, *filter(sight.has_seen, doubts)]
    suspects += [a for a in doubts if a not in lifted]
    _refuse(suspects, until_lifted=not (keyed and doubts))  # Nobody can lift a key's doubt.


def check_keyless(sight: Sight, digests: tuple[str, ...], heads: Iterable[str]) -> None:
    """For any other tool with no key. `digests` are the call's, and `heads` its branches."""
    if sight.caller.item:
        return  # It passed this check when it was made, and it was approved or held as it is.
    record, ask, tool = sight.record, sight.ask, sight.ask.tool.name
    lost = dict.fromkeys(name for head in heads for name in record.unseen[head].get(tool, ()))
    is_followed = sight.caller.kind.guards_keyless or bool(sight.requests())
    lost |= dict.fromkeys(_lost_to_caller(sight) if is_followed else ask.unseen)
    if ask.names and is_left_to_do(sight, record.find(ask.names[0])):
        lost = {}
    suspects = []
    for action in filter(None, map(record.actions.get, {**lost, **record.unsettled})):
        if action.tool != tool or action.status == UNSENT or action.id in record.released:
            continue
        if action.has_request(digests) or sight.is_apart(action):
            continue
        if _is_a_workers(sight, action):
            lost.pop(action.id, None)  # What a worker has sent is lost to nobody.
        if not action.acknowledged and sight.facts.status(action) == IN_DOUBT:
            if sight.is_anothers(action):
                sight.recover_first(action)
            suspects.append(action)
        elif action.id in lost and not (is_followed and _knows(sight, action)):
            # The replay of a tool that called it shows it to the caller, but not to the branch.
            is_inner = action.id in record.outer
            if not (is_inner and sight.caller.was_given(sight, action)):
                suspects.append(action)
    _refuse(suspects, until_lifted=False)


def has_no_suspects(record: Record, ask: Ask, branch: str) -> bool:
    """A quick test that `check_keyless` would find nothing, which suffices for a plain program."""
    is_followed = ask.caller.kind.guards_keyless or ask.outer or ask.is_observed
    return not (is_followed or record.unsettled or record.unseen.get(branch))


def is_left_to_do(sight: Sight, unsent: Authorization | None) -> bool:
    """Whether a program that comes again is making a call that it left unsent, and went on from.

    It makes the same calls each time, so that is no rewording of those that followed. A model may
    have corrected it with one of them, and with a key, one of them may have replaced it.
    """
    ask = sight.ask
    if unsent is None or unsent.status != UNSENT or ask.is_observed or ask.tool.parameters.keyed:
        return False
    return sight.has_owner and sight.answered_at(unsent) is not None and ask.is_equal(unsent)


def left_unsent(sight: Sight, refusal: Refusal) -> LeftUnsent | None:
    """A program's own fallback refuses its first choice. It must hear what it heard before.

    Otherwise it would never come to the fallback again, nor to anything after that.
    """
    record, ask = sight.record, sight.ask
    if ask.is_observed or refusal.kind == "denied" or not (sight.has_owner and refusal.actions):
        return None
    if any(sight.has_seen(each) for each in refusal.actions):
        return None
    unsent = (each for each in record.unfinished(ask.tool.name) if each.status == UNSENT)
    asked = (sight.answered_at(each) for each in unsent if ask.is_equal(each))
    corrected = (record.corrected.get(each.id, "") for each in refusal.actions)
    if any(asked) or any(ask.request.digests[0] in each for each in corrected):
        return LeftUnsent("it was not sent when this request first came, and another call was made")
    return None


def _is_a_workers(sight: Sight, action: Authorization) -> bool:
    """Whether a worker sent it, or the tool that called it, and nobody has collected that.

    For that tool's own calls, an earlier attempt's are lost like any others.
    """
    record = sight.record
    if action.id in record.plans.made and sight.caller.answers_for(sight, action):
        return False
    sent = filter(record.queue.sent.get, record.with_outer(action.id))
    return any(name == action.id or name not in record.with_outer(sight.ask.outer) for name in sent)


def _lost_to_caller(sight: Sight) -> list[str]:
    """These can differ from what its branch has lost, since a caller can start over in place."""
    tool, own = sight.ask.tool.name, sight.own()
    running = [each for each in sight.record.unfinished(tool) if sight.facts.status(each) == SENT]
    return [
        each.id
        for each in (*sight.lost(whole_tool(tool)), *running)
        if not (each.id in own or each.acknowledged or sight.caller.is_the_hosts(sight, each))
    ]


def _knows(sight: Sight, action: Authorization) -> bool:
    """A caller that has read an action's receipt in a refusal may send its call again."""
    ask = sight.ask
    if ask.place.left_request and not ask.tool.repeat and sight.is_anothers(action):
        return sight.is_on_branch(action)  # It has gone back to before the other request's action.
    if action.status not in FINAL:
        return sight.is_elsewhere(action)
    is_waived = action.id in sight.record.waived and sight.is_on_branch(action)
    is_told = sight.caller.was_told(sight, action) or sight.caller.was_briefed(sight, action)
    return is_waived or sight.has_seen(action) or is_told


def _refuse(suspects: list[Authorization], *, until_lifted: bool) -> None:
    if suspects:
        in_order = sorted(suspects, key=lambda each: each.order)
        raise Refusal(REWORDING, kind="diverged", actions=in_order, until_lifted=until_lifted)
