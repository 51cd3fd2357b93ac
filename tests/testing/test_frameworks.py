"""A crash test of a real framework's agent, with its own threads and error handling."""

import pytest
from langchain.agents import create_agent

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
