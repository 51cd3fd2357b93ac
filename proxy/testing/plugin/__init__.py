"""The pytest plugin: the fixture `crash_test` and the option `--crash-at`.

It is installed as the top-level package `pytest_onceward`, so that pytest can load it without
importing onceward.
"""

from __future__ import annotations

import functools
import itertools
import os
import shlex
from collections.abc import Callable
from typing import Any

import pytest


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("onceward").addoption(
        "--crash-at",
        metavar="[N/]POINT",
        help="try only this crash point, in a test's first or Nth use of the fixture crash_test",
    )


@pytest.fixture
def crash_test(request: pytest.FixtureRequest) -> Callable[..., Any]:
    """`onceward.testing.crash_test`, whose failures give a pytest command that replays them."""
    from onceward import testing

    chosen = request.config.getoption("--crash-at") or ""
    chosen_use, _, point = chosen.partition("/")
    if not chosen_use.isdecimal():
        chosen_use, point = "1", chosen
    uses = itertools.count(1)

    @functools.wraps(testing.crash_test)
    def sweep(*args: Any, **options: Any) -> Any:
        __tracebackhide__ = True
        use = next(uses)
        if point and use == int(chosen_use):
            options["at"] = point
        try:
            return testing.crash_test(*args, **options)
        except testing.CrashTestFailed as failure:
            if failure.point is not None:
                fault = str(failure).rpartition("\n")[0]
                target = failure.point if use == 1 else f"{use}/{failure.point}"
                failure.args = (f"{fault}\nReplay: {_command(request, target)}",)
            raise

    return sweep


def _command(request: pytest.FixtureRequest, target: str) -> str:
    file = os.path.relpath(request.path, request.config.invocation_params.dir)
    test = request.node.nodeid.partition("::")[2]
    return shlex.join(["pytest", f"{file}::{test}", f"--crash-at={target}"])
