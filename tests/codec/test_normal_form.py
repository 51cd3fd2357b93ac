"""Which values of one argument are the same request, and which are not."""

import copy
import io
import itertools
import os
import subprocess
import sys
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from ipaddress import IPv4Address
from pathlib import Path, PurePosixPath
from typing import Annotated, Any, Literal, NewType
from uuid import UUID, uuid4

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import AwareDatetime, BaseModel, Field, HttpUrl, SecretStr, model_validator

from onceward.codec import show, wire
from onceward.errors import Denied, TooLarge
from tests.codec import samples as s
from tests.codec.samples import UNTYPED, nested, taking

NOON = datetime(2026, 1, 2, 12, tzinfo=UTC)
ONE_PM = NOON.astimezone(timezone(timedelta(hours=1)))
ID = UUID("12345678-1234-5678-1234-567812345678")
LONG = "0." + "1234567890" * 6
NAN = float("nan")

SAME = [
    (int, [1, 1.0, "1", Decimal("1.0")]),
    (int, [10**30, str(10**30)]),
    (float, [1, 1.0, "1", "1.0"]),
    (float, [0.1, "0.10", Decimal("0.1")]),
    (UNTYPED, [0, 0.0, -0.0]),
    (UNTYPED, [2**80, float(2**80)]),
    (UNTYPED, [NAN, float("-nan")]),
    (UNTYPED, [{"a": 1, "b": (2,)}, {"b": [2.0], "a": 1}]),
    (UNTYPED, [{1: "a", (2,): "b"}, {(2.0,): "b", 1.0: "a"}]),
    (UNTYPED, [{"a", "b", 3}, frozenset([3, "b", "a"])]),
    (UNTYPED, [{s.Speed.FAST: s.Speed.FAST}, {"fast": "fast"}]),
    (UNTYPED, [Decimal("100"), Decimal("1E+2"), Decimal("100.00")]),
    (UNTYPED, [Decimal("-0.0"), Decimal(0)]),
    (UNTYPED, ["a", s.OrderId("a")]),
    (Decimal, [Decimal("0.10"), Decimal("0.1"), 0.1, "0.100"]),
    (Decimal, [Decimal(LONG), LONG + "00"]),
    (Decimal | None, [Decimal("2.0"), 2, "2"]),
    (Decimal | int, [Decimal("2.0"), 2]),
    (int | str, [1, 1.0]),
    (str | int, [1, 1.0]),
    (str, ["42", 42, 42.0, Decimal("42.0")]),
    (str | None, [str(ID), ID]),
    (str, ["a/b", Path("a/b")]),
    (str, ["fast", s.Speed.FAST]),
    (s.OrderId, [s.OrderId("42"), 42]),
    (UUID | str, [ID, str(ID)]),
    (Literal["1", "2"], ["1", 1]),
    (dict[str, list[str]], [{"1": ["2"]}, {1: [2]}]),
    (s.Cat, [s.Cat(name="7"), {"name": 7}]),
    (Annotated[int, "cents"], [1, "1"]),
    (NewType("Cents", int), [1, "1"]),
    (Literal[1, "a"], [1, 1.0, "1"]),
    (Literal[s.Colour.RED], [s.Colour.RED, 1]),
    (bool, [True, "true"]),
    (datetime, [NOON, ONE_PM, "2026-01-02T12:00:00Z"]),
    (AwareDatetime, [NOON, "2026-01-02T13:00:00+01:00"]),
    (date, [date(2026, 1, 2), "2026-01-02"]),
    (time, [time(9, 30), "09:30"]),
    (timedelta, [timedelta(hours=36), "P1DT12H"]),
    (UUID, [ID, str(ID), ID.hex]),
    (Path, [Path("a/b"), "a/b", PurePosixPath("a//b")]),
    (bytes, [b"ab", bytearray(b"ab"), "ab"]),
    (Fraction, [Fraction(1, 2), "2/4", 0.5]),
    (IPv4Address, [IPv4Address("192.0.2.1"), "192.0.2.1"]),
    (HttpUrl, [HttpUrl("https://example.com"), "https://example.com/"]),
    (s.Colour, [s.Colour.RED, 1]),
    (s.Access, [s.Access.READ | s.Access.WRITE, 3]),
    (set[int], [{1, 2}, [2, 1], ("1", 2, 2.0)]),
    (tuple[int, Decimal], [(1, Decimal("0.5")), ["1", 0.5]]),
    (Sequence[int], [[1], ("1",)]),
    (dict[int, str], [{1: "a"}, {"1": "a"}]),
    (s.Item, [s.Item(sku="a"), {"sku": "a"}, {"sku": "a", "price": 1.5, "tags": ()}]),
    (s.Item, [{"sku": "a", "other": 1}, {"sku": "a", "other": 1.0, "price": "1.5"}]),
    (list[s.Item] | None, [[s.Item(sku="a")], ({"sku": "a"},)]),
    (s.Receipt, [s.Receipt(receiptId="r", at=NOON), {"receiptId": "r", "at": ONE_PM}]),
    (s.Receipt, [s.Receipt(receiptId="r", at=NOON), {"receipt_id": "r", "at": NOON}]),
    (s.Shouted, [s.Shouted(text="a"), {"text": "a"}, {"text": "A"}]),
    (s.Open, [s.Open(name="a", more=1), {"name": "a", "more": 1}]),
    (s.Paint, [s.Paint(colour=s.Colour.RED), {"colour": 1}]),
    (s.Item | s.Cat, [s.Cat(name="a"), {"name": "a"}]),
    (s.Node, [s.Node(child=s.Leaf()), {"child": {"kind": "leaf"}}]),
    (s.Page[Decimal], [s.Page[Decimal](rows=[1]), s.Page(rows=[1]), {"rows": ["1.0"]}]),
    (s.Amounts, [s.Amounts([1]), ["1.0"]]),
    (s.Point, [s.Point(Decimal("0.50")), s.Point(0.5), {"x": "0.5"}]),
    (s.Box[int], [s.Box(1), {"content": "1"}]),
    (s.Span, [s.Span(1), (1, 9), ["1"], {"low": 1}]),
    (s.Row, [{"amount": Decimal(1), "count": 2}, {"count": "2", "amount": 1.0}]),
]

DIFFERENT = [
    (UNTYPED, [1, True, "1", b"1", [1], {1}, {1: 1}, {"1": 1}, Path("1"), s.Colour.RED]),
    (UNTYPED, [None, NAN, float("inf"), float("-inf"), "nan", "null", 0, False, "", [], {}]),
    (UNTYPED, [2**53, 2**53 + 1, 2**64, 2**64 + 1, -(2**63) - 1, 10**5000, 10**5000 + 1]),
    (UNTYPED, ["\ud83d\ude00", "\U0001f600", "\ud800", "\ud801", "\\ud800", {"\ud800": 1}]),
    (UNTYPED, [Decimal(1), {"$decimal": "1"}, {"$dict": [["$decimal", "1"]]}]),
    (UNTYPED, [Decimal(1), {s.OrderId("$decimal"): "1"}]),
    (UNTYPED, [s.Cat(name="a"), s.Dog(name="a"), {"$object": ["Cat", {"name": "a"}]}]),
    (UNTYPED, [s.Colour.RED, s.Size.SMALL]),
    (int, [1, True, 1.5, "1.5", "one", None, "1e999999999"]),
    (bool, [True, 1, "yes"]),
    (str, ["1", "01", 1.5, b"1", True, "True", None, "None"]),
    (int | str, [1, "1", True]),
    (float, [2**53, 2**53 + 1, str(2**53 + 3), 0.1, "0.10000000000000000001", True, 1]),
    (Decimal, [Decimal(LONG), Decimal(LONG + "1"), Decimal("1E+999999"), Decimal("NaN"), None]),
    (datetime, [NOON, NOON.replace(tzinfo=None), "2026-01-02T12:00:00.0000001Z", NOON.date()]),
    (datetime, [datetime.min.replace(tzinfo=ONE_PM.tzinfo), datetime.min]),
    (date, [NOON.date(), NOON]),
    (s.Colour, [s.Colour.RED, s.Size.SMALL, True, "RED"]),
    (s.Colour | s.Size, [s.Colour.RED, s.Size.SMALL]),
    (list[int], [[1, 2], [2, 1], {1, 2}]),
    (dict[int, str], [{1: "a", "1": "b"}, {1: "a"}, {1: "b"}]),
    (s.Card, [s.Card(number="1"), s.Card(number="2"), s.Card(number="1", cvc="3")]),
    (s.Item, [s.Item(sku="a"), s.Refund(sku="a"), s.Gift(sku="a"), s.Gift(sku="a", note="b")]),
    (s.Item, [{"sku": "a"}, {"sku": "a", "other": 1}, {"sku": "a", "other": 2}, {}]),
    (s.Page[s.Cat], [{"rows": [{"name": "a", "age": n}]} for n in (1, 2)]),
    (s.Page[float], [{"rows": [2**53]}, {"rows": [2**53 + 1]}]),
    (s.Cat | s.Dog, [s.Cat(name="a"), s.Dog(name="a")]),
    (list[s.Cat] | list[s.Dog], [[s.Cat(name="a")], [s.Dog(name="a")]]),
    (BaseModel, [s.Cat(name="a"), s.Dog(name="a"), s.Dog(name="b")]),
    (s.Row, [{"amount": 1}, {"amount": 1, "other": 1}]),
]


def digests(hint, values):
    tool = taking(hint)
    return [tool.request((value,), {}).digests for value in values]


@pytest.mark.parametrize(("hint", "values"), SAME)
def test_spellings_of_one_value_are_one_request(hint, values):
    before = copy.deepcopy(values)
    requests = [taking(hint).request((value,), {}) for value in values]
    assert len({each.identities for each in requests}) == 1
    assert {s.relation(*pair) for pair in itertools.permutations(requests, 2)} == {"same"}
    assert values == before


@pytest.mark.parametrize(("hint", "values"), DIFFERENT)
def test_different_values_never_collide(hint, values):
    assert len(set(digests(hint, values))) == len(values)


@pytest.mark.parametrize(("hint", "values"), SAME)
def test_a_stored_request_can_be_made_again(hint, values):
    tool = taking(hint)
    request = tool.request((values[0],), {})
    args, kwargs = tool.arguments(request.payload)
    assert tool.request(args, kwargs).payload == request.payload
    assert s.relation(request, tool.request(args, kwargs)) == "same"
    if hint not in (UNTYPED, float, Decimal | int):
        assert type(kwargs["body"]) is type(values[0])
        assert kwargs["body"] == values[0] or isinstance(values[0], dict)


def test_a_default_that_varies_does_not_make_a_retry_new():
    class Line(BaseModel):
        id: UUID = Field(default_factory=uuid4)
        day: date = Field(default_factory=lambda: date.today())
        sizes: list[int] = Field(default_factory=lambda: [1])

    request = taking(s.Page[Line]).request(({"rows": [{}]},), {})
    assert show(request.payload) == {"body": {"rows": [{"sizes": [1]}]}}


def test_a_validator_cannot_change_the_callers_dict():
    class Greedy(BaseModel):
        new: int

        @model_validator(mode="before")
        @classmethod
        def rename(cls, data):
            data["new"] = data.pop("old")
            return data

    body = {"old": 1}
    taking(Greedy).request((body,), {})
    assert body == {"old": 1}


@pytest.mark.parametrize("hint", [UNTYPED, list[str], Iterable[str], s.Page[str]])
def test_streams_are_refused_by_name_and_left_unread(hint):
    for stream in (io.StringIO("hunter2"), iter(["hunter2"]), (x for x in ["hunter2"])):
        for body in (stream, {"rows": stream}):
            with pytest.raises(Denied, match="'body'") as refusal:
                taking(hint).request((body,), {})
            assert "hunter2" not in str(refusal.value)
        assert next(stream) == "hunter2"


def test_objects_cycles_and_secrets_are_refused():
    class Login(BaseModel):
        password: SecretStr

    class Broken(dict):
        def items(self):
            raise RuntimeError("hunter2")

    cycle = []
    cycle.append({"again": cycle})
    for hint, body, cause in [
        (UNTYPED, object(), "no stable encoding"),
        (UNTYPED, s.Point, "no stable encoding"),
        (UNTYPED, Broken(a=1), "RuntimeError"),
        (UNTYPED, cycle, "itself"),
        (UNTYPED, SecretStr("hunter2"), "secret"),
        (SecretStr | None, "hunter2", "secret"),
        (Login, {"password": "hunter2"}, "secret"),
        (Login, Login(password="hunter2"), "secret"),
    ]:
        with pytest.raises(Denied, match=f"'body' holds .*{cause}.*ignore='body'") as refusal:
            taking(hint).request((body,), {})
        assert "hunter2" not in str(refusal.value)


def test_limits_name_the_argument():
    doubling = nested(100, lambda inner: [inner, inner])
    for body in (nested(201), nested(100_000), doubling, range(10**30), ["x" * 2**20] * 200):
        with pytest.raises(TooLarge, match=r"'body' is .* limit"):
            taking(UNTYPED).request((body,), {})


def test_the_size_limit_covers_all_arguments_together(monkeypatch):
    monkeypatch.setattr(wire, "MAX_BYTES", 10_000)
    with pytest.raises(TooLarge, match="'b' is larger"):
        s.parameters(lambda a, b: None).request(("x" * 5000, "x" * 6000), {})


@pytest.mark.parametrize("wrap", [lambda x: [x], lambda x: {"k": x}, lambda x: {1: x}])
def test_nesting_up_to_the_limit_works(wrap):
    body = nested(wire.MAX_DEPTH_LEVELS, wrap)
    assert show(taking(UNTYPED).request((body,), {}).payload) == {"body": body}


def test_a_deep_recursive_union_is_walked_once():
    model, plain = s.Leaf(), {"kind": "leaf"}
    for _ in range(60):
        model, plain = s.Node(child=model), {"child": plain}
    assert len(set(digests(s.Node, [model, plain]))) == 1


def test_the_stored_format_is_fixed():
    body = [1e-7, 2**70, Decimal("1.50"), ONE_PM, b"\xff", {"b", "a"}, {1: None}, s.Cat(name="é")]
    request = taking(UNTYPED).request((body,), {})
    assert request.payload.decode() == (
        '{"body":[1e-07,{"$int":"1180591620717411303424"},{"$decimal":"1.5"},'
        '{"$datetime":"2026-01-02T12:00:00+00:00"},{"$bytes":"/w=="},{"$set":["a","b"]},'
        '{"$dict":[[1,null]]},{"$object":["Cat",{"name":"é"}]}]}'
    )
    assert request.identities == ("d9ad8a795e1b42c032b67dd19ba2bd28",)
    assert request.extra_identities == (
        ("36aa30bd3cde9ffd987c4bb9f28d6529",),
        ("967d3419e74ecd415cb499f7e774aa41",),
    )


def test_the_hash_seed_does_not_matter():
    body = {frozenset("abc"): set("defghij")}
    script = (
        "from onceward.codec import Parameters\n"
        f"print(Parameters(lambda body: 0, name='tool').request(({body!r},), {{}}).digests[0])"
    )
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert (printed.strip(),) == digests(UNTYPED, [body])[0]


_texts = st.sampled_from(["", "1", "$set", "$dict", "$int", "$bytes", "\ud800"])
_atoms = st.one_of(
    st.none(), _texts, st.integers(), st.floats(allow_nan=False), st.binary(max_size=2)
)
_values = st.recursive(
    _atoms,
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(_atoms, inner, max_size=2)
        | st.sets(_atoms, max_size=2)
    ),
    max_leaves=5,
)


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.lists(_values, min_size=2, max_size=4))
def test_requests_are_equal_exactly_when_their_values_are(values):
    requests = [taking(Any).request((value,), {}) for value in values]
    assert [show(each.payload)["body"] for each in requests] == values
    for (a, first), (b, second) in itertools.combinations(zip(values, requests, strict=True), 2):
        assert (a == b) == (first.digests == second.digests)
