"""What a model is told where a tool stops halfway, a message is edited, or one comes again."""

import itertools

import pytest

from onceward import NotSent, ToolFailed
from onceward.adapters.base import Adapter
from onceward.turns import ModelTurn, ToolCall, UserMessage

_ids = itertools.count()


class Chat:
    def __init__(self, proxy, *, hidden=False, **options):
        self.adapter, self.hidden = Adapter(proxy, run_id="r", **options), hidden
        self.history = []

    def say(self, text):
        self.history.append(UserMessage(text))
        return self

    def answer_in_words(self):
        self.history.append(ModelTurn())
        return self

    def call(self, tool, *args):
        made = ToolCall(f"c{next(_ids)}", tool.__name__, args)
        history = None if self.hidden else [ModelTurn([made]), *reversed(self.history)]
        self.history.append(ModelTurn([made._replace(replied=True)]))
        return self.adapter.turn(None, history).answer(
            made if self.hidden else 0, lambda: tool(*args)
        )


@pytest.fixture
def sent():
    return []


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("repeat", ["auto", True, False])
def test_a_batch_that_stops_says_what_it_did_and_repeats_none_of_it(proxy, sent, hidden, repeat):
    busy = [NotSent("429")]

    @proxy.tool(key="to", repeat=repeat)
    def mail(to: str) -> str:
        if to == "c" and busy:
            raise busy.pop()
        sent.append(to)
        return "queued"

    def mail_all():
        return [mail(to) for to in "abc"]

    chat = Chat(proxy, hidden=hidden).say("Mail them.")
    with proxy.run("r", turn="m1"):
        note = chat.call(mail_all).note
        assert "Partly done" in note and "mail(to='b')" in note and "Nothing happened" not in note
        assert chat.call(mail_all).value == ["queued"] * 3
    assert sent == ["a", "b", "c"]


def test_a_plain_tools_own_calls_follow_each_other(proxy, sent):
    status = proxy.when_meant(sent.append, name="set")

    def cycle():
        return [status(each) for each in ("open", "open", "closed", "open")]

    for _ in range(2):
        Chat(proxy).say("Cycle it.").call(cycle)
    assert sent == ["open", "closed", "open"]


@pytest.mark.parametrize(
    ("text", "opening"), [("Close it.", "Already"), ("Close it now.", "Not run")]
)
def test_a_lost_result_that_is_out_of_date_is_done_only_for_the_same_message(proxy, text, opening):
    status = proxy.when_meant(lambda n, to: to, name="set", key="n")
    chat = Chat(proxy).say("Close it.")
    chat.call(status, 7, "closed")
    chat.answer_in_words().say("Open it.").call(status, 7, "open")
    assert Chat(proxy).say(text).call(status, 7, "closed").note.startswith(opening)


def test_a_rewind_past_another_status_does_not_double_the_first(proxy):
    status = proxy.when_meant(lambda n, to: to, name="set", key="n")
    chat = Chat(proxy).say("Go.")
    chat.call(status, 7, "open"), chat.call(status, 7, "closed")
    chat.history.pop()
    assert chat.call(status, 7, "open").refused


@pytest.mark.parametrize(("again", "cups"), [("One coffee.", 1), ("Mind the budget.", 2)])
def test_a_message_that_comes_again_is_no_reminder(proxy, sent, again, cups):
    buy = proxy.every_time(sent.append, name="buy")
    chat = Chat(proxy, turn="m1").say("One coffee.")
    chat.call(buy, "coffee")
    chat.say(again).call(buy, "coffee")
    assert len(sent) == cups


@pytest.mark.parametrize(("ending", "mails"), [(None, 2), (ToolFailed("no"), 1)])
def test_an_agent_in_a_governed_tool_is_seen_only_if_that_succeeds(proxy, sent, ending, mails):
    mail = proxy.when_meant(sent.append, name="mail")

    @proxy.tool
    def delegate() -> None:
        Chat(proxy).say("Tell Ana.").call(mail, "On its way")
        if ending:
            raise ending

    chat = Chat(proxy).say("Have Ana told.")
    chat.call(delegate), chat.call(mail, "It is on its way")
    assert len(sent) == mails


def test_agents_in_two_calls_of_a_program_are_not_each_others_restarts(proxy, sent):
    mail = proxy.when_meant(sent.append, name="mail")
    delegate = proxy.tool(lambda n: Chat(proxy).say("Go.").call(mail, f"order {n}").note, name="go")
    with proxy.run("r"):
        assert [delegate(1), delegate(2)] == ["", ""]
    assert sent == ["order 1", "order 2"]


def test_a_conflict_does_not_call_the_new_request_done(proxy):
    book = proxy.once(lambda who, hour: "booked", name="book", key="who")
    chat = Chat(proxy).say("Book Ana.")
    chat.call(book, "ana", 15)
    assert "what this call asks for was not done" in chat.call(book, "ana", 16).note


@pytest.mark.parametrize("hidden", [False, True])
def test_a_batch_that_began_with_a_double_begins_with_one_again(proxy, sent, hidden):
    busy = [NotSent("429")]
    say = proxy.when_meant(sent.append, name="say")
    pay = proxy.tool(lambda: None, name="pay")

    def batch():
        say("a"), pay()
        if busy:
            raise busy.pop()
        say("a")

    chat = Chat(proxy, hidden=hidden).say("Go.")
    with proxy.run("r"):
        chat.call(say, "a"), chat.call(batch), chat.call(batch)
    assert sent == ["a", "a"]
