"""The audit passes what the runtime wrote, and names the check that a forged entry fails."""

import threading
from pathlib import Path

import pytest

from onceward import Authority, Rule, at_most, before, exclusive, one_of, seq
from onceward.admin import audit, standing
from onceward.cli.html import render
from onceward.decisions.workflow.definition import Definition
from onceward.errors import TooLarge
from onceward.model import snapshot
from onceward.model.record import Event
from onceward.runtime import ledger
from onceward.store.interface import Snapshot
from tests.admin.forgery import call, events_of, forge, settle, tamper, writing
from tests.admin.runs import answer, command

SCHOOL = Authority.generate("school")


def start(**definition):
    return Definition.declared(**definition).start("0" * 32)


def findings(*arguments):
    return [
        (f["position"], f["check"]) for f in answer("audit", *arguments, exit_code=1)["findings"]
    ]


def test_honest_runs_are_sound(shop, monkeypatch):
    monkeypatch.setattr(ledger, "SNAPSHOT_EVERY_ENTRIES", 7)
    shop.laptop("host")
    shop.laptop("signed", authority=SCHOOL)
    shop.long(rounds=2, calls=10)
    with shop.proxy.run("wider", policy=at_most(1, "pay:*"), authority=SCHOOL) as run:
        shop.approve("42")
        run.extend(policy=at_most(2, "pay:*"), rules={"r": Rule(left="approve")}, consent=SCHOOL)
        run.restore("start")
        shop.approve("42")
    report = answer("audit")
    assert (report["runs"], report["findings"]) == (4, [])
    assert answer("audit", "host") == {"runs": 1, "entries": 15, "decisions": 10, "findings": []}
    assert answer("audit", "--prefix", "sig")["runs"] == 1
    assert command("audit", "nowhere").exit_code == 2


def test_scenarios_are_sound_and_can_be_drawn(local):
    for name in ("paper", "random"):
        lines = (
            (Path(__file__).parents[1] / "scenarios" / f"{name}.jsonl").read_bytes().splitlines()
        )
        scenarios = Path(f"{name}.jsonl")
        scenarios.write_bytes(b"\n".join(lines[:25]))
        assert command("replay", scenarios, "--store", "agent.db").exit_code == 0
    report = answer("audit")
    assert report["runs"] > 30 and report["findings"] == []
    with writing("agent.db") as store:
        for run in store.runs().result():
            kinds = [entry.kind for entry in store.read(run.id, 1).result()]
            page = render(standing.read(store, run.id))
            assert page.count('class="node call') == kinds.count("new") + kinds.count("reuse")


def test_a_store_that_is_being_written_is_sound(shop, monkeypatch):
    monkeypatch.setattr(ledger, "SNAPSHOT_EVERY_ENTRIES", 5)
    shop.paid("first")
    agent = threading.Thread(target=shop.long, kwargs={"rounds": 3, "calls": 20})
    agent.start()
    while agent.is_alive():
        assert answer("audit")["findings"] == []
    assert answer("audit")["runs"] == 2


FORK = {"branch": "main", "group": "f", "name": "f", "rule": "r", "left": "l", "right": "r"}
RESTORE = {"branch": "main", "checkpoint": "start", "restored": "again", "rule": None}
PAID = [call("a", "a"), settle("a")]

FORGED = {
    "a second payment": (
        "policy",
        [start(policy=at_most(1, "pay")), call("pay"), call("pay", action="pay:2")],
    ),
    "one key twice": (
        "identity",
        [start(), call("a"), call("a", action="a:2", identities=["a:1"])],
    ),
    "a skipped step": ("step", [start(workflow=seq("a", "b")), call("b", "b")]),
    "a step under another label": ("step", [start(workflow="a"), call("free", "a", action="a")]),
    "a declared label at no step": ("step", [start(workflow=seq("a", "b")), call("b")]),
    "a step's action at no step": ("step", [start(workflow="a"), call("free", action="a")]),
    "no branch": ("step", [start(), call("a", at={})]),
    "a replaced branch": ("step", [start(), Event("restore_replace", RESTORE), call("a")]),
    "a step before the last one ended": (
        "order",
        [start(workflow=seq("a", "b")), call("a", "a"), call("b", "b")],
    ),
    "payment after a failed approval": (
        "order",
        [start(policy=before("a", "b")), call("a"), settle("a:1", "failed"), call("b")],
    ),
    "a call that strands a result": (
        "safety",
        [start(workflow="a", policy=exclusive("a", "b")), call("b")],
    ),
    "an impossible workflow": (
        "safety",
        [start(workflow=one_of("a", "b"), policy=at_most(0, "b"))],
    ),
    "a fork that strands a result": (
        "safety",
        [
            start(workflow="a", policy=exclusive("a", "b"), rules={"r": Rule(left="b", right="c")}),
            *PAID,
            Event("fork_parallel", FORK),
        ],
    ),
    "a narrower policy": (
        "widening",
        [start(policy=at_most(2, "a")), Definition.declared(policy=at_most(1, "a")).extension()],
    ),
    "no consent": ("consent", [start(workflow="a"), Event("restore_replace", RESTORE)]),
    "the host for an authority": (
        "consent",
        [
            start(workflow="a", authority=SCHOOL),
            Event("restore_replace", RESTORE | {"consent": {"": ""}}),
        ],
    ),
    "an unsigned extension": (
        "consent",
        [
            start(policy=at_most(1, "a"), authority=SCHOOL),
            Definition.declared(policy=[]).extension(),
        ],
    ),
    "an overwritten result": ("transition", [start(workflow="a"), *PAID, settle("a")]),
    "no start": ("transition", [call("a")]),
    "an unknown kind": ("newer", [start(), Event("refund", {})]),
    "a field of the wrong type": ("transition", [start(), call("a", at=["main"])]),
    "a call with no request": ("payload", [start(), Event("new", call("a").body)]),
}


@pytest.mark.parametrize("name", FORGED)
def test_a_forged_decision_is_found(local, name):
    check, events = FORGED[name]
    forge("agent.db", "before", events[:-1] or [start()])
    forge("agent.db", "forged", events)
    assert findings() == [(len(events), check)]
    for reader in ("show", "export", "page"):
        assert command(reader, "forged").exit_code in (0, 2)


def test_a_signature_holds_for_one_record_only(shop, store_location):
    shop.laptop("signed", authority=SCHOOL)
    events = events_of(store_location, "signed")
    (merge,) = [n for n, event in enumerate(events, 1) if event.kind == "merge_select"]
    forge(store_location, "signed", events)  # The same entries at other times: another digest.
    assert findings() == [(merge, "consent")]
    forge(store_location, "other", events[:1])
    assert findings("other") == [(1, "consent")]


@pytest.mark.parametrize("columns", [{"unsettled": 0}, {"authorizes": None}, {"authorizes": "b"}])
def test_a_forged_column_is_found(shop, store_location, columns):
    forge(store_location, "run", [start(), call("a")], lambda entry: entry._replace(**columns))
    assert findings() == [(2, "index")]


def test_a_forged_snapshot_is_found(shop, store_location):
    events = [start(), call("a"), settle("a:1")]
    record = forge(store_location, "run", events)

    def save(state):
        with writing(store_location) as store:
            store.save_snapshot("run", Snapshot(3, state)).result()

    for harmless in (snapshot.dump(record), b"of another layout, so never used"):
        save(harmless)
        assert answer("audit")["findings"] == []
    record.actions.clear()
    save(snapshot.dump(record))
    assert findings() == [(3, "snapshot")]


@pytest.mark.parametrize(
    ("statement", "expected"),
    [
        ("UPDATE entries SET time_us = 5 WHERE position = 3", (3, "chain")),
        ("UPDATE entries SET body = 'text' WHERE position = 3", (3, "chain")),
        ("DELETE FROM entries WHERE position = 3", (3, "chain")),
        ("DELETE FROM entries WHERE position = 1", (1, "chain")),
        ("UPDATE entries SET payload = x'7b7d' WHERE position = 4", (4, "payload")),
        ("UPDATE entries SET payload = NULL WHERE position = 4", (4, "payload")),
        ("UPDATE entries SET payload = x'7b7d' WHERE position = 1", (1, "payload")),
        ("INSERT INTO snapshots VALUES ('run', 9, x'00')", (9, "snapshot")),
    ],
)
def test_tampering_is_found(local, statement, expected):
    local.paid("run")
    local.proxy.close()
    tamper(statement)
    assert findings("run") == findings() == [expected]
    assert f"run, entry {expected[0]}: {expected[1]}: " in command("audit", "run").stdout


def test_a_decision_past_the_budget_does_not_pass(local, monkeypatch):
    def too_large(*_):
        raise TooLarge("past the budget")

    forge("agent.db", "run", [start(workflow="a")])
    monkeypatch.setattr(audit._Hindsight, "safe", too_large)
    assert findings() == [(1, "undecided")]
