"""What can be a tool, what the decorator keeps, and tools that call tools."""

import asyncio
import functools
import inspect
import pickle
import re
import sys
import typing
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

import onceward
from onceward import Denied, InDoubt, NotSent, OncewardError, ToolFailed, idempotency_key, seq
from tests.api.shop import LAPTOP, PAY_ONCE, program, statuses


def test_the_decorator_keeps_the_signature_the_docstring_and_the_kind(ashop):
    def now(order: str, *, cents: int = 1) -> list[str]:
        """Pay."""

    async def later(order: "str") -> None:
        """Pay later."""

    for function, tool in (now, ashop.proxy.tool(now)), (later, ashop.proxy.tool()(later)):
        for look in inspect.signature, typing.get_type_hints, inspect.getdoc:
            assert look(tool) == look(function)
        assert inspect.iscoroutinefunction(tool) == (function is later)
        assert ashop.proxy.tools[function.__name__] is tool


TYPED = """
from onceward import Proxy

proxy = Proxy("store.db")

@proxy.tool
def now(order: str) -> int: return 1

@proxy.tool(key="order")
async def later(order: str, cents: int = 0) -> bytes: return b""

proxy.tool(kye="order")  # type: ignore[call-overload]

@proxy.once(key="order")
def refund(order: str) -> int: return 1

@proxy.when_meant
def say(text: str) -> None: ...

@proxy.every_time(key="cup")
async def brew(cup: int) -> int: return cup

proxy.once()  # type: ignore[call-overload]
proxy.once(key="order", repeat=True)  # type: ignore[call-overload]
proxy.when_meant(shared=True)  # type: ignore[call-overload]

class Bank:
    @proxy.tool
    def pay(self, cents: int) -> str: return ""

reveal_type(now)  # def (order: str) -> int
reveal_type(refund)  # def (order: str) -> int
reveal_type(say)  # def (text: str)
reveal_type(brew)  # def (cup: int) -> Coroutine[Any, Any, int]
reveal_type(Bank().pay)  # def (cents: int) -> str
reveal_type(proxy.tool(len, name="size")("a"))  # int

with proxy.run("run") as run:
    reveal_type(run.checkpoint())  # Checkpoint
    reveal_type(run.fork_choice(name="f").left.fork_parallel())  # Fork[Run]
    reveal_type(run.forks())  # dict[str, Fork[Run]]
    fork = run.fork_choice()
    run.merge_select(fork, fork.left, consent=True)
    run.restore(1)  # type: ignore[arg-type]

async def main() -> None:
    async with proxy.run("run", workflow=now) as run:
        reveal_type(await later("42"))  # bytes
        reveal_type((await run.call(later, "42")).value)  # bytes
        reveal_type(await run.restore_live("start"))  # Fork[AsyncRun]
        await later(42)  # type: ignore[arg-type]
"""


def test_a_type_checker_sees_the_users_types(tmp_path):
    (tmp_path / "user.py").write_text(TYPED)
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\nstrict = True\nfollow_imports = silent\nfollow_imports_for_stubs = True\n"
        "[mypy-pydantic.*,pydantic_core.*,cryptography.*,psycopg.*,structlog.*]\n"
        "follow_imports = skip\n"
    )
    done = program(tmp_path, "from mypy.main import main; main()", "user.py")
    assert done.returncode == 0, done.stdout + done.stderr
    revealed = re.findall(r'Revealed type is "(.*)"', re.sub(r"\w+\.(?=\w)", "", done.stdout))
    assert revealed == re.findall(r"reveal_type.*  # (.*)", TYPED)


def test_a_generator_or_a_second_tool_of_one_name_is_refused(ashop):
    def lines():
        yield ""

    async def events():
        yield ""

    for generator in lines, events, functools.partial(lines):
        with pytest.raises(TypeError, match="generator"):
            ashop.proxy.tool(generator)
    ashop.simple("pay")
    with pytest.raises(ValueError, match="already has a tool named 'pay'"):
        ashop.payer()
    assert list(ashop.proxy.tools) == ["pay"]


@pytest.mark.parametrize(
    "options",
    [
        {"key": "ordre"},
        {"ignore": "order"},
        {"label": "pay:{shop}"},
        {"repeat": 2},
        {"idempotent": 3600},
        {"idempotent": timedelta(-1)},
        {"reconcile": "ask"},
        {"not_sent": OSError()},
        {"wait": -1},
        {"retries": 3},
    ],
    ids=str,
)
def test_a_bad_option_is_refused_by_name(ashop, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        ashop.payer(**options)


async def test_arguments_that_do_not_fit_authorize_nothing(shop):
    pay = shop.payer()
    async with shop.run() as run:
        with pytest.raises(TypeError, match="supplier"):
            await pay("42")
        assert await run.actions() == []


async def test_methods_are_tools_whose_instance_is_no_part_of_the_request(ashop):
    tool = ashop.proxy.tool

    class Bank:
        @tool(key="order", reconcile=lambda self, order: type(self).__name__)
        async def pay(self, order: str) -> str:
            return ashop.act("pay")

        @tool
        @classmethod
        def open(cls, name: str) -> str:
            return ashop.act("open")

        @staticmethod
        @tool
        def rate(name: str) -> str:
            return ashop.act("rate")

        def close(self) -> str:
            return ashop.act("close")

    close = tool(Bank().close)
    async with ashop.run() as run:
        ashop.then(OSError())
        with pytest.raises(OSError):
            await Bank().pay("42")
        assert await Bank().pay("42") == (await run.call(Bank().pay, "42")).value == "Bank"
        for _ in range(2):
            Bank.open("a"), Bank().rate("a"), close()
    assert ashop.effects == ["pay", "open", "rate", "close"]


def test_an_async_function_behind_a_plain_decorator_is_still_governed(ashop):
    def behind(finish, name):
        async def pay() -> str:
            await asyncio.sleep(0)
            return ashop.act(name)

        return ashop.proxy.tool(functools.wraps(pay)(lambda: finish(pay())), name=name)

    passes_on, runs_it = behind(lambda work: work, "a"), behind(asyncio.run, "b")

    async def twice():
        return await passes_on(), await passes_on()

    with ashop.proxy.run("run"):
        assert asyncio.run(twice()) == ("a #1", "a #1")
        assert runs_it() == runs_it() == "b #2"


async def test_a_sync_tool_that_raises_stop_iteration_does_not_hang_an_async_caller(ashop):
    first = ashop.proxy.tool(lambda: next(iter([])), name="first")
    async with ashop.run() as run:
        with pytest.raises(RuntimeError, match="StopIteration"):
            await asyncio.wait_for(run.call(first), 10)
        assert await statuses(run) == ["in_doubt"]


async def test_an_inner_tool_has_its_own_action_and_key(stored):
    inner = stored.tool(lambda: idempotency_key(), name="inner")

    @stored.proxy.tool
    async def outer() -> list[str]:
        return [idempotency_key(), await inner(), idempotency_key()]

    async with stored.run() as run:
        keys = await outer()
        assert [each.idempotency_key for each in await run.actions()] == keys[:2]
    assert keys[0] == keys[2] != keys[1]


@pytest.mark.parametrize("way", ["directly", "in a task", "in a bare thread"])
async def test_not_sent_from_an_inner_tool_leaves_the_outer_in_doubt(ashop, way):
    inner = ashop.simple("inner")

    @ashop.proxy.tool
    async def outer() -> None:
        ashop.act("outer")
        if way == "in a bare thread":
            with ThreadPoolExecutor() as pool:
                pool.submit(run.as_sync().call, inner).result()
        await (inner() if way == "directly" else asyncio.create_task(inner()))

    ashop.then(None, NotSent())
    async with ashop.run() as run:
        for error in NotSent, InDoubt:
            with pytest.raises(error):
                await outer()
        assert await statuses(run) == ["in_doubt", "unsent"]
    assert ashop.effects == ["outer"]


async def test_replaying_the_outer_tool_counts_as_seeing_what_it_called(ashop):
    email = ashop.simple("email")

    @ashop.proxy.tool
    async def welcome() -> str:
        return await email("welcome")

    async with ashop.run() as run:
        await welcome()
        await run.restore("start")
        await welcome()
        await email("goodbye")
    assert ashop.effects == ["email welcome", "email goodbye"]


async def test_a_tool_that_would_wait_for_itself_is_told_at_once(ashop):
    after = ashop.simple("after")

    @ashop.proxy.tool
    async def first() -> None:
        with pytest.raises(InDoubt, match="still running"):
            await first()
        with pytest.raises(Denied, match="must follow first"):
            await after()

    async with ashop.run(workflow=seq(first, after)):
        await asyncio.wait_for(first(), 10)
        await after()


async def test_every_error_is_a_onceward_error_and_survives_pickling(ashop):
    approve, pay, ship = ashop.laptop()
    email = ashop.simple("email")
    async with ashop.run(workflow=LAPTOP, policy=PAY_ONCE) as run:
        stale = await run.check(onceward.edits.ForkChoice())
        await approve()
        await pay("42", "R")
        errors = [await ashop.doubt(email), NotSent("a"), ToolFailed("b")]
        errors += onceward.StoreError("c"), onceward.TooLarge("d")
        errors.append(onceward.NeedsApproval("e", request_id="f"))
        errors.append(onceward.Held("g", action=errors[0].action))
        ashop.then(ToolFailed("lost"))
        for refused in (
            *(pay("42", "L"), pay("43", "X"), email("reworded"), ship(), ship("elsewhere")),
            *(run.restore("start"), run.restore("nowhere"), run.commit(stale)),
        ):
            with pytest.raises(OncewardError) as raised:
                await refused
            errors.append(raised.value)
    public = [getattr(onceward, name) for name in onceward.__all__]
    kinds = {each for each in public if isinstance(each, type) and issubclass(each, Exception)}
    assert {type(error) for error in errors} == kinds - {OncewardError}
    for error in errors:
        copy = pickle.loads(pickle.dumps(error))
        assert (type(copy), str(copy)) == (type(error), str(error))
        for name, field in vars(error).items():  # An error inside a field equals only itself.
            assert getattr(copy, name) == field or repr(getattr(copy, name)) == repr(field)


async def test_a_run_that_a_tool_leaves_open_does_not_capture_its_caller(shop):
    def pages():
        with shop.proxy.run("catalogue"):
            yield from (1, 2)

    cursor, pay = pages(), shop.simple("pay")
    next_page = shop.tool(lambda: next(cursor), name="next_page")
    async with shop.run("order"):
        await pay(), await next_page(), await pay()
        assert shop.proxy.current_run().id == "order"
    assert shop.effects == ["pay"]


def test_a_tools_task_comes_from_the_loops_factory(ashop):
    made = []

    def factory(loop, coroutine, **options):
        eager = {"eager_start": True} if sys.version_info >= (3, 12) else {}
        made.append(asyncio.Task(coroutine, loop=loop, **options, **eager))
        return made[-1]

    @ashop.proxy.tool
    async def was_made() -> bool:
        await asyncio.sleep(0)
        return asyncio.current_task() in made

    async def main():
        asyncio.get_running_loop().set_task_factory(factory)
        async with ashop.run():
            return await was_made()

    assert asyncio.run(main())


def test_a_task_factory_sees_the_caller_as_the_current_task(ashop):
    pay, parents = ashop.simple("pay"), []

    def factory(loop, coroutine, **options):
        parents.append(asyncio.current_task(loop))
        return asyncio.Task(coroutine, loop=loop, **options)

    async def main():
        asyncio.get_running_loop().set_task_factory(factory)
        async with ashop.run():
            await pay()
        assert parents == [asyncio.current_task()]

    asyncio.run(main())


def test_a_call_whose_task_cannot_be_made_is_left_unsent(ashop):
    pay = ashop.simple("pay")

    def factory(loop, coroutine, **options):
        coroutine.close()
        raise RuntimeError("no more tasks")

    async def main():
        async with ashop.run():
            asyncio.get_running_loop().set_task_factory(factory)
            with pytest.raises(RuntimeError, match="no more tasks"):
                await pay()
            asyncio.get_running_loop().set_task_factory(None)
            assert ashop.effects == []
            return await pay()

    assert asyncio.run(main()) == "pay #1"
