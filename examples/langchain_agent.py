"""Time travel makes a LangChain agent pay again. With one middleware added, it pays once."""

import os
import tempfile
from pathlib import Path

os.environ.setdefault("LANGSMITH_TRACING", "false")

from langchain.agents import create_agent
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langgraph.checkpoint.memory import InMemorySaver

from onceward import Proxy
from onceward.adapters.langchain import OncewardMiddleware


class Buyer(BaseChatModel):
    """Stands in for a model. Each time it is asked, it pays with the next of its memos."""

    memos: list[str]

    @property
    def _llm_type(self):
        return "buyer"

    def bind_tools(self, tools, **options):
        return self

    def _generate(self, messages, stop=None, run_manager=None, **options):
        reply = AIMessage("Done.")
        if messages[-1].type == "human":
            arguments = {"order": "42", "cents": 99_900, "memo": self.memos.pop(0)}
            reply = AIMessage("", tool_calls=[{"name": "pay", "args": arguments, "id": "call_0"}])
        return ChatResult(generations=[ChatGeneration(message=reply)])


def buy(proxy=None):
    """Buys a laptop, then goes back in time twice. Returns the number of payments."""
    payments = []

    def pay(order: str, cents: int, memo: str) -> str:
        """Pay the supplier."""
        payments.append(cents)
        return f"receipt {len(payments)}"

    agent = create_agent(
        Buyer(memos=["laptop", "laptop", "one laptop"]),
        [proxy.once(pay, key="order") if proxy else pay],
        middleware=[OncewardMiddleware(proxy)] if proxy else [],
        checkpointer=InMemorySaver(),
    )

    def show(title, state):
        print(f"  {title}: {' '.join(state['messages'][-2].content.splitlines())}")

    thread = {"configurable": {"thread_id": "po-42"}}
    show("first run", agent.invoke({"messages": [("user", "Buy a laptop.")]}, thread))
    start = [each for each in agent.get_state_history(thread) if each.next == ("model",)][-1]
    show("rewound", agent.invoke(None, start.config))
    show("rewound and reworded", agent.invoke(None, start.config))
    print(f"  payments: {len(payments)}")
    return len(payments)


if __name__ == "__main__":
    print("LangChain alone")
    assert buy() == 3
    print("With OncewardMiddleware")
    with tempfile.TemporaryDirectory() as folder, Proxy(Path(folder) / "agent.db") as proxy:
        assert buy(proxy) == 1
