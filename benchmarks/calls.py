"""Durable calls a second with a no-op tool, beside the floor and two peers, in one run.

Run `python -m benchmarks.calls`. The contenders take turns for several rounds, on files in one
temporary folder, and each figure is the median round. Opening the runs is part of the time.
A ratio is taken within each round, since a shared machine's speed drifts from one to the next.
"""

import asyncio
import contextlib
import gc
import itertools
import multiprocessing
import statistics
import tempfile
import time
from pathlib import Path

from benchmarks import peers
from onceward import Proxy, at_most, seq

ROUNDS = 21
ALONE, TOGETHER = (1, 200), (64, 20)
"""(runs at once, calls in each), the same for onceward and its peers."""
TURN_SECONDS = 1.0
"""A contender repeats its work until its turn has lasted this long."""


class Ours:
    def __init__(self, store, prefix=""):
        self.proxy = Proxy(store)
        self.ids = (f"{prefix}{n}" for n in itertools.count())

        @self.proxy.tool(key="n")
        async def nothing(n: int) -> int:
            return n

        @self.proxy.tool(key="n")
        def blocking(n: int) -> int:
            return n

        @self.proxy.tool(key="n", label="step:{n}")
        async def step(n: int) -> int:
            return n

        self.nothing, self.blocking, self.step = nothing, blocking, step

    async def _each(self, runs, tool, arguments, **definition):
        async def one():
            async with self.proxy.run(next(self.ids), **definition):
                for n in arguments:
                    await tool(n)

        await asyncio.gather(*(one() for _ in range(runs)))

    async def new(self, runs, calls):
        await self._each(runs, self.nothing, range(calls))

    async def retries(self, runs, calls):
        await self._each(runs, self.nothing, [0] * calls)

    async def sync(self, runs, calls):
        def one():
            with self.proxy.run(next(self.ids)):
                for n in range(calls):
                    self.blocking(n)

        await asyncio.gather(*(asyncio.to_thread(one) for _ in range(runs)))

    async def workflow(self, runs, calls):
        steps = seq(*(f"step:{n}" for n in range(100)))
        for _ in range(calls // 100):
            await self._each(
                runs, self.step, range(100), workflow=steps, policy=at_most(100, "step:*")
            )


async def rate(work, runs, calls):
    gc.collect()  # So that nobody pays for the garbage of the contender before.
    start, done = time.perf_counter(), 0
    while (seconds := time.perf_counter() - start) < TURN_SECONDS:
        await work(runs, calls)
        done += runs * calls
    return done / seconds


async def on_sqlite(folder):
    ours = Ours(folder / "onceward.db")
    async with contextlib.AsyncExitStack() as stack:
        await stack.enter_async_context(ours.proxy)
        floor, langgraph, dbos = [
            await stack.enter_async_context(each(folder))
            for each in (peers.floor, peers.langgraph, peers.dbos)
        ]
        cases = {
            "raw sqlite3, two commits a call: the floor": (floor, ALONE, None),
            "DBOS step, SQLite": (dbos, ALONE, TOGETHER),
            "LangGraph task, AsyncSqliteSaver": (langgraph, ALONE, TOGETHER),
            "onceward, async tool": (ours.new, ALONE, TOGETHER),
            "onceward, sync tool": (ours.sync, ALONE, TOGETHER),
            "onceward, 100-step workflow": (ours.workflow, ALONE, (64, 100)),
            "onceward, retries": (ours.retries, (1, 5000), (64, 200)),
        }
        rates = {name: ([], []) for name in cases}
        for _ in range(1 + ROUNDS):  # The first round warms up.
            for column in (0, 1):
                for name, (work, *sizes) in cases.items():
                    if sizes[column]:
                        rates[name][column].append(await rate(work, *sizes[column]))
    return {name: [rounds[1:] for rounds in columns] for name, columns in rates.items()}


def postgres_worker(url, prefix, size, barrier):
    async def work():
        ours = Ours(url, prefix)
        async with ours.proxy:
            await ours.new(1, 10)
            for _ in range(ROUNDS):
                barrier.wait()
                await ours.new(*size)
                barrier.wait()

    asyncio.run(work())


def on_postgres(url, workers, size):
    context = multiprocessing.get_context("spawn")
    barrier = context.Barrier(workers + 1, timeout=120)
    processes = [
        context.Process(target=postgres_worker, args=(url, f"{n}-", size, barrier))
        for n in range(workers)
    ]
    for process in processes:
        process.start()
    rates = []
    for _ in range(ROUNDS):
        barrier.wait()
        start = time.perf_counter()
        barrier.wait()
        rates.append(workers * size[0] * size[1] / (time.perf_counter() - start))
    for process in processes:
        process.join()
    return rates


def table(heading, rows):
    print(f"| {heading} | one at a time | 64 runs at once |\n|---|---:|---:|")
    for name, columns in rows.items():
        cells = (f"{statistics.median(rounds):,.0f}" if rounds else "serial" for rounds in columns)
        print(f"| {name} | {' | '.join(cells)} |")
    print()


def ratio(ours, *others, style=".1f"):
    """Against the fastest of `others` in each round: the median, and the range."""
    ratios = [mine / max(theirs) for mine, *theirs in zip(ours, *others, strict=True)]
    return f"{statistics.median(ratios):{style}} ({min(ratios):{style}} to {max(ratios):{style}})"


def main():
    from tests.store.postgres_server import PostgresServer  # The workers need none of it.

    with tempfile.TemporaryDirectory() as folder:
        rates = asyncio.run(on_sqlite(Path(folder)))
    table("calls a second", rates)
    floor, dbos, langgraph, ours = list(rates.values())[:4]
    print(f"One at a time, of the floor: {ratio(ours[0], floor[0], style='.0%')}")
    print(f"One at a time, times the faster peer: {ratio(ours[0], dbos[0], langgraph[0])}")
    print(f"64 runs at once, times the faster peer: {ratio(ours[1], dbos[1], langgraph[1])}\n")

    fleet = {}
    with PostgresServer() as server:
        for workers in (1, 2, 4):
            row = fleet[f"{workers} worker{'s' * (workers > 1)}"] = []
            for size in (ALONE, TOGETHER):
                with server.database() as url:
                    row.append(on_postgres(url, workers, size))
    table("Postgres, calls a second in all", fleet)


if __name__ == "__main__":
    main()
