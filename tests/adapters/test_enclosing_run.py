"""An adapter's options are never dropped in silence inside `proxy.run`."""

import pytest

from onceward import Authority, Rule, at_most, budget
from onceward.adapters.base import Adapter
from onceward.adapters.generic import OncewardTools

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def refund(proxy, effects):
    @proxy.once(key="order")
    def refund(order: str, cents: int = 5) -> None:
        effects.append(order)

    return refund


@pytest.mark.parametrize(
    "option",
    [
        {"policy": budget(100, "cents", "refund")},
        {"policy": at_most(1, "refund")},
        {"workflow": "refund"},
        {"rules": {"more": Rule(then="refund")}},
        {"authority": Authority.generate("finance")},
    ],
    ids=lambda option: next(iter(option)),
)
def test_what_the_run_lacks_draws_a_warning_and_what_it_holds_does_not(proxy, refund, option):
    wrapped = OncewardTools(proxy, **option).wrap(refund)
    with proxy.run("bare"), pytest.warns(UserWarning, match=f"Give {next(iter(option))}= to"):
        wrapped("1")
    with proxy.run("same", **{"workflow": refund} | option):
        wrapped("2")
    with proxy.run("same"):
        wrapped("2")
    with pytest.warns(UserWarning, match=next(iter(option))):
        OncewardTools(proxy, run_id="bare", **option).wrap(refund)("1")


def test_a_run_may_hold_more_than_the_adapters_policy(proxy, refund):
    ours = [budget(100, "cents", refund), at_most(5, refund)]
    with proxy.run("run", policy=[*ours, at_most(2, refund, per="order"), at_most(9, refund)]):
        assert OncewardTools(proxy, policy=ours).wrap(refund)("1") is None


@pytest.mark.parametrize("awaited", [False, True])
async def test_the_run_enters_the_adapters_scope(proxy, refund, effects, awaited):
    adapter = Adapter(proxy, scope=lambda tenant: tenant)

    async def tool():
        return refund("1")

    for id, tenant in enumerate("aba"):
        async with proxy.run(str(id)) as run:
            for _ in range(2):
                turn = adapter.turn(tenant, None)
                call = lambda: refund("1")  # noqa: E731
                answer = await turn.aanswer(None, tool) if awaited else turn.answer(None, call)
                assert not answer.refused
            assert [each.kind for each in await run.history()].count("scope") == 1
    assert effects == ["1", "1"]


@pytest.mark.parametrize(("scope", "cause"), [("b", "scope 'a'"), (lambda _: {}[0], "KeyError")])
def test_a_scope_that_cannot_be_entered_draws_a_warning(proxy, refund, scope, cause):
    with proxy.run("run", scope="a"), pytest.warns(UserWarning, match=f"will not apply.*{cause}"):
        OncewardTools(proxy, scope=scope).wrap(refund)("1")
