"""Tools under the middleware: options, arguments and refusals."""

import sys
from typing import Annotated

import pytest
from langchain.tools import InjectedState, InjectedStore, ToolRuntime
from langchain_core.callbacks import Callbacks
from langchain_core.runnables import RunnableConfig
from langchain_core.tools import (
    BaseTool,
    InjectedToolCallId,
    tool,
)
from langchain_core.utils.function_calling import convert_to_openai_tool
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, StateGraph
from langgraph.prebuilt import ToolNode
from langgraph.store.base import BaseStore
from langgraph.store.memory import InMemoryStore
from pydantic import BaseModel

from onceward import NotSent, Proxy, StoreError, ToolFailed, before
from onceward.adapters.langchain import OncewardMiddleware
from tests.adapters.langchain_kit import (
    ANN,
    KINDS,
    MODES,
    Agent,
    call,
    hand_built,
    mailer,
    replay_of,
    replies,
    restores,
    statuses,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:a model called")


def test_the_missing_extra_is_named(monkeypatch):
    for name in [each for each in sys.modules if each.startswith("onceward.adapters.langchain")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "langchain.agents.middleware", None)
    with pytest.raises(ImportError, match=r"onceward\[langchain\]"):
        import onceward.adapters.langchain  # noqa: F401


@pytest.mark.parametrize("options", [{"consent": "yes"}, {"polcy": []}, {"run_id": 7}])
def test_bad_options_fail_at_once(proxy, options):
    with pytest.raises(TypeError):
        OncewardMiddleware(proxy, **options)


@MODES
@pytest.mark.parametrize("wrap", [lambda function: function, tool])
def test_a_repeated_call_is_told_that_it_is_done(proxy, mode, wrap):
    for governing, effects in ((None, 3), (proxy, 1)):
        email, sent = mailer(governing)
        agent = Agent([wrap(email)], governing and OncewardMiddleware(proxy), mode=mode)
        state = agent.run("go", ANN, ANN, call("email", to="ann", text="hello"))
        assert len(sent) == effects
    assert [each.content for each in replies(state)] == ["receipt-1", *[replay_of("receipt-1")] * 2]


def test_the_schema_is_kept(proxy):
    schemas = [convert_to_openai_tool(tool(mailer(each)[0])) for each in (None, proxy)]
    assert schemas[0] == schemas[1]


@KINDS
def test_async_tools_in_parallel(proxy, kind):
    sent = []

    @proxy.tool
    async def email(to: str) -> dict[str, str]:
        """Send an email."""
        sent.append(to)
        return {"to": to}

    agent = Agent([email], OncewardMiddleware(proxy), kind=kind, mode="astream")
    state = agent.run("go", [ANN, ANN, call("email", to="bob")])
    assert sorted(sent) == ["ann", "bob"]
    assert sum(each.content.endswith('\n{"to": "ann"}') for each in replies(state)) == 1


@MODES
def test_context_arguments_stay_out_of_the_request(proxy, mode):
    got = []

    @tool
    @proxy.tool
    def email(
        to: str,
        runtime: ToolRuntime,
        config: RunnableConfig,
        state: Annotated[dict, InjectedState],
        call_id: Annotated[str, InjectedToolCallId],
        store: Annotated[BaseStore, InjectedStore()],
        callbacks: Callbacks = None,
    ) -> str:
        """Send an email."""
        thread = config["configurable"]["thread_id"]
        got.append((runtime.tool_call_id, thread, len(state["messages"]), call_id))
        assert isinstance(store, InMemoryStore) and callbacks is not None
        return deploy(runtime="python")

    @proxy.tool
    def deploy(runtime: str) -> str:
        return runtime

    agent = Agent([email], OncewardMiddleware(proxy), mode=mode)
    agent.graph.store, agent.model.fresh_ids = InMemoryStore(), True
    agent.run("go", ANN, ANN)
    assert got == [("call1_0", "t", 2, "call1_0")]
    with proxy.run("t") as run:
        assert [each.request for each in run.actions()] == [{"to": "ann"}, {"runtime": "python"}]


def test_methods_and_tool_classes(proxy):
    sent = []

    class Office:
        @proxy.tool
        def email(self, to: str) -> str:
            """Send an email."""
            sent.append(to)
            return "sent"

    class Fax(BaseTool):
        name: str = "fax"
        description: str = "Send a fax."

        @proxy.tool(name="fax")
        def _run(self, to: str, run_manager=None) -> str:
            sent.append(to)
            return "faxed"

    agent = Agent([Office().email, Fax()], OncewardMiddleware(proxy), mode="ainvoke")
    state = agent.run("go", *[[ANN, call("fax", to="bob")]] * 2)
    assert sorted(sent) == ["ann", "bob"]
    assert [each.content for each in replies(state)[2:]] == [replay_of("sent"), replay_of("faxed")]


def test_other_tools_pass_through(proxy):
    mailer(proxy)
    email, sent = mailer()
    agent = Agent([email], OncewardMiddleware(proxy))
    found = replies(agent.run("go", ANN, ANN, call("nothing")))
    assert [(each.content, each.response_metadata) for each in found[:2]] == [
        ("receipt-1", {}),
        ("receipt-2", {}),
    ]
    assert "not a valid tool" in found[2].content
    Agent([email], OncewardMiddleware(proxy), saver=None).run("go", ANN, config={})
    assert (len(sent), statuses(proxy)) == (3, [])


def test_a_plain_tool_that_calls_governed_ones(proxy):
    email, sent = mailer(proxy)

    def announce(text: str) -> str:
        """Tell Ann."""
        return email("ann", text)

    node = OncewardMiddleware(proxy).tool_node([announce], handle_tool_errors=True)
    agent = Agent([], None)
    agent.graph = hand_built(agent.model, node).compile(checkpointer=InMemorySaver())
    first, other = call("announce", text="a"), call("announce", text="b")
    assert replies(agent.run("go", first, first))[1].content == replay_of("receipt-1")
    refused, done = replies(agent.run(None, other, other, config=agent.before("model")))
    assert (refused.status, done.content, len(sent)) == ("error", "receipt-2", 2)


def test_with_no_run_nothing_is_sent(proxy):
    email, sent = mailer(proxy)
    agent = Agent([email], OncewardMiddleware(proxy), saver=None)
    (reply,) = replies(agent.run("go", ANN, config={}))
    assert (reply.status, sent) == ("error", [])
    assert "run_id" in reply.content


def test_a_computed_run_id(proxy):
    email, _ = mailer(proxy)
    guard = OncewardMiddleware(proxy, run_id=lambda r: r.runtime.config["configurable"]["order"])
    Agent([email], guard, saver=None).run("go", ANN, config={"configurable": {"order": "po-1"}})
    assert statuses(proxy, "po-1") == ["succeeded"]


def test_a_broken_store_stops_only_governed_tools(tmp_path):
    (tmp_path / "agent.db").write_bytes(b"not a database" * 100)
    with Proxy(tmp_path / "agent.db") as proxy:
        (email, sent), (plain, plainly_sent) = mailer(proxy), mailer()
        Agent([plain], OncewardMiddleware(proxy)).run("go", ANN)
        for each in (email, tool("email", description="Wraps.")(lambda to: email(to))):
            with pytest.raises(StoreError):
                Agent([each], OncewardMiddleware(proxy)).run("go", ANN)
    assert (len(sent), len(plainly_sent)) == (0, 1)


@KINDS
def test_refusals_reach_the_model(proxy, kind):
    paid = []

    @proxy.tool
    def approve() -> str:
        """Approve."""
        return "approved"

    @proxy.tool(key="order")
    def pay(order: str, cents: int) -> str:
        """Pay."""
        if cents <= 0:
            raise ToolFailed("no such amount") if cents else NotSent("the amount is missing")
        paid.append(cents)
        return "receipt-7"

    guard = OncewardMiddleware(proxy, policy=[before("approve", "pay")])
    amounts = [("1", 5), ("1", 0), ("1", 5), ("1", 6), ("2", -1), ("2", "many")]
    early, *rest = (call("pay", order=order, cents=cents) for order, cents in amounts)
    state = Agent([approve, pay], guard, kind=kind).run("go", early, call("approve"), *rest)
    denied, _, unsent, done, conflict, failed, invalid = replies(state)
    assert "Allowed now: approve" in denied.content
    assert unsent.content.startswith("Not sent") and failed.content.startswith("Failed")
    assert "receipt-7" in conflict.content and done.status == "success"
    assert {each.status for each in (denied, unsent, conflict, failed, invalid)} == {"error"}
    assert (paid, statuses(proxy)) == ([5], ["succeeded", "succeeded", "failed"])


def test_a_tool_node_with_its_own_hooks_and_key(proxy):
    class State(BaseModel):
        chat: Annotated[list, lambda old, new: old + new]

    email, sent = mailer(proxy, repeat=True)
    guard, agent = OncewardMiddleware(proxy), Agent([], None)
    hooks = {"wrap_tool_call": guard.wrap_tool_call, "awrap_tool_call": guard.awrap_tool_call}
    graph = StateGraph(State).add_node("tools", ToolNode([email], messages_key="chat", **hooks))
    graph.add_node("model", lambda _: {"chat": [agent.model.invoke("go")]})
    graph.add_edge(START, "model").add_edge("model", "tools")
    agent.graph = graph.compile(checkpointer=InMemorySaver())
    agent.run({"chat": []}, [ANN, ANN])
    agent.run(None, [ANN, ANN], config=agent.before("model"))
    assert (len(sent), restores(proxy)) == (2, 1)
