import pytest

from onceward.store.lane import CALLER_SECONDS, SHARED_COMMIT_APPENDS, Pace


@pytest.mark.parametrize(
    ("commit_in_callers", "answered", "waiting", "share"),
    [
        pytest.param(10, 0, 64, 32, id="a bunch is halved"),
        pytest.param(10, 1, 63, 32, id="so is all but a straggler"),
        pytest.param(10, 32, 32, 32, id="halves stay as they are"),
        pytest.param(10, 0, 8, 8, id="a few are not worth another commit"),
        pytest.param(250, 0, 64, 64, id="nor is a bunch on a slow disk"),
        pytest.param(0, 0, 1, 1, id="one append always goes"),
        pytest.param(10, 0, 5000, SHARED_COMMIT_APPENDS, id="the limit holds"),
    ],
)
def test_a_commit_is_halved_only_where_callers_gain(commit_in_callers, answered, waiting, share):
    pace = Pace()
    pace.committed(1, commit_in_callers * CALLER_SECONDS)
    pace.committed(answered, 1.0)
    assert pace.share(waiting) == share


def test_nothing_is_halved_before_a_commit_has_been_timed():
    assert Pace().share(64) == 64
