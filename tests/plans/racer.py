"""One process of the race in test_races.py: it tries plans for seats that others want too."""

import os
import random
import sys

from onceward import Denied, InDoubt, Proxy, idempotency_key


def declare(store, log):
    def effect(words):
        with open(log, "a") as file:
            file.write(f"{words} {idempotency_key()}\n")

    proxy = Proxy(store)

    @proxy.once(key="seat", idempotent=True)
    def release(seat: int) -> None:
        effect(f"release {seat}")

    @proxy.once(key="seat", idempotent=True, undo=release, wait=5)
    def hold(seat: int) -> None:
        effect(f"hold {seat}")

    return proxy, hold


def trip(proxy, hold, name):
    dice = random.Random(name)
    with proxy.run(name, scope="airline") as run:
        plans = run.plans(2, name="seats")
        for plan in plans:
            plan.call(hold, dice.randrange(3))
        plans.drop()


if __name__ == "__main__":
    store, log, *names = sys.argv[1:]
    proxy, hold = declare(store, log)
    print(os.getpid(), flush=True)
    for name in names:
        for _ in range(20):
            try:
                trip(proxy, hold, name)
                break
            except (Denied, InDoubt):
                continue
