"""Keeping one plan and dropping the rest: what is sent, in which order, and what refuses it."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from onceward import (
    Conflict,
    Denied,
    Held,
    InDoubt,
    InvalidEdit,
    NeedsApproval,
    NotSent,
    ToolFailed,
    at_most,
    before,
    budget,
    seq,
)
from tests.plans.airline import fill, named, told


def three_plans(air, hold, charge, **options):
    with air.proxy.run("trip", **options) as run:
        plans = run.plans(3, name="trip")
        for plan, seat in zip(plans, ["1A", "2B", "3C"], strict=True):
            with plan:
                hold(seat)
                plan.queue(charge, "trip-7")
        return told(plans.keep(plans[1]))


KEPT = ["hold 1A", "hold 2B", "hold 3C", "charge trip-7", "release 3C", "release 1A"]
DONE = {"sent": ["charge trip-7"], "undone": ["hold 3C", "hold 1A"]}


@pytest.mark.parametrize("turn", [None, "m1"])
def test_keeping_sends_what_is_held_and_then_undoes_the_others(stored, turn):
    hold, charge = stored.holder(), stored.final()
    for _ in range(2):
        assert three_plans(stored, hold, charge, turn=turn) == DONE
        assert stored.effects == KEPT
    assert [each.state for each in stored.proxy.runs()] == ["finished"]
    assert stored.call("trip", charge, "trip-7") == "charge trip-7 #4"


@pytest.mark.parametrize("kind", ["tool", "when_meant", "every_time"])
@pytest.mark.parametrize("is_keyed", [True, False])
def test_every_kind_of_tool_can_be_undone_and_held(air, kind, is_keyed):
    options = {"declare": getattr(air.proxy, kind)} | ({} if is_keyed else {"key": None})
    hold, charge = air.holder(**options), air.final(**options)
    for _ in range(2):
        assert three_plans(air, hold, charge) == DONE
        assert air.effects == KEPT


async def test_async_plans_run_side_by_side(stored):
    async def release(seat):
        stored.do("release", seat)

    @stored.proxy.once(key="seat", undo=release)
    async def hold(seat: str) -> str:
        await asyncio.sleep(0.01)
        return stored.do("hold", seat)

    charge = stored.final()

    async def attempt(plan, seat):
        async with plan:
            await asyncio.gather(hold(seat), hold("lounge"))
            await plan.queue(charge, "trip-7")

    async with stored.proxy.run("trip") as run:
        plans = await run.plans(3)
        await asyncio.gather(*map(attempt, plans, ["1A", "2B", "3C"]))
        assert sorted(map(named, await plans[0].actions())) == ["hold 1A", "hold lounge"]
        assert [each.status for each in await plans[0].held()] == ["held"]
        done = await plans.keep(0)
    assert sorted(told(done)["undone"]) == ["hold 2B", "hold 3C"]
    assert sorted(stored.effects) == sorted([*KEPT[:4], "hold lounge", "release 2B", "release 3C"])


@pytest.mark.parametrize("kind", ["once", "when_meant", "every_time"])
def test_equal_calls_in_threads_are_one_action_until_the_last_plan_goes(air, kind):
    hold = air.holder(declare=getattr(air.proxy, kind))
    with air.proxy.run("trip") as run, ThreadPoolExecutor(4) as pool:
        plans = run.plans(4)
        assert {each.value for each in pool.map(lambda p: p.call(hold, "1A"), plans)} == {
            "hold 1A #1"
        }
        assert told(plans.drop()) == {"undone": ["hold 1A"]}
    assert air.effects == ["hold 1A", "release 1A"]


def test_a_direct_call_is_held_and_a_dropped_plans_is_never_sent(air):
    charge = air.final()
    for _ in range(2):
        with air.proxy.run("trip") as run:
            plans = run.plans(2, name="trip")
            for plan, trip in zip(plans, "AB", strict=True):
                with plan, pytest.raises(Held) as held:
                    charge(trip)
                assert (held.value.action.status, named(held.value.action)) == (
                    "held",
                    f"charge {trip}",
                )
            assert told(plans.keep(plans[1])) == {"sent": ["charge B"]}
            with plans[1]:
                assert charge("B") == "charge B #1"
            with plans[0], pytest.raises(Denied, match="has been dropped"):
                charge("C")
    air.proxy.work()
    assert air.effects == ["charge B"]


def test_no_way_of_calling_leaves_the_plan(air):
    charge = air.final()
    with air.proxy.run("trip") as run, run.plans(1)[0]:
        with pytest.raises(Held):
            run.call(charge, "A")
        with air.proxy.run("trip", turn="m2"), pytest.raises(Held):
            charge("B")
        here = air.proxy.current_run()
        for edit in here.fork_choice, lambda: here.plans(2), lambda: here.undo(since="start"):
            with pytest.raises(InvalidEdit, match="inside a plan"):
                edit()
    assert air.effects == []


def test_a_call_that_was_made_already_is_replayed_and_not_held(air):
    charge = air.final()
    air.call("other", charge, "A", scope="acme")
    with air.proxy.run("trip", scope="acme") as run:
        charge("B")
        with run.plans(1)[0]:
            assert [charge("A"), charge("B")] == ["charge A #1", "charge B #2"]
            with pytest.raises(Conflict):
                charge("A", 5)


def test_open_plans_are_found_under_any_request_and_keep_their_run_unfinished(stored):
    hold, charge = stored.holder(), stored.final()
    with stored.proxy.run("trip", turn="m1") as run:
        fill(run.plans(2, name="trip"), hold, "1A 2B")[1].queue(charge, "trip-7")
    assert [each.outstanding for each in stored.proxy.runs()] == [["plans are open"]]
    assert "plans are open" in stored.command("erase", "trip", "--yes", code=1).output
    other = stored.another()
    other.holder(), other.final()
    for _ in range(2):
        with other.proxy.run("trip", turn="m2") as run:
            with pytest.raises(InvalidEdit, match="has 2 plans"):
                run.plans(3, name="trip")
            plans = run.plans(2, name="trip")
            assert told(plans.keep(1)) == {"sent": ["charge trip-7"], "undone": ["hold 1A"]}
            assert plans.kept is plans[1] and not plans.is_open
            with pytest.raises(InvalidEdit, match="plan 1 was kept"):
                plans.drop()
    with other.proxy.run("trip", turn="m3") as run:
        assert run.plans(3, name="trip").is_open
    assert stored.effects == ["hold 1A", "hold 2B", "charge trip-7", "release 1A"]


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("kept", [0, 1])
def test_a_siblings_key_is_held_and_its_undoing_goes_first(stored, shared, kept):
    hold, charge = stored.holder(shared=shared), stored.final()
    limit = budget(1000, "cents", hold, shared=shared)
    for _ in range(2):
        with stored.proxy.run("trip", policy=limit) as run:
            plans = run.plans(2, name="trip")
            with plans[0]:
                hold("1A", 800), hold("9C")
            with plans[1], pytest.raises(Held):
                hold("1A", 850)
            plans[1].queue(charge, "trip-7")
            plans.keep(kept)
        swap = ["release 1A", "hold 1A", "charge trip-7", "release 9C"]
        assert stored.effects == ["hold 1A", "hold 9C", *swap * kept]


def test_a_setting_that_a_sibling_has_made_is_held_with_all_that_follow_it(air):
    hold = air.holder(declare=air.proxy.when_meant)
    with air.proxy.run("trip") as run:
        plans = run.plans(2)
        with plans[0]:
            hold("1A", 1), hold("1A", 2)
        for cents in 1, 2:
            with plans[1], pytest.raises(Held):
                hold("1A", cents)
        done = plans.keep(1)
    assert [each.request["cents"] for each in done.undone + done.sent] == [2, 1, 1, 2]
    assert air.effects == [*["hold 1A"] * 2, *["release 1A"] * 2, *["hold 1A"] * 2]


def test_if_the_undoing_that_frees_a_key_fails_nothing_held_is_sent(air):
    hold, charge = air.holder(), air.final()
    air.faults["release"] = [ToolFailed("too late")]
    with air.proxy.run("trip") as run:
        plans = run.plans(2)
        plans[0].call(hold, "1A")
        plans[1].queue(charge, "trip-7"), plans[1].queue(hold, "1A", 200)
        assert told(plans.keep(1)) == {
            "failed": ["hold.undo 1A"],
            "standing": ["hold 1A"],
            "withdrawn": ["charge trip-7", "hold 1A"],
        }
        assert hold("1A") == "hold 1A #1"
    assert air.effects == ["hold 1A"]


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(
    "limit", [lambda t, **o: budget(1000, "cents", t, **o), lambda t, **o: at_most(1, t, **o)]
)
def test_a_limit_refuses_the_plan_as_a_whole_and_nothing_changes(stored, shared, limit):
    hold, charge = stored.holder(), stored.final()
    with stored.proxy.run("trip", policy=limit(charge, shared=shared)) as run:
        plans = fill(run.plans(2), hold, "1A 2B")
        plans[0].queue(charge, "A", 600), plans[0].queue(charge, "B", 600)
        plans[1].queue(charge, "A", 1000)
        before_it = len(run.history())
        with pytest.raises(Denied, match="The plan was not kept"):
            plans.keep(0)
        assert len(run.history()) == before_it and plans.is_open
        plans.keep(1)
    assert stored.effects == ["hold 1A", "hold 2B", "charge A", "release 1A"]


@pytest.mark.parametrize("run_id", ["trip", "other"])
def test_a_key_that_was_used_meanwhile_refuses_or_answers_a_held_call(air, run_id):
    charge = air.final()
    with air.proxy.run("trip", scope="acme") as run:
        plans = run.plans(2)
        plans[0].queue(charge, "A", 1), plans[1].queue(charge, "A", 2)
        air.call(run_id, charge, "A", 2, scope="acme")
        with pytest.raises(Conflict):
            plans.keep(0)
        assert [each.result for each in plans.keep(1).sent] == ["charge A #1"]
    assert air.effects == ["charge A"]


def test_a_doubt_with_a_held_calls_key_is_recovered_or_refuses_the_plan(air):
    charge, mail = air.final(), air.final("mail", idempotent=True)
    with air.proxy.run("trip") as run:
        plans = run.plans(2)
        for plan, tool in zip(plans, [charge, mail], strict=True):
            plan.queue(tool, "A")
            air.after[tool.__onceward__.name] = [TimeoutError()]
            with pytest.raises(TimeoutError):
                tool("A")
        with pytest.raises(InDoubt, match="not kept"):
            plans.keep(0)
        assert told(plans.keep(1)) == {"sent": ["mail A"]}
    assert air.effects == ["charge A", "mail A"]


def test_a_kept_call_holds_its_key_and_its_amount_until_it_is_sent(stored):
    charge = stored.final()
    limit = budget(1000, "cents", charge, shared=True)
    stored.faults["charge"] = [NotSent("429")]
    with stored.proxy.run("trip", policy=limit, scope="acme") as run:
        plans = run.plans(1)
        plans[0].queue(charge, "A"), plans[0].queue(charge, "B", 50)
        assert told(plans.keep(0)) == {"owed": ["charge A", "charge B"]}
    assert [(each.kind, each.state) for each in stored.proxy.owed()] == [
        ("held", "due"),
        ("held", "behind"),
    ]
    for run_id in "trip", "other":
        with pytest.raises(Conflict):
            stored.call(run_id, charge, "A", 5, policy=limit, scope="acme")
        with pytest.raises(Denied, match="has 50 left"):
            stored.call(run_id, charge, "C", 100, scope="acme")
    assert stored.call("other", charge, "B", 50, scope="acme") == "charge B #2"
    assert (stored.effects, stored.proxy.owed()) == (["charge A", "charge B"], [])


def test_a_held_call_that_fails_withdraws_the_rest_and_frees_what_they_took(stored):
    hold, charge, mail = stored.holder(), stored.final(), stored.final("mail")
    stored.faults["charge"] = [ToolFailed("declined")]
    limits = [at_most(1, mail), budget(900, "cents", mail, shared=True)]
    for _ in range(2):
        with stored.proxy.run("trip", policy=limits) as run:
            plans = fill(run.plans(2, name="trip"), hold, "1A 2B")
            plans[1].queue(charge, "A"), plans[1].queue(mail, "A")
            assert told(plans.keep(1)) == {
                "failed": ["charge A"],
                "undone": ["hold 1A"],
                "withdrawn": ["mail A"],
            }
    assert [each.state for each in stored.proxy.runs()] == ["finished"]
    stored.call("trip", mail, "B")
    assert stored.effects == ["hold 1A", "hold 2B", "release 1A", "mail B"]


def test_a_held_call_in_doubt_holds_up_the_next_and_no_undoing(air):
    hold, charge, mail = air.holder(), air.final(), air.final("mail")
    air.after["charge"] = [TimeoutError()]
    with air.proxy.run("trip") as run:
        plans = fill(run.plans(2), hold, "1A 2B")
        plans[1].queue(charge, "A"), plans[1].queue(mail, "A")
        done = plans.keep(1)
        assert told(done) == {"undone": ["hold 1A"], "owed": ["charge A", "mail A"]}
        with pytest.raises(Denied, match="must follow a queued call"):
            mail("A")
        run.resolve(done.owed[0], "found")
    air.proxy.work()
    assert air.effects[2:] == ["charge A", "release 1A", "mail A"]


def test_cancelling_a_held_call_withdraws_those_after_it(air):
    charge, heard = air.final(), []
    air.faults["charge"] = [NotSent("429")]
    with air.proxy.run("trip") as run:
        plans = run.plans(1)
        plans[0].queue(charge, "A"), plans[0].queue(charge, "B")
        plans.keep(0)
    air.proxy.cancel(air.proxy.owed()[0], by="dana")
    air.proxy.work(heard.append)
    assert sorted(each.status for each in heard) == ["cancelled", "withdrawn"]
    air.call("other", charge, "A", 5)
    assert air.effects == ["charge A"]


def test_workflow_steps_are_held_and_checked_in_order(air):
    hold, charge = air.holder(), air.final()
    with air.proxy.run("trip", workflow=seq(hold, charge)) as run:
        plans = run.plans(2)
        for plan, tools in zip(plans, [(charge, hold), (hold, charge)], strict=True):
            for tool in tools:
                with plan, pytest.raises(Held):
                    tool("A")
        with pytest.raises(Denied, match="not a next step"):
            plans.keep(0)
        assert told(plans.keep(1)) == {"sent": ["hold A", "charge A"]}
        assert told(run.undo(since="start")) == {"standing": ["charge A", "hold A"]}
    assert air.effects == ["hold A", "charge A"]


@pytest.mark.parametrize("rule", ["workflow", "before", "same"])
def test_a_withdrawn_call_still_must_follow_the_one_that_failed(air, rule):
    charge, ship = air.final(), air.final("ship")
    options = {"workflow": seq(charge, ship)}
    if rule != "workflow":
        options = {"policy": before(charge, ship, same="trip" if rule == "same" else None)}
    air.faults["charge"] = [ToolFailed("declined")]
    with air.proxy.run("trip", **options) as run:
        plans = run.plans(1)
        plans[0].queue(charge, "A"), plans[0].queue(ship, "A")
        assert told(plans.keep(0)) == {"failed": ["charge A"], "withdrawn": ["ship A"]}
        with pytest.raises(Denied):
            ship("A")
    assert air.effects == []


def test_opposite_calls_of_one_plan_are_all_sent(stored):
    book = stored.final("book", undone_by="cancel")
    cancel = stored.final("cancel", undone_by="book")
    for _ in range(2):
        with stored.proxy.run("trip") as run:
            plans = run.plans(1, name="trip")
            for tool in book, book, cancel, book:
                plans[0].queue(tool, "A")
            plans.keep(0)
    assert stored.effects == ["book A", "cancel A", "book A"]


def test_all_missing_approvals_are_asked_for_at_once(stored):
    hold, charge = stored.holder(), stored.final(approval=lambda cents: cents > 100)
    with stored.proxy.run("trip") as run:
        plans = fill(run.plans(2), hold, "1A 2B")
        for trip, cents in ("A", 900), ("B", 5), ("C", 900):
            plans[1].queue(charge, trip, cents)
        assert stored.proxy.approvals() == []
        for left in 2, 1:
            with pytest.raises(NeedsApproval) as need:
                plans.keep(1)
            assert len(stored.proxy.approvals()) == left
            answer = stored.proxy.approve(need.value.request_id, by="dana", send=True)
            assert not answer.queued and "belongs to a plan" in answer.note
        stored.proxy.work()
        assert stored.effects == ["hold 1A", "hold 2B"]
        assert told(plans.keep(1))["sent"] == ["charge A", "charge B", "charge C"]
    assert [each.state for each in stored.proxy.runs()] == ["finished"]


def test_two_equal_calls_need_two_approvals(air):
    coffee = air.final(declare=air.proxy.every_time, approval=True)
    with air.proxy.run("trip") as run:
        plans = run.plans(1)
        plans[0].queue(coffee, "A"), plans[0].queue(coffee, "A")
        for _ in range(2):
            with pytest.raises(NeedsApproval) as need:
                plans.keep(0)
            air.proxy.approve(need.value.request_id, by="dana")
        plans.keep(0)
    assert air.effects == ["charge A"] * 2


def test_a_dropped_plans_requests_close_and_a_rejection_refuses_its_plan(air):
    hold, charge, heard = air.holder(approval=True), air.final(approval=True), []
    with air.proxy.run("trip") as run:
        plans = run.plans(2)
        with plans[0], pytest.raises(NeedsApproval):
            hold("1A")
        plans[1].queue(charge, "A")
        with pytest.raises(NeedsApproval) as need:
            plans.keep(1)
        air.proxy.reject(need.value.request_id, by="dana", reason="no")
        with pytest.raises(Denied, match="dana rejected it"):
            plans.keep(1)
        plans.drop()
    air.proxy.work(heard.append)
    assert sorted(each.status for each in heard) == ["closed", "rejected"]
    assert (air.effects, air.proxy.approvals()) == ([], [])


@pytest.mark.parametrize("how", ["revoked", "lapsed"])
def test_a_kept_call_is_not_sent_once_its_approval_is_over(air, clock, how):
    charge = air.final(approval=True)
    air.faults["charge"] = [NotSent("429")]
    with air.proxy.run("trip") as run:
        plans = run.plans(1)
        plans[0].queue(charge, "A")
        with pytest.raises(NeedsApproval) as need:
            plans.keep(0)
        air.proxy.approve(need.value.request_id, by="dana")
        plans.keep(0)
        if how == "revoked":
            air.proxy.revoke(need.value.request_id, by="dana")
        else:
            clock.advance(timedelta(days=2))
        with pytest.raises(NeedsApproval):
            charge("A")
    air.proxy.work()
    assert (air.effects, air.proxy.owed()) == ([], [])


def test_keep_sends_calls_that_no_worker_could_and_others_wait_for_the_equal_call(air):
    def declare(proxy):
        @proxy.every_time(ignore="client")
        def mail(trip: str, client: object) -> str:
            return air.do("mail", f"{trip} by {client}")

        return mail

    mail = declare(air.proxy)
    with air.proxy.run("trip") as run:
        plans = run.plans(1, name="here")
        plans[0].queue(mail, "A", "smtp")
        assert told(plans.keep(0)) == {"sent": ["mail A"]}
        run.plans(1, name="elsewhere")[0].queue(mail, "B", "smtp")
    with air.proxy.run("trip", turn="m2") as run:
        assert told(run.plans(1, name="elsewhere").keep(0)) == {"owed": ["mail B"]}
        assert [each.state for each in air.proxy.owed()] == ["needs_caller"]
        mail("B", "api")
    assert (air.effects, air.proxy.owed()) == (["mail A by smtp", "mail B by api"], [])


def test_bad_arguments_are_clear_errors(air):
    with air.proxy.run("trip") as run:
        for count, error in (0, ValueError), ("3", TypeError), (True, TypeError):
            with pytest.raises(error, match="plans"):
                run.plans(count)
        plans, others = run.plans(2), run.plans(2)
        for plan, error in (2, InvalidEdit), (others[0], InvalidEdit), (None, TypeError):
            with pytest.raises(error, match="plans"):
                plans.keep(plan)
        with pytest.raises(ValueError, match="not a tool"):
            plans[0].queue(print, "A")
        with pytest.raises(InvalidEdit, match="no checkpoint"):
            run.undo(since="yesterday")
