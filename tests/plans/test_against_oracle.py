"""`keep` on random workflows and policies, against the oracle that takes calls one by one."""

import functools
import itertools
import random
from collections import Counter

from onceward import Denied, Held, Proxy
from tests.compatibility.test_format_1 import onceward as command
from tests.scenario.oracle import TooMany, permits
from tests.scenario.test_public_api import (
    LABELS,
    LabelInventor,
    LabelOracle,
    Program,
    clauses_of,
)


class PlanOracle(LabelOracle):
    """Knows plans as docs/paper.md describes them: a kept plan is its calls, all or none."""

    declared = frozenset()

    def allowed(self):
        return sorted(set(map(self.action, self.steps("main"))))

    def use(self, action):
        """Whether the paper's machine accepts this one call."""
        record = self.record
        if action in self.declared:
            return self.call("main", action) != "no step" or action in record.sent
        sent = tuple(dict.fromkeys([*record.sent, action]))
        is_permitted = permits(record.policy, self.labels(sent, ()))
        after = is_permitted and self.checked(record._replace(sent=sent))
        self.record = after or record
        return bool(after)

    def keep(self, held):
        """How many of the calls were accepted. Unless that is all, nothing has changed."""
        before, accepted = self.record, len(list(itertools.takewhile(self.use, held)))
        if accepted < len(held):
            self.record = before
        return accepted


def is_accepted(function, *arguments):
    try:
        function(*arguments)
    except Denied:
        return False
    return True


class Trial:
    """One random run. `sent` and `undone` are what its tools really did."""

    def __init__(self, proxy, met):
        self.proxy, self.met, self.sent, self.undone = proxy, met, [], []
        self.tools = {x: proxy.tool(functools.partial(self.sent.append, x), name=x) for x in LABELS}

        def hold(seat: str) -> None:
            self.sent.append(seat)

        def release(seat: str) -> None:
            self.undone.append(seat)

        self.holds = {
            x: proxy.tool(hold, name=f"hold {x}", key="seat", label=x, undo=release) for x in LABELS
        }

    def play(self, seed):
        self.inventor = inventor = LabelInventor(random.Random(seed))
        scenario = inventor.scenario
        scenario["workflow"] = inventor.flow(inventor.random.randint(1, 3))
        scenario["policy"], inventor.labels = inventor.policy(), list(LABELS)
        self.oracle = oracle = PlanOracle(scenario)
        if oracle.answer({"do": "start"}) != "accepted":
            return
        program = Program(self.tools, oracle)
        workflow, policy = program.workflow(scenario["workflow"]), clauses_of(scenario["policy"])
        oracle.declared = program.declared
        self.sent.clear()
        with self.proxy.run(f"seed {seed}", workflow=workflow, policy=policy) as run:
            for number in range(2):
                self.undone.clear()
                self.try_plans(run, run.plans(3, name=f"round {number}"))
                assert (run.allowed(), self.sent) == (oracle.allowed(), list(oracle.record.sent))

    def invent_calls(self):
        """Mostly a way through the workflow, so that the refusals come late."""
        oracle, chance, calls = self.oracle, self.inventor.random, []
        before = oracle.record
        for _ in range(chance.randint(1, 4)):
            likely = oracle.allowed() if chance.random() < 0.7 else ()
            if (label := chance.choice(likely or LABELS)) not in calls:
                calls.append(label)
                oracle.use(label)
        oracle.record = before
        return calls

    def fill(self, plan):
        """Gives the calls that the plan holds, and the seats that it has taken."""
        oracle, inventor, seats = self.oracle, self.inventor, []
        outside = sorted(set(LABELS) - oracle.declared)
        if outside and inventor.chance(0.4):
            label, seat = inventor.random.choice(outside), inventor.name()
            inventor.scenario["labels"][seat] = label
            assert is_accepted(plan.call, self.holds[label], seat) == oracle.use(seat)
            seats += [seat] * (seat in self.sent)
        for label in (calls := self.invent_calls()):
            if label in self.sent or inventor.chance(0.5):
                plan.queue(self.tools[label])
                continue
            try:
                plan.call(self.tools[label])
            except Held:
                continue
            raise AssertionError(f"{label} was not held")
        return calls, seats

    def try_plans(self, run, plans):
        oracle, filled = self.oracle, list(map(self.fill, plans))
        digest = functools.partial(run._handle.ledger.peek, lambda record: record.digest)
        for plan, (calls, _) in zip(plans, filled, strict=True):
            assert (run.allowed(), self.sent) == (oracle.allowed(), list(oracle.record.sent))
            before, accepted = digest(), oracle.keep(calls)
            assert is_accepted(plans.keep, plan) == (accepted == len(calls)), calls
            if not plans.is_open:
                self.met["kept", len(calls) > 1] += 1
                break
            self.met["refused", accepted > 0] += 1
            assert (digest(), self.undone) == (before, [])
        else:
            plans.drop()
        dropped = [
            seats for p, (_, seats) in zip(plans, filled, strict=True) if p is not plans.kept
        ]
        assert self.undone == [seat for seats in reversed(dropped) for seat in seats]
        self.met["undone"] += len(self.undone)


def test_keep_is_accepted_exactly_when_its_calls_are_one_by_one(tmp_path):
    met = Counter()
    with Proxy(tmp_path / "runs.db") as proxy:
        trial = Trial(proxy, met)
        for seed in range(60):
            try:
                trial.play(seed)
            except TooMany:
                continue
            except Exception as error:
                error.add_note(f"seed {seed}")
                raise
    command("audit", "-s", tmp_path / "runs.db")
    assert min(met["kept", True], met["refused", True], met["undone"]) > 15, met
