"""A tool, a proxy or a job that is pickled works in another process."""

import copy
import functools
import inspect
import pickle
import textwrap

import pytest

from onceward import Proxy
from tests.api.shop import program

pytest.importorskip("cloudpickle")

TOOLS = """
    from __future__ import annotations
    import asyncio, pickle, subprocess, sys, threading
    from decimal import Decimal
    from onceward import InDoubt, Proxy

    def page(notice):
        print(notice.kind)

    proxy, lock = Proxy("store.db", on_event=page), threading.Lock()

    @proxy.tool
    def pay(amount: Decimal, parts: int = 1) -> Decimal:
        print("effect")
        return pay(amount * 2, parts - 1) if parts > 1 else amount

    @proxy.tool(reconcile=lambda: "found")
    async def ship() -> str:
        raise TimeoutError

    @proxy.tool
    def unrelated() -> bool:
        return lock.locked()

    def elsewhere(dumps, work, *parts):
        code = "import pickle, sys; w, *p = map(pickle.loads, pickle.load(sys.stdin.buffer)); w(*p)"
        blobs = pickle.dumps([dumps(each) for each in (work, *parts)])
        sys.stdout.flush()
        subprocess.run([sys.executable, "-c", code], input=blobs, check=True)

    def job():
        with proxy.run("r"):
            print(repr(pay(Decimal(2), 2)))

    def given(proxy, pay):
        with proxy.run("r") as run:
            print(repr(pay(2, 2)), run.call(pay, 2, 2).replayed, run.call("pay", 2, 2).replayed)

    def recovers(proxy):
        async def main():
            async with proxy, proxy.run("r") as run:
                try:
                    await run.call("ship")
                except TimeoutError:
                    left = await proxy.arecover()
                return left, (await run.call("ship")).value

        print(*asyncio.run(main()))
    """
USE = """
    elsewhere(dumps, job)
    job()
    elsewhere(dumps, given, proxy, pay)
    elsewhere(dumps, recovers, proxy)
    """


@pytest.mark.parametrize("how", ["by value", "by name"])
def test_every_worker_shares_the_record_and_the_declarations(tmp_path, how):
    if how == "by value":
        start = TOOLS + "from cloudpickle import dumps\n"
    else:
        (tmp_path / "tools.py").write_text(textwrap.dedent(TOOLS))
        start = "    from tools import *\n    from pickle import dumps\n"
    done, four = program(tmp_path, start + USE), "Decimal('4')"
    assert (done.returncode, done.stdout.splitlines()) == (
        0,
        ["effect", "effect", four, four, f"{four} True True", "in_doubt", "[] found"],
    ), done.stderr


def test_a_copy_in_the_same_process_serves_the_originals_tools(ashop):
    pay = ashop.proxy.tool(ashop.act, name="pay")
    with pickle.loads(pickle.dumps(ashop.proxy)) as copied, copied.run("run"):
        assert pay("a") == pay("a") == "a #1"
    assert copy.deepcopy(ashop.proxy) is ashop.proxy


class Till:
    def pay(self, order: str) -> object:
        print("effect")
        return order

    __call__ = pay


@pytest.mark.parametrize("pickler", ["pickle", "cloudpickle"])
@pytest.mark.parametrize("kind", ["method", "partial", "object"])
def test_a_tool_with_no_name_to_be_found_by_still_pickles(ashop, capsys, kind, pickler):
    dumps, till = pytest.importorskip(pickler).dumps, Till()
    bare = {"method": till.pay, "partial": functools.partial(Till.pay, till), "object": till}[kind]
    till.tool = ashop.proxy.once(key="order", name="pay")(bare)
    proxy, copied = pickle.loads(dumps(pickle.loads(dumps((ashop.proxy, till.tool)))))
    with proxy, proxy.run("run") as run:
        assert copied("1") == "1" and run.call("pay", "1").replayed
    with ashop.proxy.run("run"):
        assert till.tool("1") == "1"
    assert capsys.readouterr().out == "effect\n"
    for each in till.tool, copied:
        assert inspect.isfunction(each) and not inspect.iscoroutinefunction(each)
        assert inspect.ismethod(type("Holder", (), {"method": each})().method)


class Counter:
    def pay(self, order: str) -> str:
        return f"paid {order}"


def test_a_method_that_is_governed_in_place_pickles(tmp_path):
    with Proxy(tmp_path / "store.db") as proxy:
        counter = Counter()
        counter.pay = proxy.once(key="order")(counter.pay)
        copied, pay = pickle.loads(pickle.dumps((proxy, counter.pay)))
        with copied.run("r"):
            assert pay("A") == "paid A"
