"""The ADK plugin with several agents: transfers, agents as tools, parallel agents, workflows."""

import pytest
from google.adk.agents import LoopAgent, ParallelAgent, SequentialAgent
from google.adk.apps.app import EventsCompactionConfig
from google.adk.apps.llm_event_summarizer import LlmEventSummarizer
from google.adk.tools import FunctionTool
from google.adk.tools.agent_tool import AgentTool
from google.adk.workflow import START, JoinNode, Workflow

from onceward import Denied
from onceward.adapters.adk import OncewardPlugin
from tests.adapters.counter import kinds, shop
from tests.adapters.drivers.adk import Chat, ModelDown, Scripted, agent, call

BUY = call("buy")

pytestmark = pytest.mark.filterwarnings(r"ignore:\[EXPERIMENTAL\]", "ignore::DeprecationWarning")


@pytest.fixture
def tools(proxy, effects):
    return shop(effects, proxy)


def send(text):
    return call("send", text=text)


async def test_a_sub_agent_goes_on_with_the_same_conversation(tools, proxy, effects):
    billing = agent(tools, "billing")
    chat = Chat(agent(tools, sub_agents=[billing]), OncewardPlugin(proxy))
    for _ in range(2):
        billing.model.steps[:] = [BUY, send("two")]
        await chat.say(BUY, send("one"), call("transfer_to_agent", agent_name="billing"))
        assert len(effects) == 4
        await chat.rewind()


@pytest.mark.parametrize("way", ["AgentTool", "single_turn"])
async def test_an_agent_inside_a_tool_is_in_the_outer_run(way, tools, proxy, effects):
    if way == "AgentTool":
        inner = agent(tools, "inner")
        root = agent([AgentTool(inner), *tools])
    else:
        inner = agent(tools, "inner", mode="single_turn")
        root = agent(tools, sub_agents=[inner])
    chat = Chat(root, OncewardPlugin(proxy))

    async def delegate(text):
        inner.model.steps[:] = [BUY, BUY, send(text)]
        await chat.say(call("inner", request="Go."), BUY, text=text)
        return len(effects)

    assert [await delegate("one"), await delegate("two")] == [4, 8]
    await chat.rewind()
    assert await delegate("two") == 8


def side_by_side(way, *agents):
    if way == "Workflow":
        return Workflow(name="both", edges=[(START, agents, JoinNode(name="join"))])
    return ParallelAgent(name="both", sub_agents=list(agents))


@pytest.mark.parametrize("way", ["ParallelAgent", "Workflow"])
async def test_parallel_agents_lose_nothing_and_repeat_nothing(way, tools, proxy, effects):
    team = [agent(tools, name) for name in ("left", "right", "middle")]
    chat = Chat(side_by_side(way, *team), OncewardPlugin(proxy))

    async def work(round):
        for each in team:
            each.model.steps[:] = [send(f"{each.name} {round}"), BUY, BUY, send(f"{each.name} end")]
        return set(kinds(await chat.say(text=f"Round {round}.")))

    assert [await work(1), await work(2)] == [{"ran"}, {"ran"}] and len(effects) == 24
    await chat.rewind()
    assert await work(2) == {"Already done"} and len(effects) == 24


async def test_later_agents_have_seen_what_parallel_ones_did(tools, proxy, effects):
    left, right, last = (agent(tools, name) for name in ("left", "right", "last"))
    steps = SequentialAgent(name="steps", sub_agents=[side_by_side("", left, right), last])
    chat = Chat(LoopAgent(name="loop", sub_agents=[steps], max_iterations=2), OncewardPlugin(proxy))
    for each in left, right, last:
        each.model.steps[:] = [send(each.name), BUY, "Done.", send(f"{each.name} again"), BUY]
    assert kinds(await chat.say()) == ["ran"] * 12


async def test_an_error_on_a_branch_does_not_lose_its_earlier_results(tools, proxy, effects):
    left = agent(tools, "left", on_tool_error_callback=lambda **_: {"error": "Error"})
    chat = Chat(side_by_side("", left, agent(tools, "right")), OncewardPlugin(proxy))
    left.model.steps[:] = [BUY, call("pay", order="slow"), "Done.", BUY]
    assert kinds(await chat.say() + await chat.say()) == ["ran", "Error", "ran"]


async def test_parallel_agents_resume_where_they_stopped(tools, proxy, effects):
    left, right = agent(tools, "left"), agent(tools, "right")
    chat = Chat(side_by_side("", left, right), OncewardPlugin(proxy), resumable=True)
    failures = [ModelDown()]

    def dies(**_):
        if failures:
            raise failures.pop()

    left.model.steps[:], left.after_tool_callback = [BUY, BUY], dies
    with pytest.raises((ModelDown, ExceptionGroup)):
        await chat.say()
    assert kinds(await chat.resume()) == ["Already done", "ran"] and len(effects) == 2


async def test_a_workflows_tool_nodes_get_plain_results(proxy, effects):
    @proxy.tool(repeat="auto")
    def set_status(status: str) -> None:
        effects.append(status)

    @proxy.tool(key="order")
    def pay(order: str, cents: int) -> dict:
        effects.append(order)
        return {"paid": order}

    def gives(name, **output):
        def node():
            return output

        node.__name__ = name
        return node

    payment, read = {"order": "42", "cents": 1}, []

    def order():
        return dict(payment)

    def reads(node_input):
        read.append(node_input)

    chain = [START]
    for number, status in enumerate(["open", "closed", "open"]):
        setter = FunctionTool(set_status)
        setter.name = f"set_{number}"
        chain += [gives(f"gives_{number}", status=status), setter]
    flow = Workflow(name="flow", edges=[(*chain, order, FunctionTool(pay), reads)])
    chat = Chat(flow, OncewardPlugin(proxy))
    await chat.say()
    await chat.rewind()
    await chat.say()
    assert effects == ["open", "closed", "open", "42"] and read == [{"paid": "42"}] * 2
    payment["cents"] = 2
    with pytest.raises(Denied, match="Refused"):
        await chat.say()
    assert effects[4:] == ["open", "closed", "open"] and len(read) == 2


async def test_a_compacted_session_loses_no_call(tools, proxy, effects):
    summarizer = LlmEventSummarizer(llm=Scripted())
    config = EventsCompactionConfig(compaction_interval=1, overlap_size=0, summarizer=summarizer)
    chat = Chat(agent(tools), OncewardPlugin(proxy), events_compaction_config=config)
    for number in range(3):
        assert kinds(await chat.say(BUY, send(str(number)))) == ["ran", "ran"]
    assert "receipt 1" not in str(chat.root.model.requests[-1])
