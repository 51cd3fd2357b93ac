"""One approved RunState of the OpenAI Agents SDK is resumed twice, as a retried job would."""

import asyncio
import tempfile
from pathlib import Path

from agents import Agent, Runner, RunState, function_tool, set_tracing_disabled
from agents.testing import ScriptedModel, assistant_message, function_call

from onceward import Proxy
from onceward.adapters.openai_agents import OncewardTools

set_tracing_disabled(True)
payments = []


@function_tool(needs_approval=True)
def pay(invoice: str, cents: int) -> str:
    """Pay an invoice."""
    payments.append(invoice)
    return f"payment {len(payments)}: {cents} cents"


async def approve_and_resume_twice(title, tools):
    print(title)
    payments.clear()
    asks = [function_call("pay", {"invoice": "I-9", "cents": 4200}, call_id="c1")]
    done = [assistant_message("Paid.")]
    agent = Agent("clerk", tools=tools, model=ScriptedModel([asks, done, done]))
    saved = (await Runner.run(agent, "Pay invoice I-9.")).to_state().to_string()
    for _ in range(2):
        state = await RunState.from_string(agent, saved)
        state.approve(state.get_interruptions()[0])
        result = await Runner.run(agent, state)
        print("  the model reads:", repr(result.new_items[-2].output))
    print("  payments:", len(payments))
    return len(payments)


with tempfile.TemporaryDirectory() as folder, Proxy(Path(folder, "agent.db")) as proxy:
    adapter = OncewardTools(proxy, run_id="invoice-I-9", tools={"pay": proxy.once(key="invoice")})
    assert asyncio.run(approve_and_resume_twice("The SDK alone", [pay])) == 2
    assert asyncio.run(approve_and_resume_twice("With onceward", adapter.wrap([pay]))) == 1
