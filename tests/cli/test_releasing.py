"""`onceward release` frees a key for an agent that keeps running, with no tools at hand."""

import contextlib

import pytest

from onceward import Denied, NotSent, ToolFailed, at_most
from tests.admin.runs import answer, command


@pytest.mark.parametrize("ending", [None, ToolFailed("declined")], ids=["succeeded", "failed"])
def test_the_next_call_is_sent_once_under_a_new_key(shop, ending):
    shop.paid("po-42", ending)
    report = answer("release", "po-42", "pay:R", "--reason", "it bounced")
    assert (report["released"]["reason"], report["changed"]) == ("it bounced", True)
    again = command("release", "po-42", shop.keys[0], "--reason", "twice")
    assert again.exit_code == 0 and "released already" in again.stderr
    assert "it bounced" in again.stdout and "twice" not in again.stdout

    shop.paid("po-42")
    shop.paid("po-42")
    assert len(shop.sent) == len(set(shop.keys)) == 2
    released = [each["released"] for each in answer("show", "po-42")["actions"]]
    assert released == [None, report["released"], None]
    assert answer("audit")["findings"] == []


def test_a_released_action_still_counts_for_the_policy(local):
    local.paid("po-42", policy=at_most(1, "pay:*"))
    answer("release", "po-42", "pay:R", "--reason", "it bounced")
    with pytest.raises(Denied):
        local.paid("po-42")
    assert len(local.sent) == 1


@pytest.mark.parametrize("ending", [TimeoutError(), NotSent(), "running"], ids=repr)
def test_an_unfinished_action_is_refused(local, ending):
    with local.paying("po-42") if ending == "running" else contextlib.nullcontext():
        if ending != "running":
            local.paid("po-42", ending)
        before = answer("show", "po-42")["digest"]
        result = command("release", "po-42", "pay:R", "--reason", "try")
        assert result.exit_code == 1 and "cannot be released" in result.stderr
        assert answer("show", "po-42")["digest"] == before


@pytest.mark.parametrize(
    "arguments",
    [
        ("po-42", "pay:R"),
        ("po-42", "pay:R", "--reason", " "),
        ("po-42", "pay:R", "--reason", "\udcff"),
        ("po-42", "pay:L", "--reason", "typo"),
        ("po-43", "pay:R", "--reason", "typo"),
    ],
)
def test_bad_input_releases_nothing(local, arguments):
    local.paid("po-42")
    assert command("release", *arguments).exit_code == 2
    assert not answer("show", "po-42", "pay:R")["released"]


@pytest.mark.parametrize("first_fails", [False, True])
@pytest.mark.parametrize("releaser", ["chat-1", "chat-2"])
def test_a_shared_action_is_freed_for_every_run(shop, releaser, first_fails):
    sent = []

    @shop.proxy.tool(key="order", shared=True)
    def refund(order: str) -> int:
        sent.append(order)
        if first_fails and len(sent) == 1:
            raise ToolFailed("declined")
        return len(sent)

    def ask(run_id):
        with shop.proxy.run(run_id), contextlib.suppress(ToolFailed):
            return refund("42")

    assert ask("chat-1") == ask("chat-2") and len(sent) == 1
    assert answer("release", releaser, "refund", "--reason", "it bounced")["released"]
    assert [ask(run_id) for run_id in ("chat-3", "chat-2", "chat-1")] == [2, 2, 2]
    assert len(sent) == 2 and answer("audit")["findings"] == []


def test_a_release_frees_a_key_whose_undoing_was_erased(local):
    sent = []
    book = local.proxy.tool(
        lambda room: sent.append(room), name="book", key="room", undone_by="cancel"
    )
    cancel = local.proxy.tool(lambda room: None, name="cancel", key="room")
    with local.proxy.run("trip"):
        book(7), cancel(7)
        answer("erase", "trip", "--yes")
        with pytest.raises(Denied, match="erased"):
            book(7)
        answer("release", "trip", "book", "--reason", "it was cancelled")
        book(7)
    assert sent == [7, 7]
