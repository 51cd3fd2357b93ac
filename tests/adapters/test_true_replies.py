"""What a model is told where a tool stops halfway, a message is edited, or one comes again."""

import contextlib
import itertools

import pytest

from onceward import Denied, InDoubt, NeedsApproval, NotSent, ToolFailed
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


@pytest.mark.parametrize("names", [(None, None), ("m1", "m1"), ("m1", "m2")])
@pytest.mark.parametrize("fault", [NotSent("429"), TimeoutError()])
@pytest.mark.parametrize("repeat", ["auto", True])
def test_an_agent_in_a_tool_that_is_sent_again_repeats_nothing(proxy, sent, repeat, fault, names):
    buy, faults = proxy.tool(sent.append, name="buy", repeat=repeat), [fault, fault]

    @proxy.once(key="task", idempotent=True)
    def shopper(task: str) -> None:
        buy("bag")
        agent = Chat(proxy).say(task)
        assert not any(agent.call(buy, each).refused for each in ("tv", "cable", "tv"))
        if faults:
            raise faults.pop()

    chat = Chat(proxy, turn=lambda _: name)
    for number, name in enumerate([names[0], *names]):  # noqa: B007
        with contextlib.suppress(TimeoutError):
            chat.say(f"Try {number}.").call(shopper, "Shop.")
        chat.answer_in_words()
    assert sent == ["bag", "tv", "cable", "tv"] and not faults


def test_an_agent_in_a_tool_that_failed_and_is_tried_anew_repeats_nothing(proxy, sent):
    buy, faults = proxy.every_time(sent.append, name="buy"), [ToolFailed("no")]

    @proxy.every_time
    def shopper() -> None:
        Chat(proxy).say("Shop.").call(buy, "tv")
        if faults:
            raise faults.pop()

    chat = Chat(proxy).say("Go.")
    assert chat.call(shopper).refused and not chat.call(shopper).refused
    assert sent == ["tv"]
    chat.call(shopper)
    assert sent == ["tv", "tv"]


def test_two_agents_in_one_governed_tool_each_make_their_own_calls(proxy, sent):
    buy, faults = proxy.every_time(sent.append, name="buy"), [NotSent("429")]

    @proxy.tool
    def shoppers() -> None:
        Chat(proxy).say("Shop.").call(buy, "tv")
        if faults:
            raise faults.pop()
        Chat(proxy).say("Shop.").call(buy, "tv")

    chat = Chat(proxy).say("Go.")
    chat.call(shoppers), chat.call(shoppers)
    assert sent == ["tv", "tv"]


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("governed", [False, True])
@pytest.mark.parametrize("is_lost", [False, True])
def test_what_an_inner_agent_did_is_not_nothing(proxy, hidden, governed, is_lost):
    @proxy.when_meant
    def mail(to: str) -> None:
        if is_lost:
            raise TimeoutError

    def close() -> None:
        with contextlib.suppress(TimeoutError):
            Chat(proxy, hidden=hidden).say("Tell Ana.").call(mail, "ana")
        raise NotSent("429")

    note = Chat(proxy).say("Close it.").call(proxy.tool(close) if governed else close).note
    assert "Nothing happened" not in note and "mail(to='ana')" in note
    assert ("Outcome unknown" if is_lost else "Partly done") in note


@pytest.mark.parametrize("repeat", ["auto", True])
@pytest.mark.parametrize("name", [None, "m1"])
def test_a_batch_that_stops_in_several_user_turns_repeats_nothing(proxy, sent, repeat, name):
    mail = proxy.tool(sent.append, name="mail", repeat=repeat)
    refund = proxy.once(lambda order: sent.append(order), name="refund", key="order", approval=True)

    def close():
        mail("ana"), refund("1")

    chat = Chat(proxy, turn=name)
    for text in ("Close it.", "Any news?", "And now?"):
        note = chat.say(text).call(close).note
        assert ("will not repeat them." in note) is (name is None)
        assert ("only while you are answering this message" in note) is (name is not None)
        chat.answer_in_words()
    proxy.approve(proxy.approvals()[0].request_id, by="dana")
    chat.say("It is approved.").call(close)
    assert sent == ["ana", "1"]


@pytest.mark.parametrize("name", [None, "m1"])
@pytest.mark.parametrize("repeat", ["auto", True, False])
def test_a_doubt_says_under_which_request_a_repeat_is_safe(proxy, repeat, name):
    def unreachable(item: str, size: int) -> None:
        raise TimeoutError

    buy = proxy.tool(unreachable, name="buy", key="item", repeat=repeat, reconcile=unreachable)
    with proxy.run("r", turn=name):
        with pytest.raises(TimeoutError):
            buy("tv", 1)
        with pytest.raises(InDoubt) as doubt:
            buy("tv", 1)
        with pytest.raises(Denied) as other:
            buy("tv", 2)
        note = Chat(proxy, hidden=True).call(buy, "tv", 2).note
    for text in (str(doubt.value), str(other.value), note):
        assert "it will not take effect twice" in text
        assert ("twice, but only" in text) is bool(name and repeat)


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("repeat", ["auto", False])
def test_a_failure_says_who_can_have_it_tried_again(proxy, sent, repeat, hidden):
    faults = [ToolFailed("no funds")]

    @proxy.tool(key="order", repeat=repeat, shared=not repeat)
    def pay(order: str) -> None:
        if faults:
            raise faults.pop()
        sent.append(order)

    chat = Chat(proxy, hidden=hidden)
    note = chat.say("Pay.").call(pay, "1").note
    chat.answer_in_words().say("Try again.").call(pay, "1")
    assert ("unless the user asks" in note) is bool(sent)
    if not sent:
        with proxy.run("r") as run:
            (failed,) = run.actions()
            assert f"release the action {failed.id!r}" in note
            run.release(failed.id, reason="topped up")
        chat.call(pay, "1")
    assert sent == ["1"]


@pytest.mark.parametrize("way", ["direct", "followed", "hidden"])
@pytest.mark.parametrize("busy", [0, 1])
@pytest.mark.parametrize("repeat", ["auto", True])
def test_a_call_approved_for_one_request_and_sent_by_another_answers_both(
    proxy, sent, repeat, busy, way
):
    faults = [NotSent("429")] * busy

    @proxy.tool(key="to", repeat=repeat, approval=True)
    def wire(to: str) -> str:
        if faults:
            raise faults.pop()
        sent.append(to)
        return "wired"

    def deliver(name):
        if way != "direct":
            return Chat(proxy, hidden=way == "hidden", turn=name).say(name).call(wire, "ana").value
        with proxy.run("r", turn=name), contextlib.suppress(NeedsApproval, NotSent):
            return wire("ana")

    deliver("m1")
    proxy.approve(proxy.approvals()[0].request_id, by="dana")
    for _ in range(1 + busy):
        deliver("m2")
    assert [deliver("m1"), deliver("m2")] == ["wired", "wired"]
    assert sent == ["ana"] and not proxy.approvals()
    assert deliver("m3") is None and proxy.approvals()


def test_a_booking_that_another_run_has_cancelled_is_not_said_to_stand(proxy):
    @proxy.once(key="room", undone_by="cancel")
    def book(room: int) -> str:
        return "booked"

    @proxy.once(key="room", undone_by=book)
    def cancel(room: int) -> str:
        return "cancelled"

    chat = Chat(proxy, scope="hotel")
    for number, tool in enumerate([book, cancel, book]):
        chat.say(f"message {number}").call(tool, 7)
        chat.answer_in_words()
    with proxy.run("desk", scope="hotel"):
        cancel(7)
    reply = Chat(proxy, scope="hotel").say("Make sure that it is cancelled.").call(cancel, 7)
    assert reply.note.startswith("Already done")
    assert "stands" not in reply.note


@pytest.mark.parametrize("calls", [5, 6])
def test_one_user_turn_leads_past_all_of_a_keys_lost_cycles(proxy, sent, calls):
    @proxy.once(key="room", undone_by="cancel")
    def book(room: int) -> int:
        sent.append("book")
        return len(sent)

    @proxy.once(key="room", undone_by=book)
    def cancel(room: int) -> None:
        sent.append("cancel")

    chat = Chat(proxy)
    for number, tool in enumerate(
        [book, cancel] * 3 if calls == 6 else [book, cancel] * 2 + [book]
    ):
        chat.say(f"message {number}").call(tool, 7)
        chat.answer_in_words()
    restarted = Chat(proxy)
    assert restarted.say("Book it.").call(book, 7).note.startswith("Not run")
    reply = restarted.answer_in_words().say("I insist.").call(book, 7)
    assert reply.value == len(sent) == (5 if calls == 5 else 7)
    edited = Chat(proxy).say("Book it, cancel it and book it.")
    edited.call(book, 7), edited.call(cancel, 7), edited.call(book, 7)
    assert len(sent) == reply.value
