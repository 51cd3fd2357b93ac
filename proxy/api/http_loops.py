"""Whether a function may have made a request before the line at which it failed.

A retry that is written by hand keeps no count that could be read. Only its shape shows it.
"""

from __future__ import annotations

import ast
import builtins
import dis
import functools
import linecache
from collections import Counter
from collections.abc import Iterator
from types import CodeType, FrameType

_LOOPS = (
    *(ast.For, ast.AsyncFor, ast.While),
    *(ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp),
)
_NAMING_STEPS = {"LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR", "LOAD_METHOD", "STORE_FAST"}
_Shape = ast.stmt | ast.expr


def is_in_loop(frame: FrameType, line: int) -> bool:
    """True also if the source cannot be read."""
    shapes = _shapes_of(frame)
    return shapes is None or any(_loops_around(shapes, line))


def may_have_tried_before(frame: FrameType, line: int, *, has_tenacity: bool) -> bool:
    """Whether the line is in a loop, or comes after code that may have made its request already.

    has_tenacity: the error passed through tenacity, which counts the passes of its own loop.
    """
    code, shapes = frame.f_code, _shapes_of(frame)
    if shapes is None:
        return _bytecode_may_repeat(code)
    if any(not (has_tenacity and _is_tenacitys(each)) for each in _loops_around(shapes, line)):
        return True
    if code.co_name == "<module>":
        return False
    so_far = [each for each in shapes if code.co_firstlineno <= each.lineno <= line]
    ended = [each for each in so_far if (each.end_lineno or 0) < line]
    return any(map(_goes_on, ended)) or _repeats_request(frame, so_far, line)


def _repeats_request(frame: FrameType, so_far: list[_Shape], line: int) -> bool:
    """Whether a response's variable was set, or the call behind the error made, more than once."""
    responses = {
        name for name, value in frame.f_locals.items() if hasattr(type(value), "raise_for_status")
    }
    settings = [
        each
        for each in so_far
        if isinstance(each, ast.Name) and isinstance(each.ctx, ast.Store) and each.id in responses
    ]
    lines = {line, *(each.lineno for each in settings)}
    loops = (loop for each in lines for loop in _loops_around(so_far, each))
    if any(not _spans(loop, line) for loop in loops):
        return True
    if len({each.id for each in settings}) < len(settings):
        return True
    calls = [each for each in so_far if isinstance(each, ast.Call)]
    # What is called to fill in a keyword, a dict or a text only prepares a request.
    data = [word.value for each in calls for word in each.keywords]
    data += (each for each in so_far if isinstance(each, ast.Dict | ast.JoinedStr))
    preparing = {part for each in data for part in ast.walk(each)}
    made = Counter(ast.unparse(each.func) for each in calls)
    behind = (each for each in set(calls) - preparing if any(_spans(each, at) for at in lines))
    names = {ast.unparse(each.func) for each in behind} - vars(builtins).keys()
    return any(made[name] > 1 for name in names)


def _bytecode_may_repeat(code: CodeType) -> bool:
    """With no source to read, any loop, `except` or name that comes twice may be a retry."""
    instructions = list(dis.get_instructions(code))
    steps = {each.opname for each in instructions}
    steps.discard("JUMP_BACKWARD_NO_INTERRUPT")  # Each `await` has one.
    if "CHECK_EXC_MATCH" in steps or any("JUMP_BACKWARD" in each for each in steps):
        return True
    names = [each.argval for each in instructions if each.opname in _NAMING_STEPS]
    return any(count > 1 and name not in vars(builtins) for name, count in Counter(names).items())


def _spans(shape: _Shape, line: int) -> bool:
    return shape.lineno <= line <= (shape.end_lineno or 0)


def _loops_around(shapes: list[_Shape], line: int) -> Iterator[_Shape]:
    return (each for each in shapes if isinstance(each, _LOOPS) and _spans(each, line))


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
    if not isinstance(shape, _LOOPS):
        return False
    stops_early = any(isinstance(each, ast.Break | ast.Return) for each in ast.walk(shape))
    return stops_early or isinstance(shape, ast.While)


def _shapes_of(frame: FrameType) -> list[_Shape] | None:
    """The statements and expressions of the frame's function, or None if they cannot be read."""
    code = frame.f_code
    source = "".join(linecache.getlines(code.co_filename))
    return _shapes_in(source, code.co_name, code.co_firstlineno)


@functools.lru_cache(maxsize=128)
def _shapes_in(source: str, name: str, first_line: int) -> list[_Shape] | None:
    """If no such function starts at that line, as for a comprehension, the whole file counts."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return None
    own = [each for each in ast.walk(tree) if _name_and_start(each) == (name, first_line)]
    parts = (part for each in own or [tree] for part in ast.walk(each))
    return [each for each in parts if isinstance(each, _Shape)] if tree.body else None


def _name_and_start(node: ast.AST) -> tuple[str, int] | None:
    if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
        return node.name, min([node.lineno, *(each.lineno for each in node.decorator_list)])
    return ("<lambda>", node.lineno) if isinstance(node, ast.Lambda) else None
