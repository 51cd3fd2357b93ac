"""A tool that has only a JSON schema, and an optional field that its options ignore."""

import agents
import pydantic_ai
from langchain_core.tools import StructuredTool

from onceward.adapters.langchain import OncewardMiddleware
from onceward.adapters.openai_agents import OncewardTools
from tests.adapters import langchain_kit, scripted

FIELDS = {"order": {"type": "string"}, "attempt": {"type": "string"}}
SCHEMA = {"type": "object", "properties": {"payment": {"type": "object", "properties": FIELDS}}}
TOOLS = {"pay": {"key": "payment.order", "ignore": "payment.attempt"}}
PAYMENTS = [{"order": "42"}, {"order": "42", "attempt": "2"}]


def calls(make=scripted.call):
    return [make("pay", payment=each) for each in PAYMENTS]


async def test_pydantic_ai(proxy, effects):
    pay = pydantic_ai.Tool.from_schema(lambda payment: effects.append(payment), "pay", "", SCHEMA)
    await scripted.Pydantic([pay], proxy, tools=TOOLS).say([], *calls())
    assert effects == PAYMENTS[:1]


async def test_the_agents_sdk(proxy, effects):
    async def pay(context, text):
        effects.append(text)
        return "paid"

    tool = agents.FunctionTool("pay", "", SCHEMA, pay, strict_json_schema=False)
    tools = OncewardTools(proxy, tools=TOOLS, run_id="r").wrap([tool])
    model = scripted.agents_model(*calls())
    await agents.Runner.run(agents.Agent("shop", tools=tools, model=model), "go")
    assert effects == ['{"payment": {"order": "42"}}']


def test_langchain(proxy, effects):
    pay = StructuredTool(
        name="pay", args_schema=SCHEMA, func=lambda payment: effects.append(payment)
    )
    langchain_kit.Agent([pay], OncewardMiddleware(proxy, tools=TOOLS)).run(
        "go", *calls(langchain_kit.call)
    )
    assert effects == PAYMENTS[:1]
