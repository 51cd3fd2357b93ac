"""Calls, failures, edits, cancellations and crashes in any order, through the public API.

After each step the paper's five AgentSec conditions must hold. The checker's part of them is taken
from the literal algorithm, the effects are counted in the tools, and the record is folded anew.
Restarts load snapshots, and at the end the store must pass an audit.
No rule has a precondition: where a cancellation lands depends on timing, and draws must not.
"""

import asyncio
import contextlib
import os
import tempfile
import time
from collections import Counter
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

import onceward as ow
from onceward import edits
from onceward.admin import reports, standing
from onceward.checker import literal
from onceward.decisions.facts import question_of
from onceward.model import snapshot
from onceward.model.record import Record
from onceward.model.workflow import flow as flows
from onceward.runtime import entries, ledger, reading
from onceward.runtime.crashing import Crash, CrashAt, restart
from onceward.runtime.waiting.waiter import BLOCKING, run_blocking
from tests.admin import runs
from tests.admin.test_story import check_drawing

LONG_RUN = int(os.environ.get("ONCEWARD_FUZZ_EXAMPLES", 0))
MAX_LISTED_CALLS = 6

WORKFLOWS = [
    None,
    ow.seq("a", "b", "c"),
    ow.seq("a", ow.one_of(ow.seq("b", "d"), ow.seq("c", "d"))),
    ow.par("a", ow.one_of("b", "c")),
    ow.results([("a", "b")], ["a", "c"]),
]
POLICIES = [
    [],
    [ow.exclusive("b", "c")],
    [ow.before("a", "b"), ow.at_most(3, "a", "b", "c", "d", "free")],
    [ow.before("free", "d"), ow.exclusive("b", "c", "d")],
]
RULES = {"split": ow.Rule(left="b", right="c"), "end": ow.Rule(then="d")}
IDEMPOTENT = {"b", "free"}
OUTCOMES = ["ok", "ok", "ok", "not_sent", "failed", "timeout_after", "timeout_before"]

indices = st.integers(0, 5)
crashes = st.sampled_from([None] * 9 + [1, 2, 3, 4, 5, 6])


def contents(record):
    """Every field of the record, and the order of its log."""
    fields = {"order": list(record.actions)}
    for part in (record, record.tree, record.conversations, record.shares):
        fields |= {f"{type(part).__name__}.{name}": value for name, value in vars(part).items()}
    parts = ("writer", "tree", "conversations", "shares")
    return {name: value for name, value in fields.items() if not name.endswith(parts)}


class Machine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.stack = stack = contextlib.ExitStack()
        stack.enter_context(mock.patch.object(ledger, "SNAPSHOT_EVERY_ENTRIES", 5))
        self.store = Path(stack.enter_context(tempfile.TemporaryDirectory()), "machine.db")
        self.loop = stack.enter_context(contextlib.closing(asyncio.new_event_loop()))
        self.proxy = stack.enter_context(ow.Proxy(self.store))
        self.effects = Counter()
        self.outcome = "ok"
        self.log = []
        self.results = {}
        self.handles = []
        self.held = None
        for name in ("a", "b", "c", "d", "free"):
            self.proxy.tool(name=name, key="n", idempotent=name in IDEMPOTENT)(self.body(name))

    def body(self, name):
        async def tool(n: int) -> str:
            outcome, key = self.outcome, ow.idempotency_key()
            await asyncio.sleep(0)
            if name in IDEMPOTENT and self.effects[key]:
                return key
            if outcome in ("ok", "timeout_after"):
                self.effects[key] += 1
            if outcome != "ok":
                raise {"not_sent": ow.NotSent, "failed": ow.ToolFailed}.get(outcome, TimeoutError)()
            return key

        return tool

    def teardown(self):
        with self.stack:
            if self.handles:
                assert runs.answer("audit", "-s", self.store)["findings"] == []
                run = standing.read(self.proxy._site.engine.store, "run")
                check_drawing(run)
                shown = reports.summary(run, last=1000)
                numbers = [each["number"] for each in shown["actions"] + shown["withdrawn"]]
                assert sorted(numbers) == list(range(1, run.record.authorized + 1))

    def open(self, **definition):
        with self.proxy.run("run", **definition) as run:
            self.handles = [run]
        for fork in run.forks().values():
            self.handles += [fork.left, fork.right]

    def handle(self, index):
        return self.handles[-1 - index % len(self.handles)]

    def record(self):
        own = self.proxy._site.engine.ledger("run")
        return run_blocking(own.view(BLOCKING, lambda record, _: record))

    @contextlib.contextmanager
    def crashing(self, point):
        engine = self.proxy._site.engine
        engine.hook = hook = CrashAt(point)
        with contextlib.suppress(Crash):
            yield
        if hook.crashed:
            self.die()
        else:
            engine.hook = None

    @initialize(
        workflow=st.sampled_from(WORKFLOWS), policy=st.sampled_from(POLICIES), rules=st.booleans()
    )
    def start(self, workflow, policy, rules):
        try:
            self.open(workflow=workflow, policy=policy, rules=RULES if rules else None)
        except ow.EditRejected as rejection:
            assert not literal.safe(rejection.question)
            self.open(workflow=workflow)

    @rule()
    def die(self):
        restart(self.proxy._site)
        self.open()

    @rule(
        index=indices,
        tool=st.sampled_from(["a", "b", "c", "d", "free", None, None, None, None]),
        n=st.sampled_from([0, 0, 0, 1]),
        outcome=st.sampled_from(OUTCOMES),
        cancel_after=st.sampled_from([None] * 6 + [0, 1, 2, 4]),
        turn_s=st.sampled_from([0, 0.002]),
        crash=crashes,
    )
    def call(self, index, tool, n, outcome, cancel_after, turn_s, crash):
        handle, self.outcome = self.handle(index), outcome
        tool = tool or [*handle.allowed(), "free"][0]
        record = self.record()
        was_current = record.tree.is_current(handle._handle.locate(record))
        position = record.position

        async def attempt():
            task = asyncio.ensure_future(handle.as_async().call(tool, n))
            if cancel_after is not None:
                for _ in range(cancel_after):
                    time.sleep(turn_s)  # Long enough, or not, for a commit to land meanwhile.
                    await asyncio.sleep(0)
                task.cancel()
            await asyncio.wait([task])
            for flight in list(self.proxy._site.engine.flights.values()):
                while flight.attempt in flight.engine.flights:
                    await asyncio.sleep(0.001)
            await asyncio.sleep(0)
            return None if task.cancelled() else task.result()

        refusals = (ow.Denied, ow.InDoubt, ow.NotSent, ow.ToolFailed, TimeoutError)
        with self.crashing(crash), contextlib.suppress(*refusals):
            if done := self.loop.run_until_complete(attempt()):
                assert done.value == done.action.idempotency_key
                assert self.effects[done.value] == 1
        assert was_current or self.record().position == position, "a closed version admitted a call"

    @rule(index=indices, crash=crashes)
    def checkpoint(self, index, crash):
        with self.crashing(crash), contextlib.suppress(ow.InvalidEdit):
            self.handle(index).checkpoint()

    @rule(
        index=indices,
        kind=st.integers(0, 6),
        pick=indices,
        ruled=st.booleans(),
        hold=st.sampled_from([False, False, True]),
        crash=crashes,
    )
    def edit(self, index, kind, pick, ruled, hold, crash):
        record, handle = self.record(), self.handle(index)
        saved = list(record.checkpoints)[pick % len(record.checkpoints)]
        fork = [*handle.forks(), "none"][0]
        split, end = ("split", "end") if ruled and record.rules else (None, None)
        edit = [
            edits.RestoreReplace(saved, consent=True),
            edits.MergeSelect(fork, ["left", "right"][pick % 2], end, consent=True),
            edits.MergeJoin(fork, end),
            edits.Extend(policy=list(record.policy.clauses[pick % 2 :])),
            edits.ForkChoice(split),
            edits.ForkParallel(split),
            edits.RestoreLive(saved),
        ][kind]
        answer = handle.check(edit)
        assert answer.digest == record.digest
        if isinstance(answer, edits.Rejected):
            assert ow.verify(answer.question, answer.proof)
        if answer and hold:
            self.held = (handle, answer)
        elif answer:
            with self.crashing(crash):
                if made := handle.commit(answer):
                    self.handles += [made.left, made.right]

    @rule()
    def commit_held(self):
        if not self.held:
            return
        (handle, answer), self.held = self.held, None
        if answer.digest == self.record().digest:
            handle.commit(answer)
        else:
            with pytest.raises(ow.Stale):
                handle.commit(answer)

    @rule(by_hand=st.booleans(), crash=crashes)
    def settle_doubts(self, by_hand, crash):
        self.outcome = "ok"
        with self.crashing(crash):
            for doubt in self.proxy.recover():
                assert doubt.action.tool not in IDEMPOTENT
                key = doubt.action.idempotency_key
                if by_hand:
                    self.handles[0].resolve(
                        doubt.action, key if self.effects[key] else ow.NotSent()
                    )

    def journal(self):
        return self.proxy._site.engine.store.read("run", 1).result()

    @invariant()
    def the_workflow_in_force_comes_from_the_checked_edits(self):
        record, folded = self.record(), Record()
        for entry in self.journal():
            entries.absorb("run", folded, entry)
        assert question_of(folded) == question_of(record)
        loaded = snapshot.load(snapshot.dump(record))
        assert question_of(loaded) == question_of(record)
        for other in map(contents, (folded, loaded)):
            for name, value in contents(record).items():
                assert other[name] == value, name
        assert record.remaining().flaw is None

    @invariant()
    def required_results_stay_safe_and_the_automaton_allows_exactly_the_safe_calls(self):
        record = self.record()
        question = question_of(record)
        if len(list(flows.calls(question.flow))) > MAX_LISTED_CALLS:
            return
        assert literal.safe(question)
        root = self.handles[0]._handle
        allowed = run_blocking(reading.allowed_steps(BLOCKING, root, whole_run=True))
        ours, theirs = Counter(call for _, call in allowed), Counter(literal.allowed(question))
        if all(action.status == "succeeded" for action in record.actions.values()):
            assert ours == theirs
        assert ours <= theirs

    @invariant()
    def the_log_matches_the_executed_calls_and_only_grows(self):
        record = self.record()
        authorized = [entry.authorizes for entry in self.journal() if entry.authorizes]
        kept = []
        for entry in self.handles[0].history(values=False):
            if entry.kind == "new":
                kept.append(entry.action)
            elif entry.kind == "withdraw":
                kept.remove(entry.action)
        assert kept == list(record.actions)
        assert authorized[: len(self.log)] == self.log
        self.log = authorized
        assert record.policy.after(record.log()) == record.state
        actions = {action.idempotency_key: action for action in self.handles[0].actions()}
        assert set(+self.effects) <= set(actions)
        for key, action in actions.items():
            counts = {"succeeded": [1], "in_doubt": [0, 1]}.get(action.status, [0])
            assert self.effects[key] in counts
            assert self.results.get(key, action.result) == action.result
            if action.status == "succeeded":
                self.results[key] = action.result

    @invariant()
    def exactly_one_rule_version_is_active(self):
        record = self.record()
        tree = record.tree
        assert {name for name in tree.branches if tree.is_current(name)} == set(
            tree.heads(tree.root)
        )
        assert not set(tree.heads(tree.root)) & set(record.authorized_at_close)
        for handle in self.handles:
            if not tree.is_current(handle._handle.locate(record)):
                assert handle.allowed() == []


TestMachine = Machine.TestCase
TestMachine.settings = settings(
    max_examples=LONG_RUN or 50,
    stateful_step_count=30,
    derandomize=not LONG_RUN,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
