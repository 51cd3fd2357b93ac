"""A store that is pruned stops growing and changes no answer, and its backup follows it."""

import contextlib
import threading
from datetime import timedelta

import pytest

from onceward import Denied, InDoubt, NeedsApproval, at_most, budget
from onceward.admin import copying, journals, pruning, shared, tombstones
from onceward.runtime import entries
from onceward.runtime.sharing import journals as shared_journals
from onceward.store.interface import SHARED_PREFIX
from tests.admin import forgery
from tests.sharing.desk import Desk

DAY = timedelta(days=1)
EVER = budget(1000, "cents", "pay", shared=True)


def tool(desk, name="refund", **options):
    return desk.proxy.tools.get(name) or desk.tool(name, **options)


def prune(desk, *more, age="10d"):
    return desk.json("prune", "--older-than", age, "--yes", *more)


def copy(desk, backup, code=0):
    report = desk.json("copy", "--to", backup.location, "--final", code=code)
    if not code:
        backup.command("audit")
    return report


def stored_entries(desk, prefix=""):
    with forgery.writing(desk.location) as store:
        names = [run.id for run in journals.every_journal(store) if run.id.startswith(prefix)]
        return [entry for name in names for entry in journals.stored(store, name)]


def kinds_in_sum(desk):
    return [entry.kind for entry in stored_entries(desk, SHARED_PREFIX + "sum/")]


def left_of(desk, policy, run="probe"):
    """What a budget has left, as a refusal tells it."""
    with pytest.raises(Denied) as refusal:
        desk.call(run, tool(desk, "pay"), "too much", 10**9, policy=policy)
    return int(str(refusal.value).split(" has ")[1].split()[0])


@pytest.fixture
def backup(tmp_path):
    with contextlib.closing(Desk(str(tmp_path / "backup.db"))) as desk:
        yield desk


@pytest.fixture
def backup_of_same_kind(request, store_location, tmp_path):
    with contextlib.ExitStack() as stack:
        location = str(tmp_path / "backup.db")
        if "://" in store_location:
            location = stack.enter_context(request.getfixturevalue("postgres_server").database())
        yield stack.enter_context(contextlib.closing(Desk(location)))


@pytest.mark.parametrize("copies_first", [True, False])
def test_a_year_of_monthly_upkeep(stored, backup_of_same_kind, clock, copies_first):
    backup, sizes = backup_of_same_kind, []
    weekly = budget(1000, "cents", "pay", within=7 * DAY, shared=True)
    hourly = at_most(5, "pay", per="customer", within=DAY / 24, shared=True)

    def coupon(desk):
        return tool(desk, "coupon", shared=True, within=4 * DAY)

    pay = tool(stored, "pay")
    for month in range(12):
        for day in range(0, 30, 5):
            clock.advance(5 * DAY)
            with stored.proxy.run(f"day {month:02}-{day:02}", policy=[EVER, weekly, hourly]):
                pay("A", 3, customer=f"customer {day}")
                receipts = [coupon(stored)(key) for key in ("always", f"monthly {day}")]
                coupon(stored)(f"once {month:02}-{day:02}")
            with stored.proxy.run(
                f"job {month % 2}-{day:02}"
            ):  # Its id comes back after it was pruned.
                report = pay("report")
        if copies_first:
            copy(stored, backup)
        prune(stored)
        if not copies_first:
            copy(stored, backup)
        sizes.append(sum(len(e.body) + len(e.payload or b"") for e in stored_entries(stored)))
        if month % 4 == 3:
            prune(backup, age="45d")
    assert max(sizes[5:]) < 1.01 * max(sizes[:5])  # Tombstones gather for the first months.
    assert len(stored.effects) == 12 * 6 * 5

    copy(stored, backup)
    for desk in stored.another(), backup:
        sent = len(desk.effects)
        assert left_of(desk, EVER, "ever") == 1000 - 12 * 6 * 3
        assert left_of(desk, weekly, "weekly") == 1000 - 2 * 3
        again = [desk.call("late", coupon(desk), key) for key in ("always", "monthly 25")]
        assert (again, desk.call("job 1-25", tool(desk, "pay"), "report")) == (receipts, report)
        assert len(desk.effects) == sent
        desk.command("audit")


def spend(desk, clock, *runs, policy=EVER):
    for run in runs:
        desk.call(run, tool(desk, "pay"), "A", 10, policy=policy)
    clock.advance(11 * DAY)


def test_a_trim_keeps_what_is_open_and_in_the_window_for_workers_at_any_point(stored, clock):
    policy = budget(1000, "cents", "pay", within=20 * DAY, shared=True)
    stale, reader = stored.another(), stored.another()
    stale.script = [TimeoutError()]
    with pytest.raises(TimeoutError):
        stale.call("doubt", tool(stale, "pay"), "A", 100, policy=policy)
    spend(stored, clock, "a", "b", policy=policy)
    assert left_of(reader, policy) == 880
    spend(stored, clock, "c", policy=policy)
    assert prune(stored)["kept"] == [{"run": "doubt", "why": "an action is in doubt"}]
    assert kinds_in_sum(stored) == ["hold", "trim"]
    stored.command("audit")
    for desk in stale, reader, stored, stored.another():
        assert left_of(desk, policy) == 890
    stored.command("resolve", "doubt", "pay", "--not-sent", "--reason", "the bank has none")
    assert left_of(stored, policy) == 990
    clock.advance(10 * DAY)
    assert left_of(stale, policy) == 1000


def test_a_worker_that_saw_only_the_first_entry_does_not_write_into_the_gap(stored, clock):
    first = stored.another()
    first.script = [lambda: (spend(stored, clock, "a", "b"), prune(stored))]
    first.call("first", tool(first, "pay"), "A", 900, policy=EVER)
    assert kinds_in_sum(stored) == ["hold", "trim", "hold"]
    assert left_of(stored.another(), EVER) == 80


def test_a_long_journal_is_trimmed_in_steps_past_its_snapshot(desk, clock, monkeypatch):
    monkeypatch.setattr(pruning, "TRIM_STEP_ENTRIES", 5)
    monkeypatch.setattr(shared_journals, "SNAPSHOT_EVERY_ENTRIES", 9)
    monkeypatch.setattr(entries, "PAGE_ENTRIES", 2)
    spend(desk, clock, *"abcdefgh")
    with forgery.writing(desk.location) as store:
        list(pruning.delete(store, pruning.candidates(store, 2**62)))
        assert [each.summary.position for each in pruning.chores(store, 2**62)] == [6, 11, 16]
    prune(desk)
    assert kinds_in_sum(desk) == ["hold", "trim"]
    assert left_of(desk.another(), EVER) == 920


def test_workers_spend_exactly_a_budget_while_it_is_trimmed_and_copied(stored, backup):
    policy = budget(40, "cents", "pay", shared=True)

    def work(desk, name):
        with contextlib.suppress(Denied):
            for number in range(50):
                desk.call(f"{name} {number}", tool(desk, "pay"), "A", 1, policy=policy)

    stored.call("old", tool(stored, "pay"), "A", 1, policy=policy)
    stored.call("older", tool(stored, "pay"), "A", 1, policy=policy)
    workers = [threading.Thread(target=work, args=[stored.another(), name]) for name in "ab"]
    for worker in workers:
        worker.start()
    while True:
        prune(stored, "--prefix", "old", age="0s")
        assert stored.json("copy", "--to", backup.location)["problems"] == []
        if not any(worker.is_alive() for worker in workers):
            break
    copy(stored, backup)
    assert "trim" in kinds_in_sum(stored)
    assert (len(stored.effects), left_of(backup, policy)) == (40, 0)


def test_a_budget_is_trimmed_although_its_runs_are_all_kept(desk, backup, clock):
    for runs in "ab", "cd":
        spend(desk, clock, *runs)
        copy(desk, backup)
        prune(desk, "--prefix", "another")
        assert kinds_in_sum(desk) == ["hold", "trim"]
        desk.command("audit")
    copy(desk, backup)
    assert left_of(desk.another(), EVER) == left_of(backup, EVER) == 960


def test_damage_to_a_summary_is_found(tmp_path, clock):
    with contextlib.closing(Desk(str(tmp_path / "agent.db"))) as desk:
        spend(desk, clock, "a", "b")
    prune(desk)
    changed = stored_entries(desk, SHARED_PREFIX + "sum/")[1].body.replace(b'"20"', b'"10"')
    forgery.tamper("UPDATE entries SET body = ? WHERE kind = 'trim'", changed, path=desk.location)
    assert [each["check"] for each in desk.json("audit", code=1)["findings"]] == ["chain"]
    with contextlib.closing(Desk(desk.location)) as later, pytest.raises(entries.Damaged):
        spend(later, clock, "c")


def test_a_reused_key_is_folded_once_for_all_its_runs(desk, clock, monkeypatch):
    for day in range(20):
        desk.call(f"day {day}", tool(desk, shared=True, within=DAY), "A")
        clock.advance(2 * DAY)
    folded, fold = [], shared.fold
    monkeypatch.setattr(shared, "fold", lambda *both: folded.append(both) or fold(*both))
    assert len(prune(desk, "--dry-run", age="1d")["would_delete"]) == 20
    assert len(folded) == 1


def test_a_backup_drops_what_was_settled_and_pruned_since_its_last_copy(desk, backup, clock):
    policy = budget(1000, "cents", "pay", within=DAY, shared=True)
    desk.call("archived", tool(desk), "A")
    desk.script = [TimeoutError()]
    with pytest.raises(TimeoutError):
        desk.call("doubt", tool(desk, "pay", shared=True, within=DAY), "A", policy=policy)
    with pytest.raises(NeedsApproval) as asked:
        desk.call("waiting", tool(desk, "risky", approval=True), "A")
    copy(desk, backup)
    with pytest.raises(InDoubt):
        backup.call("new", tool(backup, "pay", shared=True, within=DAY), "A")
    desk.command("resolve", "doubt", "pay", "--result", "1", "--reason", "the bank has it")
    desk.proxy.reject(asked.value.request_id, by="dana")
    clock.advance(11 * DAY)
    prune(desk)
    assert copy(desk, backup)["runs"]["removed"] == 2
    assert [each["run"] for each in backup.json("runs")["runs"]] == ["archived", "new"]
    assert (backup.proxy.approvals(), left_of(backup, policy)) == ([], 1000)


def test_a_key_that_was_released_pruned_and_taken_again_is_copied(desk, backup, clock):
    desk.call("old", tool(desk, shared=True), "A")
    copy(desk, backup)
    desk.command("release", "old", "refund", "--reason", "it bounced")
    clock.advance(11 * DAY)
    prune(desk)
    receipt = desk.call("new", tool(desk, shared=True), "A")
    copy(desk, backup)
    assert (backup.call("late", tool(backup, shared=True), "A"), backup.effects) == (receipt, [])


def test_an_expired_key_makes_way_even_without_a_tombstone(desk, backup, clock, monkeypatch):
    desk.call("old", tool(desk, shared=True, within=DAY), "A")
    copy(desk, backup)
    clock.advance(11 * DAY)
    with monkeypatch.context() as as_in_format_2:
        as_in_format_2.setattr(tombstones, "write", lambda *_: None)
        prune(desk)
    receipt = desk.call("new", tool(desk, shared=True, within=DAY), "A")
    copy(desk, backup)
    assert backup.call("late", tool(backup, shared=True, within=DAY), "A") == receipt


def months_pass(desk, clock, months, policy=EVER):
    for month in range(months):
        spend(desk, clock, f"month {month}", policy=policy)
        prune(desk)
        clock.advance(30 * DAY)


def test_a_backup_catches_up_across_several_trims(desk, backup, clock):
    spend(desk, clock, "first", "second")
    copy(desk, backup)
    prune(backup)
    months_pass(desk, clock, 3)
    copy(desk, backup)
    assert left_of(backup, EVER) == 950


@pytest.mark.parametrize("months", [1, 6])
@pytest.mark.parametrize("is_pruned", [False, True])
@pytest.mark.parametrize("own", [1, 8])
def test_the_targets_own_spending_outlasts_any_prune(desk, backup, clock, months, is_pruned, own):
    spend(desk, clock, "first")
    copy(desk, backup)
    spend(backup, clock, *(f"own {number}" for number in range(own)))
    spend(desk, clock, "second")
    months_pass(desk, clock, months)
    if is_pruned:
        prune(backup)
    for _ in range(2):  # The first brings the source's tombstones.
        (problem,) = copy(desk, backup, code=1)["problems"]
        assert problem["run"].startswith("shared journal sum")
    assert left_of(backup, EVER) == 990 - 10 * own


def test_a_budget_whose_tombstones_have_expired_is_reported(desk, backup, clock):
    spend(desk, clock, "first")
    copy(desk, backup)
    months_pass(desk, clock, 6)
    (problem,) = copy(desk, backup, code=1)["problems"]
    assert "pruned too long ago" in problem["why"] and left_of(backup, EVER) == 990


def doubt(desk, run, **options):
    desk.script = [TimeoutError()]
    with pytest.raises(TimeoutError):
        desk.call(run, tool(desk, **options), "A")


def test_what_was_settled_and_has_lost_its_tombstone_is_reported(desk, backup, clock):
    doubt(desk, "doubt", shared=True, within=DAY)
    copy(desk, backup)
    desk.command("resolve", "doubt", "refund", "--result", "1", "--reason", "the bank has it")
    months_pass(desk, clock, 6)
    problems = [each["run"].split("/")[0] for each in copy(desk, backup, code=1)["problems"]]
    assert problems == ["doubt", "shared journal key"]
    backup.command("resolve", "doubt", "refund", "--result", "1", "--reason", "as in the source")
    copy(desk, backup)


def test_a_doubt_that_format_2_may_have_pruned_is_reported(desk, backup, clock, monkeypatch):
    spend(desk, clock, "first")
    doubt(backup, "own")
    copy(desk, backup)
    monkeypatch.setattr(copying, "DETAILS_MARK", "none")  # Format 2 wrote no such mark.
    assert [each["run"] for each in copy(desk, backup, code=1)["problems"]] == ["own"]


def test_a_run_that_a_copy_brings_back_passes_the_audit_for_good(desk, backup, clock):
    spend(desk, clock, "quiet", "other")
    copy(desk, backup)
    prune(backup)
    for month in range(6):
        desk.call("quiet", tool(desk, "note"), str(month))
        desk.call(f"month {month}", tool(desk, "note"), "A")
        copy(desk, backup)
        clock.advance(30 * DAY)
        prune(backup, "--prefix", "month")
    backup.command("audit")


def test_an_old_backup_leaves_its_trimmed_source_alone(desk, backup, clock):
    spend(desk, clock, "a")
    copy(desk, backup)
    spend(desk, clock, "b", "c")
    prune(desk)
    assert backup.json("copy", "--to", desk.location, "--final")["problems"] == []
    assert left_of(desk.another(), EVER) == 970


def test_what_the_target_did_by_itself_is_never_replaced(desk, backup, clock):
    spend(desk, clock, "a")
    copy(desk, backup)
    for each in backup, desk:
        each.call("namesake", tool(each, shared=True, within=5 * DAY), "A")
    receipt = backup.call("own", tool(backup, "gift", shared=True), "B")
    spend(backup, clock, "own spending")
    spend(desk, clock, "b", "c")
    prune(desk)
    desk.call("namesake", tool(desk, "gift", shared=True), "B")
    problems = [each["run"].split("/")[0] for each in copy(desk, backup, code=1)["problems"]]
    assert problems == ["namesake", "shared journal key", "shared journal sum"]
    assert backup.call("late", tool(backup, "gift"), "B") == receipt
    assert left_of(backup, EVER) == 980


@pytest.mark.parametrize("goes_on", [False, True])
def test_a_runs_id_may_come_back_after_the_sources_tombstone_has_expired(
    desk, backup, clock, goes_on
):
    desk.call("customer", tool(desk, "pay"), "first")
    copy(desk, backup)
    for month in range(6):
        desk.call(f"other {month}", tool(desk, "pay"), "other")
        clock.advance(30 * DAY)
        prune(desk)
        copy(desk, backup)
    if goes_on:
        backup.call("customer", tool(backup, "pay"), "its own")
        clock.advance(DAY)
    desk.call("customer", tool(desk, "pay"), "second")
    copy(desk, backup, code=int(goes_on))
    with backup.proxy.run("customer") as run:
        assert run.call(tool(backup, "pay"), "its own" if goes_on else "second").replayed


def test_a_run_that_is_only_presumed_pruned_never_makes_way(desk, backup, clock):
    backup.call("customer", tool(backup, "pay"), "its own")
    with forgery.writing(backup.location) as store:
        tombstones.write(store, [journals.summary(store, "customer")], is_presumed=True)
    clock.advance(DAY)
    desk.call("customer", tool(desk, "pay"), "second")
    copy(desk, backup, code=1)
