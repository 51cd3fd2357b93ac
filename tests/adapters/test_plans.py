"""Each adapter's agent inside plans: held calls, keeping one plan, and running it all again."""

import asyncio
import functools
import inspect
from concurrent.futures import ThreadPoolExecutor

import pytest

from onceward import Proxy
from tests.adapters import talkers as t

TALKERS = [
    *(t.LangChain, t.LangGraph, t.Pydantic, t.Agents, t.Adk, t.AgentFramework),
    *(t.OpenAI, t.Anthropic, t.AnthropicRunner, t.AnthropicAsyncRunner, t.LlamaIndex),
]
SEATS = ["1A", "9C"]

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:inspect")


def like(function, talker, *, is_async, takes_context):
    """The function as a sync or async tool, which may also take the framework's context."""
    name = "tool_context" if talker is t.Adk else "ctx"
    takes_context = takes_context and talker.context

    def blocking(*args, **kwargs):
        given = signature.bind(*args, **kwargs).arguments
        assert not takes_context or given.pop(name) is not None
        return function(**given)

    async def awaited(*args, **kwargs):
        await asyncio.sleep(0)
        return blocking(*args, **kwargs)

    signature = inspect.signature(function)
    tool = functools.wraps(function)(awaited if is_async else blocking)
    del tool.__wrapped__
    if takes_context:
        first = inspect.Parameter(
            name, inspect.Parameter.POSITIONAL_OR_KEYWORD, annotation=talker.context
        )
        signature = signature.replace(parameters=[first, *signature.parameters.values()])
        tool.__annotations__ = {name: talker.context, **function.__annotations__}
    tool.__signature__ = signature
    return tool


def agents_for(talker, proxy, effects, is_async, options):
    """One agent for each plan. Of each pair of tools, one is decorated and one is in `tools=`."""

    def hold(seat: str) -> str:
        """Hold a seat."""
        effects.append(f"hold {seat}")
        return "ok"

    def meal(seat: str) -> str:
        """Order a meal."""
        effects.append(f"meal {seat}")
        return "ok"

    def charge(seat: str) -> str:
        """Charge for a seat."""
        effects.append(f"charge {seat}")
        return "charged"

    def mail(seat: str) -> str:
        """Confirm a seat."""
        effects.append(f"mail {seat}")
        return "mailed"

    def pay(seat: str) -> str:
        """Pay the airport."""
        effects.append(f"pay {seat}")
        return "paid"

    def tip(seat: str) -> str:
        """Tip the crew."""
        effects.append(f"tip {seat}")
        return "tipped"

    def undo(seat):
        effects.append(f"undo {seat}")

    can_await = {t.AnthropicRunner: False, t.AnthropicAsyncRunner: True}.get(talker, is_async)
    plain = functools.partial(like, talker=talker, is_async=can_await and talker is not t.LangChain)
    functions = [
        proxy.once(plain(hold, takes_context=True), key="seat", undo=undo),
        plain(meal, takes_context=False),
        proxy.once(plain(charge, takes_context=False), key="seat"),
        plain(mail, takes_context=False),
        proxy.when_meant(plain(pay, takes_context=True)),
        plain(tip, takes_context=True),
    ]
    named = {
        "meal": proxy.once(key="seat", undo=undo),
        "mail": proxy.when_meant,
        "tip": proxy.every_time,
    }
    return [talker(functions, proxy, tools=named, **options) for _ in SEATS]


async def play(agent, plan):
    names = ["hold", "meal", "charge", "mail", "pay", "tip"]
    with plan:
        return await agent.say(None, "Book.", *((n, {"seat": SEATS[plan.index]}) for n in names))


async def on_tasks(proxy, agents):
    async with proxy.run("trip") as run:
        plans = await run.plans(2, name="seats")
        return await asyncio.gather(*map(play, agents, plans)), await plans.keep(1)


def on_threads(proxy, agents):
    """Each agent's loop has closed by the time that its plan is kept."""
    with proxy.run("trip") as run, ThreadPoolExecutor(2) as pool:
        plans = run.plans(2, name="seats")
        return list(pool.map(asyncio.run, map(play, agents, plans))), plans.keep(1)


@pytest.mark.parametrize(
    ("is_async", "options"),
    [(False, {"run_id": "own"}), (True, {"turn": lambda _: "message 1"})],
    ids=["threads", "tasks"],
)
@pytest.mark.parametrize("talker", TALKERS)
def test_agents_try_plans_and_one_is_kept_once(tmp_path, effects, talker, is_async, options):
    for is_rerun in (False, True):
        with Proxy(tmp_path / "store.db") as proxy:
            agents = agents_for(talker, proxy, effects, is_async, options)
            said, done = (
                asyncio.run(on_tasks(proxy, agents)) if is_async else on_threads(proxy, agents)
            )
            assert [each.id for each in proxy.runs()] == ["trip"]
        for replies in (each.replies for each in said):
            assert len(replies) == 6 and not any(each.is_error for each in replies), replies
            assert all(
                each.kind in (None, "replayed" if is_rerun else "sent") for each in replies[:2]
            )
            assert all(
                r.text.startswith("Held: ") and r.kind in (None, "held") for r in replies[2:]
            )
        assert [each.result for each in done.sent] == ["charged", "mailed", "paid", "tipped"]
        assert len(done.undone) == 2 and not (done.owed or done.failed)
        assert sorted(effects[:4]) == ["hold 1A", "hold 9C", "meal 1A", "meal 9C"]
        assert effects[4:] == ["charge 9C", "mail 9C", "pay 9C", "tip 9C", "undo 1A", "undo 1A"]
