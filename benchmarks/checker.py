"""Times the search beside the paper's literal algorithm, and shows how it grows.

Run `python -m benchmarks.checker`. Every time runs from a scenario's JSON text to the verdict,
through the real reader and with nothing remembered. The two algorithms take turns, and each figure
is a median of this process's CPU time.
"""

import json
import statistics
import time

from onceward.checker import literal
from onceward.checker.proof import prove
from onceward.checker.search import Search
from onceward.checker.verify import verify
from onceward.model.workflow.flow import parallel
from tests.checker import families

ROUNDS_BESIDE = 101
ROUNDS_GROWTH = 5
GROWTH = (1, 2, 4, 8)


def search(question):
    return Search().safe(question)


def medians_ms(jobs, expected, rounds):
    times = [[] for _ in jobs]
    for _ in range(rounds):
        for job, taken in zip(jobs, times, strict=True):
            start = time.process_time()
            answer = job()
            taken.append(time.process_time() - start)
            assert answer == expected
    return [1000 * statistics.median(taken) for taken in times]


def job(decide, scenario, copies=1):
    text = json.dumps(scenario)

    def run():
        question = families.question(text)
        return decide(question._replace(flow=parallel([question.flow] * copies)))

    return run


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |")


def beside():
    row("workflow", "answer", "literal, ms", "search, ms", "times faster")
    row("---", "---", "---:", "---:", "---:")
    cases = [("128 results", families.shared_prefix, 128), ("720 orders", families.unordered, 6)]
    for name, family, size in cases:
        for safe in (True, False):
            jobs = [job(decide, family(size, safe)) for decide in (literal.safe, search)]
            slow, fast = medians_ms(jobs, safe, ROUNDS_BESIDE)
            answer = "accepted" if safe else "rejected"
            row(name, answer, f"{slow:.2f}", f"{fast:.2f}", f"{slow / fast:.1f}")


def proof_bytes(question):
    proof = prove(question)
    verify(question, proof)
    return len(json.dumps(proof, separators=(",", ":")))


def growth():
    row("family", "size", "accepted, ms", "rejected, ms", "proof, bytes")
    row("---", "---:", "---:", "---:", "---:")
    cases = [(family, size * n, 1) for family, size in families.SIZES.items() for n in GROWTH]
    cases += [(families.forked, 30 * n, 8 * n) for n in GROWTH]
    for family, size, copies in cases:
        [accepted], [rejected] = (
            medians_ms([job(search, family(size, safe), copies)], safe, ROUNDS_GROWTH)
            for safe in (True, False)
        )
        proof = job(proof_bytes, family(size, False), copies)()
        shown = size if copies == 1 else f"{size} x {copies}"
        row(family.__name__.replace("_", " "), shown, f"{accepted:.1f}", f"{rejected:.1f}", proof)


def main():
    beside()
    print()
    growth()


if __name__ == "__main__":
    main()
