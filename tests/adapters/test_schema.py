"""Arguments against a JSON Schema."""

import pytest
from pydantic import BaseModel

from onceward.adapters._shared.schema import Schema
from onceward.adapters._shared.wording import BadArguments


class Line(BaseModel):
    item: str
    count: int = 1


class Basket(BaseModel):
    lines: list[Line]
    gift: Line | None = None
    code: int | str = 0
    urgent: bool = False


BASKET = Schema(Basket.model_json_schema())
TEA = {"lines": [{"item": "tea"}]}


def request(arguments, schema=BASKET, spelt_out=()):
    return schema.request(schema.checked(arguments), spelt_out)


@pytest.mark.parametrize(
    "spelling",
    [
        TEA | {"gift": None, "code": 0.0, "urgent": "false"},
        {"lines": [{"item": "tea", "count": "1"}]},
        {"lines": '[{"item": "tea", "count": "1"}]', "gift": "null"},
    ],
)
def test_spellings_of_one_request(spelling):
    assert request(spelling) == TEA


def test_alternatives_are_followed_and_valid_values_are_left_alone():
    given = TEA | {"gift": {"item": "7", "count": "1"}, "code": "0"}
    assert request(given) == TEA | {"gift": {"item": "7"}, "code": "0"}


def test_defaults_are_spelt_out_for_keys_and_labels():
    assert request(TEA, spelt_out=["code"]) == TEA | {"code": 0}


def test_a_new_parameter_does_not_make_an_old_request_new():
    class Later(Basket):
        wrapped: bool = True

    assert request(TEA, Schema(Later.model_json_schema())) == request(TEA)


def test_true_is_not_a_default_of_one():
    assert request({"a": True}, Schema({"properties": {"a": {"default": 1}}})) == {"a": True}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "'lines' is a required property"),
        ({"lines": [{"item": "tea", "count": "1.5"}]}, "lines.0.count"),
        (TEA | {"other": float("nan")}, "not a JSON number"),
        (TEA | {"other": "\ud800"}, "not valid Unicode"),
        ({"lines": "[" * 100_000}, "is not of type 'array'"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(BadArguments, match=cause):
        BASKET.checked(arguments)


@pytest.mark.parametrize(
    ("node", "value"),
    [
        ({"type": "number", "multipleOf": 0.01}, 19.99),
        ({"type": "string", "pattern": r"^\p{L}+$"}, "é"),
        ({"type": "nonsense"}, 1),
        ({"$ref": "#/$defs/absent"}, {"a": 1}),
        ({"$ref": "#/properties/a"}, [1]),
    ],
)
def test_what_the_upstream_would_take_is_not_refused(node, value):
    assert request({"a": value}, Schema({"properties": {"a": node}})) == {"a": value}
