"""What servers really send: each valid answer arrives whole, and each error means what it may."""

import json

import pytest

from onceward.adapters._shared.wording import REPLAY_NOTE
from tests.adapters.mcp_rig import MODERN
from tests.adapters.mcp_wire import LEGACY, kind, puppet, puppet_app, said, talking, tool

IMAGE = {"type": "image", "data": "AAAA", "mimeType": "image/png"}
DONE = [{"type": "text", "text": "done"}]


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
            assert await client.call("act", reply=reply) == whole | {
                "_meta": {"onceward/replayed": False}
            }
            again = await client.call("act", reply=reply)
            assert again["content"].pop()["text"] == REPLAY_NOTE
            assert again == whole | {"_meta": {"onceward/replayed": True}}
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
        assert (kind(answer), "structuredContent" in answer) == ("sent", False)
        assert (await client.ask("tools/list", {}))["tools"][-1] == tool("count")


async def test_any_error_code_goes_by_the_file_and_keeps_its_data(rig, either):
    settings = 'tools.act = { key = "reply", not_sent = ["Rate", 4029] }'
    async with talking(rig, settings, **either) as client:
        for code in (-32000, -32001, -32602, -32603, 7):
            answer = await client.call("act", reply=error(code, "Rate limited", data={"wait": 3}))
            assert kind(answer) == "not_sent"
            assert answer["_meta"]["onceward/error"]["data"] == {"wait": 3}
            assert kind(await client.call("act", reply=error(code))) == "in_doubt"
        assert kind(await client.call("act", reply=error(4029))) == "not_sent"


async def test_an_answer_that_cannot_be_read_is_no_error_of_the_tool(rig):
    puppet(rig.folder)
    await rig.web.start(puppet_app(rig.folder))
    async with talking(rig, 'tools.act = { key = "reply", on_error = "not_sent" }') as client:
        for reply in ('"result": {', result(content="text"), result(task={"taskId": "1"})):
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
