"""How entries change what is owed. `state.py` has the state and its terms."""

from __future__ import annotations

from onceward.model.conversations import clients
from onceward.model.queue.state import (
    APPROVED_CALL,
    DOUBT,
    NEEDS_CALLER,
    NEWS,
    OWED,
    UNDOING,
    Delay,
    Item,
    News,
)
from onceward.model.record import IN_DOUBT, SENT, SUCCEEDED, UNSENT, Record
from onceward.model.sharing.state import APPROVED, Body, Echo
from onceward.model.workflow import progress

WITHDRAWN = "withdrawn"


def echo(record: Record, *echoes: Echo) -> None:
    """Add to what the shared journals get with this entry."""
    position, earlier = record.shares.echoes
    kept = earlier if position == record.position else ()
    record.writer.assign(record.shares, echoes=(record.position, (*kept, *echoes)))


def post(record: Record, name: str) -> None:
    """Bring the journals by which workers find an item, or its news, in line with the record."""
    queue, asked = record.queue, record.shares.asked.get(name)
    can_lapse = asked is not None and asked.is_followed and asked.status == APPROVED
    wanted = {OWED + name: can_lapse or name in queue.items, NEWS + name: name in queue.news}
    for journal, is_open in wanted.items():
        if is_open != (journal in queue.posted):
            echo(record, Echo(journal, "notice", {"waiting": is_open}))
            if is_open:
                record.writer.put(queue.posted, journal, True)
            else:
                record.writer.drop(queue.posted, journal)


def is_in_flight(record: Record, item: Item) -> bool:
    """Whether it is running or in doubt, so that only its outcome can end it."""
    action = record.actions.get(item.action)
    return action is not None and action.status in (SENT, IN_DOUBT)


def has_lost_choice(record: Record, item: Item) -> bool:
    """Whether it is an approved call that was made in an arm of a choice, and another was taken."""
    if not record.forks or item.kind != APPROVED_CALL or is_in_flight(record, item):
        return False
    return progress.has_lost_choice(record, item.branch)


def owe(record: Record, body: Body, time_us: int) -> None:
    """An item joins the queue. `of` names its action, if it has one."""
    name, kind = body["item"], body["kind"]
    if kind == DOUBT:
        action = record.actions[body["of"]]
        call = action.tool, action.label, action.digests.partition(" ")[0], action.request_at
        item = Item(name, kind, *call, action.complete, time_us, action=action.id)
        item = item._replace(route=record.queue.routes.get(action.id, ""))
        if not is_in_flight(record, item):
            raise ValueError(f"{action.id} is not in doubt")
    elif kind == APPROVED_CALL and (asked := record.shares.asked[name]).status == APPROVED:
        call = asked.tool, asked.label, asked.digest, asked.request_at
        item = Item(name, kind, *call, asked.complete, time_us, asked.branch, asked.route)
    else:
        raise ValueError(f"nothing entitles {name} to be sent")
    add(record, item)


def add(record: Record, item: Item) -> None:
    if item.id in record.queue.items or item.action in record.queue.item_of:
        raise ValueError(f"the item {item.id} is owed already")
    if not all(each in record.queue.items for each in item.needs):
        raise ValueError(f"the item {item.id} follows one that is not owed")
    record.writer.put(record.queue.items, item.id, item._replace(at=record.position))
    if item.action:
        bind(record, item.id, item.action)
    post(record, item.id)


def bind(record: Record, name: str, action: str) -> None:
    """From now on the item ends when this action does."""
    queue = record.queue
    record.writer.put(queue.items, name, queue.items[name]._replace(action=action))
    if (earlier := queue.item_of.get(action, name)) != name:
        finish(record, earlier, queue.items[earlier].tool, WITHDRAWN)
    record.writer.put(queue.item_of, action, name)


def finish(record: Record, name: str, tool: str, status: str) -> None:
    """End the item with this id, if there is one, and leave news for the host."""
    queue, writer, ending = record.queue, record.writer, [(name, tool, status)]
    for name, tool, status in ending:
        action = item.action if (item := queue.items.get(name)) else ""
        writer.drop(queue.items, name)
        writer.drop(queue.item_of, action)
        writer.drop(queue.delays, name)
        writer.put(queue.news, name, News(tool, status, action, record.position))
        post(record, name)
        if item:
            position, earlier = queue.ended
            kept = earlier if position == record.position else ()
            writer.assign(queue, ended=(record.position, (*kept, item)))
        # An undoing is withdrawn when it has become needless, which stops no call behind it.
        is_done = status == SUCCEEDED or (item and item.kind == UNDOING and status == WITHDRAWN)
        for each in queue.items.values() if item and not is_done else ():
            if name in each.needs and not is_in_flight(record, each):
                ending.append((each.id, each.tool, WITHDRAWN))


def end(record: Record, body: Body, time_us: int) -> None:
    """An item ends although it has sent nothing. `of` names an action that has answered it."""
    item = record.queue.items[body["item"]]
    if is_in_flight(record, item):
        raise ValueError(f"the item {item.id} is running or in doubt")
    if "of" in body:
        if record.actions[body["of"]].status != body["status"]:
            raise ValueError(f"{body['of']} has not {body['status']}")
        bind(record, item.id, body["of"])
    finish(record, item.id, item.tool, body["status"])


def follow(record: Record, kind: str, body: Body) -> None:
    """After an entry about an action: note who sent or collected it, and end its item with it."""
    queue, writer, name = record.queue, record.writer, body["action"]
    action, item = record.actions.get(name), queue.items.get(queue.item_of.get(name, ""))
    if "route" in body and action and not action.is_final:
        writer.put(queue.routes, name, body["route"])
    elif action is None or action.is_final or "digests" in body:
        writer.drop(queue.routes, name)
    if "item" in body:
        if item is None or item.id != body["item"]:
            raise ValueError(f"a worker sent {name}, which was not owed")
        if item.kind != UNDOING:
            writer.put(queue.sent, name, True)
    elif action is None:
        writer.drop(queue.sent, name)
    elif body.get("collects") and (kind == "send" or action.is_final):
        writer.put(queue.sent, name, False)
        if "client" in body and kind != "send":
            clients.collected(record, name)
    if item is None:
        return
    if action is None or not action.has_request([item.digest]):  # A caller has corrected it.
        finish(record, item.id, item.tool, WITHDRAWN)
    elif action.is_final or (action.status == UNSENT and item.kind == DOUBT):
        finish(record, item.id, item.tool, action.status)


def defer(record: Record, body: Body, time_us: int) -> None:
    """A try at an item, or at telling its news, came to nothing. The payload says why."""
    queue, name = record.queue, body["item"]
    if name not in queue.items:
        record.writer.put(queue.news, name, queue.news[name]._replace(teller="", missed_us=0))
    tries = queue.delays[name].tries if name in queue.delays else 0
    record.writer.put(queue.delays, name, Delay(tries + 1, body["due_us"], record.position))


def summon(record: Record, body: Body, time_us: int) -> None:
    """A worker cannot run an item, so the host is to hear that. With `route`, no worker can."""
    queue = record.queue
    item = queue.items[body["item"]]
    changed = item._replace(is_summoned=True, route=body.get("route", item.route))
    record.writer.put(queue.items, item.id, changed)
    news = News(item.tool, NEEDS_CALLER, item.action, record.position, about=item.id)
    record.writer.put(queue.news, body["news"], news)
    post(record, body["news"])


def tell(record: Record, body: Body, time_us: int) -> None:
    """A worker sets out to tell the host. Any earlier teller has been given up."""
    news, name = record.queue.news, body["item"]
    for each in {name, *(other for other in news if news[other].teller)}:
        teller = body["sender"] if each == name else ""
        record.writer.put(news, each, news[each]._replace(teller=teller, missed_us=0))


def miss(record: Record, body: Body, time_us: int) -> None:
    """The worker that is telling the host has lost its lock, or with `since_us` 0 has it back."""
    news, name = record.queue.news, body["item"]
    record.writer.put(news, name, news[name]._replace(missed_us=body["since_us"]))


def told(record: Record, body: Body, time_us: int) -> None:
    if body["item"] not in record.queue.news:
        raise ValueError(f"there is no news of {body['item']}")
    drop_news(record, body["item"])


def drop_news(record: Record, name: str) -> None:
    record.writer.drop(record.queue.news, name)
    record.writer.drop(record.queue.delays, name)
    post(record, name)
