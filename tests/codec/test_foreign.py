"""Results that are an SDK's objects: storing them, and warning in time when that cannot be."""

import abc
import dataclasses
import importlib.util
import warnings
from collections.abc import Awaitable, Iterator, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, Literal, NoReturn, Protocol, TypedDict

import pytest
import stripe
from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    BeforeValidator,
    HttpUrl,
    PlainSerializer,
    PlainValidator,
    SecretStr,
    WrapSerializer,
)
from typing_extensions import TypeAliasType

from onceward import InDoubt, Proxy
from onceward.codec import Unstorable, show
from tests.codec import samples as s
from tests.codec.samples import UNTYPED, returning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATA = {
    "id": "ch_1",
    "object": "charge",
    "amount": 500,
    "metadata": {"order": "42"},
    "refunds": {"object": "list", "data": [{"id": "re_1", "object": "refund"}]},
}


def from_data(data):
    return stripe.Charge.construct_from(data, "sk_test_unused")


CHARGE = from_data(DATA)
TO_DATA = PlainSerializer(lambda charge: charge.to_dict())
Charge = Annotated[stripe.Charge, TO_DATA, PlainValidator(from_data)]


@dataclasses.dataclass
class Paid:
    charge: Charge


class Receipt(BaseModel, arbitrary_types_allowed=True):
    charge: Charge


@dataclasses.dataclass
class Unpaid:
    charge: stripe.Charge | None = None


class Keys(TypedDict):
    charge: stripe.Charge


@pytest.mark.parametrize(
    ("hint", "wrap", "unwrap"),
    [
        *(
            (hint, lambda charge: charge, lambda charge: charge)
            for hint in (
                Charge,
                Annotated[stripe.Charge, BeforeValidator(from_data), TO_DATA],
                Annotated[stripe.Charge, PlainValidator(from_data), TO_DATA],
                Annotated[
                    stripe.Charge,
                    PlainValidator(from_data),
                    WrapSerializer(lambda charge, _: charge.to_dict(), when_used="json"),
                ],
                Charge | None,
                Awaitable[Charge],
                TypeAliasType("Alias", Charge),
            )
        ),
        (list[Charge], lambda charge: [charge], lambda found: found[0]),
        (tuple[Decimal, Charge], lambda charge: (Decimal(1), charge), lambda found: found[1]),
        (Paid, Paid, lambda found: found.charge),
        (Receipt, lambda c: Receipt.model_construct(charge=c), lambda found: found.charge),
    ],
)
def test_a_stripe_object_comes_back_as_one(hint, wrap, unwrap):
    payload, warning = returning(hint).encode(wrap(CHARGE))
    again = unwrap(returning(hint).decode(payload))
    assert warning is None
    assert type(again) is stripe.Charge and again.to_dict() == DATA
    assert type(again.refunds.data[0]) is stripe.Refund
    assert b"sk_test" not in payload
    assert unwrap(show(payload)) == DATA if hint not in (Paid, Receipt) else show(payload)["charge"]


def test_a_class_without_equality_draws_no_warning():
    class Ticket:
        def __init__(self, number):
            self.number = number

    results = returning(
        Annotated[Ticket, PlainSerializer(lambda each: each.number), PlainValidator(Ticket)]
    )
    payload, warning = results.encode(Ticket(7))
    assert (results.decode(payload).number, warning) == (7, None)


def test_other_arms_and_storable_values_are_kept_as_they_are():
    rounded = Annotated[Decimal, PlainSerializer(round), AfterValidator(lambda each: each + 1)]
    for hint, value in [(Charge | str, "declined"), (Charge, DATA), (rounded, Decimal("1.25"))]:
        payload, warning = returning(hint).encode(value)
        assert (returning(hint).decode(payload), warning) == (value, None)


def test_a_serializer_alone_stores_the_data_and_says_so():
    with pytest.warns(UserWarning, match="PlainValidator"):
        results = returning(Annotated[stripe.Charge, TO_DATA])
    payload, warning = results.encode(CHARGE)
    assert "Charge comes back as dict" in warning
    assert results.decode(payload) == returning(UNTYPED).decode(payload) == DATA


def test_a_serializer_that_raises_leaves_the_result_unstored():
    broken = Annotated[stripe.Charge, PlainSerializer(lambda _: 1 / 0), PlainValidator(from_data)]
    with pytest.raises(Unstorable, match="raised"):
        returning(broken).encode(CHARGE)


@pytest.mark.parametrize("found", [DATA, CHARGE], ids=["data", "object"])
def test_a_rerun_gets_the_charge_and_resolve_takes_it_or_its_data(tmp_path, found):
    charged = []
    for _ in range(2):
        with Proxy(tmp_path / "a.db") as proxy, proxy.run("r") as run:

            @proxy.tool(key="order")
            def charge(order: str) -> Charge:
                charged.append(order)
                if order == "lost":
                    raise TimeoutError
                return CHARGE

            assert charge("42").metadata.order == "42"
            with pytest.raises((TimeoutError, InDoubt)) as error:
                charge("lost")
            if error.type is InDoubt:
                run.resolve(error.value.action, found)
                assert charge("lost").amount == 500
    assert charged == ["42", "lost"]


@pytest.mark.parametrize(
    "hint",
    [stripe.Charge, stripe.Charge | None, dict[str, list[stripe.Charge]], Unpaid, Keys],
    ids=str,
)
def test_an_unstorable_annotation_warns_at_decoration(hint, tmp_path):
    def charge(): ...

    charge.__annotations__["return"] = hint
    recipe = r"charge is annotated to return Charge, .* Annotated\[Charge, PlainSerializer"
    with Proxy(tmp_path / "a.db") as proxy, pytest.warns(UserWarning, match=recipe) as caught:
        proxy.tool(charge)
    assert [each.filename for each in caught] == [__file__]


def test_so_does_an_iterator():
    with pytest.warns(UserWarning, match="Iterator"):
        returning(Iterator[int])


class Outcome(abc.ABC):
    @abc.abstractmethod
    def ok(self): ...


class Shaped(Protocol):
    size: int


class Event:
    pass


@dataclasses.dataclass
class Opened(Event):
    more: "list[Opened | NotYetDefined]"  # noqa: F821


def framework_results():
    if not importlib.util.find_spec("agents"):  # The core is also tested with no framework.
        return []
    from agents import ToolOutputImage, ToolOutputText
    from langchain_core.documents import Document
    from langchain_core.messages import ToolMessage
    from langgraph.types import Command
    from mcp.types import CallToolResult
    from pydantic_ai import BinaryContent, ImageUrl, ToolReturn

    return [
        *(ToolMessage, Command, Command[Literal["next"]], tuple[str, list[Document]]),
        *(ToolReturn, BinaryContent, ImageUrl, ToolOutputText | ToolOutputImage, CallToolResult),
    ]


def test_nothing_else_warns():
    hints = [
        *(None, Any, object, NoReturn, int, bool, Path, HttpUrl, AwareDatetime, SecretStr),
        *(Sequence[Decimal], Mapping[str, Any], tuple[int, ...], Literal["a"], s.T, s.OrderId),
        *(BaseModel, s.Node, s.Page[s.Cat], s.Box[s.Span], s.Row, s.Colour | None),
        *(Outcome, Shaped, Event, Opened, "NotYetDefined", "list[later.Thing]", 3),
        *framework_results(),
    ]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for hint in hints:
            returning(hint)
    assert [str(each.message) for each in caught] == []
