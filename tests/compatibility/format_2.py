"""The program that wrote format-2.db. That file is never written again.

It ran as `python -m tests.compatibility.format_2 FILE`.
"""

import json
import multiprocessing
import os
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from datetime import timedelta
from decimal import Decimal
from pathlib import Path

from pydantic import BaseModel

import onceward as ow
from onceward.turns import After, Lane, ModelTurn, Relation, ToolCall, UserMessage
from tests.compatibility.format_1 import VALUES

DAY = timedelta(days=1)
LIMITS = [
    ow.budget(1000, "amount", "refund", per="customer", within=DAY, shared=True),
    ow.at_most(1, "email", per="to"),
    ow.before("verify", "refund", same="customer"),
]
EITHER = ow.one_of(ow.seq("verify", "book"), ow.seq("verify", "cancel"))


class Payment(BaseModel):
    order: str
    method: str
    attempt: int = 0


class Desk:
    """`sent` counts the effects. `during` runs once, inside the next tool and before its effect."""

    def __init__(self, store):
        self.proxy = proxy = ow.Proxy(store)
        self.sent, self.during = Counter(), None

        def act(name):
            during, self.during = self.during, None
            if during:
                during()
            self.sent[name] += 1
            return f"{name} {self.sent[name]}"

        @proxy.tool(key="ticket", repeat="auto")
        def set_status(ticket: int, status: str) -> str:
            return act("set_status")

        @proxy.tool(repeat="auto")
        def email(to: str, text: str) -> str:
            return act("email")

        @proxy.tool(repeat=True)
        def buy(item: str) -> str:
            return act("buy")

        @proxy.tool(key="payment.order", ignore="payment.attempt")
        def pay(payment: Payment) -> str:
            return act("pay")

        @proxy.tool(key="order", label="ship:{by}", within=DAY)
        def ship(order: str, by: str) -> str:
            return act("ship")

        @proxy.tool(key="room", undone_by="cancel")
        def book(room: int) -> str:
            return act("book")

        @proxy.tool(key="room", undone_by=book)
        def cancel(room: int) -> str:
            return act("cancel")

        @proxy.tool(key="customer")
        def verify(customer: str) -> str:
            return act("verify")

        @proxy.tool(key="order", shared=True, approval=lambda amount: amount >= 100)
        def refund(order: str, customer: str, amount: Decimal) -> str:
            return act("refund")

        @proxy.tool
        def note(value) -> str:
            return act("note")

        self.set_status, self.email, self.buy = set_status, email, buy
        self.pay, self.ship, self.book, self.cancel = pay, ship, book, cancel
        self.verify, self.refund, self.note = verify, refund, note

    def failing(self, error, tool, *arguments):
        def fail():
            raise error

        self.during = fail
        with suppress(type(error)):
            tool(*arguments)

    def turn(self, run, history, id, name, arguments, then=lambda: None, **options):
        """The reply to a model turn of one call, after a history that is oldest first."""
        turn = run.turn([ModelTurn([ToolCall(id, name, arguments)]), *history[::-1]], **options)
        return turn.answer(0, lambda: (getattr(self, name)(**arguments), then())[0])


def made(id, name, arguments):
    return ModelTurn([ToolCall(id, name, json.dumps(arguments), replied=True)])


OPEN = "c1", "set_status", {"ticket": 7, "status": "open"}
MAIL = "c2", "email", {"to": "ana", "text": "We are on it."}
REWORDED = "c3", "email", {"to": "ana", "text": "We are looking into it."}
MAIL_AGAIN = "c4", *MAIL[1:]
COFFEE = "c5", "buy", {"item": "coffee"}
CHAT = [
    UserMessage("Help."),
    *(made(*call) for call in (OPEN, REWORDED, MAIL_AGAIN)),
    ModelTurn(),
    UserMessage("A coffee, please."),
    made(*COFFEE),
]
"""The conversation as it was left. It was rewound to before MAIL, and never heard of its coffee."""


def lane(name, place, relations):
    return Lane(name, place, lambda other: relations.get(other, Relation.BESIDE))


def time_out():
    raise TimeoutError


def onceward(*arguments):
    subprocess.run([sys.executable, "-m", "onceward", *map(str, arguments)], check=True)


def write_conversations(desk):
    with desk.proxy.run("chat") as run:
        desk.turn(run, CHAT[:1], *OPEN)
        desk.turn(run, CHAT[:2], *MAIL)
        desk.turn(run, CHAT[:2], *REWORDED)
        desk.turn(run, CHAT[:3], *MAIL_AGAIN)
        with suppress(TimeoutError):
            desk.turn(run, CHAT[:6], *COFFEE, then=time_out)
    with desk.proxy.run("held by a server") as run:
        run.turn([ModelTurn([ToolCall(*COFFEE)], id="r1")]).answer(0, (desk.buy, COFFEE[2]))
        run.turn([ModelTurn(id="r2"), After("r1")]).keep()
    with desk.proxy.run("lanes") as run:
        desk.turn(run, [], *COFFEE, lane=lane("left", "l1", {}))
        desk.turn(run, [], *COFFEE, lane=lane("right", "r1", {}))
        desk.turn(run, [], *OPEN, lane=lane("right", "r2", {"r1": Relation.ABANDONED}))
    with desk.proxy.run("delegated") as run:
        outer = run.turn([ModelTurn([ToolCall("c0", "delegate", {})])])
        outer.answer(0, lambda: desk.turn(run, [], *MAIL))
    for event in ("event-1", "event-2"):
        with desk.proxy.run("webhook", turn=event):
            desk.email("bo", "Ping.")
    with desk.proxy.run("gateway") as run:
        for ticket, delivered in ((1, True), (2, False)):
            exchange = run.exchange()
            with exchange.observe():
                desk.set_status(ticket, "open")
            exchange.report(delivered=delivered)


def write_programs(desk):
    school = ow.Authority.generate("school")
    with desk.proxy.run("edits", policy=ow.at_most(1, "note"), authority=school) as run:
        run.checkpoint("k")
        desk.note("once")
        run.restore("k")
        desk.note("once")
        run.merge_join(run.restore_live("k"))
        fork = run.fork_choice()
        run.merge_select(fork, fork.left)
        run.extend(policy=ow.at_most(2, "note"), consent=school)
        run.restore("k")
        run.acknowledge(run.actions())
        run.fork_parallel(name="open")
    with desk.proxy.run("either", workflow=EITHER):
        desk.verify("ann")
    with desk.proxy.run("values"):
        for value in VALUES:
            desk.note(value)
    with desk.proxy.run("keys") as run:
        desk.book(7), desk.cancel(7), desk.book(7)
        desk.failing(ow.NotSent(), desk.ship, "42", "pigeon")
        desk.ship("42", "van")
        desk.failing(ow.NotSent(), desk.pay, Payment(order="42", method="cheque"))
        desk.pay(Payment(order="42", method="card", attempt=1))
        run.release(run.actions()[-1], reason="it bounced")
        desk.pay(Payment(order="42", method="cash", attempt=2))
        desk.failing(ow.ToolFailed("declined"), desk.pay, Payment(order="43", method="card"))


def write_sharing(desk):
    proxy = desk.proxy

    def ask(order):
        try:
            desk.refund(order, "ann", Decimal(300))
        except ow.NeedsApproval as needed:
            return needed.request_id

    with proxy.run("chat-2", policy=LIMITS):
        desk.verify("ann")
    with proxy.run("chat-1", scope="shop", policy=LIMITS):
        desk.verify("ann")
        desk.email("ann", "Hello.")
        desk.refund("small", "ann", Decimal("99.50"))
        proxy.approve(ask("spent"), by="dana")
        ask("spent")
        proxy.approve(ask("approved"), by="dana")
        proxy.reject(ask("rejected"), by="dana", reason="too much")
        ask("waiting")
    with proxy.run("chat-2", scope="shop", policy=LIMITS):
        desk.refund("small", "ann", Decimal("99.50"))
    school = ow.Authority.generate("school")
    with proxy.run("signed", authority=school):
        proxy.approve(ask("signed"), by=school)


def write_erased(desk, store):
    with desk.proxy.run("erased") as run:
        desk.failing(TimeoutError(), desk.verify, "PERSONAL")
        run.resolve(run.actions()[0], "PERSONAL", reason="PERSONAL")
    onceward("erase", "erased", "--yes", "--store", store)


def write_late(store):
    """Only on Postgres can a sender lose its lock and go on, so this run is copied from there."""
    from tests.store.journals import eventually
    from tests.store.postgres_server import PostgresServer
    from tests.store.relay import Relay

    def give_up():
        relay.refusing = True
        relay.cut()
        with ow.Proxy(url) as other, other.run("late") as run:
            eventually(lambda: run.actions()[0].status == "in_doubt")
            run.resolve(run.actions()[0], ow.NotSent(), reason="not in the books")
        relay.refusing = False

    with PostgresServer() as server, Relay(server) as relay:
        desk = Desk(relay.url(url := server.url()))
        with desk.proxy, desk.proxy.run("late"):
            desk.during = give_up
            desk.verify("bo")
        onceward("copy", "--store", url, "--to", store)


def die_inside_a_tool(store):
    desk = Desk(store)
    with desk.proxy.run("doubts", scope="shop"):
        desk.during = lambda: os._exit(0)
        desk.set_status(9, "killed")


def write(store):
    desk = Desk(store)
    with desk.proxy:
        write_conversations(desk)
        write_programs(desk)
        write_sharing(desk)
        write_erased(desk, store)
        write_late(store)
        with desk.proxy.run("doubts", scope="shop"):
            desk.failing(TimeoutError(), desk.refund, "timeout", "bo", Decimal(1))
        victim = multiprocessing.get_context("spawn").Process(
            target=die_inside_a_tool, args=[store]
        )
        victim.start()
        victim.join()


if __name__ == "__main__":
    if Path(sys.argv[1]).exists():
        sys.exit(f"{sys.argv[1]} exists, and is left as it is")
    write(sys.argv[1])
