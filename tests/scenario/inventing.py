"""Random scenarios. Each step is chosen with the oracle's record in view, so that most apply."""

import itertools

from tests.scenario.oracle import Leaf, Oracle, TooMany, addressable

WEIGHTS = {
    "call": 12,
    "checkpoint": 3,
    "fork_choice": 4,
    "fork_parallel": 3,
    "restore_replace": 2,
    "restore_live": 2,
    "merge": 4,
    "extend": 1,
    "commit": 1,
    "restart": 1,
}
SPELLINGS = ("{}", "{}", "{}", "{}*", "é {}", "{}~2", "{{{}}}", "${}", "{}/1", "{}#2", "{}:")


class Inventor:
    def __init__(self, random):
        self.random = random
        self.numbers = itertools.count()
        self.spelling = random.choice(SPELLINGS)
        self.labels = [self.spelling.format(x) for x in "abcde"[: random.randint(2, 5)]]
        self.scenario = {"actions": {}, "labels": {}}
        self.used = ["main", "start"]
        self.holds = []

    def chance(self, probability):
        return self.random.random() < probability

    def some(self, items, least=0):
        return self.random.sample(items, self.random.randint(least, len(items)))

    def name(self):
        if self.chance(0.02):
            return self.random.choice(self.used)
        self.used.append(self.spelling.format(f"n{next(self.numbers)}"))
        return self.used[-1]

    def call(self):
        actions, labels = self.scenario["actions"], self.scenario["labels"]
        if actions and self.chance(0.06):
            return self.random.choice(list(actions))
        name = self.spelling.format(f"x{len(actions)}")
        actions[name] = self.random.choice(list(labels)) if labels and self.chance(0.25) else name
        labels.setdefault(actions[name], self.random.choice(self.labels))
        return name

    def flow(self, depth):
        if self.chance(0.05):
            return {self.random.choice(["seq", "seq", "par", "choice", "results"]): []}
        if not depth or self.chance(0.3):
            return self.call()
        if self.chance(0.25):
            calls = list(dict.fromkeys(self.call() for _ in range(self.random.randint(2, 4))))
            return {"results": [self.result(calls) for _ in range(self.random.randint(1, 3))]}
        parts = [self.flow(depth - 1) for _ in range(self.random.choice([1, 2, 2, 2, 3]))]
        return {self.random.choice(["seq", "par", "choice"]): parts}

    def result(self, calls):
        calls = self.some(calls) if self.chance(0.3) else self.random.sample(calls, len(calls))[:2]
        order = [list(pair) for pair in itertools.combinations(calls, 2) if self.chance(0.5)]
        if order and self.chance(0.04):
            order.append(order[0][::-1])
        return {"calls": self.random.sample(calls, len(calls)), "order": order}

    def rules(self, count):
        parts = ("left", "right", "then")
        return {
            self.name(): {part: self.flow(1) for part in parts if self.chance(0.8)}
            for _ in range(count)
        }

    def policy(self):
        random, labels = self.random, self.labels
        match random.randrange(7):
            case 0:
                return {"at_most": random.randint(0, 5), "of": self.some(labels)}
            case 1:
                return {"before": random.choices(labels, k=2)}
            case 2:
                return {"exclusive": self.some(labels)[:3]}
            case 3:
                count = random.randint(0, 25)
                return {
                    "traces": [random.choices(labels, k=random.randint(0, 5)) for _ in range(count)]
                }
            case 4:
                rows = {
                    q: {x: random.choice("pqr") for x in labels if self.chance(0.8)} for q in "pqr"
                }
                return {"dfa": {"start": "p", "next": rows}}
            case 5:
                return {"all": [self.policy() for _ in range(random.randint(0, 3))]}
        return None

    def wider(self, policy):
        """Often, but not always, a policy that allows more."""
        if policy is None or self.chance(0.3):
            return self.random.choice([policy, self.policy()])
        if "at_most" in policy:
            return policy | {"at_most": policy["at_most"] + 1}
        if "traces" in policy:
            return {"traces": [*policy["traces"][self.chance(0.3) :], self.some(self.labels)]}
        if "all" in policy:
            return {"all": [self.wider(part) for part in self.some(policy["all"])]}
        return {"all": [policy, self.policy()][self.chance(0.5) :]}

    def pick(self, likely):
        likely = list(likely)
        return self.random.choice(likely if likely and self.chance(0.9) else self.used)

    def step(self, record):
        random = self.random
        [do] = random.choices(list(WEIGHTS), list(WEIGHTS.values()))
        nodes = [tree for tree, _ in addressable(record.tree)] if record.tree else []
        branch = self.pick(node.name for node in nodes if isinstance(node, Leaf))
        groups = [node for node in nodes if not isinstance(node, Leaf)]
        if do == "commit" and self.holds:
            return {"do": do, "held": random.choice(self.holds[-2:])}
        if do == "restart":
            return {"do": do}
        if do in ("call", "commit") or (do == "merge" and not groups and self.chance(0.9)):
            known = sorted(record.next_calls if self.chance(0.8) else record.processed)
            if known and self.chance(0.85):
                branch, call = random.choice(known)
            else:
                call = self.pick(self.scenario["actions"])
            return {"do": "call", "branch": branch, "call": call}
        if do == "checkpoint" or (do.startswith("restore") and not record.checkpoints):
            return {"do": "checkpoint", "branch": branch, "as": self.name()}

        if do == "extend":
            step = {"policy": self.wider(record.policy), "rules": self.rules(random.randint(0, 1))}
        elif do == "merge":
            group = self.pick(node.name for node in groups)
            choice = any(node.name == group and node.kind == "choice" for node in groups)
            do = "merge_select" if choice == self.chance(0.95) else "merge_join"
            step = {"group": group, "as": self.name()}
        elif do.startswith("fork"):
            step = {"branch": branch, "as": [self.name(), self.name()], "group": self.name()}
        else:
            step = {
                "branch": branch,
                "checkpoint": self.pick(record.checkpoints),
                "as": self.name(),
            }
        if do.startswith(("fork", "merge")) and self.chance(0.6):
            step["rule"] = self.pick(record.rules)
        if do in ("merge_select", "restore_replace"):
            step["consent"] = self.chance(0.8)
        if do == "merge_select":
            step["winner"] = random.choice(["left", "right"])
        if do == "restore_live":
            step["group"] = self.name()
        if self.chance(0.12):
            step["hold"] = f"y{random.randrange(3)}"
        return {"do": do} | step


def invent(random, length, limit):
    """A scenario with the oracle's answers, in which no workflow has over `limit` executions."""
    for attempt in itertools.count():
        inventor = Inventor(random)
        scenario = inventor.scenario
        scenario["workflow"] = inventor.flow(random.randint(0, 3))
        scenario["rules"] = inventor.rules(random.randint(0, 4))
        scenario["policy"] = inventor.policy()
        oracle = Oracle(scenario, limit)
        try:
            started = oracle.play({"do": "start"})
        except TooMany:
            continue
        if started["answer"] == "accepted" or (attempt == 0 and inventor.chance(0.4)):
            break
    steps = scenario["steps"] = [{"do": "start", "expect": started}]
    for _ in range(length if oracle.record.tree else 2):
        step = inventor.step(oracle.record)
        try:
            steps.append(step | {"expect": oracle.play(step)})
        except TooMany:
            continue
        if "hold" in step:
            inventor.holds.append(step["hold"])
    return scenario
