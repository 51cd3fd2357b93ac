"""A record as bytes, so that opening a long run does not fold its whole journal.

A snapshot is only a cache, and no part of the store's format: one that is damaged, or was written
with another `LAYOUT`, is ignored.
"""

from __future__ import annotations

import hashlib
import itertools
from operator import itemgetter
from typing import Any

import orjson

from onceward.model.plans.state import Plans
from onceward.model.policy.policy import Policy
from onceward.model.queue.state import Queue
from onceward.model.record import Authorization, Record, RecordedFork, SavedCheckpoint
from onceward.model.sharing.state import Shares
from onceward.model.workflow import postfix
from onceward.model.workflow.flow import Flow
from onceward.model.workflow.rules import RegisteredRule
from onceward.model.workflow.tree import Branch, Group

LAYOUT = b"38"

_PLAIN = (
    *("position", "digest", "nonce", "strict", "authority", "authorities", "processed", "unseen"),
    *("authorized_at_close", "identities", "unsettled", "inner", "outer", "forms", "reformed"),
    *("withdrawals", "finished", "unsent", "numbered", "numbers", "generations", "reopened"),
    *("idempotency_keys", "doubted", "waived", "released", "paused", "withdrawn", "erased"),
    "withdrawn_requests",
    "corrected",
    "lands_within_us",
)
_PLAIN_IN_TREE = ("root", "parents", "successors", "replaced")


def _checksum(data: bytes | memoryview) -> bytes:
    checksum = hashlib.sha256(LAYOUT)
    checksum.update(data)
    return checksum.digest()


def dump(record: Record) -> bytes:
    numbers: dict[Flow, int] = {}

    def branch(each: Branch) -> list[Any]:
        waits = [[action, sorted(free)] for action, free in each.waits]
        return [numbers.setdefault(each.flow, len(numbers)), waits, each.authority]

    tree, actions = record.tree, record.actions.values()
    # The checkpoints of a conversation's turns share these, so each is written once.
    unseen = {id(saved.unseen): saved.unseen for saved in record.checkpoints.values()}
    places = {key: place for place, key in enumerate(unseen)}
    state = {name: getattr(record, name) for name in _PLAIN}
    state |= {name: getattr(tree, name) for name in _PLAIN_IN_TREE}
    state |= {
        "workflow": record.workflow and postfix.encode(record.workflow),
        "rules": {name: rule.encode() for name, rule in record.rules.items()},
        "labels": sorted(record.labels),
        "policies": [policy.encode() for policy in record.policies],
        "state": record.state,
        "satisfied": sorted(record.satisfied),
        "branches": {name: branch(each) for name, each in tree.branches.items()},
        "groups": tree.groups,
        "forks": record.forks,
        "checkpoints": {
            name: [branch(saved.branch), places[id(saved.unseen)], *saved[2:]]
            for name, saved in record.checkpoints.items()
        },
        "saved_unseen": list(unseen.values()),
        "stepped": {
            name: [[branch(before), branch(after)] for before, after in steps]
            for name, steps in record.stepped.items()
        },
        "shares": record.shares.dump(),
        "queue": record.queue.dump(),
        "plans": record.plans.dump(),
        "conversations": record.conversations.dump(),
        # In columns, which load with no list for each action for the garbage collector to visit.
        "actions": [list(map(itemgetter(n), actions)) for n in range(len(Authorization._fields))],
        "flows": [postfix.encode(flow) for flow in numbers],
    }
    data = orjson.dumps(state, default=tuple)
    return _checksum(data) + data


def load(snapshot: bytes) -> Record | None:
    checksum, data = snapshot[:32], memoryview(snapshot)[32:]
    if checksum != _checksum(data):
        return None
    state = orjson.loads(data)
    terms = [postfix.decode(each) for each in state["flows"]]

    def branch(number: int, waits: list[Any], authority: str) -> Branch:
        return Branch(terms[number], tuple((a, frozenset(free)) for a, free in waits), authority)

    record = Record()
    tree = record.tree
    record.writer.assign(record, **{name: state[name] for name in _PLAIN})
    record.writer.assign(tree, **{name: state[name] for name in _PLAIN_IN_TREE})
    record.workflow = state["workflow"] and postfix.decode(state["workflow"])
    record.rules = {name: RegisteredRule.decode(rule) for name, rule in state["rules"].items()}
    record.labels = frozenset(state["labels"])
    record.policies = tuple(map(Policy.decode, state["policies"]))
    record.policy = record.policies[-1]
    record.state = tuple(tuple(each) if isinstance(each, list) else each for each in state["state"])
    record.satisfied = frozenset(state["satisfied"])
    tree.branches = {name: branch(*each) for name, each in state["branches"].items()}
    tree.groups = {name: Group(*group) for name, group in state["groups"].items()}
    record.forks = {name: RecordedFork(*opened) for name, opened in state["forks"].items()}
    record.checkpoints = {
        name: SavedCheckpoint(branch(*saved), state["saved_unseen"][place], *rest)
        for name, (saved, place, *rest) in state["checkpoints"].items()
    }
    record.stepped = {
        name: [(branch(*before), branch(*after)) for before, after in steps]
        for name, steps in state["stepped"].items()
    }
    record.shares = Shares.load(state["shares"])
    record.queue = Queue.load(state["queue"])
    record.plans = Plans.load(state["plans"])
    record.conversations.load(state["conversations"])
    columns = state["actions"]
    actions = map(tuple.__new__, itertools.repeat(Authorization), zip(*columns, strict=True))
    record.actions = dict(zip(columns[0], actions, strict=True))
    return record
