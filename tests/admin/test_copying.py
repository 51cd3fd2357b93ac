"""A copy protects as the original does, and never replaces a history."""

import threading
from pathlib import Path

import pytest

from onceward import StoreError
from onceward.admin import copying
from tests.admin.forgery import tamper, writing
from tests.admin.runs import Shop, answer, command


def outcomes(report):
    return {name: number for name, number in report["runs"].items() if number}


def test_to_postgres_and_back(local, postgres_url):
    local.laptop()
    with local.proxy.run("large"):
        local.echo("a", "x" * 100_000)
    assert outcomes(answer("copy", "--to", postgres_url, "--final")) == {"copied": 2}
    assert outcomes(answer("copy", "-s", postgres_url, "--to", "back.db")) == {"copied": 2}
    for run in ("po-42", "large"):
        assert answer("export", run, "-s", "back.db") == answer("export", run)
    assert answer("audit", "-s", postgres_url)["runs"] == 2
    moved = Shop(postgres_url)
    with moved.proxy, moved.proxy.run("po-42"):
        assert moved.pay("42", "R", 99_900).id == "ch_81"
    assert moved.sent == []


def test_an_interrupted_copy_resumes(local, monkeypatch):
    local.laptop()
    monkeypatch.setattr(copying, "BATCH_ENTRIES", 4)
    whole = copying._batches

    def one_batch(entries):
        yield next(whole(entries))
        raise StoreError("the disk is full")

    with monkeypatch.context() as failing:
        failing.setattr(copying, "_batches", one_batch)
        assert command("copy", "--to", "backup.db").exit_code == 2
    assert answer("copy", "--to", "backup.db")["entries_added"] == 11
    assert outcomes(answer("copy", "--to", "backup.db")) == {"unchanged": 1}
    assert answer("export", "po-42", "-s", "backup.db") == answer("export", "po-42")


def test_another_history_is_left_alone(local):
    for name in ("ahead", "forked"):
        local.paid(name)
    answer("copy", "--to", "other.db")
    other = Shop("other.db")
    with other.proxy:
        other.paid("namesake")
        for name in ("ahead", "forked"):
            with other.proxy.run(name):
                other.echo("there")
    local.laptop("namesake")
    local.paid("new")
    with local.proxy.run("forked"):
        local.echo("here")
    before = answer("runs", "-s", "other.db")["runs"]
    report = answer("copy", "--to", "other.db", exit_code=1)
    assert outcomes(report) == {"copied": 1, "ahead": 1, "different": 2}
    assert [each["run"] for each in report["problems"]] == ["forked", "namesake"]
    assert answer("runs", "-s", "other.db")["runs"][:3] == before


def test_no_part_of_a_damaged_run_is_copied(local, monkeypatch):
    monkeypatch.setattr(copying, "BATCH_ENTRIES", 1)
    local.paid("bad")
    local.paid("good")
    local.proxy.close()
    tamper("UPDATE entries SET payload = x'31' WHERE run = 'bad' AND position = 5")
    report = answer("copy", "--to", "backup.db", exit_code=1)
    assert "in the source" in report["problems"][0]["why"]
    assert [run["run"] for run in answer("runs", "-s", "backup.db")["runs"]] == ["good"]

    tamper("UPDATE entries SET payload = x'31' WHERE position = 3", path="backup.db")
    report = answer("copy", "--to", "backup.db", exit_code=1)
    assert "in the target" in report["problems"][1]["why"]


def test_a_running_action_is_in_doubt_in_the_copy_until_the_next(shop, tmp_path):
    backup = tmp_path / "backup.db"
    shop.paid("lost", TimeoutError())
    with shop.paying("live"):
        assert "shows them in doubt" in command("copy", "--to", backup).stderr
        report = answer("copy", "--to", backup, "--final", exit_code=1)
        assert report["running"] == [{"run": "live", "actions": 1}]
        assert len(answer("doubts", "-s", backup, exit_code=1)["doubts"]) == 2
    assert answer("copy", "--to", backup, "--final")["entries_added"] == 1
    assert [d["run"] for d in answer("doubts", "-s", backup, exit_code=1)["doubts"]] == ["lost"]


def test_a_final_copy_notices_a_source_that_moved_on(local, monkeypatch):
    local.paid("first")
    behind = copying.behind
    monkeypatch.setattr(copying, "behind", lambda *stores: local.paid("late") or behind(*stores))
    assert answer("copy", "--to", "backup.db", "--final", exit_code=1)["behind"] == ["late"]


def test_copies_made_while_an_agent_writes_are_sound(shop, tmp_path):
    backup = tmp_path / "backup.db"
    shop.paid("first")
    agent = threading.Thread(target=shop.long, kwargs={"rounds": 3, "calls": 20})
    agent.start()
    while agent.is_alive():
        assert answer("copy", "--to", backup)["problems"] == []
    answer("copy", "--to", backup, "--final")
    assert answer("export", "long", "-s", backup) == answer("export", "long")


@pytest.mark.parametrize("arguments", [("-s", "typo.db", "--to", "b.db"), ("--to", "./agent.db")])
def test_a_mistaken_copy_makes_nothing(local, arguments):
    local.paid("run")
    assert command("copy", *arguments).exit_code == 2
    assert [path.name for path in Path().glob("*.db")] == ["agent.db"]


def test_an_empty_store_is_copied(local):
    with writing("agent.db") as store:
        store.runs().result()
    assert outcomes(answer("copy", "--to", "backup.db")) == {}
    assert answer("runs", "-s", "backup.db")["runs"] == []
