import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from onceward import Conflict, Denied, Proxy, at_most
from onceward.model import snapshot
from onceward.runtime import entries, ledger
from onceward.scenario.player import Player
from onceward.scenario.reader import read_scenarios
from onceward.scenario.replay import replay
from onceward.store.memory import MemoryStore

RANDOM = read_scenarios(Path(__file__).parents[1] / "scenarios" / "random.jsonl")


def contents(record):
    tree = {name: value for name, value in vars(record.tree).items() if name != "_writer"}
    return vars(record) | {"tree": tree, "writer": None}


@pytest.fixture
def frequent_snapshots(monkeypatch):
    monkeypatch.setattr(ledger, "SNAPSHOT_EVERY_ENTRIES", 3)
    monkeypatch.setattr(entries, "PAGE_ENTRIES", 3)


def test_a_snapshot_holds_every_field_of_the_record():
    for scenario in RANDOM[:60]:
        with closing(Player(scenario, MemoryStore().reopen)) as player:
            for step in scenario.steps:
                player.play(step)
                record = player.look(lambda record: record)
                assert contents(snapshot.load(snapshot.dump(record))) == contents(record)


def test_restarts_from_snapshots_change_no_answer(frequent_snapshots):
    for scenario in RANDOM:
        if any(step.do == "restart" for step in scenario.steps):
            assert replay(scenario, MemoryStore().reopen).failures == [], scenario.name


@pytest.mark.parametrize("damage", [None, "x'00'", "substr(state, 1, 200)"])
def test_a_long_run_reopens_from_its_snapshot_or_without_it(
    tmp_path, frequent_snapshots, monkeypatch, damage
):
    proxy, sent = Proxy(tmp_path / "a.db"), []

    @proxy.tool(key="order")
    def pay(order: int, cents: int = 1) -> int:
        sent.append(order)
        return order

    with proxy, proxy.run("long", policy=at_most(41, "pay")):
        for order in range(40):
            pay(order)
    if damage:
        with closing(sqlite3.connect(tmp_path / "a.db")) as db, db:
            assert db.execute(f"UPDATE snapshots SET state = {damage}").rowcount == 1

    folded, absorb = [], entries.absorb
    monkeypatch.setattr(entries, "absorb", lambda *given: (folded.append(1), absorb(*given)))
    with proxy, proxy.run("long"):
        assert len(folded) == 81 if damage else len(folded) < 10
        assert [pay(0), pay(39), pay(40)] == [0, 39, 40]
        with pytest.raises(Conflict):
            pay(3, cents=2)
        with pytest.raises(Denied, match="at_most"):
            pay(41)
    assert sent == list(range(41))
