"""Whether a request to a tool with no key may be an earlier one in other words."""

from __future__ import annotations

from collections.abc import Callable

from onceward.decisions.callers.caller import ConversationSight, Sight
from onceward.decisions.facts import Facts
from onceward.decisions.verdicts import REWORDING, Intent, Refusal
from onceward.model.identities import whole_tool
from onceward.model.record import FINAL, IN_DOUBT, SENT, UNSENT, Authorization, Record


def check_rewording(record: Record, facts: Facts, intent: Intent, heads: list[str]) -> None:
    """Refuse while the tool has another request that is in doubt, or that the caller has lost."""
    if intent.keyed:
        return
    unseen = {name: True for head in heads for name in record.unseen[head].get(intent.tool, ())}
    unseen |= dict.fromkeys(intent.unseen, True)
    suspects = []
    for name in {**unseen, **record.unsettled}:
        action = record.actions.get(name)
        if (
            action is None
            or action.tool != intent.tool
            or action.status == UNSENT
            or action.has_request(intent.digests)
            or name in record.released
        ):
            continue
        is_lost = name in unseen and not (intent.knows and intent.knows(action))
        if is_lost or (not action.acknowledged and facts.status(action) == IN_DOUBT):
            suspects.append(action)
    if suspects:
        raise Refusal(REWORDING, kind="diverged", actions=suspects)


def lost_to(sight: Sight, tool: str) -> tuple[list[str], Callable[[Authorization], bool]]:
    """The tool's actions that the caller has lost, and a test for those that it knows of.

    Both can differ from what the caller's branch has seen, since a conversation can start over
    without a restore. A caller that has read an action's receipt in a refusal knows of it, so
    sending the refused request again gets through. `repeat="auto"` is the stricter choice.
    """
    own = sight.own()

    def knows(action: Authorization) -> bool:
        if action.status not in FINAL:
            return sight.is_elsewhere(action)
        return sight.has_seen(action) or sight.was_told(action)

    running = [each for each in sight.record.unfinished(tool) if sight.facts.status(each) == SENT]
    lost = [each for each in sight.unseen(tool, [whole_tool(tool)]) + running if each.id not in own]
    if isinstance(sight, ConversationSight):
        lost = [each for each in lost if not sight.is_the_programs(each)]
    return [each.id for each in lost if not each.acknowledged], knows
