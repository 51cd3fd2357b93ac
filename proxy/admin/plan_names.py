"""Reads the name of a request, which for a plan's calls begins with a NUL and the plan's id."""

from __future__ import annotations

import re
from collections.abc import Container

from onceward.model.plans.state import PLAN

_INDEX = re.compile(r"/\d+ ")


def split(request: str, sets: Container[str]) -> tuple[str, str]:
    """The plan that a request's name stands for, if any, and the name that the program gave."""
    name = request.removeprefix(PLAN)
    for found in _INDEX.finditer(name) if name != request else ():
        if name[: found.start()] in sets:
            return name[: found.end() - 1], name[found.end() :]
    return "", request
