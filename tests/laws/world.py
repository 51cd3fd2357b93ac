"""A service that honours idempotency keys and breaks at random, and tools with drawn options."""

from collections import Counter
from datetime import timedelta
from typing import NamedTuple

from onceward import NotSent, idempotency_key

STATE = {"set": "ticket", "book": "room", "cancel": "room"}
"""The tools whose result says how something stands now."""


class Call(NamedTuple):
    tool: str
    key: str
    text: str = ""
    inner: tuple = ()
    """The calls that the tool makes before its own effect."""


class Service:
    def __init__(self, dice):
        self.dice, self.fault_rate = dice, 0
        self.receipts = {}
        self.effects = Counter()
        self.state = {}

    def request(self, call):
        """Sends it under the key of the tool that is running."""
        key = idempotency_key()
        is_faulty = self.dice.random() < self.fault_rate
        fault = is_faulty and self.dice.choice(["busy", "request lost", "reply lost"])
        if fault == "busy":
            raise NotSent("429")
        if fault != "request lost" and key not in self.receipts:
            self.receipts[key] = f"receipt {len(self.receipts)} for {call[:3]}"
            self.effects[call[:3]] += 1
            self.state[STATE.get(call.tool), call.key] = call[:3]
        if fault:
            raise TimeoutError(fault)
        return self.receipts[key]

    def look_up(self, key):
        if key not in self.receipts:
            raise NotSent("no such request")
        return self.receipts[key]

    def agrees_with(self, call):
        return call.tool not in STATE or self.state[STATE[call.tool], call.key] == call[:3]


def declare(proxy, service, dice, calls, *, shared, approval=False):
    """The governed tools by name. A call with inner calls names them by their place in `calls`."""
    lasting = {"shared": shared} | dice.choice([{}, {"within": timedelta(days=9)}])
    options = {
        "pay": {"key": "key", **lasting},
        "book": {"key": "key", "undone_by": "cancel", **lasting},
        "cancel": {"key": "key", "undone_by": "book", **lasting},
        "trip": {"key": "key"},
        "set": {"key": "key", "repeat": "auto"},
        "say": {"repeat": "auto"},
        "buy": {"repeat": True},
        "round": {"repeat": True},
    }
    tools = {}

    def reconcile(key, text, inner):
        return service.look_up(idempotency_key())

    def named(name):
        def body(key: str, text: str, inner: int) -> str:
            for each in calls[inner]:
                tools[each.tool](**arguments_of(each, calls))
            return service.request(Call(name, key, text))

        return body

    for name, chosen in options.items():
        ways = [{"idempotent": True}] * 3 + [{"reconcile": reconcile}, {}]
        ways.append({"idempotent": True, "reconcile": reconcile})
        # A person can say whether an outer tool had its effect, but not undo its inner calls.
        way_out = ways[0] if name in ("trip", "round") else dice.choice(ways)
        tools[name] = proxy.tool(name=name, **chosen, **way_out, approval=approval)(named(name))
    return tools


def arguments_of(call, calls):
    if call.inner not in calls:
        calls.append(call.inner)
    return {"key": call.key, "text": call.text, "inner": calls.index(call.inner)}
