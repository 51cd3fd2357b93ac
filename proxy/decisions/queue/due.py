"""What a worker does next about an item, and why one waits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, NamedTuple

from onceward.decisions import resend
from onceward.decisions.facts import Facts
from onceward.decisions.plans import undoings
from onceward.decisions.queue import routes
from onceward.decisions.sharing import requests
from onceward.decisions.tool import Tool
from onceward.model import identities
from onceward.model.policy.guards import digest
from onceward.model.queue import items
from onceward.model.queue.state import APPROVED_CALL, DOUBT, HELD, NEEDS_CALLER, Item
from onceward.model.record import IN_DOUBT, SENT, Authorization, Event, Record

State = Literal["due", "running", "in_doubt", "delayed", "behind", "needs_caller"]

LONGEST_DELAY_S = 900
CLIENTS_RETRY_US = 3 * 10**6
OTHER_WORKERS_US = 5 * 10**6
"""How long an item that this process cannot run is left to others, before the host is told."""


class Verdict(NamedTuple):
    state: State
    reason: str
    due_us: int = 0
    """When it is next worth a look, if only time is missing."""


def verdict(record: Record, facts: Facts, item: Item, tool: Tool | None) -> Verdict:
    """`tool` is this process's tool of that name."""
    action, now_us = record.actions.get(item.action), facts.now_us()
    status = facts.status(action) if action else ""
    if action and status == SENT:
        return Verdict("running", f"it is running{identities.whereabouts(action.attempt)}")
    obstacle = why_no_worker_can(item, tool)
    if action and status == IN_DOUBT:
        doubt = f"it may or may not have taken effect{identities.whereabouts(action.attempt)}"
        if obstacle or not (
            tool and resend.can_recover(tool, action, now_us, record, by_worker=True)
        ):
            return Verdict("in_doubt", f"{doubt}. Someone must find out, and resolve it")
        assert tool is not None
        left = resend.time_to_land(tool, action, now_us)
        if left and item.id in record.queue.delays and not tool.idempotent:
            due_us = now_us + int(left.total_seconds() * 10**6)
            return Verdict("delayed", f"{doubt}, and its request can still land", due_us)
        if (delay := record.queue.delays.get(item.id)) and now_us < delay.due_us:
            reason = f"{doubt}, and its tool has not found out. Someone can check, and resolve it"
            return Verdict("in_doubt", reason, delay.due_us)
    if waits := undoings.obstacle(record, item):
        return Verdict("behind", waits.reason)
    is_after = _is_moving(record, facts, item.after, tool.peers if tool else {})
    if ahead := item.after if is_after else ahead_of(record, facts, item.id):
        return Verdict("behind", f"it follows the item {ahead}")
    asked = record.shares.asked.get(item.id)
    if asked and (newer := requests.may_be_outdated_by(record, asked)):
        return Verdict("behind", f"the newer action {newer.id} has its key, and has not ended")
    if obstacle:
        return Verdict("needs_caller", f"{obstacle}, so it waits for the equal call in its run")
    if (delay := record.queue.delays.get(item.id)) and now_us < delay.due_us:
        return Verdict("delayed", "its last try came to nothing", delay.due_us)
    return Verdict("due", "it waits for a worker")


def _is_moving(record: Record, facts: Facts, name: str, tools: Mapping[str, Tool]) -> bool:
    """Whether the item is owed and will end soon. One that is stuck holds up no other."""
    item = record.queue.items.get(name)
    while item:
        action = record.actions.get(item.action)
        if action and facts.status(action) == SENT:
            return True
        waits = undoings.obstacle(record, item)
        is_stuck = item.id in record.queue.delays or item.action in record.unsettled
        if is_stuck or (tools and why_no_worker_can(item, tools.get(item.tool))):
            return False
        if waits is None:
            return True
        item = record.queue.items.get(waits.item)
    return False


def ending(record: Record, facts: Facts, name: str) -> Event | None:
    """The entry that ends an item, or a request for approval, that is no longer to be sent."""
    item, asked = record.queue.items.get(name), record.shares.asked.get(name)
    if asked and (closing := requests.closing(record, facts, asked)):
        return closing
    if item is None or items.is_in_flight(record, item):
        return None
    if item.undoes:
        is_moot = undoings.is_moot(record, facts, record.actions[item.undoes])
    else:
        is_moot = items.has_lost_choice(record, item)
    return Event("end", {"item": name, "status": items.WITHDRAWN}) if is_moot else None


def ahead_of(record: Record, facts: Facts, name: str) -> str:
    """The owed item that must end before the call with this approval is sent, if there is one.

    Calls about the same thing go in the order of their approvals, as a setter's must.
    """
    asked = record.shares.asked.get(name)
    if asked is None or not asked.subject or asked.names:
        return ""
    for other in filter(None, map(record.shares.asked.get, record.queue.items)):
        is_earlier = other.subject == asked.subject and other.answer_at < asked.answer_at
        if is_earlier and not ending(record, facts, other.id):
            return other.id
    return ""


def why_no_worker_can(item: Item, tool: Tool | None) -> str:
    """Why this process cannot make the call from its stored request. Empty if it can."""
    if tool is None:
        return f"this process has no tool named {item.tool!r}"
    if obstacle := routes.Route.read(item.route).obstacle(tool):
        return obstacle
    if tool.parameters.has_receiver:
        return "its tool is a method, and needs an instance"
    if tool.is_personal:
        return "its tool was defined more than once, and each version may act for another caller"
    return "" if item.complete else "an argument was ignored, or could not be stored in full"


def no_worker_can(complete: bool, route: str) -> bool:
    """Whether the record itself shows that the call needs its caller, in any process."""
    return not complete or routes.Route.read(route).rules == routes.ONLY_CALLER


def summons_at(record: Record, item: Item) -> int | None:
    """When the host should hear that this process cannot run the item. None for never."""
    if item.is_summoned or item.kind not in (APPROVED_CALL, HELD):
        return None
    if no_worker_can(item.complete, item.route):
        return 0
    return None if item.id in record.queue.delays else item.queued_us + OTHER_WORKERS_US


def summons(item: Item, *, for_good: bool = False) -> Event:
    """The entry that leaves the host that news. With `for_good`, no worker tries the item again."""
    body = {"item": item.id, "news": digest(item.id, NEEDS_CALLER, str(for_good))[:16]}
    only_caller = routes.Route.read(item.route)._replace(rules=routes.ONLY_CALLER)
    return Event("summon", body | {"route": only_caller.text} if for_good else body)


def item_for_doubt(record: Record, action: Authorization) -> Item:
    """The item that a doubt becomes. Every worker comes to the same id."""
    name = digest(record.nonce, action.id, str(action.sent_at))[:16]
    call = action.tool, action.label, "", action.request_at, action.complete
    route = routes.of_action(record, action.id)
    return Item(name, DOUBT, *call, action.first_sent_us, route=route, action=action.id)


def recoverable_doubts(record: Record, facts: Facts, tools: dict[str, Tool]) -> list[Item]:
    """The doubts that these tools can settle, and that are not in the queue yet."""
    found = []
    for action in map(record.actions.__getitem__, record.unsettled):
        tool = tools.get(action.tool)
        if tool and action.id not in record.queue.item_of and facts.status(action) == IN_DOUBT:
            item = item_for_doubt(record, action)
            is_possible = resend.can_recover(tool, action, facts.now_us(), record, by_worker=True)
            if is_possible and not why_no_worker_can(item, tool):
                found.append(item)
    return found


def is_left_to_client(record: Record, item: Item, now_us: int) -> bool:
    """A gateway's client that repeats its call brings its own session, so it gets the first try."""
    action = record.actions[item.action]
    is_recent = now_us < max(action.first_sent_us, action.last_sent_us) + CLIENTS_RETRY_US
    return is_recent and bool(routes.Route.read(item.route).service)


def deferral(record: Record, name: str, now_us: int, reason: bytes) -> Event:
    """The first try is repeated at once, and later ones after 1, 2, 4 ... seconds."""
    tries = record.queue.delays[name].tries if name in record.queue.delays else 0
    delay_s = min(2 ** min(tries - 1, 20), LONGEST_DELAY_S) if tries else 0
    return Event("defer", {"item": name, "due_us": now_us + delay_s * 10**6}, reason)


def queueing(record: Record, name: str) -> Event | None:
    """The entry that queues an approved call. None if nobody is waiting for the call any more."""
    asked = record.shares.asked[name]
    if requests.has_gone_back(record, asked) or (asked.plan and record.plans.is_open(asked.plan)):
        return None
    return Event("owe", {"item": name, "kind": "approved"})
