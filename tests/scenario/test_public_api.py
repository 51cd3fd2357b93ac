"""Random scenarios through decorated tools and the edit methods, against the oracle.

A tool call names a label and no step, and steps with one label are one action. So the oracle is
taught one thing more: such a call leaves the results that any of its steps would leave.
"""

import contextlib
import functools
import itertools
import random
from collections import Counter

import onceward
from onceward import Denied, EditRejected, InvalidEdit, Proxy, Rule, edits
from tests.compatibility.test_format_1 import onceward as command
from tests.scenario.inventing import Inventor
from tests.scenario.oracle import (
    Invalid,
    Leaf,
    Oracle,
    TooMany,
    addressable,
    contract_of,
    first,
    replaced,
    without,
)

EXECUTIONS = 150
LABELS = "abcd"


class LabelInventor(Inventor):
    """Invents only what the public API can say: valid workflows, and names that exist."""

    def __init__(self, random):
        super().__init__(random)
        self.spelling, self.labels = "{}", list(LABELS[: random.randint(2, 4)])

    def name(self):
        return f"n{next(self.numbers)}"

    def call(self):
        name = self.name()
        self.scenario["actions"][name] = self.random.choice(self.labels)
        return name

    def pick(self, likely):
        return self.random.choice(list(likely) or [None])

    def flow(self, depth):
        while True:
            flow = super().flow(depth)
            with contextlib.suppress(Invalid, TooMany):
                contract_of(flow, EXECUTIONS)
                listed = flow.get("results", ()) if isinstance(flow, dict) else ()
                calls = {call for result in listed for call in result["calls"]}
                if len(calls) == len({self.scenario["actions"][call] for call in calls}):
                    return flow


class LabelOracle(Oracle):
    def __init__(self, scenario):
        super().__init__(scenario, EXECUTIONS)
        self.copies = itertools.count()

    def copy(self, contract):
        """The same results over calls of their own."""
        number = next(self.copies)

        def rename(call):
            self.scenario["actions"][f"{call}'{number}"] = self.action(call)
            return f"{call}'{number}"

        return [
            (frozenset(map(rename, calls)), frozenset((rename(a), rename(b)) for a, b in order))
            for calls, order in contract
        ]

    def added(self, step, part):
        return self.copy(super().added(step, part))

    def steps(self, branch):
        return sorted(call for each, call in self.record.next_calls if each == branch)

    def call(self, branch, label):
        record = self.record
        leaf, path = self.find(branch, Leaf)
        steps = [call for call in self.steps(branch) if self.action(call) == label]
        if not steps:
            return "no step"
        rest = []
        for call in steps:
            rest += self.copy([without(r, call) for r in leaf.contract if call in first(r)])
        rest = [result for result in rest if result[0]] or rest[:1]
        tree = replaced(record.tree, path, Leaf(branch, rest), choosing=True)
        sent = tuple(dict.fromkeys([*record.sent, label]))
        after = self.checked(record._replace(tree=tree, sent=sent))
        if after is None:  # Not all the steps can stay open, and the oracle has no say in which.
            raise TooMany
        self.record = after
        return "several steps" if steps[1:] else "one step"


def clauses_of(policy):
    match policy:
        case {"at_most": limit, "of": [_, *_] as labels}:
            return [onceward.at_most(limit, *labels)]
        case {"before": labels}:
            return [onceward.before(*labels)]
        case {"exclusive": [_, *_] as labels}:
            return [onceward.exclusive(*labels)]
        case {"traces": traces}:
            return [onceward.traces(*traces)]
        case {"dfa": dfa}:
            return [onceward.automaton(dfa["start"], dfa["next"])]
        case {"all": parts}:
            return [clause for part in parts for clause in clauses_of(part)]
    return []


class Program:
    """Makes a scenario's steps as a user's program would, with a handle for each branch."""

    def __init__(self, tools, oracle):
        self.tools, self.oracle = tools, oracle
        self.handles, self.forks = {}, {}
        self.declared = set()

    def workflow(self, flow):
        if isinstance(flow, str):
            self.declared.add(self.oracle.action(flow))
            return self.tools[self.oracle.action(flow)]
        [(kind, parts)] = flow.items()
        if kind == "results":
            listed = (
                [tuple(map(self.workflow, c)) for c in (*zip(each["calls"]), *each["order"])]
                for each in parts
            )
            return onceward.results(*listed)
        combine = {"seq": onceward.seq, "par": onceward.par, "choice": onceward.one_of}[kind]
        return combine(*map(self.workflow, parts))

    def rules(self, rules):
        return {
            name: Rule(**{side: self.workflow(flow) for side, flow in rule.items()})
            for name, rule in rules.items()
        }

    def handle(self, branch):
        """A merge's own branch has no handle at first: those of the merged arms move on to it."""
        if branch not in self.handles:
            self.handles[branch] = self._last_handle(self._merged_into(branch))
        return self.handles[branch]

    def _merged_into(self, branch):
        _, path = self.oracle.find(branch, Leaf)
        tree = self.oracle.record.tree
        for side in path[:-1]:
            tree = getattr(tree, side)
        return tree.left

    def _last_handle(self, tree):
        if isinstance(tree, Leaf):
            return self.handles[tree.name]
        if tree.kind == "seq" and isinstance(tree.right, Leaf):
            return self.handles.get(tree.right.name) or self._last_handle(tree.left)
        return self._last_handle(getattr(tree, tree.chosen or "right"))

    def edit(self, step, whole):
        do, rule = step["do"], step.get("rule")
        if do == "extend":
            known = set(self.declared)
            rules, self.declared = self.rules(step["rules"]), known
            whole.extend(policy=clauses_of(step["policy"]), rules=rules)
            self.rules(step["rules"])
        elif do == "merge_select":
            fork = self.forks[step["group"]]
            whole.merge_select(fork, step["winner"], rule, consent=step["consent"])
        elif do == "merge_join":
            whole.commit(whole.check(edits.MergeJoin(self.forks[step["group"]], rule)))
        else:
            self._edit_branch(self.handles[step["branch"]], step)

    def _edit_branch(self, handle, step):
        do, made = step["do"], step["as"]
        if do == "checkpoint":
            handle.checkpoint(made)
        elif do == "restore_replace":
            handle.restore(step["checkpoint"], consent=step["consent"])
            self.handles[made] = handle
        else:
            if do == "restore_live":
                fork = handle.restore_live(step["checkpoint"], name=step["group"])
                made = [step["branch"], made]
            else:
                fork = getattr(handle, do)(step.get("rule"), name=step["group"])
            self.forks[step["group"]] = fork
            self.handles.update(zip(made, (fork.left, fork.right), strict=True))


def answer_of(function, *arguments):
    try:
        function(*arguments)
    except EditRejected:
        return "rejected"
    except InvalidEdit:
        return "invalid"
    return "accepted"


def play(proxy, tools, sent, seed, met):
    inventor = LabelInventor(random.Random(seed))
    scenario = inventor.scenario
    scenario["workflow"] = inventor.flow(inventor.random.randint(1, 3))
    scenario["rules"], scenario["policy"] = inventor.rules(2), inventor.policy()
    oracle = LabelOracle(scenario)
    program, policies = Program(tools, oracle), [set(clauses_of(scenario["policy"]))]

    def whole():
        with proxy.run(f"seed {seed}", **definition) as run:
            return run

    definition = {
        "workflow": program.workflow(scenario["workflow"]),
        "policy": clauses_of(scenario["policy"]),
        "rules": program.rules(scenario["rules"]),
    }
    assert answer_of(whole) == oracle.answer({"do": "start"})
    if oracle.record.tree is None:
        return
    program.handles["main"] = whole()
    for _ in range(30):
        leaves = [t.name for t, _ in addressable(oracle.record.tree) if isinstance(t, Leaf)]
        for branch in leaves:
            expected = sorted(set(map(oracle.action, oracle.steps(branch))))
            assert program.handle(branch).allowed() == expected
        assert sent == list(oracle.record.sent)
        step = inventor.step(oracle.record)
        step.pop("hold", None)
        named = [step.get(field, "") for field in ("group", "checkpoint", "call", "rule")]
        if None in named or step["do"] == "restart" or step.get("branch", leaves[0]) not in leaves:
            continue
        if step["do"] == "call":
            step["call"] = oracle.action(step["call"])
            if step["call"] not in program.declared:
                continue
        if step["do"] == "extend" and set(clauses_of(step["policy"])) in policies[:-1]:
            continue  # The API takes that for a program that runs again, and changes nothing.
        try:
            answer = oracle.answer(step)
        except TooMany:
            continue
        met[step["do"], answer] += 1
        if step["do"] != "call":
            assert answer_of(program.edit, step, whole()) == answer, step
            if (step["do"], answer) == ("extend", "accepted"):
                policies.append(set(clauses_of(step["policy"])))
            continue
        try:
            outcome = program.handles[step["branch"]].call(tools[step["call"]])
        except Denied:
            assert answer == "no step"
        else:
            assert (outcome.resolution == "retry") == (answer == "no step")


def test_the_public_api_answers_as_the_oracle_does(tmp_path):
    sent, met = [], Counter()
    with Proxy(tmp_path / "runs.db") as proxy:
        tools = {x: proxy.tool(functools.partial(sent.append, x), name=x) for x in LABELS}
        for seed in range(80):
            sent.clear()
            try:
                play(proxy, tools, sent, seed, met)
            except TooMany:
                continue
            except Exception as error:
                error.add_note(f"seed {seed}")
                raise
    command("audit", "-s", tmp_path / "runs.db")
    assert met["call", "several steps"] > 20
    assert {do for do, answer in met if answer == "accepted"} == {
        *("checkpoint", "extend", "fork_choice", "fork_parallel"),
        *("restore_live", "restore_replace", "merge_select", "merge_join"),
    }
    assert {"rejected", "invalid"} < {answer for _, answer in met}
