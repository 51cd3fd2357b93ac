"""Tools of every kind under the middleware: arguments, results, refusals, pauses and retries."""

import sys
import threading
from typing import Annotated

import pytest
from langchain.agents.middleware import HumanInTheLoopMiddleware, ToolRetryMiddleware
from langchain.tools import InjectedState, InjectedStore, ToolRuntime
from langchain_core.callbacks import Callbacks
from langchain_core.documents import Document
from langchain_core.messages import ToolMessage
from langchain_core.runnables import RunnableConfig
from langchain_core.tools import (
    BaseTool,
    InjectedToolCallId,
    StructuredTool,
    Tool,
    ToolException,
    tool,
)
from langchain_core.utils.function_calling import convert_to_openai_tool
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.errors import ParentCommand
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode
from langgraph.store.base import BaseStore
from langgraph.store.memory import InMemoryStore
from langgraph.types import Command, interrupt
from pydantic import BaseModel, ValidationError

from onceward import NotSent, Proxy, StoreError, ToolFailed, before, idempotency_key
from onceward.adapters._shared import REPLAY_NOTE
from onceward.adapters.langchain import OncewardMiddleware
from tests.adapters.langchain_kit import (
    Agent,
    call,
    hand_built,
    mailer,
    replies,
    restores,
    statuses,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ANN = call("email", to="ann")
KINDS = pytest.mark.parametrize("kind", ["agent", "node"])
MODES = pytest.mark.parametrize("mode", ["invoke", "ainvoke"])


@pytest.fixture
def proxy(tmp_path):
    with Proxy(tmp_path / "agent.db") as proxy:
        yield proxy


def replay_of(text):
    return f"{REPLAY_NOTE}\n{text}"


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
    assert sum(each.content == replay_of('{"to": "ann"}') for each in replies(state)) == 1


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


# Pauses


def governed(proxy):
    return proxy.tool if proxy else lambda function: function


@KINDS
@MODES
def test_an_approval_ahead_of_the_effect(proxy, kind, mode):
    paid = []

    @proxy.tool
    def pay(cents: int) -> str:
        """Pay."""
        paid.append(interrupt("pay?"))
        return "paid"

    agent = Agent([pay], OncewardMiddleware(proxy), kind=kind, mode=mode)
    assert agent.run("go", call("pay", cents=5))["__interrupt__"][0].value == "pay?"
    assert statuses(proxy) == ["unsent"]
    paused = agent.before("tools")
    assert replies(agent.run(Command(resume="yes")))[0].content == "paid"
    assert restores(proxy) == 0
    assert replies(agent.run(Command(resume="yes"), config=paused))[0].content == replay_of("paid")
    assert paid == ["yes"]


def test_an_invalid_answer_leaves_the_call_paused(proxy):
    class Answer(BaseModel):
        approved: bool

    @proxy.tool
    def pay() -> bool:
        """Pay."""
        return interrupt("pay?", response_schema=Answer).approved

    agent = Agent([pay], OncewardMiddleware(proxy))
    agent.run("go", call("pay"))
    with pytest.raises(ValidationError):
        agent.run(Command(resume={"approved": "perhaps"}))
    assert statuses(proxy) == ["unsent"]
    assert replies(agent.run(Command(resume={"approved": True})))[0].content == "true"


@KINDS
@pytest.mark.parametrize("outer_is_governed", [False, True])
def test_an_effect_ahead_of_a_pause(proxy, kind, outer_is_governed):
    for governing, effects in ((None, 2), (proxy, 1)):
        email, sent = mailer(governing)

        def ask(email=email):
            return f"{email('ann')} {interrupt('go on?')}"

        @governed(governing if outer_is_governed else None)
        def notify(ask=ask) -> str:
            """Tell Ann, then wait."""
            return ask()

        notifying = StructuredTool.from_function(notify, args_schema={"properties": {}})
        agent = Agent([notifying], governing and OncewardMiddleware(proxy), kind=kind)
        agent.run("go", call("notify"))
        state = agent.run(Command(resume="yes"))
        assert len(sent) == effects
    assert replies(state)[0].content.endswith("receipt-1 yes")
    assert restores(proxy) == 0


@pytest.mark.parametrize(("kind", "bare_effects"), [("node", 2), ("agent", 1)])
def test_a_pause_in_a_parallel_sibling(proxy, kind, bare_effects):
    def ask() -> str:
        """Ask."""
        assert done.wait(10)
        return interrupt("go on?")

    def email(to: str) -> str:
        """Send an email."""
        receipt = send(to)
        done.set()
        return receipt

    for governing, effects in ((None, bare_effects), (proxy, 1)):
        (send, sent), done = mailer(governing, repeat=True), threading.Event()
        agent = Agent([email, ask], governing and OncewardMiddleware(proxy), kind=kind)
        agent.run("go", [ANN, call("ask")])
        agent.run(Command(resume="yes"))
        assert len(sent) == effects
    assert restores(proxy) == 0


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("interrupt_mode", [{}, {"interrupt_mode": "per_call"}])
def test_a_human_in_the_loop(proxy, order, interrupt_mode):
    email, sent = mailer(proxy)

    def fax(to: str) -> str:
        """Send a fax."""
        sent.append(to)
        return "faxed"

    review = HumanInTheLoopMiddleware({"email": True}, **interrupt_mode)
    guard = OncewardMiddleware(proxy, tools={"fax": {}})
    agent = Agent([email, fax], None, around=[guard, review][::order])

    def decide(kind, **more):
        decision = {"type": kind, **more}
        return agent.run(Command(resume=decision if interrupt_mode else {"decisions": [decision]}))

    agent.run("go", ANN)
    decide("reject")
    assert (sent, statuses(proxy)) == ([], [])
    # Only a review of the whole turn may pick another tool.
    edited = call("email" if interrupt_mode else "fax", to="bob")
    for _ in range(2):
        agent.run("go", ANN)
        decide("approve")
        agent.run("go", ANN)
        decide("edit", edited_action=edited)
    assert (sent, restores(proxy)) == (
        [("ann", "hello"), ("bob", "hello") if interrupt_mode else "bob"],
        0,
    )


def test_a_parent_command_is_no_pause(proxy):
    sent = []

    @proxy.tool
    def email(to: str) -> str:
        """Send an email."""
        sent.append(to)
        raise ParentCommand(Command(graph=Command.PARENT, goto="after"))

    parent = with_parent(Agent([email], OncewardMiddleware(proxy), saver=None))
    assert parent.run("go", ANN)["messages"][-1].content == "after"
    assert replies(parent.run("go", ANN))[0].content.startswith("Outcome unknown")
    assert (sent, statuses(proxy)) == (["ann"], ["in_doubt"])


def with_parent(agent):
    graph = StateGraph(MessagesState).add_node("agent", agent.graph).add_edge(START, "agent")
    graph.add_node("after", lambda _: {"messages": [("ai", "after")]})
    agent.graph = graph.compile(checkpointer=InMemorySaver())
    return agent


# Retries


def retrying(guard, order):
    return [each for each in [guard, ToolRetryMiddleware(initial_delay=0)][::order] if each]


@MODES
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("foreign", [False, True])
def test_a_retry_after_the_effect(proxy, mode, order, foreign):
    def email(to: str) -> str:
        """Send an email."""
        sent.append(to)
        raise TimeoutError

    guard = OncewardMiddleware(proxy, tools={"email": {}} if foreign else None)
    ours = email if foreign else proxy.tool(email)
    for function, middleware, effects in ((email, None, 3), (ours, guard, 1)):
        sent = []
        state = Agent([function], None, mode=mode, around=retrying(middleware, order)).run(
            "go", ANN
        )
        assert len(sent) == effects
    assert replies(state)[0].content.startswith("Outcome unknown")


@pytest.mark.parametrize("order", [1, -1])
def test_an_idempotent_tool_is_retried_with_one_key(proxy, order):
    keys = []

    @proxy.tool(idempotent=True, repeat=True)
    def email(to: str) -> str:
        """Send an email."""
        keys.append(idempotency_key())
        if len(keys) < 3:
            raise TimeoutError
        return "sent"

    agent = Agent([email], None, around=retrying(OncewardMiddleware(proxy), order))
    assert replies(agent.run("go", ANN))[0].content == "sent"
    assert (len(keys), len(set(keys))) == (3, 1)


# Results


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


# Tools that the user did not write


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
