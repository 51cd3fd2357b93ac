"""Real processes try plans for the same seats, and one of them is killed."""

import subprocess
import sys
from pathlib import Path

from tests.plans import racer
from tests.plans.airline import Airline
from tests.queue.kit import until

TRIPS = 8


def test_each_seat_is_taken_and_given_back_in_turn(store_location, tmp_path):
    log = tmp_path / "log"
    log.touch()
    proxy, hold = racer.declare(store_location, log)
    racer.trip(proxy, hold, "first")
    names = [[f"trip {worker} {number}" for number in range(TRIPS)] for worker in range(3)]
    command = sys.executable, Path(racer.__file__), store_location, log
    workers = [subprocess.Popen([*command, *each], stdout=subprocess.PIPE) for each in names]
    until(lambda: len(log.read_text().splitlines()) > 10)
    workers[0].kill()
    assert [each.communicate() and each.returncode for each in workers[1:]] == [0, 0]
    workers[0].communicate()
    with proxy:
        for name in sum(names, []):  # noqa: RUF017
            racer.trip(proxy, hold, name)
        assert proxy.owed() == [] and {each.state for each in proxy.runs()} == {"finished"}
    effects = [line.split()[:2] for line in dict.fromkeys(log.read_text().splitlines())]
    for seat in "012":
        turns = [name for name, each in effects if each == seat]
        assert turns == ["hold", "release"] * (len(turns) // 2) != []
    Airline(store_location).command("audit")
