"""Each kind of caller, as something that makes one request's calls and can go back over them.

`deliver(request)` is a context manager for one delivery. It gives an object with:

    call(call)   the receipt; raises if the caller gets no result
    save()       a point to which `restore(point)` goes back

A caller with `is_named` can be given any request at any time. The others cannot tell an old request
from a new one, so they finish each before the next.
"""

import contextlib
import itertools
from datetime import timedelta

from onceward.adapters.base import Adapter
from onceward.turns import ModelTurn, ToolCall, UserMessage
from tests.laws.reference import PLAIN
from tests.laws.world import arguments_of

_ids = itertools.count()


class Outdated(Exception):
    """The caller was told that its result is out of date, which is no false success."""

    def __init__(self, value):
        self.value = value


class Program:
    """`proxy.run(turn=)` around direct calls."""

    is_named = True
    starts_over = False
    """Whether a fault takes it back to the first request, as it does a program with no names."""
    restores = True
    has_plain_tools = False
    """Without an adapter, an undecorated function is only a part of the program."""

    def __init__(self, case):
        self.case, self.proxy = case, case.proxy

    @contextlib.contextmanager
    def deliver(self, request):
        name = request.name if self.is_named else None
        with (
            self.proxy.run(request.run, turn=name, scope=self.case.scope) as self.run,
            self.block(),
        ):
            yield self

    def block(self):
        return contextlib.nullcontext()

    def call(self, call):
        if call.tool in PLAIN:
            return str([self.inside(each) for each in call.inner])
        return self.case.tools[call.tool](**arguments_of(call, self.case.calls))

    def inside(self, call):
        return Program.call(self, call)

    def save(self):
        return self.run.checkpoint(self.case.dice.choice([None, f"step {self.case.step}"]))

    def restore(self, point):
        self.run.restore(point)


class Unnamed(Program):
    is_named, starts_over = False, True


class Listed(Program):
    restores = False

    def block(self):
        return self.run.observe(seen=set())


def _value(answer):
    if answer.refused:
        raise answer.error
    if answer.outdated:
        raise Outdated(answer.value)
    return answer.value


class Hidden(Program):
    """A model whose history the framework hides."""

    has_plain_tools = True

    def call(self, call):
        turn = Adapter(self.proxy).turn(None, None)
        return _value(turn.answer(ToolCall("", call.tool, {}), lambda: self.work(call)))

    def work(self, call):
        if call.tool != "agent":
            return Program.call(self, call)
        return str([self.inner_agent(call.inner, at) for at in range(len(call.inner))])

    def inner_agent(self, calls, at):
        with contextlib.suppress(Outdated):
            return Hidden.call(self, calls[at])


class Followed(Hidden):
    """A model whose history is followed. A message that comes again is added to it, or not."""

    def __init__(self, case):
        super().__init__(case)
        self.histories = {}
        self.history = []
        self.inner_history = []

    @contextlib.contextmanager
    def deliver(self, request):
        self.history = self.histories.setdefault(request.run, [])
        if self.case.dice.random() < 0.3:
            self.history.clear()
        self.history.append(UserMessage(f"Please do {request.name}."))
        self.adapter = Adapter(
            self.proxy, run_id=request.run, turn=request.name, scope=self.case.scope
        )
        yield self
        self.history.append(ModelTurn())

    def call(self, call):
        return self.turn(self.history, call)

    def turn(self, history, call):
        made = ToolCall(f"c{next(_ids)}", call.tool, [call.key, call.text])
        turn = self.adapter.turn(None, [ModelTurn([made]), *reversed(history)])
        history.append(ModelTurn([made._replace(replied=True)]))
        return _value(turn.answer(0, lambda: self.work(call)))

    def inner_agent(self, calls, at):
        self.inner_history = self.inner_history if at else [UserMessage("Help me.")]
        with contextlib.suppress(Outdated):
            return self.turn(self.inner_history, calls[at])

    def save(self):
        return len(self.history)

    def restore(self, point):
        del self.history[point:]


class Chat(Followed):
    """The same with no names. After a fault, the answer to the latest message is regenerated."""

    is_named = False

    @contextlib.contextmanager
    def deliver(self, request):
        before = list(self.histories.setdefault(request.run, []))
        self.history = [*before, UserMessage(f"Please do {request.name}.")]
        self.adapter = Adapter(self.proxy, run_id=request.run, scope=self.case.scope)
        yield self
        self.histories[request.run] = [*self.history, ModelTurn()]


class Client(Program):
    """A gateway's client. It sends each call until a reply arrives, and never goes back."""

    is_named, restores = False, False

    def call(self, call):
        while True:
            exchange = self.run.exchange(within=timedelta(hours=1))
            is_delivered = self.case.dice.random() >= self.case.service.fault_rate
            try:
                with exchange.observe():
                    value = Program.call(self, call)
            finally:
                exchange.report(delivered=is_delivered)
            if is_delivered:
                return value


KINDS = [Program, Unnamed, Listed, Hidden, Followed, Chat, Client]
