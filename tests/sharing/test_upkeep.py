"""`erase`, and what `audit`, `copy` and `prune` do with shared journals."""

import contextlib
import shutil
from datetime import timedelta
from pathlib import Path

import orjson
import pytest

from onceward import Conflict, Denied, NeedsApproval, NotSent, ToolFailed, budget
from onceward.admin import shared
from onceward.store.interface import SHARED_PREFIX
from tests.admin import forgery
from tests.sharing.desk import Desk
from tests.store.journals import eventually
from tests.store.processes import FORK

DAY = timedelta(days=1)
PRUNE = ("prune", "--older-than", "1d", "--yes")


def shared_journals(desk):
    with forgery.writing(desk.location) as store:
        return [each.id for each in shared.summaries(store)]


def bytes_of(location):
    path = Path(location)
    return b"".join(
        each.read_bytes() for each in path.parent.glob(f"{path.name}*") if each.is_file()
    )


def personal_run(desk):
    refund, risky = desk.tool(shared=True), desk.tool("risky", approval=True)
    with desk.proxy.run("chat", policy=budget(999, "cents", refund, per="customer")) as run:
        refund("SECRET-A" * 900, customer="SECRET")
        desk.script = [ToolFailed("SECRET"), TimeoutError()]
        for order in "SECRET-B", "SECRET-C":
            with contextlib.suppress(ToolFailed, TimeoutError):
                refund(order)
        for order in "SECRET-D", "SECRET-E":
            with contextlib.suppress(NeedsApproval):
                risky(order)
        desk.proxy.reject(desk.proxy.approvals()[0].request_id, by="dana", reason="SECRET")
        assert "in doubt" in desk.command("erase", "chat", "--yes", code=1).stderr
        run.resolve(run.actions()[-1], "SECRET", reason="SECRET")
    return refund, risky


def test_erasing_removes_the_values_and_keeps_the_protection(stored, tmp_path):
    refund, risky = personal_run(stored)
    backup = str(tmp_path / "backup.db")
    stored.command("copy", "--to", backup)
    stored.call("kept", refund, "KEPT")
    assert stored.json("erase", "chat", "--dry-run") == {"would_erase": ["chat"], "refused": []}
    stored.command("erase", "chat", code=1)
    stored.command("erase", "chat", "no such run", "--yes", code=2)
    assert "SECRET" in stored.command("export", "chat").stdout

    for _ in range(2):
        stored.command("erase", "chat", "--yes")
    stored.command("copy", "--to", backup)
    stored.command("audit", location=backup)
    stored.command("page", "chat", "-o", tmp_path / "run.html")
    assert "SECRET" not in stored.command("export", "chat").stdout
    assert "(erased)" in stored.command("show", "chat").stdout
    for file in [backup] if "://" in stored.location else [backup, stored.location]:
        assert b"KEPT" in bytes_of(file)
        assert b"SECRET" not in bytes_of(file)

    for chat in "chat", "another chat":
        with pytest.raises(Denied, match=r"already succeeded.*erased"):
            stored.call(chat, refund, "SECRET-A" * 900, customer="SECRET")
        with pytest.raises(Denied, match=r"already failed.*erased"):
            stored.call(chat, refund, "SECRET-B")
        with pytest.raises(Conflict, match="erased"):
            stored.call(chat, refund, "SECRET-C", 5)
    assert stored.proxy.approvals() == []
    with pytest.raises(NeedsApproval):
        stored.call("chat", risky, "SECRET-E")
    with stored.proxy.run("chat") as run:
        assert refund("new") == refund("new")
        assert [each.request.get("order") for each in run.actions()] == [None, None, None, "new"]
        assert "SECRET-A" not in str(run.history())


def test_a_call_that_is_sent_only_after_an_erasure_can_be_recovered(desk):
    refund = desk.tool(idempotent=True)
    desk.script = [NotSent(), TimeoutError()]
    with pytest.raises(NotSent):
        desk.call("chat", refund, "A")
    desk.command("erase", "chat", "--yes")
    with pytest.raises(TimeoutError):
        desk.call("chat", refund, "A")
    assert desk.proxy.recover() == []
    assert desk.effects == [("refund", "A", 100)]


def test_a_worker_that_had_the_run_open_takes_no_erasure_for_damage(desk):
    refund = desk.tool()
    with desk.proxy.run("chat"):
        refund("A" * 3000)
        desk.command("erase", "chat", "--yes")
        with pytest.raises(Denied, match="erased"):
            refund("A" * 3000)


def test_a_worker_in_another_process_goes_on_through_an_erasure(desk):
    stop, done = FORK.Event(), FORK.Value("i", 0)
    refund = desk.tool(shared=True)
    desk.call("chat", refund, "SECRET")

    def work():
        with desk.proxy, desk.proxy.run("busy"):
            while not stop.is_set():
                refund(done.value)
                done.value += 1

    worker = FORK.Process(target=work)
    worker.start()
    try:
        eventually(lambda: done.value > 3)
        desk.command("erase", "chat", "--yes")
        erased_at = done.value
        eventually(lambda: done.value > erased_at + 3)
    finally:
        stop.set()
        worker.join(20)
    assert worker.exitcode == 0
    assert desk.json("show", "busy")["counts"]["succeeded"] == done.value
    assert b"SECRET" not in bytes_of(desk.location)


def test_every_run_of_format_1_can_be_erased(tmp_path):
    desk = Desk(shutil.copy(Path(__file__).parents[1] / "compatibility/format-1.db", tmp_path))
    for doubt in desk.json("doubts", code=1)["doubts"]:
        desk.command("resolve", doubt["run"], doubt["action"], "--not-sent", "--reason", "SECRET")
    runs = [row["run"] for row in desk.json("runs")["runs"]]
    assert b"by hand" in bytes_of(desk.location)
    desk.command("erase", *runs, "--yes")
    assert [word for word in (b"by hand", b"SECRET") if word in bytes_of(desk.location)] == []
    desk.command("audit")
    desk.command("copy", "--to", tmp_path / "copy.db")
    desk.command("audit", location=str(tmp_path / "copy.db"))


def test_a_copy_keeps_keys_budgets_and_requests(desk, postgres_url):
    policy = budget(150, "cents", "refund", shared=True)
    receipt = desk.call("1", desk.tool(shared=True), "A", policy=policy)
    with pytest.raises(NeedsApproval):
        desk.call("1", desk.tool("risky", approval=True), "A")
    assert desk.json("copy", "--to", postgres_url, "--final")["runs"]["copied"] == 1
    with contextlib.closing(Desk(postgres_url)) as moved:
        refund = moved.tool(shared=True)
        assert moved.call("2", refund, "A", policy=policy) == receipt
        with pytest.raises(Denied, match="has 50 left"):
            moved.call("2", refund, "B")
        assert len(moved.proxy.approvals()) == 1
        moved.command("audit")


def test_a_longer_within_keeps_old_keys_unless_their_run_was_pruned(desk, clock):
    refund = desk.tool(shared=True, within=DAY)
    desk.call("kept", refund, "A")
    clock.advance(2 * DAY)
    desk.call("pruned", refund, "A")
    receipt = desk.call("kept", refund, "B")
    clock.advance(2 * DAY)
    desk.command(*PRUNE, "--prefix", "pruned")

    redeployed = desk.another()
    refund = redeployed.tool(shared=True)
    assert redeployed.call("later", refund, "B") == receipt
    for chat in "later", "latest":
        assert redeployed.call(chat, refund, "A") == "refund A #4"


def test_prune_frees_nothing_that_is_in_force(stored, clock):
    refund, pay = stored.tool(shared=True, within=9 * DAY), stored.tool("pay")
    policy = budget(100, "cents", pay, within=9 * DAY, shared=True)
    receipt = stored.call("owner", refund, "A")
    stored.call("borrower", refund, "A")
    stored.call("payer", pay, "A", policy=policy)
    clock.advance(2 * DAY)
    assert stored.json(*PRUNE)["deleted"] == ["borrower", "payer"]
    assert stored.call("late", refund, "A") == receipt
    with pytest.raises(Denied, match="has 0 left"):
        stored.call("payer", pay, "A", policy=policy)
    stored.command("audit")
    clock.advance(8 * DAY)
    assert stored.json(*PRUNE)["kept"] == shared_journals(stored) == []
    assert stored.call("next", refund, "A") != receipt
    stored.call("next payer", pay, "A", policy=policy)


@pytest.fixture
def paid(tmp_path, monkeypatch):
    """A store in which the run `chat` has paid 100 under a shared key and a budget of 150."""
    monkeypatch.chdir(tmp_path)
    with contextlib.closing(Desk("agent.db")) as desk:
        desk.call(
            "chat", desk.tool(shared=True), "A", policy=budget(150, "cents", "refund", shared=True)
        )
    return desk


def findings(desk):
    return [f"{e['check']}: {e['message']}" for e in desk.json("audit", code=1)["findings"]]


def test_an_audit_finds_a_shared_journal_that_is_gone(paid):
    forgery.tamper("DELETE FROM entries WHERE run LIKE '%key/%'")
    assert "share: the shared journal key/" in findings(paid)[0]


def test_an_audit_finds_a_run_that_was_cut_short(paid):
    forgery.tamper("DELETE FROM entries WHERE run = 'chat' AND position = 3")
    assert findings(paid) == ["share: the run 'chat' lacks the entry that goes with this one"] * 2


@pytest.mark.parametrize(("kind", "cause"), [("key/", "is held by"), ("sum/", "past 150")])
def test_an_audit_finds_a_key_taken_twice_and_a_sum_past_its_limit(paid, kind, cause):
    (journal,) = (each for each in shared_journals(paid) if each.startswith(SHARED_PREFIX + kind))
    events = forgery.events_of("agent.db", journal)
    second = forgery.events_of("agent.db", journal)[0]
    second.body.update(run="other", nonce="other")
    forgery.forge("agent.db", journal, [*events, second])
    assert any(cause in each for each in findings(paid))


@pytest.mark.parametrize(("amount", "cause"), [(None, "not counted"), ("1", "other values")])
def test_an_audit_finds_a_call_that_took_less_than_its_request(paid, amount, cause):
    events = forgery.events_of("agent.db", "chat")
    stake = events[1].body["stake"]
    stake["sums"] = dict.fromkeys(stake["sums"], amount) if amount else {}
    forgery.forge("agent.db", "chat", events)
    assert cause in findings(paid)[0]


def test_an_audit_finds_an_approval_spent_twice_or_not_signed(desk):
    refund = desk.tool(approval=True)
    with contextlib.suppress(NeedsApproval):
        desk.call("chat", refund, "A")
    desk.proxy.approve(desk.proxy.approvals()[0].request_id, by="dana")
    desk.call("chat", refund, "A")
    forged = Desk(desk.location + "2")
    events = forgery.events_of(desk.location, "chat")
    again = forgery.events_of(desk.location, "chat")[3]
    again.body["action"] = "another"
    forgery.forge(forged.location, "chat", [*events, again])
    assert "is spent" in findings(forged)[-1]
    events[0].body.update(authority="11" * 32, authorities={"11" * 32: "school"})
    forgery.forge(forged.location, "chat", events[:3])
    assert "valid signature" in findings(forged)[-1]


def test_an_audit_tells_an_erasure_from_a_loss(paid):
    with paid.proxy, paid.proxy.run("chat") as run:
        paid.script = [TimeoutError()]
        with contextlib.suppress(TimeoutError):
            paid.proxy.tools["refund"]("B", 1)
        run.resolve(run.actions()[-1], "done", reason="seen")
    paid.command("erase", "chat", "--yes")
    forgery.tamper("DELETE FROM entries WHERE kind = 'erase'")
    paid.command("accept", "--yes")
    assert {each.split(":")[0] for each in findings(paid)} == {"payload", "erasure"}
    body = forgery.events_of("agent.db", "chat")[-1].body | {"status": "unsent"}
    forgery.tamper("UPDATE entries SET body = ? WHERE kind = 'resolve'", orjson.dumps(body))
    assert "chain: its hash does not match" in findings(paid)
