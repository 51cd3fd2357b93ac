"""What a conversation gets from the table, told as stories through the OpenAI dispatcher."""

import asyncio
import json
import warnings

import pytest

from onceward import ToolFailed, at_most
from onceward.adapters.openai import Dispatcher
from onceward.turns import ModelTurn, ToolCall
from tests.adapters.drivers.openai import Chat


class Talk:
    def __init__(self, proxy, *functions, **options):
        self.dispatcher = Dispatcher(
            proxy, functions, **{"run_id": "r", "on_error": repr} | options
        )
        self.history, self.call_id = [], Chat(functions, proxy).call_id

    def user(self, text):
        self.history += [{"role": "assistant", "content": "Yes?"}] * bool(self.history)
        return self.remind(text)

    def remind(self, text):
        self.history.append({"role": "user", "content": text})
        return self

    def restart(self):
        self.history = []
        return self

    def call(self, name, **arguments):
        function = {"name": name, "arguments": json.dumps(arguments)}
        self.history.append(
            {"role": "assistant", "tool_calls": [{"id": self.call_id(), "function": function}]}
        )
        self.history += self.dispatcher.dispatch(self.history)
        return self.history[-1]["content"]

    def set(self, status):
        return self.call("set_status", status=status)


@pytest.fixture
def setter(proxy, effects):
    def make(**options):
        @proxy.tool(**options)
        def set_status(status: str, ticket: int = 1) -> str:
            effects.append(status)
            if status == "boom":
                raise ValueError(status)
            return f"status is now {status}"

        return set_status

    return make


@pytest.fixture(params=[None, "ticket"])
def talk(request, proxy, setter):
    return Talk(proxy, setter(key=request.param, repeat="auto"))


def test_a_bare_tool_says_that_a_reopening_was_not_run_and_warns_once(proxy, setter, effects):
    talk = Talk(proxy, setter()).user("go")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        replies = [talk.set(each) for each in ("open", "open", "closed", "open", "open")]
    assert replies[1].startswith("Already done")
    assert all(each.startswith("Not run") and "status='closed'" in each for each in replies[3:])
    assert ["@proxy.when_meant" in str(each.message) for each in caught] == [True]
    assert effects == ["open", "closed"]


def test_a_user_turn_lets_an_equal_call_run_and_a_reminder_does_not(talk, effects):
    talk.user("go").set("open")
    assert talk.remind("Remember the task.").set("open").startswith("Already done")
    assert talk.user("again").set("open") == talk.user("again").set("open") == "status is now open"
    assert effects == ["open"] * 3


def test_only_a_user_turn_that_is_new_to_the_run_lifts_a_refusal(talk, effects):
    talk.user("start").set("open")
    talk.user("close it").set("closed")
    talk.restart().user("start")
    for _ in range(2):
        refusal = talk.set("Open")
        assert refusal.startswith("Refused") and "status is now closed" in refusal
    assert talk.user("close it").set("Closed").startswith("Refused")
    assert talk.user("I know, go on").set("open") == "status is now open"
    assert effects == ["open", "closed", "open"]


def test_a_new_user_turn_lifts_nothing_that_was_not_shown(talk, effects):
    talk.user("start").set("open")
    assert talk.restart().user("hello").user("new words").set("Open").startswith("Refused")
    assert effects == ["open"]


def test_the_replay_of_a_lost_action_names_the_one_that_came_later(talk):
    talk.user("start").set("open")
    talk.set("closed")
    reply = talk.restart().user("start").set("open")
    assert reply.startswith("Already done") and "status='closed'" in reply


def test_the_hosts_acknowledgement_lifts_a_refusal(proxy, talk, effects):
    talk.user("start").set("open")
    assert talk.restart().user("start").set("closed").startswith("Refused")
    with proxy.run("r") as run:
        run.acknowledge(run.actions())
    talk.set("closed")
    talk.set("open")
    assert effects == ["open", "closed", "open"]


@pytest.mark.parametrize(("key", "passes"), [(None, True), ("ticket", False)])
def test_a_user_lifts_a_doubt_only_for_other_requests_with_no_key(
    proxy, setter, effects, key, passes
):
    talk = Talk(proxy, setter(key=key, repeat="auto"))
    talk.user("start").set("boom")
    assert talk.set("open").startswith("Refused")
    assert talk.user("go on").set("boom").startswith("Outcome unknown")
    assert talk.set("open").startswith("Refused") is not passes
    with proxy.run("r") as run:
        run.resolve(run.actions()[0], "it went through")
    talk.set("closed")
    assert effects == ["boom", *["open"] * passes, "closed"]


@pytest.mark.parametrize("repeat", ["auto", True])
def test_a_summary_that_looks_like_a_restart_costs_one_call(proxy, setter, effects, repeat):
    talk = Talk(proxy, setter(repeat=repeat))
    for number in range(12):
        if number == 6:
            talk.restart().remind("A summary.")
        talk.user(f"toggle {number}").set(["on", "off"][number % 2])
    assert len(effects) == 11


def test_a_named_request_stands_in_for_a_hidden_history(proxy, setter, effects):
    talk = Talk(proxy, setter(repeat="auto"), turn=lambda history: history[0]["content"])
    for event, status in ["1a", "2b", "3a", "2b", "2B"]:
        reply = talk.restart().user(event).set(status)
    assert reply.startswith("Refused") and effects == ["a", "b", "a"]


def test_the_programs_own_calls_refuse_nothing_and_are_not_doubled(proxy, setter, effects):
    set_status = setter(repeat="auto")
    talk = Talk(proxy, set_status)
    with proxy.run("r"):
        set_status("open")
    for status in ("closed", "open"):
        talk.user(status).set(status)
    assert effects == ["open", "closed", "open"]


def test_a_model_that_reuses_one_call_id_is_still_followed(talk, effects):
    talk.call_id = lambda: "call_0"
    for _ in range(2):
        talk.restart().user("start")
        for status in ("open", "closed", "open", "open", "closed"):
            talk.set(status)
    talk.user("once more").set("closed")
    assert effects == ["open", "closed", "open", "closed", "closed"]


def test_a_summarised_conversation_learns_of_an_undoing_and_the_user_lifts_it(proxy, effects):
    def book(room: int) -> None:
        effects.append("book")

    def cancel(room: int) -> None:
        effects.append("cancel")

    tools = {"book": {"key": "room", "undone_by": "cancel"}, "cancel": {"key": "room"}}
    talk = Talk(proxy, book, cancel, tools=tools).user("start")
    for name in ("book", "cancel"):
        talk.call(name, room=7)
    assert "cancel(room=7)" in talk.restart().user("book it").call("book", room=7)
    talk.user("yes, book it again").call("book", room=7)
    assert effects == ["book", "cancel", "book"]


def test_a_summarised_conversation_is_told_that_a_conflicting_action_was_undone(proxy, effects):
    def book(room: int, night: str) -> None:
        effects.append(night)

    def cancel(room: int) -> None:
        effects.append("cancel")

    tools = {
        "book": {"key": "room", "undone_by": "cancel"},
        "cancel": {"key": "room", "undone_by": "book"},
    }
    talk = Talk(proxy, book, cancel, tools=tools).user("start")
    for night in ("Monday", "Tuesday"):
        talk.call("book", room=7, night=night)
        talk.call("cancel", room=7)
    talk.restart().user("book Friday")
    for _ in range(2):
        reply = talk.call("book", room=7, night="Friday")
        assert reply.startswith("Refused") and "cancel(room=7)" in reply
    talk.user("yes, book it").call("book", room=7, night="Friday")
    assert effects == ["Monday", "cancel", "Tuesday", "cancel", "Friday"]


def test_a_second_undoing_that_is_only_replayed_is_not_reported_as_done(proxy, effects):
    @proxy.tool(key="room", undone_by="cancel")
    def book(room: int) -> None:
        effects.append("book")

    @proxy.tool(key="room")
    def cancel(room: int) -> None:
        effects.append("cancel")

    talk = Talk(proxy, book, cancel).user("start")
    replies = [talk.call(name, room=7) for name in ("book", "cancel", "cancel", "book", "cancel")]
    assert effects == ["book", "cancel", "book"]
    assert replies[2].startswith("Already done") and "book(" not in replies[2]
    assert replies[4].startswith("Not run") and "book(room=7) has succeeded" in replies[4]


def test_an_error_from_inside_a_tool_is_not_worded_as_nothing_sent(proxy):
    @proxy.tool
    def inner() -> None: ...

    @proxy.tool
    def outer() -> None:
        inner()

    reply = Talk(proxy, outer, policy=at_most(0, "inner")).user("go").call("outer")
    assert reply.startswith("Outcome unknown") and "at_most" in reply


def test_a_function_from_below_its_decorator_draws_a_warning(proxy):
    def refund() -> None: ...

    governed = proxy.tool(refund)
    with pytest.warns(UserWarning, match="refund runs ungoverned"):
        Dispatcher(proxy, [refund])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Dispatcher(proxy, [governed])


def test_a_new_call_takes_two_commits_and_a_turn_that_only_reads_takes_none(proxy, commits):
    def look() -> None: ...

    talk = Talk(proxy, look, proxy.tool(name="send", repeat="auto")(lambda: None))
    talk.user("look").call("look")
    assert commits == []
    for number in range(3):
        talk.user(f"send {number}").call("send")
        talk.call("look")
    assert commits == [["start"], *[["turn", "new"], ["settle"]] * 3]


@pytest.mark.parametrize("repeat", [False, "auto"])
def test_a_replayed_failure_is_not_worded_as_done(proxy, effects, repeat):
    @proxy.tool(repeat=repeat)
    def pay() -> None:
        effects.append("tried")
        raise ToolFailed("declined")

    talk = Talk(proxy, pay).user("go")
    first, second = talk.call("pay"), talk.call("pay")
    assert first.startswith("Failed: declined") and second.startswith(first)
    assert "not run again" in second and "Already done" not in second
    assert effects == ["tried"]


async def test_a_call_is_no_double_if_it_only_starts_before_an_earlier_one_of_its_turn(
    proxy, effects, monkeypatch
):
    monkeypatch.setattr("onceward.runtime.callers.tracking.AHEAD_WAIT_SECONDS", 60)

    @proxy.tool(repeat="auto")
    async def act(what: str) -> None:
        effects.append(what)

    first = ToolCall("1", "check", {}, replied=True)
    second = [ToolCall("2", "edit", {}), ToolCall("3", "check", {})]
    async with proxy.run("r") as run:
        await run.turn([ModelTurn([first])]).aanswer(0, (act, {"what": "check"}))
        turn = run.turn([ModelTurn(second), ModelTurn([first])])
        check = asyncio.ensure_future(turn.aanswer(1, (act, {"what": "check"})))
        await asyncio.wait([check], timeout=0.2)
        await turn.aanswer(0, (act, {"what": "edit"}))
        await check
    assert effects == ["check", "edit", "check"]
