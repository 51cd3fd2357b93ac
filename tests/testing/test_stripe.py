"""The official client, a server that ignores idempotency keys, and real kills."""

import pytest

from examples import stripe_charge as shop
from onceward.testing import CrashTestFailed, crash_test


@pytest.fixture(scope="module")
def api():
    with shop.local_stripe() as api:
        yield api


def test_every_kill_ends_with_one_charge(api):
    customer = shop.new_customer(api)

    def charged():
        return [(each.amount, each.status) for each in shop.charges(api, customer)]

    report = crash_test(shop.checkout_agent(api, customer), charged, kill=True)
    assert {"before-body:charge#1", "after-body:charge#1"} <= set(report)
    assert set(report.values()) == {"finished"}
    assert charged() == [(1999, "succeeded")] * (1 + len(report))
    assert len({each.metadata["key"] for each in shop.charges(api, customer)}) == 1 + len(report)


def test_trusting_the_key_would_charge_twice(api):
    customer = shop.new_customer(api)
    agent = shop.checkout_agent(api, customer, idempotent=True)
    with pytest.raises(CrashTestFailed, match="the count is 2, against 1"):
        crash_test(agent, lambda: len(shop.charges(api, customer)), kill=True, at="after-body")
