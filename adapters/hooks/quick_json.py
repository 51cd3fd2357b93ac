"""`json.loads` without importing `json`, which brings `re` and nearly doubles the hook's time."""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class _Options:
    """What the standard library's scanner reads from a `JSONDecoder`."""

    strict, parse_int = True, int
    parse_float = parse_constant = float
    object_hook = object_pairs_hook = array_hook = None


def loads(text: str) -> Any:
    """Raises ValueError. Whatever the scanner does not take goes to `json` itself."""
    try:
        from _json import make_scanner

        options: Any = _Options
        value, end = make_scanner(options)(text, 0)
        if not text[end:].strip():
            return value
    except Exception:
        pass
    import json

    return json.loads(text)
