"""smolagents' `CodeAgent`, bare and then with the generic wrapper. The model is a script."""

import tempfile
from pathlib import Path

from smolagents import ChatMessage, CodeAgent, LogLevel, Model, tool

from onceward import Proxy
from onceward.adapters.generic import OncewardTools

refunds = []


def refund(order: str, cents: int) -> dict:
    """Refund an order.

    Args:
        order: The order's number.
        cents: How much to refund.
    """
    refunds.append(order)
    return {"cents": cents}


class Scripted(Model):
    """Its first code fails after the refund, so it writes the whole step again."""

    def generate(self, messages, **options):
        field = "cents" if len(messages) > 2 else "amount"
        code = f"receipt = refund('A1', 500)\nfinal_answer(receipt[{field!r}])"
        return ChatMessage(role="assistant", content=f"<code>{code}</code>")


def serve(function):
    agent = CodeAgent([tool(function)], Scripted(), verbosity_level=LogLevel.OFF)
    assert agent.run("Refund order A1.") == 500


serve(refund)
print("Bare:", refunds)
assert refunds == ["A1", "A1"]
refunds.clear()

with tempfile.TemporaryDirectory() as folder, Proxy(Path(folder, "agent.db")) as proxy:
    tools = OncewardTools(proxy, for_code=True)
    governed = tools.wrap(proxy.once(refund, key="order"))
    with proxy.run("ticket-7", turn="message-1"), tools.carry():
        serve(governed)

print("Governed:", refunds)
assert refunds == ["A1"]
