"""Kill working agents at random moments, then count their effects at the service.

    python -m tests.fleet.kills --kills 1000 [--seed N] [--racing]
                                [--store sqlite|postgres|pgbouncer]

A worker reports each step that it starts. It is killed a random number of steps into its life, plus
a random pause, and a new one is forked in its place. The seed fixes both numbers; where they fall
in the work is up to the scheduler.
"""

import argparse
import asyncio
import contextlib
import os
import random
import select
import signal
import sys
import tempfile
import time
from pathlib import Path

from tests.fleet.shop import Service, Shop
from tests.store.processes import FORK

MOST_STEPS_PER_LIFE = 10
LONGEST_PAUSE_SECONDS = 0.004
STALL_SECONDS = 60
SHARE_THAT_RECOVERS = 0.25


class Fleet:
    """Two workers with orders of their own, which they edit; or four that race over each order."""

    def __init__(self, location, folder, racing):
        self.shop = Shop(location, Service(folder / "effects"))
        self._warm_up = Shop(folder / "warm-up.db", Service(folder / "warm-up"))
        self._pay = Shop.pay if racing else Shop.pay_with_edits
        self._lanes = [0, 0, 0, 0] if racing else [0, 1]
        self._finished = FORK.RawArray("q", max(self._lanes) + 1)
        """For each lane, the orders that some worker has been through."""
        self._begun = FORK.RawArray("q", len(self._lanes))
        """For each worker's place, the highest order that it has begun."""

    def endure(self, kills, seed):
        with self._warm_up.proxy:
            asyncio.run(self._pay(self._warm_up, "order"))
        chance, workers = random.Random(seed), {}

        def hire(place):
            steps, theirs = os.pipe()
            recovers = chance.random() < SHARE_THAT_RECOVERS
            process = FORK.Process(target=self._work, args=(place, theirs, recovers))
            process.start()
            os.close(theirs)
            workers[steps] = place, process
            steps_left[steps] = chance.randint(1, MOST_STEPS_PER_LIFE)

        def kill(steps):
            place, process = workers.pop(steps)
            process.kill()
            process.join()
            os.close(steps)
            return place, process.exitcode

        steps_left = {}
        try:
            for place in range(min(kills, len(self._lanes))):
                hire(place)
            while workers:
                ready = select.select(list(workers), [], [], STALL_SECONDS)[0]
                assert ready, "no worker makes progress"
                for steps in ready:
                    taken = len(os.read(steps, 4096))
                    assert taken, "a worker ended by itself"
                    steps_left[steps] -= taken
                    if steps_left[steps] <= 0:
                        time.sleep(chance.uniform(0, LONGEST_PAUSE_SECONDS))
                        place, code = kill(steps)
                        assert code == -signal.SIGKILL, "a worker ended by itself"
                        kills -= 1
                        if kills > len(workers):
                            hire(place)
        finally:
            for steps in list(workers):
                kill(steps)

    def _work(self, place, steps, recovers):
        async def work():
            self.shop.on_step()
            if recovers:
                await self.shop.proxy.arecover()
            while True:
                number = self._finished[lane]
                self._begun[place] = max(self._begun[place], number)
                await self._pay(self.shop, f"{lane}-{number}")
                self._finished[lane] = max(self._finished[lane], number + 1)

        lane = self._lanes[place]
        self.shop.on_step = lambda: os.write(steps, b".")
        asyncio.run(work())

    def finish(self):
        """Go through the orders that were cut short, unharmed, and audit all of them."""
        orders = []
        with self.shop.proxy:
            for lane, finished in enumerate(self._finished):
                last = max(n for n, at in zip(self._begun, self._lanes, strict=True) if at == lane)
                for number in range(finished, last + 1):
                    asyncio.run(self._pay(self.shop, f"{lane}-{number}"))
                orders += (f"{lane}-{number}" for number in range(last + 1))
            counts, faults = self.shop.audit(orders)
        return {"orders": len(orders), **dict(sorted(counts.items()))}, faults


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--store", choices=("sqlite", "postgres", "pgbouncer"), default="sqlite")
    parser.add_argument("--racing", action="store_true", help="four workers share every order")
    options = parser.parse_args(arguments)
    if options.kills < 1:
        parser.error("--kills takes a number above zero")
    print(f"{options.kills} kills on {options.store}, seed {options.seed}", flush=True)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="onceward-kills-")))
        location = folder / "store.db"
        if options.store != "sqlite":
            from tests.store.pgbouncer import PgBouncer
            from tests.store.postgres_server import PostgresServer

            server = stack.enter_context(PostgresServer())
            location = server.url()
            if options.store == "pgbouncer":
                location = stack.enter_context(PgBouncer(server)).url(location)
        started = time.monotonic()
        fleet = Fleet(location, folder, options.racing)
        fleet.endure(options.kills, options.seed)
        counts, faults = fleet.finish()
    for name, count in counts.items():
        print(f"{count:>7} {name}")
    print(*faults or ["No effect was repeated or lost."], sep="\n")
    print(f"{time.monotonic() - started:.1f} seconds")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
