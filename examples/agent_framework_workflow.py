"""A Microsoft Agent Framework workflow fails after a refund, and is resumed from its checkpoint."""

import asyncio
import contextlib
import tempfile
from pathlib import Path

from agent_framework import (
    Agent,
    BaseChatClient,
    ChatMiddlewareLayer,
    ChatResponse,
    Content,
    FunctionInvocationLayer,
    InMemoryCheckpointStorage,
    Message,
    WorkflowBuilder,
)

from onceward import Proxy
from onceward.adapters.agent_framework import OncewardMiddleware

refunds = []


def refund(order: str) -> str:
    """Refund an order."""
    refunds.append(order)
    return f"refund {len(refunds)} of order {order}"


class Model(FunctionInvocationLayer, ChatMiddlewareLayer, BaseChatClient):
    """Asks for the refund, then repeats what the tool said, unless it is to fail there."""

    def __init__(self, fails):
        super().__init__()
        self.fails = fails

    async def _inner_get_response(self, *, messages, **_):
        if messages[-1].role != "tool":
            said = Content.from_function_call("c1", "refund", arguments={"order": "42"})
        elif self.fails:
            raise ConnectionError("the model is down")
        else:
            said = messages[-1].contents[0].result
        return ChatResponse(messages=[Message("assistant", [said])])


async def count_refunds(title, middleware):
    refunds.clear()
    storage = InMemoryCheckpointStorage()

    def workflow(fails):
        clerk = Agent(Model(fails), name="clerk", tools=[refund], middleware=middleware)
        return WorkflowBuilder(
            name="refunds", start_executor=clerk, checkpoint_storage=storage, output_from="all"
        ).build()

    with contextlib.suppress(ConnectionError):
        await workflow(fails=True).run("Refund order 42.")
    checkpoint = await storage.get_latest(workflow_name="refunds")
    resumed = await workflow(fails=False).run(checkpoint_id=checkpoint.checkpoint_id)
    print(f"{title}, resumed: {resumed.get_outputs()[0].text!r}")
    return len(refunds)


with tempfile.TemporaryDirectory() as folder, Proxy(Path(folder, "agent.db")) as proxy:
    middleware = OncewardMiddleware(proxy, tools={"refund": proxy.once(key="order")})
    bare = asyncio.run(count_refunds("Agent Framework alone", []))
    governed = asyncio.run(count_refunds("With onceward", [middleware]))

print(f"Refunds: {bare} alone, {governed} with onceward")
assert (bare, governed) == (2, 1)
