"""Whether an adapter's call costs more late in a conversation than early on.

Run `python -m benchmarks.conversations`. A long conversation takes turns with the first turns of
new ones, so that both meet the same machine. Each turn has a user's message and one new call.
"""

import itertools
import json
import statistics
import tempfile
import time
from pathlib import Path

from onceward import Proxy
from onceward.adapters.openai import Dispatcher

LATE_TURN = 1000
EARLY_TURNS = 20
SAMPLES = 200
KINDS = {
    "key": {"key": "n"},
    "no key": {},
    'repeat="auto"': {"repeat": "auto"},
    "repeat=True": {"repeat": True, "ignore": "n"},
}

_numbers = itertools.count()


def one_turn(dispatcher, history, run_id):
    """The seconds that the dispatcher takes."""
    n = next(_numbers)
    call = {"id": f"call_{n}", "function": {"name": "act", "arguments": json.dumps({"n": n})}}
    history += [{"role": "user", "content": "Again."}, {"role": "assistant", "tool_calls": [call]}]
    start = time.perf_counter()
    replies = dispatcher.dispatch(history, run_id=run_id)
    seconds = time.perf_counter() - start
    assert replies[0]["content"] == str(n), replies
    history += [*replies, {"role": "assistant", "content": "Done."}]
    return seconds


def early_and_late(store, options):
    with Proxy(store) as proxy:

        @proxy.tool(**options)
        def act(n: int) -> int:
            return n

        dispatcher, long, young = Dispatcher(proxy, [act]), [], []
        for _ in range(LATE_TURN):
            one_turn(dispatcher, long, "long")
        early, late = [], []
        for sample in range(SAMPLES):
            young = young if sample % EARLY_TURNS else []
            early.append(one_turn(dispatcher, young, f"young-{sample // EARLY_TURNS}"))
            late.append(one_turn(dispatcher, long, "long"))
    return statistics.median(early), statistics.median(late)


def main():
    print(f"| tool | early turns, ms | turn {LATE_TURN:,}, times that |\n|---|---:|---:|")
    for name, options in KINDS.items():
        with tempfile.TemporaryDirectory() as folder:
            early, late = early_and_late(Path(folder, "talk.db"), options)
        print(f"| {name} | {early * 1000:.1f} | {late / early:.1f} |")


if __name__ == "__main__":
    main()
