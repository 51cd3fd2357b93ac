import sys
import threading

import pytest

from onceward.store.promise import Promise


def test_it_gives_its_value_or_raises_its_error():
    kept, broken = Promise(), Promise()
    assert not kept.wait(0)
    with pytest.raises(TimeoutError):
        kept.result(0)
    kept.set_result(1)
    broken.set_exception(KeyError("k"))
    assert (kept.result(), kept.exception()) == (1, None)
    with pytest.raises(KeyError):
        broken.result()


def test_each_callback_runs_once_however_it_races_the_result():
    promises, called = [Promise() for _ in range(5000)], []
    keeper = threading.Thread(target=lambda: [each.set_result(None) for each in promises])
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        keeper.start()
        for each in promises:
            each.add_done_callback(called.append)
            each.add_done_callback(called.append)
        keeper.join()
    finally:
        sys.setswitchinterval(interval)
    assert sorted(map(id, called)) == sorted(map(id, promises * 2))
