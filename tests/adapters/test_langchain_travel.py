"""Time travel is put to the checker as one Restore, and nothing else is taken for it."""

import pytest
from langchain.agents.middleware import SummarizationMiddleware, before_model
from langchain_core.messages import HumanMessage, RemoveMessage, ToolMessage
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.checkpoint.sqlite.aio import AsyncSqliteSaver
from langgraph.graph.message import REMOVE_ALL_MESSAGES

from onceward import Authority, Proxy, at_most, one_of, seq
from onceward.adapters._shared.wording import REPLAY_NOTE
from onceward.adapters.langchain import OncewardMiddleware
from tests.adapters.langchain_kit import (
    ANN,
    BOB,
    REWORDED,
    THREAD,
    Agent,
    Scripted,
    call,
    fork,
    mail_agent,
    mailer,
    replies,
    restores,
    user,
)

KINDS = pytest.mark.parametrize(("kind", "mode"), [("agent", "invoke"), ("node", "ainvoke")])


def new_input(agent, *turns):
    return agent.run("and be polite", *turns, config=agent.before("model"))


def update_state(agent, *turns):
    agent.graph.update_state(agent.before("model"), user("be brief"))
    return agent.run(None, *turns)


@pytest.mark.parametrize(
    ("kind", "mode"),
    [("agent", "invoke"), ("agent", "astream"), ("node", "stream"), ("node", "ainvoke")],
)
@pytest.mark.parametrize("node", ["model", "tools"])
def test_time_travel_replays_the_result(proxy, kind, mode, node):
    for governing, effects in ((None, 2), (proxy, 1)):
        agent, sent = mail_agent(governing, kind=kind, mode=mode)
        first = agent.run("go", ANN)
        again = agent.run(None, *[ANN] * (node == "model"), config=agent.before(node))
        assert len(sent) == effects
    assert replies(first)[0].content == "receipt-1"
    assert replies(again)[0].content == f"{REPLAY_NOTE}\nreceipt-1"
    assert restores(proxy) == 1


@KINDS
@pytest.mark.parametrize("rewind", [fork, new_input, update_state])
def test_a_rewording_is_refused_until_its_receipt_was_read(proxy, kind, mode, rewind):
    for governing, effects in ((None, 4), (proxy, 2)):
        agent, sent = mail_agent(governing, kind=kind, mode=mode)
        agent.run("go", ANN)
        state = rewind(agent, [REWORDED, call("email", to="ann", text="hey")], BOB)
        assert len(sent) == effects
    *refused, other = replies(state)
    assert all(each.status == "error" and "receipt-1" in each.content for each in refused)
    assert (sent[-1], other.content) == (("bob", "hello"), "receipt-2")
    assert restores(proxy) == 1


@pytest.mark.parametrize("rewind", [fork, new_input, update_state])
def test_a_rewind_is_noticed_by_a_new_proxy(proxy, tmp_path, rewind):
    saver = InMemorySaver()
    mail_agent(proxy, saver=saver)[0].run("go", ANN)
    proxy.close()
    with Proxy(tmp_path / "store.db") as later:
        agent, sent = mail_agent(later, saver=saver)
        assert "receipt-1" in replies(rewind(agent, REWORDED))[0].content
        assert (sent, restores(later)) == ([], 1)


async def test_time_travel_with_an_async_saver(proxy, tmp_path):
    async with AsyncSqliteSaver.from_conn_string(str(tmp_path / "graph.db")) as saver:
        agent, sent = mail_agent(proxy, saver=saver)
        agent.model.turns += [ANN, [], REWORDED]
        await agent.graph.ainvoke(user(), THREAD)
        history = [state async for state in agent.graph.aget_state_history(THREAD)]
        await agent.graph.ainvoke(user("again"), history[-2].config)
    assert (len(sent), restores(proxy)) == (1, 1)


def test_time_travel_when_only_the_ends_of_turns_are_saved(proxy):
    agent, sent = mail_agent(proxy)
    agent.run("hello", durability="exit")
    start = agent.graph.get_state(THREAD).config
    agent.run("go", ANN, durability="exit")
    agent.run("more", BOB, durability="exit")
    assert (len(sent), restores(proxy)) == (2, 0)
    agent.run("go on", REWORDED, config=start, durability="exit")
    assert (len(sent), restores(proxy)) == (2, 1)


@KINDS
def test_parallel_calls_restore_once_and_never_for_each_other(proxy, kind, mode):
    agent, sent = mail_agent(proxy, kind=kind, mode=mode)
    calls = [call("email", to=f"user{index}") for index in range(6)]
    agent.run("go", calls)
    assert (len(sent), restores(proxy)) == (6, 0)
    state = fork(agent, calls)
    assert all(each.content.startswith(REPLAY_NOTE) for each in replies(state))
    assert (len(sent), restores(proxy)) == (6, 1)


@KINDS
def test_later_turns_with_one_call_id_are_new_orders(proxy, kind, mode):
    agent, sent = mail_agent(proxy, kind=kind, mode=mode)
    agent.run("go", ANN, BOB)
    state = agent.run("go", call("email", to="cy"))
    assert [each.content for each in replies(state)] == ["receipt-1", "receipt-2", "receipt-3"]
    assert {each.tool_call_id for each in replies(state)} == {"call_0"}
    assert (len(sent), restores(proxy)) == (3, 0)


def test_a_rewind_keeps_what_came_before_it(proxy):
    agent, sent = mail_agent(proxy)
    agent.run("go", ANN, BOB)
    state = agent.run(None, call("email", to="bob", text="hi"), config=agent.before("model", 1))
    refusal = replies(state)[-1].content
    assert "receipt-2" in refusal and "receipt-1" not in refusal
    assert len(sent) == 2


def test_what_was_read_on_one_branch_is_not_known_on_the_next(proxy):
    agent, sent = mail_agent(proxy)
    agent.run("go", ANN)
    fork(agent, REWORDED, ANN)
    assert replies(fork(agent, REWORDED))[0].status == "error"
    assert (len(sent), restores(proxy)) == (1, 2)


def test_returning_to_the_first_branch(proxy):
    agent, sent = mail_agent(proxy)
    agent.run("go", ANN)
    first = agent.graph.get_state(THREAD).config
    fork(agent, ANN, BOB)
    state = agent.run("more", call("email", to="bob", text="hi"), config=first)
    refusal = replies(state)[-1].content
    assert "receipt-2" in refusal and "receipt-1" not in refusal
    assert (len(sent), restores(proxy)) == (2, 2)


def test_a_result_replaced_by_hand_was_never_seen(proxy):
    agent, sent = mail_agent(proxy)
    agent.run("go", ANN)
    failure = {"messages": [ToolMessage("the server is down", tool_call_id="call_0")]}
    config = agent.graph.update_state(agent.before("tools"), failure, as_node="tools")
    agent.run(None, REWORDED, config=config)
    assert (len(sent), restores(proxy)) == (1, 1)


@before_model
def forget(state, runtime):
    return {"messages": [RemoveMessage(id=REMOVE_ALL_MESSAGES), state["messages"][0]]}


def summarise():
    return SummarizationMiddleware(
        Scripted(turns=[]), trigger=("messages", 3), keep=("messages", 1)
    )


@pytest.mark.parametrize("shortener", [lambda: forget, summarise])
def test_shortened_messages_are_no_rewind(proxy, shortener):
    email, sent = mailer(proxy, repeat=True)
    agent = Agent([email], None, around=[shortener(), OncewardMiddleware(proxy)])
    agent.run("go", ANN, BOB)
    state = agent.run("more", ANN)
    assert len(replies(state)) < 3
    assert (len(sent), restores(proxy)) == (3, 0)
    fork(agent, REWORDED)
    assert (len(sent), restores(proxy)) == (3, 1)


def test_messages_cleared_by_the_host_are_no_rewind(proxy):
    agent, sent = mail_agent(proxy, kind="node")
    agent.run("go", ANN)
    cleared = [RemoveMessage(id=REMOVE_ALL_MESSAGES), HumanMessage("a summary")]
    agent.graph.update_state(THREAD, {"messages": cleared})
    agent.run("go", BOB)
    assert (len(sent), restores(proxy)) == (2, 0)


@KINDS
def test_two_coffees_stay_two(proxy, kind, mode):
    bought = []

    @proxy.tool(repeat=True, ignore="note")
    def buy(item: str, size: int = 1, note: str = "") -> str:
        """Buy a drink."""
        bought.append(item)
        return "paid"

    coffee, tea = call("buy", item="coffee"), call("buy", item="tea")
    same = call("buy", item="coffee", size="1", note="the second")
    agent = Agent([buy], OncewardMiddleware(proxy), kind=kind, mode=mode)
    agent.run("go", [coffee, tea, same], coffee)
    assert sorted(bought) == ["coffee"] * 3 + ["tea"]
    fork(agent, coffee, [tea, same, coffee])
    assert len(bought) == 4
    agent.run("one more", coffee)
    assert len(bought) == 5


def shop(proxy, **options):
    email, sent = mailer(proxy)

    @proxy.tool(key="order")
    def pay(order: str) -> str:
        """Pay."""
        sent.append("pay")
        return "paid"

    @proxy.tool
    def ship() -> str:
        """Ship."""
        sent.append("ship")
        return "shipped"

    def look() -> str:
        """Look around."""
        return "nothing"

    guard = OncewardMiddleware(proxy, workflow=seq(pay, ship), **options)
    return Agent([email, pay, ship, look], guard), sent


PAY = call("pay", order="1")


def test_a_restore_without_consent_leaves_the_record_and_repeats_nothing(proxy):
    agent, sent = shop(proxy)
    agent.run("go", PAY, ANN)
    again = call("pay", order="1", consent=True)
    state = fork(agent, call("look"), [again, again], REWORDED, BOB, call("ship"))
    looked, paid, also_paid, reworded, other, shipped = replies(state)
    assert looked.content == "nothing"
    for each in (paid, also_paid):
        assert "refused" in each.content and "consent" in each.content
        assert each.content.endswith(f"{REPLAY_NOTE}\npaid")
    assert reworded.status == "error" and "receipt-2" in reworded.content
    assert (other.content, shipped.content) == ("receipt-3", "shipped")
    assert sent == ["pay", ("ann", "hello"), ("bob", "hello"), "ship"]
    assert restores(proxy) == 0


@pytest.mark.parametrize("authority", [None, Authority.generate("school")])
def test_the_host_can_consent(proxy, authority):
    agent, sent = shop(proxy, consent=authority or True, authority=authority)
    agent.run("go", PAY)
    early, paid, shipped = replies(fork(agent, call("ship"), PAY, call("ship")))
    assert early.status == "error" and "Allowed now: pay" in early.content
    assert (paid.content, shipped.content) == (f"{REPLAY_NOTE}\npaid", "shipped")
    assert (sent, restores(proxy)) == (["pay", "ship"], 1)


def test_a_rejected_restore_is_explained(proxy):
    paid = []

    @proxy.tool(label="pay:{supplier}")
    def pay(supplier: str) -> str:
        """Pay."""
        paid.append(supplier)
        return f"paid {supplier}"

    workflow, policy = one_of("pay:L", "pay:R"), [at_most(1, "pay:*")]
    agent = Agent([pay], OncewardMiddleware(proxy, workflow=workflow, policy=policy))
    agent.run("go", call("pay", supplier="R"))
    (reply,) = replies(fork(agent, call("pay", supplier="L")))
    assert reply.status == "error"
    assert "rejected" in reply.content and "pay:R" in reply.content
    assert (paid, restores(proxy)) == (["R"], 0)


@pytest.mark.filterwarnings("ignore:no registered tool can produce")
def test_a_refused_restore_does_not_buy_the_coffees_again(proxy):
    email, sent = mailer(proxy, repeat=True)
    agent = Agent([email], OncewardMiddleware(proxy, workflow=seq("finish")))
    agent.run("go", ANN, ANN)
    fork(agent, ANN, ANN)
    assert (len(sent), restores(proxy)) == (2, 0)
    agent.run("another", ANN)
    assert len(sent) == 3


def test_an_action_in_doubt_is_not_cleared_by_telling_the_model(proxy):
    sent = []

    @proxy.tool
    def email(to: str, text: str = "") -> str:
        """Send an email."""
        sent.append(to)
        raise TimeoutError

    agent = Agent([email], OncewardMiddleware(proxy))
    with pytest.raises(TimeoutError):
        agent.run("go", ANN)
    state = fork(agent, ANN, REWORDED, REWORDED)
    assert replies(state)[0].content.startswith("Outcome unknown")
    assert all(each.status == "error" for each in replies(state))
    assert sent == ["ann"]


def test_a_thread_that_lost_its_checkpoints_has_lost_its_actions_in_any_words(proxy, effects):
    @proxy.tool(repeat="auto")
    def send(text: str) -> None:
        """Send a message."""
        effects.append(text)

    Agent([send], OncewardMiddleware(proxy)).run("Greet Ann.", call("send", text="Hello"))
    restarted = Agent([send], OncewardMiddleware(proxy))
    state = restarted.run("Carry on.", call("send", text="Hi"), call("send", text="Hello"))
    assert [each.text.split(":")[0] for each in replies(state)] == ["Refused", "Already done"]
    restarted.run("Now say goodbye.", call("send", text="Bye"))
    assert effects == ["Hello", "Bye"]
