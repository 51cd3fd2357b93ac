"""Calls, answers, releases, restores, crashes and passing time, in three runs and two workers.

The tools' own list of effects is the judge: no key is paid twice while it is in force, no window
holds more than its limit, and each large refund has an approval of its own. A refusal is checked
too, since a wanted call must not be lost. At the end the store must pass an audit.
"""

import contextlib
import os
import shutil
import tempfile
from collections import Counter
from datetime import timedelta
from pathlib import Path

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule

import onceward as ow
from onceward.runtime.clock import movable_clock
from onceward.runtime.crashing import Crash, CrashAt, restart
from tests.sharing.desk import Desk

LONG_RUN = int(os.environ.get("ONCEWARD_FUZZ_EXAMPLES", 0))
HOUR = timedelta(hours=1)
KEY_HOURS, WINDOW_HOURS, LIMIT, LARGE = 20, 10, 100, 60
POLICY = ow.budget(LIMIT, "cents", "refund", within=WINDOW_HOURS * HOUR, shared=True)
OUTCOMES = ["ok", "ok", "ok", "not_sent", "timeout_after", "timeout_before"]

workers, runs = st.integers(0, 1), st.sampled_from("abc")
crashes = st.sampled_from([None] * 9 + [1, 2, 3, 4, 5, 6])


class Machine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.stack = contextlib.ExitStack()
        folder = tempfile.mkdtemp()
        self.stack.callback(shutil.rmtree, folder)
        self.clock = self.stack.enter_context(movable_clock())
        self.store = str(Path(folder, "machine.db"))
        self.proxies = [self.stack.enter_context(ow.Proxy(self.store)) for _ in range(2)]
        self.hour, self.outcome, self.caller = 0, "ok", ""
        self.effects = {}
        """By idempotency key: the order, its cents, and the hour in which it was known done."""
        self.released = set()
        self.approved = Counter()
        for proxy in self.proxies:
            proxy.tool(
                self.refund,
                key="order",
                shared=True,
                within=KEY_HOURS * HOUR,
                approval=lambda cents: cents >= LARGE,
            )
            with proxy.run("a", policy=POLICY):
                pass

    def recent(self, hours):
        return {key: each for key, each in self.effects.items() if each[2] + hours > self.hour}

    def refund(self, order: int, cents: int) -> str:
        key = ow.idempotency_key()
        if self.outcome in ("ok", "timeout_after"):
            binding = [k for k, e in self.recent(KEY_HOURS).items() if e[0] == order]
            spent = sum(each[1] for each in self.recent(WINDOW_HOURS).values())
            self.approved[self.caller, order, cents] -= cents >= LARGE
            # An assertion here would only look like a failing tool.
            self.fault = self.fault or (
                key in self.effects
                or not self.released.issuperset(binding)
                or spent + cents > LIMIT
                or self.approved[self.caller, order, cents] < 0
            )
            self.effects[key] = order, cents, self.hour
        if self.outcome != "ok":
            raise ow.NotSent() if self.outcome == "not_sent" else TimeoutError()
        return key

    fault = False

    def teardown(self):
        with self.stack:
            Desk(self.store).command("audit")

    @contextlib.contextmanager
    def crashing(self, worker, point):
        site = self.proxies[worker]._site
        site.engine.hook = hook = CrashAt(point)
        with contextlib.suppress(Crash):
            yield
        if hook.crashed:
            restart(site)
        else:
            site.engine.hook = None

    @rule(
        worker=workers,
        run=runs,
        order=st.integers(0, 2),
        cents=st.sampled_from([30, 30, LARGE]),
        outcome=st.sampled_from(OUTCOMES),
        crash=crashes,
    )
    def call(self, worker, run, order, cents, outcome, crash):
        proxy, self.outcome, self.caller = self.proxies[worker], outcome, run
        doubts = [each.action.request for each in proxy.recover()]
        binding = [k for k, e in self.recent(KEY_HOURS).items() if e[0] == order]
        binding = [key for key in binding if key not in self.released]
        with self.crashing(worker, crash), proxy.run(run, policy=POLICY):
            try:
                key = proxy.tools["refund"](order, cents)
                assert self.recent(KEY_HOURS)[key][:2] == (order, cents)
                assert key not in self.released
            except (ow.NotSent, TimeoutError):
                pass
            except ow.NeedsApproval:
                assert cents >= LARGE
                assert not binding
            except (ow.InDoubt, ow.Conflict):
                assert binding or order in [each["order"] for each in doubts]
            except ow.Denied as denial:
                held = sum(each["cents"] for each in doubts)
                held += sum(each[1] for each in self.recent(WINDOW_HOURS).values())
                assert held + cents > LIMIT, denial
        assert not self.fault

    @rule(worker=workers, crash=crashes)
    def approve(self, worker, crash):
        for waiting in self.proxies[worker].approvals():
            self.approved[waiting.run_id, *map(waiting.arguments.get, ("order", "cents"))] += 1
            with self.crashing(worker, crash):
                self.proxies[worker].approve(waiting.request_id, by="dana")

    @rule(worker=workers, run=runs)
    def resolve(self, worker, run):
        for doubt in self.proxies[worker].recover():
            key = doubt.action.idempotency_key
            with self.proxies[worker].run(run, policy=POLICY) as opened:
                opened.resolve(doubt.action, key if key in self.effects else ow.NotSent())
            if key in self.effects:
                self.effects[key] = *self.effects[key][:2], self.hour

    @rule(worker=workers, run=runs)
    def release(self, worker, run):
        with self.proxies[worker].run(run, policy=POLICY) as opened:
            for action in opened.actions()[-1:]:
                if action.status == "succeeded" and action.idempotency_key not in self.released:
                    opened.release(action, reason="it bounced")
                    self.released.add(action.idempotency_key)

    @rule(worker=workers, run=runs)
    def restore(self, worker, run):
        with self.proxies[worker].run(run, policy=POLICY) as opened:
            opened.restore("start")

    @rule(hours=st.sampled_from([3, 7, 13]))
    def wait(self, hours):
        self.hour += hours
        self.clock.advance(hours * HOUR)


TestMachine = Machine.TestCase
TestMachine.settings = settings(
    max_examples=LONG_RUN or 30,
    stateful_step_count=30,
    derandomize=not LONG_RUN,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
