"""Which held call a call inside a plan is, for programs and for models."""

import itertools

import pytest

from onceward import Conflict, Diverged, NotSent
from onceward.adapters.base import Adapter
from onceward.turns import ModelTurn, ToolCall, UserMessage
from tests.plans.airline import told

_ids = itertools.count()


def queue_all(air, tool, trips, turn=None):
    with air.proxy.run("trip", turn=turn) as run:
        (plan,) = run.plans(1, name="trip")
        for trip in trips:
            plan.queue(tool, trip)
        return "".join(each.request["trip"] for each in plan.held())


@pytest.mark.parametrize(
    ("kind", "held"), [("tool", "AB"), ("when_meant", "ABA"), ("every_time", "AABA")]
)
def test_each_kind_counts_its_held_calls_as_it_does_sent_ones(air, kind, held):
    tool = air.final(declare=getattr(air.proxy, kind), key=None)
    assert queue_all(air, tool, "AA") == held.partition("B")[0]
    assert [queue_all(air, tool, "AABA") for _ in range(2)] == [held, held]


def test_another_request_adds_to_a_plan_but_no_message_twice(air):
    mail = air.final(declare=air.proxy.when_meant, key=None)
    queue_all(air, mail, "AB", "m1")
    assert [queue_all(air, mail, "ABC", "m2") for _ in range(2)] == ["ABC"] * 2


def test_a_key_is_held_once_in_a_plan(air):
    charge = air.final()
    with air.proxy.run("trip") as run:
        (plan,) = run.plans(1)
        plan.queue(charge, "A", 1)
        with pytest.raises(Conflict, match="held already") as conflict:
            plan.queue(charge, "A", 2)
    assert conflict.value.request == {"trip": "A", "cents": 1}


@pytest.mark.parametrize("way", ["repeat", "acknowledge"])
def test_a_restart_in_other_words_is_refused_until_it_knows_of_the_held_call(air, way):
    mail = air.final(declare=air.proxy.when_meant, key=None)
    queue_all(air, mail, "A")
    with air.proxy.run("trip") as run:
        (plan,) = run.plans(1, name="trip")
        with pytest.raises(Diverged, match="repeat that one exactly") as diverged:
            plan.queue(mail, "B")
        plan.queue(mail, "A") if way == "repeat" else run.acknowledge(diverged.value)
        plan.queue(mail, "B")
        assert len(plan.held()) == 2


def test_a_rerun_meets_the_same_unsent_call_in_a_plan_that_has_ended(air):
    hold = air.holder()
    air.faults["hold"] = [NotSent("full")]
    for _ in range(2):
        with air.proxy.run("trip") as run:
            plans = run.plans(2, name="trip")
            with plans[0], pytest.raises(NotSent):
                hold("1A")
            plans[1].call(hold, "2B")
            assert told(plans.keep(1)) == {}
    assert air.effects == ["hold 2B"]
    assert [each.state for each in air.proxy.runs()] == ["finished"]


@pytest.mark.parametrize("kind", ["when_meant", "every_time", "tool"])
def test_a_siblings_doubt_refuses_nothing(air, kind):
    hold = air.holder(declare=getattr(air.proxy, kind), key=None)
    air.after["hold"] = [TimeoutError()]
    with air.proxy.run("trip") as run:
        plans = run.plans(2)
        with plans[0], pytest.raises(TimeoutError):
            hold("1A")
        plans[1].call(hold, "2B")
        assert told(plans.keep(1)) == {"owed": ["hold 1A"]}
        hold("3C")
    assert air.effects == ["hold 1A", "hold 2B", "hold 3C"]


def test_what_plans_did_is_lost_to_nobody_else(air):
    coffee = air.holder(declare=air.proxy.every_time, key=None)
    mail = air.final("mail", declare=air.proxy.every_time, key=None)
    for _ in range(2):
        with air.proxy.run("trip") as run:
            plans = run.plans(1, name="trip")
            plans[0].call(coffee, "A"), plans[0].queue(mail, "A")
            coffee("A"), mail("B")
            plans.keep(0)
            coffee("A"), mail("A")
    assert air.effects == ["hold A", "hold A", "mail B", "mail A", "hold A", "mail A"]


def test_a_tool_with_an_undo_sends_its_inner_calls_and_one_without_is_held_whole(air):
    hold, mail = air.holder(), air.final("mail")

    @air.proxy.once(key="trip", undo=lambda trip: air.do("unpack", trip))
    def package(trip: str) -> None:
        hold(trip), mail(trip)

    @air.proxy.once(key="trip")
    def finish(trip: str) -> None:
        hold(trip)

    with air.proxy.run("trip") as run:
        plans = run.plans(2)
        plans[0].call(package, "A"), plans[1].queue(finish, "B")
        assert told(plans.keep(1)) == {
            "sent": ["finish B"],
            "undone": ["package A", "hold A"],
            "standing": ["mail A"],
        }
    assert air.effects == ["hold A", "mail A", "hold B", "unpack A", "release A"]


def converse(air, calls, *, hidden=False, history=None):
    """A model makes these calls, one a turn. Gives the kind of each reply."""
    adapter, kinds = Adapter(air.proxy), []
    history = [UserMessage("Plan it.")] if history is None else history
    for tool, thing in calls:
        made = ToolCall(f"c{next(_ids)}", tool.__name__, [thing])
        turn = adapter.turn(None, None if hidden else [ModelTurn([made]), *reversed(history)])
        history.append(ModelTurn([made._replace(replied=True)]))
        answer = turn.answer(made if hidden else 0, lambda: tool(thing))  # noqa: B023
        kinds.append(answer.data["kind"])
        assert answer.note.startswith("Held:") == (kinds[-1] == "held")
    return kinds


@pytest.mark.parametrize("hidden", [False, True])
def test_agents_in_plans_start_over_and_hold_nothing_twice(air, hidden):
    hold, coffee = air.holder(), air.final("coffee", declare=air.proxy.every_time)
    for attempt in range(3):
        with air.proxy.run("trip") as run:
            plans = run.plans(2, name="trip")
            for plan, seat in zip(plans, ["1A", "2B"], strict=True):
                with plan:
                    kinds = converse(air, [(hold, seat), *[(coffee, seat)] * 2], hidden=hidden)
                assert kinds == ["replayed" if attempt else "sent", "held", "held"]
            if attempt:
                plans.keep(0)
    assert air.effects == ["hold 1A", "hold 2B", "coffee 1A", "coffee 1A", "release 2B"]


def test_agents_in_plans_do_not_rewind_the_conversation_around_them(air):
    hold, history = air.holder(), [UserMessage("Hello.")]
    with air.proxy.run("trip") as run:
        converse(air, [(hold, "0Z")], history=history)
        plans = run.plans(1)
        with plans[0]:
            converse(air, [(hold, "1A")])
        plans.drop()
        assert converse(air, [(hold, "1A")], history=history) == ["sent"]
        assert "restore_replace" not in [each.kind for each in run.history()]
