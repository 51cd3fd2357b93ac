"""The generic wrapper on LlamaIndex and on smolagents' `CodeAgent`, bare and governed."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pytest

from onceward import NotSent
from onceward.adapters.generic import OncewardTools
from onceward.testing import CrashTestFailed, crash_test
from tests.adapters.generic_kit import code_agent, code_run, llama_agent, llama_run

pytestmark = pytest.mark.filterwarnings(
    "ignore:Function .* has decorators other than", "ignore::pydantic.PydanticDeprecationWarning"
)

REFUND = ("refund", {"order": "A1", "cents": 500})
BUY = ("buy", {})


@dataclass
class Receipt:
    cents: int


@pytest.fixture
def refund(proxy, effects):
    @proxy.tool(key="order")
    def refund(order: str, cents: int) -> Receipt:
        """Refund an order.

        Args:
            order: Its number.
            cents: How much.
        """
        effects.append(order)
        return Receipt(cents)

    return refund


@pytest.fixture
def arefund(proxy, effects):
    @proxy.tool(key="order")
    async def refund(order: str, cents: int) -> Receipt:
        """Refund an order."""
        effects.append(order)
        return Receipt(cents)

    return refund


@pytest.fixture
def buy(proxy, effects):
    @proxy.tool(repeat=True)
    def buy() -> int:
        """Buy a coffee."""
        effects.append("cup")
        return effects.count("cup")

    return buy


@pytest.fixture
def email(effects):
    def email() -> str:
        """Send an email."""
        effects.append("email")
        return "sent"

    return email


@pytest.mark.parametrize("kind", ["refund", "arefund"])
async def test_llama_index_starts_over(proxy, effects, kind, request):
    refund = request.getfixturevalue(kind)
    bare = llama_agent([refund.__wrapped__])
    for _ in range(2):
        await llama_run(bare, [REFUND])
    assert effects == ["A1", "A1"]
    effects.clear()

    agent = llama_agent([OncewardTools(proxy, run_id="r").wrap(refund)])
    assert agent.tools[0].metadata.to_openai_tool() == bare.tools[0].metadata.to_openai_tool()
    (first,) = await llama_run(agent, [REFUND])
    again, changed = await llama_run(agent, [REFUND], [("refund", {"order": "A1", "cents": 9})])
    assert effects == ["A1"] and first.raw_output == Receipt(500)
    assert again.content.startswith("Already done") and not again.is_error
    assert changed.content.startswith("Refused") and changed.is_error


async def test_conversations_share_one_llama_index_agent(proxy, effects):
    both = threading.Barrier(2, timeout=30)

    @proxy.tool(repeat=True)
    def buy() -> str:
        both.wait()
        effects.append(proxy.current_run().id)
        return proxy.current_run().id

    agent = llama_agent([OncewardTools(proxy).wrap(buy)])

    async def chat(name):
        async with proxy.run(name):
            return [each.content.split("\n")[-1] for each in await llama_run(agent, [BUY], [BUY])]

    for _ in range(2):
        assert await asyncio.gather(chat("a"), chat("b")) == [["a", "a"], ["b", "b"]]
    assert sorted(effects) == ["a", "a", "b", "b"]


async def test_llama_indexs_context_can_name_the_run(proxy, effects):
    from llama_index.core.workflow import Context

    @proxy.tool(key="order", ignore="ctx")
    async def refund(ctx: Context, order: str, cents: int) -> str:
        effects.append(type(ctx))
        return "refunded"

    tools = OncewardTools(proxy, run_id=lambda call: call.arguments["order"])
    for _ in range(2):
        await llama_run(llama_agent([tools.wrap(refund)]), [REFUND])
    assert effects == [Context]


def test_the_crash_kit_on_llama_index(proxy, effects, buy, email):
    tools = OncewardTools(proxy)

    async def agent(*more):
        async with proxy.run("r"):
            await llama_run(llama_agent([tools.wrap(buy), tools.wrap(email)]), [BUY], *more)

    assert crash_test(agent, effects, timeout=20)["after-tool:buy#1"] == "finished"
    with pytest.raises(CrashTestFailed, match="just run email"):
        crash_test(lambda: agent([("email", {})]), effects, timeout=20)


def test_a_code_agent_rewrites_a_step_that_failed_after_its_effect(proxy, refund, effects):
    script = ["r = refund('A1', 500)\nprint(r.amount)", "print(refund('A1', 500).cents + 1)"]
    code_run(code_agent([refund.__wrapped__]), *script)
    assert effects == ["A1", "A1"]
    effects.clear()

    with proxy.run("r"):
        assert "outside any run" in code_run(code_agent([refund]), script[0])[0]

    tools = OncewardTools(proxy, for_code=True)
    agent = code_agent([tools.wrap(refund)])
    with proxy.run("r"), tools.carry():
        assert "501" in code_run(agent, *script)[1]
    assert effects == ["A1"]


@pytest.mark.parametrize("for_code", [True, False])
def test_a_refusal_stops_the_generated_code(proxy, refund, buy, effects, for_code):
    tools = OncewardTools(proxy, run_id="r", for_code=for_code)
    agent = code_agent([tools.wrap(refund), tools.wrap(buy)])
    _, read = code_run(agent, "refund('A1', 500)", "refund('A1', 9)\nbuy()")
    assert "NoResult: Refused" in read and effects == ["A1"]


def test_one_code_agent_serves_requests_and_their_retries(proxy, effects):
    @proxy.tool(key="ticket", repeat="auto")
    def status(ticket: int, to: str) -> str:
        """Set a ticket's status.

        Args:
            ticket: Its number.
            to: The status.
        """
        effects.append(to)
        return to

    tools = OncewardTools(proxy, for_code=True)
    agent = code_agent([tools.wrap(status)])
    flip = "for to in ['open', 'closed', 'open']:\n    status(1, to)"
    for request, code in [("m1", flip), ("m1", flip), ("m2", flip), ("m2", "status(1, 'new')")]:
        with proxy.run("r", turn=request), tools.carry():
            (read,) = code_run(agent, code)
    assert effects == ["open", "closed", "open"] * 2 and "NoResult: Refused" in read


def test_the_pages_step_callback_replays_a_failed_step_and_says_so(proxy, buy, effects):
    notes = []
    tools = OncewardTools(proxy, for_code=True, on_replay=notes.append)

    def after_step(step):
        step.observations = "\n".join([step.observations or "", *notes])
        notes.clear()
        tools.new_attempt(keep=not step.error)

    agent = code_agent([tools.wrap(buy)], step_callbacks=[after_step])
    for _ in range(2):
        with proxy.run("r", turn="m1"), tools.carry():
            read = code_run(agent, "buy()", "buy()\n1 / 0", "print([buy(), buy()])", "buy()")
        assert "[2, 3]" in read[2] and "Already done" in read[2] and len(effects) == 4


@pytest.mark.parametrize("way", ["an object each", "no thread", "one object"])
def test_code_agents_that_overlap(proxy, effects, way):
    both = threading.Barrier(2, timeout=30)

    @proxy.tool(repeat=True)
    def buy(who: str) -> None:
        """Buy a coffee.

        Args:
            who: For whom.
        """
        effects.append((who, proxy.current_run().id))

    def meet() -> None:
        """Wait for the other conversation."""
        both.wait()

    shared = OncewardTools(proxy, for_code=True)
    shared_buy = shared.wrap(buy)

    def chat(name):
        tools = OncewardTools(proxy, for_code=True) if way == "an object each" else shared
        options = {"timeout_seconds": None} if way == "no thread" else {}
        wrapped = shared_buy if tools is shared else tools.wrap(buy)
        agent = code_agent([wrapped, meet], executor_kwargs=options)
        with proxy.run(name), tools.carry():
            return code_run(agent, "meet()", f"buy({name!r})", "meet()")[1]

    with ThreadPoolExecutor(2) as pool:
        if way == "one object":
            with pytest.warns(UserWarning, match="an OncewardTools each"):
                assert all("Refused" in read for read in pool.map(chat, "ab"))
        else:
            list(pool.map(chat, "ab"))
    assert sorted(effects) == ([] if way == "one object" else [("a", "a"), ("b", "b")])


def test_a_code_agents_retry_loop_gets_past_an_error_that_did_nothing(proxy, effects):
    busy = [NotSent("busy")]

    @proxy.tool(repeat=True)
    def buy() -> str:
        """Buy a coffee."""
        if busy:
            raise busy.pop()
        effects.append("cup")
        return "cup"

    code = "cup = None\nwhile not cup:\n try:\n  cup = buy()\n except Exception as e:\n  print(e)"
    agent = code_agent([OncewardTools(proxy, run_id="r", for_code=True).wrap(buy)])
    assert "Not sent: busy" in code_run(agent, code)[0]
    assert effects == ["cup"]


def test_the_crash_kit_on_a_code_agent(proxy, effects, buy, email):
    tools = OncewardTools(proxy, for_code=True)
    agent = code_agent([tools.wrap(buy), tools.wrap(email)])

    def serve(code):
        with proxy.run("r"), tools.carry():
            code_run(agent, code)

    assert crash_test(lambda: serve("buy(), buy()"), effects)["after-tool:buy#2"] == "finished"
    with pytest.raises(CrashTestFailed, match="just run email"):
        crash_test(lambda: serve("buy(), email()"), effects)
