"""What the OpenAI, Agents SDK and Pydantic AI adapters have in common, on each of them."""

import asyncio
import contextlib
import importlib
import sys

import pytest

from onceward import Authority, NotSent, ToolFailed, at_most, seq
from onceward.adapters._shared.wording import REPLAY_NOTE
from tests.adapters import scripted
from tests.adapters.scripted import OPTIONS, ModelDown, call, restores, shop, statuses

KINDS = [scripted.Responses, scripted.Agents, scripted.Pydantic]
also_on_chat = pytest.mark.parametrize("kind", [scripted.Chat, *KINDS])


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture
def agent(kind, proxy, effects):
    return kind(shop(effects, proxy), proxy, run_id="r")


@pytest.fixture(params=["decorated", "foreign"])
def either(request, kind, proxy, effects):
    if request.param == "foreign":
        return kind(shop(effects), proxy, run_id="r", tools=OPTIONS)
    return request.getfixturevalue("agent")


@pytest.fixture
def bare(kind):
    """Plays a story on the bare framework, and counts its effects."""

    async def play(story):
        effects = []
        await story(kind(shop(effects)))
        return len(effects)

    return play


def coffee(id=None, **more):
    return call("buy", id, item="coffee", **more)


@also_on_chat
async def test_case_1_starting_over_after_a_failed_request_charges_once(either, bare, effects):
    async def story(agent):
        with pytest.raises(ModelDown):
            await agent.say([], call("charge", order="A1", cents=500), ModelDown)
        return await agent.say([], call("charge", cents=500, order="A1"))

    assert await bare(story) == 2
    assert (await story(either)).replies == [f"{REPLAY_NOTE}\nreceipt-1"]
    assert effects == ["charge A1 500"]


@pytest.mark.parametrize("how", ["one turn", "two turns", "two messages"])
@also_on_chat
async def test_case_7_two_coffees_are_still_two_after_a_rewind(agent, bare, effects, how):
    async def order(agent):
        if how == "one turn":
            return (await agent.say([], [coffee(note="Ann"), coffee(note="Bo")])).replies
        if how == "two turns":
            return (await agent.say([], coffee(), coffee())).replies
        first = await agent.say([], coffee("call_0"))
        return first.replies + (await agent.say(first.history, coffee("call_0"))).replies

    async def story(agent):
        return await order(agent), await order(agent)

    assert await bare(story) == 4
    first, again = await story(agent)
    assert len(effects) == 2
    assert not any(REPLAY_NOTE in each for each in first)
    assert sorted(again) == sorted(f"{REPLAY_NOTE}\n{each}" for each in first)


async def test_a_rewound_turn_that_orders_more_buys_only_the_extra(either, effects):
    first = await either.say([], coffee())
    await either.say(first.history, coffee())
    more = await either.say(first.history, [coffee(), coffee()])
    assert len(effects) == 3
    assert sum(REPLAY_NOTE in each for each in more.replies) == 1
    await either.say(more.history, coffee())
    assert len(effects) == 4


@also_on_chat
async def test_case_8_one_call_id_in_two_turns_is_two_emails(either, proxy, effects):
    first = await either.say([], call("email", "call_0", to="ann"))
    second = await either.say(first.history, call("email", "call_0", to="bo"))
    assert (first.replies, second.replies) == (["mail-1"], ["mail-2"])
    assert restores(proxy) == 0


@also_on_chat
async def test_case_19_a_repeated_call_is_told_that_it_was_done(either, bare, effects):
    async def story(agent):
        return await agent.say([], *(call("email", to="ann") for _ in range(3)))

    assert await bare(story) == 3
    assert (await story(either)).replies == ["mail-1", *[f"{REPLAY_NOTE}\nmail-1"] * 2]
    assert len(effects) == 1


@pytest.mark.parametrize("id", [None, "call_0"])
@also_on_chat
async def test_a_rewording_after_a_rewind_is_refused_until_the_model_has_read_why(
    agent, bare, proxy, effects, id
):
    async def story(agent):
        start = await agent.say([], call("charge", order="A1", cents=5))
        await agent.say(start.history, call("email", id, to="ann", text="Paid."))
        reworded = [call("email", id, to="ann", text="Paid!"), call("email", to="ann", text="OK")]
        return await agent.say(start.history, reworded)

    assert await bare(story) == 4
    refused = await story(agent)
    assert all(each.startswith("Refused") and "mail-2" in each for each in refused.replies)
    assert (len(effects), restores(proxy)) == (2, 1)
    assert (await agent.say(refused.history, call("email", to="bo"))).replies == ["mail-3"]
    assert restores(proxy) == 1


async def test_a_refusal_that_was_rewound_away_does_not_count_as_read(agent, effects):
    await agent.say([], call("email", to="ann"))
    await agent.say([], call("email", to="Ann"), call("look", query="x"))
    again = await agent.say([], call("email", to="ANN"))
    assert again.replies[0].startswith("Refused")
    assert effects == ["email ann hi", "look x"]


async def test_repeating_a_request_as_a_refusal_advises_is_a_replay(agent, effects):
    await agent.say([], coffee())
    talk = await agent.say([], call("buy", item="a coffee"), coffee())
    assert talk.replies[1] == f"{REPLAY_NOTE}\ncup-1"
    assert effects == ["buy coffee"]


async def test_case_9_a_turn_replays_what_was_done_and_sends_the_rest(agent, effects):
    await agent.say([], call("email", to="ann"))
    talk = await agent.say([], [call("email", to="ann"), call("email", to="bo")])
    assert talk.replies == [f"{REPLAY_NOTE}\nmail-1", "mail-2"]


@pytest.mark.filterwarnings("ignore:a model called")
@pytest.mark.parametrize("slow", ["ann", "bo"])
async def test_a_replay_reads_the_same_whichever_call_of_its_turn_ends_first(kind, proxy, slow):
    email, other_ended = shop([], proxy)[1], asyncio.Event()

    async def notify(to: str) -> str:
        if to == slow:
            await other_ended.wait()
        reply = await email(to)
        other_ended.set()
        return reply

    agent = kind([email, notify], proxy, run_id="r")
    first = await agent.say([], call("email", to="ann"))
    talk = await agent.say(first.history, [call("notify", to="ann"), call("notify", to="bo")])
    assert talk.replies == [f"{REPLAY_NOTE}\nmail-1", "mail-2"]
    later = await agent.say(talk.history, call("email", to="ann"))
    assert later.replies[0].startswith("Not run") and "to='bo'" in later.replies[0]


async def test_a_history_may_return_to_a_branch_that_a_rewind_left(agent, proxy, effects):
    left = await agent.say([], call("email", to="ann"), coffee())
    await agent.say([], call("charge", order="A1", cents=5))
    back = await agent.say(left.history, call("email", to="bo"), coffee())
    assert back.replies == ["mail-4", "cup-5"]
    assert restores(proxy) == 2


async def test_a_trimmed_history_is_not_a_rewind(agent, proxy):
    first = await agent.say([], call("email", to="ann"), coffee())
    second = await agent.say(first.history, call("charge", order="A1", cents=5))
    trimmed = second.history[len(first.history) :]
    third = await agent.say(trimmed, call("email", to="bo"), coffee())
    assert third.replies == ["mail-4", "cup-5"]
    assert restores(proxy) == 0


@pytest.mark.parametrize("authority", [None, Authority.generate("school")])
@also_on_chat
async def test_a_refused_restore_repeats_nothing_and_says_why(kind, proxy, effects, authority):
    functions = shop(effects, proxy)
    agent = kind(functions, proxy, run_id="r", workflow=seq("charge", "buy"), authority=authority)
    await agent.say([], call("charge", order="A1", cents=5), call("email", to="ann"))
    turn = [call("charge", order="A1", cents=5), call("email", to="Ann"), call("look", query="x")]
    talk = await agent.say([], turn, coffee())
    replay, reworded, looked, bought = talk.replies
    assert "restoring the record was refused" in replay and "consent" in replay
    assert replay.endswith(f"{REPLAY_NOTE}\nreceipt-1")
    assert "Refused" in reworded and "mail-2" in reworded
    assert (looked, bought) == ("found", "cup-4")
    assert restores(proxy) == 0


async def test_a_rewind_keeps_the_steps_that_the_program_took(kind, proxy, effects):
    functions = shop(effects, proxy)
    agent = kind(functions, proxy, run_id="loses")
    async with proxy.run("r", workflow=seq("charge", "buy")):
        functions[0]("A1", 5)
        await functions[1]("log")
        await agent.say([], call("email", to="ann"), coffee())
        talk = await agent.say([], coffee())
    assert talk.replies == [f"{REPLAY_NOTE}\ncup-4"]
    assert (len(effects), restores(proxy), statuses(proxy, "loses")) == (4, 1, [])


async def test_the_programs_own_restore_and_forks_are_left_alone(agent, proxy, effects):
    async with proxy.run("r") as run:
        await agent.say([], call("charge", order="A1", cents=5))
        await run.restore("start")
        await agent.say([], call("charge", order="A1", cents=5))
        fork = await run.fork_parallel()
        for arm in (fork.left, fork.right):
            async with arm:
                await agent.say([], call("email", to="ann"))
    assert (len(effects), restores(proxy)) == (2, 1)


async def test_refusals_reach_the_model_with_what_it_can_do(kind, proxy, effects):
    agent = kind(shop(effects, proxy), proxy, run_id="r", policy=at_most(1, "email"))
    talk = await agent.say(
        [],
        [call("charge", order="A1", cents=5), call("email", to="ann")],
        [call("charge", order="A1", cents=6), call("email", to="bo")],
    )
    assert talk.replies[2].startswith("Refused") and talk.replies[0] in talk.replies[2]
    assert talk.replies[3].startswith("Refused") and "Allowed now: buy, charge" in talk.replies[3]
    assert len(effects) == 2


async def test_a_doubt_is_not_cleared_by_telling_the_model(kind, proxy, effects):
    def wire(memo: str) -> str:
        effects.append(memo)
        raise ConnectionError

    agent = kind([wire], proxy, run_id="r", tools={"wire": {}})
    with contextlib.suppress(ConnectionError):
        await agent.say([], call("wire", memo="rent"))
    talk = await agent.say([], *(call("wire", memo=memo) for memo in ("rent", "Rent", "RENT")))
    assert [each.split()[0] for each in talk.replies] == ["Outcome", "Refused:", "Refused:"]
    assert (effects, statuses(proxy)) == (["rent"], ["in_doubt"])

    async with proxy.run("r") as run:
        await run.acknowledge(await run.actions())
    with contextlib.suppress(ConnectionError):
        await agent.say(talk.history, call("wire", memo="gas"))
    assert effects == ["rent", "gas"]


async def test_a_final_failure_is_replayed_and_an_unsent_call_is_sent(kind, proxy, effects):
    errors = [NotSent("too early"), ToolFailed("card declined")]

    @proxy.tool
    def pay(order: str) -> str:
        effects.append(order)
        raise errors.pop(0)

    agent = kind([pay], proxy, run_id="r")
    talk = await agent.say([], *(call("pay", order="A1") for _ in range(3)))
    assert [each.split(":")[0] for each in talk.replies] == ["Not sent", "Failed", "Failed"]
    assert "not run again" in talk.replies[2] and "Already done" not in talk.replies[2]
    assert len(effects) == 2


async def test_a_foreign_tools_arguments_are_normalised_and_checked(kind, proxy, effects):
    agent = kind(shop(effects), proxy, run_id="r", tools=OPTIONS)
    await agent.say(
        [],
        call("charge", order="A1", cents="many"),
        [call("charge", order="A1", cents="5"), call("email", to="ann")],
        [call("charge", order="A1", cents=5), call("email", to="ann", text="hi")],
    )
    assert sorted(effects) == ["charge A1 5", "email ann hi"]
    assert statuses(proxy) == ["succeeded"] * 2


async def test_a_misspelt_key_of_a_foreign_tool_is_an_error(kind, proxy, effects):
    with pytest.raises(ValueError, match="key names 'ordre'"):
        agent = kind(shop(effects), proxy, run_id="r", tools={"charge": {"key": "ordre"}})
        await agent.say([], call("charge", order="A1", cents=5))
    assert effects == []


@pytest.mark.parametrize("kind", [scripted.Agents, scripted.Pydantic])
async def test_a_misspelt_name_of_a_foreign_tool_draws_a_warning(kind, proxy, effects):
    with pytest.warns(UserWarning, match="did you mean 'charge'"):
        await kind(shop(effects), proxy, run_id="r", tools={"chrge": {}}).say([])


async def test_a_call_that_was_cancelled_was_not_seen(proxy, effects):
    started, finish = asyncio.Event(), asyncio.Event()

    @proxy.tool(repeat=True)
    async def buy(item: str) -> str:
        effects.append(item)
        started.set()
        await finish.wait()
        return "cup-1"

    agent = scripted.Responses([buy], proxy, run_id="r")
    history = scripted.response([coffee("a")])["output"]
    dispatching = asyncio.ensure_future(agent.dispatcher.adispatch(history))
    await started.wait()
    dispatching.cancel()
    await asyncio.wait([dispatching])
    finish.set()
    history.append({"type": "function_call_output", "call_id": "a", "output": "Timed out."})
    assert (await agent.say(history, coffee())).replies == [f"{REPLAY_NOTE}\ncup-1"]
    assert effects == ["coffee"]


async def test_other_tools_pass_through_and_may_call_governed_ones(kind, proxy, effects):
    charge, _, _, look = shop(effects, proxy)

    def checkout(order: str) -> str:
        return f"paid, {charge(order, 5)}"

    agent = kind([checkout, look], proxy, run_id="r")
    for _ in range(2):
        talk = await agent.say([], call("look", query="x"), call("checkout", order="A1"))
    assert talk.replies == ["found", f"{REPLAY_NOTE}\npaid, receipt-2"]
    assert effects == ["look x", "charge A1 5", "look x"]


@also_on_chat
async def test_an_agent_inside_a_tool_shares_its_callers_position(kind, proxy, effects):
    inner = kind(shop(effects, proxy), proxy, run_id="loses")

    async def delegate(to: str) -> str:
        return str((await inner.say([], call("email", "c", to=to), coffee("d"))).replies)

    outer = kind([delegate], proxy, run_id="r")
    await outer.say([], call("delegate", to="ann"), call("delegate", to="bo"))
    assert (len(effects), restores(proxy)) == (4, 0)
    await outer.say([], call("delegate", to="ann"), call("delegate", to="Bo"))
    assert (len(effects), restores(proxy)) == (4, 1)


async def test_one_adapter_serves_many_conversations_at_once(kind, proxy, effects):
    names = iter(range(100))
    agent = kind(shop(effects, proxy), proxy, run_id=lambda _: f"run-{next(names)}")
    await asyncio.gather(*(agent.say([], [coffee("a"), coffee("b")]) for _ in range(4)))
    assert len(effects) == 8
    assert [len(statuses(proxy, f"run-{n}")) for n in range(4)] == [2] * 4


@pytest.mark.parametrize("kind", [scripted.Chat, scripted.Responses, scripted.Agents])
async def test_with_no_run_effects_are_refused_and_other_tools_work(kind, proxy, effects):
    charge, email, _, look = shop(effects)
    agent = kind([proxy.tool(charge), email, look], proxy, tools={"email": {}})
    turn = [call("charge", order="A1", cents=5), call("email", to="a"), call("look", query="x")]
    talk = await agent.say([], turn)
    assert [each.split(":")[0] for each in talk.replies] == ["Refused", "Refused", "found"]
    assert effects == ["look x"]


async def test_a_refusal_quotes_a_few_receipts_and_counts_the_rest(proxy, effects):
    agent = scripted.Chat(shop(effects, proxy), proxy, run_id="r")
    await agent.say([], [call("buy", item=f"item-{n}") for n in range(20)])
    talk = await agent.say([], coffee(), coffee())
    assert [n for n in range(1, 21) if f"'cup-{n}'" in talk.replies[0]] == [16, 17, 18, 19, 20]
    assert "15 more" in talk.replies[0]
    assert talk.replies[1] == "cup-21"


@pytest.mark.parametrize(
    ("module", "framework", "extra"),
    [
        ("openai", "openai", "openai"),
        ("openai_agents", "agents", "openai-agents"),
        ("pydantic_ai", "pydantic_ai", "pydantic-ai"),
    ],
)
def test_a_missing_framework_names_the_extra(monkeypatch, module, framework, extra):
    monkeypatch.setitem(sys.modules, framework, None)
    monkeypatch.delitem(sys.modules, f"onceward.adapters.{module}")
    with pytest.raises(ImportError, match=rf"install onceward\[{extra}\]"):
        importlib.import_module(f"onceward.adapters.{module}")
