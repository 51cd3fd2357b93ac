import pickle
import sys
from decimal import Decimal

import pytest
from pydantic import SecretStr

from onceward.codec import decode_failure, encode_failure, show
from onceward.errors import ToolFailed


class TurnedDown(ToolFailed):
    made = 0

    def __init__(self, *, code, amount):
        TurnedDown.made += 1
        super().__init__(f"declined: {code}")
        self.code, self.amount = code, amount
        self.client, self.token = object(), SecretStr("hunter2")


class Expired(TurnedDown):
    pass


class FromClient(ToolFailed):
    def __init__(self):
        self.client = object()

    def __str__(self):
        return f"refused by {type(self.client).__name__}"


class Refused(ToolFailed, PermissionError):
    pass


class Slotted(ToolFailed):
    __slots__ = ("code",)


def test_a_loaded_class_comes_back_without_its_constructor():
    payload = encode_failure(TurnedDown(code="funds", amount=(Decimal("0.10"), "EUR")))
    made = TurnedDown.made
    error = decode_failure(payload)
    assert (type(error), str(error), TurnedDown.made) == (TurnedDown, "declined: funds", made)
    assert vars(error) == {"code": "funds", "amount": (Decimal("0.10"), "EUR")}
    assert (show(payload)["type"], show(payload)["message"]) == ("TurnedDown", "declined: funds")
    assert b"hunter2" not in payload


def test_an_unknown_class_gets_a_stand_in_and_imports_nothing():
    payload = encode_failure(Expired(code="old", amount=1))
    payload = payload.replace(b"Expired", b"Stolen").replace(__name__.encode(), b"this")
    error = decode_failure(payload)
    for each in (error, pickle.loads(pickle.dumps(error)), decode_failure(encode_failure(error))):
        assert (type(each).__name__, str(each), each.code) == ("Stolen", "declined: old", "old")
        assert isinstance(each, TurnedDown)
    assert "this" not in sys.modules
    assert type(decode_failure(payload.replace(b"TurnedDown", b"Gone"))).__bases__ == (ToolFailed,)


def test_the_message_survives_the_loss_of_what_it_was_made_from():
    error = decode_failure(encode_failure(FromClient()))
    assert isinstance(error, FromClient) and str(error) == "refused by object"


@pytest.mark.parametrize(
    "error",
    [
        ToolFailed(),
        ToolFailed("no \ud800"),
        ToolFailed("no", 402),
        ToolFailed(object()),
        Refused(13, "not yours"),
    ],
)
def test_type_and_message_are_kept(error):
    again = decode_failure(encode_failure(error))
    assert (type(again), str(again)) == (type(error), str(error))


def test_slots_and_notes_are_kept():
    error = Slotted("no")
    error.code = 7
    error.add_note("twice")
    again = decode_failure(encode_failure(error))
    assert (again.code, again.__notes__) == (7, ["twice"])


def test_namesakes_inside_a_function_are_told_apart():
    def define():
        class Local(ToolFailed):
            pass

        return Local

    for kind in [define(), define()]:
        assert type(decode_failure(encode_failure(kind("no")))) is kind


def test_encoding_never_raises():
    class Mute(ToolFailed):
        def __str__(self):
            raise RuntimeError

    error = Mute()
    error.cycle = vars(error)
    again = decode_failure(encode_failure(error))
    assert isinstance(again, Mute) and str(again) == "Mute"
