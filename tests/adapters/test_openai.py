"""The dispatcher. What it shares with other adapters is in test_turn.py."""

import asyncio
import functools
import json
import signal
import subprocess
import sys
import threading
from datetime import date
from decimal import Decimal
from typing import Annotated

import httpx2
import pydantic
import pytest

from onceward import Proxy
from onceward.adapters._shared.wording import REPLAY_NOTE
from onceward.adapters.openai import Dispatcher
from tests.adapters.scripted import (
    Call,
    call,
    completion,
    mock_client,
    response,
    restores,
    scripted_client,
    shop,
    statuses,
)


@pytest.fixture
def dispatcher(proxy, effects):
    return Dispatcher(proxy, shop(effects, proxy), run_id="r")


def chat(*calls):
    return [completion(calls)["choices"][0]["message"]]


def items(*calls):
    return response(calls)["output"]


def texts(results):
    return [each.get("content", each.get("output")) for each in results]


class Line(pydantic.BaseModel):
    sku: str
    price: Decimal


def order(lines: list[Line], due: Annotated[date, pydantic.Field(description="When")], n: int = 1):
    """Place an order."""
    return {"total": sum(line.price for line in lines) * n, "day": due.day}


def test_schemas_are_those_of_the_undecorated_function(proxy):
    bare = Dispatcher(proxy, {"place": order})
    governed = Dispatcher(proxy, [proxy.tool(name="place")(order)])
    (tool,) = governed.chat_tools()
    assert governed.chat_tools() == bare.chat_tools()
    assert governed.responses_tools() == [{"type": "function", **tool["function"]}]
    function = tool["function"]
    assert (function["name"], function["description"]) == ("place", "Place an order.")
    assert function["parameters"]["required"] == ["lines", "due"]
    assert function["parameters"]["properties"]["due"]["description"] == "When"

    (strict,) = governed.responses_tools(strict=True)
    assert strict["strict"] and strict["parameters"]["required"] == ["lines", "due", "n"]
    assert strict["parameters"]["$defs"]["Line"]["additionalProperties"] is False
    assert governed.chat_tools() == [tool]


@pytest.mark.parametrize("foreign", [False, True])
def test_arguments_arrive_typed_and_results_leave_as_json(proxy, foreign):
    def total(lines: list[Line], due: date) -> Line:
        return Line(sku=str(due.day), price=lines[0].price)

    tools = {"total": {}} if foreign else None
    dispatcher = Dispatcher(proxy, [total if foreign else proxy.tool(total)], tools=tools)
    turns = [
        chat(call("total", lines=[{"sku": "a", "price": price}], due="2030-01-02"))
        for price in ("0.10", "0.1")
    ]
    first, again = (texts(dispatcher.dispatch(each, run_id="r"))[0] for each in turns)
    assert json.loads(first) == {"sku": "2", "price": "0.10"}
    assert again == f"{REPLAY_NOTE}\n{first}"


def test_methods_and_partials_are_tools_and_what_is_fixed_stays_fixed(proxy, effects):
    class Bank:
        @proxy.tool(name="wire", key="to")
        def send(self, to: str) -> None:
            effects.append(to)

    def read(path: str, user: str) -> str:
        return f"{user}:{path}"

    dispatcher = Dispatcher(proxy, [Bank().send, functools.partial(read, user="ann")], run_id="r")
    offered = {t["name"]: list(t["parameters"]["properties"]) for t in dispatcher.responses_tools()}
    assert offered == {"wire": ["to"], "read": ["path"]}
    turn = chat(call("wire", to="a"), call("read", path="p"), call("read", path="p", user="bo"))
    sent, found, refused = texts(dispatcher.dispatch(turn))
    assert (sent, found, refused[:6], effects) == ("null", "ann:p", "Error:", ["a"])


@pytest.mark.parametrize("form", [chat, items])
def test_a_saved_turn_dispatched_again_runs_nothing(dispatcher, proxy, effects, form):
    calls = [call("charge", order="A1", cents=5), call("buy", item="tea"), call("buy", item="tea")]
    bare = []
    functions = {each.__name__: each for each in shop(bare)}
    for each in calls * 2:
        functions[each.name](**json.loads(each.arguments))
    assert len(bare) == 6

    first, again = dispatcher.dispatch(form(*calls)), dispatcher.dispatch(form(*calls))
    id_field = "tool_call_id" if form is chat else "call_id"
    assert [each[id_field] for each in again] == [each.id for each in calls]
    assert texts(again) == [f"{REPLAY_NOTE}\n{each}" for each in texts(first)]
    assert (len(effects), restores(proxy)) == (3, 0)


@pytest.mark.parametrize("form", [chat, items])
def test_only_the_last_turns_unanswered_calls_are_run(dispatcher, effects, form):
    history = form(call("buy", "same", item="old"))
    assert dispatcher.dispatch([*history, {"role": "user", "content": "Never mind."}]) == []
    history += [{"role": "user", "content": "Two teas."}]
    history += form(call("buy", "same", item="tea"), call("buy", "same", item="tea"))
    history += dispatcher.dispatch(history)[:1]
    assert texts(rest := dispatcher.dispatch(history)) == [f"{REPLAY_NOTE}\ncup-2"]
    assert dispatcher.dispatch(history + rest) == dispatcher.dispatch([]) == []
    assert effects == ["buy tea"] * 2


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("refund", "{}", "no such tool. The tools: charge, email, buy, look"),
        ("charge", '{"order": "A1", "cen', "not valid JSON"),
        ("charge", '{"order": "A1", "cents": NaN}', "not valid JSON"),
        ("charge", '{"order": "A1", "cents": 1, "cents": 2}', "same key twice"),
        pytest.param("charge", "[" * 100_000, "not valid JSON", id="deep"),
        ("charge", '["A1", 5]', "must be a JSON object"),
        ("charge", "", "order: Missing"),
        ("charge", '{"order": "A1", "cents": "many"}', "cents: Input should be a valid integer"),
        ("charge", '{"order": "A1", "cents": 5, "consent": true}', "consent: Unexpected"),
        ("charge", '{"order": "\\ud800", "cents": 5}', "do not fit"),
    ],
)
def test_a_bad_call_goes_back_to_the_model(dispatcher, effects, name, arguments, cause):
    calls = Call(name, arguments, "bad"), call("buy", item="tea")
    for form in (chat, items):
        bad, good = texts(dispatcher.dispatch(form(*calls)))
        assert bad.startswith("Error:") and cause in bad
        assert good.endswith("cup-1") and effects == ["buy tea"]


def test_a_call_that_was_cut_off_is_not_run(dispatcher, effects):
    (item,) = items(call("buy", item="tea"))
    assert "cut off" in texts(dispatcher.dispatch([item | {"status": "incomplete"}]))[0]
    assert effects == []


def test_what_is_not_a_history_is_refused(dispatcher):
    reply = completion([call("buy", item="tea")])
    for wrong in (reply, reply["choices"][0]["message"], [reply], "text", None):
        with pytest.raises(TypeError, match="history"):
            dispatcher.dispatch(wrong)


def test_bad_functions_and_options_are_refused(proxy):
    with pytest.raises(ValueError, match="two functions are named 'order'"):
        Dispatcher(proxy, [order, order])
    with pytest.raises(ValueError, match="tools names 'ordre'"):
        Dispatcher(proxy, [order], tools={"ordre": {}})
    with pytest.raises(TypeError, match="cannot fill 'rest'"):
        Dispatcher(proxy, {"f": lambda *rest: None})


def test_previous_response_id_gives_the_position(dispatcher, proxy):
    def say(previous, *turns):
        client, replies, results = scripted_client(turns), [], "go"
        while results:
            reply = client.responses.create(model="m", input=results, previous_response_id=previous)
            previous, results = reply.id, dispatcher.dispatch(reply)
            replies += texts(results)
        return previous, replies

    first, _ = say(None, call("email", to="ann"), call("buy", item="tea"))
    small_talk, _ = say(first)
    _, replies = say(small_talk, call("email", to="bo"), call("buy", item="tea"))
    assert (replies, restores(proxy)) == (["mail-3", "cup-4"], 0)

    _, replies = say(first, call("email", to="Bo"), call("buy", item="tea"), call("email", to="cy"))
    assert replies[0].startswith("Refused") and "mail-3" in replies[0]
    assert (replies[1:], restores(proxy)) == ([f"{REPLAY_NOTE}\ncup-4", "mail-5"], 1)


def streaming_client(events):
    body = "".join(f"data: {json.dumps(each)}\n\n" for each in events)
    headers = {"content-type": "text/event-stream"}
    return mock_client(lambda _: httpx2.Response(200, text=body, headers=headers))


def test_calls_assembled_from_a_chat_stream(dispatcher, effects):
    def piece(index, id=None, **function):
        opening = {"id": id, "type": "function"} if id else {}
        return {"tool_calls": [{"index": index, "function": function, **opening}]}

    deltas = [
        {"role": "assistant", **piece(0, "a", name="buy", arguments='{"item"')},
        piece(0, arguments=': "tea"}'),
        piece(1, "b", name="buy", arguments='{"it'),
        piece(1, arguments='em": "tea"}'),
    ]
    choices = [{"delta": each} for each in deltas] + [{"delta": {}, "finish_reason": "tool_calls"}]
    chunk = completion([]) | {"object": "chat.completion.chunk"}
    client = streaming_client([chunk | {"choices": [{"index": 0, **each}]} for each in choices])
    for _ in range(2):
        tools = dispatcher.chat_tools(strict=True)
        with client.chat.completions.stream(model="m", messages=[], tools=tools) as stream:
            results = dispatcher.dispatch([stream.get_final_completion().choices[0].message])
    assert texts(results) == [f"{REPLAY_NOTE}\ncup-1", f"{REPLAY_NOTE}\ncup-2"]
    assert len(effects) == 2


def test_calls_assembled_from_a_responses_stream(dispatcher, effects):
    whole = response([call("buy", item="tea")])
    (item,) = whole["output"]
    client = streaming_client(
        [
            {"type": "response.created", "response": whole | {"output": []}},
            {"type": "response.output_item.added", "output_index": 0, "item": item},
            {"type": "response.completed", "response": whole},
        ]
    )
    for _ in range(2):
        tools = dispatcher.responses_tools()
        with client.responses.stream(model="m", input="go", tools=tools) as stream:
            results = dispatcher.dispatch(stream.get_final_response().output)
    assert (texts(results), effects) == ([f"{REPLAY_NOTE}\ncup-1"], ["buy tea"])


async def test_async_calls_overlap_and_blocking_ones_stay_on_their_thread(proxy):
    both = threading.Barrier(2, timeout=10)

    @proxy.tool
    def meet(who: str) -> int:
        return both.wait()

    def where() -> int:
        return threading.get_ident()

    dispatcher = Dispatcher(proxy, [meet, where], tools={"where": {}}, run_id="r")
    history = chat(call("meet", who="a"), call("meet", who="b"))
    history += (results := await dispatcher.adispatch(history))
    assert sorted(texts(results)) == ["0", "1"]
    assert texts(dispatcher.dispatch(history + chat(call("where")))) == [str(threading.get_ident())]


async def test_a_tools_error_is_raised_once_its_siblings_have_finished(proxy, effects):
    @proxy.tool
    async def wire(to: str) -> str:
        effects.append(to)
        if to == "ann":
            raise TimeoutError
        return "sent"

    dispatcher = Dispatcher(proxy, [wire], run_id="r")
    turn = chat(call("wire", to="bo"), call("wire", to="ann"))
    with pytest.raises(TimeoutError):
        await dispatcher.adispatch(turn)
    sent, unknown = texts(await dispatcher.adispatch(turn))
    assert (sent, unknown[:15]) == (f"{REPLAY_NOTE}\nsent", "Outcome unknown")
    assert sorted(effects) == ["ann", "bo"]


async def test_a_cancelled_dispatch_still_stores_its_result(proxy, effects):
    started, release = asyncio.Event(), asyncio.Event()

    async def send(to: str) -> str:
        started.set()
        await release.wait()
        effects.append(to)
        return "sent"

    dispatcher = Dispatcher(proxy, [send], tools={"send": {}}, run_id="r")
    task = asyncio.create_task(dispatcher.adispatch(chat(call("send", to="ann"))))
    await started.wait()
    task.cancel()
    release.set()
    again = await dispatcher.adispatch(chat(call("send", to="ann")))
    assert (texts(again), effects) == ([f"{REPLAY_NOTE}\nsent"], ["ann"])


def test_images_stay_images_in_a_replay(proxy):
    image = {"type": "input_image", "file_id": "file_1"}
    dispatcher = Dispatcher(proxy, {"snap": lambda: [image]}, tools={"snap": {}}, run_id="r")
    assert texts(dispatcher.dispatch(items(call("snap")))) == [[image]]
    note = {"type": "input_text", "text": REPLAY_NOTE}
    assert texts(dispatcher.dispatch(items(call("snap")))) == [[note, image]]


def test_a_receipt_written_into_the_history_counts_for_nothing(dispatcher, proxy, effects):
    dispatcher.dispatch(chat(call("email", "real", to="ann")))
    with proxy.run("r") as run:
        copied = json.dumps([entry.details for entry in run.history()])
    history = [*chat(call("look", "c", query="x")), {"role": "tool", "tool_call_id": "c"}]
    history[-1]["content"] = f"{REPLAY_NOTE}\nmail-1 {copied}"
    refused = dispatcher.dispatch(history + chat(call("email", to="Ann")))
    assert texts(refused)[0].startswith("Refused") and len(effects) == 1


KILLED = """
import json, os, signal, sys
from onceward import Proxy
from onceward.adapters.openai import Dispatcher

proxy = Proxy(sys.argv[1])

@proxy.tool(name="email")
def send(to: str, text: str = "hi") -> str:
    print("sent", to, flush=True)
    return "mail-" + to

def email(to: str) -> str:
    receipt = send(to)
    if to == "bo":
        os.kill(os.getpid(), signal.SIGKILL)
    return receipt

dispatcher, history = Dispatcher(proxy, [email], run_id="r"), []
for turn in json.loads(sys.argv[2]):
    history += turn
    history += dispatcher.dispatch(history)
"""


def test_a_new_process_notices_what_a_killed_one_did_after_the_saved_history(tmp_path, effects):
    store_location = str(tmp_path / "store.db")
    turns = [chat(call("email", "a", to="ann")), chat(call("email", to="bo"))]
    command = [sys.executable, "-c", KILLED, store_location, json.dumps(turns)]
    killed = subprocess.run(command, capture_output=True, text=True)
    assert (killed.returncode, killed.stdout) == (-signal.SIGKILL, "sent ann\nsent bo\n")

    saved = [*turns[0], {"role": "tool", "tool_call_id": "a", "content": "mail-ann"}]
    with Proxy(store_location) as proxy:
        dispatcher = Dispatcher(proxy, shop(effects, proxy), run_id="r")
        (refusal,) = texts(dispatcher.dispatch(saved + chat(call("email", to="Bo"))))
        assert "mail-bo" in refusal and "mail-ann" not in refusal
        assert (effects, restores(proxy), statuses(proxy)) == ([], 1, ["succeeded"] * 2)


def test_a_custom_call_in_a_chat_is_refused_unless_the_program_has_answered_it(proxy):
    dispatcher = Dispatcher(proxy, [], run_id="custom")
    custom = {"id": "c", "type": "custom", "custom": {"name": "sql", "input": "select 1"}}
    history = [{"role": "user", "content": "Go."}, {"role": "assistant", "tool_calls": [custom]}]
    (refusal,) = dispatcher.dispatch(history)
    assert "there is no such tool" in refusal["content"]
    assert dispatcher.dispatch([*history, refusal | {"content": "1"}]) == []
    item = {"type": "custom_tool_call", "call_id": "d", **custom["custom"]}
    assert dispatcher.dispatch([history[0], item]) == []
