"""Four workers and an agent's retries race over the queue, and are killed at random."""

import os
import random
import subprocess
import sys
import time
from collections import Counter
from datetime import timedelta
from pathlib import Path

import pytest

from onceward import Denied, NeedsApproval
from tests.queue import racer
from tests.queue.kit import until

ITEMS = int(os.environ.get("ONCEWARD_QUEUED", "30"))
KILLS = max(3, ITEMS // 16)


def test_each_item_is_sent_once_or_is_in_doubt(stored, tmp_path):
    proxy, dice = stored.proxy, random.Random(ITEMS)
    for name in "effects", "news":
        (tmp_path / name).touch()
    tools, requests = racer.declare(proxy, tmp_path), []
    for item in range(ITEMS):
        with pytest.raises(NeedsApproval) as need:
            racer.call(proxy, tools, item)
        requests.append(need.value.request_id)

    def start(role):
        words = [sys.executable, "-m", racer.__name__, role, stored.location, tmp_path, str(ITEMS)]
        return subprocess.Popen(words, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE)

    def kill(process):
        assert process.poll() is None
        process.kill()
        process.communicate()

    def heard():
        return dict(racer.rows(tmp_path / "news"))

    def is_over():
        waiting = {each.id for each in proxy.owed() if each.state == "in_doubt"}
        return waiting | set(heard()) >= set(requests)

    roles, forbidden, kills = ["worker"] * 4 + ["agent"], set(), 0
    processes = list(map(start, roles))
    try:
        for each in processes:
            each.stdout.readline()
        for item, request in enumerate(requests):
            life = timedelta(microseconds=1) if item % 10 == 3 else timedelta(days=1)
            proxy.approve(request, by="dana", send=True, valid_for=life)
            if item % 10 == 3:
                forbidden.add(item)
            elif item % 10 == 7:
                time.sleep(dice.uniform(0, 0.1))
                try:
                    proxy.revoke(request, by="lee")
                    forbidden.add(item)
                except Denied as refusal:
                    assert str(refusal).endswith(("has been made", "is running or in doubt"))
            if item * KILLS // ITEMS >= kills:
                # It is timed by an effect, so that it often meets a process that is sending.
                size, deadline = (tmp_path / "effects").stat().st_size, time.monotonic() + 0.3
                while (tmp_path / "effects").stat().st_size == size and time.monotonic() < deadline:
                    time.sleep(0.001)
                kill(processes[victim := dice.randrange(len(roles))])
                processes[victim], kills = start(roles[victim]), kills + 1
                processes[victim].stdout.readline()
        until(is_over, 60 + ITEMS)
    finally:
        for each in processes:
            kill(each)
    proxy.work(lambda ended: racer.note(tmp_path / "news", ended.id, ended.status))

    sent = Counter(int(item) for item, _ in racer.rows(tmp_path / "effects"))
    doubts = {each.action.request["item"] for each in proxy.doubts()}
    assert set(sent.values()) == {1}
    assert forbidden.isdisjoint({*sent, *doubts})
    assert {*sent, *doubts, *forbidden} == set(range(ITEMS))
    for item in set(range(ITEMS)) - doubts:
        assert heard()[requests[item]] in (
            ("lapsed", "revoked") if item in forbidden else ("succeeded",)
        )
    print(f"{len(sent)} sent, {len(doubts)} in doubt, {len(forbidden)} forbidden, {kills} kills")
