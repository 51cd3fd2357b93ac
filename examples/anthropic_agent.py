"""The Anthropic SDK's tool runner, bare and then governed. A mock transport plays the model."""

import tempfile
from pathlib import Path

import httpx2
from anthropic import Anthropic, beta_tool

from onceward import Proxy
from onceward.adapters.anthropic import Dispatcher

refunds = []


def refund(order: str, cents: int) -> str:
    """Refund an order."""
    refunds.append(order)
    return f"refunded {cents} cents"


def model(request):
    """Asks for a refund, and stops once it has a result."""
    call = {
        "type": "tool_use",
        "id": "t1",
        "name": "refund",
        "input": {"order": "A1", "cents": 500},
    }
    reply = {"content": [call], "stop_reason": "tool_use"}
    if b"tool_result" in request.content:
        reply = {"content": [{"type": "text", "text": "Done."}], "stop_reason": "end_turn"}
    usage = {"input_tokens": 1, "output_tokens": 1}
    return httpx2.Response(200, json={"id": "msg", "role": "assistant", "usage": usage, **reply})


client = Anthropic(
    api_key="unused", http_client=httpx2.Client(transport=httpx2.MockTransport(model))
)


def runner_for(function):
    return client.beta.messages.tool_runner(
        model="scripted",
        max_tokens=1000,
        messages=[{"role": "user", "content": "Refund order A1."}],
        tools=[beta_tool(function)],
    )


def serve(runner):
    """Adds a reminder after the results, which makes the SDK call the tools again."""
    for reply in runner:
        if results := runner.generate_tool_call_response():
            runner.append_messages(reply, results, {"role": "user", "content": "Be brief."})


serve(runner_for(refund))
print("Bare:", refunds)
assert refunds == ["A1", "A1"]
refunds.clear()

with tempfile.TemporaryDirectory() as folder, Proxy(Path(folder, "agent.db")) as proxy:
    governed = proxy.once(refund, key="order")
    dispatcher = Dispatcher(proxy, run_id="ticket-7")
    for _ in range(2):  # The second time, the user has pressed 'regenerate'.
        serve(dispatcher.govern(runner_for(governed)))

print("Governed:", refunds)
assert refunds == ["A1"]
