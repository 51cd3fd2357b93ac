"""Random conversations through every adapter, against a plain model of the table.

They double calls, make them in parallel, meet errors, and are rewound, restarted, trimmed and
summarised. Each tool's runs are counted outside the proxy, so both a lost and a repeated one show.

A framework joins with a class in tests/adapters/drivers/, named in `DRIVERS`:

    __init__(functions, proxy)   one conversation-serving agent, whose run is always the same
    async say(point, text, turns) -> (point, replies)
        Goes on from `point`, which is None for an empty history and may be any that `say` gave
        earlier. The user says `text`, the model makes each turn's `(name, arguments)` calls with
        fresh ids, and then answers in words. `replies` has the text of each result, in order.
    trim(point, exchanges) -> point    optional: keeps only that many of the latest `say`s
    summarise(point) -> point          optional: replaces the history by one user message
    remembers = True    if the adapter can tell a summary from a restart
    hides_users = True  if it cannot tell whether the run has met a user's message before
    counts_users = True if it cannot read the user's messages at all, and so numbers them
    counts_anew = True  if `repeat=True` takes a history in other words for a new request, so
                        the coffee is left out

A driver in `WITHOUT_HISTORY` cannot tell a rewind, a trim or a summary, so it has no points. It has
`async serve(request, turns) -> replies`, and an earlier request's name stands for a retry of it.
"""

import importlib
import os
import random
from collections import Counter

import pytest

from onceward import NotSent, ToolFailed
from tests.adapters.table import KINDS, Mind, Table

DRIVERS = [
    "adk.Sessions",
    "adk.Streamed",
    "agent_framework.Local",
    "agent_framework.Responses",
    "agent_framework.Streamed",
    "agent_framework.Thread",
    "anthropic.AsyncRunner",
    "anthropic.Messages",
    "anthropic.Runner",
    "langchain.Listed",
    "langchain.Node",
    "langchain.Saved",
    "langchain.Summarised",
    "langchain.Summarising",
    "openai.Chat",
    "openai.Linked",
    "openai.Responses",
    "openai_agents.Approved",
    "openai_agents.Filtered",
    "openai_agents.Linked",
    "openai_agents.Listed",
    "pydantic_ai.Plain",
    "pydantic_ai.Structured",
]
WITHOUT_HISTORY = ["generic.Code", "generic.LlamaIndex", "generic.Options"]
WITH_NAMES = ["langchain.Node", "langchain.Saved", "openai.Chat", "openai.Linked"]
"""Drivers that also take an adapter's options, and so `turn`."""
SEEDS = range(int(os.environ.get("ONCEWARD_CONVERSATIONS", "2")))
EXCHANGES = 16

pytestmark = pytest.mark.filterwarnings("ignore:a model called")


def shop(proxy, ran):
    @proxy.tool(repeat=True)
    def connect() -> None:
        raise NotSent("no route")

    def act(tool, arguments):
        ran.append((tool, arguments))
        text = arguments.get("text")
        if text == "invalid":
            raise NotSent("that is not valid")
        if text == "declined":
            raise ToolFailed("declined")
        if text == "timeout":
            connect()  # Its error says nothing of this tool, which is left in doubt.
        return "Error: too many requests" if text == "rejected" else f"receipt {len(ran)}"

    def is_error(text):
        return text.startswith("Error")

    @proxy.tool(key="ticket", repeat="auto", not_sent_result=is_error)
    def set_status(ticket: int, text: str) -> str:
        """Set a ticket's status."""
        return act("set_status", {"ticket": ticket, "text": text})

    @proxy.tool(repeat="auto", not_sent_result=is_error)
    def send(text: str) -> str:
        """Send a message."""
        return act("send", {"text": text})

    @proxy.tool(repeat=True)
    def buy() -> str:
        """Buy a coffee."""
        return act("buy", {})

    @proxy.tool(key="order", not_sent_result=is_error)
    def pay(order: int, text: str) -> str:
        """Pay for an order."""
        return act("pay", {"order": order, "text": text})

    def look() -> str:
        """Look around."""
        return "nothing"

    return [set_status, send, buy, pay, look]


def any_call(pick, driver):
    text = pick(["a", "b", "c"] * 8 + ["invalid", "rejected", "declined"] * 2 + ["timeout"])
    return pick(
        [("set_status", {"ticket": pick([1, 1, 2]), "text": text})] * 4
        + [("send", {"text": text})] * 3
        + [("look" if getattr(driver, "counts_anew", False) else "buy", {})]
        + [("pay", {"order": pick([1, 2, 3]), "text": text}), ("look", {})]
    )


def exchange(pick, table, mind, driver):
    """A script, and what the table expects. Parallel calls are those whose order cannot matter."""
    turns, expected = [], []
    for left in reversed(range(pick([0, 1, 1, 2, 3, 4]))):
        first = pick([any_call(pick, driver)] * 3 + [turn[0] for turn in turns[-2:]])
        calls, other = [first], any_call(pick, driver)
        if pick([False] * 5 + [True]) and first[1].get("text", "a") in ("a", "b", "c"):
            calls += [first] * table.can_tell_a_double(mind, *first)
        elif (
            not left
            and other[0] != first[0]
            and not any(table.doubles(mind, *c) for c in (first, other))
        ):
            calls.append(other)
        turns.append(calls)
        expected.append(Counter(table.turn(mind, calls)))
    return turns, expected


def kind_of(reply):
    if reply.startswith("Outcome unknown"):
        return "doubt"
    if "not run again" in reply or "Not run" in reply:
        return "replayed"
    return "refused" if reply.startswith("Refused") else "ran"


def driver_for(name, proxy, ran, **options):
    module, _, kind = name.partition(".")
    drivers = importlib.import_module(f"tests.adapters.drivers.{module}")
    return getattr(drivers, kind)(shop(proxy, ran), proxy, **options)


def check(turns, replies, expected, table, ran, story):
    got = iter(replies)
    kinds = [Counter(kind_of(next(got)) for _ in turn) for turn in turns]
    assert kinds == expected, (story, replies)
    wanted, counted = Counter(map(repr, table.ran)), Counter(map(repr, ran))
    assert (wanted - counted, counted - wanted) == ({}, {}), story


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", DRIVERS)
async def test_no_call_is_lost_or_repeated(name, seed, proxy):
    ran, table, pick = [], Table(), random.Random(f"{name} {seed}").choice
    driver = driver_for(name, proxy, ran)
    moves = ["go on"] * 6 + ["rewind", "restart", "new process"]
    moves += [move for move in ("trim", "summarise") if hasattr(driver, move)]
    # Each with how many exchanges back its latest governed call is, or 0 if it has none.
    points, story = [(None, Mind(), 0)], []

    for number in range(EXCHANGES):
        move = pick(moves)
        point, mind, back = {"rewind": pick(points), "restart": points[0]}.get(move, points[-1])
        mind = mind.copy()
        if move == "new process":
            await proxy.aclose()
        elif move == "trim" and back:
            point = driver.trim(point, back)
        elif move == "summarise" and point is not None:
            point = driver.summarise(point)
            mind, back = mind if getattr(driver, "remembers", False) else Mind(), 0

        text = f"request {number}"
        if not getattr(driver, "hides_users", False):
            text = pick([text, "yes", "go on"])
        if getattr(driver, "counts_users", False):
            table.unread_user(mind)
        else:
            table.user(mind, text)
        turns, expected = exchange(pick, table, mind, driver)
        story.append((move, text, turns))
        point, replies = await driver.say(point, text, turns)
        check(turns, replies, expected, table, ran, story)
        governed = any(tool in KINDS for turn in turns for tool, _ in turn)
        points.append((point, mind, 1 if governed else back and back + 1))


@pytest.mark.filterwarnings("ignore:Function .* has decorators", "ignore::DeprecationWarning")
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", WITHOUT_HISTORY)
async def test_no_call_of_a_named_request_is_lost_or_repeated(name, seed, proxy):
    ran, table, pick = [], Table(), random.Random(f"{name} {seed}").choice
    driver, made_under, story = driver_for(name, proxy, ran), {}, []

    for number in range(EXCHANGES):
        request = pick([f"request {number}"] * 2 + list(made_under)[-2:])
        if pick([False] * 7 + [True]):
            await proxy.aclose()
        earlier = set(table.actions)
        mind = Mind(seen=earlier - made_under.setdefault(request, set()), last_success=-1)
        turns, expected = exchange(pick, table, mind, driver)
        made_under[request] |= set(table.actions) - earlier
        story.append((request, turns))
        check(turns, await driver.serve(request, turns), expected, table, ran, story)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", WITH_NAMES)
async def test_a_name_decides_although_the_history_is_kept(name, seed, proxy):
    ran, table, pick = [], Table(), random.Random(f"{name} {seed}").choice
    driver = driver_for(name, proxy, ran, turn=lambda _: request)
    point, made_under, story = None, {}, []

    for number in range(EXCHANGES):
        request = pick([f"request {number}"] * 2 + list(made_under)[-2:])
        earlier = set(table.actions)
        mind = Mind(seen=earlier - made_under.setdefault(request, set()))
        turns, expected = exchange(pick, table, mind, driver)
        made_under[request] |= set(table.actions) - earlier
        story.append((request, turns))
        point, replies = await driver.say(pick([point] * 4 + [None]), request, turns)
        check(turns, replies, expected, table, ran, story)
