"""`runs`, `show` and `export`."""

import json
import stat
from datetime import date, timedelta
from decimal import Decimal
from pathlib import Path

from pydantic import SecretStr

from onceward import seq
from onceward.admin import journals
from tests.admin.runs import answer, command


def ids(*arguments):
    return [run["run"] for run in answer("runs", *arguments)["runs"]]


def test_runs_are_filtered_and_paged(shop, monkeypatch):
    monkeypatch.setattr(journals, "RUNS_PER_PAGE", 2)
    shop.paid("a-done")
    shop.paid("a-doubt", TimeoutError())
    shop.paid("b-done")
    shop.paid("b-half", workflow=seq("approve", "pay:R", "ship"))
    with shop.paying("c-live"):
        states = [run["state"] for run in answer("runs")["runs"]]
        assert ids("--state", "in_doubt") == ["a-doubt"]
        assert ids("--state", "running") == ["c-live"]
    assert states == ["finished", "in_doubt", "finished", "unfinished", "running"]
    assert ids("--prefix", "b-") == ["b-done", "b-half"]
    assert (len(ids("--newer-than", "1h")), ids("--newer-than", "0s")) == (5, [])
    assert (len(ids("--older-than", "0s")), ids("--older-than", "1h")) == (5, [])

    first = answer("runs", "--state", "finished", "--limit", 2)
    assert [run["run"] for run in first["runs"]] == ["a-done", "b-done"]
    last = answer("runs", "--state", "finished", "--limit", 1, "--after", first["next"])
    assert (last["runs"][0]["run"], last["next"]) == ("c-live", None)
    lines = command("runs", "--limit", 2).stdout.splitlines()
    assert lines[2].split()[:4] == ["a-doubt", "IN", "DOUBT", "2"] and "--after" in lines[3]


def test_show(shop):
    shop.laptop()
    report = answer("show", "po-42")
    assert [(each["label"], each["status"]) for each in report["actions"]] == [
        ("reserve", "succeeded"),
        ("approve", "succeeded"),
        ("pay:R", "succeeded"),
        ("ship", "in_doubt"),
    ]
    assert (report["checkpoints"], report["rules"]) == (["start", "k"], ["buy"])
    assert answer("show", "po-42", "pay:R") == report["actions"][2]
    assert report["actions"][2]["result"]["at"] == "2027-01-04T03:00:00"
    few = answer("show", "po-42", "--last", 0)
    assert (few["actions"], few["actions_omitted"]) == (report["actions"][3:], 3)
    text = command("show", "po-42").stdout
    assert text.startswith("po-42: IN DOUBT\n") and "at_most(1, pay:*)" in text
    assert shop.keys[0] in command("show", "po-42", "pay:R").stdout
    assert command("show", "po").exit_code == 2


def test_export_has_the_whole_journal(shop):
    shop.laptop()
    report = answer("export", "po-42")
    with shop.proxy.run("po-42") as run:
        assert [e["kind"] for e in report["journal"]] == [e.kind for e in run.history()]
    assert report["journal"][-1]["hash"] == report["digest"]
    assert report["actions"] == answer("show", "po-42")["actions"]
    assert json.loads(command("export", "po-42").stdout) == report


def test_values_become_plain_json(local):
    @local.proxy.tool
    def odd() -> list[object]:
        return [
            *(Decimal("1.10"), date(2027, 1, 4), timedelta(hours=1), b"\xff", float("nan"), {2, 1}),
            *(10**30, 2**20_000, "\ud800", {1: "a"}, {1: "a", "1": "b"}, SecretStr("hunter2")),
        ]

    with local.proxy.run("run"):
        odd()
    assert answer("export", "run")["actions"][0]["result"] == [
        *("1.10", "2027-01-04", "PT1H", "base64:/w==", "nan", [1, 2]),
        *(10**30, hex(2**20_000), "\ud800", {"1": "a"}, [[1, "a"], ["1", "b"]], "**********"),
    ]
    for reader in (("show", "run", "odd"), ("export", "run"), ("page", "run", "-o", "-")):
        result = command(*reader)
        assert result.exit_code == 0 and "hunter2" not in result.output


def test_a_file_is_private_and_replaces_nothing_unasked(local):
    local.paid("run")
    out = Path("run.json")
    assert answer("export", "run", "-o", out)["bytes"] == out.stat().st_size
    assert stat.S_IMODE(out.stat().st_mode) == 0o600
    out.write_text("mine")
    assert command("export", "run", "-o", out).exit_code == 2
    assert out.read_text() == "mine"
    assert command("export", "run", "-o", out, "--force").exit_code == 0
    assert json.loads(out.read_text())["run"] == "run"
    for path in ("agent.db", "agent.db-wal", ".", "nowhere/run.json"):
        result = command("export", "run", "-o", path, "--force")
        assert result.exit_code == 2 and path in result.stderr
    assert answer("audit")["runs"] == 1
