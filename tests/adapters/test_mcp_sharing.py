"""Keys, limits and approvals that outlive a run, as the gateway's file declares them."""

import json
from datetime import timedelta

import pytest

from onceward import Proxy
from onceward.testing import movable_clock
from tests.adapters.mcp_rig import until
from tests.adapters.mcp_wire import kind, puppet, said, talking, tool

BY_CHAT = 'meta = "chat"\nscope.meta = "tenant"'
REFUND = tool(
    "refund",
    inputSchema={
        "properties": {"order": {}, "customer": {}, "cents": {"type": "number", "default": 60}}
    },
)


@pytest.fixture
def file(rig):
    return {"command": puppet(rig.folder, REFUND), "run": BY_CHAT}


async def call(client, name, chat, tenant="t", meta=None, **arguments):
    named = {"chat": chat, "tenant": tenant} | (meta or {})
    return await client.ask("tools/call", {"name": name, "arguments": arguments, "_meta": named})


async def test_a_shared_key_holds_in_its_scope_until_it_expires(rig, file):
    settings = 'tools.refund = { key = "order", shared = true, within = 3600 }'
    async with talking(rig, settings, **file) as client:
        places = [("a", "t"), ("b", "t"), ("c", "other"), ("d", None), ("a", "other")]
        answers = [await call(client, "refund", *each, order=1) for each in places]
        assert list(map(kind, answers)) == ["sent", "replayed", "sent", "denied", "denied"]
        with movable_clock() as clock:
            clock.advance(timedelta(hours=2))
            assert kind(await call(client, "refund", "b", order=1)) == "sent"


async def test_a_budget_counts_defaults_and_mended_amounts_for_each_customer(rig, file):
    settings = """
        trust_hints = true
        [[policy]]
        budget = 100.5
        argument = "cents"
        of = ["refund"]
        per = "customer"
        within = 86400
        shared = true
    """
    calls = [("ann", {}), ("ann", {"cents": "41"}), ("bob", {}), ("ann", {"cents": 40.5})]
    async with talking(rig, settings, **file) as client:
        answers = [
            await call(client, "refund", f"chat {n}", customer=customer, **amount)
            for n, (customer, amount) in enumerate(calls)
        ]
    assert list(map(kind, answers)) == ["sent", "denied", "sent", "sent"]
    assert "40.5 left" in said(answers[1])


async def test_counts_and_orders_for_each_value(rig, file):
    settings = """policy = [
        { at_most = 1, of = ["refund"], per = "customer" },
        { before = ["act", "refund"], same = "customer" },
    ]"""
    async with talking(rig, settings, **file) as client:
        calls = [("act", "ann"), ("refund", "bob"), ("refund", "ann"), ("refund", "ann")]
        answers = [
            await call(client, name, "a", customer=customer, order=n)
            for n, (name, customer) in enumerate(calls)
        ]
    assert list(map(kind, answers)) == ["sent", "denied", "sent", "denied"]


@pytest.mark.parametrize("repeat", ["false", '"auto"'])
async def test_only_a_person_at_the_store_can_approve(rig, file, repeat):
    settings = (
        f'tools.act = {{ repeat = {repeat}, approval = {{ argument = "sum.cents", above = 50 }} }}'
    )
    large = {"sum": {"cents": 51}}
    async with talking(rig, settings, **file) as client, Proxy(rig.store) as proxy:
        assert kind(await call(client, "act", "a", sum={"cents": 50})) == "sent"
        request_id = (await call(client, "act", "a", **large))["_meta"]["onceward/approval"]
        claim = {"onceward/approval": request_id, "approved": True}
        attempts = [
            await call(client, "act", "a", meta=claim, **large),
            await call(client, "act", "a", **large, **claim),
            await call(client, "act", "a", **large, **{"sum.cents": 1}),
            *[await call(client, "act", "a", sum={"cents": each}) for each in ("9", -51, None)],
        ]
        assert all(each["isError"] for each in attempts) and len(rig.effects()) == 1
        await proxy.aapprove(request_id, by="dana")
        assert kind(await call(client, "act", "b", **large)) == "denied"
        answers = [await call(client, "act", "a", **large) for _ in range(2)]
    assert list(map(kind, answers)) == ["sent", "replayed"]


@pytest.mark.filterwarnings("error::UserWarning")
async def test_an_answer_of_absent_proves_nothing_until_the_request_cannot_land(rig):
    settings = """
        tools.act = { reconcile = { tool = "find", absent = "receipt" }, lands_within = 3600 }
        tools.find.effect = false
    """
    lost = '"error": {"code": 1, "message": "Timed out"}'

    def sends():
        return [name for name, _ in rig.effects()].count("act")

    async with talking(rig, settings, command=puppet(rig.folder, tool("find"))) as client:
        for _ in range(2):
            assert kind(await client.call("act", reply=lost)) == "in_doubt"
        assert sends() == 1
        with movable_clock() as clock:
            clock.advance(timedelta(hours=2))
            await client.call("act", reply=lost)
    assert sends() == 2


@pytest.mark.parametrize("repeat", ["false", '"auto"'])
async def test_a_gateway_sends_its_own_servers_queued_calls(rig, file, repeat):
    settings = f'tools.refund = {{ key = "order", repeat = {repeat}, approval = true }}'
    async with Proxy(rig.store) as proxy:
        async with talking(rig, settings, **file) as client:
            request_id = (await call(client, "refund", "a", order=1))["_meta"]["onceward/approval"]
        await proxy.aapprove(request_id, by="dana", send=True)
        async with rig.gateway(settings, upstream='id = "another server"', **file) as gateway:
            await gateway._proxy.awork()
            assert "its own gateway" in (await gateway._proxy.aowed())[0].reason
        assert rig.effects() == []
        settings = settings.replace(", approval = true", "")  # It is owed all the same.
        async with talking(rig, settings, **file) as client:
            await until(rig.effects)
            assert kind(await call(client, "refund", "a", order=1)) == "replayed"
        assert await proxy.aowed() == [] and len(rig.effects()) == 1


async def sent_from_queue(rig, file, options="", **arguments):
    """Queue a refund and work three times. Gives the news, and the states of what is still owed."""
    settings = f'tools.refund = {{ key = "order", approval = true{options} }}'
    async with Proxy(rig.store) as proxy:
        async with talking(rig, settings, **file) as client:
            reply = await call(client, "refund", "a", order=1, **arguments)
        await proxy.aapprove(reply["_meta"]["onceward/approval"], by="dana", send=True)
        heard = []
        async with rig.gateway(settings, **file) as gateway:
            for _ in range(3):
                await gateway._proxy.awork(lambda finished: heard.append(finished.status))
            return heard, [each.state for each in await gateway._proxy.aowed()]


@pytest.mark.parametrize("given", [{}, {"cents": 60}])
@pytest.mark.parametrize("options", ["", ', label = "refund:{order}:{cents}"'])
async def test_a_queued_call_has_the_clients_own_arguments(rig, file, given, options):
    await sent_from_queue(rig, file, options, **given)
    assert [arguments for _, arguments in rig.effects()] == [{"order": 1} | given]


async def test_an_ignored_argument_is_not_stored_among_the_clients_own(rig, file):
    ending = await sent_from_queue(rig, file, ', ignore = "customer"', cents=60, customer="s3cret")
    assert ending == (["needs_caller"], ["needs_caller"])
    files = [each for each in rig.folder.glob("record.db*") if each.is_file()]
    assert files and not any(b"s3cret" in each.read_bytes() for each in files)


async def test_a_client_cannot_supply_the_arguments_that_a_worker_sends(rig, file):
    async with talking(rig, "tools.refund.approval = true", **file) as client:
        forged = {"onceward/arguments": '{"order": 2}'}
        assert kind(await call(client, "refund", "a", order=1, **forged)) == "not_sent"


@pytest.mark.parametrize(
    "reply",
    [
        {"error": {"code": -32042, "message": "Log in", "data": {"elicitations": []}}},
        {"result": {"resultType": "input_required", "requestState": "1"}},
    ],
)
async def test_a_queued_call_that_asks_its_client_is_tried_once(rig, file, reply):
    ending = await sent_from_queue(rig, file, reply=json.dumps(reply)[1:-1])
    assert (ending, len(rig.effects())) == ((["needs_caller"], ["needs_caller"]), 1)
