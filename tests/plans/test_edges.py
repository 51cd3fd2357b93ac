"""Plans where they meet handles, threads, tools, refusals and keys that have changed hands."""

import contextlib
import threading

import pytest

from onceward import (
    Conflict,
    Denied,
    Diverged,
    InDoubt,
    InvalidEdit,
    NeedsApproval,
    NotSent,
    ToolFailed,
    before,
)
from onceward.adapters.generic import OncewardTools
from onceward.runtime.sharing import journals
from tests.plans.airline import fill, told
from tests.plans.test_briefing import Chat

EDITS = [
    lambda run: run.plans(2),
    lambda run: run.fork_parallel(),
    lambda run: run.undo(since="start"),
]


@pytest.mark.parametrize("edit", EDITS)
def test_a_handle_from_outside_makes_no_edit_inside_a_plan(air, edit):
    with air.proxy.run("r") as run, run.plans(1)[0], pytest.raises(InvalidEdit, match="a plan"):
        edit(run)


@pytest.mark.parametrize("block", [lambda run: run, lambda run: run.observe()])
def test_entering_the_run_again_stays_in_the_plan(air, block):
    charge = air.final()
    with air.proxy.run("r") as run:
        plans = run.plans(1)
        with plans[0], block(run), pytest.raises(Denied, match="holds it"):
            charge("A")
        plans.drop()
        charge("B")
    assert air.effects == ["charge B"]


@pytest.mark.parametrize("edit", EDITS[::2])
def test_a_tool_makes_no_plans_and_no_undo_in_its_own_run(air, edit):
    @air.proxy.once(key="trip")
    def book(trip):
        with pytest.raises(InvalidEdit, match="inside a governed tool"):
            edit(air.proxy.current_run())
        with air.proxy.run("its own") as run:
            edit(run)

    with air.proxy.run("r"):
        book("A")


def on_a_thread(call):
    replies = []
    thread = threading.Thread(target=lambda: replies.append(call()))
    thread.start()
    thread.join()
    return replies[0]


def test_a_carried_thread_follows_the_plan_or_is_refused(air):
    tools = OncewardTools(air.proxy, on_refusal=str)
    charge = tools.wrap(air.final())
    with air.proxy.run("r", turn="m") as run, tools.carry():
        plans = run.plans(2)
        with plans[0]:
            assert "holds it" in on_a_thread(lambda: charge("A"))

        def elsewhere():
            with plans[1]:
                return on_a_thread(lambda: charge("B"))

        with pytest.warns(UserWarning, match="cannot tell which run"):
            assert "not sent" in on_a_thread(elsewhere)
        assert air.effects == []
        plans.keep(0)
        on_a_thread(lambda: charge("C"))
    assert air.effects == ["charge A", "charge C"]


@pytest.mark.parametrize("how", ["unsent", "released", "failed"])
def test_a_kept_plan_goes_on_if_an_undoing_proves_needless(air, how):
    hold, charge = air.holder(), air.final()
    air.faults["release" if how == "released" else "hold"].append(
        NotSent("busy") if how == "released" else TimeoutError()
    )
    with air.proxy.run("r") as run:
        plans = run.plans(2)
        with plans[0], contextlib.suppress(TimeoutError):
            hold("1A")
        plans[1].queue(hold, "1A", 200)
        plans[1].queue(charge, "A")
        assert not plans.keep(1).sent
        (first,) = plans[0].actions()
        if how != "released":
            run.resolve(first, {"unsent": NotSent, "failed": ToolFailed}[how]("no"), reason="asked")
        if how == "failed":
            assert told(plans.keep(1))["owed"] == ["hold 1A", "charge A"]
        if how != "unsent":
            run.release(first, reason="seen to")
        assert told(plans.keep(1))["sent"] == ["hold 1A", "charge A"]
    assert air.effects[-2:] == ["hold 1A", "charge A"]


def test_two_actions_that_have_had_one_shared_key_are_dropped_together(air):
    hold = air.holder()
    with air.proxy.run("r", scope="s") as run:
        hold("1A")
        run.release(run.actions()[0], reason="it has lapsed")
        hold("1A")
        assert told(run.undo(since="start")) == {"undone": ["hold 1A"]}
    assert air.effects == ["hold 1A", "hold 1A", "release 1A"]


@pytest.mark.parametrize("kept", [0, 1])
@pytest.mark.parametrize("refusal", [Conflict, NeedsApproval])
def test_a_rerun_gets_the_refusal_that_its_plan_had(air, refusal, kept):
    hold = air.holder(approval=lambda seat, cents: refusal is NeedsApproval and cents == 5)
    with air.proxy.run("other", scope="s"):
        hold("1A" if refusal is Conflict else "9Z")
    for _ in range(2):
        with air.proxy.run("r", scope="s", turn="m") as run:
            plans = run.plans(2)
            with plans[0]:
                with pytest.raises(refusal):
                    hold("1A", 5)
                hold("1B")
            plans.keep(kept)
    assert air.effects[1:] == ["hold 1B", "release 1B"][: kept + 1]


def test_a_rerun_that_gets_further_in_a_dropped_plan_still_comes_to_the_end(air):
    hold, charge = air.holder(), air.final()
    air.after["hold"].append(TimeoutError())

    def program():
        with air.proxy.run("r", turn="m") as run:
            plans = run.plans(2)
            for plan, seat in zip(plans, ["1A", "2B"], strict=True):
                try:
                    plan.call(hold, seat)
                except (TimeoutError, InDoubt):
                    continue
                plan.queue(charge, seat)
            return told(plans.keep(1))

    program()
    with air.proxy.run("r") as run:
        run.resolve(air.proxy.doubts()[0].action, "hold 1A #1", reason="found")
    assert program() == {"sent": ["charge 2B"], "undone": ["hold 1A"]}
    assert air.effects == ["hold 1A", "hold 2B", "charge 2B", "release 1A"]


@pytest.mark.parametrize("is_undoer_first", [True, False])
def test_a_tool_that_undoes_another_cannot_have_an_undo(air, is_undoer_first):
    tools = [lambda: air.holder("book", undone_by="cancel"), lambda: air.holder("cancel")]
    tools[is_undoer_first]()
    with pytest.raises(TypeError, match="cancel cannot have an undo"):
        tools[not is_undoer_first]()


def test_a_method_is_sent_with_the_values_that_were_held(air):
    class Shop:
        @air.proxy.once(key="order")
        def buy(self, order: str, items: list[str]):
            air.effects.append((self, items))

    shop, cart = Shop(), ["flight"]
    with air.proxy.run("r") as run:
        plans = run.plans(1)
        plans[0].queue(shop.buy, "A", cart)
        cart.append("hotel")
        plans.keep(0)
    assert air.effects == [(shop, ["flight"])]


def test_a_dropped_plans_action_permits_nothing(air):
    hold = air.holder()
    ticket = air.proxy.once(lambda seat: air.do("ticket", seat), name="ticket", key="seat")
    with air.proxy.run("r", policy=[before(hold, ticket, same="seat")]) as run:
        plans = fill(run.plans(2), hold, "1A 2B")
        plans[0].queue(ticket, "1A")
        plans[1].queue(ticket, "1A")
        with pytest.raises(Denied, match="needs hold to succeed first"):
            plans.keep(1)
        plans.keep(0)
        with pytest.raises(Denied, match="needs hold to succeed first"):
            ticket("2B")
    assert air.effects == ["hold 1A", "hold 2B", "ticket 1A", "release 2B"]


def test_the_kept_plans_conversation_hears_of_a_later_undoing(air):
    hold, chat = air.holder(), Chat(air)
    chat.say("Book.")
    with air.proxy.run("chat") as run:
        plans = run.plans(1)
        with plans[0]:
            chat.call(hold, "1A")
        plans.keep(0)
        run.undo(since="start")
    chat.say("Is my seat fine?")
    assert "seat='1A') no longer stands" in chat.briefing()


def test_an_action_that_another_run_undid_is_reported_undone(air):
    hold, sets = air.holder(), []
    for name in "ab":
        with air.proxy.run(name, scope="s") as run:
            sets.append(fill(run.plans(1), hold, "1A"))
    found = [told(sets[index].drop()) for index in (0, 1, 0)]
    assert [[*each] for each in found] == [["standing"], ["undone"], ["undone"]]


def test_a_released_undoing_is_tried_again_by_the_same_request(air):
    hold = air.holder()
    air.faults["release"].append(ToolFailed("no"))
    for _ in range(2):
        with air.proxy.run("r", turn="m") as run:
            saved = run.checkpoint("saved")
            hold("1A")
            for failed in run.undo(since=saved).failed:
                run.release(failed, reason="mended")
    assert air.effects == ["hold 1A", "release 1A"]


def test_a_request_that_is_also_wanted_outside_outlives_its_plan(air):
    hold = air.holder(approval=True)
    with air.proxy.run("r") as run:
        plans = run.plans(1)
        with plans[0], pytest.raises(NeedsApproval):
            hold("1A")
        with pytest.raises(NeedsApproval) as asked:
            hold("1A")
        plans.drop()
    air.proxy.approve(asked.value.request_id, by="dana", send=True)
    air.proxy.work()
    assert air.effects == ["hold 1A"]


def test_one_commit_may_need_more_shared_journals_than_stay_in_memory(air, monkeypatch):
    monkeypatch.setattr(journals, "CACHED_JOURNALS", 8)
    charge = air.final()
    air.faults["charge"].append(ToolFailed("declined"))
    with air.proxy.run("r") as run:
        plans = run.plans(1)
        for trip in range(12):
            plans[0].queue(charge, str(trip))
        assert len(plans.keep(0).withdrawn) == 11


def hold_in_a_plan(run, hold, charge):
    fill(run.plans(1), hold, "1A").keep(0)
    yield
    charge("A")


def queue_the_hold(run, hold, charge):
    plans = run.plans(1)
    plans[0].queue(hold, "1A")
    plans.keep(0)
    yield
    charge("A")


def queue_the_charge(run, hold, charge):
    hold("1A")
    yield
    plans = run.plans(1)
    plans[0].queue(charge, "A")
    plans.keep(0)


def send_in_a_plan(run, hold, charge):
    hold("1A")
    yield
    run.plans(1)[0].call(hold, "its meal")


@pytest.mark.parametrize("turn", [None, "m"])
@pytest.mark.parametrize("task", [hold_in_a_plan, queue_the_hold, queue_the_charge, send_in_a_plan])
def test_a_rerun_builds_on_no_undone_result_across_a_plans_edge(air, task, turn):
    hold, charge = air.holder(), air.final()
    with air.proxy.run("r", turn=turn) as run:
        saved = run.checkpoint("saved")
        next(task(run, hold, charge))
        run.undo(since=saved)
    with air.proxy.run("r", turn=turn) as run, pytest.raises(Diverged, match="has undone since"):
        run.checkpoint("saved")
        list(task(run, hold, charge))
    assert air.effects == ["hold 1A", "release 1A"]


def test_another_runs_refund_undoes_no_later_charge(air):
    refund = air.final("refund")
    charge, found = air.final(undo=lambda trip: refund(trip)), []
    for name in "ab":
        with air.proxy.run(name, scope="s") as run:
            charge("A")
            found += told(run.undo(since="start"))
    assert found == ["undone", "owed"]
    assert air.effects == ["charge A", "refund A", "charge A"]


@pytest.mark.parametrize("turn", [None, "m"])
@pytest.mark.parametrize("kind", ["when_meant", "every_time"])
def test_a_rerun_collects_a_kept_call_again(air, turn, kind):
    class Post:
        @getattr(air.proxy, kind)
        def mail(self, trip: str):
            air.do("mail", trip)

    hold, post = air.holder(), Post()
    with air.proxy.run("r", turn=turn) as run:
        fill(run.plans(2, name="x"), hold, "1A 2B")[0].queue(post.mail, "A")
    for _ in range(3):
        with air.proxy.run("r", turn=turn) as run:
            run.plans(2, name="x").keep(0)
            post.mail("A")
    assert air.effects == ["hold 1A", "hold 2B", "release 2B", "mail A"]


def test_a_rerun_meets_the_same_conflict_with_what_its_plan_kept(air):
    hold = air.holder()
    for _ in range(2):
        with air.proxy.run("r", turn="m") as run:
            saved = run.checkpoint("saved")
            fill(run.plans(1), hold, "1A").keep(0)
            with pytest.raises(Conflict):
                hold("1A", 5)
            run.undo(since=saved)
    assert air.effects == ["hold 1A", "release 1A"]


@pytest.mark.parametrize("is_kept", [True, False])
def test_only_a_history_that_lacks_a_kept_plan_is_told_what_stands(air, is_kept):
    hold, charge, chat = air.holder(), air.final(), Chat(air)
    chat.say("Book.")
    with air.proxy.run("chat") as run:
        plans = run.plans(1)
        with plans[0]:
            chat.call(hold, "1A"), chat.call(charge, "A")
        plans.keep(0) if is_kept else plans.drop()
    for text in "Thanks.", "And?":
        chat.say(text)
        assert chat.briefing() is None if is_kept else "no longer stands" in chat.briefing()
        chat.call(air.final(text), "B")
    chat.say("Book another.", back_to=0)
    assert ("'charge A #" in chat.briefing()) == ("'hold 1A #" in chat.briefing()) == is_kept


@pytest.mark.parametrize("kind", ["when_meant", "every_time"])
def test_a_briefing_ends_once_an_undone_call_is_made_again(air, kind):
    hold, chat = air.holder(declare=getattr(air.proxy, kind)), Chat(air)
    chat.say("Book.")
    chat.call(hold, "1A")
    with air.proxy.run("chat") as run:
        run.undo(since="start")
    chat.say("Again.")
    assert "no longer stands" in chat.briefing()
    assert chat.call(hold, "1A") == "sent" and chat.briefing() is None


def test_an_edited_message_inside_a_plan_is_told_of_the_held_calls(air):
    mail, chat = air.final("mail", declare=air.proxy.when_meant, key=None), Chat(air)
    with air.proxy.run("chat") as run, run.plans(1)[0] as plan:
        chat.say("Book a.")
        chat.call(mail, "a")
        assert chat.briefing() is None
        chat.say("Book b.", back_to=0)
        assert "trip='a') is held" in chat.briefing()
        assert chat.call(mail, "b") == "held" and len(plan.held()) == 2


def test_a_program_that_is_told_to_exit_during_keep_does_so(air):
    air.faults["charge"].append(SystemExit())
    with air.proxy.run("r") as run:
        plans = run.plans(1)
        plans[0].queue(air.final(), "A")
        with pytest.raises(SystemExit):
            plans.keep(0)
    assert [each.state for each in air.proxy.owed()] == ["in_doubt"]


@pytest.mark.parametrize("has_history", [True, False])
def test_a_kept_plans_calls_are_lost_to_a_history_that_lacks_them(air, has_history):
    every_time, chat = air.proxy.every_time, Chat(air)
    hold, order = air.holder(declare=every_time), air.final("order", declare=every_time)
    chat.say("Book.")
    with air.proxy.run("chat") as run:
        plans = run.plans(1)
        with plans[0]:
            chat.call(hold, "1A"), chat.call(order, "A")
        plans.keep(0)
    chat.say("Again.") if has_history else chat.say("Book.", back_to=0)
    chat.call(hold, "1A"), chat.call(order, "A")
    assert air.effects == ["hold 1A", "order A"] * (1 + has_history)


@pytest.mark.parametrize(("fault", "text"), [(NotSent, "queued"), (ToolFailed, "withdrawn")])
def test_a_model_hears_of_kept_calls_that_have_not_gone(air, fault, text):
    charge, mail, chat = air.final(), air.final("mail"), Chat(air)
    air.faults["charge"].append(fault("no"))
    chat.say("Book.")
    with air.proxy.run("chat") as run:
        plans = run.plans(1)
        with plans[0]:
            chat.call(charge, "A"), chat.call(mail, "A")
        plans.keep(0)
    chat.say("Is it done?")
    assert any("mail(" in line and text in line for line in chat.briefing().splitlines())
