"""What a scenario should answer, from the paper's definitions, by listing every execution.

This imports nothing from onceward and works on the file's own JSON. A contract is a list of
results, and a result is a pair of sets: its calls, and the pairs that order them.
"""

from itertools import product
from typing import NamedTuple

NOTHING = [(frozenset(), frozenset())]
MAX_EXECUTIONS = 20_000


class Invalid(Exception):
    pass


class TooMany(Exception):
    pass


def require(condition):
    if not condition:
        raise Invalid


# Contracts


def calls_of(contract):
    return {call for calls, _ in contract for call in calls}


def first(result):
    calls, order = result
    return calls - {later for _, later in order}


def without(result, call):
    calls, order = result
    return calls - {call}, frozenset(pair for pair in order if call not in pair)


def orders(result):
    if not result[0]:
        yield ()
    for call in first(result):
        for rest in orders(without(result, call)):
            yield (call, *rest)


def executions(contract, limit):
    found = []
    for index, result in enumerate(contract):
        for word in orders(result):
            found.append((index, word))
            if len(found) > limit:
                raise TooMany
    return found


def unambiguous(contract, limit):
    words = {word for _, word in executions(contract, limit)}
    require(not any(word[:n] in words for word in words for n in range(len(word))))
    return contract


def combine(kind, left, right, limit):
    require(not calls_of(left) & calls_of(right))
    if kind == "choice":
        return unambiguous(left + right, limit)
    if len(left) * len(right) > limit:
        raise TooMany
    return [
        (a | b, p | q | frozenset(product(a, b) if kind == "seq" else ()))
        for (a, p), (b, q) in product(left, right)
    ]


def contract_of(flow, limit):
    if isinstance(flow, str):
        return [(frozenset([flow]), frozenset())]
    [(kind, parts)] = flow.items()
    require(parts or kind in ("seq", "par"))
    if kind == "results":
        listed = [(frozenset(r["calls"]), frozenset(map(tuple, r.get("order", ())))) for r in parts]
        for calls, order in listed:
            require(all(set(pair) <= calls for pair in order))
            require(next(orders((calls, order)), None) is not None)  # A cycle leaves no order.
        return unambiguous(listed, limit)
    contract = contract_of(parts[0], limit) if parts else NOTHING
    for part in parts[1:]:
        contract = combine(kind, contract, contract_of(part, limit), limit)
    return contract


# Policies


def permits(policy, word):
    if policy is None:
        return True
    if "at_most" in policy:
        return sum(label in policy["of"] for label in word) <= policy["at_most"]
    if "before" in policy:
        a, b = policy["before"]
        return b not in (word[: word.index(a)] if a in word else word)
    if "exclusive" in policy:
        return len(set(word) & set(policy["exclusive"])) <= 1
    if "traces" in policy:
        return not word or any(tuple(trace[: len(word)]) == word for trace in policy["traces"])
    if "dfa" in policy:
        return summary(policy, word) is not None
    return all(permits(part, word) for part in policy["all"])


def summary(policy, word):
    """All that the policy remembers of a word that it permits."""
    if policy is None:
        return ()
    if "at_most" in policy:
        return sum(label in policy["of"] for label in word)
    if "before" in policy:
        return policy["before"][0] in word
    if "exclusive" in policy:
        return frozenset(word) & frozenset(policy["exclusive"])
    if "traces" in policy:
        return word
    if "dfa" in policy:
        state = policy["dfa"]["start"]
        for label in word:
            state = policy["dfa"]["next"].get(state, {}).get(label)
        return state
    return tuple(summary(part, word) for part in policy["all"])


def strings_in(value):
    if isinstance(value, dict):
        return strings_in([*value, *value.values()])
    if isinstance(value, list):
        return {string for item in value for string in strings_in(item)}
    return {value} if isinstance(value, str) else set()


def widens(old, new):
    """Whether `new` permits all that `old` does. The policies' keys serve as unnamed labels."""
    alphabet, seen, words = strings_in([old, new]), set(), [()]
    for word in words:
        if not permits(new, word):
            return False
        if (state := (summary(old, word), summary(new, word))) not in seen:
            seen.add(state)
            words += [(*word, label) for label in alphabet if permits(old, (*word, label))]
    return True


# The current workflow


class Leaf(NamedTuple):
    name: str
    contract: list


class Node(NamedTuple):
    kind: str  # choice, par, join or seq
    name: str | None
    left: "Leaf | Node"
    right: "Leaf | Node"
    chosen: str | None = None


def complete(tree):
    if isinstance(tree, Leaf):
        return not calls_of(tree.contract)
    if tree.chosen:
        return complete(getattr(tree, tree.chosen))
    return complete(tree.left) and complete(tree.right)


def meaning(tree, limit):
    """The tree's contract, in which a call is a pair: its branch and its name."""
    if isinstance(tree, Leaf):
        b = tree.name
        return [
            (frozenset((b, x) for x in calls), frozenset(((b, x), (b, y)) for x, y in order))
            for calls, order in tree.contract
        ]
    if tree.chosen:
        return meaning(getattr(tree, tree.chosen), limit)
    return combine(tree.kind, meaning(tree.left, limit), meaning(tree.right, limit), limit)


def addressable(tree, path=()):
    """Each branch and group that a step may name, with the sides that lead to it."""
    if tree.name is not None:
        yield tree, path
    if isinstance(tree, Node):
        sides = [tree.chosen] if tree.chosen else ["left", "right"]
        if tree.kind == "seq":
            sides = ["right" if complete(tree.left) else "left"]
        for side in sides:
            yield from addressable(getattr(tree, side), (*path, side))


def replaced(tree, path, new, *, choosing=False):
    if not path:
        return new
    side = path[0]
    if choosing and tree.kind == "choice":
        tree = tree._replace(chosen=side)
    return tree._replace(**{side: replaced(getattr(tree, side), path[1:], new, choosing=choosing)})


class Record(NamedTuple):
    tree: Leaf | Node | None = None
    policy: dict | None = None
    rules: dict = {}  # noqa: RUF012
    checkpoints: dict = {}  # noqa: RUF012
    names: frozenset = frozenset()
    processed: frozenset = frozenset()
    sent: tuple = ()
    next_calls: frozenset = frozenset()


class Oracle:
    """Plays steps one by one. A step that raises `TooMany` changes nothing."""

    def __init__(self, scenario, limit=MAX_EXECUTIONS):
        self.scenario, self.limit = scenario, limit
        self.record = Record()
        self.held = {}

    def play(self, step):
        answer = self.answer(step)
        allowed = {}
        for branch, call in sorted(self.record.next_calls):
            allowed.setdefault(branch, []).append(call)
        return {"answer": answer, "allowed": allowed, "sent": list(self.record.sent)}

    def answer(self, step):
        if step["do"] == "restart":
            return "accepted"
        if step["do"] == "call":
            return self.call(step["branch"], step["call"])
        if step["do"] == "commit":
            checked, after = self.held.get(step["held"], (None, None))
            if checked is not self.record:
                return "stale"
            self.record = after
            return "accepted"
        try:
            require((self.record.tree is None) == (step["do"] == "start"))
            after = self.checked(getattr(self, step["do"])(step))
        except Invalid:
            self.held.pop(step.get("hold"), None)
            return "invalid"
        if after is None:
            self.held.pop(step.get("hold"), None)
            return "rejected"
        if "hold" in step:
            self.held[step["hold"]] = (self.record, after)
        else:
            self.record = after
        return "accepted"

    def action(self, call):
        return self.scenario.get("actions", {}).get(call, call)

    def labels(self, sent, word):
        actions = dict.fromkeys([*sent, *(self.action(name) for _, name in word)])
        return tuple(self.scenario.get("labels", {}).get(action, action) for action in actions)

    def checked(self, record):
        """The record with its allowed calls, or None if the greatest fixed point is empty."""
        every = executions(meaning(record.tree, self.limit), self.limit)

        def beginnings(family):
            return {(result, word[:n]) for result, word in family for n in range(len(word) + 1)}

        compatible = beginnings(every)
        family = [e for e in every if permits(record.policy, self.labels(record.sent, e[1]))]
        while True:
            stranding = {word for _, word in compatible - beginnings(family)}
            kept = [
                (result, word)
                for result, word in family
                if not any(word[:n] in stranding for n in range(len(word) + 1))
            ]
            if kept == family:
                break
            family = kept
        calls = frozenset(word[0] for _, word in family if word)
        return record._replace(next_calls=calls) if family else None

    def call(self, branch, call):
        record, action = self.record, self.action(call)
        if (branch, call) in record.processed:
            return "retry"
        if (branch, call) not in record.next_calls:
            return "denied"
        leaf, path = self.find(branch, Leaf)
        rest = [without(result, call) for result in leaf.contract if call in first(result)]
        self.record = self.checked(
            record._replace(
                tree=replaced(record.tree, path, Leaf(branch, rest), choosing=True),
                processed=record.processed | {(branch, call)},
                sent=tuple(dict.fromkeys([*record.sent, action])),
            )
        )
        return "reuse" if action in record.sent else "new"

    def find(self, name, kind):
        for tree, path in addressable(self.record.tree):
            if tree.name == name and isinstance(tree, kind):
                return tree, path
        raise Invalid

    def put(self, path, tree, *names):
        record = self.record
        require(len(set(names)) == len(names) and not record.names & set(names))
        return record._replace(
            tree=replaced(record.tree, path, tree), names=record.names | set(names)
        )

    def added(self, step, part):
        require("rule" not in step or step["rule"] in self.record.rules)
        rule = self.record.rules.get(step.get("rule"), {})
        return contract_of(rule[part], self.limit) if part in rule else NOTHING

    def registered(self, rules):
        require(not rules.keys() & self.record.rules.keys())
        return self.record.rules | rules

    def start(self, step):
        return Record(
            tree=Leaf("main", contract_of(self.scenario["workflow"], self.limit)),
            policy=self.scenario.get("policy"),
            rules=self.registered(self.scenario.get("rules", {})),
            names=frozenset(["main"]),
        )

    def extend(self, step):
        require(widens(self.record.policy, step["policy"]))
        rules = self.registered(step.get("rules", {}))
        return self.record._replace(policy=step["policy"], rules=rules)

    def checkpoint(self, step):
        leaf, _ = self.find(step["branch"], Leaf)
        saved = self.record.checkpoints
        require(step["as"] not in saved)
        return self.record._replace(checkpoints=saved | {step["as"]: leaf.contract})

    def fork(self, step, kind):
        leaf, path = self.find(step["branch"], Leaf)
        arms = [
            Leaf(name, combine("seq", leaf.contract, self.added(step, side), self.limit))
            for name, side in zip(step["as"], ("left", "right"), strict=True)
        ]
        return self.put(path, Node(kind, step["group"], *arms), step["group"], *step["as"])

    def fork_choice(self, step):
        return self.fork(step, "choice")

    def fork_parallel(self, step):
        return self.fork(step, "par")

    def restored(self, step):
        require(step["checkpoint"] in self.record.checkpoints)
        return Leaf(step["as"], self.record.checkpoints[step["checkpoint"]])

    def restore_replace(self, step):
        leaf, path = self.find(step["branch"], Leaf)
        require(step.get("consent") or complete(leaf))
        return self.put(path, self.restored(step), step["as"])

    def restore_live(self, step):
        leaf, path = self.find(step["branch"], Leaf)
        both = Node("par", step["group"], leaf, self.restored(step))
        return self.put(path, both, step["group"], step["as"])

    def merged(self, step, path, kept):
        then = Leaf(step["as"], self.added(step, "then"))
        return self.put(path, Node("seq", None, kept, then), step["as"])

    def merge_select(self, step):
        group, path = self.find(step["group"], Node)
        require(group.kind == "choice" and group.chosen in (None, step["winner"]))
        require(step.get("consent"))
        return self.merged(step, path, getattr(group, step["winner"]))

    def merge_join(self, step):
        group, path = self.find(step["group"], Node)
        require(group.kind == "par")
        return self.merged(step, path, Node("join", None, group.left, group.right))
