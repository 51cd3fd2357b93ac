"""Each framework's agent behind one method, with what its scripted model was sent.

`await say(point, text, *calls)` goes on from a point, or from None, and the model makes each call
in a turn of its own. `beside=(role, briefing)` is a message ahead of the user's.
"""

import copy
import itertools
from typing import Any, NamedTuple

import agent_framework as maf
from anthropic import beta_async_tool, beta_tool
from google.adk.events import Event
from google.adk.tools.tool_context import ToolContext
from langchain_core import messages as lc
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import END, START, MessagesState, StateGraph
from langgraph.prebuilt import ToolRuntime, tools_condition

from onceward.adapters import adk, agent_framework, anthropic, generic, langchain, openai
from tests.adapters import anthropic_kit, generic_kit, langchain_kit, scripted
from tests.adapters.drivers import adk as adk_kit
from tests.adapters.drivers import agent_framework as maf_kit
from tests.adapters.drivers.openai import Chat
from tests.adapters.scripted import agents
from tests.adapters.scripted import pydantic_ai as ai

_ids = itertools.count()


class Reply(NamedTuple):
    text: str
    is_error: bool = False
    kind: str | None = None
    """None where the framework has no place for data."""


class Said(NamedTuple):
    point: Any
    replies: list[Reply]
    requests: list[str]
    stored: str


def kind_in(holder):
    return (holder or {}).get("onceward", {}).get("kind", "")


class Talker:
    context = None
    """The annotation of a parameter that the framework fills in."""
    is_async = True

    def __init__(self, functions, proxy, brief=False, **options):
        self.functions, self.proxy, self.brief, self.options = functions, proxy, brief, options
        self.set_up()

    def set_up(self):
        pass


class NotingModel(langchain_kit.Scripted):
    requests: list

    def _generate(self, messages, *args, **options):
        self.requests.append("\n".join(each.text for each in messages))
        return super()._generate(messages, *args, **options)


class LangChain(Talker):
    context, is_async, saves = ToolRuntime, False, True

    def set_up(self):
        self.model = NotingModel(turns=[], requests=[], fresh_ids=True)
        self.graph = self.build(InMemorySaver() if self.saves else None)
        thread = langchain_kit.THREAD
        self.start = self.graph.update_state(thread, None, END) if self.saves else []

    def build(self, saver):
        guard = langchain.OncewardMiddleware(self.proxy, brief=self.brief, **self.options)
        return langchain_kit.Agent(self.functions, guard, saver=saver, model=self.model).graph

    async def say(self, point, text, *calls, beside=None):
        self.model.turns[:] = [langchain_kit.call(name, **given) for name, given in calls]
        self.model.requests.clear()
        point, new = point or self.start, [*filter(None, [beside]), ("user", text)]
        given = ({"messages": new}, point) if self.saves else ({"messages": point + new}, {})
        state = await self.graph.ainvoke(*given) if self.is_async else self.graph.invoke(*given)
        replies = [
            Reply(each.text, each.status == "error", kind_in(each.response_metadata))
            for each in langchain_kit.replies(state)
        ]
        point = (
            self.graph.get_state(langchain_kit.THREAD).config if self.saves else state["messages"]
        )
        return Said(point, replies[len(replies) - len(calls) :], [*self.model.requests], str(state))


class LangChainAsync(LangChain):
    is_async = True


class LangChainUnsaved(LangChain):
    saves = False


class LangGraph(LangChain):
    is_async = True

    def build(self, saver):
        guard = langchain.OncewardMiddleware(self.proxy, **self.options)

        async def ask(state):
            text = self.brief and await guard.abriefing(state, tool_node="act")
            note = [lc.SystemMessage(text)] if text else []
            return {"messages": [self.model.invoke(note + state["messages"])]}

        graph = StateGraph(MessagesState).add_node("ask", ask).add_edge(START, "ask")
        graph.add_node("act", guard.tool_node(self.functions)).add_edge("act", "ask")
        graph.add_conditional_edges("ask", tools_condition, {"tools": "act", END: END})
        return graph.compile(checkpointer=saver)


class Pydantic(Talker):
    context = ai.RunContext

    def set_up(self):
        self.once = scripted.Onceward(self.proxy, brief=self.brief, **self.options)
        self.agent = ai.Agent(tools=self.functions, capabilities=[self.once], instructions="Help.")

    async def say(self, point, text, *calls, beside=None):
        inner = scripted.pydantic_model(*(scripted.call(name, **given) for name, given in calls))
        requests, earlier = [], list(point or [])

        def respond(messages, info):
            assert info.instructions.startswith("Help.")
            requests.append(info.instructions)
            return inner.function(messages, info)

        if beside:
            part = ai.UserPromptPart if beside[0] == "user" else ai.SystemPromptPart
            earlier.append(ai.ModelRequest([part(beside[1])]))
        model = scripted.FunctionModel(respond)
        result = await self.agent.run(text, message_history=earlier, model=model)
        replies = [
            Reply(each.content, each.outcome != "success", kind_in(each.metadata))
            for each in scripted.pydantic_results(result.new_messages())
        ]
        return Said(result.all_messages(), replies, requests, result.all_messages_json().decode())


class Agents(Talker):
    context = agents.RunContextWrapper

    def set_up(self):
        once = scripted.OncewardTools(self.proxy, brief=self.brief, **self.options)
        self.tools = once.wrap(self.functions)

    async def run(self, agent, point, new, **options):
        result = await agents.Runner.run(agent, [*(point or []), *new], **options)
        return result.to_input_list(), result

    async def say(self, point, text, *calls, beside=None):
        requests = []

        class Noting(agents.RunHooks):
            async def on_llm_start(self, context, agent, system_prompt, input_items):
                assert system_prompt.startswith("Help.")
                requests.append(system_prompt)

        model = scripted.agents_model(*(scripted.call(name, **given) for name, given in calls))
        agent = agents.Agent("shop", instructions="Help.", tools=self.tools, model=model)
        point, result = await self.run(agent, point, _messages(text, beside), hooks=Noting())
        replies = [
            Reply(each.raw_item["output"], kind=kind_in(each.custom_data))
            for each in result.new_items
            if each.type == "tool_call_output_item"
        ]
        return Said(point, replies, requests, str(result.to_input_list()))


class AgentsLinked(Agents):
    """It streams, and a server holds the history."""

    async def run(self, agent, point, new, **options):
        result = await scripted.streamed(agent, new, previous_response_id=point, **options)
        return result.last_response_id, result


class AgentsResumed(Agents):
    """Each call waits for approval, and its run is resumed from the text of a `RunState`."""

    def set_up(self):
        self.functions = [agents.function_tool(f, needs_approval=True) for f in self.functions]
        super().set_up()

    async def run(self, agent, point, new, **options):
        _, result = await super().run(agent, point, new, **options)
        while result.interruptions:
            state = await agents.RunState.from_string(agent, result.to_state().to_string())
            state.approve(state.get_interruptions()[0])
            result = await agents.Runner.run(agent, state, **options)
        return result.to_input_list(), result


class Adk(Talker):
    context = ToolContext

    async def say(self, point, text, *calls, beside=None):
        requests = []

        def note(callback_context, llm_request):
            requests.append(llm_request.config.system_instruction)

        root = adk_kit.agent(self.functions, before_model_callback=note)
        chat = adk_kit.Chat(root, adk.OncewardPlugin(self.proxy, brief=self.brief, **self.options))
        service, earlier = chat.runner.session_service, copy.deepcopy(point or [])
        session = await service.create_session(app_name="shop", **chat.ids)
        if beside:
            content = adk_kit.content("user", beside[1])
            earlier.append(Event(author="user", invocation_id="note", content=content))
        for event in earlier:
            await service.append_event(session, event)
        await chat.say(*(adk_kit.call(name, **given) for name, given in calls), text=text)
        replies = [
            Reply(
                adk_kit.text_of(each.response),
                "error" in each.response,
                event.custom_metadata["onceward"][each.id]["kind"],
            )
            for event in chat.events
            for each in event.get_function_responses()
        ]
        session = await chat.session()
        return Said(session.events, replies, requests, session.model_dump_json())


class AgentFramework(Talker):
    context, holds, stream, settings = maf.FunctionInvocationContext, None, False, ()

    async def say(self, point, text, *calls, beside=None):
        guard = agent_framework.OncewardMiddleware(self.proxy, brief=self.brief, **self.options)
        settings = {"holds": self.holds, "instructions": "Help.", **dict(self.settings)}
        clerk, requests = maf_kit.agent(self.functions, guard, **settings), []
        respond = clerk.client._inner_get_response

        def noting(*, options, **rest):
            assert options["instructions"].startswith("Help.")
            requests.append(options["instructions"])
            return respond(options=options, **rest)

        clerk.client._inner_get_response = noting
        session = maf_kit.brought_back(point) if point else maf.AgentSession(session_id="r")
        new = [maf.Message(each["role"], [each["content"]]) for each in _messages(text, beside)]
        steps = [maf_kit.call(name, **given) for name, given in calls]
        response = await maf_kit.respond(clerk, session, *steps, text=new, stream=self.stream)
        replies = [
            Reply(c.result, bool(c.exception), kind_in(c.items[0].additional_properties) or "sent")
            for message in response.messages
            for c in message.contents
            if c.type == "function_result"
        ]
        return Said(maf_kit.saved(session), replies, requests, maf_kit.saved(session))


class AgentFrameworkLinked(AgentFramework):
    holds, stream = "responses", True


class AgentFrameworkPerCall(AgentFramework):
    """The history is stored, and loaded again, around each request."""

    settings = (("require_per_service_call_history_persistence", True),)


def _messages(text, beside):
    said = [*filter(None, [beside]), ("user", text)]
    return [{"role": role, "content": content} for role, content in said]


class _Loop(Talker):
    """A program's own loop around a dispatcher."""

    async def do(self, method, *args, **options):
        if self.is_async:
            return await getattr(self.dispatcher, f"a{method}")(*args, **options)
        return getattr(self.dispatcher, method)(*args, **options)

    async def say(self, point, text, *calls, beside=None):
        history, replies, requests = [*(point or []), *_messages(text, beside)], [], []
        for made in [*([each] for each in calls), []]:
            requests.append((self.brief and await self.do("briefing", history)) or "")
            history += self.message(made)
            results = await self.do("dispatch", history)
            history, replies = history + results, replies + self.replies_in(results)
        return Said(history, replies, requests, str(history))


class OpenAI(_Loop, Chat):
    is_async = False

    def set_up(self):
        self.dispatcher = openai.Dispatcher(self.proxy, self.functions, **self.options)

    def replies_in(self, results):
        return [Reply(each["content"]) for each in results]


class Anthropic(_Loop):
    def set_up(self):
        self.dispatcher = anthropic.Dispatcher(self.proxy, self.functions, **self.options)

    def message(self, calls):
        uses = [anthropic_kit.use(name, **given) for name, given in calls]
        return [anthropic_kit.said(*uses or [anthropic_kit.text("Done.")])]

    def replies_in(self, results):
        found = anthropic_kit.results_in(results)
        return [Reply(each["content"], each.get("is_error", False)) for each in found]


class AnthropicRunner(Anthropic):
    is_async = False

    async def say(self, point, text, *calls, beside=None):
        history = [*(point or []), *_messages(text, beside)]
        model = anthropic_kit.Model(*([anthropic_kit.use(name, **given)] for name, given in calls))
        system = (self.brief and self.dispatcher.briefing(history)) or "Help."
        request = {"messages": history, "tools": list(map(beta_tool, self.functions))}
        thread = model.client().beta.messages.thread(
            system=system, **request, **anthropic_kit.REQUEST
        )
        self.dispatcher.govern(thread.tool_runner()).until_done()
        point = list(thread.messages)
        requests = [system for _ in model.requests]
        return Said(point, self.replies_in(point[len(history) :]), requests, str(point))


class AnthropicAsyncRunner(Anthropic):
    """For plans only."""

    async def say(self, point, text, *calls):
        model = anthropic_kit.Model(*([anthropic_kit.use(name, **given)] for name, given in calls))
        request = {"messages": _messages(text, None), "thread": False, **anthropic_kit.REQUEST}
        tools = list(map(beta_async_tool, self.functions))
        runner = model.async_client().beta.messages.tool_runner(tools=tools, **request)
        await self.dispatcher.govern(runner).until_done()
        return Said(None, self.replies_in(model.requests[-1]["messages"]), [], "")


class LlamaIndex(Talker):
    """For plans only, as it shows no history."""

    async def say(self, point, text, *calls):
        wrap = generic.OncewardTools(self.proxy, **self.options).wrap
        agent = generic_kit.llama_agent(map(wrap, self.functions))
        outputs = await generic_kit.llama_run(agent, *([each] for each in calls))
        return Said(None, [Reply(each.content, each.is_error) for each in outputs], [], "")
