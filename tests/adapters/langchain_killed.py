"""An agent whose process is killed. Run as a module, it dies; imported, it resumes."""

import os
import signal
import sqlite3
import sys
import threading
from pathlib import Path

from langchain.agents.middleware import wrap_tool_call
from langgraph.checkpoint.sqlite import SqliteSaver

from onceward import Proxy
from onceward.adapters.langchain import OncewardMiddleware
from tests.adapters.langchain_kit import Agent, call

CASES = ("bare", "inside", "after")
"""No proxy; killed inside the tool; killed between the tool and LangGraph's saving its result."""


def build(folder, case, at_the_kill=lambda: None):
    proxy = Proxy(folder / f"{case}.record")

    def pay(cents: int) -> str:
        """Pay."""
        with open(folder / f"{case}.effects", "a") as effects:
            effects.write(f"{cents}\n")
        if case != "after":
            at_the_kill()
        return "paid"

    @wrap_tool_call
    def late(request, handler):
        reply = handler(request)
        at_the_kill()
        return reply

    saver = SqliteSaver(sqlite3.connect(folder / f"{case}.graph", check_same_thread=False))
    if case == "bare":
        return Agent([pay], None, saver=saver), proxy
    around = [late, OncewardMiddleware(proxy)]
    return Agent([proxy.tool(pay)], None, saver=saver, around=around), proxy


if __name__ == "__main__":
    # All cases share one process, since importing LangChain is slow.
    arrived = threading.Barrier(len(CASES), lambda: os.kill(os.getpid(), signal.SIGKILL), 60)
    threads = [
        threading.Thread(
            target=build(Path(sys.argv[1]), case, arrived.wait)[0].run,
            args=("go", call("pay", cents=5)),
            kwargs={"durability": "sync"},
        )
        for case in CASES
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
