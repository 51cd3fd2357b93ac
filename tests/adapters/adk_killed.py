"""ADK invocations whose process is killed. Run as a module, it dies; imported, it resumes."""

import asyncio
import sys
from pathlib import Path

from google.adk.sessions.sqlite_session_service import SqliteSessionService

from onceward import Proxy
from onceward.adapters.adk import OncewardPlugin
from tests.adapters.counter import buy_on_file, die_together, never_dies
from tests.adapters.drivers.adk import Chat, agent, call


def build(folder, case, proxy, at_the_kill=never_dies):
    async def before_the_response_is_stored(**_):
        await at_the_kill()

    buy = buy_on_file(folder, case, proxy, at_the_kill)
    return Chat(
        agent([buy], after_tool_callback=before_the_response_is_stored),
        *([] if case == "bare" else [OncewardPlugin(proxy)]),
        sessions=SqliteSessionService(str(folder / f"{case}.sessions")),
        resumable=True,
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1])

    async def live(case, at_the_kill):
        await build(folder, case, Proxy(folder / f"{case}.db"), at_the_kill).say(call("buy"))

    asyncio.run(die_together(live))
