"""Consent: who may remove a required result or extend a run, and what a signature is good for."""

import pytest

from onceward import Authority, InvalidEdit, Rule, at_most, edits, seq
from onceward.admin import signing
from tests.api.shop import kinds, program

SCHOOL, PARENT = Authority.generate("school"), Authority.generate("parent")
WORK = {"workflow": seq("a", "b"), "authority": SCHOOL.public()}
BACK = edits.RestoreReplace("start")


@pytest.mark.parametrize("consent", [None, True, PARENT, SCHOOL.public(), b"", bytes(64), []])
async def test_nothing_but_the_authoritys_key_is_consent(ashop, consent):
    async with ashop.run(**WORK | {"authority": SCHOOL}) as run:
        for edit in (
            run.restore("start", consent=consent),
            run.extend(rules={"r": Rule()}, consent=consent),
        ):
            with pytest.raises(InvalidEdit, match="authority 'school'"):
                await edit
        assert await kinds(run) == ["start"]


async def test_text_is_never_consent(shop):
    async with shop.run("host", workflow="a") as host, shop.run(**WORK) as run:
        signature = SCHOOL.sign(await run.consent_message(BACK))
        for text in "true", "school", signature.hex(), ["yes"], 1, {"consent": True}:
            for handle in host, run:
                with pytest.raises(TypeError, match="consent takes"):
                    await handle.restore("start", consent=text)


@pytest.mark.filterwarnings("ignore:no registered tool")  # It calls only some of the steps.
async def test_a_signature_is_for_one_key_edit_run_and_record(stored):
    a = stored.simple("a")
    async with stored.run("twin", **WORK) as twin, stored.run(**WORK) as run:
        await run.checkpoint("k"), await twin.checkpoint("k")
        message = await run.consent_message(BACK)
        signature = SCHOOL.sign(message)
        for handle, checkpoint, consent in [
            (run, "start", PARENT.sign(message)),
            (run, "k", signature),
            (twin, "start", signature),
        ]:
            with pytest.raises(InvalidEdit, match="consent"):
                await handle.restore(checkpoint, consent=consent)
        await run.restore("start", consent=[PARENT, signature])
        with pytest.raises(InvalidEdit, match="record has changed"):
            await run.restore("start", consent=signature)
        signature = SCHOOL.sign(await run.consent_message(BACK))
        await a()
        with pytest.raises(InvalidEdit, match="record has changed"):
            await run.restore("start", consent=signature)
        await run.restore("start", consent=SCHOOL)


async def test_a_signature_is_void_for_an_equal_run_in_another_store(ashop, tmp_path):
    async with ashop.run(**WORK) as run, ashop.other(tmp_path / "b.db").run(**WORK) as other:
        with pytest.raises(InvalidEdit):
            await other.restore("start", consent=SCHOOL.sign(await run.consent_message(BACK)))


async def test_another_process_signs_with_a_saved_key(ashop, tmp_path):
    SCHOOL.save(tmp_path / "school.pem")
    signer = """
        import sys
        from onceward import Authority
        print(Authority.load("school.pem").sign(sys.argv[1].encode()).hex())
        """
    async with ashop.run(**WORK) as run:
        signed = program(tmp_path, signer, (await run.consent_message(BACK)).decode())
    await ashop.restart()
    async with ashop.run() as run:
        await run.restore("start", consent=bytes.fromhex(signed.stdout))
        assert await kinds(run) == ["start", "restore_replace"]


@pytest.mark.filterwarnings("ignore:no registered tool")  # It calls only some of the steps.
async def test_each_result_takes_its_own_authority_and_copies_inherit_it(shop):
    a, b = shop.several("a b")
    rules = {"gift": Rule(left="wrap", right="post", authority=PARENT.public())}
    async with shop.run(**WORK, rules=rules) as run:
        fork = await run.fork_choice("gift")
        for alone in SCHOOL, PARENT:
            with pytest.raises(InvalidEdit, match="consent"):
                await run.merge_select(fork, fork.left, consent=alone)
        await run.merge_select(fork, fork.left, consent=[SCHOOL, PARENT])
        await a(), await b()
        await run.restore(await run.checkpoint(), consent=PARENT)
        copies = await run.fork_choice()
        with pytest.raises(InvalidEdit, match="'parent'"):
            await run.merge_select(copies, copies.left, consent=[SCHOOL, True])
        await run.merge_select(copies, copies.left, consent=PARENT)


async def test_an_extension_is_signed_for_its_contents(shop):
    a, _ = shop.several("a b")
    async with shop.run(**WORK, policy=at_most(1, a)) as run:
        signature = SCHOOL.sign(await run.consent_message(edits.Extend(policy=at_most(2, a))))
        with pytest.raises(InvalidEdit, match="extending the run"):
            await run.extend(policy=at_most(3, a), consent=signature)
        for _ in range(2):
            await run.extend(policy=at_most(2, a), consent=signature)
        assert await kinds(run) == ["start", "extend"]
        with pytest.raises(InvalidEdit, match="no authority's signature"):
            await run.consent_message(edits.ForkChoice())


async def test_reopening_with_another_authority_does_not_change_it(shop):
    async with shop.run(**WORK):
        pass
    with pytest.warns(UserWarning, match="authority"):
        async with shop.run(authority=PARENT) as run:
            with pytest.raises(InvalidEdit, match="'school'"):
                await run.restore("start", consent=PARENT)


async def test_a_program_that_asks_for_signatures_can_be_run_again(shop):
    rules = {"split": Rule(left="a", right="b")}
    for _ in range(2):
        async with shop.run(rules=rules, authority=SCHOOL.public()) as run:
            fork = await run.fork_choice("split", name="split")
            message = await run.consent_message(edits.MergeSelect(fork, fork.right))
            await run.merge_select(fork, fork.right, consent=SCHOOL.sign(message))
            assert await kinds(run) == ["start", "fork_choice", "merge_select"]
    assert signing.sign(SCHOOL, message)["edit"] == "nothing"
    with pytest.raises(InvalidEdit, match="consent"):
        await run.restore("start", consent=SCHOOL.sign(message))
