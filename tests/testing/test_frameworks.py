"""A crash test of a real framework's agent, with its own threads and error handling."""

import pytest
from langchain.agents import create_agent
from langchain_core.messages import AIMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langgraph.checkpoint.memory import InMemorySaver

from onceward import Proxy
from onceward.adapters.langchain import OncewardMiddleware
from onceward.testing import CrashTestFailed, crash_test
from tests.adapters.langchain_kit import THREAD, Scripted, call, user


@pytest.mark.parametrize("mode", ["invoke", "ainvoke"])
@pytest.mark.parametrize("honest", [True, False])
def test_a_langchain_agent_with_parallel_calls(tmp_path, world, mode, honest):
    proxy = Proxy(tmp_path / "real.db")

    @proxy.tool(key="name", idempotent=True)
    def pay(name: str) -> str:
        """Pay a supplier."""
        return (world.do_once if honest else world.do)(name)

    model = Scripted(turns=[])
    graph = create_agent(model, [pay], middleware=[OncewardMiddleware(proxy)])

    def agent():
        model.turns[:] = [[call("pay", name="a"), call("pay", name="b")]]
        return getattr(graph, mode)(user(), THREAD)

    if honest:
        report = crash_test(agent, world.effects)
        assert "after-body:pay#2" in report
        assert set(report.values()) == {"finished"}
        assert crash_test(agent, world.effects, kill=True, at="after-body")
    else:
        with pytest.raises(CrashTestFailed, match="repeated"):
            crash_test(agent, world.effects)
    assert not list(tmp_path.glob("real.db*"))


class _Refunder(Scripted):
    """Refunds and then writes, going by the replies that it has read."""

    def _generate(self, messages, *args, **options):
        names = ["refund", "email"][sum(each.type == "tool" for each in messages) :][:1]
        calls = [call(name, order="A") | {"id": name} for name in names]
        return ChatResult(generations=[ChatGeneration(message=AIMessage("", tool_calls=calls))])


@pytest.mark.parametrize("mode", ["invoke", "ainvoke"])
@pytest.mark.parametrize("is_forgotten", [True, False])
def test_a_forgotten_decorator_in_an_agent_that_resumes(tmp_path, world, mode, is_forgotten):
    proxy, savers = Proxy(tmp_path / "real.db"), []

    @proxy.tool(key="order")
    def refund(order: str) -> str:
        """Refund an order."""
        return world.do("refund")

    def email(order: str) -> str:
        """Write to the customer."""
        return world.do("email")

    tools = [refund, email if is_forgotten else proxy.tool(email)]

    def agent():
        guard = OncewardMiddleware(proxy)
        graph = create_agent(
            _Refunder(turns=[]), tools, middleware=[guard], checkpointer=savers[-1]
        )
        return getattr(graph, mode)(None if graph.get_state(THREAD).values else user(), THREAD)

    def check():
        return crash_test(agent, world.effects, reset=lambda: savers.append(InMemorySaver()))

    if is_forgotten:
        with pytest.raises(CrashTestFailed, match="repeated") as failure:
            check()
        assert failure.value.point == "after-tool:email#1"
    else:
        points = [each for each in check() if each.startswith("after-tool")]
        assert points == ["after-tool:refund#1", "after-tool:email#1"]
