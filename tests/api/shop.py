"""A proxy, some tools and a list of their effects, driven through the async or the sync API."""

import asyncio
import contextlib
import functools
import inspect
import subprocess
import sys
import textwrap
import threading
import time

import pytest

from onceward import (
    InDoubt,
    NotSent,
    Proxy,
    Run,
    ToolFailed,
    at_most,
    before,
    exclusive,
    one_of,
    seq,
)

LAPTOP = seq("approve", one_of(seq("pay:L", "ship"), seq("pay:R", "ship")))
PAY_ONCE = [before("approve", "pay:*"), at_most(1, "pay:*")]
ONE_SUPPLIER = exclusive("pay:*")
PATIENCE_SECONDS = 20
NO_EFFECT = (NotSent, ToolFailed, ConnectionRefusedError)


def _awaitable(blocking):
    @functools.wraps(blocking)
    async def awaitable(*args, **kwargs):
        return blocking(*args, **kwargs)

    return awaitable


class _AwaitedRun(Run):
    """The blocking methods behind `await`, so that one test body serves both kinds."""


for _name, _method in list(vars(Run).items()):
    if inspect.isfunction(_method):
        setattr(_AwaitedRun, _name, _awaitable(_method))


class Shop:
    """`effects` lists what the world saw. `then(x)` makes the next body raise or return `x`."""

    def __init__(self, location, sync=False, effects=None):
        self.location, self.sync = location, sync
        self.proxy = Proxy(location)
        self.effects = [] if effects is None else effects
        self._script = []
        self._others = []

    def then(self, *endings):
        self._script += endings

    def act(self, effect):
        """An error named in `NO_EFFECT` comes instead of the effect, and any other after it."""
        ending = self._script.pop(0) if self._script else None
        if not isinstance(ending, NO_EFFECT):
            self.effects.append(effect)
        if isinstance(ending, BaseException):
            raise ending
        return f"{effect} #{len(self.effects)}" if ending is None else ending

    def tool(self, function=None, **options):
        """Register a `def` as a tool of this shop's kind. Either way, the result is awaited."""
        if function is None:
            return functools.partial(self.tool, **options)
        if self.sync:
            return _awaitable(self.proxy.tool(function, **options))
        return self.proxy.tool(_awaitable(function), **options)

    def simple(self, name, **options):
        def body(item: str = "") -> str:
            return self.act(f"{name} {item}".strip())

        return self.tool(body, name=name, **options)

    def several(self, names, **options):
        return [self.simple(name, **options) for name in names.split()]

    def payer(self, **options):
        @self.tool(**{"key": "order", "label": "pay:{supplier}"} | options)
        def pay(order: str, supplier: str, cents: int = 100) -> str:
            return self.act(f"pay {supplier} {cents}")

        return pay

    def laptop(self):
        return self.simple("approve"), self.payer(), self.simple("ship")

    @contextlib.asynccontextmanager
    async def run(self, id="run", **definition):
        if self.sync:
            with self.proxy.run(id, **definition) as run:
                yield _AwaitedRun(run._handle)
        else:
            async with self.proxy.run(id, **definition) as run:
                yield run

    async def recover(self):
        return self.proxy.recover() if self.sync else await self.proxy.arecover()

    async def restart(self):
        """Forget all that is in memory, as a new process would have."""
        await self.proxy.aclose()

    def other(self, location=None):
        """A second proxy with no tools, which acts on the same world."""
        self._others.append(Shop(location or self.location, self.sync, self.effects))
        return self._others[-1]

    async def doubt(self, call, *args):
        """Leave a call in doubt after its effect, and give the error that its retry gets."""
        self.then(TimeoutError())
        with pytest.raises(TimeoutError):
            await call(*args)
        with pytest.raises(InDoubt) as doubt:
            await call(*args)
        return doubt.value

    def close(self):
        for shop in (self, *self._others):
            shop.proxy.close()


class Gate:
    """Holds bodies, on any loop or thread, until the test opens it."""

    def __init__(self):
        self.arrived = []
        self._open = threading.Event()

    def open(self):
        self._open.set()

    def block(self):
        self.arrived.append(None)
        assert self._open.wait(PATIENCE_SECONDS)

    async def hold(self):
        self.arrived.append(None)
        await until(self._open.is_set)

    async def reached(self, times=1):
        await until(lambda: len(self.arrived) >= times)


async def until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        await asyncio.sleep(0.001)


async def statuses(run):
    return [action.status for action in await run.actions()]


async def kinds(run):
    return [entry.kind for entry in await run.history()]


def program(folder, source, *arguments):
    """Run a script in a fresh interpreter, with `folder` as its working directory."""
    (folder / "program.py").write_text(textwrap.dedent(source))
    command = [sys.executable, "program.py", *map(str, arguments)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)
