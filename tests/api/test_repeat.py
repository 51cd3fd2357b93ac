"""`repeat=True`: the nth equal call is action n."""

import asyncio

import pytest

from onceward import Denied, Diverged, InDoubt, NotSent, ToolFailed, at_most, seq, step


def numbers(*receipts):
    return [int(receipt.rpartition("#")[2]) for receipt in receipts]


@pytest.fixture
def buy(shop):
    return shop.simple("buy", repeat=True)


async def test_each_request_has_its_own_count_which_starts_over_on_opening(shop, buy):
    async with shop.run():
        assert numbers(await buy("a"), await buy("b"), await buy("a")) == [1, 2, 3]
    async with shop.run():
        assert numbers(await buy("a"), await buy("a"), await buy("a")) == [1, 3, 4]


async def test_the_count_goes_back_to_the_checkpoint_also_after_a_restart(shop, buy):
    async with shop.run() as run:
        await buy()
        await run.checkpoint("one")
        await buy()
        await run.restore("one")
        assert numbers(await buy(), await buy()) == [2, 3]
    await shop.restart()
    async with shop.run() as run:
        await run.restore("one")
        assert numbers(await buy()) == [2]


async def test_arms_count_on_from_the_fork_and_a_join_from_the_further(shop, buy):
    async with shop.run() as run:
        await buy()
        fork = await run.fork_parallel()
        async with fork.left:
            assert numbers(await buy(), await buy()) == [2, 3]
        async with fork.right:
            assert numbers(await buy()) == [2]
        await run.merge_join(fork)
        assert numbers(await buy()) == [4]


async def test_a_choice_counts_on_from_its_winner(shop, buy):
    async with shop.run() as run:
        fork = await run.fork_choice()
        await fork.right.call(buy)
        await run.merge_select(fork, fork.right)
        assert numbers(await buy()) == [2]


async def test_a_live_copy_counts_from_its_checkpoint(shop, buy):
    async with shop.run() as run:
        await buy()
        fork = await run.restore_live("start")
        assert numbers((await fork.right.call(buy)).value) == [1]
        assert numbers((await fork.left.call(buy)).value) == [2]


async def test_the_count_passes_a_failure_but_nothing_unsent_or_in_doubt(shop, buy):
    shop.then(ToolFailed("sold out"), NotSent(), TimeoutError())
    async with shop.run() as run:
        for error in ToolFailed, NotSent, TimeoutError, InDoubt, InDoubt:
            with pytest.raises(error):
                await buy()
        failed, in_doubt = await run.actions()
        await run.resolve(in_doubt, "found #0")
        assert numbers(await buy(), await buy()) == [0, 2]
    assert (failed.status, in_doubt.status) == ("failed", "in_doubt")


async def test_a_failure_that_is_resolved_as_unsent_is_the_next_call_again(shop, buy):
    shop.then(ToolFailed("sold out"))
    async with shop.run() as run, shop.other().run() as operator:
        with pytest.raises(ToolFailed):
            await buy()
        await operator.resolve((await run.actions())[0], NotSent())
        assert numbers(await buy(), await buy()) == [1, 2]
    async with shop.run():
        assert numbers(await buy(), await buy()) == [1, 2]


async def test_the_count_passes_a_success_whose_result_was_not_stored(shop, buy):
    shop.then(object())
    async with shop.run():
        with pytest.warns(UserWarning, match="cannot be replayed"):
            await buy()
        await buy()
    async with shop.run():
        with pytest.raises(Denied, match="already succeeded"):
            await buy()
        assert numbers(await buy()) == [2]


async def test_the_policy_bounds_repeats_and_a_denial_takes_no_number(shop, buy):
    async with shop.run(policy=at_most(1, "buy")) as run:
        await buy()
        with pytest.raises(Denied):
            await buy()
        await run.extend(policy=at_most(5, "buy"))
        await buy()
    async with shop.run():
        assert numbers(await buy(), await buy()) == [1, 2]


async def test_another_request_after_a_restore_still_diverges(shop, buy):
    async with shop.run() as run:
        await buy("coffee")
        await run.restore("start")
        with pytest.raises(Diverged):
            await buy("a coffee")


async def test_equal_calls_bind_one_step_each(shop, buy):
    async with shop.run(workflow=seq(step(buy, "first"), step(buy, "second"))) as run:
        assert numbers(await buy(), await buy()) == [1, 2]
        with pytest.raises(Denied):
            await buy()
        await run.restore("start")
        assert numbers(await buy(), await buy()) == [1, 2]
        assert await run.allowed() == []


async def test_concurrent_equal_calls_are_as_many_actions(stored):
    buy = stored.simple("buy", repeat=True)
    for _ in range(2):
        async with stored.run():
            receipts = await asyncio.gather(*(buy() for _ in range(10)))
            assert sorted(numbers(*receipts)) == list(range(1, 11))


async def test_calls_inside_a_tool_are_counted_within_its_action(ashop):
    buy = ashop.simple("buy", repeat=True)

    @ashop.proxy.tool(idempotent=True)
    async def round_of(table: int) -> list[int]:
        return numbers(await buy(), await buy())

    async with ashop.run():
        ashop.then(None, NotSent())
        with pytest.raises(NotSent):
            await round_of(1)
        assert await round_of(1) == [1, 2]
    async with ashop.run():
        assert await round_of(1) == [1, 2]
        assert await round_of(2) == [3, 4]
        assert numbers(await buy()) == [5]


async def test_an_adapter_can_give_the_position(shop, buy):
    async with shop.run() as run:
        first = await run.call(buy)
        await buy()
        with run.observe(seen={first.action.id}) as outcomes:
            assert numbers(await buy(), await buy()) == [2, 3]
    assert [each.replayed for each in outcomes] == [True, False]
