"""The audit of turns, deliveries, releases and withdrawals, on real journals that are changed."""

import pytest

from onceward.model.record import Event
from tests.admin.forgery import events_of, forge
from tests.admin.runs import answer, command
from tests.admin.talks import served, support


@pytest.fixture
def journal(local):
    support(local.proxy, "run")
    served(local.proxy, "run")
    answer("release", "run", "refund:card", "--reason", "it bounced")
    return events_of("agent.db", "run")


def first(events, kind, skip=0):
    return [index for index, event in enumerate(events) if event.kind == kind][skip]


def changed(kind, skip=0, **fields):
    """The journal up to that entry, which gets these fields. One may be a function of the rest."""

    def change(events):
        at = first(events, kind, skip)
        new = {name: v(events) if callable(v) else v for name, v in fields.items()}
        return [*events[:at], Event(kind, events[at].body | new, events[at].payload)]

    return change


def body(kind, field, skip=0):
    return lambda events: events[first(events, kind, skip)].body[field]


def too_early(kind, **fields):
    """An entry about the first refund, while that is unsent."""

    def change(events):
        at = first(events, "withdraw")
        turn = {"turn": events[at - 1].body["turn"], "call": ""}
        name = events[at].body["action"]
        return [*events[:at], Event(kind, turn | {"action": name, "actions": [name]} | fields)]

    return change


def sent_again(skip, original):
    """A replay becomes a new action, equal to the one that should have answered it."""

    def change(events):
        at, earlier = first(events, "replay", skip), events[first(events, "new", original)]
        fields = {name: events[at].body[name] for name in ("turn", "call")}
        fields["action"] = earlier.body["action"].replace("#1", "#2")
        fields["at"] = {events[first(events, "restore_replace")].body["restored"]: None}
        return [*events[:at], Event("new", earlier.body | fields, earlier.payload)]

    return change


DOUBT = body("new", "action", 5)

FORGED = {
    "a turn moved to another parent": ("turn", changed("turn", 2, parent=body("turn", "turn"))),
    "a turn after an unknown one": ("turn", changed("turn", 1, parent="0")),
    "a user turn that never was": ("turn", changed("turn", 4, users=["0"])),
    "a turn with other calls": ("turn", changed("turn", 1, calls=[])),
    "a turn on a replaced branch": ("turn", changed("turn", 4, branches=["main"])),
    "a turn that has seen an unknown action": ("turn", changed("turn", 1, seen=["x"])),
    "a call in an unknown turn": ("turn", changed("new", 1, turn="0")),
    "a call under another request": ("turn", changed("new", 1, request="event-1")),
    "a replay of an unknown action": ("turn", changed("replay", action="x")),
    "a replay of an unsent action": ("turn", too_early("replay")),
    "a refusal with no receipt": ("turn", changed("refusal", actions=[])),
    "a refusal with an unknown receipt": ("turn", changed("refusal", actions=["x"])),
    "an unheard call that learnt nothing": ("turn", changed("unheard", call="0")),
    "a rewind to another turn": ("turn", changed("restore_replace", rewind=body("turn", "turn"))),
    "a lost email sent again": ("repeat", sent_again(1, original=3)),
    "an email in doubt sent again": ("repeat", sent_again(2, original=5)),
    "a reply that was not due": (
        "delivery",
        changed("delivery", actions=lambda events: [events[first(events, "new")].body["action"]]),
    ),
    "a missed reply to an unsent action": ("delivery", too_early("delivery", delivered=False)),
    "a released doubt": ("release", changed("release", action=DOUBT)),
    "a release with no reason": ("release", changed("release", reason="")),
    "a second release": ("release", lambda events: [*events, events[-1]]),
    "a withdrawn success": ("withdrawal", changed("withdraw", action=body("new", "action"))),
    "a withdrawal with no correction": ("withdrawal", changed("withdraw")),
    "a miscounted withdrawal": ("withdrawal", changed("new", 2, again=2)),
}


def test_each_forged_entry_is_found(journal):
    forge("agent.db", "honest", journal)
    expected = set()
    for name, (check, change) in FORGED.items():
        events = change(journal)
        forge("agent.db", name, events)
        expected.add((name, len(events), check))
    found = answer("audit", exit_code=1)["findings"]
    assert {(each["run"], each["position"], each["check"]) for each in found} == expected
    for name in FORGED:
        for reader in (("show", name), ("export", name), ("page", name, "-o", "-")):
            assert command(*reader).exit_code in (0, 2)


def test_a_withdrawal_must_be_followed_by_a_call_to_its_own_tool(journal):
    at = first(journal, "withdraw")
    journal[at + 1].body["tool"] = "email"
    forge("agent.db", "run", journal[: at + 2])
    (finding,) = answer("audit", exit_code=1)["findings"]
    assert (finding["position"], finding["check"]) == (at + 1, "withdrawal")
