"""Whether a worker may tell the host some news now. A run's news is told one at a time."""

from __future__ import annotations

from onceward.decisions.facts import Facts
from onceward.model.queue.state import News
from onceward.model.record import Event, Record

RECONNECTS_WITHIN_US = 15 * 10**6
"""How long a teller that has lost its lock is waited for. It may only be reconnecting."""


def claim(record: Record, facts: Facts, name: str, sender: str) -> tuple[Event | None, News | None]:
    """The entry to commit, if any, and the news if it is this sender's to tell."""
    queue, now_us = record.queue, facts.now_us()
    for other, each in queue.news.items():
        liveness = "dead" if each.teller in ("", sender) else facts.sender(f"{each.teller}/")
        if liveness == "dead":
            continue
        if (liveness == "lost") != bool(each.missed_us):
            since_us = now_us if liveness == "lost" else 0
            return Event("miss", {"item": other, "since_us": since_us}), None
        if liveness == "alive" or now_us < each.missed_us + RECONNECTS_WITHIN_US:
            return None, None
    news = queue.news[name]
    if news.about and news.about not in queue.items:  # Its caller has come meanwhile.
        return Event("told", {"item": name}), None
    return Event("tell", {"item": name, "sender": sender}), news
