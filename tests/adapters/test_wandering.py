"""Conversations that go back to random earlier points, judged by what the model has read."""

import random
import re

import pytest

from onceward.adapters.langchain import OncewardMiddleware
from tests.adapters import langchain_kit, scripted

EXCHANGES = 12
SEED = 3


class World:
    def __init__(self, proxy, seed):
        self.random = random.Random(seed)
        self.mails, self.cups = [], []

        @proxy.tool
        def email(to: str) -> str:
            """Send an email."""
            self.mails.append(to)
            return f"mail-{to}."

        @proxy.tool(repeat=True)
        def buy() -> str:
            """Buy a coffee."""
            self.cups.append(cup := object())
            return f"cup-{self.cups.index(cup)}."

        def look() -> str:
            """Look around."""
            return "nothing"

        self.tools = [email, buy, look]

    def turns(self):
        """The calls of one exchange. A turn has at most one email, so their order is certain."""
        pick = self.random.choice
        turns = []
        for _ in range(pick([1, 1, 2, 3])):
            mail = [("email", {"to": pick("abcdefgh")})] * pick([0, 1, 1])
            turns.append(mail + [("buy", {})] * pick([0, 0, 1, 2]) or [("look", {})])
        return turns

    def judge(self, sent, earlier, turns, replies):
        """`sent` is the mail before the exchange, and `earlier` the replies in its history."""
        read, replies = list(earlier), iter(replies)
        for turn in turns:
            known = set(re.findall(r"mail-(\w)", " ".join(read)))
            for name, arguments in turn:
                read.append(reply := next(replies))
                if name != "email":
                    continue
                if arguments["to"] in sent:
                    assert reply.startswith("Already done")
                elif known == set(sent):
                    assert reply == f"mail-{arguments['to']}."
                    sent.append(arguments["to"])
                else:
                    assert reply.startswith("Refused") and "acknowledge" not in reply
                    assert set(sent) - known <= set(re.findall(r"mail-(\w)", reply))
        assert self.mails == sent
        cups = sorted(map(int, re.findall(r"cup-(\d+)", " ".join(read))))
        assert len(set(cups)) == len(cups)
        return len(cups)


@pytest.mark.parametrize("kind", [scripted.Chat, scripted.Agents, scripted.Pydantic])
async def test_any_older_history(proxy, kind):
    world = World(proxy, SEED)
    agent, ends, most = kind(world.tools, proxy, run_id="r"), [([], [])], 0
    for _ in range(EXCHANGES):
        history, read = world.random.choice([ends[-1], world.random.choice(ends)])
        sent, turns = list(world.mails), world.turns()
        script = [[scripted.call(name, **given) for name, given in turn] for turn in turns]
        talk = await agent.say(history, *script)
        most = max(most, world.judge(sent, read, turns, talk.replies))
        assert len(world.cups) == most
        ends.append((talk.history, read + talk.replies))


@pytest.mark.parametrize(("kind", "mode"), [("agent", "invoke"), ("node", "ainvoke")])
def test_any_older_checkpoint(proxy, kind, mode):
    world, most = World(proxy, SEED), 0
    agent = langchain_kit.Agent(world.tools, OncewardMiddleware(proxy), kind=kind, mode=mode)
    for _ in range(EXCHANGES):
        states = list(agent.graph.get_state_history(langchain_kit.THREAD))
        state = states and world.random.choice([states[0], world.random.choice(states)])
        messages = state.values.get("messages", []) if state else []
        sent, turns = list(world.mails), world.turns()
        script = [[langchain_kit.call(name, **given) for name, given in turn] for turn in turns]
        if state and "tools" in state.next:
            turns.insert(0, [(each["name"], each["args"]) for each in messages[-1].tool_calls])
        config = state.config if state else langchain_kit.THREAD
        after = agent.run(None if state and state.next else "go", *script, config=config)
        texts = [each.content for each in langchain_kit.replies(after)]
        count = len(langchain_kit.replies({"messages": messages}))
        most = max(most, world.judge(sent, texts[:count], turns, texts[count:]))
        assert len(world.cups) == most
