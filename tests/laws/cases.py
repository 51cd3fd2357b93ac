"""Draws a program from a seed, plays it through faults, and judges it by the service's effects."""

import contextlib
import random
from collections import Counter
from typing import NamedTuple

from onceward import Denied, InDoubt, NotSent, Proxy
from onceward.runtime.crashing import Crash, CrashAt, restart
from tests.laws import callers, reference, world
from tests.laws.world import Call

SIMPLE = ["set", "say", "buy", "pay", "book"]
OUTER = ["trip", "round", "batch", "agent"]

FAULTY_DELIVERIES = 10
"""After this many the faults stop, and every request must soon finish."""


class Request(NamedTuple):
    name: str
    run: str
    calls: tuple


def draw_calls(dice, name, palette, depth=0):
    """Its once-only keys are the request's own, so their effects do not depend on the order."""
    calls = []
    for _ in range(dice.randint(1 + depth, 4 - depth)):
        tool = dice.choice([each for each in palette if not (depth and each in OUTER)])
        if calls and dice.random() < 0.2:
            calls.append(dice.choice(calls[-2:]))
        elif tool in OUTER:
            calls.append(Call(tool, f"{name} {len(calls)}", "", draw_calls(dice, name, palette, 1)))
        elif tool in reference.ONCE:
            calls.append(Call(tool, name))
        else:
            calls.append(Call(tool, dice.choice("1112"), dice.choice("aab")))
    return tuple(calls)


def draw_requests(dice, kind, runs):
    # Few tools for each program make its calls meet more often.
    palette = [*dice.choice([["book", "cancel"], ["set"], ["buy"], ["say"]]), dice.choice(SIMPLE)]
    if kind is not callers.Client:
        palette += dice.sample(OUTER, dice.randint(0, 2))
    requests = []
    for number in range(dice.randint(2, 4)):
        name, run = f"m{number}", dice.choice(runs)
        calls = draw_calls(dice, name, palette)
        # One call of each may be for a key that all contend for. More could interleave in ways that
        # no order of whole requests gives.
        contended = (Call(dice.choice(["book", "book", "cancel", "pay"]), "ours"),)
        calls = dice.choice([calls, contended + calls, calls + contended, contended * 2])
        requests.append(Request(name, run, calls))
    if kind.starts_over or kind is callers.Client:  # To these, it is all one long request.
        return [Request("all", runs[0], sum((each.calls for each in requests), ()))]
    return requests


class Case:
    approval = False

    def __init__(self, store, kind, seed):
        self.dice = dice = random.Random(f"{kind.__name__} {seed}")
        self.proxy, self.service, self.calls = Proxy(store), world.Service(dice), [()]
        shared = dice.random() < 0.3
        runs = [f"run {seed}", f"other run {seed}"][: 1 + (shared and kind.is_named)]
        self.tools = world.declare(
            self.proxy, self.service, dice, self.calls, shared=shared, approval=self.approval
        )
        self.requests, self.runs = draw_requests(dice, kind, runs), runs
        self.scope, self.caller = f"scope {seed}", kind(self)
        self.answers = {}
        """By request and step, the first receipt that the caller got."""
        self.asked = set()
        self.story, self.step = [], 0

    def play(self):
        waiting, done, dice = list(self.requests), [], self.dice
        for delivery in range(FAULTY_DELIVERIES + self.deliveries_needed()):
            if not waiting:
                break
            self.service.fault_rate = 0.25 if delivery < FAULTY_DELIVERIES else 0
            request = waiting[0]
            if self.caller.is_named:
                request = dice.choice(waiting * 2 + done if self.service.fault_rate else waiting)
            if not self.deliver(request):
                self.intervene(surely=not self.service.fault_rate)
            elif request in waiting:
                waiting.remove(request)
                done.append(request)
        assert not waiting, ("a request is stuck", self.story)
        self.service.fault_rate = 0
        for request in done if self.caller.is_named or self.caller.starts_over else ():
            assert self.deliver(request), ("a finished request cannot be repeated", self.story)
        self.judge()

    def deliveries_needed(self):
        return 4 * len(self.requests)

    def deliver(self, request):
        """Whether it finished."""
        is_client = isinstance(self.caller, callers.Client)
        will_crash = self.dice.random() < self.service.fault_rate and not is_client
        restart(self.proxy._site, CrashAt(self.dice.randint(1, 30)) if will_crash else None)
        self.story.append(f"deliver {request.name} in {request.run}")
        first = len(self.answers) if is_client else 0
        try:
            with self.caller.deliver(request) as caller:
                self.serve(caller, request, first)
        except (Crash, TimeoutError, NotSent, InDoubt, Denied) as error:
            self.story.append(f"{type(error).__name__}: {error}")
            return False
        finally:
            restart(self.proxy._site)
        return True

    def serve(self, caller, request, first):
        saved, self.step, may_restore = None, first, caller.restores
        while self.step < len(request.calls):
            call = request.calls[self.step]
            if may_restore and self.dice.random() < 0.2:
                saved, may_restore = (caller.save(), self.step), False
                self.story.append("save")
            self.call(caller, request, call)
            self.step += 1
            if saved and self.dice.random() < 0.4:
                caller.restore(saved[0])
                self.story.append("restore")
                saved, self.step = None, saved[1]

    def call(self, caller, request, call):
        place = request.name, self.step
        is_new, is_marked = place not in self.asked, False
        self.asked.add(place)
        self.story.append(call)
        try:
            receipt = self.insist(caller, call)
        except callers.Outdated as outdated:
            receipt, is_marked = outdated.value, True
        if call.tool in reference.PLAIN:
            return
        assert repr(call[:3]) in receipt, ("another call's receipt", receipt, self.story)
        assert self.answers.setdefault(place, receipt) == receipt, ("a new answer", self.story)
        is_double = call in request.calls[: self.step]
        if is_new and not is_marked and not (is_double and self.was_interrupted(request)):
            assert self.service.agrees_with(call), ("a false success", self.story)

    def was_interrupted(self, request):
        """Others may then have come between two calls that count as one after the other."""
        return self.story.count(f"deliver {request.name} in {request.run}") > 1

    def insist(self, caller, call):
        """After an error, a caller may make the same call again where it stands."""
        may_retry = call.tool not in reference.PLAIN or caller.has_plain_tools
        while may_retry and self.dice.random() < 0.5:
            try:
                return caller.call(call)
            except (TimeoutError, NotSent, InDoubt) as error:
                self.story.append(f"{type(error).__name__}, and again")
        return caller.call(call)

    def intervene(self, surely):
        """Between deliveries, the host may recover, or a person may ask the service and resolve."""
        move = "both" if surely else self.dice.choice(["recover", "resolve", "", "", ""])
        self.story.append(move)
        if move in ("recover", "both"):
            self.proxy.recover()
        for name in self.runs if move in ("resolve", "both") else ():
            with self.proxy.run(name, scope=self.scope) as run:
                for action in run.actions():
                    if action.status == "in_doubt":
                        receipt = self.service.receipts.get(action.idempotency_key)
                        run.resolve(action, receipt or NotSent())

    def judge(self):
        effects, calls = self.service.effects, [each.calls for each in self.requests]
        possible = list(reference.possible_effects(calls))
        wanted = possible if self.caller.is_named else possible[:1]
        nearest = min(wanted, key=lambda each: ((each - effects) + (effects - each)).total())
        faults = {"lost": nearest - effects, "repeated": effects - nearest}
        assert faults == {"lost": Counter(), "repeated": Counter()}, (faults, self.story)


class QueuedCase(Case):
    """Some calls need approval. A person approves and queues them, and workers crash too."""

    approval = staticmethod(lambda text: text.startswith("approved"))

    def __init__(self, store, kind, seed):
        super().__init__(store, kind, seed)
        self.requests = [
            each._replace(calls=tuple(self.marked(each, call) for call in each.calls))
            for each in self.requests
        ]

    def marked(self, request, call):
        """Equal calls of two requests would share an approval, so each has words of its own."""
        is_chosen = call.tool in ("set", "say", "buy") and call.text == "a"
        if is_chosen or (call.tool == "pay" and call.key != "ours" and self.is_outermost(call)):
            return call._replace(text=f"approved for {request.name}")
        return call

    def is_outermost(self, call):
        return not any(call in c.inner for each in self.requests for c in each.calls)

    def deliveries_needed(self):
        return super().deliveries_needed() + sum(len(each.calls) for each in self.requests)

    def intervene(self, surely):
        for waiting in self.proxy.approvals():
            self.proxy.approve(waiting.request_id, by="dana", send=True)
        if self.dice.random() < 0.8:
            self.story.append("work")
            will_crash = self.dice.random() < 2 * self.service.fault_rate
            restart(self.proxy._site, CrashAt(self.dice.randint(1, 8)) if will_crash else None)
            with contextlib.suppress(Crash):
                self.proxy.work()
            restart(self.proxy._site)
        super().intervene(surely)

    def judge(self):
        self.proxy.work()
        assert self.proxy.owed() == [], self.story
        super().judge()


def play(store, kind, seed, queued=False):
    case = (QueuedCase if queued else Case)(store, kind, seed)
    with contextlib.closing(case.proxy):
        case.play()
