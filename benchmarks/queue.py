"""The queue: the time from an approval to its send, items a second, and what an idle worker costs.

Run `python -m benchmarks.queue`; `--runs` and `--items` make it shorter. The idle workers of the
small and of the large store take turns, so their ratio is from one run.
"""

import argparse
import asyncio
import contextlib
import queue
import random
import statistics
import tempfile
import time
from pathlib import Path

import psycopg

from onceward import NeedsApproval, Proxy

FEW_RUNS = 100
ONE_APPROVED_IN = 10
IDLE_SECONDS = 30
"""Long enough to take in a search for doubts, which is rare in a large Postgres store."""


class Desk:
    """A worker, and a second proxy on its store for the agent and the approver."""

    def __init__(self, location):
        self.location = location
        self.worker, self.front, self.sent = Proxy(location), Proxy(location), queue.Queue()

        def pay(order: str, large: bool = True) -> None:
            self.sent.put(time.perf_counter())

        async def apay(order: str, large: bool) -> None:
            pass

        self.worker.tool(pay, key="order", approval=True)
        self.pay = self.front.tool(pay, key="order", approval=True)
        self.apay = self.front.tool(apay, key="order", approval=lambda large: large)

    def ask(self, name):
        try:
            with self.front.run(name):
                self.pay(name)
        except NeedsApproval as need:
            return need.request_id
        raise AssertionError("it needed no approval")

    async def fill(self, runs):
        async def finish(numbers):
            for number in numbers:
                async with self.front.run(f"old-{number}"):
                    try:
                        await self.apay("A", number % ONE_APPROVED_IN == 0)
                    except NeedsApproval as need:
                        await self.front.aapprove(need.request_id, by="dana")
                        await self.apay("A", True)

        numbers = iter(range(runs))
        await asyncio.gather(*(finish(numbers) for _ in range(64)))

    def waits(self):
        with self.worker.working():
            for number in range(20):
                request = self.ask(f"wait-{number}")
                time.sleep(random.uniform(0, 0.2))
                start = time.perf_counter()
                self.front.approve(request, by="dana", send=True)
                yield self.sent.get() - start

    def items_a_second(self, items):
        for number in range(items):
            self.front.approve(self.ask(f"item-{number}"), by="dana", send=True)
        start = time.perf_counter()
        with self.worker.working():
            for _ in range(items):
                self.sent.get()
        return items / (time.perf_counter() - start)

    def idle_share(self):
        """The share of one core that an idle worker takes, with what it costs the server."""
        with self.worker.working(lambda finished: None):
            time.sleep(1.5)
            before, start = server_seconds(self.location), time.process_time()
            time.sleep(IDLE_SECONDS)
            ours, after = time.process_time() - start, server_seconds(self.location)
        return (
            ours + sum(after[pid] - before[pid] for pid in after.keys() & before)
        ) / IDLE_SECONDS


def server_seconds(location):
    """The processor time of the database's connections, which only Linux gives this exactly."""
    if "://" not in str(location):
        return {}
    query = "SELECT pid FROM pg_stat_activity WHERE datname = current_database()"
    with psycopg.connect(location) as connection:
        pids = connection.execute(f"{query} AND pid != pg_backend_pid()").fetchall()
    return {
        pid: int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) / 1e9 for (pid,) in pids
    }


def measure(name, small_store, large_store, runs, items):
    small, large = Desk(small_store), Desk(large_store)
    with small.worker, small.front, large.worker, large.front:
        asyncio.run(small.fill(FEW_RUNS))
        asyncio.run(large.fill(runs))
        few, many = small.idle_share(), large.idle_share()
        waits = list(large.waits())
        print(f"| {name} | |\n|---|---:|")
        print(f"| from approval to send, median | {statistics.median(waits):.2f} s |")
        print(f"| the same, longest of {len(waits)} | {max(waits):.2f} s |")
        print(f"| items a second, one worker | {large.items_a_second(items):,.0f} |")
        print(f"| an idle worker, {FEW_RUNS} finished runs | {few:.2%} of a core |")
        print(f"| the same, {runs:,} finished runs | {many:.2%} ({many / few:.2f} times) |\n")


def main():
    from tests.store.postgres_server import PostgresServer

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=100_000)
    parser.add_argument("--items", type=int, default=1000)
    options = parser.parse_args()
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        measure("SQLite", folder / "small.db", folder / "large.db", options.runs, options.items)
        server = stack.enter_context(PostgresServer())
        small, large = (stack.enter_context(server.database()) for _ in range(2))
        measure("Postgres", small, large, options.runs, options.items)


if __name__ == "__main__":
    main()
