"""What `Run.observe` and `Run.history` offer an adapter."""

import asyncio
from dataclasses import replace

import pytest

from onceward import Diverged, NotSent, Proxy


@pytest.fixture
def proxy(tmp_path):
    with Proxy(tmp_path / "store.db") as opened:
        yield opened


def test_blocks_with_one_set_number_their_equal_calls_together(proxy):
    bought = []
    buy = proxy.tool(name="buy", repeat=True)(lambda item: bought.append(item))
    for _ in range(2):
        seen = set()
        for _ in range(2):
            with proxy.run("r") as run, run.observe(seen=seen):
                buy("coffee")
        assert bought == ["coffee", "coffee"]


def test_an_action_that_the_caller_has_not_seen_diverges_although_the_branch_has(proxy):
    sent = []
    send = proxy.tool(name="send")(lambda text: sent.append(text))
    with proxy.run("r") as run:
        first = run.call(send, "hello").action
        with run.observe(unseen=[first.id, "no such action"]):
            with pytest.raises(Diverged) as refusal:
                send("hello!")
            send("hello")
        send("bye")
    assert refusal.value.actions == [first]
    assert sent == ["hello", "bye"]


def test_a_tag_is_stored_with_the_entries_of_the_calls_in_its_block(proxy):
    send = proxy.tool(name="send")(lambda text: text)
    with proxy.run("r") as run:
        with run.observe(tag="first"):
            send("a")
        send("b")
        run.restore("start")
        with run.observe(tag="second"):
            send("a")
        uses = [each for each in run.history() if each.kind in ("new", "reuse")]
    assert [each.details.get("tag") for each in uses] == ["first", None, "second"]


def test_only_equal_requests_ahead_are_passed_over(proxy):
    bought = []

    @proxy.tool(repeat=True, ignore="note")
    def buy(item: str, note: str) -> int:
        bought.append(item)
        return len(bought)

    turn = [{"item": "coffee", "note": "a"}, {"item": "tea", "note": "b"}, {"size": 1}]
    with proxy.run("r") as run:
        with run.observe(seen=set(), ahead=turn):
            assert buy(item="coffee", note="c") == 1
        with run.observe(seen=set()):
            assert buy(item="coffee", note="a") == 2
        with run.observe(seen=set(), ahead=turn[:1]):
            assert buy(item="coffee", note="d") == 1
    assert bought == ["coffee", "coffee"]


async def test_overlapping_calls_share_a_set_and_an_unsent_one_gives_its_place_back(proxy):
    tries, seen = [], set()

    @proxy.tool(repeat=True)
    async def buy() -> int:
        tries.append(number := len(tries) + 1)
        await asyncio.sleep(0)
        if number == 1:
            raise NotSent("busy")
        return number

    async def block():
        async with proxy.run("r") as run:
            with run.observe(seen=seen):
                return await buy()

    await asyncio.gather(block(), block(), block(), return_exceptions=True)
    assert await block() == 4
    async with proxy.run("r") as run:
        assert [each.status for each in await run.actions()] == ["succeeded"] * 3


def test_seen_must_be_a_set(proxy):
    with proxy.run("r") as run, pytest.raises(TypeError, match="set"), run.observe(seen=()):
        pass


def test_history_goes_on_from_a_position_and_can_leave_out_values(proxy):
    send = proxy.tool(name="send")(lambda text: text * 3000)
    with proxy.run("r") as run:
        send("a")
        run.restore("start")
        send("a")
        whole = run.history()
        for after in (*range(len(whole) + 2), 10**30):
            assert run.history(after=after) == whole[after:]
        assert (whole[-1].kind, whole[-1].label) == ("reuse", "send")
        assert run.history(values=False) == [replace(each, value=None) for each in whole]
        assert "a" * 3000 in [each.value for each in whole]


@pytest.mark.parametrize(("after", "error"), [(-1, ValueError), ("1", TypeError)])
def test_history_refuses_what_is_no_position(proxy, after, error):
    with proxy.run("r") as run, pytest.raises(error, match="position"):
        run.history(after=after)


def test_a_set_of_seen_actions_also_serves_a_tool_that_repeats_when_meant(proxy):
    sent = []
    send = proxy.tool(name="send", repeat="auto")(lambda text: sent.append(text))
    for _ in range(2):
        seen = set()
        for text in "aaba":
            with proxy.run("r") as run, run.observe(seen=seen):
                send(text)
    assert sent == ["a", "b", "a"]
