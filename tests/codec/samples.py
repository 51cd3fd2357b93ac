"""Types and shorthands that the codec's tests share."""

import dataclasses
import enum
from datetime import datetime
from decimal import Decimal
from typing import Generic, Literal, NamedTuple, NotRequired, TypedDict, TypeVar

from pydantic import BaseModel, ConfigDict, Field, RootModel, field_serializer, field_validator

from onceward.codec import Parameters, ResultCodec

T = TypeVar("T")
UNTYPED = object()


class Colour(enum.Enum):
    RED = 1
    BLUE = 2


class Size(enum.Enum):
    SMALL = 1


class Speed(enum.StrEnum):
    FAST = "fast"


class Access(enum.Flag):
    READ = 1
    WRITE = 2


class Item(BaseModel):
    sku: str
    price: Decimal = Decimal("1.50")
    tags: list[str] = Field(default_factory=list)


class Gift(Item):
    note: str = ""


class Refund(Item):
    pass


class Receipt(BaseModel):
    receipt_id: str = Field(alias="receiptId")
    at: datetime
    items: list[Item] = []


class Card(BaseModel):
    number: str
    cvc: str = Field("", exclude=True)

    @field_serializer("number")
    def mask(self, number):
        return "****"


class Shouted(BaseModel):
    text: str

    @field_validator("text")
    @classmethod
    def shout(cls, text):
        return text.upper() + "!"


class Open(BaseModel):
    model_config = ConfigDict(extra="allow")
    name: str


class Paint(BaseModel):
    model_config = ConfigDict(use_enum_values=True)
    colour: Colour


class Cat(BaseModel):
    name: str


class Dog(BaseModel):
    name: str


class Leaf(BaseModel):
    kind: Literal["leaf"] = "leaf"


class Node(BaseModel):
    child: "Node | Leaf"
    kind: Literal["node"] = "node"


class Page(BaseModel, Generic[T]):
    rows: list[T]


class Amounts(RootModel[list[Decimal]]):
    pass


@dataclasses.dataclass(frozen=True, slots=True)
class Point:
    x: Decimal
    y: int = 0


@dataclasses.dataclass
class Box(Generic[T]):
    content: T


@dataclasses.dataclass
class Derived:
    cents: int

    def __post_init__(self):
        self.dollars = self.cents / 100


class Span(NamedTuple):
    low: int
    high: int = 9


class Credit(NamedTuple):
    cents: int


class Debit(NamedTuple):
    cents: int


class Buy:
    class Params(BaseModel):
        qty: int


class Sell:
    class Params(BaseModel):
        qty: int


class Row(TypedDict):
    amount: Decimal
    count: NotRequired[int]


class OrderId(str):
    pass


def parameters(fn, **options):
    return Parameters(fn, name="tool", **{"key": None, "ignore": None, "label": None} | options)


def taking(hint):
    def tool(body): ...

    if hint is not UNTYPED:
        tool.__annotations__["body"] = hint
    return parameters(tool)


def returning(hint):
    def tool(): ...

    if hint is not UNTYPED:
        tool.__annotations__["return"] = hint
    return ResultCodec(tool, "tool")


def relation(earlier, later):
    """What the record makes of the later request: "same", "refused" or "new"."""
    names = {*earlier.identities, *earlier.extra_identities.to_store}
    if names.isdisjoint(later.identities + later.extra_identities.to_look_up):
        return "new"
    digests = {*earlier.digests, *earlier.extra_digests.to_store}
    return (
        "refused" if digests.isdisjoint(later.digests + later.extra_digests.to_look_up) else "same"
    )


def nested(levels, wrap=lambda inner: [inner]):
    value = 0
    for _ in range(levels):
        value = wrap(value)
    return value
