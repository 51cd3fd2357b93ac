"""Everything that is not an effect passes through, between any two versions of the protocol."""

import asyncio
from typing import Any

import pytest
from mcp import Client, MCPError, Method, types
from mcp.client import NotificationFilter
from mcp.client.subscriptions import ResourceUpdated, ToolsListChanged

from tests.adapters.mcp_rig import MODERN, ORDER, agree, text, until

pytestmark = pytest.mark.filterwarnings("ignore::mcp.MCPDeprecationWarning")

PAIRS = [(mode, modern) for mode in (MODERN, "legacy") for modern in (True, False)]
TRANSLATED = 'protocol = "modern"'
"""A client that shakes hands then meets an upstream that does not, if the upstream can."""


class Echo(types.RequestParams):
    value: Any


class Echoed(types.Result):
    value: Any


ECHO = Method("shop/echo", Echo, Echoed)


async def everything(client):
    reference = types.PromptReference(name="haggle")
    with pytest.raises(MCPError) as missing:
        await client.get_prompt("absent")
    return [
        (await client.list_tools()).tools,
        (await client.list_resources()).resources,
        (await client.list_resource_templates()).resource_templates,
        (await client.list_prompts()).prompts,
        (await client.read_resource("shop://orders/42")).contents,
        (await client.get_prompt("haggle", {"item": "laptop"})).messages,
        (await client.complete(reference, {"name": "item", "value": "lap"})).completion,
        (await client.request(ECHO, Echo(value={"a": None}))).value,
        missing.value.message,
    ]


@pytest.mark.parametrize(("mode", "modern"), PAIRS)
async def test_lists_resources_prompts_completions_and_custom_methods(rig, mode, modern):
    async def echo(context, params):
        return Echoed(value=params.value)

    await rig.open_shop(modern=modern)
    rig.shop._lowlevel_server.add_method(ECHO, echo)
    async with (
        Client(rig.web.url) as bare,
        rig.client(options={"mode": mode}, upstream=TRANSLATED) as client,
    ):
        assert await everything(client) == await everything(bare)


async def test_custom_notifications_go_both_ways(rig):
    note, heard = Method("notifications/shop/note", Echo, None), []

    async def answer(context, params):
        await context.session.notify(note, Echo(value=params.value + 1))

    def listen(message):
        heard.append((message.method, message.params["value"]))

    await rig.open_shop(modern=False)
    rig.shop._lowlevel_server.add_method(note, answer)
    options = {"mode": "legacy", "middleware": [NotificationFilter(listen)]}
    async with rig.client(options=options) as client:
        await client.notify(note, Echo(value=1))
        await until(lambda: heard)
    assert heard == [(note.name, 2)]


@pytest.mark.parametrize("modern", [True, False])
async def test_the_gateway_introduces_itself_as_the_upstream(rig, modern):
    def introduction(c):
        return c.protocol_version, c.instructions, c.server_info, c.server_capabilities

    await rig.open_shop(modern=modern)
    async with (
        Client(rig.web.url) as bare,
        rig.gateway() as gateway,
        rig.served(gateway) as url,
        Client(url) as client,
    ):
        assert introduction(client) == introduction(bare)
        assert client.instructions == "Pay once."


@pytest.mark.parametrize(("mode", "modern"), PAIRS)
async def test_progress_and_logs(rig, mode, modern):
    progress, logs = [], []

    async def on_progress(*values):
        progress.append(values)

    async def on_log(params):
        logs.append(params.data)

    await rig.open_shop(modern=modern)
    options = {"mode": mode, "logging_callback": on_log, "log_level": "warning"}
    async with (
        rig.gateway(upstream=TRANSLATED) as gateway,
        rig.served(gateway) as url,
        Client(url, **options) as c,
    ):
        if (mode, modern) == ("legacy", True):
            await c.set_logging_level("warning")
        await c.call_tool("report", progress_callback=on_progress)
    assert progress == [(1, 2, "half"), (2, 2, "all")]
    assert logs == (["detail"] if (mode, modern) == ("legacy", False) else []) + ["low stock"]


async def test_changes_reach_a_client_that_listens(rig):
    async with rig.client() as client:
        wanted = {"tools_list_changed": True, "resource_subscriptions": ["shop://stock"]}
        async with client.listen(**wanted) as changes, asyncio.timeout(30):
            await client.call_tool("restock")
            seen = {await anext(changes), await anext(changes)}
        assert seen == {ToolsListChanged(), ResourceUpdated("shop://stock")}
        await client.call_tool("gift", {"order": "42"})
        await client.call_tool("gift", {"order": "42"})
    assert rig.effects() == [["gift", "42"]]


@pytest.mark.parametrize("modern", [True, False])
async def test_changes_reach_a_client_that_shook_hands(rig, modern):
    seen = set()

    async def on_message(message):
        seen.add(message.method)

    await rig.open_shop(modern=modern)
    async with rig.client(
        options={"mode": "legacy", "message_handler": on_message}, upstream=TRANSLATED
    ) as client:
        expected = {"notifications/tools/list_changed"}
        if modern:
            await client.subscribe_resource("shop://stock")
            expected.add("notifications/resources/updated")
        await client.call_tool("restock")
        await until(lambda: seen == expected)


async def test_a_pause_becomes_a_question_for_a_client_that_shook_hands(rig):
    async with rig.client(
        options={"mode": "legacy", "elicitation_callback": agree}, upstream=TRANSLATED
    ) as client:
        assert text(await client.call_tool("transfer", ORDER)) == "receipt 1"
        assert text(await client.call_tool("abilities")) == "elicitation"


async def test_a_pause_that_the_client_cannot_answer_leaves_nothing_in_doubt(rig):
    async with rig.client(options={"mode": "legacy"}, upstream=TRANSLATED) as client:
        with pytest.raises(MCPError):
            await client.call_tool("transfer", ORDER)
    assert await rig.statuses() == ["unsent"]


async def test_a_tool_that_only_some_2026_clients_are_shown_can_be_called(rig):
    async def for_those_who_can_be_asked(context, call_next):
        result = await call_next(context)
        if context.method == "tools/list" and not context.session.client_capabilities.elicitation:
            result["tools"] = [each for each in result["tools"] if each["name"] != "transfer"]
        return result

    await rig.open_shop()
    rig.shop._lowlevel_server.middleware.append(for_those_who_can_be_asked)
    async with rig.client(options={"elicitation_callback": agree}) as client:
        await client.list_tools()
        assert text(await client.call_tool("transfer", ORDER)) == "receipt 1"


async def test_questions_go_to_the_client_whose_call_raised_them(rig):
    both_asked = asyncio.Barrier(2)

    def options(answer):
        async def elicit(context, params):
            await both_asked.wait()
            return types.ElicitResult(action="accept", content={"agreed": answer})

        async def sample(context, params):
            content = types.TextContent(text=str(answer))
            return types.CreateMessageResult(role="assistant", content=content, model="script")

        async def roots(context):
            return types.ListRootsResult(roots=[types.Root(uri="file:///shop")])

        return {
            "mode": "legacy",
            "elicitation_callback": elicit,
            "sampling_callback": sample,
            "list_roots_callback": roots,
        }

    async with (
        rig.gateway("listen.port = 0") as gateway,
        rig.served(gateway) as url,
        Client(url, **options(True)) as yes,
        Client(url, **options(False)) as no,
    ):
        await asyncio.gather(
            yes.call_tool("wire", {"order": "a"}), no.call_tool("wire", {"order": "b"})
        )
        assert text(await no.call_tool("consult")) == "False file:///shop"
    assert sorted(rig.effects()) == [["wire", "a", True], ["wire", "b", False]]


async def test_each_client_has_its_own_process_with_its_own_roots_and_capabilities(rig):
    def options(name):
        async def sample(context, params):
            content = types.TextContent(text=name)
            return types.CreateMessageResult(role="assistant", content=content, model="script")

        async def roots(context):
            return types.ListRootsResult(roots=[types.Root(uri=f"file:///{name}")])

        return {"mode": "legacy", "sampling_callback": sample, "list_roots_callback": roots}

    settings = "listen.port = 0\ntools.consult.effect = false\ntools.abilities.effect = false"
    async with (
        rig.gateway(settings, command=rig.stdio_shop) as gateway,
        rig.served(gateway) as url,
        Client(url, **options("one"), elicitation_callback=agree) as one,
        Client(url, **options("other")) as other,
    ):
        assert text(await one.call_tool("abilities")) == "elicitation roots sampling"
        assert text(await other.call_tool("abilities")) == "roots sampling"
        answers = await asyncio.gather(one.call_tool("consult"), other.call_tool("consult"))
        assert list(map(text, answers)) == ["one file:///one", "other file:///other"]
