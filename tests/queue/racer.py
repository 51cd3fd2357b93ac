"""A process of the race: `python -m tests.queue.racer ROLE STORE FOLDER ITEMS`."""

import contextlib
import os
import random
import sys
import time
from pathlib import Path

from onceward import Denied, InDoubt, NotSent, Proxy, idempotency_key


def note(file, *words):
    with open(file, "a") as lines:
        lines.write(" ".join(map(str, words)) + "\n")


def rows(file):
    return [line.split() for line in Path(file).read_text().splitlines()]


def declare(proxy, folder):
    """The service honours no idempotency key, so each request that leaves is an effect."""

    def send(item: int) -> int:
        time.sleep(random.uniform(0, 0.004))
        note(folder / "effects", item, idempotency_key())
        time.sleep(random.uniform(0, 0.004))
        return item

    def look_up(item: int) -> int:
        if [str(item), idempotency_key()] not in rows(folder / "effects"):
            raise NotSent
        return item

    return [
        proxy.once(send, name="plain", key="item", approval=True, wait=1),
        proxy.tool(send, name="looked_up", key="item", approval=True, reconcile=look_up, wait=1),
        proxy.every_time(send, name="every_time", approval=True, wait=1),
    ]


def call(proxy, tools, item):
    with proxy.run(f"chat {item // 5}", scope="shop", turn=f"message {item}"):
        return tools[item % len(tools)](item)


def main(role, store, folder, items):
    folder, parent, proxy = Path(folder), os.getppid(), Proxy(store)
    tools = declare(proxy, folder)
    with contextlib.ExitStack() as stack:
        if role == "worker":
            stack.enter_context(proxy.working(lambda f: note(folder / "news", f.id, f.status)))
        print(flush=True)
        while os.getppid() == parent:
            time.sleep(0.01)
            if role == "agent":
                with contextlib.suppress(Denied, InDoubt):
                    assert call(proxy, tools, item := random.randrange(int(items))) == item


if __name__ == "__main__":
    main(*sys.argv[1:])
