"""The manual's recipe for Strands, with a scripted model."""

import functools
import json
from types import SimpleNamespace

import pytest

from onceward import NotSent
from onceward.adapters.generic import OncewardTools
from tests.recipes import kit

strands, interrupt, models = kit.load("strands", "strands.interrupt", "strands.models")
proxy = kit.proxy

Agent = functools.partial(strands.Agent, callback_handler=None)


class Scripted(models.Model):
    """Each turn of its script is a list of calls. After the last it answers."""

    def __init__(self, *turns):
        self.turns, self.read = list(turns), ""

    def update_config(self, **config):
        pass

    def get_config(self):
        return {}

    def structured_output(self, *args, **options):
        raise NotImplementedError

    async def stream(self, messages, *args, **options):
        self.read = str(messages)
        calls = self.turns.pop(0) if self.turns else []
        yield {"messageStart": {"role": "assistant"}}
        for index, (name, arguments) in enumerate(calls):
            use = {"name": name, "toolUseId": f"call_{len(self.turns)}_{index}"}
            yield {"contentBlockStart": {"start": {"toolUse": use}}}
            yield {"contentBlockDelta": {"delta": {"toolUse": {"input": json.dumps(arguments)}}}}
            yield {"contentBlockStop": {}}
        if not calls:
            yield {"contentBlockDelta": {"delta": {"text": "Done."}}}
            yield {"contentBlockStop": {}}
        yield {"messageStop": {"stopReason": "tool_use" if calls else "end_turn"}}


@pytest.mark.parametrize(
    ("without", "answer", "refunds", "read"),
    [
        ((", pauses=InterruptException", ""), "yes", [], "Outcome unknown"),
        (None, "yes", ["A1", "A2"], "Already done"),
        (None, "no", [], "Not sent: the refund was not approved"),
    ],
    ids=["without", "approved", "declined"],
)
def test_a_governed_tool_asks_first(proxy, without, answer, refunds, read):
    sent, calls = [], [("refund", {"order": each}) for each in ("A1", "A2")]
    model = Scripted(calls, calls[:1])
    kit.recipe(
        "Strands",
        without=without,
        Agent=Agent,
        tool=strands.tool,
        ToolContext=strands.ToolContext,
        InterruptException=interrupt.InterruptException,
        OncewardTools=OncewardTools,
        NotSent=NotSent,
        proxy=proxy,
        bank=SimpleNamespace(refund=lambda order: sent.append(order) or "refunded"),
        ask=lambda question: answer,
        model=model,
        message="Go.",
        message_id="m1",
    )
    assert sorted(sent) == refunds and read in model.read


@pytest.mark.parametrize("repeat", [True, "auto"])
@pytest.mark.parametrize(("is_wrapped", "times"), [(False, 2), (True, 1)], ids=["bare", "wrapped"])
def test_plain_tools_send_and_then_ask(proxy, repeat, is_wrapped, times):
    sent, tools = [], OncewardTools(proxy, pauses=interrupt.InterruptException)
    send_email = kit.mailer(proxy, sent, repeat)
    send_email = send_email if is_wrapped else send_email.__wrapped__

    def notify(who: str, tool_context: strands.ToolContext) -> str:
        """Write to someone, and wait for their answer."""
        send_email(f"Hello {who}")
        return f"{who} said {tool_context.interrupt('answer')}"

    notify = strands.tool(context=True)(tools.wrap(notify) if is_wrapped else notify)
    model = Scripted([("notify", {"who": "Ann"}), ("notify", {"who": "Bob"})])
    agent = Agent(model=model, tools=[notify])
    with proxy.run("ticket-7", turn="m1") as run:
        waiting = agent("Go.").interrupts
    with run:
        agent([{"interruptResponse": {"interruptId": e.id, "response": "yes"}} for e in waiting])
    assert sorted(sent) == sorted(["Hello Ann", "Hello Bob"] * times)
    assert "Ann said yes" in model.read and "Already done" not in model.read
