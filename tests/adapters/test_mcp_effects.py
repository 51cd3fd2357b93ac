"""Calls with an effect: the official client, the gateway and an HTTP shop, in one process."""

import asyncio
from datetime import timedelta
from pathlib import Path

import pytest
from mcp import Client, MCPError, types
from starlette.responses import PlainTextResponse

from onceward import NotSent
from onceward.adapters._shared.wording import REPLAY_NOTE
from onceward.testing import movable_clock
from tests.adapters.mcp_rig import ORDER, agree, refused, text, until

pytestmark = pytest.mark.filterwarnings("ignore::mcp.MCPDeprecationWarning")

KEYED = '[tools.pay]\nkey = "order"\n'
IDEMPOTENT = '[tools.charge]\nidempotent = true\nidempotency_key = { argument = "request_id" }\n'


async def test_a_client_that_times_out_and_retries_pays_once(rig, store_location):
    async def time_out_and_retry(client):
        before = len(rig.effects())
        with rig.holding():
            deadline = asyncio.timeout(None)  # It runs out once the money has moved.
            with pytest.raises(TimeoutError):
                async with deadline:
                    first = asyncio.create_task(client.call_tool("pay", ORDER))
                    await until(lambda: len(rig.effects()) > before)
                    deadline.reschedule(0)
                    await first
            retry = asyncio.create_task(client.call_tool("pay", ORDER))
            await asyncio.sleep(0.05)
        return await retry, len(rig.effects()) - before

    await rig.open_shop()
    async with Client(rig.web.url) as bare:
        assert (await time_out_and_retry(bare))[1] == 2
    rig.store = store_location
    async with rig.client() as client:
        result, payments = await time_out_and_retry(client)
    assert payments == 1
    assert result.structured_content == {"result": "receipt 3"}
    assert text(result) == f"receipt 3\n{REPLAY_NOTE}"


async def test_equal_requests_are_one_action_however_they_are_spelt(rig):
    async with rig.client() as client:
        first = await client.call_tool("pay", {"cents": "500", "order": "42"})
        assert (text(first), first.meta["onceward/replayed"]) == ("receipt 1", False)
        spellings = [ORDER, ORDER | {"cents": 500.0}, ORDER | {"supplier": "R", "memo": ""}]
        again = await asyncio.gather(*(client.call_tool("pay", each) for each in spellings))
        assert [each.meta["onceward/replayed"] for each in again] == [True] * 3
        await client.call_tool("pay", ORDER | {"order": "43"})
    assert rig.effects() == [["pay", "42", 500], ["pay", "43", 500]]


async def test_a_key_refuses_a_rewording_with_the_receipt_and_ignored_values_are_not_kept(rig):
    async with rig.client(KEYED + 'ignore = "memo"') as client:
        await client.call_tool("pay", ORDER | {"memo": "hunter2"})
        assert REPLAY_NOTE in text(await client.call_tool("pay", ORDER | {"memo": "other"}))
        other = await client.call_tool("pay", ORDER | {"cents": 600})
    assert refused(other) == "denied" and "receipt 1" in text(other)
    assert "onceward/" not in text(other)
    assert len(rig.effects()) == 1
    files = [each for each in rig.folder.glob("record.db*") if each.is_file()]
    stored = b"".join(map(Path.read_bytes, files))
    assert b"receipt 1" in stored and b"hunter2" not in stored


@pytest.mark.parametrize(("settings", "runs"), [("", 1), ("tools.balance.effect = false", 2)])
async def test_only_the_file_can_say_that_a_tool_has_no_effect(rig, settings, runs):
    async with rig.client(settings) as client:
        await client.call_tool("balance")
        await client.call_tool("balance")
    assert len(rig.effects()) == runs


async def test_bad_arguments_and_unknown_tools_leave_no_trace(rig):
    async with rig.client(KEYED) as client:
        for bad in ({"order": "42"}, ORDER | {"cents": "many"}, ORDER | {"cents": True}):
            result = await client.call_tool("pay", bad)
            assert refused(result) == "not_sent" and "cents" in text(result)
        with pytest.raises(MCPError, match="Unknown tool: pya"):
            await client.call_tool("pya", ORDER)
        assert await rig.statuses() == []
        assert text(await client.call_tool("pay", ORDER)) == "receipt 1"


@pytest.mark.parametrize(
    ("setting", "kind", "sent"),
    [
        ("", "in_doubt", 1),
        ('on_error = "failed"', "failed", 1),
        ('on_error = "not_sent"', "not_sent", 2),
    ],
)
async def test_an_error_result_proves_only_what_the_file_says(rig, setting, kind, sent):
    async with rig.client(f"[tools.refund]\n{setting}") as client:
        first = await client.call_tool("refund", {"order": "42"})
        second = await client.call_tool("refund", {"order": "42"})
    assert "the bank timed out" in text(first)
    assert (refused(first), refused(second), len(rig.effects())) == (kind, kind, sent)


async def test_errors_can_be_told_apart_by_how_they_begin(rig):
    settings = '[tools.refund]\nnot_sent = "Error executing tool refund: the bank is closed"'
    async with rig.client(settings) as client:
        (rig.folder / "closed").touch()
        assert refused(await client.call_tool("refund", {"order": "42"})) == "not_sent"
        (rig.folder / "closed").unlink()
        assert refused(await client.call_tool("refund", {"order": "42"})) == "in_doubt"
        assert refused(await client.call_tool("refund", {"order": "no. 42"})) == "denied"
        await rig.resolve("refunded by hand")
        result = await client.call_tool("refund", {"order": "42"})
    assert result.structured_content == {"result": "refunded by hand"}
    assert len(rig.effects()) == 1


async def test_the_clients_key_tells_a_second_coffee_from_a_retry(rig):
    async with rig.client("tools.pay.repeat = true") as client:
        keyless = await client.call_tool("pay", ORDER | {"onceward/key": "forged"})
        assert refused(keyless) == "denied" and "onceward/key" in text(keyless)
        receipts = [
            (await client.call_tool("pay", ORDER, meta={"onceward/key": key})).content[0].text
            for key in "abab"
        ]
        await client.call_tool("pay", ORDER | {"order": "43"}, meta={"onceward/key": "a"})
    assert receipts == ["receipt 1", "receipt 2"] * 2
    assert len(rig.effects()) == 3


async def test_a_new_client_key_does_not_pass_an_action_in_doubt(rig):
    async with rig.client("tools.refund.repeat = true") as client:
        for key in "ab":
            result = await client.call_tool("refund", {"order": "42"}, meta={"onceward/key": key})
    assert refused(result) == "denied" and len(rig.effects()) == 1


async def test_runs_named_in_meta(rig):
    async with rig.client(run='meta = "app/run"\nprefix = "shop:"') as client:
        for name in (None, "", " ", True, ["a"], "a\0", "x" * 2000):
            meta = {} if name is None else {"app/run": name}
            assert refused(await client.call_tool("pay", ORDER, meta=meta)) == "denied"
        for name in ("a", 7, "a", "7"):
            await client.call_tool("pay", ORDER, meta={"app/run": name})
    assert len(rig.effects()) == 2
    assert await rig.statuses("shop:7") == ["succeeded"]


async def test_runs_named_by_an_argument(rig):
    async with rig.client(
        'policy = [{ at_most = 1, of = ["pay"] }]', run='argument = "order"'
    ) as c:
        await c.call_tool("pay", ORDER)
        await c.call_tool("pay", ORDER | {"order": "43"})
        assert refused(await c.call_tool("pay", ORDER | {"cents": 1})) == "denied"
        assert "no run" in text(await c.call_tool("balance"))
    assert len(rig.effects()) == 2


async def test_the_workflow_and_the_policy_rule(rig):
    settings = """
        workflow.seq = ["approve", { choice = ["pay:L", "pay:R"] }]
        policy = [{ at_most = 1, of = ["pay:*"] }, { at_most = 0, of = ["refund"] }]
        tools.pay.label = "pay:{supplier}"
    """
    async with rig.client(settings) as client:
        assert "Allowed now: approve" in text(await client.call_tool("pay", ORDER))
        await client.call_tool("approve", {"order": "42"})
        assert not (await client.call_tool("pay", ORDER)).is_error
        assert refused(await client.call_tool("pay", ORDER | {"supplier": "L"})) == "denied"
        assert refused(await client.call_tool("refund", {"order": "42"})) == "denied"
    assert rig.effects() == [["approve", "42"], ["pay", "42", 500]]


@pytest.mark.parametrize("place", ['meta = "shop/key"', 'header = "Idempotency-Key"'])
async def test_the_idempotency_key_goes_where_the_file_says(rig, place):
    async with rig.client(f"tools.stamp.idempotency_key.{place}") as client:
        with rig.holding():
            running = asyncio.create_task(client.call_tool("stamp", meta={"shop/key": "mine"}))
            await until(rig.effects)
            await rig.web.stop()
            await running
        await rig.open_shop()
        await rig.resolve(NotSent())
        await client.call_tool("stamp")
    first, second = (each[1 if "meta" in place else 2] for each in rig.effects())
    assert first == second and len(first) == 36


@pytest.mark.parametrize("modern", [True, False])
async def test_an_upstream_that_is_down_leaves_nothing_in_doubt(rig, modern):
    await rig.open_shop(modern=modern)
    async with rig.client() as client:
        await client.call_tool("pay", ORDER)
        await rig.web.stop()
        assert REPLAY_NOTE in text(await client.call_tool("pay", ORDER))
        assert refused(await client.call_tool("approve", {"order": "42"})) == "not_sent"
        await rig.open_shop(modern=modern)
        assert text(await client.call_tool("approve", {"order": "42"})) == "receipt 2"


@pytest.mark.parametrize("modern", [True, False])
async def test_an_upstream_that_dies_in_a_call(rig, modern):
    await rig.open_shop(modern=modern)
    async with rig.client(IDEMPOTENT + '[tools.pay]\non_error = "not_sent"') as client:
        (listed,) = (each for each in (await client.list_tools()).tools if each.name == "charge")
        assert (
            listed.input_schema["required"] == list(listed.input_schema["properties"]) == ["order"]
        )
        calls = [("pay", ORDER), ("charge", {"order": "42", "request_id": "from the model"})]
        with rig.holding():
            running = asyncio.gather(*(client.call_tool(*call) for call in calls))
            await until(lambda: len(rig.effects()) == 2)
            await rig.web.stop()
            assert list(map(refused, await running)) == ["in_doubt"] * 2
        assert "Nothing happened" not in text(await client.call_tool("charge", {"order": "42"}))
        await rig.open_shop(modern=modern)
        assert refused(await client.call_tool("pay", ORDER)) == "in_doubt"
        assert text(await client.call_tool("charge", {"order": "42"})) == "charged 42"
    assert len(rig.effects()) == 2 and "from the model" not in str(rig.effects())


@pytest.mark.parametrize("landed", [True, False])
async def test_another_tool_can_say_what_became_of_a_call(rig, landed):
    settings = """
        tools.pay.reconcile = { tool = "find_payment", absent = "No such" }
        tools.find_payment.effect = false
    """
    async with rig.client(settings) as client:
        with rig.holding():
            running = asyncio.create_task(client.call_tool("pay", ORDER))
            await until(rig.effects)
            await rig.web.stop()
            assert refused(await running) == "in_doubt"
        if not landed:
            (rig.folder / "ledger").unlink()
        assert refused(await client.call_tool("pay", ORDER)) == "in_doubt"
        await rig.open_shop()
        (rig.folder / "closed").touch()
        assert refused(await client.call_tool("pay", ORDER)) == "in_doubt"
        (rig.folder / "closed").unlink()
        result = await client.call_tool("pay", ORDER)
    assert result.structured_content == {"result": "paid R" if landed else "receipt 1"}
    assert rig.effects() == [["pay", "42", 500]]


async def test_a_tool_that_a_restart_removed_leaves_nothing_in_doubt(rig):
    await rig.open_shop(modern=False)
    async with rig.client() as client:
        await rig.web.stop()
        await rig.open_shop(modern=False)
        rig.shop.remove_tool("pay")
        assert refused(await client.call_tool("pay", ORDER)) == "not_sent"
    assert await rig.statuses() == ["unsent"]


@pytest.mark.parametrize(
    ("status", "kind"),
    [(each, "not_sent") for each in (302, 308, 400, 401, 404, 410, 422, 429)]
    + [(each, "in_doubt") for each in (202, 303, 402, 408, 409, 502)],
)
async def test_http_errors(rig, status, kind):
    def wrap(app):
        async def front(scope, receive, send):
            failing = (b"mcp-method", b"tools/call") in scope.get("headers", ())
            await (PlainTextResponse("no", status) if failing else app)(scope, receive, send)

        return front

    await rig.open_shop(wrap=wrap)
    async with rig.client('tools.pay.on_error = "failed"') as client:
        assert refused(await client.call_tool("pay", ORDER)) == kind


async def test_an_upstream_that_is_too_slow_leaves_the_call_in_doubt(rig):
    async with rig.client('tools.pay.on_error = "not_sent"', upstream="timeout = 0.05") as client:
        with rig.holding():
            assert refused(await client.call_tool("pay", ORDER)) == "in_doubt"
    assert await rig.statuses() == ["in_doubt"]


async def test_failing_to_resume_a_stream_is_not_failing_to_send(rig):
    def wrap(app):
        async def front(scope, receive, send):
            if (b"mcp-method", b"tools/call") not in scope.get("headers", ()):
                return await app(scope, receive, send)
            for listener in rig.web.server.servers:
                listener.close()
            headers = {"content-type": "text/event-stream", "connection": "close"}
            begun = PlainTextResponse("id: 1\nretry: 1\ndata:\n\n", headers=headers)
            return await begun(scope, receive, send)

        return front

    await rig.open_shop(wrap=wrap)
    async with rig.client() as client:
        assert refused(await client.call_tool("pay", ORDER)) == "in_doubt"


async def test_input_required_is_a_pause(rig):
    async with rig.client(options={"elicitation_callback": agree}) as client:
        paused = await client.session.call_tool("transfer", ORDER, allow_input_required=True)
        assert isinstance(paused, types.InputRequiredResult)
        assert await rig.statuses() == ["unsent"]
        assert text(await client.call_tool("transfer", ORDER)) == "receipt 1"
        resumed_again = await client.call_tool(
            "transfer",
            ORDER,
            input_responses={"sure": await agree(None, None)},
            request_state=paused.request_state,
        )
    assert REPLAY_NOTE in text(resumed_again)
    assert rig.effects() == [["transfer", "42", "asked"]]


async def test_a_large_result_is_stored_and_replayed(rig):
    async with rig.client() as client:
        for _ in range(2):
            result = await client.call_tool("report", {"size": 2_000_000})
            assert len(result.content[0].text) == 2_000_000
    assert result.meta["onceward/replayed"]


async def test_a_gateway_recovers_a_doubt_that_its_client_has_left(rig):
    async with rig.gateway(IDEMPOTENT) as gateway, Client(gateway) as client:
        with rig.holding():
            running = asyncio.create_task(client.call_tool("charge", {"order": "42"}))
            await until(rig.effects)
            await rig.web.stop()
            reply = await running
        await rig.open_shop()
        (doubt,) = await gateway._proxy.adoubts()
        assert reply.meta["onceward/action"] == doubt.action.id
        with movable_clock() as clock:
            clock.advance(timedelta(minutes=1))
            await until(lambda: not (gateway._proxy.owed() or gateway._proxy.doubts()))
    assert len(rig.effects()) == 1
