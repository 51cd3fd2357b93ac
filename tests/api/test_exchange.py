"""A caller with no conversation: what it has seen is what the server says has gone out."""

import threading
from datetime import timedelta

import pytest

from onceward import Diverged, InDoubt, Proxy, ToolFailed

AT_ONCE = timedelta(0)


class Server:
    def __init__(self, store, sent):
        self.proxy = Proxy(store)
        self.sending, self.may_finish = threading.Event(), threading.Event()

        @self.proxy.tool(repeat="auto")
        def post(text):
            sent.append(text)
            if text == "slow":
                self.sending.set()
                assert self.may_finish.wait(30)
            if text in ("fails", "breaks"):
                raise ToolFailed("no") if text == "fails" else OSError()
            return len(sent)

        @self.proxy.tool
        def other(n):
            return n

    def serve(self, text, delivered=True, within=timedelta(seconds=10)):
        """The result, or the class of the error. With `delivered=None` nothing is reported."""
        with self.proxy.run("r") as run:
            self.exchange = exchange = run.exchange(within=within)
            try:
                with exchange.observe():
                    return run.call("post", text).value
            except Exception as error:
                return type(error)
            finally:
                if delivered is not None:
                    exchange.report(delivered=delivered)


@pytest.fixture
def sent():
    return []


@pytest.fixture
def start(store_location, sent):
    """Each call stops the server before it, and starts another on the same store."""
    servers = []

    def start():
        for each in servers:
            each.proxy.close()
        servers.append(Server(store_location, sent))
        return servers[-1]

    yield start
    servers[-1].proxy.close()


def test_a_seen_success_is_replayed_only_in_the_window_and_until_another(start):
    server = start()
    assert [server.serve(each) for each in "aaba"] == [1, 1, 2, 3]
    assert server.serve("a", within=AT_ONCE) == 4
    with server.proxy.run("r") as run:
        run.call("other", 1)
    assert server.serve("a") == 5
    assert start().serve("a") == 5


@pytest.mark.parametrize("delivered", [False, None])
def test_a_lost_action_waits_for_its_retry_across_a_restart(start, delivered):
    start().serve("a", delivered)
    server = start()
    assert server.serve("a", False, AT_ONCE) == 1
    assert [server.serve("a", within=AT_ONCE) for _ in range(2)] == [1, 2]


def test_a_rewording_is_refused_until_the_receipt_has_gone_out(start):
    server = start()
    server.serve("a", False)
    assert [server.serve("b", each) for each in (False, True, True)] == [Diverged, Diverged, 2]


def test_a_reply_on_its_way_holds_nothing_back(start):
    server = start()
    assert [server.serve(each, None) for each in "abb"] == [1, 2, 2]


def test_a_failure_is_replayed_only_if_it_was_lost(start, sent):
    server = start()
    for delivered, count in [(True, 1), (False, 2), (True, 2), (True, 3)]:
        assert (server.serve("fails", delivered), len(sent)) == (ToolFailed, count)


@pytest.mark.parametrize("delivered", [True, False])
def test_a_doubt_always_holds_its_own_request_and_others_until_it_is_known(start, delivered):
    start().serve("breaks", delivered)
    server = start()
    if not delivered:
        assert server.serve("a") is Diverged
    assert [server.serve("a"), server.serve("breaks")] == [2, InDoubt]


def test_an_action_is_lost_from_the_moment_its_client_leaves(start):
    server = start()
    first = threading.Thread(target=server.serve, args=["slow", None])
    first.start()
    assert server.sending.wait(30)
    server.exchange.report(delivered=False)
    refusal = server.serve("a")
    server.may_finish.set()
    first.join()
    assert (refusal, server.serve("slow", within=AT_ONCE)) == (Diverged, 1)


async def test_an_async_server_reports_in_the_same_way(store_location, sent):
    async with Proxy(store_location) as proxy:

        @proxy.tool(repeat="auto")
        async def post(text):
            sent.append(text)

        async def is_replayed(delivered):
            async with proxy.run("r") as run:
                exchange = run.exchange(within=AT_ONCE)
                with exchange.observe() as outcomes:
                    await post("a")
                await exchange.areport(delivered=delivered)
            return outcomes[0].replayed

        assert [await is_replayed(each) for each in (False, True, True)] == [False, True, False]
    assert sent == ["a", "a"]


@pytest.mark.parametrize("within", [10, timedelta(seconds=-1)])
def test_the_window_is_a_length_of_time(start, within):
    with start().proxy.run("r") as run, pytest.raises(ValueError, match="within takes a timedelta"):
        run.exchange(within=within)


def test_a_lost_action_is_not_replayed_after_other_work(start):
    server = start()
    server.serve("a", False)
    with server.proxy.run("r") as run:
        run.call("other", 1)
    assert [server.serve("a") for _ in range(3)] == [Diverged, 2, 2]
