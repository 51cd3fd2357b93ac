"""Keys that all runs share, and keys that expire."""

import asyncio
import contextlib
import sqlite3
from datetime import timedelta

import pytest

from onceward import (
    Conflict,
    Denied,
    InDoubt,
    NotSent,
    StoreError,
    ToolFailed,
    at_most,
    before,
    budget,
    seq,
)
from onceward.store.sqlite import file
from tests.sharing.desk import Desk

DAY = timedelta(days=1)


def test_a_second_chat_gets_the_first_chats_outcome(stored):
    other = stored.another()
    refund, theirs = stored.tool(shared=True), other.tool(shared=True)
    receipt = stored.call("chat-1", refund, "A")
    with other.proxy.run("chat-2") as run:
        outcome = run.call(theirs, "A")
        assert (outcome.value, outcome.replayed) == (receipt, True)
        assert outcome.action.idempotency_key == run.actions()[0].idempotency_key == stored.keys[0]
        assert theirs("A") == receipt
    with pytest.raises(Conflict, match=r"another run.*refund A #1") as conflict:
        other.call("chat-3", theirs, "A", 999)
    assert conflict.value.action.run_id == "chat-1"
    assert len(stored.effects) == 1
    assert stored.json("show", "chat-2")["actions"][0]["sent_by_run"] == "chat-1"
    assert [row["run"] for row in stored.json("runs")["runs"]] == ["chat-1", "chat-2", "chat-3"]


def test_scopes_do_not_share_and_a_run_keeps_its_scope(desk):
    refund = desk.tool(shared=True)
    for run, scope in ("1", "north"), ("2", "north"), ("3", "south"), ("4", None), ("5", None):
        desk.call(run, refund, "A", scope=scope)
    assert len(desk.effects) == 3
    desk.call("3", refund, "B", scope="south")
    assert desk.call("3", refund, "C") == desk.call("6", refund, "C", scope="south")
    with pytest.raises(ValueError, match="belongs to the scope 'south'"):
        desk.call("3", refund, "D", scope="north")


def test_a_run_with_no_scope_can_enter_one_until_it_has_shared_something(desk):
    refund, email = desk.tool(shared=True), desk.tool("email")
    desk.call("old", email, "A")
    assert desk.call("new", refund, "A", scope="x") == desk.call("old", refund, "A", scope="x")
    desk.call("unscoped", refund, "A")
    with pytest.raises(ValueError, match="already used shared keys"):
        desk.call("unscoped", refund, "A", scope="x")


def test_a_doubt_is_one_for_all_runs_and_never_expires(stored, clock):
    refund = stored.tool(shared=True, within=DAY)
    stored.script = [TimeoutError()]
    with pytest.raises(TimeoutError):
        stored.call("chat-1", refund, "A")
    clock.advance(9 * DAY)
    with stored.proxy.run("chat-2") as run:
        with pytest.raises(InDoubt) as doubt:
            refund("A")
        assert (doubt.value.action.run_id, len(stored.proxy.recover())) == ("chat-1", 1)
        run.resolve(doubt.value.action, "by hand")
        assert refund("A") == "by hand"
    assert not stored.effects


@pytest.mark.parametrize("way", ["idempotent", "reconcile"])
def test_any_run_recovers_a_shared_doubt_under_the_same_key(desk, way):
    def look_up(order, cents=100, customer="ann"):
        raise NotSent

    refund = desk.tool(shared=True, **{way: True if way == "idempotent" else look_up})
    desk.script = [TimeoutError()]
    with pytest.raises(TimeoutError):
        desk.call("chat-1", refund, "A")
    with desk.proxy.run("chat-2") as run:
        outcome = run.call(refund, "A")
    assert not outcome.replayed
    assert desk.call("chat-1", refund, "A") == outcome.value
    assert (len(desk.effects), len(set(desk.keys))) == (1, 1)


def test_an_unsent_action_is_continued_by_whichever_run_comes_next(desk):
    refund = desk.tool(shared=True)
    desk.script = [NotSent()]
    with pytest.raises(NotSent):
        desk.call("chat-1", refund, "A", 5)
    receipt = desk.call("chat-2", refund, "A", 7)
    with pytest.raises(Conflict):
        desk.call("chat-1", refund, "A", 5)
    assert desk.call("chat-1", refund, "A", 7) == receipt
    assert (desk.effects, len(set(desk.keys))) == ([("refund", "A", 7)], 2)  # It was corrected.


def test_a_failure_is_shared_until_it_is_reopened_from_any_run(desk):
    refund = desk.tool(shared=True)
    desk.script = [ToolFailed("card closed")]
    for chat in "chat-1", "chat-2", "chat-3":
        with pytest.raises(ToolFailed, match="card closed"):
            desk.call(chat, refund, "A")
    with desk.proxy.run("chat-2") as run:
        run.resolve(run.actions()[0], NotSent())
    assert len({desk.call(chat, refund, "A") for chat in ("chat-3", "chat-2", "chat-1")}) == 1
    assert len(desk.effects) == 1


@pytest.mark.parametrize("releaser", ["chat-1", "chat-2"])
def test_a_release_in_any_run_frees_the_key_for_all(desk, releaser):
    other = desk.another()
    refund, theirs = desk.tool(shared=True), other.tool(shared=True)
    for chat in "chat-1", "chat-2", "chat-3":
        desk.call(chat, refund, "A")
    with other.proxy.run(releaser) as run:
        run.release(run.actions()[0], reason="it bounced")
    again = desk.call("chat-3", refund, "A")
    assert [other.call(chat, theirs, "A") for chat in ("chat-1", "chat-2")] == [again, again]
    assert (len(desk.effects), len(set(desk.keys))) == (2, 2)


@pytest.mark.parametrize("shared", [False, True])
def test_a_key_is_free_that_long_after_its_action_finished(desk, clock, shared):
    refund = desk.tool(within=DAY, shared=shared)
    desk.script = [lambda: clock.advance(DAY)]
    first = desk.call("chat", refund, "A")
    clock.advance(DAY * 0.9)
    assert desk.call("chat", refund, "A") == first
    with pytest.raises(Conflict):
        desk.call("chat", refund, "A", 5)
    clock.advance(DAY * 0.2)
    second = desk.call("chat", refund, "A", 5)
    desk.proxy.close()
    assert desk.call("chat", refund, "A", 5) == second
    clock.advance(DAY)
    desk.call("chat", refund, "A", 5)
    assert len(desk.effects) == len(set(desk.keys)) == 3


def test_a_borrowed_outcome_expires_with_the_original(desk, clock):
    refund = desk.tool(within=DAY, shared=True)
    desk.call("chat-1", refund, "A")
    clock.advance(DAY * 0.9)
    desk.call("chat-2", refund, "A")
    clock.advance(DAY * 0.2)
    assert desk.call("chat-2", refund, "A") == desk.call("chat-1", refund, "A") == "refund A #2"


def test_each_runs_own_policy_and_workflow_apply(desk):
    refund, email = desk.tool(shared=True), desk.tool("email")
    desk.call("chat-1", refund, "A")
    with pytest.raises(Denied, match="at_most"):
        desk.call("chat-2", refund, "A", policy=at_most(0, refund))
    with desk.proxy.run("chat-3", workflow=seq(refund, email), policy=before(refund, email)) as run:
        refund("A")
        email("A")
        assert run.allowed() == []
    assert [name for name, *_ in desk.effects] == ["refund", "email"]


@pytest.mark.parametrize("shared", [False, True])
def test_a_workflow_that_resumes_after_its_key_expired_still_gets_its_outcome(desk, clock, shared):
    refund, email = desk.tool(within=DAY, shared=shared), desk.tool("email")
    with desk.proxy.run("chat", workflow=seq(refund, email)):
        receipt = refund("A")
    clock.advance(2 * DAY)
    with desk.proxy.run("chat") as run:
        assert refund("A") == receipt
        run.restore("start", consent=True)
        assert refund("A") == receipt
        email("A")


def test_a_release_frees_the_key_but_adds_no_step_to_a_workflow(desk):
    refund = desk.tool(shared=True)
    with desk.proxy.run("planned", workflow=seq(refund)) as run:
        refund("A")
        run.release(run.actions()[0], reason="it bounced")
        with pytest.raises(Denied, match="released, but the workflow has no other step"):
            refund("A")
    assert desk.call("another", refund, "A") == "refund A #2"


def test_forks_and_restores_keep_the_key(desk):
    refund = desk.tool(shared=True)
    with desk.proxy.run("chat-1") as run:
        fork = run.fork_choice()
        with fork.left:
            receipt = refund("A")
        run.merge_select(fork, "left")
        run.restore("start")
        assert refund("A") == receipt
    assert desk.call("chat-2", refund, "A") == receipt


async def test_runs_that_race_wait_for_one_action(stored):
    workers, effects = [stored, stored.another()], []

    async def refund(order: str) -> int:
        effects.append(order)
        await asyncio.sleep(0.02)
        return len(order)

    tools = [each.proxy.tool(refund, key="order", shared=True) for each in workers]

    async def chat(n):
        async with workers[n % 2].proxy.run(f"chat-{n}"):
            return await asyncio.gather(*(tools[n % 2]("x" * size) for size in range(1, 5)))

    assert await asyncio.gather(*map(chat, range(8))) == [[1, 2, 3, 4]] * 8
    assert sorted(effects) == ["x", "xx", "xxx", "xxxx"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shared": True, "key": None}, "shared=True needs a key"),
        ({"shared": True, "repeat": True}, "repeat"),
        ({"shared": True, "repeat": "auto"}, "repeat"),
        ({"shared": "yes"}, "True or False"),
        ({"within": DAY, "repeat": True}, "repeat"),
        ({"within": 60}, "timedelta"),
        ({"within": timedelta(0)}, "more than zero"),
        ({"approval": "always"}, "approval takes True"),
        ({"approval": lambda amount: True}, "'amount', which is not one of the tool's parameters"),
    ],
)
def test_a_tool_that_cannot_work_fails_when_it_is_declared(desk, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        desk.tool(**options)


@pytest.mark.parametrize("journal", ["key/", "sum/"])
def test_a_damaged_index_frees_no_key_and_no_amount(tmp_path, monkeypatch, journal):
    """In a large SQLite file, whose indexes are not checked when it is opened."""
    monkeypatch.setattr(file, "FULL_CHECK_BYTES", 0)
    path, policy = tmp_path / "store.db", budget(100, "cents", "refund", shared=True)
    with contextlib.closing(Desk(path)) as desk:
        refund = desk.tool(shared=journal == "key/")
        desk.call("a", refund, "A", policy=policy if journal == "sum/" else None)
        desk.call("z", desk.tool("other"), "A")  # The store's last entry stays easy to find.
        desk.proxy.close()
        with contextlib.closing(sqlite3.connect(path)) as db:
            query = "SELECT rootpage FROM sqlite_master WHERE name = 'one_entry_per_position'"
            start = (db.execute(query).fetchone()[0] - 1) * 2048
        data = bytearray(path.read_bytes())
        data[start : start + 2048] = data[start : start + 2048].replace(journal.encode(), b"bad/")
        path.write_bytes(data)
        with pytest.raises(StoreError, match="damaged"):
            desk.call("b", refund, "A", policy=policy if journal == "sum/" else None)
        assert desk.effects == [("refund", "A", 100), ("other", "A", 100)]
