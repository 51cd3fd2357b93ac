"""A Google ADK session is rewound to before a refund, and the user asks for it again."""

import asyncio
import tempfile
from pathlib import Path

from google.adk.agents import LlmAgent
from google.adk.apps import App
from google.adk.models import BaseLlm, LlmResponse
from google.adk.runners import InMemoryRunner
from google.genai import types

from onceward import Proxy
from onceward.adapters.adk import OncewardPlugin

refunds = []


def refund(order: str) -> str:
    """Refund an order."""
    refunds.append(order)
    return f"refund {len(refunds)} of order {order}"


class Model(BaseLlm):
    """Asks for the refund, then repeats what the tool said."""

    async def generate_content_async(self, llm_request, stream=False):
        if reply := llm_request.contents[-1].parts[0].function_response:
            part = types.Part(text=" ".join(reply.response.values()))
        else:
            part = types.Part.from_function_call(name="refund", args={"order": "42"})
        yield LlmResponse(content=types.ModelContent([part]))


async def count_refunds(title, plugins):
    refunds.clear()
    agent = LlmAgent(name="clerk", model=Model(model="scripted"), tools=[refund])
    runner = InMemoryRunner(app=App(name="shop", root_agent=agent, plugins=plugins))
    ids = {"user_id": "ann", "session_id": "chat-1"}
    await runner.session_service.create_session(app_name="shop", **ids)
    for attempt in (1, 2):
        message = types.UserContent("Refund order 42.")
        *_, last = [event async for event in runner.run_async(**ids, new_message=message)]
        print(f"{title}, attempt {attempt}: {last.content.parts[0].text!r}")
        await runner.rewind_async(**ids, rewind_before_invocation_id=last.invocation_id)
    return len(refunds)


with tempfile.TemporaryDirectory() as folder, Proxy(Path(folder, "agent.db")) as proxy:
    plugin = OncewardPlugin(proxy, tools={"refund": proxy.once(key="order")})
    bare = asyncio.run(count_refunds("ADK alone", []))
    governed = asyncio.run(count_refunds("With onceward", [plugin]))

print(f"Refunds: {bare} alone, {governed} with onceward")
assert (bare, governed) == (2, 1)
