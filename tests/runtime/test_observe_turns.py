"""What `Run.observe` offers an adapter whose calls come in model turns."""

import pytest

from onceward import Diverged, Proxy


@pytest.fixture
def proxy(tmp_path):
    with Proxy(tmp_path / "store.db") as opened:
        yield opened


def test_blocks_with_one_tally_number_their_equal_calls_together(proxy):
    bought = []
    buy = proxy.tool(name="buy", repeat=True)(lambda item: bought.append(item))
    for _ in range(2):
        tally = {}
        for _ in range(2):
            with proxy.run("r") as run, run.observe(seen=(), tally=tally):
                buy("coffee")
        assert bought == ["coffee", "coffee"]


def test_an_action_that_the_caller_has_not_seen_diverges_although_the_branch_has(proxy):
    sent = []
    send = proxy.tool(name="send")(lambda text: sent.append(text))
    with proxy.run("r") as run:
        first = run.call(send, "hello").action
        with run.observe(unseen=[first.id, "no such action"]):
            with pytest.raises(Diverged) as refusal:
                send("hello!")
            send("hello")
        send("bye")
    assert refusal.value.actions == [first]
    assert sent == ["hello", "bye"]


def test_a_tag_is_stored_with_the_entries_of_the_calls_in_its_block(proxy):
    send = proxy.tool(name="send")(lambda text: text)
    with proxy.run("r") as run:
        with run.observe(tag="first"):
            send("a")
        send("b")
        run.restore("start")
        with run.observe(tag="second"):
            send("a")
        uses = [each for each in run.history() if each.kind in ("new", "reuse")]
    assert [each.details.get("tag") for each in uses] == ["first", None, "second"]
