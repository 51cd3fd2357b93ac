"""What a call costs with a shared key or a shared budget, beside a plain one, in one run.

Run `python -m benchmarks.sharing`; `--keys` and `--rounds` make it shorter. The cases take turns,
and each ratio is taken within a round. The last case runs in a store that holds many keys already.
"""

import argparse
import asyncio
import contextlib
import itertools
import statistics
import tempfile
import time
from datetime import timedelta
from pathlib import Path

from onceward import Proxy, budget

FEW_KEYS = 100
ALONE, TOGETHER = (1, 200), (64, 10)
"""(runs at once, calls in each)."""


class Desk:
    def __init__(self, location):
        self.proxy = Proxy(location)
        self._numbers = itertools.count()

        async def pay(order: int, cents: int) -> int:
            return order

        self.plain = self.proxy.tool(pay, name="plain", key="order")
        self.shared = self.proxy.tool(pay, name="shared", key="order", shared=True)

    async def seconds_a_call(self, tool, size, scope=None, policy=None):
        async def one():
            async with self.proxy.run(f"run-{next(self._numbers)}", scope=scope, policy=policy):
                for _ in range(size[1]):
                    await tool(next(self._numbers), 1)

        start = time.perf_counter()
        await asyncio.gather(*(one() for _ in range(size[0])))
        return (time.perf_counter() - start) / (size[0] * size[1])


async def measure(name, small_store, large_store, keys, rounds):
    small, large = Desk(small_store), Desk(large_store)
    daily = budget(10**12, "cents", "plain", within=timedelta(days=1), shared=True)
    async with small.proxy, large.proxy:
        await large.seconds_a_call(large.shared, (100, keys // 100))
        times = {}
        for turn, size in itertools.product(range(rounds + 1), (ALONE, TOGETHER)):
            scope = f"{turn} {size}"
            await small.seconds_a_call(small.shared, (1, FEW_KEYS), scope)
            cases = {
                "plain": (small, small.plain, None, None),
                "shared budget": (small, small.plain, None, daily),
                f"shared key, {FEW_KEYS} in the scope": (small, small.shared, scope, None),
                f"shared key, {keys:,} in the scope": (large, large.shared, None, None),
            }
            for case, (desk, tool, *definition) in cases.items():
                seconds = await desk.seconds_a_call(tool, size, *definition)
                if turn:  # The first round warms up.
                    times.setdefault(case, {}).setdefault(size, []).append(seconds)
    print(f"| {name}, cost of a call | one at a time | 64 runs at once |\n|---|---:|---:|")
    for case, columns in times.items():
        cells = (cell(seconds, times["plain"][size]) for size, seconds in columns.items())
        print(f"| {case} | {' | '.join(cells)} |")
    print()


def cell(seconds, plain):
    ratio = statistics.median(ours / theirs for ours, theirs in zip(seconds, plain, strict=True))
    return f"{ratio:.2f} ({statistics.median(seconds) * 1e6:,.0f} µs)"


def main():
    from tests.store.postgres_server import PostgresServer

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--keys", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=11)
    options = parser.parse_args()
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        server = stack.enter_context(PostgresServer())
        stores = {
            "SQLite": (folder / "small.db", folder / "large.db"),
            "Postgres": [stack.enter_context(server.database()) for _ in range(2)],
        }
        for name, (small, large) in stores.items():
            asyncio.run(measure(name, small, large, options.keys, options.rounds))


if __name__ == "__main__":
    main()
