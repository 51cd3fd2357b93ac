"""The state machine again, with `repeat="auto"`, conversations, freed keys and corrections.

Its edits, crashes and invariants all stay. The new rules check both halves on the tools' own list
of effects: what must not run again does not, and what is wanted runs.
"""

import contextlib
import itertools

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import invariant, rule

import onceward as ow
from onceward.turns import ModelTurn, ToolCall, UserMessage
from tests.model import test_state_machine as base
from tests.model.test_state_machine import crashes, indices

OPTIONS = {
    "set": {"key": "n", "repeat": "auto"},
    "say": {"repeat": "auto"},
    "buy": {"repeat": True},
    "pay": {"key": "n", "label": "pay:{text}"},
    "book": {"key": "n", "undone_by": "cancel"},
    "cancel": {"key": "n", "undone_by": "book"},
}
UNDOES = {"book": "cancel", "cancel": "book"}
ERRORS = (ow.Denied, ow.InDoubt, ow.NotSent, ow.ToolFailed, TimeoutError)

calls = st.tuples(st.sampled_from(list(OPTIONS)), st.sampled_from([0, 0, 1]), st.sampled_from("xy"))
outcomes = st.sampled_from(["ok"] * 3 + base.OUTCOMES)
callers = st.sampled_from(["program", "chat", "chat", "request 1", "request 2", "client"])


class Repeating(base.Machine):
    def __init__(self):
        super().__init__()
        self.ran = []
        """Each effect of these tools, as its call and its idempotency key."""
        self.released = {}
        """By idempotency key, how many effects there had been by then."""
        self.histories = [[UserMessage("Hello.")]]
        """Every point that the conversation has reached, oldest item first. The last is current."""
        self.ids, self.unused = itertools.count(), itertools.count(2)
        self.tools = {
            name: self.proxy.tool(name=name, **options)(self.noting(name))
            for name, options in OPTIONS.items()
        }

    def noting(self, name):
        act = self.body(name)

        async def tool(n: int, text: str) -> str:
            key = ow.idempotency_key()
            before = self.effects[key]
            try:
                return await act(n)
            finally:
                self.ran += [((name, n, text), key)] * (self.effects[key] - before)

        return tool

    async def attempt(self, call):
        with contextlib.suppress(*ERRORS):
            return await self.tools[call[0]](*call[1:])

    async def model_turn(self, run, made):
        stated = [ToolCall(f"c{next(self.ids)}", call[0], call[1:]) for call in made]
        history, results = self.histories[-1], []
        turn = run.turn([ModelTurn(stated), *reversed(history)])
        for index, (name, n, text) in enumerate(made):
            results.append(None)
            with contextlib.suppress(*ERRORS):
                reply = await turn.aanswer(index, (self.tools[name], {"n": n, "text": text}))
                results[-1] = reply.value
        self.histories.append([*history, ModelTurn([c._replace(replied=True) for c in stated])])
        return results

    async def serve(self, run, call, delivered):
        exchange, result = run.exchange(), None
        with contextlib.suppress(*ERRORS), exchange.observe():
            result = await self.tools[call[0]](*call[1:])
        await exchange.areport(delivered=delivered)
        return result

    def ask(self, caller, *made, delivered=True):
        """One opening of the run makes these calls. Each gives its idempotency key, or None."""

        async def asking():
            name = caller if caller.startswith("request") else None
            async with self.proxy.run("run", turn=name) as run:
                if caller == "chat":
                    return await self.model_turn(run, made)
                if caller == "client":
                    return [await self.serve(run, call, delivered) for call in made]
                return [await self.attempt(call) for call in made]

        results = self.loop.run_until_complete(asking())
        if caller == "chat":
            self.open()  # It may have taken the run back, which closes the older handles.
        for call, key in zip(made, results, strict=True):
            assert key is None or (call, key) in self.ran, "a call got another request's result"
        return results

    def wanted(self, caller, *made):
        """The same, for calls that nothing but an open choice may keep from running."""
        self.outcome, before = "ok", len(self.ran)
        results = self.ask(caller, *made)
        assert [key for _, key in self.ran[before:]] == results or self.is_undecided(results)
        return all(results)

    def is_undecided(self, results):
        return not any(results) and any(not f.merged for f in self.record().forks.values())

    @rule(
        caller=callers,
        made=st.lists(calls, min_size=1, max_size=3),
        outcome=outcomes,
        delivered=st.booleans(),
        crash=crashes,
    )
    def any_calls(self, caller, made, outcome, delivered, crash):
        self.outcome = outcome
        with self.crashing(crash):
            self.ask(caller, *made, delivered=delivered)

    @rule(back=indices, said=st.sampled_from([None, "yes", "no"]), call=calls, outcome=outcomes)
    def the_conversation_goes_on_from_anywhere(self, back, said, call, outcome):
        history = self.histories[-1 - back % len(self.histories)]
        self.histories.append([*history, ModelTurn(), UserMessage(said)] if said else history)
        self.outcome = outcome
        self.ask("chat", call)

    @rule(call=calls, outcome=outcomes)
    def a_regenerated_turn_repeats_nothing(self, call, outcome):
        history, before, self.outcome = self.histories[-1], len(self.ran), outcome
        self.ask("chat", call)
        if len(self.ran) > before:
            self.histories.append(history)
            self.outcome = "ok"
            self.ask("chat", call)
            assert len(self.ran) == before + 1

    @rule(caller=callers)
    def a_setter_runs_when_meant_and_not_when_doubled(self, caller):
        n, self.outcome, before = next(self.unused), "ok", len(self.ran)
        opened, closed = ("set", n, "open"), ("set", n, "closed")
        results = self.ask(caller, opened, opened, closed)
        if not self.is_undecided(results):
            assert [call for call, _ in self.ran[before:]] == [opened, closed]
            assert results[0] == results[1]
        if caller == "chat" and all(results):
            self.wanted(caller, opened)

    @rule(caller=st.sampled_from(["program", "chat", "request 1"]))
    def an_undoing_frees_a_key_but_not_for_a_rerun(self, caller):
        n, history = next(self.unused), self.histories[-1]
        trip = [("book", n, "x"), ("cancel", n, "x"), ("book", n, "x")]
        if self.wanted(caller, *trip):
            self.histories.append(history)
            before = len(self.ran)
            self.ask(caller, *trip)
            assert len(self.ran) == before

    @rule(caller=callers, corrector=callers)
    def an_unsent_action_makes_way_for_its_correction(self, caller, corrector):
        n, self.outcome = next(self.unused), "not_sent"
        self.ask(caller, ("pay", n, "x"))
        self.wanted(corrector, ("pay", n, "y"))

    @rule(pick=indices, payer=st.none() | callers, caller=callers, crash=crashes)
    def release(self, pick, payer, caller, crash):
        if payer and self.wanted(payer, ("pay", next(self.unused), "x")):
            pick = 0
        actions = [each for each in self.handles[0].actions() if each.tool in OPTIONS]
        if not actions:
            return
        action = actions[-1 - pick % len(actions)]
        key, is_final = action.idempotency_key, action.status in ("succeeded", "failed")
        with self.crashing(crash), contextlib.suppress(*[] if is_final else [ow.Denied]):
            self.handles[0].release(action, reason="it bounced")
        if action.id not in self.record().released or key in self.released:
            assert crash or not is_final or key in self.released
            return
        assert is_final
        self.released[key] = len(self.ran)
        if action.tool == "pay":
            self.wanted(caller, ("pay", action.request["n"], "x"))

    @invariant()
    def a_key_is_used_again_only_once_it_was_released_or_undone(self):
        holders = {}
        for count, ((tool, n, _), key) in enumerate(self.ran):
            if "repeat" not in OPTIONS[tool]:
                holder = holders.get((tool, n))
                assert holder is None or self.released.get(holder, count + 1) <= count
                holders[tool, n] = key
                holders.pop((UNDOES.get(tool), n), None)


TestRepeating = Repeating.TestCase
TestRepeating.settings = settings(
    base.TestMachine.settings, max_examples=base.LONG_RUN or 20, stateful_step_count=20
)
