"""Every version must open, audit and continue a store of format 2, and send nothing again."""

import contextlib
import hashlib
import re
import shutil
import sqlite3
from datetime import timedelta
from decimal import Decimal
from importlib.resources import files
from pathlib import Path

import pytest

from onceward import Conflict, Denied, Diverged, InDoubt, NeedsApproval, ToolFailed
from onceward.model import fold
from onceward.runtime import clock
from onceward.turns import After, ModelTurn, Relation, ToolCall, UserMessage
from tests.admin.runs import answer
from tests.compatibility.format_1 import VALUES
from tests.compatibility.format_2 import (
    CHAT,
    COFFEE,
    DAY,
    EITHER,
    LIMITS,
    MAIL,
    OPEN,
    Desk,
    Payment,
    lane,
)

STORED = Path(__file__).parent / "format-2.db"


def column(query):
    with contextlib.closing(sqlite3.connect(f"{STORED.as_uri()}?immutable=1", uri=True)) as db:
        return [row[0] for row in db.execute(query)]


@pytest.fixture
def time():
    """The clock stands just after the store's last entry, so no window or approval has lapsed."""
    (written_us,) = column("SELECT max(time_us) FROM entries")
    with clock.movable_clock() as moved:
        moved.advance(timedelta(minutes=1, microseconds=written_us - clock.now_us()))
        yield moved


@pytest.fixture
def desk(store_location, tmp_path, time):
    if "://" in store_location:
        answer("copy", "-s", shutil.copy(STORED, tmp_path / "old.db"), "--to", store_location)
    else:
        shutil.copy(STORED, store_location)
    desk = Desk(store_location)
    with desk.proxy:
        yield desk
    assert answer("audit", "-s", store_location)["findings"] == []


@pytest.mark.parametrize(
    ("file", "digest"),
    [
        (STORED, "e915920b24dbdd57"),
        (files("onceward.store") / "sql/sqlite/002_shared_journals.sql", "a4c7582a9808f59f"),
        (files("onceward.store") / "sql/postgres/002_shared_journals.sql", "193ee38a6605a183"),
    ],
    ids=["database", "sqlite", "postgres"],
)
def test_format_2_is_frozen(file, digest):
    assert hashlib.sha256(file.read_bytes()).hexdigest()[:16] == digest


SINCE_FORMAT_3 = {
    "trim",
    "pruned",
    "veto",
    "summon",
    "miss",
    "revoke",
    "close",
    "owe",
    "defer",
    "end",
    "tell",
    "told",
    *(
        "plans",
        "held",
        "plan_refused",
        "keep",
        "undo",
        "owe_held",
        "owe_undoing",
        "rely",
        "briefing",
        "form",
        "credit",
    ),
}


def test_it_holds_every_other_kind_of_entry_that_the_fold_knows():
    """A new kind of entry is a new format, which takes a migration and a stored database."""
    assert column("PRAGMA user_version") == [2]
    assert set(column("SELECT kind FROM entries")) == set(fold._TRANSITIONS) - SINCE_FORMAT_3


def test_it_holds_no_path_and_nothing_that_was_erased():
    assert not re.search(rb"/(tmp|home|root|work|var|Users)/|PERSONAL", STORED.read_bytes())


def test_conversations_go_on(desk):
    with desk.proxy.run("chat") as run:
        assert desk.turn(run, CHAT, "c6", *COFFEE[1:]).value == "buy 1"  # It never heard of it.
        assert desk.turn(run, CHAT[:1], "c7", *OPEN[1:]).value == "set_status 1"
        assert desk.turn(run, CHAT[:2], "c8", *MAIL[1:]).value == "email 1"
        reworded = desk.turn(run, CHAT[:2], "c9", "email", {"to": "ana", "text": "Hi."})
        assert isinstance(reworded.refusal, Diverged)
    with desk.proxy.run("held by a server") as run:
        assert desk.turn(run, [], "c6", *COFFEE[1:]).value == "buy 2"
    with desk.proxy.run("lanes") as run:
        again = lane("left", "l2", {"l1": Relation.ABANDONED})
        assert desk.turn(run, [], "c6", *COFFEE[1:], lane=again).value == "buy 3"
    with desk.proxy.run("delegated") as run:
        outer = run.turn([ModelTurn([ToolCall("c9", "delegate", {})])])
        assert outer.answer(0, lambda: desk.turn(run, [], *MAIL).value).value == "email 2"
    for event, result in (("event-1", "email 3"), ("event-2", "email 4")):
        with desk.proxy.run("webhook", turn=event):
            assert desk.email("bo", "Ping.") == result
    with desk.proxy.run("gateway") as run, run.exchange().observe():
        assert desk.set_status(2, "open") == "set_status 4"
    assert not desk.sent

    with desk.proxy.run("chat") as run:
        desk.turn(run, CHAT, "c10", *OPEN[1:])
    with desk.proxy.run("held by a server") as run:
        desk.turn(run, [After("r2"), UserMessage("Another.")], "c7", *COFFEE[1:])
    with desk.proxy.run("webhook", turn="event-3"):
        desk.email("bo", "Ping.")
    with desk.proxy.run("gateway") as run, run.exchange().observe():
        desk.set_status(1, "open")
    assert desk.sent == {"set_status": 2, "buy": 1, "email": 1}


def test_programs_go_on(desk, time):
    with desk.proxy.run("edits") as run:
        assert desk.note("once") == "note 1"
        run.merge_join(run.forks()["open"])
    with desk.proxy.run("either", workflow=EITHER) as run:
        assert desk.verify("ann") == "verify 1"
        assert run.allowed() == ["book", "cancel"]
    with desk.proxy.run("values"):
        assert [desk.note(v) for v in VALUES] == [f"note {n + 2}" for n in range(len(VALUES))]
    with desk.proxy.run("keys"):
        assert [desk.book(7), desk.cancel(7), desk.book(7)] == ["book 1", "cancel 1", "book 2"]
        assert desk.ship("42", "van") == "ship 1"
        with pytest.raises(Conflict):
            desk.ship("42", "pigeon")
        assert desk.pay(Payment(order="42", method="cash", attempt=9)) == "pay 2"
        with pytest.raises(ToolFailed, match="declined"):
            desk.pay(Payment(order="43", method="card"))
    with desk.proxy.run("late"):
        assert desk.verify("bo") == "verify 1"
    with desk.proxy.run("erased"), pytest.raises(Denied, match="erased"):
        desk.verify("PERSONAL")
    with desk.proxy.run("doubts", scope="shop"), pytest.raises(InDoubt):
        desk.set_status(9, "killed")
    assert not desk.sent

    time.advance(DAY)
    with desk.proxy.run("keys"):
        desk.ship("42", "van")
    assert desk.sent == {"ship": 1}


def test_shared_keys_budgets_and_approvals_go_on(desk):
    def refund(order, amount=300):
        return desk.refund(order, "ann", Decimal(amount))

    (waiting,) = desk.proxy.approvals()
    with desk.proxy.run("a new chat", scope="shop"):
        assert (refund("small", "99.5"), refund("spent")) == ("refund 1", "refund 2")
        with pytest.raises(InDoubt):
            desk.refund("timeout", "bo", Decimal(1))
    with desk.proxy.run("chat-1", scope="shop", policy=LIMITS):
        with pytest.raises(Denied, match="too much"):
            refund("rejected")
        with pytest.raises(NeedsApproval) as needed:
            refund("waiting")
        assert needed.value.request_id == waiting.request_id
        assert desk.email("ann", "Hello.") == "email 5"
        with pytest.raises(Denied, match="at_most"):
            desk.email("ann", "Hello again.")
        assert not desk.sent

        refund("approved")
        desk.proxy.approve(waiting.request_id, by="dana")
        refund("waiting")
    with desk.proxy.run("chat-2", scope="shop", policy=LIMITS):
        with pytest.raises(Denied, match="budget"):
            refund("over", "0.51")
        refund("the rest", "0.50")
    with desk.proxy.run("signed"):
        refund("signed")
    assert desk.sent == {"refund": 4}
