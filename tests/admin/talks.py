"""Conversations for an operator to read, stated through `Run.turn` as an adapter would."""

import contextlib
import itertools

from onceward import NotSent
from onceward.turns import ModelTurn, ToolCall, UserMessage


class Chat:
    """One run's conversation. `history` is oldest first, and may be cut to go back."""

    def __init__(self, proxy, run_id, **opening):
        self.proxy, self.run_id, self.opening = proxy, run_id, opening
        self.history = [UserMessage("Hello.")]
        self._ids = itertools.count()

    def user(self, text):
        self.history += [ModelTurn(), UserMessage(text)]

    def turn(self, *calls, then=lambda: None):
        """Each call is a tool and its arguments. `then` runs after it, as part of the call."""
        made = [ToolCall(f"c{next(self._ids)}", tool.__name__, given) for tool, given in calls]
        with self.proxy.run(self.run_id, **self.opening) as run:
            turn = run.turn([ModelTurn(made), *reversed(self.history)])
            for index, (tool, given) in enumerate(calls):
                with contextlib.suppress(NotSent, TimeoutError):
                    turn.answer(index, lambda: (tool(**given), then()))  # noqa: B023
        self.history.append(ModelTurn([call._replace(replied=True) for call in made]))


def time_out():
    raise TimeoutError


def support(proxy, run_id="ticket-7", note="We are on it."):
    """A call of every kind: new, doubled, corrected, refused, replayed, unheard and in doubt."""

    @proxy.tool(key="ticket", repeat="auto")
    def set_status(ticket: int, status: str) -> str:
        return f"now {status}"

    @proxy.tool(key="to", repeat="auto")
    def email(to: str, text: str) -> str:
        return "queued" if to != "bo" else time_out()

    @proxy.tool(key="order", label="refund:{method}")
    def refund(order: str, method: str) -> str:
        if method == "cheque":
            raise NotSent("no such method")
        return "refunded"

    chat = Chat(proxy, run_id)
    opened = set_status, {"ticket": 7, "status": "open"}
    chat.turn(opened, opened)
    chat.turn((refund, {"order": "42", "method": "cheque"}))
    chat.turn((refund, {"order": "42", "method": "card"}))
    before_email = len(chat.history)
    chat.turn((email, {"to": "ana", "text": note}))
    del chat.history[before_email:]
    chat.turn((email, {"to": "ana", "text": "We have refunded you."}))
    chat.turn((email, {"to": "ana", "text": note}))
    chat.user("Close it, and tell Bo.")
    chat.turn((set_status, {"ticket": 7, "status": "closed"}), then=time_out)
    chat.turn((email, {"to": "bo", "text": "Done."}))
    chat.turn((email, {"to": "bo", "text": "Done."}))
    return chat


def served(proxy, run_id="gateway"):
    """Two requests from clients with no conversation. The second client leaves too soon."""

    @proxy.tool(key="path", repeat="auto")
    def write(path: str) -> str:
        return "written"

    with proxy.run(run_id) as run:
        for path in ("a.txt", "b.txt"):
            exchange = run.exchange()
            with exchange.observe():
                write(path)
            exchange.report(delivered=path == "a.txt")
