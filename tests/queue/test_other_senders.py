"""A call ends alike whoever sends it, and whatever has changed since it was made."""

import asyncio
import contextlib
import dataclasses
from datetime import timedelta

import pydantic
import pytest

from onceward import Denied, Held, NeedsApproval, NotSent
from onceward.runtime.facts import TransactionFacts
from onceward.turns import ResultRules
from tests.queue.kit import ask, news, queue, states

RULES = ResultRules(__name__, is_error=lambda value, arguments: arguments["order"] == "bad")
MINUTE = timedelta(minutes=1)


@pytest.mark.parametrize("has_rules", [True, False])
@pytest.mark.parametrize("how", ["approved", "held", "doubt"])
def test_a_worker_reads_a_result_as_the_caller_would_or_leaves_it(desk, how, has_rules):
    options = {"approval": how == "approved", "idempotent": how == "doubt"}
    refund, is_error = desk.tool(**options), RULES.named_in(bool) if has_rules else bool
    desk.script = {"held": [NotSent()], "doubt": [TimeoutError()]}.get(how, [])
    with desk.proxy.run("chat") as run:
        plans = run.plans(1) if how == "held" else None
        with plans[0] if plans else contextlib.nullcontext():
            observing = desk.proxy.current_run().observe(is_error=is_error)
            with observing, pytest.raises((NeedsApproval, Held, TimeoutError)):
                refund("bad")
        if plans:
            plans.keep(plans[0])
    for each in desk.proxy.approvals():
        desk.proxy.approve(each.request_id, by="dana", send=True)
    told = [] if how == "doubt" else ["failed" if has_rules else "needs_caller"]
    assert (news(desk), len(desk.effects)) == (told, has_rules)
    assert len(desk.proxy.doubts()) == (how == "doubt")  # A refused resend settles nothing.


def test_the_host_hears_of_an_item_that_no_worker_has_taken(desk, clock):
    queue(desk, desk.tool(approval=True), "A")
    host = desk.another()
    assert news(host) == []
    clock.advance(MINUTE)
    assert (news(host), news(host), news(desk)) == (["needs_caller"], [], ["succeeded"])


@pytest.mark.parametrize("lands_within", [None, timedelta(0)])
def test_an_approval_that_lapses_during_reconcile_sends_nothing(desk, clock, lands_within):
    def look(order, cents=100, customer="ann"):
        clock.advance(timedelta(days=2))
        raise NotSent

    queue(desk, desk.tool(approval=True, reconcile=look, lands_within=lands_within), "A")
    desk.script = [TimeoutError()]
    assert (news(desk), news(desk), desk.effects, states(desk)) == ([], ["lapsed"], [], [])


@pytest.mark.parametrize("sender", ["worker", "caller"])
@pytest.mark.parametrize("default", [900, 5])
@pytest.mark.parametrize("repeat", [False, True])
def test_an_approval_outlives_a_new_optional_parameter(desk, sender, default, repeat):
    def before(order, cents=900, note=""):
        raise AssertionError

    def after(order, cents=default, note="", currency="EUR"):
        desk.effects.append(cents)

    options, deployed = {"name": "refund", "approval": True, "repeat": repeat}, desk.another()
    queue(desk, desk.proxy.tool(before, **options), "A")
    refund = deployed.proxy.tool(after, **options)
    if default != 900:
        ask(deployed, refund, "A")
    if sender == "worker":
        deployed.proxy.work()
    deployed.call("chat", refund, "A", 900)
    assert (news(deployed), desk.effects) == (["succeeded"], [900])


def test_a_record_that_has_gained_a_required_field_is_not_passed_as_a_dict(desk):
    def declare(owner, *fields):
        def refund(money):
            desk.effects.append(money)

        kind = refund.__annotations__["money"] = dataclasses.make_dataclass("Money", fields)
        return owner.proxy.tool(approval=True)(refund), kind

    refund, money = declare(desk, "cents")
    queue(desk, refund, money(5))
    declare(deployed := desk.another(), "cents", "currency")
    assert (news(deployed), desk.effects) == (["needs_caller"], [])
    assert "no longer fits" in deployed.proxy.owed()[0].reason


@pytest.mark.parametrize("cancels", ["another task", "its own task"])
async def test_a_cancellation_in_on_finished_stops_no_worker(desk, cancels):
    await asyncio.to_thread(queue, desk, desk.tool(approval=True), "A")
    heard, again = [], asyncio.Event()

    async def resume(finished):
        heard.append(finished.status)
        if len(heard) == 1:
            chat = asyncio.ensure_future(asyncio.Event().wait())
            (chat if cancels == "another task" else asyncio.current_task()).cancel()
            await chat
        again.set()

    async with desk.proxy.working(resume):
        await asyncio.wait_for(again.wait(), 30)
    assert heard == ["succeeded"] * 2


def test_a_teller_that_has_lost_its_lock_gets_time_to_reconnect(desk, clock, monkeypatch):
    queue(desk, desk.tool(approval=True), "A")
    other, heard = desk.another(), []

    def resume(finished):
        for liveness in "lost", "alive", "lost", "lost":
            monkeypatch.setattr(TransactionFacts, "sender", lambda *_, said=liveness: said)
            heard.append(news(other))
            clock.advance(MINUTE)

    desk.proxy.work(resume)
    assert heard == [[], [], [], ["succeeded"]]


@pytest.mark.parametrize("send", [None, True])
def test_a_newer_setting_closes_a_request_that_would_set_it_back(desk, send):
    limit = desk.tool(repeat="auto", approval=lambda cents: cents > 500)
    request = (queue if send else ask)(desk, limit, "A", 900)
    desk.call("chat", limit, "A", 5)
    assert desk.proxy.approvals() == desk.proxy.owed() == []
    assert ask(desk, limit, "A", 900, turn="later") != request
    assert (news(desk), len(desk.effects)) == (["closed"], 1)


def test_cancelling_names_a_doubt_and_shows_as_cancelled(desk):
    desk.script = [TimeoutError()]
    with pytest.raises(TimeoutError):
        desk.call("other", desk.tool("pay", idempotent=True), "A")
    with pytest.raises(Denied, match="in doubt"):
        desk.proxy.cancel(desk.proxy.owed()[0].id, by="dana")
    desk.proxy.cancel(queue(desk, desk.tool(approval=True), "A"), by="dana")
    assert "cancelled (by dana)" in desk.command("show", "chat").stdout


@pytest.mark.parametrize("finder", ["caller", "recover", "too soon"])
def test_a_doubt_that_never_left_ends_with_its_lapsed_approval(desk, clock, finder):
    def look(order, cents=100, customer="ann"):
        raise NotSent

    lands_within = timedelta(days=9 if finder == "too soon" else 0)
    queue(desk, refund := desk.tool(approval=True, reconcile=look, lands_within=lands_within), "A")
    desk.script = [TimeoutError()]
    desk.proxy.work()
    clock.advance(timedelta(days=2))
    if finder == "caller":
        ask(desk, refund, "A")
    elif finder == "recover":
        assert desk.proxy.recover() == []
    left = ([], ["delayed"]) if finder == "too soon" else (["lapsed"], [])
    assert (news(desk), states(desk), desk.effects) == (*left, [])


class Limits(pydantic.BaseModel):
    daily: int = 0
    weekly: int = 0


class Changes(pydantic.BaseModel):
    email: str | None = None
    limits: list[Limits | int] = []
    by_card: dict[str, Limits] = {}


class Renaming(Changes):
    name: str = ""


NO_CHANGES = Changes()


@pytest.mark.parametrize("is_resend", [False, True])
@pytest.mark.parametrize(
    "given",
    [
        NO_CHANGES,
        Changes(email=None),
        Changes(email=None, limits=[], by_card={}),
        Changes(limits=[Limits(daily=0), 3], by_card={"visa": Limits(weekly=1)}),
        Renaming(name="bo"),
    ],
)
def test_a_worker_leaves_unset_what_the_caller_left_unset(desk, given, is_resend):
    got = []

    @desk.proxy.once(key="who", approval=not is_resend, idempotent=True)
    def update(who: str, changes: Changes = NO_CHANGES):
        inner = [each for each in (*changes.limits, *changes.by_card.values()) if each != 3]
        got.append([each.model_fields_set for each in (changes, *inner)])
        if is_resend and len(got) == 1:
            raise TimeoutError

    with contextlib.suppress(TimeoutError):
        queue(desk, update, "ann", given)
    assert news(desk) == ["succeeded"]
    update.__wrapped__("ann", given)
    assert got[-2] == got[-1]


@pytest.mark.parametrize("is_async", [False, True])
def test_a_worker_reads_a_stream_to_its_end(desk, is_async):
    def steps():
        yield desk.effects.append("deployed")

    async def async_steps():
        yield desk.effects.append("deployed")

    @desk.proxy.once(key="site", approval=True)
    def deploy(site: str):
        return async_steps() if is_async else steps()

    queue(desk, deploy, "A")
    assert (news(desk), desk.effects) == (["succeeded"], ["deployed"])
