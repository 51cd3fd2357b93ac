"""A run that a later release has written to is reported as such, and left as it is."""

import contextlib

import orjson
import pytest

from onceward import NeedsApproval, StoreError, at_most
from onceward.admin import journals, shared
from onceward.store.interface import Entry, chain
from tests.admin.forgery import tamper, writing
from tests.admin.runs import answer, command

NEWER = "written by a newer version"
PRUNE = ("prune", "--older-than", "0s", "--yes")


def append(journal, kind, body, later_us=10**12):
    with writing("agent.db") as store:
        last = journals.summary(store, journal)
        fields = last.length + 1, kind, last.updated_us + later_us, None, last.unsettled, body
        entry = Entry(*fields, None, chain(last.hash, *fields))
        assert store.append(journal, last.hash, [entry]).result()


def stored(journal, location="agent.db"):
    with writing(location) as store:
        return store.read(journal, 1).result()


@pytest.fixture(params=[("teleport", {}), ("acknowledge", {"format": 4})], ids=["kind", "format"])
def newer(request, local):
    """The run "new" has a doubt and a waiting call, and then an entry of a later release."""
    kind, body = request.param
    sign = local.proxy.tool(lambda: None, name="sign", approval=True)
    local.paid("new", TimeoutError())
    with local.proxy.run("new"), contextlib.suppress(NeedsApproval):
        sign()
    local.paid("old")
    append("new", kind, orjson.dumps(body))
    before = stored("new")
    yield local
    assert stored("new") == before


def test_a_worker_says_so_and_sends_nothing(newer):
    for attempt in (lambda: newer.paid("new"), newer.proxy.recover):
        with pytest.raises(StoreError, match=NEWER) as error:
            attempt()
        assert "damaged" not in str(error.value)
    newer.paid("another")
    assert len(newer.sent) == 3 and newer.proxy.approvals() == []


@pytest.mark.parametrize(
    "words",
    ["runs", "show new", "doubts", "approvals", "audit", "copy --to copy.db", "erase new --yes"],
)
def test_each_command_says_so(newer, words):
    done = command(*words.split())
    said = " ".join((done.stdout + done.stderr).split())
    assert NEWER in said and "damaged" not in said


def test_reports_call_the_run_newer_and_go_on_to_the_others(newer):
    assert [each["run"] for each in answer("runs", "--state", "newer")["runs"]] == ["new"]
    doubts = answer("doubts", exit_code=2)
    assert doubts["damaged"] == [] and doubts["newer"][0]["run"] == "new"
    assert [each["check"] for each in answer("audit", exit_code=1)["findings"]] == ["newer"]
    copied = answer("copy", "--to", "copy.db", exit_code=1)["runs"]
    assert (copied["newer"], copied["copied"]) == (1, 1) and not stored("new", "copy.db")


def test_prune_keeps_the_run_and_does_not_trim_a_newer_shared_journal(local):
    pay = local.proxy.tool(lambda: None, name="tip")
    for run in "abc":
        with local.proxy.run(run, policy=at_most(9, pay, shared=True)):
            pay()
    with writing("agent.db") as store:
        (journal,) = (each.id for each in shared.summaries(store))
    append(journal, "teleport", b"{}")
    append("a", "teleport", b"{}", later_us=0)
    before = stored(journal)
    (kept,) = answer(*PRUNE)["kept"]
    assert kept["run"] == "a" and NEWER in kept["why"]
    assert stored(journal) == before and not stored("b")


def test_an_entry_whose_kind_was_changed_is_damage(local):
    local.paid("run")
    tamper("UPDATE entries SET kind = 'teleport' WHERE position = 2")
    assert answer("runs")["runs"][0]["state"] == "damaged"
