"""Each option of a tool or a run, on each of three adapters, decorated and through `tools=`."""

import pydantic
import pytest

from onceward import budget
from tests.adapters import scripted
from tests.adapters.scripted import call, statuses


@pytest.fixture(params=[scripted.Chat, scripted.Responses, scripted.Agents, scripted.Pydantic])
def kind(request):
    return request.param


@pytest.fixture(params=["decorated", "foreign"])
def govern(request, kind, proxy):
    """Given each function's options, makes a function that makes agents with those tools."""

    def declare(declared):
        if request.param == "foreign":
            functions, tools = list(declared), {f.__name__: o for f, o in declared.items()}
        else:
            functions, tools = [proxy.tool(**o)(f) for f, o in declared.items()], None
        return lambda run_id="r", **more: kind(functions, proxy, run_id=run_id, tools=tools, **more)

    return declare


@pytest.fixture
def refund(effects):
    def refund(order: str, cents: int = 5) -> str:
        effects.append((order, cents))
        return f"refund-{len(effects)}"

    return refund


def openings(talk):
    return [each.split()[0] for each in talk.replies]


async def test_a_setter_runs_again_when_meant_and_not_after_a_restart(govern, effects):
    def set_status(ticket: int, status: str) -> str:
        effects.append(status)
        return status

    agent = govern({set_status: {"key": "ticket", "repeat": "auto"}})()
    for _ in range(2):
        wanted = ["open", "open", "closed", "open"]
        talk = await agent.say([], *(call("set_status", ticket=1, status=s) for s in wanted))
        assert effects == ["open", "closed", "open"]
    assert openings(talk) == ["Already"] * 4


async def test_a_named_request_tells_a_new_one_from_a_redelivery(govern, refund, effects):
    event = None
    agent = govern({refund: {"repeat": "auto"}})(turn=lambda _: event)
    replies = []
    for event, order in ["1A", "2B", "3A", "2B", "2C"]:  # noqa: B007
        replies += openings(await agent.say([], call("refund", order=order)))
    assert replies == ["refund-1", "refund-2", "refund-3", "Already", "Refused:"]
    assert len(effects) == 3


async def test_a_shared_key_holds_across_the_runs_of_one_scope(govern, refund, effects):
    make, replies = govern({refund: {"key": "order", "shared": True}}), []
    for number, (scope, cents) in enumerate([("a", 5), (lambda _: "a", 5), ("a", 6), ("b", 5)]):
        agent = make(f"chat-{number}", scope=scope)
        replies += openings(await agent.say([], call("refund", order="A", cents=cents)))
    assert replies == ["refund-1", "Already", "Refused:", "refund-2"]
    assert len(effects) == 2


async def test_a_budget_counts_defaults_and_tells_the_model_what_is_left(govern, refund, effects):
    make = govern({refund: {"key": "order"}})
    policy = budget(100, "cents", "refund", shared=True)
    calls = call("refund", order="A", cents=60), call("refund", order="B")
    await make("chat-1", policy=policy).say([], *calls)
    calls = call("refund", order="C", cents=36), call("refund", order="C", cents="35")
    talk = await make("chat-2", policy=policy).say([], *calls)
    assert talk.replies[0].startswith("Refused") and "35 left" in talk.replies[0]
    assert effects == [("A", 60), ("B", 5), ("C", 35)]


async def test_a_call_waits_for_approval_of_exactly_that_request(govern, refund, proxy, effects):
    agent = govern({refund: {"key": "order", "approval": lambda cents: cents > 50}})()

    def large(order="B", cents=60):
        return call("refund", order=order, cents=cents)

    talk = await agent.say([], call("refund", order="A"), large(), large("C"))
    assert all("approv" in each and "wait" in each.lower() for each in talk.replies[1:])
    waiting = {each.text: each.request_id for each in await proxy.aapprovals()}
    await proxy.aapprove(waiting["refund(cents=60, order='B')"], by="dana")
    await proxy.areject(waiting["refund(cents=60, order='C')"], by="dana", reason="never shipped")
    talk = await agent.say(talk.history, large(cents=61), large(), large("C"))
    assert talk.replies[1] == "refund-2" and "never shipped" in talk.replies[2]
    assert openings(await agent.say([], large())) == ["Already"]
    assert effects == [("A", 5), ("B", 60)]


async def test_an_undoing_frees_the_key_for_the_conversation_that_saw_it(govern, effects):
    def book(room: int) -> str:
        effects.append("book")
        return "booked"

    def cancel(room: int) -> str:
        effects.append("cancel")
        return "cancelled"

    agent = govern({book: {"key": "room", "undone_by": "cancel"}, cancel: {"key": "room"}})()
    for _ in range(2):
        await agent.say([], *(call(name, room=7) for name in ("book", "cancel", "book")))
        assert effects == ["book", "cancel", "book"]


class Payment(pydantic.BaseModel):
    order: str
    cents: int
    attempt: int


@pytest.mark.parametrize("alone", [False, True])
async def test_a_key_may_lie_inside_an_argument(govern, kind, effects, alone):
    def pay(payment: Payment, memo: str) -> str:
        effects.append(payment.order)
        return "paid"

    if alone:

        def pay(payment: Payment) -> str:
            effects.append(payment.order)
            return "paid"

    def paying(order, cents, attempt):
        payment = {"order": order, "cents": cents, "attempt": attempt}
        if not alone:
            return call("pay", payment=payment, memo="rent")
        # Pydantic AI offers a lone record as its fields.
        return call("pay", **payment if kind is scripted.Pydantic else {"payment": payment})

    agent = govern({pay: {"key": "payment.order", "ignore": "payment.attempt"}})()
    talk = await agent.say(
        [], paying("A", 5, 1), paying("A", 5, 2), paying("A", 6, 3), paying("B", 5, 4)
    )
    assert openings(talk) == ["paid", "Already", "Refused:", "paid"]
    assert effects == ["A", "B"]


class Answer(pydantic.BaseModel):
    error: str


@pytest.mark.parametrize("form", ["text", "model"])
async def test_an_error_that_is_returned_binds_no_key(govern, proxy, effects, form):
    def text(order: str, cents: int) -> str:
        effects.append(cents)
        return "too small" if cents < 5 else ""

    def model(order: str, cents: int) -> Answer:
        return Answer(error=text(order, cents))

    def is_error(answer):
        return answer if form == "text" else answer.error

    tool = text if form == "text" else model
    agent = govern({tool: {"key": "order", "not_sent_result": is_error}})()
    talk = await agent.say([], *(call(form, order="A", cents=cents) for cents in (1, 1, 5, 5)))
    assert ["too small" in each for each in talk.replies] == [True, True, False, False]
    assert ["Already" in each for each in talk.replies] == [False, False, False, True]
    assert (effects, statuses(proxy)) == ([1, 1, 5], ["succeeded"])


async def test_a_new_call_takes_two_commits_and_other_turns_none(govern, refund, commits):
    agent = govern({refund: {"repeat": "auto"}})()
    assert (await agent.say([])).replies == commits == []
    talk = await agent.say([], call("refund", order="A"))
    commits.clear()
    talk = await agent.say(talk.history, call("refund", order="B"), call("refund", order="C"))
    await agent.say(talk.history)
    assert commits == [["turn", "new"], ["settle"]] * 2
