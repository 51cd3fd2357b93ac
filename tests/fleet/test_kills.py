"""Short runs of the kill campaign."""

import asyncio

import pytest

from tests.fleet import kills
from tests.fleet.shop import TOOLS, Service, Shop


@pytest.mark.parametrize("racing", [False, True], ids=["with edits", "four workers racing"])
def test_random_kills_repeat_and_lose_nothing(store_location, tmp_path, racing):
    fleet = kills.Fleet(store_location, tmp_path, racing)
    for seed in range(1, 9):  # Where kills land is chance, so go on until one has cut an attempt.
        fleet.endure(kills=28, seed=seed)
        counts, faults = fleet.finish()
        assert faults == []
        if counts["further attempts"]:
            break
    assert counts["orders"] > 2
    assert counts["further attempts"] > 0


def test_the_command_reports_and_exits_with_its_verdict(capsys, monkeypatch):
    assert kills.main(["--kills", "3"]) == 0
    assert "No effect was repeated or lost." in capsys.readouterr().out
    monkeypatch.setattr(Shop, "audit", lambda *_: ({}, ["0-0: email was repeated"]))
    assert kills.main(["--kills", "1"]) == 1


@pytest.mark.parametrize("tool", TOOLS)
def test_the_audit_notices_a_repeat_and_a_loss(tmp_path, tool):
    shop = Shop(tmp_path / "store.db", Service(tmp_path))
    with shop.proxy:
        for order in "abc":
            asyncio.run(shop.pay(order))
        shop.service.perform("b", tool, "another")
        next((tmp_path / "c").glob(f"{tool} *")).unlink()
        _, (repeat, loss) = shop.audit("abc")
    assert repeat == f"b: {tool} was repeated"
    assert loss.startswith(f"c: {tool} was lost")
