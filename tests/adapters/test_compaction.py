"""A framework's own compaction is no restart, and hides none."""

import pytest
from agent_framework import (
    AgentSession,
    CompactionProvider,
    InMemoryHistoryProvider,
    SlidingWindowStrategy,
    SummarizationStrategy,
)
from pydantic_ai.capabilities import AbstractCapability, CompactionResult

from onceward.adapters import anthropic, openai
from onceward.adapters.agent_framework import OncewardMiddleware
from tests.adapters import scripted
from tests.adapters.anthropic_kit import said, text, use, user
from tests.adapters.counter import kinds, shop
from tests.adapters.drivers import agent_framework
from tests.adapters.scripted import agents, call, parts, pydantic_ai


@pytest.fixture
def tools(proxy, effects):
    return shop(effects, proxy)


@pytest.mark.parametrize("kind", [scripted.Responses, scripted.Agents])
async def test_openais_compaction_item(kind, tools, proxy, effects):
    agent = kind(tools, proxy, run_id="r")
    await agent.say([], call("buy"), call("send", text="hi"))
    kept = [{"role": "user", "content": "go"}, {"role": "assistant", "content": "done"}]
    compacted = [*kept, {"type": "compaction", "id": "cmp_1", "encrypted_content": "abc"}]
    for expected in "ran", "Already done":  # The request is tried again.
        talk = await agent.say(compacted, call("send", text="hi"), call("buy"))
        assert kinds(talk.replies) == [expected] * 2
    assert len(effects) == 4


def test_openais_compaction_within_a_whole_history_hides_no_restart(tools, proxy, effects):
    dispatch = openai.Dispatcher(proxy, tools, run_id="r").dispatch
    for attempt in "ab":
        marker = {"type": "compaction", "encrypted_content": attempt}
        start = [user("Hello."), {"role": "assistant", "content": "Yes?"}, user("One.")]
        dispatch([*start, marker, *scripted.response([call("buy")])["output"]])
    assert len(effects) == 1


async def test_the_agents_sdks_nested_handoff_history(tools, proxy, effects):
    wrapped = scripted.OncewardTools(proxy, run_id="r").wrap(tools)
    second = agents.Agent("second", tools=wrapped, model=scripted.agents_model())
    model = scripted.agents_model(call("buy"), call("transfer_to_second"))
    first = agents.Agent("first", tools=wrapped, handoffs=[second], model=model)
    config = agents.RunConfig(nest_handoff_history=True)
    history = (await agents.Runner.run(first, "One.", run_config=config)).to_input_list(
        mode="normalized"
    )
    assert not any(each.get("type") == "function_call" for each in history)
    second.model = scripted.agents_model(call("buy"))
    await agents.Runner.run(second, [*history, user("Another.")])
    assert len(effects) == 2


@pytest.mark.parametrize(("content", "bought"), [("One cup so far.", 2), (None, 1)])
def test_anthropics_compaction_block(content, bought, tools, proxy, effects):
    dispatch = anthropic.Dispatcher(proxy, tools, run_id="r").dispatch
    dispatch([user("One."), said(use("buy"))])
    for _ in range(2):
        dispatch(
            [said({"type": "compaction", "content": content}), user("More."), said(use("buy"))]
        )
    assert len(effects) == bought


@pytest.mark.parametrize("earlier", [[], [user("Hello."), said(text("Yes?"))]])
def test_anthropics_block_within_a_whole_history_hides_no_restart(earlier, tools, proxy, effects):
    dispatch = anthropic.Dispatcher(proxy, tools, run_id="r").dispatch
    for attempt in "ab":
        marker = {"type": "compaction", "content": attempt}
        dispatch([*earlier, user("One."), said(marker, use("buy"))])
    assert len(effects) == 1


@pytest.mark.parametrize("calls_at_once", [False, True])
def test_anthropics_block_after_a_kept_message_of_the_user(calls_at_once, tools, proxy, effects):
    dispatch = anthropic.Dispatcher(proxy, tools, run_id="r").dispatch
    dispatch([user("One."), said(use("buy"))])
    for attempt in "ab":  # The request is tried again.
        marker = {"type": "compaction", "content": attempt}
        later = [said(marker, text("Noon.")), user("More."), said(use("buy"))]
        dispatch([user("The time?"), *([said(marker, use("buy"))] if calls_at_once else later)])
        assert len(effects) == 2


def test_anthropics_block_after_kept_results(tools, proxy, effects):
    dispatch = anthropic.Dispatcher(proxy, tools, run_id="r").dispatch
    results = dispatch([user("Two."), said(use("buy"))])
    dispatch([*results, said({"type": "compaction", "content": "One so far."}, use("buy"))])
    assert len(effects) == 2


class Summarises(AbstractCapability):
    """Before each of these steps of a run, it replaces all but the latest request."""

    def __init__(self, *steps):
        self.steps = steps

    async def before_model_request(self, ctx, request):
        if ctx.run_step in self.steps and len(ctx.messages) > 1:
            ctx.request_compaction()
        return request

    async def compact_history(self, ctx, request):
        part = parts.CompactionPart(content="Some coffee was bought.")
        kept = request.messages[-2:] if ctx.run_step > 1 else request.messages[-1:]
        messages = [parts.ModelRequest([part]), *kept]
        return CompactionResult(messages=messages, part=part, handler="test")


def summarising(tools, proxy, *steps):
    def look() -> str:
        return "found"

    talker = scripted.Pydantic([])
    capabilities = [scripted.Onceward(proxy, run_id="r"), Summarises(*steps)]
    talker.agent = pydantic_ai.Agent(tools=[*tools, look], capabilities=capabilities)
    return talker


async def test_pydantic_ai_compacts_before_each_message(tools, proxy, effects):
    agent, history = summarising(tools, proxy, 1), []
    for _ in range(3):
        before, talk = history, await agent.say(history, call("send", text="hi"), call("buy"))
        history = talk.history
        assert kinds(talk.replies[-2:]) == ["ran"] * 2
    assert len(scripted.pydantic_results(history)) == 2
    await agent.say(before, call("send", text="hi"), call("buy"))
    assert len(effects) == 6


async def test_pydantic_ai_compacts_within_a_run_that_then_starts_over(tools, proxy, effects):
    agent = summarising(tools, proxy, 3, 5)
    for _ in range(2):
        script = [call(name) for name in ("look", "look", "buy", "look", "look", "buy")]
        assert len(scripted.pydantic_results((await agent.say([], *script)).history)) < 6
        assert len(effects) == 2


async def test_pydantic_ai_goes_on_from_a_history_that_was_compacted_earlier(tools, proxy, effects):
    agent = summarising(tools, proxy, 1)
    talk = await agent.say((await agent.say([], call("buy"))).history)
    assert not scripted.pydantic_results(talk.history)
    for _ in range(2):
        await summarising(tools, proxy).say(talk.history, call("buy"))
    assert len(effects) == 2


@pytest.mark.parametrize("how", ["window", "summary", "summary, with the rest deleted"])
async def test_agent_frameworks_provider_skips_what_was_compacted(how, tools, proxy, effects):
    summaries = SummarizationStrategy(
        client=agent_framework.Scripted(), target_count=1, threshold=0
    )
    strategy = SlidingWindowStrategy(keep_last_groups=1) if how == "window" else summaries
    history = InMemoryHistoryProvider(skip_excluded=True)
    providers = [CompactionProvider(after_strategy=strategy), history]
    clerk = agent_framework.agent(tools, OncewardMiddleware(proxy), context_providers=providers)
    session, buy = AgentSession(session_id="r"), agent_framework.call("buy")
    for number in range(3):
        before = agent_framework.saved(session)
        assert kinds(await agent_framework.say(clerk, session, buy, text=str(number))) == ["ran"]
        state = session.state[history.source_id]
        shown = await history.get_messages("r", state=state)
        assert all(each.role != "tool" for each in shown)
        if "deleted" in how:
            state["messages"] = shown
    await agent_framework.say(clerk, agent_framework.brought_back(before), buy, text="2")
    assert len(effects) == 3
