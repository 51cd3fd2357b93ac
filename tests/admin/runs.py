"""Runs for an operator to find, made through the public API, and a way to call the commands."""

import contextlib
import json
import threading
from datetime import datetime
from decimal import Decimal

from click.testing import CliRunner
from pydantic import BaseModel

from onceward import (
    NotSent,
    Proxy,
    Rule,
    ToolFailed,
    at_most,
    before,
    idempotency_key,
    seq,
)
from onceward.cli import main

HOSTILE = (
    "</script></template></pre><img src=x onerror=\"document.title='x'\">"
    "[bold red]{{7*7}}\x1b]0;x\x07\x1b[2J\u202e\r\n\x9b"
)


class Receipt(BaseModel):
    id: str
    amount: Decimal
    at: datetime


class Shop:
    """Tools that count their effects. `ending` is how `pay` ends."""

    def __init__(self, location):
        self.proxy = proxy = Proxy(location)
        self.sent = []
        self.keys = []
        self.ending = None
        self.started, self.release = threading.Event(), threading.Event()

        @proxy.tool(key="order")
        def reserve(order: str) -> dict:
            return {"budget": "IT-2027", "held_cents": 100_000}

        @proxy.tool(key="order")
        def approve(order: str) -> str:
            return "approved"

        @proxy.tool(key="order", label="pay:{supplier}", ignore="token")
        def pay(order: str, supplier: str, cents: int, token: str = "") -> Receipt:
            self.sent.append((order, supplier, cents))
            self.keys.append(idempotency_key())
            if self.ending == "slow":
                self.started.set()
                assert self.release.wait(60)
            elif self.ending:
                raise self.ending
            return Receipt(id="ch_81", amount=Decimal(cents) / 100, at=datetime(2027, 1, 4, 3, 0))

        @proxy.tool(key="order")
        def ship(order: str, to: str) -> str:
            raise TimeoutError

        @proxy.tool(key="name", label="{name}")
        def echo(name: str, value=None):
            if value == "doubt":
                raise TimeoutError
            return value

        self.reserve, self.approve, self.pay = reserve, approve, pay
        self.ship, self.echo = ship, echo

    def paid(self, run_id, ending=None, **definition):
        """A run with one approval and one payment."""
        self.ending = ending
        with self.proxy.run(run_id, **definition):
            self.approve("42")
            with contextlib.suppress(TimeoutError, NotSent, ToolFailed):
                self.pay("42", "R", 99_900)
        self.ending = None

    @contextlib.contextmanager
    def paying(self, run_id):
        """A payment that is running for as long as the block lasts."""
        thread = threading.Thread(target=self.paid, args=(run_id, "slow"))
        thread.start()
        try:
            assert self.started.wait(60)
            yield
        finally:
            self.release.set()
            thread.join()

    def laptop(self, run_id="po-42", authority=None):
        """The school's purchase: a choice, a restore that reuses the approval, and a lost reply."""
        definition = {
            "workflow": seq(self.reserve, self.approve),
            "rules": {"buy": Rule(left=seq("pay:R", self.ship), right=seq("pay:L", self.ship))},
            "policy": [before("approve", "pay:*"), at_most(1, "pay:*")],
        }
        with self.proxy.run(run_id, authority=authority, **definition) as run:
            self.reserve("42")
            run.checkpoint("k")
            self.approve("42")
            supplier = run.fork_choice("buy", name="supplier")
            run.merge_select(supplier, supplier.left, consent=authority or True)
            self.pay("42", "R", 99_900)
            again = run.restore_live("k", name="again")
            with again.right:
                self.approve("42")
            run.merge_join(again)
            with contextlib.suppress(TimeoutError):
                self.ship("42", "Room 12")

    def long(self, run_id="long", rounds=20, calls=50):
        """`rounds * calls` calls, a tenth of them reuses, among restores and parallel forks."""
        with self.proxy.run(run_id) as run:
            for turn in range(rounds):
                names = [f"email:{turn}-{each}" for each in range(calls - calls // 10)]
                saved = run.checkpoint(f"batch {turn}")
                for name in names[: calls // 10]:
                    self.echo(name, {"to": f"{name}@school.test"})
                run.restore(saved)
                for name in names[: calls // 10]:
                    self.echo(name, {"to": f"{name}@school.test"})
                fork = run.fork_parallel()
                for number, name in enumerate(names[calls // 10 :]):
                    with fork.left if number % 3 else fork.right, contextlib.suppress(TimeoutError):
                        self.echo(name, "doubt" if (turn % 7, number) == (3, 1) else number)
                run.merge_join(fork)


def command(*arguments, **options):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)


def answer(*arguments, exit_code=0, **options):
    """The command's JSON, which must be one line."""
    result = command(*arguments, "--json", **options)
    assert result.exit_code == exit_code, result.output
    assert result.stdout.count("\n") == 1
    return json.loads(result.stdout)
