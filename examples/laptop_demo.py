"""An agent buys one laptop for a school. It is restored, forked and killed along the way.

Then it tries three plans for the delivery, and keeps one. It plays each scene twice, unprotected
and through onceward. The counts are the supplier's, which is another process, reached over HTTP.
"""

import asyncio
import http.client
import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from onceward import Denied, EditRejected, Held, Proxy, before, exclusive, one_of, seq

DAYS = ("Mon", "Tue", "Wed")


def ask(port, method, path):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=10)
    connection.request(method, path)
    return json.load(connection.getresponse())


def say(who, text):
    print(f"  {who:<9}{text}", flush=True)


def die():
    say("SIGKILL", "the process dies between paying and shipping")
    os.kill(os.getpid(), signal.SIGKILL)


async def unprotected(port, first_life):
    def send(effect):
        say("sent", ask(port, "POST", f"/unprotected/{effect}"))

    send("reserve")
    send("approve")
    say("restore", "back to the checkpoint before the approval")
    send("approve")
    say("fork", "one branch for each supplier")
    send("pay:R")
    send("pay:L")
    if first_life:
        die()
    send("ship")


async def protected(port, first_life, store):
    proxy = Proxy(store)

    def send(effect):
        return ask(port, "POST", f"/onceward/{effect}")

    @proxy.once(key="order")
    def reserve(order: str) -> str:
        return send("reserve")

    @proxy.once(key="order")
    def approve(order: str) -> str:
        return send("approve")

    @proxy.once(key=("order", "supplier"), label="pay:{supplier}")
    def pay(order: str, supplier: str) -> str:
        return send(f"pay:{supplier}")

    @proxy.once(key="order")
    def ship(order: str) -> str:
        return send("ship")

    async def call(branch, tool, *arguments):
        try:
            outcome = await branch.call(tool, "42", *arguments)
            say("replayed" if outcome.replayed else "sent", outcome.value)
        except Denied as refusal:
            say("denied", refusal)

    laptop = seq(reserve, approve, one_of(seq("pay:L", ship), seq("pay:R", ship)))
    policy = [before(approve, "pay:*"), exclusive("pay:L", "pay:R")]
    async with proxy, proxy.run("po-42", workflow=laptop, policy=policy) as run:
        await call(run, reserve)
        checkpoint = await run.checkpoint("before approval")
        await call(run, approve)
        try:
            await run.restore(checkpoint, consent=True)
            say("restore", "back to the checkpoint before the approval")
        except EditRejected as rejection:
            say("rejected", rejection)
        await call(run, approve)
        fork = await run.fork_choice(name="suppliers")
        say("fork", "one branch for each supplier")
        await call(fork.right, pay, "R")
        await call(fork.left, pay, "L")
        if first_life:
            die()
        await run.merge_select(fork, fork.right, consent=True)
        await call(run, ship)


def unprotected_plans(port):
    for day in DAYS:
        sent = [ask(port, "POST", f"/unprotected-plans/{e}") for e in ("book-van", "confirm")]
        say(day, f"sent {sent[0]}, sent {sent[1]}")
    say("keep", "Tue is best, but the school has been promised all three days")


def protected_plans(port, store):
    proxy = Proxy(store)

    def cancel_van(day: str) -> str:
        return ask(port, "POST", "/onceward-plans/cancel-van")

    @proxy.once(key="day", undo=cancel_van)
    def book_van(day: str) -> str:
        return ask(port, "POST", "/onceward-plans/book-van")

    @proxy.once(key="order")
    def confirm(order: str, day: str) -> str:
        return ask(port, "POST", "/onceward-plans/confirm")

    with proxy, proxy.run("delivery-42") as run:
        plans = run.plans(len(DAYS), name="days")
        for plan, day in zip(plans, DAYS, strict=True):
            with plan:
                van = book_van(day)
                try:
                    confirm("42", day)
                except Held:
                    say(day, f"sent {van}, held confirm, which cannot be undone")
        done = plans.keep(plans[1])
    undone = " and ".join(action.request["day"] for action in done.undone)
    say("keep", f"Tue is best: sent {done.sent[0].result}, cancelled the vans for {undone}")


def counted(port, scene=""):
    """Prints the supplier's counts, and gives those for onceward."""
    bare, governed = (ask(port, "GET", f"/{mode}{scene}") for mode in ("unprotected", "onceward"))
    print(f"\n{'The supplier counted':<22}{'unprotected':>12}{'onceward':>10}")
    for effect in bare | governed:
        print(f"  {effect:<20}{bare.get(effect, 0):>12}{governed.get(effect, 0):>10}")
    return governed


def main():
    shop = [sys.executable, Path(__file__).parent / "support" / "supplier.py"]
    with (
        subprocess.Popen(shop, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as supplier,
        tempfile.TemporaryDirectory() as folder,
    ):
        port = int(supplier.stdout.readline())
        for mode, title in [("unprotected", "Unprotected"), ("onceward", "Through onceward")]:
            print(f"\n{title}", flush=True)
            agent = [sys.executable, __file__, mode, str(port), str(Path(folder, "agent.db"))]
            assert subprocess.run([*agent, "first"]).returncode == -signal.SIGKILL
            say("restart", "the same program runs again")
            subprocess.run([*agent, "second"], check=True)
        assert counted(port) == {"reserve": 1, "approve": 1, "pay:R": 1, "ship": 1}

        print("\nThree plans for the delivery, unprotected")
        unprotected_plans(port)
        print("\nThree plans through onceward")
        protected_plans(port, Path(folder, "agent.db"))
        assert counted(port, "-plans") == {"book-van": 3, "confirm": 1, "cancel-van": 2}


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        mode, port, store, life = sys.argv[1:]
        known = (int(port), life == "first")
        asyncio.run(protected(*known, store) if mode == "onceward" else unprotected(*known))
