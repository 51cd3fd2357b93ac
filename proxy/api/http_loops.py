"""Whether a function may have made a request before the line at which it failed.

A retry that is written by hand keeps no count that could be read. Only its shape shows it.
"""

from __future__ import annotations

import ast
import dis
import functools
import linecache
from collections.abc import Iterator
from types import FrameType

_LOOPS = (
    *(ast.For, ast.AsyncFor, ast.While),
    *(ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp),
)
_Shape = ast.stmt | ast.expr


def is_in_loop(frame: FrameType, line: int) -> bool:
    """True also if the source cannot be read."""
    shapes = _shapes_of(frame)
    return shapes is None or any(_loops_around(shapes, line))


def may_have_tried_before(frame: FrameType, line: int, *, has_tenacity: bool) -> bool:
    """Whether the line is in a loop, or comes after code that can go on from a failed request.

    has_tenacity: the error passed through tenacity, which counts the passes of its own loop.
    """
    code, shapes = frame.f_code, _shapes_of(frame)
    if shapes is None:
        steps = {each.opname for each in dis.get_instructions(code)}
        steps.discard("JUMP_BACKWARD_NO_INTERRUPT")  # Each `await` has one.
        return "CHECK_EXC_MATCH" in steps or any("JUMP_BACKWARD" in each for each in steps)
    if any(not (has_tenacity and _is_tenacitys(each)) for each in _loops_around(shapes, line)):
        return True
    return code.co_name != "<module>" and any(
        code.co_firstlineno <= each.lineno and (each.end_lineno or 0) < line and _goes_on(each)
        for each in shapes
    )


def _loops_around(shapes: list[_Shape], line: int) -> Iterator[_Shape]:
    loops = (each for each in shapes if isinstance(each, _LOOPS))
    return (each for each in loops if each.lineno <= line <= (each.end_lineno or 0))


def _is_tenacitys(loop: _Shape) -> bool:
    """`for attempt in Retrying(): with attempt: ...`"""
    if not (isinstance(loop, ast.For | ast.AsyncFor) and isinstance(loop.body[0], ast.With)):
        return False
    return ast.unparse(loop.body[0].items[0].context_expr) == ast.unparse(loop.target)


def _goes_on(shape: _Shape) -> bool:
    """Whether it swallows errors, or repeats until something holds. A walk over data does not."""
    if isinstance(shape, ast.Try | ast.TryStar):
        return not all(isinstance(each.body[-1], ast.Raise | ast.Return) for each in shape.handlers)
    if isinstance(shape, ast.With):
        return any("suppress(" in ast.unparse(each) for each in shape.items)
    stops_early = any(isinstance(each, ast.Break | ast.Return) for each in ast.walk(shape))
    return stops_early or isinstance(shape, ast.While)


def _shapes_of(frame: FrameType) -> list[_Shape] | None:
    return _shapes_in("".join(linecache.getlines(frame.f_code.co_filename)))


@functools.lru_cache(maxsize=128)
def _shapes_in(source: str) -> list[_Shape] | None:
    """A file's loops and its blocks that may catch errors, or None if it cannot be read."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return None
    kinds = (*_LOOPS, ast.Try, ast.TryStar, ast.With)
    return [each for each in ast.walk(tree) if isinstance(each, kinds)] if tree.body else None
