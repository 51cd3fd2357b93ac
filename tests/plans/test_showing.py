"""What `show`, `export` and the page say of plans, held calls and undoings."""

import pytest

from onceward import NotSent, ToolFailed
from tests.cli.test_page import OVERLAPS, browser, detail  # noqa: F401
from tests.plans.airline import fill
from tests.plans.test_briefing import Chat


def trip(air, run):
    hold, charge, mail = air.holder(), air.final(), air.final("mail")
    plans = fill(run.plans(3, name="a/1 trip"), hold, "1A 2A 3A")
    for plan in plans:
        plan.queue(charge, "T", 900 + plan.index)
        plan.queue(mail, "T")
    return plans


def stuck(air):
    """The charge and one of the two undoings could not be sent."""
    air.faults["charge"].append(NotSent())
    air.faults["release"].append(NotSent())
    with air.proxy.run("trip") as run:
        trip(air, run).keep(1)


def test_what_is_queued_is_not_shown_as_sent_or_undone(air):
    stuck(air)
    shown, exported = air.json("show", "trip"), air.json("export", "trip")
    assert all(shown[part] == exported[part] for part in ("actions", "plans", "endings"))
    fields = "status", "queued", "undoes", "undone_by", "undoing_owed"
    assert [tuple(map(each.get, fields)) for each in shown["actions"]] == [
        ("succeeded", False, None, 7, False),
        ("succeeded", False, None, None, False),
        ("succeeded", False, None, None, True),
        ("unsent", True, None, None, False),
        ("unsent", True, None, None, False),
        ("unsent", True, 3, None, False),
        ("succeeded", False, 1, None, False),
    ]
    assert [bool(each["first_sent"]) for each in shown["actions"][3:5]] == [True, False]
    assert (shown["actions"][1]["plans"], shown["actions"][1]["requests"]) == (
        ["plan 1 of 'a/1 trip'"],
        [],
    )
    text = air.command("show", "trip", "--last", 1).stdout
    for line in (
        "succeeded, undone by #7",
        'plan 0  dropped  #1\n    held charge {"cents": 900, "trip": "T"}; never sent',
        'plan 1  kept     #2, #4, #5\n    held charge {"cents": 901, "trip": "T"}; kept as #4',
        "Kept plan 1 of 'a/1 trip': #1 undone; #3 still to be undone",
    ):
        assert line in text


@pytest.mark.parametrize("is_sent_later", [False, True])
def test_a_kept_call_that_will_not_be_sent_is_withdrawn(air, is_sent_later):
    air.faults["charge"].append(ToolFailed("declined"))
    with air.proxy.run("trip") as run:
        trip(air, run).keep(0)
    if is_sent_later:
        air.call("trip", air.proxy.tools["mail"], "T")
    shown = air.json("show", "trip")
    [gone] = shown["withdrawn"]
    assert (gone["number"], gone["first_sent"], gone["corrected"]) == (5, None, False)
    assert [each["action"] for each in shown["plans"][0]["plans"][0]["held"]] == [4, 5]


def test_a_turn_lists_its_held_calls(air):
    hold, charge = air.holder(), air.final()
    with air.proxy.run("chat") as run, run.plans(2, name="trip")[1]:
        chat = Chat(air)
        chat.say("Book it.")
        for tool, argument in (hold, "1A"), (charge, "T"), (charge, "T"):
            chat.call(tool, argument)
    shown = air.json("show", "chat", "--last", 3)
    calls = [(each["answer"], each["label"]) for turn in shown["turns"] for each in turn["calls"]]
    assert calls == [("new", "hold"), ("held", "charge"), ("held", "charge")]
    assert {(e["plan"], e["request"]) for e in shown["turns"]} == {("plan 1 of 'trip'", None)}
    assert air.json("show", "chat", "--last", 0)["plans"] == shown["plans"]


def test_the_page(air, browser, tmp_path):  # noqa: F811
    stuck(air)
    air.command("page", "trip", "-o", tmp_path / "run.html")
    with browser.new_page(offline=True) as page:
        page.goto((tmp_path / "run.html").as_uri())
        assert page.locator(".arm text").all_text_contents() == [
            *("plan 0", "plan 1", "plan 2", "dropped", "kept", "dropped")
        ]
        assert page.locator(".verdict").all_text_contents() == [
            *("undone by #7", "undoing owed", "queued", "queued", "queued", "undoes #1")
        ]
        assert page.evaluate(OVERLAPS) == 0
        page.locator(".held-call .body").first.click(position={"x": 5, "y": 13})
        assert "was never sent" in detail(page)
        page.locator(".holds").nth(3).click()
        page.click("#detail .see")
        assert "waits in the queue" in detail(page) and "and sent" not in detail(page)
