"""Whether cost grows with a run's history, and memory with the number of runs served.

Run `python -m benchmarks.long_lives`. Reopening and memory are each measured in a fresh process.
"""

import asyncio
import gc
import multiprocessing
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import psutil

from benchmarks.calls import Ours

LONG_RUN_CALLS = 100_000
RUNS_SERVED = 100_000
AT_ONCE = 100
SAMPLES = 500


async def fill(ours, start, stop):
    async with ours.proxy.run("long"):
        for first in range(start, stop, AT_ONCE):
            await asyncio.gather(*map(ours.nothing, range(first, first + AT_ONCE)))


async def late_over_early(ours):
    """Calls from number 20,000 of one run take turns with the first calls of another."""
    await fill(ours, 0, 20_000)
    times = {"long": [], "young": []}
    async with ours.proxy.run("long") as long, ours.proxy.run("young") as young:
        for n in range(20_000, 20_000 + SAMPLES):
            for run in (long, young):
                with run:
                    start = time.perf_counter()
                    await ours.nothing(n)
                    times[run.id].append(time.perf_counter() - start)
    await fill(ours, 20_000 + SAMPLES, LONG_RUN_CALLS)
    await ours.proxy.aclose()
    return statistics.mean(times["long"]) / statistics.mean(times["young"])


def reopen_seconds(store):
    ours, start = Ours(store), time.perf_counter()
    with ours.proxy, ours.proxy.run("long"):
        ours.blocking(0)
        return time.perf_counter() - start


def resident_megabytes(store):
    async def serve():
        ours, sizes = Ours(store), []
        for served in range(AT_ONCE, RUNS_SERVED + 1, AT_ONCE):
            await ours.new(AT_ONCE, 1)
            if served in (1000, RUNS_SERVED):
                gc.collect()
                sizes.append(psutil.Process().memory_info().rss / 1e6)
        return sizes

    return asyncio.run(serve())


def in_a_fresh_process(function, store):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, store).result()


def main():
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "long.db")
        ratio = asyncio.run(late_over_early(Ours(store)))
        print(f"Call 20,000 of a run costs {ratio:.2f} times call 1.")
        seconds = in_a_fresh_process(reopen_seconds, store)
        print(f"Reopening a run of {LONG_RUN_CALLS:,} calls for one more takes {seconds:.2f} s.")
        early, late = in_a_fresh_process(resident_megabytes, Path(folder, "many.db"))
        print(f"Memory: {early:.1f} MB after 1,000 runs, {late:.1f} MB after {RUNS_SERVED:,}.")


if __name__ == "__main__":
    main()
