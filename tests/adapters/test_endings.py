"""Whether a run ended on a tool's result is noted at the time, whichever agent reads it later."""

import contextlib

import pytest
from google.adk.agents import LoopAgent, SequentialAgent
from google.adk.tools import exit_loop
from langchain.agents import create_agent
from langchain.agents.middleware import before_model
from langchain.tools import ToolRuntime
from langchain_core.messages import ToolMessage
from langchain_core.tools import tool
from langgraph.graph import END, START, MessagesState, StateGraph
from langgraph.types import Command

from onceward.adapters.adk import OncewardPlugin
from onceward.adapters.langchain import OncewardMiddleware
from tests.adapters import langchain_kit as lc
from tests.adapters import scripted
from tests.adapters.counter import shop
from tests.adapters.drivers import adk


@lc.MODES
def test_langchains_jump_to_the_end(mode, proxy):
    @before_model(can_jump_to=["end"])
    def stop(state, runtime):
        return {"jump_to": "end"} if state["messages"][-1].type == "tool" else None

    email, emails = lc.mailer(proxy, repeat="auto")
    agent = lc.Agent([email], None, mode=mode, around=[stop, OncewardMiddleware(proxy)])
    agent.run("go", lc.ANN)
    assert len(lc.replies(agent.run("again", lc.ANN))) == len(emails) == 2


@pytest.mark.parametrize(("was_direct", "sent"), [(True, 2), (False, 1)])
def test_langchains_earlier_agent_decides(was_direct, sent, proxy):
    email, emails = lc.mailer(proxy, repeat="auto")
    saver = lc.InMemorySaver()
    first, second = (
        lc.Agent([tool(return_direct=each)(email)], OncewardMiddleware(proxy), saver=saver)
        for each in (was_direct, not was_direct)
    )
    with contextlib.suppress(ValueError):
        first.run("go", lc.ANN, ValueError())
    second.run("again", lc.ANN)
    assert len(emails) == sent


def graph_of(model, node):
    graph = StateGraph(MessagesState).add_node("tools", node).add_edge(START, "model")
    graph.add_node("model", lambda state: {"messages": [model.invoke(state["messages"])]})
    return graph.add_conditional_edges(
        "model", lambda state: "tools" if state["messages"][-1].tool_calls else END
    )


@pytest.mark.parametrize(("is_own_graph", "sent"), [(True, 2), (False, 1)])
def test_langchains_command_to_end(is_own_graph, sent, proxy):
    @tool
    def leave(runtime: ToolRuntime) -> Command:
        """Leave."""
        reply = ToolMessage("Bye.", tool_call_id=runtime.tool_call_id)
        return Command(goto=END, update={"messages": [reply]})

    email, emails = lc.mailer(proxy, repeat="auto")
    agent, guard, saver = lc.Agent([], None), OncewardMiddleware(proxy), lc.InMemorySaver()
    if is_own_graph:
        graph = graph_of(agent.model, guard.tool_node([email, leave]))
        agent.graph = graph.compile(checkpointer=saver)
    else:  # It goes on to its model, which is down.
        tools = [email, leave]
        agent.graph = create_agent(agent.model, tools, middleware=[guard], checkpointer=saver)
    for words in "go", "again":
        with contextlib.suppress(ValueError):
            agent.run(words, [lc.ANN, lc.call("leave")], ValueError())
    assert len(emails) == sent


def down(state):
    raise ValueError("down")


ROUTES = {
    "edge": lambda graph: graph.add_edge("tools", END),
    "condition": lambda graph: graph.add_conditional_edges("tools", lambda _: END),
    "node": lambda graph: graph.add_node("log", lambda _: {}).add_edge("tools", "log"),
    "failing node": lambda graph: graph.add_node(down).add_edge("tools", "down"),
    "failing model": lambda graph: graph.add_edge("tools", "model"),
}


@pytest.mark.parametrize(
    ("mode", "durability"), [("invoke", "async"), ("ainvoke", "async"), ("invoke", "exit")]
)
@pytest.mark.parametrize("route", ROUTES)
def test_a_graphs_checkpoints_show_whether_it_finished(route, mode, durability, proxy):
    email, emails = lc.mailer(proxy, repeat="auto")
    agent = lc.Agent([], None, mode=mode)
    graph = ROUTES[route](graph_of(agent.model, OncewardMiddleware(proxy).tool_node([email])))
    agent.graph = graph.compile(checkpointer=lc.InMemorySaver())
    for words in "go", "again", "once more":
        with contextlib.suppress(ValueError):
            agent.run(words, lc.ANN, ValueError(), durability=durability)
    assert len(emails) == (1 if "failing" in route else 3)


@lc.MODES
@pytest.mark.parametrize(("route", "sent"), [("edge", 2), ("failing model", 1)])
def test_a_last_edge_is_seen_with_no_checkpointer(route, sent, mode, proxy):
    email, emails = lc.mailer(proxy, repeat="auto")
    agent, said = lc.Agent([], None, mode=mode), []
    graph = graph_of(agent.model, OncewardMiddleware(proxy).tool_node([email]))
    agent.graph = ROUTES[route](graph).compile()
    for words in "go", "again":
        said = agent.run({"messages": [*said, ("user", words)]}, lc.ANN)["messages"]
        said = said if route == "edge" else said[:-1]  # What a stream gave before the failure.
    assert len(emails) == sent


def test_a_tool_node_goes_on_after_return_direct(proxy):
    email, emails = lc.mailer(proxy, repeat="auto")
    agent = lc.Agent([], None)
    node = OncewardMiddleware(proxy).tool_node([tool(return_direct=True)(email)])
    graph = graph_of(agent.model, node)
    graph.add_node("remind", lambda _: {"messages": [("user", "Be brief.")]})
    graph.add_edge("tools", "remind").add_edge("remind", "model")
    agent.graph = graph.compile(checkpointer=lc.InMemorySaver())
    agent.run("go", lc.ANN, lc.ANN)
    assert len(emails) == 1


@pytest.mark.parametrize("has_session", [True, False])
async def test_the_agents_sdks_earlier_agent_decides(has_session, proxy, effects):
    offered, sdk = scripted.Agents(shop(effects, proxy), proxy, run_id="r").tools, scripted.agents
    session, history = sdk.SQLiteSession("r"), []
    for count, behavior in enumerate(["stop_on_first_tool", "run_llm_again"] * 2, 1):
        model = scripted.agents_model(scripted.call("send", text="hi"))
        agent = sdk.Agent("clerk", tools=offered, model=model, tool_use_behavior=behavior)
        asked = [{"role": "user", "content": str(count)}]
        if has_session:
            await sdk.Runner.run(agent, asked, session=session)
        else:
            history = (await sdk.Runner.run(agent, history + asked)).to_input_list()
        assert len(effects) == count
    session.close()


async def test_the_agents_sdks_failed_run_is_no_answer_to_an_agent_that_stops(proxy, effects):
    offered, sdk = scripted.Agents(shop(effects, proxy), proxy, run_id="r").tools, scripted.agents
    with contextlib.closing(sdk.SQLiteSession("r")) as session:
        for behavior in "run_llm_again", "stop_on_first_tool":
            model = scripted.agents_model(scripted.call("send", text="hi"))
            agent = sdk.Agent("clerk", tools=offered, model=model, tool_use_behavior=behavior)
            with contextlib.suppress(sdk.MaxTurnsExceeded):
                await sdk.Runner.run(agent, "Go", session=session, max_turns=1)
        kinds = [each.get("type") for each in await session.get_items()]
    assert (kinds.count("function_call_output"), len(effects)) == (2, 1)


async def test_the_agents_sdks_resumed_run_may_end_on_its_tool(proxy, effects):
    offered, sdk = scripted.Agents(shop(effects, proxy), proxy, run_id="r").tools, scripted.agents
    next(each for each in offered if each.name == "send").needs_approval, history = True, []
    for words in "go", "again":
        model = scripted.agents_model(scripted.call("send", text="hi"))
        agent = sdk.Agent("a", tools=offered, model=model, tool_use_behavior="stop_on_first_tool")
        paused = await sdk.Runner.run(agent, [*history, {"role": "user", "content": words}])
        state = await sdk.RunState.from_string(agent, paused.to_state().to_string())
        state.approve(state.get_interruptions()[0])
        history = (await sdk.Runner.run(agent, state)).to_input_list()
    assert len(effects) == 2


@pytest.mark.filterwarnings("ignore:.*deprecated in favor of Workflow")
@pytest.mark.parametrize("how", ["end_invocation", "skip_summarization"])
@pytest.mark.parametrize(
    ("around", "sent"), [("nothing", 2), ("sequence", 1), ("loop", 1), ("last round", 2)]
)
async def test_adks_agent_that_a_callback_ends(around, sent, how, proxy, effects):
    def end(tool, args, tool_context, tool_response):
        holder = tool_context._invocation_context if "end" in how else tool_context.actions
        setattr(holder, how, True)

    root = clerk = adk.agent(shop(effects, proxy))
    clerk.after_tool_callback, closer = end, adk.agent([], "closer")
    if around == "sequence":
        root = SequentialAgent(name="all", sub_agents=[clerk, closer])
    elif around != "nothing":
        root = LoopAgent(name="all", sub_agents=[clerk], max_iterations=2)
    chat, send = adk.Chat(root, OncewardPlugin(proxy)), adk.call("send", text="hi")
    for _ in range(2):
        clerk.model.steps[:] = (
            ["Wait.", send] if around == "last round" else [send, adk.ModelDown()]
        )
        closer.model.steps[:] = [adk.ModelDown()]
        with contextlib.suppress(adk.ModelDown):
            async for _ in chat.runner.run_async(**chat.ids, new_message=adk.content("user", "Go")):
                pass
    assert len(effects) == sent


@pytest.mark.filterwarnings("ignore:.*deprecated in favor of Workflow")
@pytest.mark.parametrize(("after", "sent"), [(None, 2), ("Done.", 2), (adk.ModelDown(), 1)])
async def test_adks_loop_that_is_left(after, sent, proxy, effects):
    clerk, closer = adk.agent([*shop(effects, proxy), exit_loop]), adk.agent([], "closer")
    steps = [LoopAgent(name="loop", sub_agents=[clerk]), *([closer] if after else [])]
    chat = adk.Chat(SequentialAgent(name="all", sub_agents=steps), OncewardPlugin(proxy))
    for _ in range(2):
        clerk.model.steps[:] = [adk.call("send", text="hi"), adk.call("exit_loop")]
        closer.model.steps[:] = [after]
        with contextlib.suppress(adk.ModelDown):
            async for _ in chat.runner.run_async(**chat.ids, new_message=adk.content("user", "Go")):
                pass
    assert len(effects) == sent
