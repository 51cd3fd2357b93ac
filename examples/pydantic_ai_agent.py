"""One deferred approval in Pydantic AI is resumed twice, as after a double click."""

import os
import tempfile
from pathlib import Path

from pydantic_ai import Agent, DeferredToolRequests, DeferredToolResults, Tool
from pydantic_ai.messages import ModelResponse, TextPart, ToolCallPart
from pydantic_ai.models.function import FunctionModel

from onceward import Proxy
from onceward.adapters.pydantic_ai import Onceward

os.environ.update(PYDANTIC_AI_NO_BANNER="1", PYDANTIC_AI_NO_VERSION_CHECK="1")
bookings = []


def book(flight: str) -> str:
    """Book a seat."""
    bookings.append(flight)
    return f"ticket {len(bookings)} on {flight}"


def model(messages, info):
    """Asks for the booking, then repeats what the tool said."""
    if len(messages) == 1:
        return ModelResponse([ToolCallPart("book", {"flight": "LX 318"}, "c1")])
    return ModelResponse([TextPart(messages[-1].parts[0].content)])


def count_bookings(title, capabilities):
    bookings.clear()
    agent = Agent(
        FunctionModel(model),
        tools=[Tool(book, requires_approval=True)],
        output_type=[str, DeferredToolRequests],
        capabilities=capabilities,
    )
    paused = agent.run_sync("Book LX 318.").all_messages()
    approval = DeferredToolResults(approvals={"c1": True})
    for click in (1, 2):
        answer = agent.run_sync(message_history=paused, deferred_tool_results=approval).output
        print(f"{title}, click {click}: {answer!r}")
    return len(bookings)


with tempfile.TemporaryDirectory() as folder, Proxy(Path(folder, "agent.db")) as proxy:
    bare = count_bookings("Pydantic AI alone", [])
    # The key is for one run only, since other travellers may book the same flight.
    capability = Onceward(proxy, tools={"book": proxy.tool(key="flight")})
    governed = count_bookings("With onceward", [capability])

print(f"Bookings: {bare} alone, {governed} with onceward")
assert (bare, governed) == (2, 1)
