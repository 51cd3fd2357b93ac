"""One scripted conversation, played on OpenAI's two APIs, the Agents SDK or Pydantic AI.

A script is a list of model turns, and a turn is a call or a list of calls. With no proxy, an agent
is the bare framework. The OpenAI client only ever has a mock transport.
"""

import inspect
import itertools
import json
import os
from typing import Any, NamedTuple

os.environ.update(
    OPENAI_AGENTS_DISABLE_TRACING="1", PYDANTIC_AI_NO_BANNER="1", PYDANTIC_AI_NO_VERSION_CHECK="1"
)

import agents
import httpx2
import openai
import pydantic_ai
from agents.testing import ModelStep, ScriptedModel, assistant_message, function_call
from pydantic_ai import messages as parts
from pydantic_ai.models.function import DeltaToolCall, FunctionModel

from onceward.adapters.openai import Dispatcher
from onceward.adapters.openai_agents import OncewardTools
from onceward.adapters.pydantic_ai import Onceward

_ids = itertools.count()


class Call(NamedTuple):
    name: str
    arguments: str
    id: str


def call(name, id=None, /, **arguments):
    return Call(name, json.dumps(arguments), id or f"call_{next(_ids)}_")


class Talk(NamedTuple):
    history: list[Any]
    replies: list[str]
    """The tool results of this exchange, as the model reads them."""


class ModelDown(Exception):
    """As a turn, it makes the model request fail."""


def calls_of(turn):
    if turn is ModelDown:
        raise ModelDown
    return [turn] if isinstance(turn, Call) else turn


def completion(calls):
    made = [
        {"id": c.id, "type": "function", "function": {"name": c.name, "arguments": c.arguments}}
        for c in calls
    ]
    message = {"role": "assistant", **({"tool_calls": made} if made else {"content": "done"})}
    choice = {"index": 0, "message": message, "finish_reason": "tool_calls" if made else "stop"}
    return {"id": "c", "object": "chat.completion", "created": 0, "model": "m", "choices": [choice]}


def response(calls, previous=None):
    made = [
        {"type": "function_call", "call_id": c.id, "name": c.name, "arguments": c.arguments}
        for c in calls
    ]
    text = {"type": "output_text", "text": "done", "annotations": []}
    output = made or [{"type": "message", "role": "assistant", "content": [text]}]
    linked = {"id": f"resp_{next(_ids)}", "previous_response_id": previous}
    return {**linked, "object": "response", "output": output}


def mock_client(handler):
    http = httpx2.Client(transport=httpx2.MockTransport(handler))
    return openai.OpenAI(api_key="test", base_url="http://127.0.0.1/v1", http_client=http)


def scripted_client(turns):
    script = iter(turns)

    def handler(request):
        calls = calls_of(next(script, []))
        if request.url.path.endswith("responses"):
            previous = json.loads(request.content).get("previous_response_id")
            return httpx2.Response(200, json=response(calls, previous))
        return httpx2.Response(200, json=completion(calls))

    return mock_client(handler).with_options(max_retries=0)


class Chat:
    """Uses the blocking dispatcher, from a thread that is running a loop."""

    def __init__(self, functions, proxy=None, **options):
        self.functions = {each.__name__: each for each in functions}
        self.dispatcher = proxy and Dispatcher(
            proxy, functions, on_error=lambda error: "It went wrong.", **options
        )

    async def bare(self, function):
        value = self.functions[function.name](**json.loads(function.arguments))
        return str(await value if inspect.isawaitable(value) else value)

    async def say(self, history, *turns):
        client, replies = scripted_client(turns), []
        history = [*history, {"role": "user", "content": "go"}]
        while True:
            try:
                results = await self.step(client, history)
            except openai.APIConnectionError as error:
                raise error.__cause__ from None
            if not results:
                return Talk(history, replies)
            history += results
            replies += (each.get("content", each.get("output")) for each in results)

    async def step(self, client, history):
        tools = self.dispatcher.chat_tools() if self.dispatcher else []
        reply = client.chat.completions.create(model="m", messages=history, tools=tools)
        history.append(reply.choices[0].message)
        if self.dispatcher:
            return self.dispatcher.dispatch(history)
        return [
            {"role": "tool", "tool_call_id": each.id, "content": await self.bare(each.function)}
            for each in history[-1].tool_calls or ()
        ]


class Responses(Chat):
    """Uses the async dispatcher."""

    async def step(self, client, history):
        tools = self.dispatcher.responses_tools() if self.dispatcher else []
        output = client.responses.create(model="m", input=history, tools=tools).output
        history += output
        if self.dispatcher:
            return await self.dispatcher.adispatch(history)
        return [
            {"type": "function_call_output", "call_id": c.call_id, "output": await self.bare(c)}
            for c in output
            if c.type == "function_call"
        ]


def agents_model(*turns):
    def step(turn):
        made = [function_call(c.name, c.arguments, call_id=c.id) for c in calls_of(turn)]
        words = assistant_message("done", item_id=f"msg_{next(_ids)}")
        return ModelStep(output=made or [words], response_id=f"resp_{next(_ids)}")

    return ScriptedModel([ModelDown() if t is ModelDown else step(t) for t in [*turns, []]])


async def streamed(agent, said, **options):
    result = agents.Runner.run_streamed(agent, said, **options)
    async for _ in result.stream_events():
        pass
    return result


def agents_replies(result):
    outputs = (item for item in result.new_items if item.type == "tool_call_output_item")
    return [item.raw_item["output"] for item in outputs]


class Agents:
    def __init__(self, functions, proxy=None, **options):
        made = [agents.function_tool(each) for each in functions]
        self.tools = OncewardTools(proxy, **options).wrap(made) if proxy else made

    async def say(self, history, *turns):
        agent = agents.Agent("shop", tools=self.tools, model=agents_model(*turns))
        result = await agents.Runner.run(agent, [*history, {"role": "user", "content": "go"}])
        return Talk(result.to_input_list(), agents_replies(result))


def pydantic_model(*turns, script=None):
    script = script or iter(turns)

    def respond(messages, info):
        made = [parts.ToolCallPart(*each) for each in calls_of(next(script, []))]
        return parts.ModelResponse(made or [parts.TextPart("done")])

    async def stream(messages, info):
        calls = calls_of(next(script, []))
        made = [DeltaToolCall(c.name, c.arguments, tool_call_id=c.id) for c in calls]
        yield dict(enumerate(made)) or "done"

    return FunctionModel(respond, stream_function=stream)


def pydantic_results(messages):
    kinds = parts.ToolReturnPart | parts.RetryPromptPart
    return [part for message in messages for part in message.parts if isinstance(part, kinds)]


def pydantic_replies(result):
    contents = (part.content for part in pydantic_results(result.new_messages()))
    return [each if isinstance(each, str) else json.dumps(each, default=str) for each in contents]


class Pydantic:
    def __init__(self, functions, proxy=None, **options):
        capabilities = [Onceward(proxy, **options)] if proxy else []
        self.agent = pydantic_ai.Agent(tools=functions, capabilities=capabilities)

    async def say(self, history, *turns):
        result = await self.agent.run("go", message_history=history, model=pydantic_model(*turns))
        stored = parts.ModelMessagesTypeAdapter.validate_json(result.all_messages_json())
        return Talk(stored, pydantic_replies(result))


def shop(effects, proxy=None):
    """Tools that append to `effects`, decorated if there is a proxy."""

    def charge(order: str, cents: int) -> str:
        effects.append(f"charge {order} {cents}")
        return f"receipt-{len(effects)}"

    async def email(to: str, text: str = "hi") -> str:
        effects.append(f"email {to} {text}")
        return f"mail-{len(effects)}"

    def buy(item: str, note: str = "") -> str:
        effects.append(f"buy {item}")
        return f"cup-{len(effects)}"

    def look(query: str) -> str:
        effects.append(f"look {query}")
        return "found"

    if proxy is None:
        return [charge, email, buy, look]
    return [*(proxy.tool(**OPTIONS[f.__name__])(f) for f in (charge, email, buy)), look]


OPTIONS = {"charge": {"key": "order"}, "email": {}, "buy": {"repeat": True, "ignore": "note"}}


def restores(proxy, run_id="r"):
    with proxy.run(run_id) as run:
        return sum(entry.kind == "restore_replace" for entry in run.history())


def statuses(proxy, run_id="r"):
    with proxy.run(run_id) as run:
        return [action.status for action in run.actions()]
