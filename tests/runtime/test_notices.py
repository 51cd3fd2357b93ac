"""Somebody hears of each doubt, once, and hearing of it changes no call."""

import contextlib
import shlex
import threading

import pytest
from click.testing import CliRunner

from onceward import Diverged, InDoubt, NotSent, Proxy
from onceward.cli import main
from tests.api.shop import program

AGENT = """
    import os, sys, time
    from onceward import Proxy

    def page(notice):
        time.sleep(0.2)
        print(notice.kind)

    proxy = Proxy("store.db", on_event=page)

    @proxy.tool
    def pay(order: str) -> str:
        if sys.argv[1] == "die":
            os._exit(9)
        raise TimeoutError

    with proxy.run("po 42"):
        pay("order-77")
    """


@pytest.fixture
def heard():
    return []


@pytest.fixture
def proxy(tmp_path, heard):
    with Proxy(tmp_path / "store.db", on_event=heard.append) as proxy:
        yield proxy


def raising(proxy, error, **options):
    def pay(order: str) -> str:
        raise error

    return proxy.tool(pay, **options)


def test_each_new_doubt_is_one_warning_and_the_first_names_the_options(proxy, heard, caplog):
    pay = raising(proxy, OSError("order-77"), key="order", idempotent=True)
    clean = raising(proxy, NotSent(), name="clean")
    with proxy.run("po 42") as run:
        for tool, order in (pay, "order-77"), (pay, "order-77"), (clean, "1"), (pay, "order-78"):
            with pytest.raises((OSError, NotSent)):
                tool(order)
        ids = [each.action.id for each in proxy.recover()]
        assert len(run.actions()) == 3
    proxy.close()
    assert [(each.kind, each.run_id, each.action) for each in heard] == [
        ("in_doubt", "po 42", each) for each in ids
    ]
    told = [(each.levelname, "not_sent_result=" in each.message) for each in caplog.records]
    assert told == [("WARNING", True), ("WARNING", False)]
    assert "order-7" not in caplog.text + repr(heard)
    listed = CliRunner().invoke(main, shlex.split(heard[0].command)[1:])
    assert (listed.exit_code, "order-77" in listed.output) == (1, True)


@pytest.mark.parametrize("found_by", ["call", "rewording", "resend", "recover"])
def test_a_doubt_whose_sender_died_is_told_once(proxy, heard, tmp_path, found_by):
    assert program(tmp_path, AGENT, "die").returncode == 9
    pay = raising(proxy, OSError(), idempotent=found_by == "resend")
    for _ in range(2):
        if found_by == "recover":
            proxy.recover()
        else:
            with proxy.run("po 42"), pytest.raises((InDoubt, Diverged, OSError)):
                pay("other" if found_by == "rewording" else "order-77")
    proxy.close()
    assert [(each.tool, each.cause) for each in heard] == [("pay", "its sender is gone")]


def test_a_script_that_dies_of_its_doubt_still_warns_and_pages(tmp_path):
    done = program(tmp_path, AGENT, "raise")
    assert (done.stdout, done.stderr.count("onceward doubts")) == ("in_doubt\n", 1)


def test_a_result_that_cannot_be_stored_is_told_with_a_command_that_mends_it(proxy, heard):
    pay = proxy.tool(lambda: threading.Lock(), name="pay")
    with proxy.run("run"):
        with pytest.warns(UserWarning):
            pay()
        proxy.close()
        (notice,) = heard
        words = shlex.split(notice.command.replace("JSON", "881"))[1:]
        assert (notice.kind, CliRunner().invoke(main, words).exit_code) == ("not_stored", 0)
        assert pay() == 881
    assert CliRunner().invoke(main, ["audit", *words[1:3]]).exit_code == 0


def test_a_callback_that_is_slow_or_fails_changes_no_call(tmp_path, gate, caplog):
    async def page(notice):
        await gate.hold()
        raise SystemExit

    with Proxy(tmp_path / "store.db", on_event=page) as proxy, proxy.run("run") as run:
        pay = raising(proxy, OSError(), key="order")
        for order in "12":
            with contextlib.suppress(OSError):
                pay(order)
        assert [each.status for each in run.actions()] == ["in_doubt"] * 2
        gate.open()
    assert caplog.text.count("on_event failed") == 2
