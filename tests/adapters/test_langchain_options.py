"""The options of a tool and of a run, for a decorated tool and for one that is named in `tools`."""

import warnings

import pytest
from langchain_core.messages import ToolMessage
from langchain_core.tools import tool
from langgraph.types import Command
from pydantic import BaseModel

from onceward.adapters.langchain import OncewardMiddleware
from tests.adapters.langchain_kit import ANN, Agent, call, fork, mailer, replies, statuses

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:a model called")


@pytest.fixture(params=["decorated-invoke", "decorated-ainvoke", "named-invoke", "named-ainvoke"])
def build(request, proxy):
    """Takes each function with its keywords of `Proxy.tool`."""
    how, mode = request.param.split("-")

    def build(options, saver=True, **run):
        if how == "named":
            run["tools"] = {function.__name__: each for function, each in options.items()}
        tools = [f if how == "named" else proxy.tool(**each)(f) for f, each in options.items()]
        return Agent(tools, OncewardMiddleware(proxy, **run), mode=mode, saver=saver)

    build.is_named = how == "named"
    return build


@pytest.fixture
def set_status(effects):
    def set_status(ticket: int, status: str) -> str:
        """Set a ticket's status."""
        effects.append(status)
        return "Error: no such status" if status == "odd" else f"now {status}"

    return set_status


def to(*names):
    return [call("set_status", ticket=1, status=each) for each in names]


def openings(state):
    return [each.content.split()[0] for each in replies(state)]


def thread(name):
    return {"configurable": {"thread_id": name}}


def test_auto_runs_what_is_meant_and_nothing_that_was_lost(build, set_status, effects):
    agent = build({set_status: {"key": "ticket", "repeat": "auto"}})
    state = agent.run("go", *to("open", "open", "closed", "open"))
    assert openings(state) == ["now", "Already", "now", "now"]
    agent.run("again", *to("open"))
    assert openings(fork(agent, *to("closed", "held", "held"))) == ["Already", *["Refused:"] * 2]
    agent.run("I know, hold it", *to("held"))
    assert effects == ["open", "closed", "open", "open", "held"]


@pytest.mark.parametrize("saver", [True, None])
def test_auto_takes_another_conversation_for_a_restart(build, set_status, effects, saver):
    agent = build({set_status: {"repeat": "auto"}}, saver, run_id="r")
    agent.run("open it, at 9:00", *to("open"))
    state = agent.run("open it, at 9:01", *to("open", "Open"), config=thread("u"))
    assert openings(state)[0] == "Already" and effects == ["open", "Open"]
    assert openings(agent.run("at 9:02", *to("OPEN"), config=thread("v"))) == ["Refused:"]


def test_a_replay_that_is_out_of_date_says_so(build, set_status, effects):
    reply = replies(build({set_status: {}}).run("go", *to("open", "closed", "open")))[-1]
    assert reply.content.startswith("Not run") and "status='closed'" in reply.content
    assert effects == ["open", "closed"]


def test_turn_names_the_request_of_an_agent_with_no_history(build, set_status, effects):
    def event(request):
        return request.runtime.config["configurable"]["event"]

    agent = build({set_status: {"repeat": "auto"}}, None, run_id="r", turn=event)
    for name, status in ["1a", "2b", "3a", "2b", "2B"]:
        state = agent.run("go", *to(status), config={"configurable": {"event": name}})
    assert openings(state) == ["Refused:"] and effects == ["a", "b", "a"]


def test_threads_share_a_key_within_their_scope(build, set_status, effects):
    def tenant(request):
        return request.runtime.config["configurable"]["thread_id"][0]

    agent = build({set_status: {"key": "ticket", "shared": True}}, scope=tenant)
    states = [agent.run("go", *to("open"), config=thread(each)) for each in ("a1", "a2", "b1")]
    assert list(map(openings, states)) == [["now"], ["Already"], ["now"]]
    assert effects == ["open"] * 2


def test_an_undoing_frees_the_key_but_not_for_a_rewind(build, effects):
    def book(room: int) -> None:
        """Book."""
        effects.append("book")

    def cancel(room: int) -> None:
        """Cancel."""
        effects.append("cancel")

    agent = build({cancel: {"key": "room"}, book: {"key": "room", "undone_by": "cancel"}})
    turns = [call(name, room=7) for name in ("book", "cancel", "book")]
    agent.run("go", *turns)
    fork(agent, *turns)
    assert effects == ["book", "cancel", "book"]


class Payment(BaseModel):
    order: str
    cents: int
    attempt: int = 0


def test_a_key_inside_an_argument(build, effects):
    def pay(payment: Payment) -> str:
        """Pay."""
        effects.append(payment.order)
        return "paid"

    agent = build({pay: {"key": "payment.order", "ignore": "payment.attempt"}})
    changes = {}, {"attempt": 2}, {"cents": 6}, {"order": "B"}
    turns = [call("pay", payment={"order": "A", "cents": 5} | each) for each in changes]
    assert openings(agent.run("go", *turns)) == ["paid", "Already", "Refused:", "paid"]
    assert effects == ["A", "B"]


def test_an_error_in_words_binds_no_key(build, set_status, effects):
    options = {"key": "ticket", "not_sent_result": lambda text: text.startswith("Error")}
    state = build({set_status: options}).run("go", *to("odd", "open", "open"))
    assert openings(state) == ["Error:", "now", "Already"] and effects == ["odd", "open"]


@pytest.mark.parametrize("shape", ["message", "command"])
@pytest.mark.parametrize("is_declared", [False, True])
def test_an_error_flag_is_never_a_success(build, proxy, effects, shape, is_declared):
    def pay(order: str):
        """Pay."""
        effects.append(order)
        reply = ToolMessage("declined", tool_call_id="call_0", status="error")
        return reply if shape == "message" else Command(update={"messages": [reply]})

    agent = build({pay: {"not_sent_result": lambda _: is_declared}})
    answers = replies(agent.run("go", *[call("pay", order="A")] * 2))
    assert [each.status for each in answers] == ["error"] * 2
    again = "declined" if is_declared else "Outcome unknown" if build.is_named else "Failed"
    assert answers[0].content == "declined" and answers[1].content.startswith(again)
    expected = "unsent" if is_declared else "in_doubt" if build.is_named else "failed"
    assert (statuses(proxy), len(effects)) == ([expected], 1 + is_declared)


def test_a_call_waits_for_its_approval(build, proxy, set_status, effects):
    agent = build({set_status: {"key": "ticket", "approval": True}})
    (waiting,) = replies(agent.run("go", *to("closed")))
    assert waiting.status == "error" and "approv" in waiting.content and effects == []
    (asked,) = proxy.approvals()
    proxy.approve(asked.request_id, by="ann")
    assert openings(agent.run("it is approved", *to("closed")))[-1] == "now"
    assert openings(fork(agent, *to("closed"))) == ["Already"]
    assert (effects, proxy.approvals()) == (["closed"], [])


def test_decorators_in_the_wrong_order_are_not_passed_in_silence(proxy):
    email, _ = mailer()
    with pytest.raises(TypeError, match="decorator"):
        proxy.tool(tool(email))
    below = tool(email)
    proxy.tool(email)
    with pytest.warns(UserWarning, match="email runs ungoverned"):
        Agent([below], OncewardMiddleware(proxy)).run("go", ANN)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Agent([tool(proxy.tools["email"])], OncewardMiddleware(proxy)).run("go", ANN)


def test_a_new_call_takes_two_commits_and_a_read_takes_none(build, proxy, set_status, monkeypatch):
    def look() -> None:
        """Look around."""

    agent = build({set_status: {"repeat": "auto"}})
    reader = Agent([look], OncewardMiddleware(proxy), mode=agent.mode)
    store, commits = proxy._site.engine.store, []
    append = type(store).append

    def counted(self, run, previous, entries):
        commits.append([each.kind for each in entries])
        return append(self, run, previous, entries)

    monkeypatch.setattr(type(store), "append", counted)
    reader.run("look", call("look"))
    assert commits == []
    agent.run("go", *to("open", "closed"))
    agent.run("more", *to("open"))
    assert commits == [["start"], *[["turn", "new"], ["settle"]] * 3]
