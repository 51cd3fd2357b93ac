"""What servers really send: each valid answer arrives whole, and each error means what it may."""

import gzip
import json

import pytest
from starlette.responses import Response, StreamingResponse

from onceward.adapters._shared.wording import REPLAY_NOTE
from tests.adapters.mcp_rig import MODERN
from tests.adapters.mcp_wire import LEGACY, kind, puppet, puppet_app, said, talking, tool

IMAGE = {"type": "image", "data": "AAAA", "mimeType": "image/png"}
DONE = [{"type": "text", "text": "done"}]
BOTH = '{"id": 1, "at": 2}'


def result(**fields):
    return f'"result": {json.dumps(fields)}'


def error(code, message="No", **more):
    return f'"error": {json.dumps({"code": code, "message": message, **more})}'


@pytest.fixture(params=["stdio", "http"])
async def either(rig, request):
    """The file's fields for a puppet on each transport."""
    command = puppet(rig.folder)
    if request.param == "stdio":
        return {"command": command}
    await rig.web.start(puppet_app(rig.folder))
    return {}


async def test_valid_answers_arrive_and_replay_whole(rig, either):
    answers = [
        {"content": DONE, "vendor": {"a": None}, "isError": False},
        {"content": [{"type": "video", "uri": "x:y"}, IMAGE | {"vendor": 1}]},
        {"content": DONE, "structuredContent": {"big": 2**80, "small": 1e-30, "none": None}},
        {"content": [{"type": "text", "text": "a\u2028b\x85c\r\nd\0 \U0001f600 \\ud83d"}]},
        {"structuredContent": {"ok": True}},
    ]
    async with talking(rig, **either) as client:
        for answer in answers:
            reply = f'"result": {json.dumps(answer, ensure_ascii=False)}'
            whole = {"content": [], **answer}
            first = await client.call("act", reply=reply)
            action = {"onceward/action": first["_meta"]["onceward/action"]}
            assert first == whole | {"_meta": {"onceward/replayed": False} | action}
            again = await client.call("act", reply=reply)
            assert again["content"].pop()["text"] == REPLAY_NOTE
            assert again == whole | {"_meta": {"onceward/replayed": True} | action}
        cut = await client.call("act", reply=result(content=[{"type": "text", "text": "a\ud83d"}]))
        assert said(cut) == "a\ufffd"
        nulls = result(content=DONE, isError=None, _meta=None) + ', "error": null'
        assert kind(await client.call("act", reply=nulls)) == "sent"
    assert await rig.statuses() == ["succeeded"] * 7


async def test_a_2026_answer_may_lack_its_type_and_need_not_be_an_object(rig):
    listed = tool("count", outputSchema={"type": "array"})
    async with talking(rig, command=puppet(rig.folder, listed, version=MODERN)) as client:
        assert said(await client.call("act")) == "receipt 1"
        answer = await client.call("count", reply=result(content=DONE, structuredContent=[1]))
        assert (said(answer), "structuredContent" in answer) == ("done\n[1]", False)
        assert (await client.ask("tools/list", {}))["tools"][-1] == tool("count")


async def test_any_error_code_goes_by_the_file_and_keeps_its_data(rig, either):
    settings = 'tools.act = { key = "reply", not_sent = ["Rate", 4029] }'
    async with talking(rig, settings, **either) as client:
        for code in (-32000, -32001, -32020, -32021, -32022, -32042, -32602, -32603, -32700, 7):
            answer = await client.call("act", reply=error(code, "Rate limited", data={"wait": 3}))
            assert kind(answer) == "not_sent"
            assert answer["_meta"]["onceward/error"]["data"] == {"wait": 3}
            assert kind(await client.call("act", reply=error(code))) == "in_doubt"
        assert kind(await client.call("act", reply=error(4029))) == "not_sent"
    assert len(rig.effects()) == 21


async def test_an_error_that_asks_for_a_login_leaves_the_call_unsent(rig):
    wanted = {"elicitations": [{"mode": "url", "url": "https://example.invalid/login"}]}
    async with talking(rig, command=puppet(rig.folder)) as client:
        answer = await client.call("act", reply=error(-32042, data=wanted))
    assert answer["error"]["data"] == wanted and await rig.statuses() == ["unsent"]


async def test_a_reply_may_come_in_any_form_that_json_rpc_allows(rig, either):
    done = result(content=DONE)
    frames = [
        f'[{{"jsonrpc": "2.0", "id": ID, {done}}}]',
        f'{{"jsonrpc": "2.0", "id": ID.0, {done}}}',
        f' {{"jsonrpc": "2.0",\r"id": "ID", {done}}}\r',
    ]
    async with talking(rig, **either) as client:
        for frame in frames:
            assert said(await client.call("act", frame=frame)) == "done"


def events(*chunks):
    async def body():
        for chunk in chunks:
            yield chunk

    return StreamingResponse(body(), media_type="text/event-stream; charset=iso-8859-1")


def compressed(reply):
    headers = {"content-encoding": "gzip", "content-type": "application/json"}
    return Response(gzip.compress(reply.encode()), headers=headers)


@pytest.mark.parametrize(
    "wrap",
    [
        compressed,
        lambda reply: events("\ufeff: hello\r\rdata: ping\r\r", f"data:{reply}\r\r"),
        lambda reply: events("event: beat\ndata: {}\n\n", f"id: 1\ndata: [{reply}]"),
        lambda reply: events("data: {\r", f"\ndata: {reply[1:]}\r\n\r", "\n"),
        lambda reply: events(*(bytes([each]) for each in f"data: {reply}\n\n".encode())),
    ],
)
async def test_a_reply_may_come_in_any_form_that_http_allows(rig, wrap):
    puppet(rig.folder)
    await rig.web.start(puppet_app(rig.folder, wrap))
    text = "caf\xe9\u2028\x85\U0001f600"
    reply = f'"result": {{"content": [{{"type": "text", "text": "{text}"}}]}}'
    async with talking(rig, 'tools.act.on_error = "failed"') as client:
        assert said(await client.call("act", reply=reply)) == text
        assert kind(await client.call("act", reply=error(-32000))) == "failed"


async def test_a_stream_that_is_cut_off_is_resumed_after_its_last_whole_event(rig):
    replies = []

    def cut_off(reply):
        replies.append(reply)
        return events("id: 1\nretry: 1\ndata:\n\n", f"id: 2\ndata: {reply[:20]}")

    async def app(scope, receive, send):
        resumes = (b"last-event-id", b"1") in scope.get("headers", ())
        await (events(f"id: 2\ndata: {replies[0]}\n\n") if resumes else inner)(scope, receive, send)

    puppet(rig.folder)
    inner = puppet_app(rig.folder, cut_off)
    await rig.web.start(app)
    async with talking(rig) as client:
        assert said(await client.call("act")) == "receipt 1"


async def test_a_call_that_is_turned_away_keeps_the_servers_reason(rig):
    puppet(rig.folder)
    headers = {"retry-after": "7", "content-type": "application/json"}
    await rig.web.start(puppet_app(rig.folder, lambda reply: Response(reply, 429, headers)))
    async with talking(rig) as client:
        answer = await client.call("act", reply=error(1, "Slow down", data=[2]))
    assert kind(answer) == "not_sent" and "Slow down; Retry-After: 7" in said(answer)
    assert answer["_meta"]["onceward/error"]["data"] == [2]


async def test_an_answer_that_cannot_be_read_is_no_error_of_the_tool(rig, either):
    too_deep = '"result": ' + '{"a": ' * 300 + "1" + "}" * 300
    replies = ['"result": null', too_deep, result(content="text"), result(task={"taskId": "1"})]
    if not either:  # On stdio, nothing says which request a line that is no JSON was for.
        replies.append('"result": {')
    settings = 'tools.act = { key = "reply", on_error = "not_sent" }'
    async with talking(rig, settings, **either) as client:
        for reply in replies:
            assert kind(await client.call("act", reply=reply)) == "in_doubt"


@pytest.mark.parametrize("on_error", ["in_doubt", "failed", "not_sent"])
async def test_an_error_result_keeps_its_pictures_and_its_structure(rig, on_error):
    reply = result(
        content=[*DONE, IMAGE], structuredContent={"code": 7}, isError=True, _meta={"a": 1}
    )
    settings = f'tools.act.on_error = "{on_error}"'
    async with talking(rig, settings, command=puppet(rig.folder)) as client:
        for _ in range(1 if on_error == "in_doubt" else 2):
            answer = await client.call("act", reply=reply)
            assert (kind(answer), answer["content"][1:]) == (on_error, [IMAGE])
            assert (answer["structuredContent"], answer["_meta"]["a"]) == ({"code": 7}, 1)
            assert "done" in said(answer)


async def test_a_large_error_is_replayed_whole(rig):
    screenshot = IMAGE | {"data": "A" * 2**21}
    settings = 'tools.act = { on_error = "failed", ignore = "reply" }'
    async with talking(rig, settings, command=puppet(rig.folder)) as client:
        await client.call("act", reply=result(content=[screenshot], isError=True))
    async with talking(rig, settings, command=puppet(rig.folder)) as client:
        assert (await client.call("act"))["content"][1:] == [screenshot]


async def test_a_success_that_says_that_nothing_happened_binds_no_key(rig):
    settings = 'tools.act = { key = "order", not_sent_result = "done" }'
    async with talking(rig, settings, command=puppet(rig.folder)) as client:
        assert await client.call("act", order=1, reply=result(content=DONE)) == {"content": DONE}
        assert said(await client.call("act", order=1)) == "receipt 2"


def shape(**properties):
    return {"type": "object", "properties": properties, "required": list(properties)}


@pytest.mark.parametrize(
    ("output", "value", "structured"),
    [
        (shape(content={"type": "string"}), "written", {"content": "written"}),
        (shape(result={"type": "object"}), {"id": 1}, {"result": {"id": 1}}),
        (shape(id={}, at={}), {"id": 1, "at": 2}, {"id": 1, "at": 2}),
        (shape(text={"type": "string"}), {"content": DONE}, {"text": "done"}),
        (shape(id={}, at={}), {"content": [{"type": "text", "text": BOTH}]}, {"id": 1, "at": 2}),
        (shape(id={"type": "string", "nullable": True}), {"id": None}, {"id": None}),
        (shape(id={}, at={}), "written", None),
        (shape(id={"type": "integer"}), {"content": DONE, "structuredContent": {"id": "1"}}, None),
    ],
)
async def test_a_resolved_result_never_breaks_the_output_schema(rig, output, value, structured):
    async with talking(
        rig, command=puppet(rig.folder, tool("save", outputSchema=output))
    ) as client:
        assert kind(await client.call("save", reply=error(1))) == "in_doubt"
        await rig.resolve(value)
        answer = await client.call("save", reply=error(1))
    assert (answer.get("structuredContent"), answer.get("isError", False)) == (
        structured,
        not structured,
    )
    assert REPLAY_NOTE in said(answer) and len(rig.effects()) == 1


async def test_a_replay_that_no_longer_fits_the_output_schema_keeps_its_content(rig):
    reply, answers = result(content=DONE, structuredContent={"id": 7}), []
    for output in (shape(id={}), shape(name={"type": "string"})):
        command = puppet(rig.folder, tool("save", outputSchema=output))
        async with talking(rig, command=command) as client:
            answers.append(await client.call("save", reply=reply))
    assert answers[1]["isError"] and "structuredContent" not in answers[1]
    assert '{"id": 7}' in said(answers[1]) and len(rig.effects()) == 1


async def test_a_server_that_does_not_declare_its_tools_still_has_its_hints_followed(rig):
    command = puppet(rig.folder, capabilities={})
    async with talking(rig, "trust_hints = true", command=command) as client:
        await client.ask("tools/list", {})
        assert "_meta" not in await client.call("about")


@pytest.mark.parametrize("last", [{}, {"nextCursor": None}, {"nextCursor": "2"}])
async def test_every_page_of_tools_is_read(rig, last):
    odd = {"name": "odd", "inputSchema": {}, "vendor": True}
    pages = {
        "first": {"tools": [], "nextCursor": ""},
        "": {"tools": [odd], "nextCursor": "2"},
        "2": {"tools": [tool("act")], **last},
    }
    async with talking(
        rig, "tools.act.key = 'a'", command=puppet(rig.folder, pages=pages)
    ) as client:
        assert said(await client.call("act", a=1)) == "receipt 1"
        assert said(await client.call("odd")) == "receipt 2"
        assert await client.ask("tools/list", {"cursor": ""}) == pages[""]
        assert (await client.ask("tools/list", {"cursor": "wrong"}))["error"]["code"] == -32601


async def test_a_list_may_end_with_an_empty_cursor_that_the_server_does_not_take_back(rig):
    pages = {"first": {"tools": [tool("act")], "nextCursor": ""}}
    async with talking(rig, command=puppet(rig.folder, pages=pages)) as client:
        assert said(await client.call("act")) == "receipt 1"


async def test_a_tool_that_needs_a_task_is_neither_offered_nor_sent(rig):
    needy = tool("research", execution={"taskSupport": "required"})
    async with talking(rig, command=puppet(rig.folder, needy)) as client:
        assert "research" not in str(await client.ask("tools/list", {}))
        assert kind(await client.call("research")) == "not_sent"
    assert rig.effects() == await rig.statuses() == []


async def test_a_restart_that_is_answered_with_400_loses_no_call(rig):
    puppet(rig.folder, version=LEGACY)
    await rig.web.start(puppet_app(rig.folder))
    async with talking(rig) as client:
        assert said(await client.call("act", n=1)) == "receipt 1"
        await rig.web.stop()
        await rig.web.start(puppet_app(rig.folder))
        assert said(await client.call("act", n=2)) == "receipt 2"
