"""Only a finished run is deleted, and only as it was when it was looked at."""

import pytest

from onceward import NotSent, ToolFailed, seq
from onceward.admin import pruning
from onceward.cli import upkeep
from tests.admin.forgery import tamper, writing
from tests.admin.runs import answer, command

ALL = ("prune", "--older-than", "0s")


def names():
    return [run["run"] for run in answer("runs")["runs"]]


def test_only_finished_runs_go(shop):
    shop.paid("done")
    shop.paid("declined", ToolFailed("no funds"))
    shop.paid("complete", workflow=seq("approve", "pay:R"))
    shop.paid("doubt", TimeoutError())
    shop.paid("unsent", NotSent())
    shop.paid("workflow", workflow=seq("approve", "pay:R", "ship"))
    with shop.proxy.run("fork") as run:
        run.fork_parallel()
    with shop.proxy.run("merged") as run:
        run.merge_join(run.fork_parallel())
    with shop.paying("running"):
        before = names()
        planned = answer(*ALL, "--dry-run")
        assert names() == before
        done = answer(*ALL, "--yes")
    assert done["deleted"] == planned["would_delete"] == ["complete", "declined", "done", "merged"]
    assert {each["run"]: each["why"] for each in done["kept"]} == {
        "doubt": "an action is in doubt",
        "fork": "a fork is open",
        "running": "an action is running",
        "unsent": "an action is unsent and may be tried again",
        "workflow": "the workflow is unfinished",
    }
    assert names() == [each["run"] for each in done["kept"]]


def test_deleting_is_confirmed_and_ends_protection(local):
    local.paid("done")
    refused = command(*ALL, input="y\n")
    assert (refused.exit_code, names()) == (1, ["done"])
    assert "ends its protection" in refused.stderr and "--yes" in refused.stderr
    assert "ends its protection" in command(*ALL, "--yes").stderr
    local.paid("done")
    assert len(local.sent) == len(set(local.keys)) == 2


@pytest.mark.parametrize(("reply", "left"), [("y\n", []), ("\n", ["done"]), ("", ["done"])])
def test_a_terminal_is_asked(local, monkeypatch, reply, left):
    local.paid("done")
    monkeypatch.setattr(upkeep, "_can_ask", lambda: True)
    assert "Delete 1 finished run?" in command(*ALL, input=reply).stderr
    assert names() == left


def test_age_and_prefix_select(local):
    local.paid("a-1")
    local.paid("b-1")
    assert answer("prune", "--older-than", "1h", "--yes")["deleted"] == []
    assert answer("prune", "--older-than", "999999999w", "--yes")["deleted"] == []
    for age in ("30", "-1d", "1y", "1.5h", ""):
        assert command("prune", "--older-than", age, "--yes").exit_code == 2
    assert answer(*ALL, "--prefix", "a-", "--yes")["deleted"] == ["a-1"]


def test_an_append_after_the_look_keeps_the_run(shop, store_location):
    shop.paid("run")
    with writing(store_location) as store:
        (chosen,) = pruning.candidates(store, 2**62)
        assert not chosen.kept_because
        with shop.proxy.run("run"), pytest.raises(TimeoutError):
            shop.ship("42", "Room 12")
        assert next(pruning.delete(store, [chosen])).kept_because == pruning.CHANGED
    assert names() == ["run"]


def test_a_damaged_run_is_kept(local):
    local.paid("run")
    local.proxy.close()
    tamper("DELETE FROM entries WHERE position = 3")
    assert "damaged" in answer(*ALL, "--yes")["kept"][0]["why"]
