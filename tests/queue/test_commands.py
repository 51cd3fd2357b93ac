"""What an operator can see of the queue, and do to it."""

import os
import signal
import socket
import subprocess
import sys
from datetime import timedelta

import pytest

from onceward import Denied, NotSent
from tests.queue.kit import ask, news, queue, until
from tests.sharing.desk import Desk

APP = """
import pathlib, time
from onceward import Proxy
proxy, broken = Proxy("store.db"), Proxy("no/such/folder/store.db")
def refund(order, cents=100, customer="ann"):
    pathlib.Path("started").touch()
    while not pathlib.Path("go").exists():
        time.sleep(0.01)
    return "refunded"
for each in proxy, broken:
    each.tool(refund, key="order", approval=True)
"""


def test_an_approvals_whole_life(desk):
    refund = desk.tool(approval=True)
    first, second = ask(desk, refund, "A"), ask(desk, refund, "B")
    desk.command("reject", first, "--by", "dana")
    assert "--overrule" in desk.command("approve", first, "--by", "dana", code=1).output
    assert desk.json("approve", first, "--by", "dana", "--overrule", "--send")["queued"]
    assert "queued" in desk.command("approve", second, "--by", "dana", "--send").output
    assert [each["item"] for each in desk.json("owed", code=1)["owed"]] == [first, second]
    assert "order='A'" in desk.command("owed", code=1).output
    assert "approved and queued" in desk.command("show", "chat").output
    desk.command("revoke", first, "--by", "lee")
    desk.command("cancel", second, "--by", "lee")
    desk.command("cancel", second, "--by", "lee", code=1)
    desk.command("owed")
    assert sorted(news(desk)) == ["cancelled", "revoked"]


def test_what_is_owed_is_copied_and_neither_pruned_nor_erased(desk, clock, tmp_path):
    refund = desk.tool(approval=True, shared=True)
    desk.proxy.approve(ask(desk, refund, "A"), by="dana", send=True, valid_for=timedelta(days=9))
    desk.proxy.reject(ask(desk, refund, "B", run="rejected"), by="dana")
    queue(desk, refund, "C", run="lapsed")
    clock.advance(timedelta(days=2))
    desk.command("erase", "lapsed", "--yes")
    desk.command("audit")
    assert "owed" in desk.command("erase", "chat", "--yes", code=1).output
    clock.advance(timedelta(days=2))
    desk.command("prune", "--older-than", "1d", "--yes")
    assert [run.id for run in desk.proxy.runs()] == ["chat"]
    desk.command("copy", "--to", tmp_path / "copy.db")
    copy = Desk(str(tmp_path / "copy.db"))
    copy.tool(approval=True, shared=True)
    assert (news(copy), copy.effects) == (["succeeded"], [("refund", "A", 100)])
    copy.close()
    copy.command("audit")


def test_not_sent_is_refused_while_the_request_can_land(desk, clock):
    refund = desk.tool(reconcile=lambda order: None, lands_within=timedelta(hours=1))
    for chat in "abc":
        desk.script = [TimeoutError()]
        with pytest.raises(TimeoutError):
            desk.call(chat, refund, "A")
    words = "refund", "--not-sent", "--reason", "not at the bank"
    assert "--force" in desk.command("resolve", "a", *words, code=1).output
    desk.command("resolve", "a", *words, "--force")
    with desk.proxy.run("b") as run:
        with pytest.raises(Denied, match="can still land"):
            run.resolve(run.actions()[0], NotSent())
        run.resolve(run.actions()[0], NotSent(), force=True)
    clock.advance(timedelta(hours=1))
    desk.command("resolve", "c", *words)


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.parametrize("options", [[], ["--once"]])
def test_a_workers_process_is_named_and_sigterm_lets_its_item_end(desk, tmp_path, how, options):
    (tmp_path / "app.py").write_text(APP)
    queue(desk, desk.tool(approval=True), "A")
    command = [sys.executable, "-m", "onceward", "work", "app:proxy", *options]
    with subprocess.Popen(command, cwd=tmp_path) as worker:
        try:
            until((tmp_path / "started").exists)
            where = f"{socket.gethostname()} (process {worker.pid})"
            assert where in desk.command("owed", code=1).output
            assert where in desk.command("show", "chat", "refund").output
            os.kill(worker.pid, how)
            (tmp_path / "go").touch()
            assert worker.wait(30) == (0 if how == signal.SIGTERM else -how)
        finally:
            worker.kill()
    if how == signal.SIGKILL:
        assert where in desk.command("doubts", code=1).output
    assert news(desk) == ["succeeded"] * (how == signal.SIGTERM)


@pytest.mark.parametrize(
    ("target", "cause"),
    [("nope:proxy", "No module named"), ("app:time", "not a Proxy"), ("app:broken", "no/such")],
)
def test_a_bad_module_or_store_ends_the_worker_with_the_cause(tmp_path, target, cause):
    (tmp_path / "app.py").write_text(APP)
    command = [sys.executable, "-m", "onceward", "work", target]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and cause in done.stderr and "Traceback" not in done.stderr
