"""From a payment in doubt to the agent's next call."""

import json
import shlex
import signal
import subprocess
import sys
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

import pytest

from onceward import Diverged, InDoubt, ToolFailed
from tests.admin.forgery import tamper
from tests.admin.runs import Receipt, answer, command

WHY = ("--reason", "asked the bank")
KILLED = """
import os, signal, sys
from onceward import Proxy
proxy = Proxy(sys.argv[1])
@proxy.tool(key="order")
def charge(order: str): os.kill(os.getpid(), signal.SIGKILL)
with proxy.run("killed"): charge("42")
"""


def test_a_dead_sender_is_a_doubt_and_a_live_one_is_not(shop, store_location):
    shop.paid("done")
    assert answer("doubts") == {"doubts": [], "damaged": []}
    shop.paid("raised", TimeoutError())
    child = subprocess.run([sys.executable, "-c", KILLED, store_location], check=False)
    assert child.returncode == -signal.SIGKILL
    with shop.paying("running"):
        killed, raised = answer("doubts", exit_code=1)["doubts"]
        text = command("doubts").stdout
        refused = command("resolve", "running", "pay:R", "--not-sent", *WHY)
    assert (killed["run"], killed["arguments"]) == ("killed", {"order": "42"})
    assert "its sender" in killed["cause"]
    assert raised["arguments"] == {"cents": 99_900, "order": "42", "supplier": "R"}
    assert raised["idempotency_key"] == shop.keys[1]
    assert shop.keys[1] in text and '"cents": 99900' in text and "2 actions in doubt" in text
    assert refused.exit_code == 1 and "still running" in refused.stderr
    assert answer("resolve", "killed", "charge", "--result", "null", *WHY)["status"] == "succeeded"
    assert answer("doubts", "--prefix", "k")["doubts"] == []


def test_a_result_comes_back_as_the_annotated_type(shop):
    shop.paid("po", TimeoutError())
    result = '{"id": "ch_9", "amount": "999.10", "at": "2027-01-04T03:00:00Z"}'
    report = answer("resolve", "po", shop.keys[0], "--result", result, *WHY)
    assert report["changed"] and report["resolved"]["reason"] == "asked the bank"
    with shop.proxy.run("po") as run:
        receipt = shop.pay("42", "R", 99_900)
        assert run.history()[-1].details["reason"] == "asked the bank"
    assert receipt == Receipt(id="ch_9", amount="999.10", at=datetime(2027, 1, 4, 3, tzinfo=UTC))
    assert (type(receipt.amount), str(receipt.amount)) == (Decimal, "999.10")
    assert len(shop.sent) == 1
    again = command("resolve", "po", "pay:R", "--result", "1", *WHY)
    assert again.exit_code == 1 and "never overwritten" in again.stderr
    assert answer("audit")["findings"] == []


@pytest.mark.parametrize(
    ("annotation", "text", "expected"),
    [
        (Decimal, "19.99", Decimal("19.99")),
        (Decimal, '"0.12345678901234567890123"', Decimal("0.12345678901234567890123")),
        (datetime, '"2027-01-04T03:00:00+00:00"', datetime(2027, 1, 4, 3, tzinfo=UTC)),
        (list[Decimal] | None, "[1, 2.5]", [Decimal(1), Decimal("2.5")]),
        (int, str(10**30), 10**30),
        (dict, '{"$decimal": "1"}', {"$decimal": "1"}),
    ],
)
def test_results_of_other_types(local, annotation, text, expected):
    def quote():
        raise TimeoutError

    quote.__annotations__["return"] = annotation
    quote = local.proxy.tool(quote)
    with local.proxy.run("run"):
        with pytest.raises(TimeoutError):
            quote()
        answer("resolve", "run", "quote", "--result-file", "-", *WHY, input=text.encode("utf-16"))
        assert (type(quote()), quote()) == (type(expected), expected)


def test_failed_and_not_sent(shop):
    shop.paid("po", TimeoutError())
    report = answer("resolve", "po", "pay:R", "--failed", "card declined", *WHY)
    assert report["failure"]["message"] == "card declined"
    with shop.proxy.run("po"):
        with pytest.raises(ToolFailed, match="card declined"):
            shop.pay("42", "R", 99_900)
        assert answer("resolve", "po", report["action"], "--not-sent", *WHY)["changed"]
        assert not answer("resolve", "po", "pay:R", "--not-sent", *WHY)["changed"]
        assert shop.pay("42", "R", 99_900).id == "ch_81"
    assert len(shop.sent) == len(set(shop.keys)) == 2  # A reopened failure is a new request.


def test_resolving_does_not_tell_a_restored_agent(local):
    @local.proxy.tool
    def mail(text: str):
        raise TimeoutError

    with local.proxy.run("run") as run:
        with pytest.raises(TimeoutError):
            mail("hello")
        run.restore("start")
        answer("resolve", "run", "mail", "--result", "true", *WHY)
        with pytest.raises(Diverged):
            mail("hello!")


@pytest.mark.parametrize(
    "arguments",
    [
        ("po", "pay:R", "--not-sent"),
        ("po", "pay:R", "--not-sent", "--reason", " "),
        ("po", "pay:R", "--not-sent", "--reason", "\udcff"),
        ("po", "pay:R", *WHY),
        ("po", "pay:R", "--not-sent", "--failed", "no", *WHY),
        ("po", "pay:L", "--not-sent", *WHY),
        ("nowhere", "pay:R", "--not-sent", *WHY),
        *(
            ("po", "pay:R", "--result", text, *WHY)
            for text in ("", "done", "NaN", "1e999", "0.10000000000000000001", '{"a":1,"a":2}')
        ),
        ("po", "pay:R", "--result", "[" * 300 + "]" * 300, *WHY),
        ("po", "pay:R", "--result", "[" * 100_000, *WHY),
    ],
)
def test_bad_input_changes_nothing(local, arguments):
    local.paid("po", TimeoutError())
    assert command("resolve", *arguments).exit_code == 2
    with local.proxy.run("po"), pytest.raises(InDoubt):
        local.pay("42", "R", 99_900)


def test_a_label_must_name_one_action(local):
    local.paid("po", TimeoutError())
    with local.proxy.run("po"):
        local.pay("43", "R", 1)
    result = command("resolve", "po", "pay:R", "--not-sent", *WHY)
    assert result.exit_code == 2 and "2 actions" in result.stderr


@pytest.mark.parametrize("run_id", ["it's $HOME; `id`", "line\nbreak é", "--help"])
def test_the_suggested_command_can_be_pasted(local, run_id):
    local.paid(run_id, TimeoutError())
    (line,) = [x for x in command("doubts", "-s", "agent.db").stdout.split("\n") if "onceward" in x]
    typed = line.replace("...", f"--not-sent {shlex.join(WHY)}")
    words = subprocess.check_output(["bash", "-c", f"printf '%s\\0' {typed}"], encoding="utf-8")
    assert command(*words.split("\0")[1:-1]).exit_code == 0
    assert answer("doubts")["doubts"] == []


def test_a_huge_argument_does_not_hide_the_others(local):
    with local.proxy.run("run"), pytest.raises(TimeoutError):
        local.ship("x" * 1_000_000, "Room 12")
    text = command("doubts").stdout
    assert len(text) < 4000 and '"to": "Room 12"' in text
    assert len(answer("doubts", exit_code=1)["doubts"][0]["arguments"]["order"]) == 1_000_000


def test_a_damaged_run_does_not_hide_the_others(local):
    for name in ("a", "b", "c"):
        local.paid(name, TimeoutError())
    local.proxy.close()
    tamper("DELETE FROM entries WHERE run = 'a' AND position = 2")
    tamper("UPDATE entries SET payload = x'31' WHERE run = 'b' AND position = 4")
    report = answer("doubts", exit_code=2)
    assert [each["run"] for each in report["damaged"]] == ["a", "b"]
    assert [each["run"] for each in report["doubts"]] == ["c"]
    assert [run["run"] for run in answer("runs", "--state", "damaged")["runs"]] == ["a"]


def test_an_ignored_argument_is_never_shown(local):
    local.ending = TimeoutError()
    with local.proxy.run("po"), pytest.raises(TimeoutError):
        local.pay("42", "R", 1, token="hunter2")
    command("page", "po")
    shown = command("doubts").stdout + json.dumps(answer("export", "po"))
    assert "ignored arguments" in shown
    assert "hunter2" not in shown + Path("run.html").read_text()
