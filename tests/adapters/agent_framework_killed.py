"""Workflows whose process is killed. Run as a module, it dies; imported, it resumes."""

import asyncio
import sys
from pathlib import Path

from agent_framework import FileCheckpointStorage, WorkflowBuilder, function_middleware

from onceward import Proxy
from onceward.adapters.agent_framework import OncewardMiddleware
from tests.adapters.counter import buy_on_file, die_together, never_dies
from tests.adapters.drivers.agent_framework import agent, call


def build(folder, case, proxy, at_the_kill=never_dies):
    @function_middleware
    async def before_the_checkpoint(context, call_next):
        await call_next()
        await at_the_kill()

    ours = [] if case == "bare" else [OncewardMiddleware(proxy)]
    clerk = agent([buy_on_file(folder, case, proxy, at_the_kill)], before_the_checkpoint, *ours)
    clerk.client.steps[:] = [call("buy")]
    storage = FileCheckpointStorage(folder / f"{case}.checkpoints")
    builder = WorkflowBuilder(
        name="flow", start_executor=clerk, checkpoint_storage=storage, output_from="all"
    )
    return builder.build(), storage


if __name__ == "__main__":
    folder = Path(sys.argv[1])

    async def live(case, at_the_kill):
        flow, _ = build(folder, case, Proxy(folder / f"{case}.db"), at_the_kill)
        await flow.run("A coffee.")

    asyncio.run(die_together(live))
