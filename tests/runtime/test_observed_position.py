"""What an adapter can tell the proxy about where a conversation stands."""

import pytest

from onceward import Diverged, Proxy


@pytest.fixture
def proxy(tmp_path):
    with Proxy(tmp_path / "agent.db") as proxy:
        yield proxy


def test_an_action_that_the_conversation_lacks_stops_a_rewording(proxy):
    sent = []

    @proxy.tool
    def email(text: str) -> None:
        sent.append(text)

    with proxy.run("r") as run:
        first = run.call(email, "hello").action
        with run.observe(unseen=[first.id, "no such action"]):
            email("hello")
            with pytest.raises(Diverged) as refused:
                email("hi")
        assert refused.value.actions == [first]
        email("goodbye")
    assert sent == ["hello", "goodbye"]


def test_only_equal_requests_ahead_are_passed_over(proxy):
    bought = []

    @proxy.tool(repeat=True, ignore="note")
    def buy(item: str, note: str) -> int:
        bought.append(item)
        return len(bought)

    turn = [{"item": "coffee", "note": "a"}, {"item": "tea", "note": "b"}, {"size": 1}]
    with proxy.run("r") as run:
        with run.observe(seen=(), ahead=turn):
            assert buy(item="coffee", note="c") == 1
        with run.observe(seen=()):
            assert buy(item="coffee", note="a") == 2
        with run.observe(seen=(), ahead=turn[:1]):
            assert buy(item="coffee", note="d") == 1
    assert bought == ["coffee", "coffee"]
