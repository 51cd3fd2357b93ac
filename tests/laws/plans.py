"""The laws for programs that try plans and undo tasks, while other runs share their keys.

A seat of a request's own has exact effects, which `expected` counts with no record and no faults.
For the seat that all requests contend for, any order is right that never takes it twice, never
gives it back twice, and leaves it taken exactly if some request wants it.
"""

import contextlib
from collections import Counter
from typing import NamedTuple

from onceward import Held, NotSent, idempotency_key
from onceward.adapters.base import Adapter
from onceward.runtime.crashing import Crash, CrashAt, restart
from onceward.turns import UserMessage
from tests.laws import callers, reference
from tests.laws.cases import Case, Request
from tests.laws.world import Call

UNDOABLE = {"seat": {"key": "key"}, "cup": {"repeat": True}}
CONTENDED = Call("seat", "ours", "a")


class Plans(NamedTuple):
    plans: tuple
    kept: int | None


class Undone(NamedTuple):
    """Calls that are made after a checkpoint, and then undone."""

    calls: tuple


def draw_steps(dice, name):
    def undoable():
        own = Call("seat", f"{name} {dice.choice('12')}", "a")
        return dice.choice([own, own, CONTENDED, Call("cup", name)])

    def plan(step):
        held = Call(dice.choice(["pay", "say", "buy"]), step, step)
        rival = Call("seat", step, dice.choice("ab"))  # Plans may want it in different ways.
        return tuple(dice.choice([undoable(), held, rival]) for _ in range(dice.randint(1, 4)))

    def step(number):
        plans = tuple(plan(f"{name} step {number}") for _ in range(dice.randint(1, 3)))
        undone = Undone(tuple(undoable() for _ in range(dice.randint(1, 3))))
        return dice.choice(
            [Plans(plans, dice.choice([None, *range(len(plans))])), undone, undoable()]
        )

    return tuple(map(step, range(dice.randint(1, 4))))


def expected(steps):
    """The effects of one request, and the seats that it has at its end."""
    effects, seats = Counter(), {}

    def take(calls):
        for call in calls:
            if call.tool == "cup" or (call.tool == "seat" and call.key not in seats):
                effects[call[:3]] += 1
                seats.update({call.key: call} if call.tool == "seat" else {})

    def give_back(calls, before, cups):
        for key in [key for key in seats if key not in before and seats[key] not in calls]:
            effects["unseat", *seats.pop(key)[1:3]] += 1
        for cup in cups:
            effects["uncup", *cup[1:3]] += 1

    for step in steps:
        before = set(seats)
        if isinstance(step, Plans):
            kept = () if step.kept is None else step.plans[step.kept]
            cups = [[each for each in plan if each.tool == "cup"] for plan in (kept, *step.plans)]
            take(
                [*(e for plan in step.plans for e in plan if e.tool == "seat"), *max(cups, key=len)]
            )
            give_back(kept, before, max(cups, key=len)[len(cups[0]) :])
            take(each for each in kept if each.tool == "seat")
            held = [each for each in kept if each.tool not in UNDOABLE]
            reference.serve(held, set(), effects)
        elif isinstance(step, Undone):
            take(step.calls)
            give_back((), before, [each for each in step.calls if each.tool == "cup"])
        else:
            take([step])
    return effects, seats


class PlansCase(Case):
    def __init__(self, store, kind, seed):
        super().__init__(store, kind, seed)
        dice, self.order = self.dice, []
        self.runs = [f"run {seed}", f"other run {seed}"][: 1 + kind.is_named]
        is_shared = kind.is_named or dice.random() < 0.5
        for name, options in UNDOABLE.items():
            self.tools[name] = self.declare(
                name, options | {"shared": is_shared and name == "seat"}
            )
        names = [f"m{number}" for number in range(dice.randint(2, 3) if kind.is_named else 1)]
        self.requests = [Request(e, dice.choice(self.runs), draw_steps(dice, e)) for e in names]
        # `run.undo` takes back what any request has done, so its request has a run of its own.
        self.requests = [
            each._replace(run=f"{each.run} {each.name}")
            if Undone in map(type, each.calls)
            else each
            for each in self.requests
        ]
        self.runs = list(dict.fromkeys(each.run for each in self.requests))
        self.agents = {each.name: dice.choice(AGENTS) for each in self.requests}

    def declare(self, name, options):
        def effect(tool):
            def body(key: str, text: str, inner: int) -> str:
                call, before = Call(tool, key, text), self.service.effects.total()
                try:
                    return self.service.request(call)
                finally:
                    self.order += [call] * (self.service.effects.total() - before)

            return body

        def way_out():
            reconcile = lambda key, text, inner: self.service.look_up(idempotency_key())  # noqa: E731
            return self.dice.choice([{"idempotent": True}] * 2 + [{"reconcile": reconcile}, {}])

        undo = self.proxy.tool(effect(f"un{name}"), name=f"un{name}", **way_out())
        return self.proxy.tool(effect(name), name=name, undo=undo, **options, **way_out())

    def deliveries_needed(self):
        return 12 * len(self.requests)

    def serve(self, caller, request, first):
        run, is_named = caller.run, len(request.calls) % 2
        for number, step in enumerate(request.calls):
            self.story.append(step)
            name, place = f"{request.name} {number}", (request.name, number)
            if isinstance(step, Plans):
                plans = run.plans(len(step.plans), name=name)
                for plan, calls in zip(plans, step.plans, strict=True):
                    with plan:
                        agent = self.agents[request.name](self)
                        for at, call in enumerate(calls):
                            with contextlib.suppress(Held):
                                self.check(agent(call), call, (*place, plan.index, at))
                self.end(plans.drop() if step.kept is None else plans.keep(step.kept))
            elif isinstance(step, Undone):
                saved = run.checkpoint(name if is_named else None)
                for at, call in enumerate(step.calls):
                    self.check(self.insist(caller, call), call, (*place, at))
                self.end(run.undo(since=saved))
            else:
                self.check(self.insist(caller, step), step, place)

    def insist(self, caller, call):
        try:
            return super().insist(caller, call)
        except callers.Outdated as outdated:  # It has come again, and the call was undone since.
            return outdated.value

    def check(self, receipt, call, place):
        assert repr(call[:3]) in receipt, ("another call's receipt", receipt, self.story)
        if place not in self.answers and call.tool == "seat":
            last = next(each for each in reversed(self.order) if each.key == call.key)
            assert last == call, ("a false success", self.story)
        assert self.answers.setdefault(place, receipt) == receipt, ("a new answer", self.story)

    def end(self, done):
        """The request may leave the rest to the workers, or come again."""
        assert not done.failed and not done.withdrawn, (done, self.story)
        if done.owed and self.dice.random() < 2 * self.service.fault_rate:
            raise NotSent("some of it is still owed")

    def intervene(self, surely):
        if surely or self.dice.random() < 0.5:
            self.story.append("work")
            will_crash = self.dice.random() < 2 * self.service.fault_rate
            restart(self.proxy._site, CrashAt(self.dice.randint(1, 8)) if will_crash else None)
            with contextlib.suppress(Crash):
                self.proxy.work()
            restart(self.proxy._site)
        super().intervene(surely)

    def judge(self):
        for _ in range(8):
            if self.proxy.owed():
                self.intervene(surely=True)
                for request in self.requests:  # A caller does not wait out an item's back-off.
                    self.deliver(request)
        assert self.proxy.owed() == [], self.story
        outcomes = [expected(each.calls) for each in self.requests]
        wanted = sum((effects for effects, _ in outcomes), Counter())
        if len(self.requests) > 1:
            ours = [each.tool for each in self.order if each.key == CONTENDED.key]
            is_kept = any(CONTENDED.key in seats for _, seats in outcomes)
            assert ours == ["seat", "unseat"] * (len(ours) // 2) + ["seat"] * is_kept, self.story
            for tool in "seat", "unseat":
                assert ours.count(tool) <= wanted[tool, *CONTENDED[1:3]], self.story
                wanted[tool, *CONTENDED[1:3]] = ours.count(tool)
        effects = self.service.effects
        faults = {"lost": wanted - effects, "repeated": effects - wanted}
        assert faults == {"lost": Counter(), "repeated": Counter()}, (faults, self.story)


def direct(case):
    return callers.Program(case).call


def hidden(case):
    return callers.Hidden(case).call


def followed(case):
    model = callers.Followed(case)
    model.adapter, model.history = Adapter(case.proxy), [UserMessage("Make a plan.")]
    return model.call


AGENTS = direct, hidden, followed


def play(store, kind, seed):
    case = PlansCase(store, kind, seed)
    with contextlib.closing(case.proxy):
        case.play()
