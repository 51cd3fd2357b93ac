"""The part of a record that says what its run is owed.

An *item* is one call that a worker should see through: an approved call, a kept plan's held call,
an undoing, or a doubt that its tool can recover. When it ends it leaves *news*, which stays
until the host's `on_finished` has had it.

Workers find both without reading any run. Each has a journal of its own that is unsettled exactly
while it needs attention, and that the fold keeps in step as it does a shared key's:

| journal | is unsettled while |
|---|---|
| `owed/ID` | the item is owed, or the approval with this id could still lapse |
| `news/ID` | the host has not been told how it ended |
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

OWED, NEWS = "owed/", "news/"

APPROVED_CALL, HELD, UNDOING, DOUBT = "approved", "held", "undoing", "doubt"

NEEDS_CALLER = "needs_caller"


class Item(NamedTuple):
    """A call that is owed. One that has an approval has the id of the request for that."""

    id: str
    kind: str
    tool: str
    label: str
    digest: str
    request_at: int
    """The position of the entry whose payload is the call's request."""
    complete: bool
    """Whether that is enough to call the tool."""
    queued_us: int
    branch: str = ""
    """Where the call was made."""
    route: str = ""
    """How the call reached its tool. See `decisions/queue/routes.py`."""
    action: str = ""
    """Its action, once it has one."""
    after: str = ""
    """An item that goes first, unless that one is stuck."""
    needs: tuple[str, ...] = ()
    """The items that must succeed first. If one ends in any other way, this one is withdrawn."""
    at: int = 0
    """The position of the entry that queued it."""
    held: str = ""
    """For a kept plan's call, the id that it had while it was held."""
    undoes: str = ""
    ending: str = ""
    """For an undoing: the action that it undoes, and the ending that queued it."""
    is_summoned: bool = False
    """Whether the host has been left the news that it needs its caller."""


class News(NamedTuple):
    """How an item, or a request for approval, ended; or that an item needs its caller."""

    tool: str
    status: str
    action: str
    at: int
    """The position of the entry that ended it."""
    teller: str = ""
    """The sender that has set out to tell the host, so that others leave it alone."""
    missed_us: int = 0
    """Since when that sender has been without its lock, or 0."""
    about: str = ""
    """For the news that an item needs its caller, that item. The news has an id of its own."""


class Delay(NamedTuple):
    """An item, or its news, is left alone for a while because the last try came to nothing."""

    tries: int
    due_us: int
    reason_at: int
    """The position of the entry whose payload says why."""


@dataclass
class Queue:
    items: dict[str, Item] = field(default_factory=dict)
    """Only those that are still owed."""
    item_of: dict[str, str] = field(default_factory=dict)
    """Their ids, by action."""
    news: dict[str, News] = field(default_factory=dict)
    delays: dict[str, Delay] = field(default_factory=dict)
    posted: dict[str, bool] = field(default_factory=dict)
    """The journals of items and news that are unsettled."""
    sent: dict[str, bool] = field(default_factory=dict)
    """The actions that a worker sent for no caller. True until an equal call has collected one."""
    routes: dict[str, str] = field(default_factory=dict)
    """The route of each unfinished action that has one, if its tool could recover a doubt."""
    ended: tuple[int, tuple[Item, ...]] = field(default=(0, ()), compare=False)
    """The position of the latest entry that ended items, and those items."""

    def dump(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "ended"}

    @classmethod
    def load(cls, state: dict[str, Any]) -> Queue:
        queue = cls(**state)
        found = (Item(*each) for each in state["items"].values())
        queue.items = {each.id: each._replace(needs=tuple(each.needs)) for each in found}
        queue.news = {name: News(*each) for name, each in state["news"].items()}
        queue.delays = {name: Delay(*each) for name, each in state["delays"].items()}
        return queue
