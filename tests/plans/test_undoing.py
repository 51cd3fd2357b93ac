"""`undo=` and `run.undo`: claims, freed keys, amounts that come back, and doubts."""

import dataclasses
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from onceward import Denied, Diverged, NotSent, ToolFailed, at_most, budget
from tests.plans.airline import fill, told


@pytest.mark.parametrize("turn", [None, "m1"])
@pytest.mark.parametrize("since", [None, "saved", "start"])
@pytest.mark.parametrize("kind", ["once", "when_meant", "every_time"])
def test_a_rerun_comes_to_the_same_undo_and_sends_nothing(air, turn, since, kind):
    hold, mail = air.holder(declare=getattr(air.proxy, kind)), air.final("mail")
    for _ in range(3):
        with air.proxy.run("trip", turn=turn) as run:
            saved = run.checkpoint(since) if since != "start" else since
            for cycle in range(2):
                assert hold("1A") == f"hold 1A #{1 + 5 * cycle}"
                hold("2B"), mail("A")
                assert told(run.undo(since=saved))["undone"] == ["hold 2B", "hold 1A"]
            assert hold("1A") == "hold 1A #10"
    cycle = ["hold 1A", "hold 2B", "release 2B", "release 1A"]
    assert air.effects == [*cycle[:2], "mail A", *cycle[2:], *cycle, "hold 1A"]


def test_only_what_came_after_the_checkpoint_is_undone(stored):
    hold, mail = stored.holder(), stored.final("mail")
    with stored.proxy.run("trip") as run:
        hold("1A"), mail("A")
        saved = run.checkpoint()
        hold("1A"), hold("2B"), mail("B")
        assert told(run.undo(since=saved)) == {"undone": ["hold 2B"], "standing": ["mail B"]}


def test_a_crash_before_the_undo_loses_nothing_to_a_new_unnamed_checkpoint(air):
    hold = air.holder()
    for attempt in range(2):
        with air.proxy.run("trip") as run:
            hold("0Z")
            saved = run.checkpoint()
            hold("1A")
            if attempt:
                run.undo(since=saved)
    assert air.effects == ["hold 0Z", "hold 1A", "release 1A"]


@pytest.mark.parametrize("is_named", [True, False])
@pytest.mark.parametrize("restores", [True, False])
def test_a_user_goes_back_and_a_later_call_runs_anew(air, is_named, restores):
    hold = air.holder()
    turns = iter(["m1", "m2", "m3"] if is_named else [None] * 3)
    with air.proxy.run("trip", turn=next(turns)) as run:
        run.checkpoint("first message")
        hold("1A")
    with air.proxy.run("trip", turn=next(turns)) as run:
        if restores:
            run.restore("first message")
        assert told(run.undo(since="first message")) == {"undone": ["hold 1A"]}
    with air.proxy.run("trip", turn=next(turns)):
        assert hold("1A") == "hold 1A #3"


@pytest.mark.parametrize("turn", [None, "m1"])
def test_a_task_that_is_tried_again_does_not_pay_for_a_released_seat(air, turn):
    hold, charge = air.holder(), air.final()
    air.faults["charge"] = [NotSent("429")]

    def task(name, error):
        with air.proxy.run("trip", turn=name) as run:
            saved = run.checkpoint("task")
            try:
                return hold("1A"), charge("A")
            except error:
                run.undo(since=saved)

    task(turn, NotSent), task(turn, Diverged)
    assert air.effects == ["hold 1A", "release 1A"]
    assert task("m2", ()) == ("hold 1A #3", "charge A #4")


def test_an_undo_withdraws_the_kept_calls_that_are_still_owed(air):
    hold, charge = air.holder(), air.final()
    air.faults["charge"] = [NotSent("429")]
    with air.proxy.run("trip") as run:
        plans = fill(run.plans(1), hold, "1A")
        plans[0].queue(charge, "A"), plans[0].queue(charge, "B")
        plans.keep(0)
        assert told(run.undo(since="start")) == {"undone": ["hold 1A"]}
    air.proxy.work()
    assert air.effects == ["hold 1A", "release 1A"]


def test_each_arm_of_a_fork_undoes_its_own_and_the_last_what_both_have(air):
    hold = air.holder()
    with air.proxy.run("trip") as run:
        fork = run.fork_parallel()
        for arm, seat in (fork.left, "1A"), (fork.right, "2B"):
            arm.call(hold, "lounge"), arm.call(hold, seat)
        left = told(fork.left.undo(since="start"))
        assert left == {"undone": ["hold 1A"], "standing": ["hold lounge"]}
        assert told(fork.right.undo(since="start")) == {"undone": ["hold 2B", "hold lounge"]}


@pytest.mark.parametrize("first", ["plan", "program"])
def test_an_action_stands_while_anyone_claims_it(air, first):
    hold = air.holder()
    with air.proxy.run("trip") as run:
        plans = fill(run.plans(1), hold, "1A")
        hold("1A")
        endings = [plans.drop, lambda: run.undo(since="start")][:: 1 if first == "plan" else -1]
        assert [told(end()) for end in endings] == [
            {"standing": ["hold 1A"]},
            {"undone": ["hold 1A"]},
        ]


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_the_last_run_to_let_go_of_a_shared_key_undoes_it(stored, order):
    other = stored.another()
    desks, holds = (stored, other), (stored.holder(), other.holder())
    limit = budget(100, "cents", "hold", shared=True, within=timedelta(days=1))
    for index in 0, 1:
        with desks[index].proxy.run(f"trip {index}", scope="acme", policy=limit) as run:
            fill(run.plans(1, name="trip"), holds[index], "1A")
    for index, outcome in zip(order, ["standing", "undone"], strict=True):
        with desks[index].proxy.run(f"trip {index}", scope="acme") as run:
            assert told(run.plans(1, name="trip").drop()) == {outcome: ["hold 1A"]}
    for index in order:
        assert desks[index].call(f"trip {index}", holds[index], "1A", scope="acme") == "hold 1A #3"
    assert stored.effects == ["hold 1A", "release 1A", "hold 1A"]


def test_a_run_that_has_let_go_may_rely_on_the_action_again(air):
    hold = air.holder()
    with air.proxy.run("a", scope="acme") as a, air.proxy.run("b", scope="acme") as b:
        a.call(hold, "1A"), b.call(hold, "1A")
        a.undo(since="start")
        assert a.call(hold, "1A").replayed
        assert told(b.undo(since="start")) == {"standing": ["hold 1A"]}
    assert air.effects == ["hold 1A"]


@pytest.mark.parametrize("run_id", ["trip", "other"])
def test_a_call_waits_for_the_undoing_of_its_key_and_runs_anew(stored, run_id):
    hold = stored.holder()
    stored.faults["release"] = [NotSent("429"), NotSent("429")]
    with stored.proxy.run("trip", scope="acme") as run:
        assert told(fill(run.plans(1), hold, "1A").drop()) == {"owed": ["hold 1A"]}
    (item,) = stored.proxy.owed()
    assert (item.kind, item.tool, item.arguments["seat"]) == ("undoing", "hold.undo", "1A")
    with pytest.raises(Denied, match=item.id):
        stored.call(run_id, hold, "1A", scope="acme")
    assert stored.call(run_id, hold, "1A", 200, scope="acme") == "hold 1A #3"
    assert stored.effects == ["hold 1A", "release 1A", "hold 1A"]


@pytest.mark.parametrize("has_landed", [True, False])
def test_nothing_is_undone_while_it_is_in_doubt(air, has_landed):
    hold = air.holder()
    (air.after if has_landed else air.faults)["hold"] = [TimeoutError()]
    with air.proxy.run("trip") as run:
        with pytest.raises(TimeoutError):
            hold("1A")
        (doubt,) = run.undo(since="start").owed
        air.proxy.work()
        assert [each.state for each in air.proxy.owed()] == ["behind"]
        run.resolve(doubt, "hold 1A #1" if has_landed else NotSent())
    air.proxy.work()
    assert (air.effects, air.proxy.owed()) == (["hold 1A", "release 1A"] * has_landed, [])


def test_a_doubt_that_its_tool_can_settle_is_settled_and_undone(air):
    hold = air.holder(idempotent=True)
    air.after["hold"] = [TimeoutError()]
    with air.proxy.run("trip") as run:
        with pytest.raises(TimeoutError):
            hold("1A")
        assert told(run.undo(since="start")) == {"undone": ["hold 1A"]}


@pytest.mark.parametrize("way", ["resolve", "work", "recover"])
def test_an_undoing_has_its_own_doubt_and_holds_up_no_other(air, way):
    hold = air.holder(idempotent=True, undoing=None if way == "resolve" else {"idempotent": True})
    air.after["release"] = [TimeoutError()]
    with air.proxy.run("trip") as run:
        done = fill(run.plans(2), hold, "1A 2B").drop()
        assert told(done) == {"undone": ["hold 1A"], "owed": ["hold 2B"]}
        (doubt,) = air.proxy.doubts()
        assert doubt.action.request["request"]["seat"] == "2B"
        if way == "resolve":
            air.proxy.work()
            run.resolve(doubt.action, "found")
        else:
            getattr(air.proxy, way)()
        assert hold("2B") == "hold 2B #5"
    assert air.effects[2:] == ["release 2B", "release 1A", "hold 2B"]


def test_a_decorated_undo_undoes_every_action_with_its_key(air):
    hold = air.holder(undoing={"not_sent": KeyError})
    air.faults["release"] = [KeyError()]
    with air.proxy.run("trip") as run:
        for _ in range(2):
            hold("1A"), run.undo(since="start")
    assert air.effects == ["hold 1A", "release 1A"] * 2


def test_a_replay_inside_an_undoing_is_not_taken_for_one(air):
    release = air.final("release")
    hold = air.holder(undo=lambda seat: release(seat))
    with air.proxy.run("trip") as run:
        for outcome in "undone", "owed":
            hold("1A")
            assert told(run.undo(since="start")) == {outcome: ["hold 1A"]}


def test_an_undoing_that_failed_can_be_released_and_tried_again(air):
    hold = air.holder()
    air.faults["release"] = [ToolFailed("closed")]
    with air.proxy.run("trip") as run:
        hold("1A")
        done = run.undo(since="start")
        assert told(done) == {"failed": ["hold.undo 1A"], "standing": ["hold 1A"]}
        assert told(run.undo(since="start")) == told(done)
        run.release(done.failed[0], reason="open again")
        assert told(run.undo(since="start")) == {"undone": ["hold 1A"]}


def test_nothing_is_undone_while_a_later_success_with_its_key_stands(air, clock):
    setter = air.holder("set", declare=air.proxy.when_meant)
    hold = air.holder(within=timedelta(hours=1))
    with air.proxy.run("trip") as run:
        plans = run.plans(1)
        plans[0].call(setter, "1A", 1), plans[0].call(hold, "1A")
        clock.advance(timedelta(hours=2))
        setter("1A", 2), hold("1A")
        assert told(plans.drop()) == {"standing": ["hold 1A", "set 1A"]}


@pytest.mark.parametrize("shared", [True, False])
def test_undo_and_undone_by_never_both_undo_one_action(air, shared):
    cancel = air.proxy.when_meant(lambda seat: air.do("cancel", seat), name="cancel", key="seat")
    hold = air.holder(undone_by=cancel, shared=shared)
    with air.proxy.run("trip") as run:
        hold("1A"), hold("2B"), cancel("1A")
        assert told(run.undo(since="start"))["undone"] == ["hold 2B"]
        with pytest.raises(Denied, match="undone already"):
            cancel("2B")
    assert air.effects == ["hold 1A", "hold 2B", "cancel 1A", "release 2B"]


def test_an_action_from_before_its_tool_had_an_undo_is_never_undone(air):
    air.call("trip", air.holder(undo=None), "1A")
    other = air.another()
    with other.proxy.run("trip") as run:
        fill(run.plans(1), other.holder(), "1A").drop()
        assert told(run.undo(since="start")) == {"standing": ["hold 1A"]}


def test_the_inner_calls_of_a_tool_that_failed_are_undone(air):
    hold = air.holder()

    @air.proxy.once(key="trip")
    def book(trip: str) -> None:
        hold(trip)
        air.do("book", trip)

    air.faults["book"] = [None, ToolFailed("full"), NotSent("429")]
    with air.proxy.run("trip") as run:
        book("A")
        for trip in "BC":
            with pytest.raises((ToolFailed, NotSent)):
                book(trip)
        done = told(run.undo(since="start"))
        assert done == {"undone": ["hold C", "hold B"], "standing": ["book A", "hold A"]}
        book("C")
    assert air.effects[-2:] == ["hold C", "book C"]


@pytest.mark.parametrize("options", [{}, {"shared": True}, {"within": timedelta(days=1)}])
def test_an_undoing_gives_back_amounts_and_no_counts(stored, options):
    hold = stored.holder()
    limits = [budget(100, "cents", hold, **options), at_most(2, hold, **options)]
    with stored.proxy.run("trip", policy=limits) as run:
        hold("1A"), run.undo(since="start"), hold("2B", 60)
        with pytest.raises(Denied, match=r"at_most|has 40 left"):
            hold("3C", 50)
        run.undo(since="start")
        with pytest.raises(Denied, match="at_most"):
            hold("3C", 1)


@pytest.mark.parametrize("credit", [True, False])
@pytest.mark.parametrize("shared", [True, False])
def test_undone_by_gives_back_only_with_credit_and_only_once(stored, credit, shared):
    book = stored.final("book", undone_by=["cancel", "void"], shared=shared)
    cancel, void = stored.final("cancel"), stored.final("void")
    options = {"policy": budget(1000, "cents", book, shared=shared, credit=credit), "scope": "s"}
    elsewhere = "other" if shared else "trip"
    with stored.proxy.run("trip", **options):
        book("A"), book("Z", 100)
    stored.call(elsewhere, cancel, "A", **options), stored.call("trip", void, "A", **options)
    with pytest.raises(Denied, match=f"has {900 * credit} left"):
        stored.call("trip", book, "B", 901, **options)


@dataclasses.dataclass
class Ticket:
    seat: str
    price: Decimal


def test_a_worker_gives_an_undo_typed_arguments_and_the_result(air):
    got, when = [], datetime(2030, 1, 1, tzinfo=UTC)

    def declare(proxy, undo):
        @proxy.once(key="ticket.seat", ignore="token", undo=undo)
        def issue(ticket: Ticket, token: str, on: datetime, extras: tuple = (1,)) -> Ticket:
            return ticket

        return issue

    def busy():
        raise NotSent("429")

    ticket = Ticket("1A", Decimal("9.50"))
    with air.proxy.run("trip") as run:
        declare(air.proxy, busy)(ticket, "secret", when)
        run.undo(since="start")
    other = air.another()
    declare(other.proxy, lambda **given: got.append(given))
    other.proxy.work()
    assert got == [{"ticket": ticket, "on": when, "extras": (1,), "result": ticket}]


def generator(seat):
    yield


@pytest.mark.parametrize(
    ("undo", "fault"),
    [
        (lambda row: None, "'row', which is neither"),
        (lambda token: None, "'token', which is ignored"),
        (lambda token="": None, "'token', which is ignored"),
        (lambda details: None, "'details', which is ignored"),
        (lambda *values: None, "by position"),
        (lambda seat, /: None, "by position"),
        (generator, "generator"),
        ("release", "takes a function"),
        ("approved", "cannot need an approval"),
    ],
)
def test_an_undo_that_cannot_work_fails_when_it_is_declared(air, undo, fault):
    undo = air.final(approval=True) if undo == "approved" else undo
    with pytest.raises(TypeError, match=fault):

        @air.proxy.once(key="seat", ignore=["token", "details.note"], undo=undo)
        def hold(seat: str, token: str, details: dict) -> None: ...


@pytest.mark.parametrize("way", ["undo", "undone_by"])
def test_a_runs_own_budget_gets_back_what_another_run_has_undone(air, way):
    hold, cancel = air.holder(undone_by="cancel"), air.final("cancel")
    limit = budget(100, "cents", hold, credit=way == "undone_by")
    with air.proxy.run("a", scope="s", policy=limit) as a, air.proxy.run("b", scope="s") as b:
        a.call(hold, "1A"), b.call(hold, "1A")
        if way == "undo":
            a.undo(since="start"), b.undo(since="start")
        else:
            b.call(cancel, "1A")
        b.call(hold, "1A")
        assert not a.call(hold, "2B").replayed
        with pytest.raises(Denied, match="has 0 left"):
            a.call(hold, "3C", 1)


@pytest.mark.parametrize(
    "value",
    [2**300, float("nan"), {1: b"x"}, {"$dict": 1}, frozenset([1]), Ticket("1A", Decimal(1))],
)
def test_any_value_that_can_be_stored_can_be_undone(air, value):
    got = []
    note = air.proxy.tool(lambda what: None, name="note", undo=lambda what: got.append(what))
    with air.proxy.run("trip") as run:
        note(value)
        assert len(run.undo(since="start").undone) == len(got) == 1
