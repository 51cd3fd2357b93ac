"""Ctrl-C at every place in a sync call where the interpreter looks for a signal."""

import contextlib
import contextvars
import gc
import itertools
import sys

import pytest

from onceward import InDoubt


def was_interrupted(work, nth):
    places = itertools.count(1)

    def profile(frame, event, _):
        ours = frame.f_globals["__name__"].startswith("onceward.")
        if ours and event in ("call", "c_return") and next(places) == nth:
            raise KeyboardInterrupt

    gc.disable()  # A finalizer would swallow the interrupt.
    sys.setprofile(profile)
    try:
        work()
    except KeyboardInterrupt:
        return True
    finally:
        sys.setprofile(None)
        gc.enable()
    return False


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
def test_an_interrupted_call_never_repeats_and_leaves_its_run_usable(ashop):
    contextvars.copy_context().run(interrupt_everywhere, ashop)  # Later tests get a clean context.


def interrupt_everywhere(ashop):
    proxy, effects = ashop.proxy, []

    @proxy.tool(key="item", wait=5)
    def pay(item: str) -> str:
        effects.append(item)
        return item

    with proxy.run("warm"):
        pay("warm")
    for nth in itertools.count(1):
        with proxy.run(f"run {nth}") as run:
            effects.clear()
            if not was_interrupted(lambda: pay("first"), nth):
                break
            with contextlib.suppress(InDoubt):
                assert pay("first") == "first"
            assert pay("second") == "second"
            assert effects in (["first", "second"], ["second"]), nth
            first, second = (action.status for action in run.actions())
            assert second == "succeeded"
            assert first == "in_doubt" or (first == "succeeded" and "first" in effects), nth
    assert nth > 100
