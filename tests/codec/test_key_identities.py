"""Finding a tool's key from the values of another tool's."""

import enum
from uuid import UUID

import pytest
from pydantic import BaseModel

from onceward.codec import Parameters

ID = UUID(int=7)


class Wing(enum.Enum):
    EAST = "east"


class Stay(BaseModel):
    room: int
    guest: UUID | None = None
    wing: Wing = Wing.EAST


def book(room: int = 7, guest: UUID = ID, name: str = "", stay: Stay | None = None, **more): ...


def cancel(first, second=None): ...


@pytest.mark.parametrize(
    ("key", "booked", "cancelled"),
    [
        (["room"], {"room": 8}, ["8"]),
        (["room"], {}, ["7"]),
        (["name"], {"name": "8"}, [8]),
        (["name"], {"name": 8}, ["8"]),
        (["guest", "room"], {"guest": UUID(int=9), "room": 1}, [str(UUID(int=9)), 1.0]),
        (["stay.room", "stay.guest"], {"stay": Stay(room=3, guest=ID)}, ["3", str(ID)]),
        (["stay.wing"], {"stay": Stay(room=3)}, [Wing.EAST]),
        (["stay"], {"stay": Stay(room=3)}, [{"room": "3"}]),
        (["extra.id"], {"extra": {"id": "x"}}, ["x"]),
    ],
)
def test_the_values_of_another_tools_key_give_this_tools_identities(key, booked, cancelled):
    ours, theirs = Parameters(book, name="book", key=key), Parameters(cancel, name="cancel")
    names = ["first", "second"][: len(key)]
    found = ours.key_identities([theirs.value(name, tuple(cancelled), {}) for name in names])
    assert set(ours.request((), booked).identities) <= set(found)
    assert set(ours.key_identities([404] * len(key))).isdisjoint(found)


@pytest.mark.parametrize("values", [[], [1, 2], [object()]])
def test_values_that_no_call_could_have_give_none(values):
    assert Parameters(book, name="book", key="room").key_identities(values) == ()
