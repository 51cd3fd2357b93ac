"""Questions for the checker's tests: seeded random ones, and a short way to write the others."""

import itertools
import math
import random

from hypothesis import strategies as st

from onceward.checker.executions import results_of
from onceward.checker.question import Question
from onceward.model.policy.policy import Policy
from onceward.model.workflow import flow as flows
from onceward.model.workflow import stepping
from onceward.model.workflow.flow import Pomset, call


def _terms(parts):
    return [call(part) if isinstance(part, str) else part for part in parts]


def seq(*parts):
    return flows.sequence(_terms(parts))


def par(*parts):
    return flows.parallel(_terms(parts))


def one_of(*parts):
    return flows.choice(_terms(parts))


def ask(flow, *clauses, log=(), authorized=()):
    policy = Policy.decode(clauses)
    return Question(flow, policy, policy.after(log), frozenset(authorized))


def counter(limit, labels, free=()):
    """`at_most` written as an automaton, which the checker cannot know to ignore order."""
    rows = {
        str(n): dict.fromkeys(free, str(n)) | dict.fromkeys(labels if n < limit else (), str(n + 1))
        for n in range(limit + 1)
    }
    return {"dfa": {"start": "0", "next": rows}}


def successors(question):
    """Each enabled call, with the question after it, or None if the policy forbids it."""
    flow, policy, state, authorized = question
    for move in stepping.moves(flow):
        action = move.call.action
        moved = state if action in authorized else policy.step(state, move.call.label)
        rest = move.rest()
        left = (authorized | {action}) & {each.action for each in flows.calls(rest)}
        yield move.call, None if moved is None else Question(rest, policy, moved, left)


def allowed(search, question):
    return [first for first, then in successors(question) if then and search.safe(then)]


LABELS = ["a", "b", "c", "d", "p:1", "p:2"]


class _Maker:
    def __init__(self, rng):
        self.rng = rng
        self.labels = rng.sample(LABELS, rng.randint(2, len(LABELS)))
        self.sharing = rng.choice([0, 0, 0.2, 0.5])
        self.label_of = {}
        self.made = 0

    def call(self, label=None):
        self.made += 1
        name = action = f"x{self.made}"
        if self.label_of and label is None and self.rng.random() < self.sharing:
            action = self.rng.choice(list(self.label_of))
        label = self.label_of.setdefault(action, label or self.rng.choice(self.labels))
        return call(name, action, label)

    def flow(self, size):
        """A workflow none of whose results has more than `size` calls."""
        rng = self.rng
        kinds = ["seq", "par", "par", "choice", "listed", "copies", "twins"]
        kind = rng.choice(kinds if size > 1 else ["call", "call", "call", "choice"])
        if kind == "call":
            return self.call()
        if kind == "choice":
            return one_of(self.flow(size), self.flow(rng.randint(1, min(size, 2))))
        if kind == "listed":
            return self.listed(min(size, 3))
        if kind in ("seq", "par"):
            left = rng.randint(1, size - 1)
            return (seq if kind == "seq" else par)(self.flow(left), self.flow(size - left))
        times = rng.randint(2, min(size, 3))
        each = rng.randint(1, size // times)
        part = self.flow(each)
        parts = [part if kind == "copies" else self.renamed(part) for _ in range(times)]
        if rng.random() < 0.15:
            return one_of(*parts)
        return par(*parts, *([self.flow(size - times * each)] if size > times * each else []))

    def renamed(self, part):
        keep = self.rng.random() < 0.3
        return flows.replace_calls(
            part, lambda old: old if keep and self.rng.random() < 0.5 else self.call(old.label)
        )

    def listed(self, size):
        pool = [self.call() for _ in range(size + 1)]
        while True:
            members = []
            for _ in range(self.rng.randint(1, 3)):
                calls = self.rng.sample(pool, self.rng.randint(size - 1, size))
                pairs = [(a.name, b.name) for i, a in enumerate(calls) for b in calls[i + 1 :]]
                order = frozenset(pair for pair in pairs if self.rng.random() < 0.4)
                members.append(Pomset(tuple(calls), order))
            if not (family := flows.family(members)).flaw:
                return family


def random_clause(rng, labels, kinds):
    patterns = rng.random() < 0.3
    names = [*labels, "p:*", "*"] if patterns else labels
    some = rng.sample(names, rng.randint(1, len(names)))
    kind = rng.choice(kinds)
    if kind == "at_most":
        clause = {"at_most": rng.randint(0, 5), "of": some}
    elif kind == "exclusive":
        clause = {"exclusive": some[:3]}
    elif kind == "before":
        clause = {"before": rng.sample(names, 2)}
    elif kind == "traces":
        traces = [rng.choices(names, k=rng.randint(1, 6)) for _ in range(rng.randint(1, 12))]
        clause = {"traces": traces}
    elif kind == "counter":
        clause = counter(rng.randint(1, 4), some, [name for name in names if name not in some])
    else:
        states = "012"[: rng.randint(1, 3)]
        rows = {
            state: {name: state for name in names if name not in some[:3]}
            | {name: rng.choice(states) for name in some[:3] if rng.random() < 0.8}
            for state in states
        }
        clause = {"dfa": {"start": "0", "next": rows}}
    return clause | {"patterns": patterns}


EVERY_KIND = ["at_most", "exclusive", "before", "traces", "counter", "dfa"]
_MIXES = [EVERY_KIND, ["at_most", "exclusive"], ["before", "dfa"], ["dfa"], ["counter", "dfa"]]


def _most_executions(flow):
    def combine(term, parts):
        if isinstance(term, flows.Results):
            return len(term.members), max(len(member.calls) for member in term.members)
        results, calls = zip(*parts, strict=True) if parts else ([1], [1])
        if isinstance(term, flows.Choice):
            return sum(results), max(calls)
        return math.prod(results), sum(calls)

    results, calls = flows.fold(flow, combine)
    return results * math.factorial(calls)


def _overlapping_choices(rng):
    """Choices over a few shared actions, with a limit close to what the richest result needs."""
    actions = [f"x{i}" for i in range(rng.randint(4, 7))]
    numbers = itertools.count()

    def arm(nested):
        calls = [call(f"c{next(numbers)}", each) for each in rng.sample(actions, rng.randint(1, 2))]
        return seq(*calls, *([choice(False)] if nested and rng.random() < 0.15 else []))

    def choice(nested):
        return one_of(arm(nested), arm(nested))

    pool = [choice(True) for _ in range(3)]
    flow = seq(*(rng.choices(pool, k=3) if rng.random() < 0.3 else pool))
    authorized = set(rng.sample(actions, rng.randint(0, 1)))
    calls = list(flows.calls(flow))
    most = max(len({calls[at].action for at in each} - authorized) for each in results_of(flow))
    limit = len(authorized) + most - rng.randint(0, 1)
    return ask(flow, {"at_most": limit, "of": actions}, log=authorized, authorized=authorized)


def random_question(seed):
    rng = random.Random(seed)
    if rng.random() < 0.12:
        return _overlapping_choices(rng)
    while True:
        maker = _Maker(rng)
        flow = maker.flow(rng.choice([2, 3, 4, 4, 5, 5]))
        if _most_executions(flow) <= 800:
            break
    kinds = rng.choice(_MIXES)
    count = rng.choice([1, 1, 2, 3])
    policy = Policy.decode([random_clause(rng, maker.labels, kinds) for _ in range(count)])
    state, authorized = policy.start, set()
    for _ in range(rng.choice([0, 0, 1, 2])):
        action = rng.choice([*maker.label_of, None])
        moved = policy.step(state, maker.label_of.get(action) or rng.choice(maker.labels))
        if moved is not None and action not in authorized:
            state = moved
            authorized.add(action)
    present = {each.action for each in flows.calls(flow)}
    return Question(flow, policy, state, frozenset(authorized & present))


seeds = st.integers(0, 2**48)
questions = seeds.map(random_question)
