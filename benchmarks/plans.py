"""What `keep` costs for each action, with few plans and with many, in one run.

Run `python -m benchmarks.plans`; `--rounds` makes it shorter. The sizes take turns, and each ratio
is taken within a round. Function calls are counted too, since other work does not change those.
"""

import argparse
import contextlib
import cProfile
import gc
import itertools
import statistics
import tempfile
import time
from pathlib import Path

from onceward import Proxy

FEW, MANY = 10, 100
SEATS = 3
"""What each plan holds at once. It also holds back one charge for each seat."""


class Airline:
    def __init__(self, location):
        self.proxy, self.effects, self._trips = Proxy(location), 0, itertools.count()

        def act(seat: str) -> None:
            self.effects += 1

        self.hold = self.proxy.once(act, name="hold", key="seat", undo=act)
        self.charge = self.proxy.once(act, name="charge", key="seat")

    def keep(self, count, meter):
        """Fills `count` new plans and keeps one. Gives the meter's reading for each action."""
        trip = next(self._trips)
        with self.proxy.run(f"trip-{trip}") as run:
            plans = run.plans(count)
            for plan, number in itertools.product(plans, range(SEATS)):
                seat = f"{trip}/{plan.index}/{number}"
                plan.call(self.hold, seat)
                plan.queue(self.charge, seat)
            gc.collect()
            before = self.effects
            reading = meter(lambda: plans.keep(count // 2))
        assert self.effects - before == count * SEATS
        return reading / (count * SEATS)


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def function_calls(work):
    """Those on the caller's thread, which does all but the store's reading and writing."""
    with cProfile.Profile() as profile:
        work()
    return sum(each.callcount for each in profile.getstats())


def measure(name, location, rounds):
    airline = Airline(location)
    with airline.proxy:
        airline.keep(FEW, seconds)
        times = [[airline.keep(count, seconds) for count in (FEW, MANY)] for _ in range(rounds)]
        calls = [airline.keep(count, function_calls) for count in (FEW, MANY)]
    few, many = (1000 * statistics.median(each) for each in zip(*times, strict=True))
    ratios = [large / small for small, large in times]
    spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
    print(f"| {name}, ms | {few:.1f} | {many:.1f} | {spread} |")
    few, many = calls
    print(f"| {name}, function calls | {few:,.0f} | {many:,.0f} | {many / few:.2f} |", flush=True)


def main():
    from tests.store.postgres_server import PostgresServer

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    print(f"| `keep`, for each action | {FEW} plans | {MANY} plans | ratio |\n|---|---:|---:|---:|")
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        measure("SQLite", folder / "plans.db", rounds)
        server = stack.enter_context(PostgresServer())
        measure("Postgres", stack.enter_context(server.database()), rounds)


if __name__ == "__main__":
    main()
