"""No value that can be stored, and no damaged run, hides anything else from a listing."""

import contextlib
import functools
import uuid
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from fractions import Fraction

import pytest

from onceward import Conflict, InDoubt, NeedsApproval, Proxy, ToolFailed
from tests.admin.forgery import tamper
from tests.admin.runs import answer, command

GIANT = 10**5000


@dataclass(frozen=True)
class Line:
    cents: object


class CustomerId(uuid.UUID):
    def __str__(self):
        return f"cus_{self.hex}"


class NotATime(datetime):
    def isoformat(self, *_):
        return "NaT"


ODD = {
    "integer": -GIANT,
    "fraction": Fraction(1, GIANT),
    "keys": {GIANT: 1, Line(GIANT): {GIANT}},
    "spelled by a subclass": [CustomerId(int=1), NotATime(2026, 1, 1)],
    "extreme": [Decimal("1e999999"), Decimal("sNaN"), timedelta.min, float("nan"), "\ud800\0"],
    "deep": functools.reduce(lambda inner, _: {1: inner}, range(195), 1),
}


@pytest.fixture
def proxy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ONCEWARD_STORE", "agent.db")
    with Proxy("agent.db") as proxy:
        yield proxy


def fill(proxy, odd):
    @proxy.tool(key="order", approval=lambda order: order == "large")
    def pay(order: str, value: object) -> None:
        if order == "declined":
            failure = ToolFailed("declined")
            failure.value = value
            raise failure
        raise TimeoutError

    for run, value in ("odd", odd), ("usual", 1):
        with proxy.run(run):
            for order in "declined", "declined", "large", "lost", "lost":
                with contextlib.suppress(ToolFailed, NeedsApproval, TimeoutError, InDoubt):
                    pay(order, value)
            with pytest.raises(Conflict):
                pay("declined", "another request")


@pytest.mark.parametrize("odd", ODD.values(), ids=ODD)
def test_every_listing_shows_a_run_with_an_odd_value(proxy, odd):
    fill(proxy, odd)
    both = ["odd", "usual"]
    assert [each.run_id for each in proxy.approvals()] == both
    assert [each.action.run_id for each in proxy.recover()] == both
    with proxy.run("odd") as run:
        assert [each.status for each in run.actions()] == ["failed", "in_doubt"]
        assert "ask" in [each.kind for each in run.history()]
    for listing, code in ("approvals", 1), ("doubts", 1), ("runs", 0):
        assert [each["run"] for each in answer(listing, exit_code=code)[listing]] == both
        assert "usual" in command(listing).stdout
    for words in "show odd", "export odd", "page odd", "audit", "copy --to backup.db":
        assert command(*words.split()).exit_code == 0, words
    waiting = proxy.approvals()[0]
    assert command("approve", waiting.request_id, "--by", "dana").exit_code == 0


def test_an_approval_shows_a_long_number_and_a_subclass_exactly(proxy):
    fill(proxy, [GIANT, CustomerId(int=1)])
    text = f"pay(order='large', value=[{GIANT:#x}, 'cus_{1:032}'])"
    assert proxy.approvals()[0].text == text


@pytest.mark.parametrize(
    "damage",
    [
        "body = x'7b7d' WHERE run = 'odd' AND position = 2",
        "payload = x'31' WHERE run = 'odd' AND kind = 'ask'",
        "body = x'7b7d' WHERE kind = 'notice' AND CAST(body AS TEXT) LIKE '%\"odd\"%'",
    ],
)
def test_a_damaged_run_hides_no_other_approval(proxy, caplog, damage):
    fill(proxy, 2)
    proxy.close()
    tamper(f"UPDATE entries SET {damage}")
    with Proxy("agent.db") as later:
        assert [each.run_id for each in later.approvals()] == ["usual"]
    assert "not listed" in caplog.text
    listed = answer("approvals", exit_code=2)
    assert [each["run"] for each in listed["approvals"]] == ["usual"]
    assert "is damaged" in listed["damaged"][0]["message"]


@pytest.mark.parametrize("odd", ODD.values(), ids=ODD)
@pytest.mark.filterwarnings("ignore:.*replay")
def test_what_the_api_hands_out_can_be_printed(proxy, odd):
    @proxy.tool(key="order", approval=lambda order: order == "large")
    def echo(order: str, value: object) -> object:
        return value

    with proxy.run("printed") as run:
        outcome = run.call(echo, "small", odd)
        with pytest.raises(NeedsApproval):
            echo("large", odd)
        for view in outcome, *run.actions(), *proxy.approvals():
            assert repr(view).startswith(f"{type(view).__name__}(") and "'echo'" in repr(view)
        assert "'small'" in repr(run.history())
