"""Replays of messages, commands and artifacts, and tools that the user did not write."""

import threading
from typing import Annotated

import pytest
from langchain.tools import ToolRuntime
from langchain_core.documents import Document
from langchain_core.messages import ToolMessage
from langchain_core.tools import (
    BaseTool,
    InjectedToolCallId,
    StructuredTool,
    Tool,
    ToolException,
    tool,
)
from langgraph.types import Command
from pydantic import BaseModel

from onceward.adapters._shared.wording import REPLAY_NOTE
from onceward.adapters.langchain import OncewardMiddleware
from tests.adapters.langchain_kit import (
    ANN,
    MODES,
    Agent,
    call,
    replay_of,
    replies,
    restores,
    statuses,
    with_parent,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def answering(shape):
    def message(call_id):
        return ToolMessage("sent", tool_call_id=call_id, id="fixed", artifact=Document("copy"))

    return {
        "message": message,
        "command": lambda call_id: Command(update={"messages": [message(call_id)]}),
        "list": lambda call_id: [message(call_id), Command(update={"messages": []})],
        "pair": lambda call_id: ("sent", Document("copy")),
    }[shape]


@pytest.mark.parametrize("foreign", [False, True])
@pytest.mark.parametrize(
    ("shape", "hint"),
    [
        ("message", ToolMessage),
        ("command", Command),
        ("list", list),
        ("pair", tuple[str, Document]),
        ("pair", None),
    ],
)
def test_a_replay_answers_the_new_call(proxy, foreign, shape, hint):
    sent = []

    def email(to: str, call_id: Annotated[str, InjectedToolCallId]):
        """Send an email."""
        sent.append(to)
        return answering(shape)(call_id)

    if hint:
        email.__annotations__["return"] = hint
    response = "content_and_artifact" if shape == "pair" else "content"
    emailing = tool(response_format=response)(email if foreign else proxy.tool(email))
    agent = Agent([emailing], OncewardMiddleware(proxy, tools={"email": {}} if foreign else None))
    agent.model.fresh_ids = True
    first, again = replies(agent.run("go", ANN, ANN))
    assert (first.content, first.tool_call_id) == ("sent", "call1_0")
    assert (again.content, again.tool_call_id) == (replay_of("sent"), "call2_0")
    assert Document.model_validate(again.artifact) == Document("copy")
    state = agent.run(None, call("email", to="anne"), config=agent.before("model"))
    assert "'sent'" in replies(state)[0].content
    assert sent == ["ann"]


def test_a_replayed_handoff_hands_off_again(proxy):
    sent = []

    @proxy.tool
    def email(to: str, runtime: ToolRuntime) -> Command:
        """Send an email."""
        sent.append(to)
        reply = {"role": "tool", "content": "sent", "tool_call_id": runtime.tool_call_id}
        return Command(graph=Command.PARENT, goto="after", update={"messages": [reply]})

    parent = with_parent(Agent([email], OncewardMiddleware(proxy), saver=None))
    parent.model.fresh_ids = True
    parent.run("go", ANN)
    *_, reply, after = parent.run("again", ANN)["messages"]
    assert (reply.content, reply.tool_call_id) == (replay_of("sent"), "call2_0")
    assert (after.content, sent, restores(proxy)) == ("after", ["ann"], 0)


def test_an_artifact_that_cannot_be_stored_is_left_out_of_the_replay(proxy):
    @tool(response_format="content_and_artifact")
    @proxy.tool
    def email(to: str):
        """Send an email."""
        return [{"type": "text", "text": "sent"}], threading.Lock()

    first, again = replies(
        Agent([email], OncewardMiddleware(proxy), saver=None).run("go", ANN, ANN)
    )
    assert first.artifact is not None and again.artifact is None
    assert [block["text"] for block in again.content] == [REPLAY_NOTE, "sent"]


def test_a_models_text_does_not_pass_for_a_stored_command(proxy):
    @proxy.tool
    def echo(value: dict) -> dict:
        """Echo."""
        return value

    echoed = call("echo", value={"langgraph": ["call_0", "json", "{}"]})
    first, again = replies(Agent([echo], OncewardMiddleware(proxy)).run("go", echoed, echoed))
    assert again.content == replay_of(first.content)


class Transfer(BaseTool):
    name: str = "transfer"
    description: str = "Move money."
    handle_tool_error: bool = True
    moved: int = 0

    def _run(self, account: str, cents: int, memo: str = "", run_manager=None):
        self.moved += 1
        if account == "closed":
            raise ToolException("the bank answered 500")
        if account == "odd":
            return ToolMessage("something broke", tool_call_id="call_0", status="error")
        return Document(f"moved {cents}")


class TransferArguments(BaseModel):
    account: str
    cents: int
    memo: str = ""


@MODES
def test_a_foreign_tool_takes_the_same_options(proxy, mode):
    transfer = Transfer(args_schema=TransferArguments)
    guard = OncewardMiddleware(proxy, tools={"transfer": {"key": "account", "ignore": "memo"}})
    orders = [{"cents": "many"}, {"cents": 5}, {"cents": "5", "memo": "again"}, {"cents": 6}]
    turns = [call("transfer", account="a", **each) for each in orders]
    invalid, first, again, conflict = replies(Agent([transfer], guard, mode=mode).run("go", *turns))
    assert (invalid.status, conflict.status) == ("error", "error")
    assert again.content == replay_of(first.content)
    assert (transfer.moved, statuses(proxy)) == (1, ["succeeded"])
    with proxy.run("t") as run:
        assert run.actions()[0].request == {"account": "a", "cents": 5}


@pytest.mark.parametrize(("account", "text"), [("closed", "500"), ("odd", "something broke")])
def test_a_foreign_tools_error_is_no_success(proxy, account, text):
    transfer, order = Transfer(), call("transfer", account=account, cents=5)
    guard = OncewardMiddleware(proxy, tools={"transfer": {}})
    first, again = replies(Agent([transfer], guard).run("go", order, order))
    assert text in first.content and again.content.startswith("Outcome unknown")
    assert (transfer.moved, statuses(proxy)) == (1, ["in_doubt"])


def test_a_foreign_tool_with_a_json_schema(proxy):
    got = []

    async def remote(**arguments):
        got.append(arguments)
        return "ok"

    properties = {"cents": {"type": "integer"}, "fast": {"type": "boolean", "default": False}}
    schema = {"type": "object", "properties": properties, "required": ["cents"]}
    pay = StructuredTool(name="pay", description="Pay.", args_schema=schema, coroutine=remote)
    guard = OncewardMiddleware(proxy, tools={"pay": {}})
    with pytest.raises(NotImplementedError):
        Agent([pay], guard).run("first", call("pay", cents=5))
    orders = [{}, {"cents": "many"}, {"cents": 5}, {"cents": "5", "fast": False}, {"cents": 5.0}]
    state = Agent([pay], guard, mode="ainvoke").run("go", *(call("pay", **each) for each in orders))
    assert [each.status for each in replies(state)] == ["error"] * 2 + ["success"] * 3
    assert (got, statuses(proxy)) == ([{"cents": 5}], ["succeeded"])


def test_a_foreign_tool_with_one_input_and_repeat(proxy):
    bought = []
    buy = Tool("buy", lambda item: bought.append(item) or "paid", "Buy.")
    coffee = call("buy", __arg1="coffee")
    agent = Agent([buy], OncewardMiddleware(proxy, tools={"buy": {"repeat": True}}))
    agent.run("go", [coffee, coffee])
    agent.run(None, [coffee, coffee], config=agent.before("model"))
    assert bought == ["coffee"] * 2


def test_a_foreign_tool_that_could_bypass_the_proxy_is_an_error(proxy):
    class Odd(Transfer):
        def invoke(self, *args, **kwargs):
            raise AssertionError("it ran")

    agent = Agent([Odd()], OncewardMiddleware(proxy, tools={"transfer": {}}))
    with pytest.raises(TypeError, match="overrides invoke"):
        agent.run("go", call("transfer", account="a", cents=5))
