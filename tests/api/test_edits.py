"""Checkpoints, the six edits, rules, Extend, and checking now to commit later."""

import dataclasses

import pytest

from onceward import (
    Checkpoint,
    Denied,
    EditRejected,
    InvalidEdit,
    Rule,
    Stale,
    at_most,
    edits,
    seq,
)
from tests.api.shop import LAPTOP, ONE_SUPPLIER, PAY_ONCE, kinds

SUPPLIERS = {"suppliers": Rule(left="pay:L", right="pay:R"), "ship": Rule(then="ship")}


async def test_a_checkpoint_name_is_taken_once(shop):
    a, b = shop.several("a b")
    async with shop.run(workflow=seq(a, b)) as run:
        await a()
        saved = await run.checkpoint("half")
        await b()
        assert await run.checkpoint("half") == saved == Checkpoint("run", "half")
        assert await run.checkpoint() != await run.checkpoint()
        await run.restore("half")
        assert await run.allowed() == ["b"]
        with pytest.raises(InvalidEdit, match=r"no checkpoint 'hlaf'.*'start', 'half'"):
            await run.restore("hlaf")
    async with shop.run("other") as other:
        with pytest.raises(InvalidEdit, match="belongs to the run 'run'"):
            await other.restore(Checkpoint("run", "start"))


async def test_a_restore_that_would_strand_a_result_is_rejected(stored):
    approve, pay, ship = stored.laptop()
    async with stored.run(workflow=LAPTOP, policy=PAY_ONCE) as run:
        await approve()
        await pay("42", "R")
        paid = await run.checkpoint()
        await ship()
        before = await run.history()
        for restore in run.restore, run.restore_live:
            with pytest.raises(EditRejected, match=r"pay:L.*pay:R is already authorized") as no:
                await restore("start")
            assert no.value.proof
        assert await run.history() == before
        await run.restore(paid)
        assert (await run.call(ship)).resolution == "reuse"
    assert len(stored.effects) == 3


async def test_giving_up_unfinished_work_takes_consent(shop):
    a, b = shop.several("a b")
    async with shop.run(workflow=seq(a, b)) as run:
        await a()
        with pytest.raises(InvalidEdit, match="consent=True"):
            await run.restore("start")
        await run.restore("start", consent=True)
        assert await run.allowed() == ["a"]


async def test_the_first_call_decides_a_choice(shop):
    _, pay, ship = shop.laptop()
    async with shop.run(rules=SUPPLIERS, policy=ONE_SUPPLIER) as run:
        fork = await run.fork_choice("suppliers")
        assert [await each.allowed() for each in (run, fork.left)] == [
            ["pay:L", "pay:R"],
            ["pay:L"],
        ]
        async with fork.right:
            await pay("42", "R")
        with pytest.raises(Denied, match="another arm"):
            await fork.left.call(pay, "43", "L")
        with pytest.raises(InvalidEdit, match=r"right arm.*has made progress"):
            await run.merge_select(fork, fork.left, consent=True)
        with pytest.raises(InvalidEdit, match="consent"):
            await run.merge_select(fork, fork.right, "ship")
        await run.merge_select(fork, fork.right, SUPPLIERS["ship"], consent=True)
        await ship()
        assert await run.allowed() == []
    assert shop.effects == ["pay R 100", "ship"]


async def test_an_undeclared_call_selects_its_arm_and_must_name_one(shop):
    email = shop.simple("email")
    async with shop.run() as run:
        fork = await run.fork_choice()
        with pytest.raises(Denied, match=r"any of the branches.*left.*right"):
            await email("a")
        await fork.left.call(email, "a")
        with pytest.raises(Denied):
            await fork.right.call(email, "b")
        await run.merge_select(fork.name, "left")
        await email("b")
    assert shop.effects == ["email a", "email b"]


async def test_a_parallel_fork_needs_both_arms_before_what_follows(shop):
    _, pay, ship = shop.laptop()
    async with shop.run("one supplier", rules=SUPPLIERS, policy=ONE_SUPPLIER) as run:
        with pytest.raises(EditRejected, match="exclusive"):
            await run.fork_parallel("suppliers")
    async with shop.run(rules=SUPPLIERS) as run:
        fork = await run.fork_parallel("suppliers")
        await fork.left.call(pay, "1", "L")
        await run.merge_join(fork, "ship")
        with pytest.raises(Denied, match="Allowed now: pay:R"):
            await ship()
        await pay("2", "R")
        await ship()
    assert shop.effects == ["pay L 100", "pay R 100", "ship"]


async def test_copies_of_a_step_are_one_action_and_advance_together_once_joined(shop):
    a, b = shop.several("a b")
    async with shop.run(workflow=seq(a, b)) as run:
        fork = await run.fork_parallel()
        with pytest.raises(Denied, match="any of the branches"):
            await a()
        assert (await fork.left.call(a)).value == (await fork.right.call(a)).value
        await run.merge_join(fork)
        await b()
        assert await run.allowed() == []
    assert shop.effects == ["a", "b"]


async def test_a_live_restore_keeps_the_branch_beside_its_copy(stored):
    a, b = stored.several("a b")
    async with stored.run(workflow=seq(a, b)) as run:
        await a()
        fork = await run.restore_live("start")
        assert (await fork.left.allowed(), await fork.right.allowed()) == (["b"], ["a"])
        async with fork.right:
            await a()
            await b()
        await fork.left.call(b)
        await run.merge_join(fork)
        assert await run.allowed() == []
    assert stored.effects == ["a", "b"]


async def test_an_edit_that_does_not_fit_is_invalid_and_changes_nothing(shop):
    async with shop.run("other") as other:
        foreign = await other.fork_parallel()
    async with shop.run() as run:
        outer = await run.fork_parallel(name="outer")
        inner = await outer.left.fork_choice(name="inner")
        for edit, why in [
            (run.checkpoint, "spans inner.left.*inner.right.*outer.right"),
            (lambda: run.restore("start"), "takes one branch"),
            (run.fork_choice, "takes one branch"),
            (lambda: run.merge_join(inner), "takes merge_select"),
            (lambda: run.merge_select(outer, outer.left), "takes merge_join"),
            (lambda: run.merge_select(inner, outer.left), "not an arm"),
            (lambda: run.merge_select(inner, "middle"), "its .left or .right"),
            (lambda: run.merge_join(foreign), "a fork of this run"),
            (lambda: run.merge_join("nothing"), "no fork"),
            (lambda: outer.right.merge_select(inner, "left"), "another branch"),
            (lambda: outer.right.fork_choice(name="inner"), "another fork"),
            (lambda: outer.right.fork_choice("nothing"), "no rule"),
            (lambda: outer.right.fork_choice(Rule(left="a")), "not registered"),
        ]:
            with pytest.raises(InvalidEdit, match=why):
                await edit()
        assert await kinds(run) == ["start", "fork_parallel", "fork_choice"]
        await run.merge_join(outer)
        with pytest.raises(InvalidEdit, match="already merged"):
            await run.merge_join(outer)


async def test_a_rule_applies_only_to_its_source_and_checkpoint(shop):
    a, b = shop.several("a b")
    rules = {"late": Rule(source=b), "back": Rule(source=b, checkpoint=seq(a, b))}
    async with shop.run(workflow=seq(a, b), rules=rules) as run:
        with pytest.raises(InvalidEdit, match="applies to the source b, but it is"):
            await run.fork_parallel("late")
        await a()
        with pytest.raises(InvalidEdit, match="applies to the checkpoint"):
            await run.restore_live(await run.checkpoint(), rule="back")
        assert await run.check(edits.ForkParallel("late"))
        assert await run.check(edits.RestoreLive("start", rule="back"))


async def test_a_replaced_handle_only_fetches_its_old_results_until_reopened(shop):
    email = shop.simple("email")
    async with shop.run() as old:
        receipt = await email("a")
        async with shop.other().run() as new:
            await new.restore("start")
        with pytest.raises(Denied, match="replaced or dropped"):
            await email("b")
        assert await email("a") == receipt
        assert await old.allowed() == []
        for edit in old.checkpoint, old.fork_choice, lambda: old.restore("start"), old.extend:
            with pytest.raises(InvalidEdit, match="open the run again"):
                await edit()
        async with shop.run():
            await email("a")
            await email("b")
        with pytest.raises(Denied):
            await email("b")
    assert shop.effects == ["email a", "email b"]


async def test_handles_to_surviving_branches_carry_on(shop):
    pay = shop.payer()
    async with shop.run() as run:
        fork = await run.fork_parallel()
        await fork.left.restore("start")
        inner = await fork.right.fork_choice()
        await inner.left.merge_select(inner, inner.right)
        await run.merge_join(fork)
        for order, handle in enumerate([run, fork.left, fork.right, inner.left, inner.right]):
            await handle.call(pay, str(order), "R")
    assert len(shop.effects) == 5


async def test_extend_only_widens_and_repeating_it_changes_nothing(shop):
    email, _ = shop.several("email ship")
    rules = {"ship": Rule(then="ship")}
    async with shop.run(policy=at_most(1, email)) as run:
        await email("a")
        for limit in 2, 3, 2, 3:
            await run.extend(policy=at_most(limit, email), rules=rules)
        assert (await kinds(run)).count("extend") == 2
        with pytest.raises(InvalidEdit, match="only widen"):
            await run.extend(policy=at_most(1, email))
        with pytest.raises(InvalidEdit, match="never changes"):
            await run.extend(rules={"ship": Rule(left="ship")})
        await email("b")
        await email("c")
        with pytest.raises(Denied):
            await email("d")


async def test_a_rule_added_later_does_not_repeat_a_call_that_it_declares(shop):
    ship = shop.simple("ship")
    async with shop.run() as run:
        receipt = await ship()
        await run.extend(rules={"r": Rule(left=ship)})
        fork = await run.fork_parallel("r")
        assert (await fork.left.call(ship)).value == receipt
    assert shop.effects == ["ship"]


async def test_an_answer_is_committed_only_on_the_record_that_was_checked(stored):
    email = stored.simple("email")
    async with stored.run() as run, stored.other().run() as elsewhere:
        await email()
        answer = await run.check(edits.ForkParallel(name="f"))
        assert isinstance(answer, edits.Accepted)
        await elsewhere.checkpoint()
        with pytest.raises(Stale):
            await run.commit(answer)
        answer = await run.check(answer.edit)
        await email()
        assert (await run.commit(answer)).name == "f"
        with pytest.raises(Stale):
            await run.commit(answer)
        assert (await kinds(run)).count("fork_parallel") == 1


async def test_commit_takes_nothing_on_trust(shop):
    shop.laptop()
    async with shop.run(rules=SUPPLIERS, policy=ONE_SUPPLIER) as run:
        good = await run.check(edits.ForkChoice("suppliers"))
        rejected = await run.check(edits.ForkParallel("suppliers"))
        invalid = await run.check(edits.RestoreReplace("nowhere"))
        assert [type(rejected), type(invalid)] == [edits.Rejected, edits.Invalid]
        assert [bool(each) for each in (good, rejected, invalid)] == [True, False, False]
        for answer, error in (rejected, EditRejected), (invalid, InvalidEdit):
            for handed in answer, dataclasses.replace(good, edit=answer.edit):
                with pytest.raises(error):
                    await run.commit(handed)
        for wrong in run.commit(good.edit), run.check("restore"):
            with pytest.raises(TypeError):
                await wrong
        assert await kinds(run) == ["start"]
        fork = await run.commit(good)
        with pytest.raises(InvalidEdit, match="another branch"):
            await fork.left.commit(await fork.right.check(edits.ForkChoice()))


async def test_open_forks_are_found_by_name_after_a_restart(stored):
    email = stored.simple("email")
    async with stored.run() as run:
        await run.merge_join(await run.fork_parallel(name="done"))
        outer = await run.fork_parallel(name="outer")
        await outer.right.fork_choice(name="inner")
    await stored.restart()
    async with stored.run() as run:
        forks = await run.forks()
        assert list(forks) == ["outer", "inner"]
        await forks["inner"].left.call(email)
        await run.merge_select(forks["inner"], forks["inner"].left)
        await run.merge_join(forks["outer"])
        assert await run.forks() == {}


async def test_history_tells_what_happened(shop):
    pay = shop.payer()
    async with shop.run() as run:
        await pay("42", "R")
        await run.restore("start")
        await pay("42", "R")
        start, new, settle, restore, reuse = await run.history()
    assert (new.label, new.value["order"], settle.value) == ("pay:R", "42", "pay R 100 #1")
    assert (restore.details["checkpoint"], reuse.action) == ("start", new.action)
    assert start.time <= reuse.time
