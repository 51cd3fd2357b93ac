"""Conversations whose history is held by OpenAI's server, through the dispatcher and Agents SDK."""

import pytest

from onceward.adapters.openai import Dispatcher
from tests.adapters.drivers.openai import Linked
from tests.adapters.scripted import (
    ModelDown,
    OncewardTools,
    agents,
    agents_model,
    agents_replies,
    call,
    response,
    restores,
    shop,
    streamed,
)


class Dispatching:
    def __init__(self, functions, proxy, link):
        self.dispatcher, self.link = Dispatcher(proxy, functions, run_id="r"), link
        self.last = None

    def respond(self, calls):
        if self.link == "conversation":
            return response(calls) | {"conversation": {"id": "conv_1"}}
        made = response(calls, self.last)
        self.last = made["id"]
        return made

    async def say(self, *turns):
        responses = map(self.respond, [*([each] for each in turns), []])
        return [item["output"] for each in responses for item in self.dispatcher.dispatch(each)]


class Running:
    run = staticmethod(agents.Runner.run)

    def __init__(self, functions, proxy, link):
        self.tools, self.link = OncewardTools(proxy, run_id="r").wrap(functions), link
        self.last = None

    async def say(self, *turns):
        options = {
            "previous": {"previous_response_id": self.last},
            "auto": {"previous_response_id": self.last, "auto_previous_response_id": True},
            "conversation": {"conversation_id": "conv_1"},
        }[self.link]
        agent = agents.Agent("shop", tools=self.tools, model=agents_model(*turns))
        # No saved state can hold this context, and none has to.
        result = await self.run(agent, "go", context=object(), **options)
        while result.interruptions:
            state = result.to_state()
            state.approve(state.get_interruptions()[0])
            result = await self.run(agent, state)
        self.last = result.last_response_id
        return agents_replies(result)


class Streaming(Running):
    run = staticmethod(streamed)


RUNS = [(kind, link) for kind in (Running, Streaming) for link in ("previous", "conversation")]
RUNS += [(Running, "auto")]
each_way = pytest.mark.parametrize(
    ("kind", "link"), [(Dispatching, "previous"), (Dispatching, "conversation"), *RUNS]
)


@each_way
async def test_thirty_different_emails_all_go(kind, link, proxy, effects):
    talk = kind(shop(effects, proxy), proxy, link)
    for number in range(1, 31):
        assert await talk.say(call("email", to=f"user-{number}")) == [f"mail-{number}"]
        if number % 10 == 0:
            await talk.say()
    assert (len(effects), restores(proxy)) == (30, 0)


@each_way
async def test_a_new_call_takes_two_commits_and_the_answer_one(kind, link, proxy, effects, commits):
    talk = kind(shop(effects, proxy), proxy, link)
    await talk.say(call("email", to="ann"))
    commits.clear()
    await talk.say(call("email", to="bo"))
    assert commits == [["turn", "new"], ["settle"], ["turn"]]


@pytest.mark.parametrize(("kind", "link"), RUNS)
@pytest.mark.parametrize("first", ["nothing", "look", "email", "bad email"])
async def test_a_run_that_paused_for_approval_keeps_its_place(kind, link, first, proxy, effects):
    _, email, buy, look = shop(effects, proxy)
    talk = kind([email, look, agents.function_tool(buy, needs_approval=True)], proxy, link)
    for number in range(3):
        before = {
            "nothing": [],
            "look": [call("look", query="x")],
            "email": [call("email", to=f"first-{number}")],
            "bad email": [call("email")],
        }[first]
        await talk.say(*before, call("buy", item="tea"), call("email", to=f"user-{number}"))
    assert effects.count("buy tea") == sum("user-" in each for each in effects) == 3
    assert (sum("first-" in each for each in effects), restores(proxy)) == (
        3 * (first == "email"),
        0,
    )


@pytest.mark.parametrize("link", ["previous", "conversation"])
def test_a_response_that_is_dispatched_again_sends_nothing(link, proxy, effects):
    talk = Dispatching(shop(effects, proxy), proxy, link)
    responses = []
    for calls in [[call("buy", "call_0", item="tea")]] * 2 + [[], [call("buy", item="tea")]]:
        responses.append(talk.respond(calls))
        first, again = (talk.dispatcher.dispatch(responses[-1]) for _ in range(2))
        assert [each["output"].split()[-1] for each in again] == [each["output"] for each in first]
    for each in responses:
        talk.dispatcher.dispatch(each)
    assert effects == ["buy tea"] * 3
    (item,) = talk.dispatcher.dispatch(talk.respond([call("buy", "call_0", item="tea")]))
    assert (item["call_id"], item["output"]) == ("call_0", "cup-4")


@pytest.mark.parametrize("link", ["previous", "conversation"])
@pytest.mark.parametrize("kind", [Dispatching, Running])
async def test_a_user_turn_lets_an_equal_message_go_again(kind, link, proxy, effects):
    talk = kind([proxy.tool(repeat="auto")(shop(effects)[1])], proxy, link)
    for count in (1, 2, 3):
        await talk.say(call("email", to="ann"), call("email", to="ann"))
        assert len(effects) == count


@pytest.mark.parametrize("link", ["previous", "conversation"])
async def test_a_run_that_raised_is_not_done_again_by_the_next(link, proxy, effects):
    talk = Running(shop(effects, proxy), proxy, link)
    await talk.say(call("buy", item="tea"))
    with pytest.raises(ModelDown):
        await talk.say(call("buy", item="tea"), call("email", to="ann"), ModelDown)
    replies = await talk.say(call("buy", item="tea"), call("email", to="Ann"))
    assert [each.split()[0] for each in replies] == ["Already", "Refused:"]
    assert await talk.say(call("buy", item="tea"), call("email", to="bo")) == ["cup-4", "mail-5"]


async def test_a_chain_may_begin_with_a_history_that_the_program_held(proxy, effects):
    talk = Running(shop(effects, proxy), proxy, "auto")
    said = []
    for to, auto in [("ann", False), ("bo", True)]:
        agent = agents.Agent("shop", tools=talk.tools, model=agents_model(call("email", to=to)))
        said = [*said, {"role": "user", "content": "go"}]
        result = await talk.run(agent, said, auto_previous_response_id=auto)
        said, talk.last = result.to_input_list(), result.last_response_id
    assert await talk.say(call("email", to="cy")) == ["mail-3"]


@pytest.mark.parametrize("repeat", ["auto", True])
async def test_a_chain_that_is_played_again_sends_nothing(proxy, effects, repeat):
    @proxy.tool(repeat=repeat)
    def send(text: str) -> None:
        effects.append(text)

    agent = Linked([send], proxy)
    for texts in ("aab", "aab", "aabb"):
        point = None
        for text in texts:
            point, _ = await agent.say(point, text, [[("send", {"text": text})]])
    assert effects == [*"aabb"]
