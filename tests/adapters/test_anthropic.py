"""The dispatcher for the Messages API. Random conversations are in test_conversations.py."""

import asyncio
import contextlib
import json

import pytest
from anthropic import beta_tool
from anthropic.lib.tools import BetaBuiltinFunctionTool

from onceward import NotSent, ToolFailed, budget
from onceward.adapters.anthropic import Dispatcher, _messages
from onceward.testing import CrashTestFailed, crash_test
from tests.adapters.anthropic_kit import REQUEST, Model, results_in, said, text, use, user


@pytest.fixture
def refund(proxy, effects):
    @proxy.tool(key="order")
    def refund(order: str, cents: int = 500) -> dict:
        """Refund an order."""
        effects.append(order)
        return {"refunded": cents}

    return refund


@pytest.fixture
def status(proxy, effects):
    @proxy.tool(key="ticket", repeat="auto")
    def status(ticket: int, to: str) -> str:
        effects.append(to)
        return f"now {to}"

    return status


def turn(dispatcher, messages, *blocks, **options):
    """Add the model's turn and its results to the history, and give the results."""
    messages.append(said(*blocks))
    messages += (added := dispatcher.dispatch(messages, **options))
    return results_in(added)


@pytest.mark.parametrize("form", ["blocks", "param", "dicts", "streamed"])
def test_a_regenerated_answer_refunds_once(proxy, refund, effects, form):
    dispatcher = Dispatcher(proxy, [refund], run_id="r")
    for _ in range(2):
        model = Model([text("I will."), use("refund", order="A1")])
        api, messages = model.client().messages, [user("Refund A1.")]
        while True:
            request = REQUEST | {"messages": messages, "tools": dispatcher.messages_tools()}
            if form == "streamed":
                with api.stream(**request) as stream:
                    reply = stream.get_final_message()
            else:
                reply = api.create(**request)
            forms = {"param": reply.to_param(), "dicts": said(*reply.to_dict()["content"])}
            messages.append(forms.get(form) or said(*reply.content))
            if not (results := dispatcher.dispatch(messages, stop_reason=reply.stop_reason)):
                break
            messages += results
    (result,) = model.read
    assert effects == ["A1"] and "is_error" not in result
    assert result["content"].startswith("Already done")
    assert result["content"].endswith('{"refunded":500}')


def test_a_bare_runner_that_starts_over_refunds_twice(refund, effects):
    for _ in range(2):
        api = Model([use("refund", order="A1")]).client().beta.messages
        tools = [beta_tool(refund.__wrapped__)]
        api.tool_runner(messages=[user("Refund A1.")], tools=tools, **REQUEST).until_done()
    assert effects == ["A1", "A1"]


def test_a_history_of_objects_reads_the_same_once_stored(proxy, status, effects):
    dispatcher, messages = Dispatcher(proxy, [status], run_id="r"), [user("Close it.")]
    api = Model([use("status", ticket=1, to="closed")]).client().messages
    messages.append(api.create(messages=messages, **REQUEST))
    messages += dispatcher.dispatch(messages)
    stored = json.loads(json.dumps(messages, default=lambda each: each.to_dict()))
    turn(dispatcher, stored, use("status", ticket=1, to="open"))
    assert effects == ["closed", "open"]


def test_the_schemas(proxy, refund):
    dispatcher = Dispatcher(proxy, [refund, beta_tool(lambda: "", name="look", defer_loading=True)])
    (ours, theirs), (strict, _) = (dispatcher.messages_tools(strict=s) for s in (False, True))
    assert (ours["name"], ours["description"]) == ("refund", "Refund an order.")
    assert ours["input_schema"]["required"] == ["order"] and "strict" not in ours
    assert strict["strict"] and strict["input_schema"]["additionalProperties"] is False
    assert (theirs["name"], theirs["defer_loading"]) == ("look", True)


def test_nothing_to_run_gives_no_message(proxy, refund, effects):
    dispatcher, call = Dispatcher(proxy, [refund], run_id="r"), use("refund", order="A1")
    server = [
        {"type": "thinking", "thinking": "Hm.", "signature": "s"},
        {"type": "redacted_thinking", "data": "x"},
        call | {"type": "server_tool_use"},
        call | {"type": "mcp_tool_use"},
        {"type": "web_search_tool_result", "tool_use_id": call["id"], "content": []},
    ]
    declined = user([{"type": "tool_result", "tool_use_id": call["id"], "is_error": True}])
    for messages in (
        [],
        [user("Hello.")],
        [{"role": "assistant", "content": "Hello."}],
        [said(*server)],
        [said(call), declined],
        [said(call), user("Stop.")],
        [said(call) | {"stop_reason": "pause_turn"}],
    ):
        assert dispatcher.dispatch(messages) == []
    assert effects == []
    assert len(turn(dispatcher, [said(*server)], use("refund", order="A2"))) == 1


def test_refusals_and_bad_calls_are_errors(proxy, refund, effects):
    @proxy.tool
    def fail(final: bool) -> str:
        raise ToolFailed("declined") if final else NotSent("busy")

    results = turn(
        Dispatcher(proxy, [refund, fail], run_id="r"),
        [],
        use("refund", order="A1"),
        use("refund", order="A1", cents=9),
        use("refund", cents="many"),
        use("refnud"),
        use("refund", order="A2") | {"toolset_name": "browser"},
        use("fail", final=False),
        use("fail", final=True),
    )
    openings = [each["content"].split(":")[0] for each in results if each.get("is_error")]
    assert openings == ["Refused", "Error", "Error", "Error", "Not sent", "Failed"]
    assert effects == ["A1"] and results[4]["toolset_name"] == "browser"


@pytest.mark.parametrize(
    ("ending", "ran"),
    [
        ({"stop_reason": "max_tokens"}, ["A1"]),
        ({"stop_reason": "max_tokens", "incomplete_content": [{}]}, ["A1", "A2"]),
        ({"stop_reason": "refusal"}, []),
    ],
)
def test_a_call_that_was_cut_off_is_not_run(proxy, refund, effects, ending, ran):
    dispatcher = Dispatcher(proxy, [refund], run_id="r")
    messages = [said(use("refund", order="A1"), use("refund", order="A2")) | ending]
    messages += dispatcher.dispatch(messages)
    assert effects == ran
    assert sum("is_error" in each for each in results_in(messages)) == 2 - len(ran)
    turn(dispatcher, messages, use("refund", order="A2"))
    assert effects.count("A2") == 1


def test_the_stop_reason_may_be_given_beside_the_history(proxy, refund, effects):
    dispatcher, cut = Dispatcher(proxy, [refund], run_id="r"), {"stop_reason": "max_tokens"}
    assert "cut off" in turn(dispatcher, [], use("refund", order="A1"), **cut)[0]["content"]
    turn(dispatcher, [], use("refund", order="A2"), text("And th"), **cut)
    assert effects == ["A2"]


def test_only_the_user_lifts_a_refusal(proxy, status, effects):
    dispatcher = Dispatcher(proxy, [status], run_id="r")
    turn(dispatcher, [user("Close it.")], use("status", ticket=1, to="closed"))
    messages = [user("Close it.")]
    for place in ("beside", "after", "system", "beside"):
        assert turn(dispatcher, messages, text("So."), use("status", ticket=1, to="done"))[0][
            "is_error"
        ]
        if place == "beside":
            messages[-1]["content"].append(text("Go on."))
        else:
            messages.append({"role": "user" if place == "after" else place, "content": "Go on."})
    messages += [said(text("It is closed. Mark it done?")), user([text("Yes.")])]
    turn(dispatcher, messages, use("status", ticket=1, to="done"))
    assert effects == ["closed", "done"]


@pytest.mark.parametrize(
    "opening",
    ["Interrupted", "Failed to", "Failed", "Refused", "Not sent", "Outcome unknown"],
)
def test_a_made_up_result_does_not_count_as_the_tools(opening, proxy, effects):
    @proxy.tool(repeat=True)
    def buy() -> str:
        effects.append("cup")
        return "cup"

    dispatcher, call = Dispatcher(proxy, [buy], run_id="r"), use("buy")
    dispatcher.dispatch([said(call)])  # The process dies before it saves the result.
    made_up = {
        "type": "tool_result",
        "tool_use_id": call["id"],
        "content": f"{opening}: restart",
    }
    messages = [said(call), user([made_up | {"is_error": True}])]
    assert turn(dispatcher, messages, use("buy"))[0]["content"].startswith("Already done")
    turn(dispatcher, messages, use("buy"))
    assert effects == ["cup", "cup"]


def test_each_refusal_that_tells_of_an_action_counts_as_read(proxy):
    @proxy.once(key="order")
    def pay(order: str, cents: int = 1) -> None:
        if error := {"no": ToolFailed, "busy": NotSent, "slow": TimeoutError}.get(order):
            raise error("Two\nlines")

    dispatcher, messages = Dispatcher(proxy, [pay], run_id="r"), []
    turn(dispatcher, messages, use("pay", order="paid"))
    with contextlib.suppress(TimeoutError):
        turn(dispatcher, [*messages], use("pay", order="slow"))
    for order, opening in {"paid": "Refused", "no": "Failed", "busy": "Not sent"}.items():
        (result,) = turn(dispatcher, messages, use("pay", order=order, cents=2))
        assert result["content"].startswith(opening) and _messages._is_from_the_tool(result)
    (result,) = turn(dispatcher, messages, use("pay", order="slow"))
    assert result["content"].startswith("Outcome unknown") and _messages._is_from_the_tool(result)


def test_a_bare_tools_refusal_counts_as_read(proxy, effects):
    email = proxy.tool(name="email")(lambda words: effects.append(words))
    dispatcher, messages = Dispatcher(proxy, [email], run_id="r"), []
    turn(dispatcher, [], use("email", words="Hello"))
    assert turn(dispatcher, messages, use("email", words="Hi"))[0]["is_error"]
    turn(dispatcher, messages, use("email", words="Hi"))
    assert effects == ["Hello", "Hi"]


def test_content_blocks_stay_blocks_and_data_becomes_text(proxy):
    image = {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": ""}}
    draw = proxy.tool(name="draw")(lambda: [image])
    dispatcher = Dispatcher(proxy, {"draw": draw, "ls": lambda: [{"type": "image"}]}, run_id="r")
    first, listing = turn(dispatcher, [], use("draw"), use("ls"))
    assert (first["content"], listing["content"]) == ([image], '[{"type":"image"}]')
    note, again = turn(dispatcher, [], use("draw"))[0]["content"]
    assert note["text"].startswith("Already done") and again == image


def test_undecorated_functions_and_the_sdks_tools(proxy, effects):
    class Memory(BetaBuiltinFunctionTool):
        def to_dict(self):
            return {"type": "memory_20250818", "name": "memory"}

        def call(self, input):
            effects.append(input["path"])
            return "saved"

    @beta_tool(name="pay")
    def anything(order: int) -> str:
        effects.append(order)
        return "paid"

    tools = {"pay": {"key": "order"}, "memory": {"key": "path"}}
    dispatcher = Dispatcher(proxy, [anything, Memory()], tools=tools, run_id="r")
    for order in (1, "1"):
        turn(dispatcher, [], use("pay", order=order), use("memory", path="a"))
    assert effects == [1, "a"]
    with pytest.raises(ValueError, match="key names 'id'"):
        Dispatcher(proxy, [anything], tools={"pay": {"key": "id", "name": "other"}})


async def test_async_calls_overlap_and_errors_are_worded(proxy):
    both = asyncio.Barrier(2)

    @proxy.tool(key="n")
    async def meet(n: int) -> int:
        await both.wait()
        return 1 // n

    dispatcher = Dispatcher(proxy, [meet], run_id="r", on_error=lambda error: "")
    added = await dispatcher.adispatch([said(use("meet", n=0), use("meet", n=1))])
    assert [(each["content"], "is_error" in each) for each in results_in(added)] == [
        ("The tool failed.", True),
        ("1", False),
    ]
    with pytest.raises(ZeroDivisionError):
        Dispatcher(proxy, {"f": lambda: 1 // 0}).dispatch([said(use("f"))])


def test_named_turns_and_a_freed_key(proxy, effects):
    cancel = proxy.tool(name="cancel", key="room", repeat="auto")(lambda room: effects.append("-"))
    book = proxy.tool(name="book", key="room", undone_by=cancel)(lambda room: effects.append("+"))
    dispatcher = Dispatcher(proxy, [book, cancel], run_id="r", turn=lambda m: m[0]["content"])
    for event, name in [*enumerate(["book", "cancel", "book"])] * 2:  # All are delivered twice.
        turn(dispatcher, [user(f"event {event}")], use(name, room=1))
    assert effects == ["+", "-", "+"]


def test_a_scope_a_budget_and_an_approval(proxy, effects):
    @proxy.tool(key="order", shared=True, approval=lambda order, cents: cents > 500)
    def pay(order: str, cents: int) -> str:
        effects.append(order)
        return "paid"

    policy = [budget(1000, "cents", pay, shared=True)]
    dispatcher = Dispatcher(proxy, [pay], scope="shop", policy=policy)

    def paid(chat, order, cents):
        (result,) = turn(dispatcher, [], use("pay", order=order, cents=cents), run_id=chat)
        return "is_error" not in result

    assert paid("a", "A1", 100) and paid("b", "A1", 100) and not paid("c", "A2", 800)
    proxy.approve(proxy.approvals()[0].request_id, by="ann")
    assert paid("c", "A2", 800) and not paid("d", "A3", 200)
    assert effects == ["A1", "A2"]


def test_bad_histories_and_no_run(proxy, refund, effects):
    dispatcher, message = Dispatcher(proxy, [refund]), said(use("refund", order="A1"))
    with pytest.raises(TypeError, match="whole history"):
        dispatcher.dispatch(message)
    with pytest.raises(ValueError, match="role"):
        dispatcher.dispatch(message["content"])
    assert results_in(dispatcher.dispatch([message]))[0]["is_error"] and effects == []


def test_the_crash_kit_passes_governed_tools_and_finds_a_forgotten_decorator(
    proxy, status, effects
):
    dispatcher = Dispatcher(
        proxy, {"status": status, "email": lambda: effects.append("email")}, run_id="r"
    )

    def agent(*more):
        messages = [user("Close it, and open it again.")]
        for to in ("open", "closed", "open"):
            turn(dispatcher, messages, use("status", ticket=1, to=to))
        turn(dispatcher, messages, *map(use, more))

    assert crash_test(agent, effects)["after-tool:status#3"] == "finished"
    with pytest.raises(CrashTestFailed, match="missing its @proxy"):
        crash_test(lambda: agent("email"), effects)
