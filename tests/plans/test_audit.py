"""The audit rejects journals of plans that the runtime would never write, and upkeep spares them.

Each forgery changes an honest journal in one place. Its keys are the run's own, so that no shared
journal gives it away.
"""

import contextlib
from datetime import timedelta

import pytest

from onceward import Denied, NotSent, budget, seq
from onceward.admin.audit import Auditor
from onceward.model.plans.state import PLAN, REQUEST, TOOL
from onceward.model.record import Event
from onceward.store.interface import SHARED_PREFIX
from tests.admin.forgery import call, events_of, forge, settle, writing
from tests.plans.airline import Airline, fill, told
from tests.sharing.test_pruning import copy, prune, stored_entries

DAY = timedelta(days=1)
SCOPE = "acme"
"""Runs get each other's outcomes only within a scope."""


class Journal(list):
    def find(self, kind, nth=0, *, having=None):
        return [e for e in self if e.kind == kind and (not having or having in e.body)][nth]

    def upto(self, kind, nth=0, *, having=None, **changes):
        """Cut the journal after this entry, and change it. None removes a field. Gives its body."""
        event = self.find(kind, nth, having=having)
        del self[[each is event for each in self].index(True) + 1 :]
        event.body = {name: v for name, v in (event.body | changes).items() if v is not None}
        return event.body

    def action(self, nth):
        return self.find("new", nth).body["action"]

    def ahead(self, *events):
        """Put these before the last entry."""
        self[-1:-1] = events

    def without(self, kind, nth=0, *, having=None):
        event = self.find(kind, nth, having=having)
        self[:] = [each for each in self if each is not event]
        return event


@pytest.fixture(scope="module")
def honest(tmp_path_factory):
    """In `trip`, the actions are 0 before the plans, 1 to 3 their seats, and then 4 and 5 held."""
    location = str(tmp_path_factory.mktemp("honest") / "store.db")
    with contextlib.closing(Airline(location)) as air:
        hold = air.holder(shared=False)
        charge, mail = air.final(shared=False), air.final("mail", shared=False)
        with air.proxy.run("trip", policy=budget(1000, "cents", "hold")) as run:
            hold("0A")
            saved = run.checkpoint("saved")
            plans = fill(run.plans(3, name="trip"), hold, "1A 2A 3A")
            for plan in plans:
                plan.queue(charge, "T", 900 + plan.index)
                plan.queue(mail, "T")
            plans.keep(1)
            run.undo(since=saved)
        with air.proxy.run("steps", workflow=seq(hold)) as run:
            hold("1A")
            run.plans(1, name="trip").drop()
        with air.proxy.run("nested") as run:
            package = air.proxy.tool(lambda: hold("1A"), name="package")
            package()
            run.undo(since="start")
        air.command("audit")
    return location


FORGERIES = {}


def forgery(check, words, run="trip"):
    def register(change):
        FORGERIES[change.__name__] = change, check, words, run

    return register


def plan(journal, index):
    return f"{journal.find('plans').body['plans']}/{index}"


# What the fold refuses


@forgery("transition", "are open already")
def plans_opened_twice(j):
    j.append(Event("plans", j.upto("plans") | {"plans": "trip@99"}))


@forgery("transition", "have ended")
def plans_ended_twice(j):
    j.append(Event("keep", j.find("keep").body | {"kept": None, "drops": {}}))


@forgery("transition", "is not an open plan")
def held_by_an_ended_plan(j):
    j.append(j.find("held"))


@forgery("plan", "there is no plan")
def held_by_a_plan_that_there_is_not(j):
    j.upto("held", plan=plan(j, 3))


@forgery("transition", "there is no plan 3")
def keeping_a_plan_that_there_is_not(j):
    drops = {j.action(index + 1): [PLAN + plan(j, index)] for index in range(3)}
    j.upto("keep", kept=3, drops=drops)


@forgery("transition", "a plan that is not kept")
def a_dropped_plans_call(j):
    held = f"held {j.index(j.find('held')) + 1}"
    j.upto("new", having="held", plan=plan(j, 0), held=held)


@forgery("transition", "is not the call that was held")
def another_call_than_was_held(j):
    j.upto("new", having="held", digests="00")


@forgery("transition", "was not authorized just now")
def queueing_a_call_that_was_sent(j):
    j.upto("owe_held", action=j.action(2))


@forgery("transition", "follows one that is not owed")
def following_nothing(j):
    j.upto("owe_held", needs=["nothing"])


@forgery("transition", "has no claim on")
def dropping_a_claim_that_there_is_not(j):
    j.upto("keep")["drops"][j.action(0)] = [PLAN + plan(j, 0)]


@forgery("transition", "is claimed")
def undoing_the_kept_seat(j):
    j.upto("owe_undoing", of=j.action(2))


@forgery("transition", "cannot be undone")
def undoing_a_charge(j):
    j.upto("owe_undoing", of=j.action(4))


@forgery("transition", "is undone already")
def owing_an_undoing_twice(j):
    j.append(Event("owe_undoing", j.upto("owe_undoing", 1) | {"item": "again"}))


@forgery("transition", "is undone already")
def undoing_twice(j):
    j.append(j.find("owe_undoing"))


@forgery("transition", "nobody can claim it")
def claiming_what_was_undone(j):
    j.append(Event("replay", {"action": j.action(1), "claim": REQUEST + "late"}))


@forgery("transition", "nobody is owed the undoing")
def undoing_another_action_than_is_owed(j):
    j.upto("new", having="undoes", undoes=j.action(2))


@forgery("transition", "plans are open")
def erasing_open_plans(j):
    j.upto("plans")
    j.append(Event("erase", {"bodies": {}}))


@forgery("transition", "a call is owed")
def erasing_what_is_owed(j):
    j.upto("owe_undoing", 1)
    j.append(Event("erase", {"bodies": {}}))


# Inside a plan


@forgery("plan", "a plan that had ended")
def sent_for_an_ended_plan(j):
    j.append(call("seat", plan=plan(j, 0), claim=PLAN + plan(j, 0), subject=""))


@forgery("plan", "although it cannot be undone")
def sent_with_no_undo(j):
    j.upto("new", 1, claim=None)


@forgery("plan", "for somebody else")
def claimed_for_another_plan(j):
    j.upto("new", 1, claim=PLAN + plan(j, 1))


@forgery("plan", "it is a step of the workflow", "steps")
def a_step_sent_in_a_plan(j):
    opening = j.without("plans")
    j.upto("new", plan="trip@4/0", claim=PLAN + "trip@4/0")
    j.ahead(opening)


# An ending's commit


@forgery("plan", "not its to drop")
def keep_drops_the_runs_claim(j):
    j.upto("keep")["drops"][j.action(0)] = [REQUEST]


@forgery("plan", "not its to drop")
def undo_reaches_before_its_checkpoint(j):
    j.upto("undo")["drops"][j.action(0)] = [REQUEST]


@forgery("plan", "not its to drop")
def undo_drops_a_plans_claim(j):
    undo = j.find("undo").body | {"drops": {j.action(1): [PLAN + plan(j, 0)]}}
    j.upto("held")
    j.append(Event("undo", undo))


@forgery("plan", "not its to drop", "nested")
def undo_drops_the_claim_of_a_tool_that_stands(j):
    j.upto("undo")["drops"][j.action(1)] = [TOOL + j.action(0)]


@forgery("plan", "a dropped plan keeps its claim")
def a_dropped_plan_keeps_its_seat(j):
    del j.upto("keep")["drops"][j.action(1)]


@forgery("plan", "its undoing was not queued")
def an_undoing_left_out(j):
    j.upto("send")
    j.without("owe_undoing", 1)


@forgery("plan", "its undoing was not queued")
def an_undoing_left_out_at_the_end(j):
    j.upto("undo")


@forgery("plan", "kept without mail")
def a_held_call_left_out(j):
    j.upto("owe_undoing", 1)
    j.without("new", 1, having="held")
    j.without("owe_held", 1)


@forgery("plan", "before a call that its plan held first")
def held_calls_out_of_order(j):
    j.upto("new", 1, having="held")
    j.without("new", having="held")
    j.without("owe_held")


@forgery("plan", "is given a second action")
def a_held_call_authorized_twice(j):
    first = j.find("new", having="held")
    j.append(Event("new", first.body | {"action": "again"}, first.payload))


@forgery("plan", "the commit that only queues it")
def a_held_call_sent_by_keep(j):
    j.upto("new", having="held", attempt="gone/1")


@forgery("plan", "and not queued")
def a_held_call_not_queued(j):
    j.upto("new", 1, having="held")
    j.without("owe_held")


@forgery("plan", "was not queued behind")
def a_held_call_queued_out_of_line(j):
    j.upto("owe_held", 1, needs=[], follows=None)


@forgery("plan", "which it was not")
def queueing_a_call_that_was_not_held(j):
    queued = j.find("owe_held").body | {"action": "mail:1", "item": "new"}
    j += call("mail", attempt=""), Event("owe_held", queued)


@forgery("plan", "take its key and amounts once")
def a_held_call_that_is_never_counted(j):
    j.upto("owe_held")
    j[-2].body["deferred"] = True


@forgery("plan", "only a held call may")
def a_plain_call_that_is_never_counted(j):
    j.upto("new", deferred=True, stake=None)


@forgery("plan", "is never undone", "steps")
def undoing_a_step(j):
    undo = {"since": "start", "request": "", "rerun": "", "actions": []}
    owed = {"item": "i", "of": j.action(0), "ending": f"undo@{len(j) + 1}"}
    j += Event("undo", undo | {"drops": {j.action(0): [REQUEST]}}), Event("owe_undoing", owed)


@forgery("plan", "was released or erased")
def undoing_what_was_released(j):
    j.upto("owe_undoing", 2)
    j.ahead(Event("release", {"action": j.action(2), "reason": "by hand"}))


@forgery("plan", "no ending has queued")
def an_undoing_from_nowhere(j):
    j.upto("owe_undoing", ending="nowhere")


# Carrying it out


@forgery("plan", "it follows the item")
def a_held_call_overtakes(j):
    j.upto("send", 1)
    j.without("send")
    j.without("settle", -1)


@forgery("plan", "which its plan held first, had succeeded")
def a_held_call_sent_after_the_first_has_failed(j):
    second = j.find("send", 1).body
    j.upto("owe_undoing", 1)
    j.find("owe_held", 1).body["needs"] = []
    j += (
        Event("send", j.find("owe_held").body | {"attempt": "gone/1"}),
        settle(j.action(4), "failed"),
    )
    j.append(Event("send", second))


@forgery("plan", "which is running or in doubt")
def undone_while_in_doubt(j):
    j.upto("new", having="undoes")
    j.find("settle", 3).body["status"] = "in_doubt"


@forgery("plan", "or a later one stands")
def undone_under_a_later_success(j):
    later = j.find("new", 3).body | {"action": f"{j.action(3)}@2", "attempt": "gone/1"}
    later = {name: v for name, v in later.items() if name not in ("plan", "claim", "request")}
    j.upto("new", having="undoes")
    j.ahead(Event("new", later, j.find("new", 3).payload), settle(later["action"]))


@forgery("plan", "an amount that it did not take")
def giving_back_too_much(j):
    [reversal] = j.upto("new", having="undoes")["stake"]["reverses"].values()
    [share] = reversal["sums"].values()
    share[0] = "900"


@forgery("plan", "passes for an undoing")
def any_call_as_an_undoing(j):
    j.upto("new", having="undoes", tool="charge", label="charge")


def findings(location, run):
    with writing(location) as store:
        return Auditor(store).audit(run, None).findings


@pytest.mark.parametrize("name", FORGERIES)
def test_a_forgery_is_found(honest, tmp_path, name):
    change, check, words, run = FORGERIES[name]
    change(journal := Journal(events_of(honest, run)))
    forge(location := str(tmp_path / "forged.db"), run, journal)
    found = findings(location, run)
    assert any(each.check == check and words in each.message for each in found), found


@pytest.mark.parametrize("run", ["trip", "steps", "nested"])
def test_a_journal_that_is_forged_unchanged_is_sound(honest, tmp_path, run):
    forge(location := str(tmp_path / "forged.db"), run, events_of(honest, run))
    # The store lacks the journals by which workers find the items.
    assert {each.check for each in findings(location, run)} <= {"share"}


@pytest.mark.parametrize(
    ("words", "earlier", "fields"),
    [
        ("has passed to another", [], {"idempotency_key": "other", "relies": False, "last": True}),
        ("another run relies", [], {"by": "item", "owed": True}),
        ("begun or ceased to rely", [], {"relies": False, "last": False}),
        (
            "is being undone",
            [{"relies": False, "last": True}, {"by": "item", "owed": True}],
            {"relies": True},
        ),
    ],
)
def test_a_forged_reliance_on_a_shared_key_is_found(air, tmp_path, words, earlier, fields):
    with air.proxy.run("trip") as run:
        fill(run.plans(1), air.holder(), "1A").drop()
    with writing(air.location) as store:
        [key] = store.runs(prefix=SHARED_PREFIX + "key/").result()
    journal = Journal(events_of(air.location, key.id))
    honest = journal.upto("rely")
    common = {name: v for name, v in honest.items() if name not in ("relies", "last")}
    journal[-1:] = [Event("rely", common | each) for each in (*earlier, fields)]
    forge(location := str(tmp_path / "forged.db"), key.id, journal)
    [found] = findings(location, key.id)
    assert (found.position, found.check) == (len(journal), "transition") and words in found.message


# Copying, pruning and erasing


@pytest.fixture
def backup(air, tmp_path):
    with contextlib.closing(Airline(str(tmp_path / "backup.db"), air.effects)) as other:
        other.receipts = air.receipts
        yield other


def unfinished(air):
    """A run with open plans, and one that owes an undoing."""
    hold = air.holder()
    with air.proxy.run("open", scope=SCOPE) as run:
        fill(run.plans(2, name="trip"), hold, "1A 2A")[1].queue(air.final(), "T")
    with air.proxy.run("owed", scope=SCOPE) as run:
        air.faults["release"].append(NotSent())
        assert told(fill(run.plans(1, name="trip"), hold, "3A").drop()) == {"owed": ["hold 3A"]}
    air.effects.clear()


def finish(air):
    hold = air.proxy.tools.get("hold") or air.holder()
    air.proxy.tools.get("charge") or air.final()
    with air.proxy.run("open", scope=SCOPE) as run:
        run.plans(2, name="trip").keep(1)
    air.call("other", hold, "3A", scope=SCOPE)  # It sees the other run's undoing through.
    air.call("other", hold, "2A", scope=SCOPE)
    assert air.effects == ["charge T", "release 1A", "release 3A", "hold 3A"]
    air.command("audit")


def kinds_in(air, prefix):
    return [entry.kind for entry in stored_entries(air, SHARED_PREFIX + prefix)]


def test_a_copy_goes_on_with_open_plans_and_owed_undoings(air, backup):
    unfinished(air)
    copy(air, backup)
    for run in "open", "owed":
        assert backup.json("export", run) == air.json("export", run)
    assert [item.tool for item in backup.proxy.owed()] == ["hold.undo"]
    finish(backup)


def test_prune_keeps_open_plans_and_owed_undoings(air, backup, clock):
    unfinished(air)
    clock.advance(11 * DAY)
    assert {each["run"]: each["why"] for each in prune(air)["kept"]} == {
        "open": "plans are open",
        "owed": "a call is owed",
    }
    assert "trim" in kinds_in(air, "key/")
    finish(air.another())
    copy(air, backup)


def test_erase_waits_for_plans_and_undoings_and_then_takes_held_requests(air):
    unfinished(air)
    for run, why in ("open", "plans are open"), ("owed", "a call is owed"):
        assert why in air.command("erase", run, "--yes", code=1).output
    finish(air)
    for run in "open", "owed":
        air.command("erase", run, "--yes")
        exported = air.command("export", run).stdout
        assert not any(value in exported for value in ('"T"', "1A", "2A", "3A"))


def test_an_erased_action_stands_and_keeps_its_key(air):
    hold = air.holder()
    air.call("trip", hold, "1A", scope=SCOPE)
    air.command("erase", "trip", "--yes")
    with air.proxy.run("trip", scope=SCOPE) as run:
        assert len(run.undo(since="start").standing) == 1
    with contextlib.suppress(Denied):
        air.call("other", hold, "1A", scope=SCOPE)
    assert air.effects == ["hold 1A"]


@pytest.mark.parametrize("order", [("a", "b", "c"), ("c", "b", "a")])
def test_a_trimmed_key_is_undone_by_the_last_run_that_relies_on_it(air, backup, clock, order):
    hold = air.holder()
    for name in "abc":
        with air.proxy.run(name, scope=SCOPE) as run:
            fill(run.plans(1, name="trip"), hold, "1A")
    for name in order:
        clock.advance(11 * DAY)
        prune(air)
        assert "trim" in kinds_in(air, "key/") and air.effects == ["hold 1A"]
        copy(air, backup)
        worker = air.another()
        worker.holder()
        with worker.proxy.run(name, scope=SCOPE) as run:
            run.plans(1, name="trip").drop()
    air.call("later", hold, "1A", scope=SCOPE)
    assert air.effects == ["hold 1A", "release 1A", "hold 1A"]
    copy(air, backup)


def test_a_run_that_kept_a_shared_seat_is_still_counted_once_it_is_pruned(air, clock):
    hold = air.holder()
    with air.proxy.run("first", scope=SCOPE) as run:
        plans = fill(run.plans(1), hold, "1A")
        air.call("second", hold, "1A", scope=SCOPE)
        clock.advance(11 * DAY)
        assert prune(air)["deleted"] == ["second"]
        assert told(plans.drop()) == {"standing": ["hold 1A"]}


@pytest.mark.parametrize("within", [None, 30 * DAY])
def test_a_trimmed_sum_is_credited_once(air, backup, clock, within):
    hold, policy = air.holder(), budget(300, "cents", "hold", within=within, shared=True)
    with air.proxy.run("trip", policy=policy) as run:
        fill(run.plans(3, name="trip"), hold, "1A 2A 3A")
    clock.advance(11 * DAY)
    prune(air)
    assert kinds_in(air, "sum/") == ["hold", "trim"]
    copy(air, backup)
    for each, seats in (air.another(), "4A 5A 6A"), (backup, "4B 5B 6B"):
        hold, (*free, too_many) = each.holder(), seats.split()
        for _ in range(2):
            with each.proxy.run("trip", policy=policy) as run:
                assert len(run.plans(3, name="trip").keep(0).undone) == 2
        clock.advance(DAY)
        prune(each, age="1h")
        for seat in free:
            each.call(seat, hold, seat, policy=policy)
        with pytest.raises(Denied, match="has 0"):
            each.call(too_many, hold, too_many, policy=policy)
        each.command("audit")
