"""A workflow that the tools could never finish starts no run, and one that they can does."""

import itertools
import random
from datetime import timedelta

import pytest

from onceward import Conflict, InvalidEdit, Proxy, Rule, edits, one_of, par, results, seq, step
from onceward.checker.executions import results_of
from onceward.model.workflow import flow as flows

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def proxy(tmp_path):
    with Proxy(tmp_path / "store.db") as proxy:
        yield proxy


def twice(label):
    return seq(step(label, "first"), step(label, "second"))


def start(proxy, id="run", **definition):
    with proxy.run(id, **definition) as run:
        return run


@pytest.mark.parametrize("repeat", [True, "auto"])
def test_a_tool_that_runs_again_cannot_replay_a_step_of_the_workflow_or_of_a_rule(proxy, repeat):
    say = proxy.tool(lambda: None, name="say", repeat=repeat)
    look = proxy.tool(lambda: None, name="look")
    for definition in (
        {"workflow": seq(say, look, say)},
        {"rules": {"more": Rule(left=seq(say, look, say))}},
        {"workflow": say, "rules": {"more": Rule(then=say)}},
    ):
        with pytest.raises(InvalidEdit, match=r"could never finish.*may run again"):
            start(proxy, **definition)
    rules = {"more": Rule(left=look, right=look, then=step(say, "second"))}
    with start(proxy, workflow=say, rules=rules) as run:
        run.merge_join(run.fork_parallel("more"), "more")
        say(), look(), say()
        assert [action.label for action in run.actions()] == ["say", "look", "say"]
        assert run.allowed() == []


@pytest.mark.parametrize(
    ("function", "options", "label"),
    [
        (lambda: None, {}, "tool"),
        (lambda note: None, {"ignore": "note"}, "tool"),
        (lambda id: None, {"label": "pay:{id}"}, "pay:1"),
        (lambda id, cents: None, {"key": "id", "label": "pay:{id}"}, "pay:1"),
        (lambda order: None, {"key": "order.id", "label": "pay:{order.id}"}, "pay:1"),
    ],
)
def test_two_actions_cannot_share_a_label_that_decides_the_request(proxy, function, options, label):
    proxy.tool(function, name="tool", **options)
    with pytest.raises(InvalidEdit, match=r"could never finish.*are one action"):
        start(proxy, workflow=twice(label))
    assert start(proxy, workflow=one_of(*twice(label).parts)).allowed() == [label]


@pytest.mark.parametrize(
    ("function", "options", "label", "calls"),
    [
        (lambda: None, {"repeat": True}, "tool", [(), ()]),
        (lambda *ids: None, {}, "tool", [(1,), (2,)]),
        (lambda id, cents: None, {"label": "pay:{id}"}, "pay:1", [(1, 5), (1, 6)]),
        (lambda id, to: None, {"key": "id", "label": "pay:{to}"}, "pay:L", [(1, "L"), (2, "L")]),
        (lambda a, b: None, {"label": "{a}:{b}"}, "x:y:z", [("x", "y:z"), ("x:y", "z")]),
        (lambda n: None, {"label": "{n:.0f}"}, "1", [(1.1,), (1.2,)]),
    ],
)
def test_they_can_if_it_leaves_room_for_a_second(proxy, function, options, label, calls):
    tool = proxy.tool(function, name="tool", **options)
    with start(proxy, workflow=twice(label)) as run:
        assert [run.call(tool, *each).replayed for each in calls] == [False, False]
        assert run.allowed() == []


@pytest.mark.parametrize("freed", [{"within": timedelta(days=1)}, {"undone_by": "cancel"}])
def test_or_if_the_key_is_freed(proxy, freed):
    proxy.tool(lambda id: None, name="book", key="id", label="book:{id}", **freed)
    assert start(proxy, workflow=twice("book:1")).allowed() == ["book:1"]


def test_exactly_the_workflows_with_such_a_result_are_refused(proxy):
    for name in "ab":
        proxy.tool(lambda: None, name=name)
    chance, names, refused = random.Random(16), itertools.count(), 0

    def leaf():
        return step(chance.choice("ab"), chance.choice([None, None, None, "other"]))

    def workflow(depth):
        kind = chance.choice([seq, par, one_of, one_of, results] if depth else [None])
        if kind is results:
            return results(*([step("a", chance.choice([None, "other"])), leaf()] for _ in "12"))
        return kind(workflow(depth - 1), workflow(chance.randrange(depth))) if kind else leaf()

    for flow in (each for _ in range(80) if not (each := workflow(2)).flaw):
        calls = list(flows.calls(flow))
        listed = [[calls[place] for place in result] for result in results_of(flow)]
        if any(len({c.action for c in r}) > len({c.label for c in r}) for r in listed):
            refused += 1
            with pytest.raises(InvalidEdit, match="could never finish"):
                start(proxy, workflow=flow)
        else:
            start(proxy, f"run {next(names)}", workflow=flow)
    assert min(refused, next(names)) > 10


def test_a_step_that_no_tool_can_fill_draws_a_warning(proxy):
    start(proxy, "with no tools yet", workflow=seq("aprove", "pay"))
    approve = proxy.tool(lambda: None, name="approve")
    proxy.tool(lambda to: None, name="pay", label="pay:{to}")
    start(proxy, "right", workflow=seq(approve, "pay:L"))
    with pytest.warns(UserWarning, match="no registered tool.*'shp', 'aprove', 'pay'. Is it a"):
        start(proxy, workflow=seq("aprove", "pay"), rules={"more": Rule(then="shp")})


@pytest.mark.parametrize("repeat", [True, "auto"])
def test_a_caller_that_cannot_replay_a_restored_step_is_told_who_can(proxy, repeat):
    bought = []
    buy = proxy.tool(lambda item: bought.append(item), name="buy", repeat=repeat)
    with start(proxy, workflow=twice(buy)) as run:
        buy("tea"), buy("milk")
        fork = run.restore_live("start")
        run.merge_join(fork)
        with pytest.raises(Conflict, match=r"next step is a replay.*'tea'.*with fork\.right"):
            buy("tea")
        with pytest.raises(Conflict, match=r"already taken.*'tea'"):
            buy("sugar")
        with fork.right:
            buy("tea"), buy("milk")
        assert run.allowed() == []
    assert bought == ["tea", "milk"]


@pytest.fixture
def hotel(proxy):
    """`book` and `cancel` have plain labels, and `hold` and `drop` show the room in theirs."""
    proxy.tool(lambda room: None, name="book", key="room", undone_by="cancel")
    proxy.tool(lambda room: None, name="cancel", key="room")
    proxy.tool(lambda room: None, name="hold", key="room", undone_by="drop", label="hold:{room}")
    proxy.tool(lambda number: None, name="drop", key="number", label="drop:{number}")
    proxy.tool(lambda: None, name="look")


@pytest.mark.usefixtures("hotel")
@pytest.mark.parametrize(
    "workflow",
    [
        seq("book", "cancel", "book"),
        seq("book", "cancel", "book", "cancel"),
        seq(par("book", "look"), one_of("cancel", "look"), "book"),
        par("look", seq("book", step("cancel", "late"), "book")),
        seq("hold:7", "drop:7", "hold:7"),
        seq("book", results([("look", "cancel")], ["hold:1"]), "book"),
    ],
    ids=repr,
)
def test_one_action_cannot_come_before_and_after_its_undoing(proxy, workflow):
    with pytest.raises(InvalidEdit, match=r"between them undoes it.*'again'"):
        start(proxy, workflow=workflow)


@pytest.mark.usefixtures("hotel")
@pytest.mark.parametrize(
    ("workflow", "calls"),
    [
        (seq("book", "cancel", step("book", "again")), "book:7 cancel:7 book:7"),
        (seq("book", "book", "cancel"), "book:7 book:7 cancel:7"),
        (seq("book", par("cancel", "book")), "book:7 book:7 cancel:7"),
        (one_of(seq("book", "cancel"), seq("cancel", "book")), "book:7 cancel:7"),
        (seq("cancel", "book", "cancel", "book"), "cancel:8 book:7 cancel:8 book:7"),
        (seq("hold:7", "drop:8", "hold:7"), "hold:7 drop:8 hold:7"),
    ],
)
def test_it_can_be_undone_elsewhere_in_the_workflow(proxy, workflow, calls):
    with start(proxy, workflow=workflow) as run:
        for call in calls.split():
            run.call(*call.split(":"))
        assert run.allowed() == []


@pytest.mark.usefixtures("hotel")
@pytest.mark.parametrize("steps", [twice("look"), seq("cancel", "book")], ids=repr)
def test_extend_refuses_the_rules_that_a_start_does(proxy, steps):
    rules = {"more": Rule(then=steps)}
    with pytest.raises(InvalidEdit, match="could never finish"):
        start(proxy, workflow="book", rules=rules)
    run = start(proxy, workflow="book")
    assert "could never finish" in run.check(edits.Extend(rules=rules)).reason
    with pytest.raises(InvalidEdit, match="could never finish"):
        run.extend(rules=rules)


@pytest.mark.usefixtures("hotel")
@pytest.mark.parametrize(("label", "said"), [("lok", "no registered tool"), ("hold:*", "as it st")])
def test_extend_warns_as_a_start_does(proxy, label, said):
    with pytest.warns(UserWarning, match=said):
        start(proxy).extend(rules={"more": Rule(then=label)})
