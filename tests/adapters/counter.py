"""Tools for the ADK and Agent Framework tests. They count their effects outside the proxy."""

import asyncio
import os
import signal
import subprocess
import sys
from pathlib import Path

from onceward import NotSent, ToolFailed

OPTIONS = {
    "pay": {"key": "order", "not_sent": ValueError, "undone_by": "cancel"},
    "cancel": {"key": "order", "repeat": "auto"},
    "set_status": {"key": "ticket", "repeat": "auto"},
    "send": {"repeat": "auto"},
    "buy": {"repeat": True},
}


def shop(effects, proxy=None):
    """Sync and async tools, decorated if there is a proxy."""

    def done(*effect):
        effects.append(effect)
        return f"receipt {len(effects)}"

    async def pay(order: str, cents: int = 100) -> str:
        """Pay for an order."""
        if cents < 0:
            raise ValueError("cents is negative")
        if order == "offline":
            raise NotSent("no route")
        if order == "declined":
            raise ToolFailed("declined")
        receipt = done("pay", order, cents)
        if order == "slow":
            raise TimeoutError
        return receipt

    def cancel(order: str) -> str:
        """Cancel an order."""
        return done("cancel", order)

    def set_status(ticket: int, status: str) -> str:
        """Set a ticket's status."""
        return done("set_status", ticket, status)

    async def send(text: str) -> str:
        """Send a message."""
        return done("send", text)

    def buy() -> str:
        """Buy a coffee."""
        return done("buy")

    tools = [pay, cancel, set_status, send, buy]
    return [proxy.tool(**OPTIONS[each.__name__])(each) for each in tools] if proxy else tools


def kinds(replies):
    """How each reply begins."""
    openings = (
        "Already done",
        "Refused",
        "Not sent",
        "Not run",
        "Failed",
        "Outcome unknown",
        "Error",
    )
    texts = [
        each.get("error") or each.get("onceward") or "" if isinstance(each, dict) else each
        for each in replies
    ]
    return [next(filter(text.startswith, openings), "ran") for text in texts]


def statuses(proxy, run_id):
    with proxy.run(run_id) as run:
        return [each.status for each in run.actions()]


KILLS = [("bare", 2, "ran"), ("inside", 1, "Outcome unknown"), ("after", 1, "Already done")]
"""With no proxy, inside the tool, and after it: the effects and the reply once it is resumed."""


async def never_dies():
    pass


def buy_on_file(folder, case, proxy, at_the_kill):
    async def buy() -> str:
        """Buy a coffee."""
        with open(folder / f"{case}.effects", "a") as effects:
            effects.write("coffee\n")
        if case == "inside":
            await at_the_kill()
        return "bought"

    return buy if case == "bare" else proxy.tool(repeat=True)(buy)


async def die_together(live):
    """All the cases share one process, since importing a framework is slow."""
    arrived = asyncio.Barrier(len(KILLS))

    async def at_the_kill():
        await arrived.wait()
        os.kill(os.getpid(), signal.SIGKILL)

    await asyncio.gather(*(live(case, at_the_kill) for case, *_ in KILLS))


def run_until_killed(module, folder):
    command = [sys.executable, "-m", module.__name__, str(folder)]
    ended = subprocess.run(command, cwd=Path(__file__).parents[2], timeout=120)
    assert ended.returncode == -signal.SIGKILL


def bought(folder, case):
    return len((folder / f"{case}.effects").read_text().split())
