"""A crash test finds a framework's tool that lacks its decorator.

Each agent saves its history after every step, and goes on from there when it is restarted.
"""

import pytest

from onceward import Proxy
from onceward.testing import CrashTestFailed, crash_test
from tests.adapters import scripted
from tests.adapters.scripted import Dispatcher, agents, call, completion, pydantic_ai

STEPS = ["look_up", "email"]


def dispatching(proxy, tools, history, method="dispatch"):
    dispatcher = Dispatcher(proxy, tools, run_id="r")

    async def agent():
        for name in STEPS[len(history) // 2 :]:
            if len(history) % 2 == 0:
                history.append(completion([call(name, name="ann")])["choices"][0]["message"])
            replies = getattr(dispatcher, method)(history)
            history.extend(replies if method == "dispatch" else await replies)

    return agent


def adispatching(proxy, tools, history):
    return dispatching(proxy, tools, history, "adispatch")


def agents_sdk(proxy, tools, history):
    wrapped = scripted.OncewardTools(proxy, run_id="r").wrap(tools)

    async def agent():
        for name in STEPS[len(history) :]:
            model = scripted.agents_model(call(name, name="ann"))
            said = [*(history[-1] if history else []), {"role": "user", "content": name}]
            result = await agents.Runner.run(agents.Agent("a", tools=wrapped, model=model), said)
            history.append(result.to_input_list())

    return agent


def pydantic(proxy, tools, history):
    made = pydantic_ai.Agent(tools=tools, capabilities=[scripted.Onceward(proxy, run_id="r")])

    async def agent():
        for name in STEPS[len(history) :]:
            model = scripted.pydantic_model(call(name, name="ann"))
            earlier = history[-1] if history else []
            result = await made.run(name, model=model, message_history=earlier)
            history.append(result.all_messages())

    return agent


@pytest.mark.parametrize("framework", [dispatching, adispatching, agents_sdk, pydantic])
@pytest.mark.parametrize("forgotten", [False, True])
def test_a_forgotten_decorator_is_named(tmp_path, world, framework, forgotten):
    proxy, history = Proxy(tmp_path / "real.db"), []

    def look_up(name: str) -> str:
        return "It has no effect, so it may run twice."

    def email(name: str) -> str:
        return world.do(name)

    agent = framework(proxy, [look_up, email if forgotten else proxy.tool(email)], history)
    if forgotten:
        with pytest.raises(CrashTestFailed, match=r"just run email\. Is it missing") as failure:
            crash_test(agent, world.effects, reset=history.clear)
        assert failure.value.point == "after-tool:email#1"
    else:
        assert "after-tool:look_up#1" in crash_test(agent, world.effects, reset=history.clear)
