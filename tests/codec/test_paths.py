"""Dotted paths in `key` and `ignore`, and the value at a path."""

import dataclasses
from decimal import Decimal
from typing import Any, NamedTuple, TypedDict

import pytest
from pydantic import BaseModel, Field, RootModel, SecretStr

from onceward.codec import show
from onceward.errors import Denied
from tests.codec import samples as s
from tests.codec.samples import parameters


class Model(BaseModel):
    order: int
    attempt: str = Field("", alias="attemptId")


@dataclasses.dataclass(frozen=True)
class Data:
    order: int
    attempt: str = ""


class Pair(NamedTuple):
    order: int
    attempt: str = ""


class Typed(TypedDict):
    order: int
    attempt: str


def model(order, attempt):
    return Model(order=order, attemptId=attempt)


def plain(order, attempt):
    return {"order": order, "attempt": attempt}


def taking(hint, **options):
    def tool(body, note=""): ...

    tool.__annotations__["body"] = hint
    return parameters(tool, **options)


KINDS = [
    *((hint, model) for hint in (Model, Model | None, Model | s.Cat, BaseModel, Any)),
    *((hint, plain) for hint in (Model, Data, Typed, dict, dict[str, Any], RootModel[dict], Any)),
    *((hint, Data) for hint in (Data, Any)),
    *((hint, Pair) for hint in (Pair, Any)),
]


@pytest.mark.parametrize(("hint", "make"), KINDS)
def test_a_key_is_the_part_at_its_path(hint, make):
    tool = taking(hint, key="body.order")
    first, reworded, other = (
        tool.request((make(*each),), {}) for each in [(1, "a"), (1, "b"), (2, "a")]
    )
    assert first.identities == reworded.identities != other.identities
    assert first.digests != reworded.digests
    assert first.complete
    assert tool.value("body.order", (make(1, "a"),), {}) == 1


@pytest.mark.parametrize(("hint", "make"), KINDS)
def test_an_ignored_part_is_not_stored_and_the_call_is_not_rebuilt(hint, make):
    tool, value = taking(hint, ignore="body.attempt"), make(1, "hunter2")
    first, again, other = (
        tool.request((each,), {}) for each in (value, make(1, "b"), make(2, "b"))
    )
    assert first.digests == again.digests != other.digests
    assert b"hunter2" not in tool.stored(first)
    assert value == make(1, "hunter2")
    assert not first.complete
    with pytest.raises(ValueError, match=r"'body\.attempt' is ignored"):
        tool.arguments(first.payload)


def test_paths_follow_the_hints_normal_form():
    tool = taking(Model, key="body.order", ignore="body.attempt")
    spellings = [model(1, "a"), {"order": "1"}, {"order": 1.0, "attemptId": "b"}, plain(1, "c")]
    requests = [tool.request((each,), {}) for each in spellings]
    assert all(each == requests[0] for each in requests)
    assert b"hunter2" not in tool.request(({"order": 1, "attemptId": "hunter2", 3: 4},), {}).payload


def test_an_ignored_part_may_be_a_secret_or_a_client():
    class Login(BaseModel):
        user: str
        password: SecretStr
        client: Any = None

    tool = taking(dict[str, Login], ignore=["body.login.password", "body.login.client"])
    given = {"user": "ana", "password": "hunter2", "client": (x for x in "ab")}
    for login in (given, Login(**given)):
        request = tool.request(({"login": login},), {})
        assert show(request.payload)["body"] == {"login": {"user": "ana"}}
    assert next(given["client"]) == "a"


@pytest.mark.parametrize("option", ["key", "ignore"])
@pytest.mark.parametrize(
    ("hint", "path", "cause"),
    [
        (Model, "body.ordr", "'body' has no field 'ordr'; did you mean 'order'"),
        (Data | Typed | None, "body.id", "'body' has no field 'id'"),
        (Model, "body.order.id", r"'body\.order' has no field 'id'"),
        (dict[str, Decimal], "body.a.b", r"'body\.a' has no field 'b'"),
        (list[Model], "body.order", "'body' has no field"),
        (Any, "body..order", "empty"),
        (Any, "bdy.order", "did you mean 'body'"),
    ],
)
def test_a_path_that_the_hints_rule_out_fails_at_decoration(option, hint, path, cause):
    with pytest.raises(ValueError, match=cause):
        taking(hint, **{option: path})


@pytest.mark.parametrize("option", ["key", "ignore"])
@pytest.mark.parametrize("body", [{"id": 1}, s.Cat(name="a"), "text", [1]])
def test_any_other_missing_path_fails_at_the_call(option, body):
    with pytest.raises(Denied, match=f"its {option} names 'body.order', but .* has no 'order'"):
        taking(Any, **{option: "body.order"}).request((body,), {})


def test_none_has_nothing_to_ignore_and_no_key():
    assert taking(Model | None, ignore="body.attempt").request((None,), {}).complete
    with pytest.raises(Denied, match="has no 'order'"):
        taking(Model | None, key="body.order").request((None,), {})


class Tagged(BaseModel):
    order: int
    extra: dict[str, str] | None = None
    tags: dict[str, str] = Field({"source": "web"})


@dataclasses.dataclass
class TaggedData:
    order: int
    extra: dict[str, str] | None = None
    tags: dict[str, str] = dataclasses.field(default_factory=dict)


@pytest.mark.parametrize("hint", [Tagged, TaggedData])
@pytest.mark.parametrize("given", [{}, {"extra": None}, {"extra": {}}])
def test_an_ignored_path_may_lead_into_a_field_that_is_left_out(hint, given):
    tool = taking(hint, ignore=["body.extra.attempt", "body.tags.attempt"])
    built, plain = (tool.request((make(order=1, **given),), {}) for make in (hint, dict))
    assert show(built.payload)["body"]["order"] == show(plain.payload)["body"]["order"] == 1
    with pytest.raises(Denied, match=r"has no 'extra\.attempt'"):
        tool.request((hint(order=1, extra={"atempt": "2"}),), {})


def test_a_subclass_or_an_open_model_may_have_the_path():
    assert taking(s.Item, key="body.note").request((s.Gift(sku="a"),), {})
    assert taking(s.Open, key="body.more").request((s.Open(name="a", more=1),), {})


def test_a_private_attribute_of_a_subclass_can_be_ignored():
    plain, marked = s.OrderId("a"), s.OrderId("a")
    marked._hits = 1
    for ignore, relation in [(None, "refused"), ("body._hits", "same")]:
        tool = taking(s.OrderId, ignore=ignore)
        assert s.relation(tool.request((plain,), {}), tool.request((marked,), {})) == relation


def test_a_key_may_hold_an_ignored_part_but_not_lie_in_one():
    tool = taking(Model, key="body", ignore="body.attempt")
    first, second = (tool.request((model(1, each), each), {}) for each in "ab")
    assert first.identities == second.identities
    for ignore in ("body", "body.order"):
        with pytest.raises(ValueError, match="is ignored"):
            taking(Model, key="body.order", ignore=ignore)


def test_paths_into_extra_keywords():
    tool = parameters(lambda **arguments: None, key="body.order", ignore="body.attempt")
    first, again = (tool.request((), {"body": plain(1, each), "n": 2}) for each in "ab")
    assert first == again
    assert show(first.payload) == {"body": {"order": 1}, "n": 2}
    with pytest.raises(Denied, match="has no 'order'"):
        tool.request((), {"n": 2})
    dotted = tool.request((), {"body.order": 1, "body.attempt": "a"})
    assert show(dotted.payload) == {"body.order": 1}
    assert dotted.identities == first.identities


def test_the_value_at_a_path_is_normalised_and_has_its_default():
    def tool(item: s.Item, cents: int = 5, token: str = "", **more): ...

    decorated = parameters(tool, ignore="token")
    call = ({"sku": "a"},), {"to": {"city": "Oslo"}}
    assert decorated.value("item.price", *call) == Decimal("1.5")
    assert decorated.value("cents", *call) == 5
    assert decorated.value("cents", (None, "7"), {}) == 7
    assert decorated.value("to.city", *call) == "Oslo"
    assert decorated.value("item", *call) == decorated.value("item", (s.Item(sku="a"),), {})
    for path in ("to.street", "other"):
        with pytest.raises(LookupError, match=path):
            decorated.value(path, *call)
    for path in ("token", "item.weight"):
        with pytest.raises(ValueError, match=path):
            decorated.value(path, *call)
