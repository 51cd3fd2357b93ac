"""Three LangGraph agents plan one trip at the same time, and the cheapest plan is kept.

Each agent holds a seat and pays for it. Alone, that is three seats and three charges. As plans,
the charges are held back: one is sent, and the other two seats are released.
"""

import asyncio
import os
import tempfile
from pathlib import Path

os.environ.setdefault("LANGSMITH_TRACING", "false")

from langchain.agents import create_agent
from langchain_core.language_models.fake_chat_models import GenericFakeChatModel
from langchain_core.messages import AIMessage

from onceward import Proxy
from onceward.adapters.langchain import OncewardMiddleware

FARES = {"1A": 900, "9C": 400, "4F": 700}
effects = []


class Scripted(GenericFakeChatModel):
    """Stands in for a model, and gives its messages in order."""

    def bind_tools(self, tools, **options):
        return self


async def hold_seat(seat: str) -> str:
    """Hold a seat."""
    effects.append(f"held {seat}")
    return f"{seat} is yours for {FARES[seat]}"


async def release_seat(seat: str) -> None:
    effects.append(f"released {seat}")


async def charge(trip: str, cents: int) -> str:
    """Charge the traveller's card."""
    effects.append(f"charged {cents}")
    return "ch_1"


async def book(seat, tools, middleware=()):
    """Runs one agent, and gives the last thing that a tool told it."""
    calls = [("hold_seat", {"seat": seat}), ("charge", {"trip": "7", "cents": FARES[seat]})]
    script = [AIMessage("", tool_calls=[{"name": n, "args": a, "id": n}]) for n, a in calls]
    model = Scripted(messages=iter([*script, AIMessage("That is my plan.")]))
    agent = create_agent(model, tools, middleware=middleware)
    state = await agent.ainvoke({"messages": [("user", "Book my trip.")]})
    return state["messages"][-2].text


async def alone():
    await asyncio.gather(*(book(seat, [hold_seat, charge]) for seat in FARES))


async def as_plans(proxy):
    tools = [proxy.once(hold_seat, key="seat", undo=release_seat), proxy.once(charge, key="trip")]

    async def attempt(plan, seat):
        with plan:
            return await book(seat, tools, [OncewardMiddleware(proxy)])

    async with proxy, proxy.run("trip-7") as run:
        plans = await run.plans(len(FARES), name="seats")
        replies = await asyncio.gather(*map(attempt, plans, FARES))
        print(f"  a model read: {' '.join(replies[0].splitlines())}")
        fares = [(await plan.held())[0].request["cents"] for plan in plans]
        await plans.keep(fares.index(min(fares)))


if __name__ == "__main__":
    print("Three agents alone")
    asyncio.run(alone())
    print(f"  {', '.join(effects)}")
    assert sum(each.startswith("charged") for each in effects) == 3

    effects.clear()
    print("The same agents as plans")
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(as_plans(Proxy(Path(folder) / "agent.db")))
    print(f"  {', '.join(effects)}")
    assert sorted(effects[:3]) == ["held 1A", "held 4F", "held 9C"]
    assert sorted(effects[3:]) == ["charged 400", "released 1A", "released 4F"]
