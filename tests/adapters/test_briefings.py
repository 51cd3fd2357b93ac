"""Each adapter tells its model what a rewind has taken from the history."""

import pytest
from google.adk.agents import ParallelAgent
from langchain.agents.middleware import dynamic_prompt
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import END, START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode

from onceward.adapters import adk, anthropic, generic, langchain, openai
from onceward.adapters._shared.briefing import without_briefing
from tests.adapters import anthropic_kit, langchain_kit, scripted
from tests.adapters import talkers as t
from tests.adapters.drivers import adk as adk_kit
from tests.adapters.scripted import agents
from tests.adapters.scripted import pydantic_ai as ai

TALKERS = [
    *(t.LangChain, t.LangChainAsync, t.LangChainUnsaved, t.LangGraph, t.Pydantic, t.Adk),
    *(t.Agents, t.AgentsLinked, t.AgentsResumed),
    *(t.AgentFramework, t.AgentFrameworkLinked, t.AgentFrameworkPerCall),
    *(t.OpenAI, t.Anthropic, t.AnthropicRunner),
]
NOTE = "Note from the system"


@pytest.fixture
def mail(proxy, effects):
    @proxy.when_meant
    def mail(words: str) -> str:
        """Send a mail."""
        effects.append(words)
        return f"mail {len(effects)}"

    return mail


def mails(words):
    return "mail", {"words": words}


def is_briefed(said):
    return [NOTE in each for each in said.requests]


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize("talker", TALKERS)
async def test_an_edit_goes_through_and_a_regeneration_does_not(
    proxy, mail, effects, talker, is_first
):
    agent, start = talker([mail], proxy, brief=True, run_id="r"), None
    if not is_first:
        start = (await agent.say(None, "Greet.", mails("hello"))).point
        effects.clear()
    assert is_briefed(await agent.say(start, "Offer 1.", mails("one"))) == [False, False]

    again = await agent.say(start, "Offer 1.", mails("1"))
    assert "may be refused" in again.requests[0] and again.replies[0].text.startswith("Refused")

    edited = await agent.say(start, "Offer 2.", mails("two"), mails("more"))
    assert "mail(words='one') returned 'mail 1'" in edited.requests[0]
    assert [each.count(NOTE) for each in edited.requests] == [1, 1, 1]
    assert NOTE not in edited.stored and effects == ["one", "two", "more"]

    equal = await agent.say(start, "Offer all.", *map(mails, effects))
    openings = [each.text.partition(":")[0] for each in equal.replies]
    assert openings == ["Not run", "Not run", "Already done"]  # The older results are out of date.
    assert is_briefed(equal) == [True, True, True, talker is t.AnthropicRunner]

    assert is_briefed(await agent.say(equal.point, "Next.", mails("next"))) == [False, False]
    assert effects == ["one", "two", "more", "next"]


async def a_briefing(proxy, mail):
    agent = t.OpenAI([mail], proxy, run_id="another")
    await agent.say(None, "Go.", mails("elsewhere"))
    return agent.dispatcher.briefing([])


@pytest.mark.parametrize(
    "talker",
    [
        t.LangChain,
        t.LangChainUnsaved,
        t.Pydantic,
        t.Adk,
        t.Agents,
        t.AgentFramework,
        t.OpenAI,
        t.Anthropic,
    ],
)
async def test_a_briefing_in_the_history_is_not_the_user(proxy, mail, effects, talker):
    text, agent = await a_briefing(proxy, mail), talker([mail], proxy, brief=True, run_id="r")
    start = (await agent.say(None, "Greet.", mails("hello"))).point
    await agent.say(start, "Offer.", mails("one"))
    for said, beside in [
        ("Offer.", ("user", text)),
        ("Offer.", ("system", text)),
        (f"Offer.\n\n{text}", None),
        (f"{text}\nOffer.", None),
    ]:
        again = await agent.say(start, said, mails("1"), beside=beside)
        assert again.replies[0].text.startswith("Refused")
    edited = await agent.say(start, "Offer 2.", mails("two"), beside=("user", text))
    alone = await agent.say(edited.point, text, mails("two"))
    assert alone.replies[0].text.startswith("Already done")
    assert effects == ["elsewhere", "hello", "one", "two"]


async def test_only_a_whole_briefing_is_taken_out_of_a_message(proxy, mail):
    text = await a_briefing(proxy, mail)
    assert without_briefing(text[:-5]) == text[:-5]
    parts = [{"type": "text", "text": "Go."}, {"type": "image"}]
    assert without_briefing([{"type": "text", "text": text}, *parts]) == parts


def test_an_adapter_that_cannot_brief_names_the_way(proxy, mail):
    for make in (openai.Dispatcher, anthropic.Dispatcher):
        with pytest.raises(ValueError, match=r"dispatcher\.briefing\(history\)"):
            make(proxy, [mail], brief=True)
    with pytest.raises(ValueError, match=r"Adapter\.turn"):
        generic.OncewardTools(proxy, brief=True)
    guard = langchain.OncewardMiddleware(proxy, brief=True)
    with pytest.raises(ValueError, match=r"briefing\(state\)"):
        guard.tool_node([mail])
    with pytest.raises(RuntimeError, match="inside the graph"):
        guard.briefing([])
    model = langchain_kit.Scripted(turns=[langchain_kit.call("mail", words="one")])
    graph = langchain_kit.hand_built(model, ToolNode([mail], wrap_tool_call=guard.wrap_tool_call))
    with pytest.warns(UserWarning, match=r"briefing\(state\)"):
        graph.compile().invoke(langchain_kit.user(), langchain_kit.THREAD)


def test_a_later_middleware_that_writes_the_prompt_leaves_the_briefing(proxy, mail, effects):
    guard = langchain.OncewardMiddleware(
        proxy, brief=True, run_id=lambda r: r.runtime.config["metadata"]["run"]
    )
    model = t.NotingModel(turns=[], requests=[], fresh_ids=True)
    around = [guard, dynamic_prompt(lambda request: "Help.")]
    agent = langchain_kit.Agent([mail], guard, saver=None, around=around, model=model)
    for words in ("one", "two"):
        agent.run(words, langchain_kit.call("mail", words=words), config={"metadata": {"run": "r"}})
    assert model.requests[-1].startswith(f"Help.\n{NOTE}") and effects == ["one", "two"]


async def test_pydantic_ai_gives_the_text_for_a_history(proxy, mail, effects):
    agent = t.Pydantic([mail], proxy)
    start = (await agent.say(None, "Greet.", mails("hello"))).point
    await agent.say(start, "Offer 1.", mails("one"))
    new = ai.ModelRequest([ai.UserPromptPart("Offer 2.")])
    assert "'one'" in await agent.once.abriefing([*start, new])
    await agent.say(start, "Offer 2.", mails("two"))
    assert effects == ["hello", "one", "two"]
    with pytest.raises(ValueError, match="run_id="):
        agent.once.briefing([new])
    with pytest.raises(TypeError, match="brief=True"):
        scripted.Onceward(proxy, turn=lambda ctx: ctx.deps).briefing(start)


async def test_the_agents_sdk_keeps_the_programs_filter_and_briefs_no_inner_agent(proxy, mail):
    outer = t.Agents([mail], proxy, brief=True, run_id="r")
    await outer.say(None, "Offer 1.", mails("one"))
    asked = []

    class Noting(agents.AgentHooks):
        async def on_llm_start(self, context, agent, system_prompt, input_items):
            asked.append((agent.name, system_prompt.startswith("Own."), NOTE in system_prompt))

    def own(about):
        return agents.run.ModelInputData(about.model_data.input, "Own.")

    inner = agents.Agent("inner", model=scripted.agents_model(), hooks=Noting())
    model = scripted.agents_model(scripted.call("ask", input="Hm?"))
    tools = [*outer.tools, inner.as_tool("ask", "Ask.")]
    config = agents.RunConfig(call_model_input_filter=own)
    agent = agents.Agent("outer", tools=tools, model=model, hooks=Noting())
    await agents.Runner.run(agent, "Offer 2.", run_config=config)
    assert asked == [("outer", True, True), ("inner", True, False), ("outer", True, True)]
    assert config.call_model_input_filter is own


def test_openai_briefs_a_history_that_the_server_holds(proxy, mail):
    dispatcher = openai.Dispatcher(proxy, [mail])

    def exchange(previous, words):
        made = scripted.response([scripted.call("mail", words=words)], previous)
        for each in (made, answer := scripted.response([], made["id"])):
            dispatcher.dispatch(each, run_id="r")
        return answer

    first = exchange(None, "hello")
    second = exchange(first["id"], "one")
    assert dispatcher.briefing(second, run_id="r") is None
    text = dispatcher.briefing(first, run_id="r")
    assert "'one'" in text and "'hello'" not in text
    assert "'hello'" in dispatcher.briefing([], run_id="r")


def test_anthropic_briefs_a_thread(proxy, mail, effects):
    dispatcher = anthropic.Dispatcher(proxy, [mail], run_id="r")

    def exchange(previous, words):
        new, texts = [anthropic_kit.user(words)], []
        for step, block in enumerate(
            [anthropic_kit.use("mail", words=words), anthropic_kit.text("Done.")]
        ):
            thread = {"type": "continue", "previous_message_id": previous}
            texts.append(dispatcher.briefing(new, thread=thread))
            reply = anthropic_kit.said(block) | {"id": (previous := f"{words} {step}")}
            new = dispatcher.dispatch([*new, reply], thread=thread)
        return previous, texts[0]

    first, _ = exchange(None, "hello")
    assert exchange(first, "one")[1] is None
    assert "'one'" in exchange(first, "two")[1]
    assert effects == ["hello", "one", "two"]


def test_parallel_subgraphs_are_told_of_a_rewind_and_not_of_each_other(proxy, mail, effects):
    guard, graph = langchain.OncewardMiddleware(proxy, brief=True), StateGraph(MessagesState)
    models = {name: t.NotingModel(turns=[], requests=[], fresh_ids=True) for name in "ab"}
    for name, model in models.items():
        inner = langchain_kit.Agent([mail], guard, saver=None, model=model).graph
        graph.add_node(name, inner).add_edge(START, name)
    graph = graph.compile(checkpointer=InMemorySaver())
    start = graph.update_state(langchain_kit.THREAD, None, END)
    for number in (1, 2):
        for name, model in models.items():
            model.turns[:] = [langchain_kit.call("mail", words=f"{name}{number}")]
            model.requests.clear()
        graph.invoke(langchain_kit.user(f"Offer {number}."), start)
        for model in models.values():
            assert is_briefed(model) == [number == 2] * 2
            assert not any("2')" in each for each in model.requests)
    assert sorted(effects) == ["a1", "a2", "b1", "b2"]


@pytest.mark.filterwarnings("ignore:ParallelAgent is deprecated")
async def test_parallel_agents_are_told_of_a_rewind_and_not_of_each_other(proxy, mail, effects):
    asked = []

    def note(callback_context, llm_request):
        asked.append(llm_request.config.system_instruction)

    team = [adk_kit.agent([mail], name, before_model_callback=note) for name in "ab"]
    root = ParallelAgent(name="team", sub_agents=team)
    chat = adk_kit.Chat(root, adk.OncewardPlugin(proxy, brief=True))
    for number in (1, 2):
        for each in team:
            each.model.steps[:] = [adk_kit.call("mail", words=f"{each.name}{number}")]
        asked.clear()
        await chat.say(text=f"Offer {number}.")
        assert [NOTE in each for each in asked] == [number == 2] * 4
        assert not any("2')" in each for each in asked)
        await chat.rewind()
    assert sorted(effects) == ["a1", "a2", "b1", "b2"]
