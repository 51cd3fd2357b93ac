import abc
import dataclasses
import io
import math
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Awaitable, Sequence
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path, PurePosixPath
from typing import Any, Literal
from uuid import UUID
from zoneinfo import ZoneInfo

import pytest
from pydantic import BaseModel, PrivateAttr, SecretStr

from onceward.codec import Unstorable, show
from tests.codec import samples as s
from tests.codec.samples import UNTYPED, nested, returning

NOON = datetime(2026, 1, 2, 12, tzinfo=UTC)


class Outcome(abc.ABC):
    @abc.abstractmethod
    def ok(self): ...


@dataclasses.dataclass
class Paid(Outcome):
    cents: int

    def ok(self):
        return True


class Session(BaseModel):
    token: SecretStr
    _uses: int = PrivateAttr(0)


FAITHFUL = [
    *((UNTYPED, value) for value in (None, True, 1, 1.0, -0.0, "é", "\ud800\\u", -(2**64))),
    (UNTYPED, {"b": [1, {"$int": "1"}], "a": {"$verbatim": 1}, "c": '{"$set":'}),
    (UNTYPED, [math.inf, Decimal("0.10"), NOON, b"\xff", {1: 2}, {1}, frozenset([2]), Path("a")]),
    (UNTYPED, [date(2026, 1, 2), time(1, 2), timedelta(-1, 2, 3), UUID(int=1), 1j]),
    (UNTYPED, ["\ud800"] * 40 + [2**64] * 40),
    (UNTYPED, [2**64] * 40),
    (tuple[Decimal, dict[int, str]], (Decimal("0.10"), {1: "a"})),
    (Awaitable[tuple[int, ...]], (1, 2)),
    (dict, {"pair": (1, 2), (1, (2,)): 3}),
    (float, 1),
    (bytes, b"\xff\x00"),
    (bytearray, bytearray(b"a")),
    (PurePosixPath, PurePosixPath("a")),
    (s.OrderId, s.OrderId("a")),
    (datetime, datetime(2026, 10, 25, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris"))),
    (datetime | str, "2026-01-02T12:00:00Z"),
    (Decimal | str, "1"),
    (list[int] | tuple[int, ...], (1,)),
    (deque[s.Colour], deque([s.Colour.RED])),
    (OrderedDict[str, int], OrderedDict(b=1, a=2)),
    (Counter[str], Counter("aa")),
    (defaultdict[str, int], defaultdict(None, a=1)),
    (frozenset[s.Point], frozenset([s.Point(Decimal(1))])),
    (dict[s.Point, s.Speed], {s.Point(Decimal(1)): s.Speed.FAST}),
    (dict[s.Speed, int], {s.Speed.FAST: 1}),
    (s.Access, s.Access.READ | s.Access.WRITE),
    (s.Colour | s.Size | int, s.Size.SMALL),
    (Literal[s.Colour.RED, "x"], s.Colour.RED),
    (s.Receipt, s.Receipt(receiptId="r", at=NOON, items=[s.Gift(sku="a", note="n")])),
    (s.Card, s.Card(number="1", cvc="2")),
    (s.Shouted, s.Shouted(text="a")),
    (s.Open, s.Open(name="a", more=(1,))),
    (s.Cat | s.Dog | None, s.Dog(name="a")),
    (s.Buy.Params | s.Sell.Params, s.Sell.Params(qty=1)),
    (s.Credit | s.Debit, s.Debit(1)),
    (s.Cat | dict, {"name": "a"}),
    (dict | s.Cat, s.Cat(name="a")),
    (list[s.Cat] | list[s.Dog], [s.Dog(name="a")]),
    (Sequence[s.Cat], (s.Cat(name="a"),)),
    (BaseModel, s.Refund(sku="a")),
    (Outcome, Paid(1)),
    (s.Node, s.Node(child=s.Node(child=s.Leaf()))),
    (s.Page[s.Cat], s.Page[s.Cat](rows=[s.Cat(name="a")])),
    (s.Amounts, s.Amounts([Decimal("1.0")])),
    (s.Box[s.Span], s.Box(s.Span(1))),
    (s.Derived, s.Derived(5)),
    (s.Row, {"amount": Decimal("1.0")}),
    (Session, Session(token="t")),
    # These do not fit their annotations.
    (int, "seven"),
    (Decimal, "1"),
    (s.Cat, {"name": "a"}),
    (s.Cat, None),
    (tuple[int, int], [1, 2]),
    (s.Point, s.Point(1)),
]


@pytest.mark.parametrize(("hint", "value"), FAITHFUL)
def test_a_replay_equals_the_result_with_its_types(hint, value):
    payload, warning = returning(hint).encode(value)
    again = returning(hint).decode(payload)
    assert warning is None
    assert again == value
    assert type(again) is type(value)
    assert repr(again) == repr(value)


def test_nan_and_huge_integers():
    results = returning(list[float])
    payload, warning = results.encode([math.nan, None, -(10**5000)])
    nan, none, huge = results.decode(payload)
    assert math.isnan(nan) and none is None and huge == -(10**5000) and warning is None


def test_a_model_keeps_what_is_unset_or_private():
    session = Session(token="hunter2")
    session._uses = 3
    payload, _ = returning(Session).encode(session)
    assert returning(Session).decode(payload)._uses == 3
    assert "hunter2" not in repr(show(payload))
    payload, _ = returning(s.Item).encode(s.Item(sku="a"))
    assert returning(s.Item).decode(payload).model_dump(exclude_unset=True) == {"sku": "a"}


def test_each_replay_is_a_fresh_object():
    results = returning(s.Item)
    payload, _ = results.encode(s.Item(sku="a"))
    results.decode(payload).tags.append("changed")
    assert results.decode(payload).tags == []


@pytest.mark.parametrize(
    ("hint", "value", "replay", "change"),
    [
        (UNTYPED, (1, 2), [1, 2], "tuple comes back as list"),
        (Any, s.Cat(name="a"), {"name": "a"}, "Cat comes back as dict"),
        (dict[str, Any], {"k": s.Colour.RED}, {"k": 1}, "Colour comes back as int"),
        (UNTYPED, {s.Point(1)}, {(("x", 1), ("y", 0))}, "set comes back with other"),
    ],
)
def test_a_result_that_would_change_is_stored_with_a_warning(hint, value, replay, change):
    payload, warning = returning(hint).encode(value)
    assert change in warning and "tool" in warning
    assert returning(hint).decode(payload) == replay


def test_a_changed_annotation_never_fails_a_replay():
    payload, _ = returning(s.Cat).encode(s.Cat(name="a"))
    for hint in (int, s.Item, list[s.Cat], s.Colour, datetime, s.Span, s.Item | s.Point):
        assert returning(hint).decode(payload) == {"name": "a"}
    assert returning(s.Dog).decode(payload) == s.Dog(name="a")

    class Cat(BaseModel):
        lives: int = 9

    assert returning(Cat).decode(payload) == Cat()


def test_json_from_elsewhere_gets_the_annotated_type():
    payload, _ = returning(UNTYPED).encode({"receiptId": "r", "at": "2026-01-02T12:00:00Z"})
    assert returning(s.Receipt).decode(payload) == s.Receipt(receiptId="r", at=NOON)


def test_large_results():
    for value in ("é" * 2**23, b"\xff" * 2**24, [{"text": "x" * 2**12, "n": 1}] * 2**12):
        payload, warning = returning(UNTYPED).encode(value)
        assert warning is None and returning(UNTYPED).decode(payload) == value


def test_results_with_no_stored_form():
    cycle = {}
    cycle["k"] = cycle
    for value, cause in [
        (object(), "no stable encoding"),
        ([io.BytesIO()], "stream"),
        (cycle, "itself"),
        (nested(5000), "too deeply"),
        (nested(100, lambda inner: (inner, inner)), "larger than the limit"),
    ]:
        with pytest.raises(Unstorable, match=cause):
            returning(UNTYPED).encode(value)
