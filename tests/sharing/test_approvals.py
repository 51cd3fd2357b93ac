"""A person's approval of one exact request."""

import pickle
from dataclasses import make_dataclass
from datetime import timedelta

import pytest

from onceward import Authority, Denied, NeedsApproval, NotSent, budget
from tests.sharing.desk import Desk
from tests.store.journals import eventually

DAY = timedelta(days=1)


def asked(desk, run, tool, *args, **options):
    with pytest.raises(NeedsApproval, match="person has been asked") as need:
        desk.call(run, tool, *args, **options)
    return need.value.request_id


def test_an_approval_is_for_exactly_that_request_in_that_run(stored):
    refund = stored.tool(approval=lambda cents: cents > 500)
    stored.call("chat", refund, "small")
    request = asked(stored, "chat", refund, "A\u202e", 900)
    assert asked(stored, "chat", refund, "A\u202e", 900) == request
    person = stored.another().proxy
    (waiting,) = person.approvals()
    assert (waiting.request_id, waiting.run_id) == (request, "chat")
    assert waiting.arguments == {"order": "A\u202e", "cents": 900, "customer": "ann"}
    assert waiting.text == r"refund(cents=900, customer='ann', order='A\u202e')"
    person.approve(request, by="dana")
    assert person.approvals() == []
    others = (
        asked(stored, "chat", refund, "A\u202e", 901),
        asked(stored, "2", refund, "A\u202e", 900),
    )
    assert tuple(each.request_id for each in person.approvals()) == others
    with stored.proxy.run("chat") as run:
        receipt = refund("A\u202e", 900)
        run.restore("start")
        assert refund("A\u202e", 900) == receipt
    assert tuple(each.request_id for each in person.approvals()) == others[1:]  # Its key is used.
    assert len(stored.effects) == 2


@pytest.mark.parametrize(
    "large",
    [
        lambda order, cents, customer: cents > 5,
        lambda customer, cents: cents > 5 and customer == "ann",
        lambda **named: named["cents"] > 5,
        lambda o, c, _: c > 5,
        lambda *every: every[1] > 5,
    ],
)
def test_the_predicate_may_be_written_in_any_plain_way(desk, large):
    refund = desk.tool(approval=large)
    desk.call("chat", refund, "A", cents=5)
    asked(desk, "chat", refund, "B")


def test_an_approval_is_spent_once_whatever_the_branch(desk):
    coffee = desk.tool("coffee", key=None, repeat=True, approval=True)
    desk.proxy.approve(asked(desk, "chat", coffee, "A"), by="dana")
    with desk.proxy.run("chat") as run:
        fork = run.fork_parallel()
        for arm in fork.left, fork.right:
            with arm:
                coffee("A")
                with pytest.raises(NeedsApproval):
                    coffee("A")
    assert len(desk.effects) == len(desk.proxy.approvals()) == 1


def test_an_unsent_call_keeps_its_approval_and_a_correction_asks_anew(desk):
    refund = desk.tool(approval=True)
    desk.proxy.approve(asked(desk, "chat", refund, "A", 5), by="dana")
    desk.script = [NotSent()]
    with pytest.raises(NotSent):
        desk.call("chat", refund, "A", 5)
    asked(desk, "chat", refund, "A", 500)
    desk.call("chat", refund, "A", 5)
    assert desk.effects == [("refund", "A", 5)]


def test_an_unsent_call_asks_anew_once_its_approval_has_lapsed(desk, clock):
    refund = desk.tool(approval=True)
    desk.proxy.approve(asked(desk, "chat", refund, "A"), by="dana")
    desk.script = [NotSent()]
    with pytest.raises(NotSent):
        desk.call("chat", refund, "A")
    clock.advance(DAY)
    again = asked(desk, "chat", refund, "A")
    assert not desk.effects
    desk.proxy.approve(again, by="dana")
    desk.call("chat", refund, "A")
    assert desk.effects == [("refund", "A", 100)]


def test_the_person_can_tell_apart_classes_with_the_same_fields(desk):
    credit, debit = (make_dataclass(name, ["cents"]) for name in ("Credit", "Debit"))

    @desk.proxy.tool(approval=True)
    def post(entries: list[credit | debit], notes: dict): ...

    for kind in credit, debit:
        asked(desk, "chat", post, [kind(5)], {"to": {"b", "a\u202e"}})
    assert [each.text for each in desk.proxy.approvals()] == [
        f"post(entries=[{name}(cents=5)], notes={{'to': {{'a\\u202e', 'b'}}}})"
        for name in ("Credit", "Debit")
    ]


def test_answers_lapse(desk, clock):
    refund = desk.tool(approval=True)
    first = asked(desk, "chat", refund, "A")
    desk.proxy.approve(first, by="dana")
    desk.proxy.approve(asked(desk, "chat", refund, "B"), by="dana", valid_for=3 * DAY)
    desk.proxy.reject(asked(desk, "chat", refund, "C"), by="dana", reason="refund half")
    with pytest.raises(Denied, match=r"dana rejected it: .refund half") as denial:
        desk.call("chat", refund, "C")
    assert not isinstance(denial.value, NeedsApproval)
    clock.advance(DAY)
    assert asked(desk, "chat", refund, "A") != first
    asked(desk, "chat", refund, "C")
    desk.call("chat", refund, "B")


async def test_a_request_is_answered_once(desk):
    async def needs_it(order):
        return True

    request = asked(desk, "chat", desk.tool(approval=needs_it), "A")
    assert len(await desk.proxy.aapprovals()) == 1
    await desk.proxy.areject(request, by="dana", reason="no")
    with pytest.raises(Denied, match="dana has rejected it"):
        await desk.proxy.aapprove(request, by="eve")
    for unknown in "0" * 16, "../key", "\0", "":
        with pytest.raises(Denied, match="no request for approval"):
            desk.proxy.approve(unknown, by="eve")


def test_nobody_is_asked_about_a_call_that_would_be_refused_or_replayed(desk):
    refund = desk.tool(approval=lambda cents: cents > 5, shared=True)
    policy = budget(50, "cents", refund)
    with pytest.raises(Denied, match="has 50 left"):
        desk.call("chat", refund, "A", 51, policy=policy)
    with pytest.raises(Denied, match="approval function raised TypeError"):
        desk.call("free", refund, "A", None)
    desk.proxy.approve(asked(desk, "chat", refund, "A", 50), by="dana")
    assert desk.call("chat", refund, "A", 50) == desk.call("2", refund, "A", 50, policy=policy)
    assert desk.proxy.approvals() == []


def test_with_an_authority_an_approval_is_its_signature(desk, tmp_path):
    school, stranger = Authority.generate("school"), Authority.generate("school")
    refund = desk.tool(approval=True)
    with desk.proxy.run("chat", authority=school.public()):
        requests = [asked(desk, "chat", refund, order) for order in "AB"]
    for by in "school", school.public(), stranger:
        with pytest.raises(Denied, match="private key"):
            desk.proxy.approve(requests[0], by=by)
    desk.proxy.approve(requests[0], by=school)
    school.save(tmp_path / "school.key")
    desk.command("approve", requests[1], "--by", "school", code=1)
    desk.command("approve", requests[1], "--key", tmp_path / "school.key")
    assert [desk.call("chat", refund, order) for order in "AB"] == ["refund A #1", "refund B #2"]


def test_the_host_hears_of_each_request_once(tmp_path):
    events = []
    desk = Desk(tmp_path / "store.db", on_event=events.append)
    refund = desk.tool(approval=True)
    requests = [asked(desk, "chat", refund, order) for order in "AAB"]
    eventually(lambda: len(events) >= 2)
    desk.close()
    assert [(each.kind, each.request_id) for each in events] == [
        ("approval", request) for request in requests[1:]
    ]


def test_the_commands(stored, tmp_path):
    refund = stored.tool(approval=True)
    long = "x" * 5000 + "\x1b"
    first, second = (asked(stored, "chat", refund, order) for order in (long, "B"))
    assert "x" * 5000 + r"\x1b" in stored.command("approvals", code=1).stdout
    assert [e["request"] for e in stored.json("approvals", code=1)["approvals"]] == [first, second]
    assert "waits for approval" in stored.command("prune", "--older-than", "0s", "--yes").stdout
    stored.command("approve", first, "--by", "dana", "--valid-for", "0s", code=2)
    stored.command("approve", first, "--by", "dana", "--valid-for", "2h")
    stored.command("reject", first, "--by", "eve", code=1)
    stored.command("reject", second, "--by", "eve", "--reason", "<b>fraud</b>")
    assert "Nothing waits" in stored.command("approvals").stdout
    stored.call("chat", refund, long)
    shown = stored.command("show", "chat").stdout
    assert "approved and used (by dana)" in shown
    assert "rejected (by eve): <b>fraud</b>" in shown
    stored.command("page", "chat", "-o", tmp_path / "run.html")
    assert "&lt;b&gt;fraud" in (tmp_path / "run.html").read_text()


def test_the_error_crosses_a_process_boundary():
    error = pickle.loads(pickle.dumps(NeedsApproval("wait", request_id="ab")))
    assert (str(error), error.request_id, error.allowed) == ("wait", "ab", [])


async def test_an_async_tool_with_an_async_predicate(desk):
    async def is_large(cents):
        return cents > 5

    @desk.proxy.tool(key="order", shared=True, approval=is_large)
    async def refund(order: str, cents: int) -> int:
        return cents

    async with desk.proxy.run("chat"):
        assert await refund("A", 5) == 5
        with pytest.raises(NeedsApproval) as need:
            await refund("B", 6)
        approved = await desk.proxy.aapprove(need.value.request_id, by="dana")
        assert (approved.arguments["order"], await refund("B", 6)) == ("B", 6)
