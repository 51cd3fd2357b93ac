"""`repeat="auto"` in a program, whose caller is one opening of the run, and `turn=`."""

import asyncio

import pytest

from onceward import Diverged, InDoubt, NotSent, ToolFailed, at_most, seq, step


@pytest.fixture(params=["keyed", "keyless"])
def setter(request, shop):
    @shop.tool(key="ticket" if request.param == "keyed" else None, repeat="auto")
    def set_status(status: str, ticket: int = 1) -> str:
        return shop.act(status)

    return set_status


async def play(tool, words):
    return [await tool(word) for word in words.split()]


async def test_open_close_and_reopen_all_run_and_a_double_does_not(shop, setter):
    async with shop.run():
        results = await play(setter, "open open closed open open")
    assert results == ["open #1", "open #1", "closed #2", "open #3", "open #3"]


async def test_a_rerun_replays_equal_actions_in_order_and_then_goes_on(shop, setter):
    for words in ("open closed open", "open closed open", "open open closed open closed"):
        await shop.restart()
        async with shop.run():
            results = await play(setter, words)
    assert results == ["open #1", "open #1", "closed #2", "open #3", "closed #4"]


async def test_a_lost_action_refuses_other_requests_until_it_is_acknowledged(shop, setter):
    async with shop.run():
        await play(setter, "open closed")
    async with shop.run() as run:
        for _ in range(2):
            with pytest.raises(Diverged) as refusal:
                await setter("pending")
        assert [each.result for each in refusal.value.actions] == ["open #1", "closed #2"]
        assert refusal.value.until_lifted
        await run.acknowledge(refusal.value)
        await play(setter, "pending open")
    async with shop.run():
        assert await play(setter, "pending open") == ["pending #3", "open #4"]
    assert len(shop.effects) == 4


async def test_an_acknowledgement_does_not_make_a_rerun_send_again(shop, setter):
    async with shop.run() as run:
        await setter("open")
        await run.acknowledge(await run.actions())
    async with shop.run():
        assert await play(setter, "open closed") == ["open #1", "closed #2"]


async def test_another_key_is_not_held_up(shop):
    @shop.tool(key="ticket", repeat="auto")
    def set_status(ticket: int, status: str) -> str:
        return shop.act(f"{ticket} {status}")

    for ticket in (1, 2):
        async with shop.run():
            await set_status(ticket, "open")
    assert shop.effects == ["1 open", "2 open"]


async def test_a_success_of_another_tool_ends_a_double_but_its_replay_does_not(shop, setter):
    pay = shop.payer()
    for _ in range(2):
        async with shop.run():
            for _ in range(3):
                await setter("open")
                await pay("42", "R")
    assert shop.effects == ["open", "pay R 100", "open"]


async def test_a_restore_loses_only_what_came_after_the_checkpoint(shop, setter):
    async with shop.run() as run:
        await play(setter, "open closed")
        await run.checkpoint("closed")
        await setter("open")
    await shop.restart()
    async with shop.run() as run:
        await run.restore("closed")
        with pytest.raises(Diverged) as refusal:
            await setter("pending")
        assert [each.result for each in refusal.value.actions] == ["open #3"]
        with pytest.raises(Diverged):  # It is open now, so "closed #2" would be untrue.
            await setter("closed")
        assert await play(setter, "open closed") == ["open #3", "closed #4"]


async def test_an_arm_has_lost_what_the_other_did_until_they_join(shop, setter):
    async with shop.run() as run:
        fork = await run.fork_parallel()
        async with fork.left:
            await setter("open")
        async with fork.right:
            with pytest.raises(Diverged):
                await setter("closed")
        await run.merge_join(fork)
        await play(setter, "closed open")
    assert shop.effects == ["open", "closed", "open"]


async def test_a_doubt_holds_up_its_key_until_it_is_resolved(shop, setter):
    async with shop.run() as run:
        doubt = await shop.doubt(setter, "open")
        with pytest.raises(Diverged):
            await setter("closed")
        await run.resolve(doubt.action, "found")
        assert await play(setter, "closed open") == ["closed #2", "open #3"]


async def test_the_equal_call_gets_what_a_doubt_was_resolved_with(shop, setter):
    async with shop.run() as run:
        await run.resolve((await shop.doubt(setter, "open")).action, "found")
        assert await play(setter, "open open") == ["found", "found"]


@pytest.mark.parametrize(("key", "effects"), [("item", 1), (None, 2)])
async def test_a_new_turn_passes_a_doubt_only_for_another_request_with_no_key(shop, key, effects):
    @shop.tool(key=key, repeat="auto")
    def write(item: str, text: str) -> str:
        return shop.act(text)

    async with shop.run(turn="first"):
        await shop.doubt(write, "a", "one")
    async with shop.run(turn="second"):
        with pytest.raises(InDoubt):
            await write("a", "one")
        try:
            await write("a", "two")
        except Diverged:
            assert key
    assert len(shop.effects) == effects


async def test_an_unsent_call_is_sent_again_and_a_failure_is_doubled_like_a_success(shop, setter):
    shop.then(NotSent(), ToolFailed("locked"))
    async with shop.run() as run:
        for error in (NotSent, ToolFailed, ToolFailed):
            with pytest.raises(error):
                await setter("open")
        await play(setter, "unlocked open")
        assert len(await run.actions()) == 3


async def test_overlapping_equal_calls_are_one_action_on_a_rerun_too(stored):
    send = stored.simple("send", repeat="auto")
    for _ in range(2):
        async with stored.run():
            await asyncio.gather(send("a"), send("b"), send("a"))
    assert sorted(stored.effects) == ["send a", "send b"]


@pytest.mark.parametrize(("together", "sent"), [("ab", "abc"), ("ba", "abac")])
async def test_a_call_is_decided_by_the_calls_made_before_it(stored, together, sent):
    send = stored.simple("send", repeat="auto")
    for _ in range(2):
        async with stored.run():
            await send("a")
            await asyncio.gather(*map(send, together))
            await send("c")
    assert stored.effects == [f"send {each}" for each in sent]


async def test_each_action_takes_a_step_and_counts_for_the_policy(shop):
    send = shop.simple("send", repeat="auto")
    steps = seq(step(send, "first"), step(send, "second"), step(send, "third"))
    for _ in range(2):
        async with shop.run(workflow=steps, policy=at_most(3, send)) as run:
            await play(send, "a a b a")
            assert await run.allowed() == []
    assert shop.effects == ["send a", "send b", "send a"]


@pytest.mark.parametrize("before", [{}, {"key": "item"}, {"repeat": True}])
async def test_a_tool_that_becomes_auto_still_finds_its_actions(shop, before):
    async with shop.run():
        await shop.simple("send", **before)("a")
    later = shop.other()
    send = later.simple("send", key=before.get("key"), repeat="auto")
    async with later.run():
        assert await send("a") == "send a #1"
    async with later.run(turn="next"):
        assert await send("a") == "send a #2"


async def test_calls_inside_a_tool_belong_to_its_action(ashop):
    send = ashop.simple("send", repeat="auto")

    @ashop.proxy.tool(key="order", idempotent=True)
    async def notify(order: int) -> list[str]:
        return [await send("a"), await send("b")]

    async with ashop.run():
        ashop.then(None, NotSent())
        with pytest.raises(NotSent):
            await notify(1)
    async with ashop.run():
        assert await notify(1) == ["send a #1", "send b #2"]
        assert await notify(2) == ["send a #3", "send b #4"]


@pytest.mark.parametrize("repeat", ["auto", True])
async def test_each_named_request_runs_once_however_often_it_is_delivered(shop, repeat):
    send = shop.simple("send", repeat=repeat)
    results = []
    for event in ["1", "2", "1", "3", "2"]:
        async with shop.run(turn=event):
            results.append(await send("hello"))
    assert [int(each[-1]) for each in results] == [1, 2, 1, 3, 2]


@pytest.mark.parametrize("repeat", ["auto", True, False])
async def test_a_request_that_is_served_again_has_lost_only_its_own_actions(shop, repeat):
    send = shop.simple("send", repeat=repeat)
    for event in "12":
        async with shop.run(turn=event):
            await send(event)
    async with shop.run(turn="1"):
        with pytest.raises(Diverged) as refusal:
            await send("one")
        assert [each.request for each in refusal.value.actions] == [{"item": "1"}]
        await play(send, "1 more")
    assert shop.effects == ["send 1", "send 2", "send more"]


@pytest.mark.parametrize("repeat", ["always", 1, None])
def test_repeat_takes_three_values(ashop, repeat):
    with pytest.raises(TypeError, match="auto"):
        ashop.simple("send", repeat=repeat)
