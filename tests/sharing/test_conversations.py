"""Shared keys, budgets and approvals, as a model meets them through an adapter."""

import json

import pytest

from onceward import NotSent, at_most, budget

Dispatcher = pytest.importorskip("onceward.adapters.openai", exc_type=ImportError).Dispatcher


class Chat:
    def __init__(self, desk, name, **run):
        self._dispatcher = Dispatcher(desk.proxy, desk.proxy.tools, run_id=name, **run)
        self.messages = [{"role": "user", "content": "Please, SECRET."}]

    def calls(self, tool, **arguments):
        function = {"name": tool, "arguments": json.dumps(arguments)}
        call = {"id": f"call-{len(self.messages)}", "type": "function", "function": function}
        self.messages.append({"role": "assistant", "tool_calls": [call]})
        self.messages += self._dispatcher.dispatch(self.messages)
        return self.messages[-1]["content"]

    def goes_on(self):
        self.messages.append({"role": "assistant", "content": "I have to wait."})
        self.messages.append({"role": "user", "content": "Try now."})


def test_a_second_chat_reads_what_the_first_did(desk):
    desk.tool(shared=True)
    first, second, elsewhere = Chat(desk, "1"), Chat(desk, "2"), Chat(desk, "3", scope="x")
    assert first.calls("refund", order="A") == "refund A #1"
    assert "another run has used this key" in second.calls("refund", order="A", cents=5)
    for _ in range(2):
        reply = second.calls("refund", order="A")
        assert "Already done" in reply
        assert "refund A #1" in reply
    assert elsewhere.calls("refund", order="A") == "refund A #2"
    desk.script = [TimeoutError()]
    with pytest.raises(TimeoutError):
        desk.call("4", desk.proxy.tools["refund"], "B")
    assert second.calls("refund", order="B").startswith("Outcome unknown")


@pytest.mark.parametrize("repeat", [False, "auto", True])
def test_a_model_waits_for_an_approval_and_a_rewind_asks_nobody(desk, repeat):
    desk.tool(approval=True, repeat=repeat)
    chat = Chat(desk, "chat")
    for _ in range(2):
        assert "a person has been asked" in chat.calls("refund", order="A")
    (waiting,) = desk.proxy.approvals()
    desk.proxy.approve(waiting.request_id, by="dana")
    chat.goes_on()
    assert chat.calls("refund", order="A") == "refund A #1"
    del chat.messages[1:]
    assert "refund A #1" in chat.calls("refund", order="A")
    assert (desk.proxy.approvals(), len(desk.effects)) == ([], 1)


def test_a_correction_takes_the_place_and_the_amount_of_an_unsent_call(desk):
    refund = desk.tool(shared=True, approval=lambda cents: cents > 90)
    chat = Chat(desk, "chat", policy=[at_most(1, refund), budget(99, "cents", refund, shared=True)])
    desk.script = [NotSent("no such order")]
    assert chat.calls("refund", order="typo", cents=80).startswith("Not sent")
    assert "has 99 left" in chat.calls("refund", order="A", cents=100)
    assert "has been asked" in chat.calls("refund", order="A", cents=95)
    assert chat.calls("refund", order="A", cents=80) == "refund A #1"


def test_a_conversation_goes_on_after_it_is_erased(desk):
    desk.tool(), desk.tool("note", repeat="auto")
    chat = Chat(desk, "chat")
    for tool in "refund", "note":
        chat.calls(tool, order="SECRET")
    desk.command("erase", "chat", "--yes")
    assert "SECRET" not in desk.command("export", "chat").stdout
    del chat.messages[1:]
    assert "already succeeded" in chat.calls("refund", order="SECRET")
    assert "erased" in chat.calls("note", order="SECRET", cents=1)
    assert chat.calls("refund", order="B") == "refund B #3"
