"""What an encoding leaves out tells two calls apart, and older formats' actions still match."""

import array
import threading
import time as clock
from collections.abc import Mapping
from datetime import datetime, time, timedelta
from pathlib import PurePosixPath, PureWindowsPath
from zoneinfo import ZoneInfo

import pytest
from pydantic import BaseModel

from onceward import Conflict, Proxy
from onceward.codec import digests, unstored

TOKYO, LIMA = (time(9, tzinfo=ZoneInfo(name)) for name in ("Asia/Tokyo", "America/Lima"))


@pytest.fixture
def proxy(tmp_path):
    with Proxy(tmp_path / "store.db") as proxy:
        yield proxy


class Payment(BaseModel):
    at: time | None = None
    _held: object = None


def holding(value):
    payment = Payment()
    payment._held = value
    return payment


class Account:
    def __init__(self, name):
        self.name = name

    def __eq__(self, other):
        return self.name == other.name


class Pairs(Mapping):
    """Repeats its keys, as a web library's query does."""

    def __init__(self, *values):
        self.items = lambda: [("to", each) for each in values]

    def __getitem__(self, key):
        return dict(self.items())[key]

    def __iter__(self):
        return iter(["to"])

    def __len__(self):
        return 1


class Form(dict):
    """Keeps a list for each key, and shows the first of it."""

    def __getitem__(self, key):
        return super().__getitem__(key)[0]

    def items(self):
        return [(key, self[key]) for key in self]


class Delay(timedelta):
    pass


def delay(unit):
    made = Delay(1)
    made.unit = unit
    return made


def moment(offset):
    return clock.struct_time((2025, 1, 1, 0, 0, 0, 2, 1, 0, "zone", offset))


PAIRS = {
    "zones": lambda: (TOKYO, LIMA),
    "a zone and none": lambda: (time(9), TOKYO),
    "zones in a model": lambda: ([Payment(at=TOKYO)], [Payment(at=LIMA)]),
    "folds": lambda: (datetime(2025, 11, 2, 1), datetime(2025, 11, 2, 1, fold=1)),
    "private zones": lambda: (holding(TOKYO), holding(LIMA)),
    "private objects": lambda: (holding(Account("a")), holding(Account("b"))),
    "private in private": lambda: (holding(holding("a")), holding(holding("b"))),
    "beside a lock": lambda: [holding({"to": to, "lock": threading.Lock()}) for to in "ab"],
    "repeated keys": lambda: (Pairs("a", "z"), Pairs("b", "z")),
    "hidden items": lambda: (Form(to=["a", "b"]), Form(to=["a", "c"])),
    "attributes of a duration": lambda: (delay("work"), delay("calendar")),
    "flavours": lambda: (PurePosixPath("a/b"), PureWindowsPath("a/b")),
    "layouts": lambda: [memoryview(array.array(code, [0])) for code in "if"],
    "offsets": lambda: (moment(3600), moment(7200)),
}


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("case", PAIRS)
def test_calls_that_differ_in_a_detail_are_never_one_request(proxy, case, first):
    tool = proxy.tool(lambda value: None, name="tool")
    with proxy.run("run") as run:
        assert [run.call(tool, PAIRS[case]()[first]).replayed for _ in range(2)] == [False, True]
        with pytest.raises(Conflict, match="value"):
            tool(PAIRS[case]()[1 - first])


@pytest.mark.parametrize("options", [{}, {"key": "value"}, {"repeat": True}, {"repeat": "auto"}])
@pytest.mark.parametrize("case", PAIRS)
def test_an_action_that_format_2_stored_is_still_replayed(proxy, monkeypatch, case, options):
    tool = proxy.tool(lambda value: None, name="tool", **options)
    with monkeypatch.context() as format_2, proxy.run("run"):
        format_2.setattr(digests, "_MARKS", (digests.FORMAT_MARK,))
        format_2.setattr(unstored, "_details", lambda *_: ())
        format_2.setattr(unstored, "_inner_details", lambda _: [])
        format_2.setattr(unstored, "_WITH_PUBLIC_STATE", ())
        tool(PAIRS[case]()[1])
    with proxy.run("run") as run:
        assert run.call(tool, PAIRS[case]()[1]).replayed


def test_a_zone_is_kept_in_a_result_and_never_dropped_by_recovery(proxy):
    seen = []

    @proxy.tool(idempotent=True)
    def daily(at: time) -> time:
        seen.append(at.tzinfo)
        if at.tzinfo is LIMA.tzinfo:
            raise TimeoutError
        return at

    with proxy.run("tokyo"):
        assert [daily(TOKYO).tzinfo for _ in range(2)] == [TOKYO.tzinfo] * 2
    with proxy.run("lima"), pytest.raises(TimeoutError):
        daily(LIMA)
    assert len(proxy.recover()) == 1 and seen == [TOKYO.tzinfo, LIMA.tzinfo]
