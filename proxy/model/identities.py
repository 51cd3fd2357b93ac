"""How an action's identity is spelled. Two calls with the same identity are the same action.

An identity starts as `tool:digest`, where the digest is of the key, or of the whole request if the
tool has no key. Up to three suffixes follow, in this order:

    /outer   a call with `repeat` that another tool made; `outer` is a digest of that one's action
    #3       the third such action of a tool with `repeat`
    @2       the second action under an identity that was freed, as by `release`

A *subject* is a name for many actions at once: all of a tool's, or all with one `tool:digest`.
"""

from __future__ import annotations

import hashlib
import re

Identities = tuple[str, ...]

_NUMBERED = re.compile(r"(.*:[0-9a-f]+)(/[0-9a-f]{16})?#([0-9]+)(?:@[0-9]+)?", re.DOTALL)


def within(outer: str) -> str:
    """The suffix for a call that the tool of the action `outer` makes. Empty if there is none."""
    return f"/{hashlib.sha256(outer.encode()).hexdigest()[:16]}" if outer else ""


def split(identity: str) -> tuple[str, str, int] | None:
    """A numbered identity's `tool:digest`, its `within` suffix and its number."""
    found = _NUMBERED.fullmatch(identity) if "#" in identity else None
    return (found[1], found[2] or "", int(found[3])) if found else None


def generation(identities: Identities, number: int) -> Identities:
    return identities if number == 1 else tuple([f"{each}@{number}" for each in identities])


def split_generation(identity: str) -> tuple[str, int]:
    """The identity without its `@` suffix, and the suffix's number, which is 1 if it has none."""
    stem, mark, number = identity.rpartition("@")
    return (stem, int(number)) if mark and number.isdecimal() else (identity, 1)


def next_generation(identity: str) -> str:
    """The identity that the next action gets once this one has been freed."""
    stem, number = split_generation(identity)
    return f"{stem}@{number + 1}"


def previous(identity: str) -> str:
    """The identity of the action before this one with the same key, or empty for the first."""
    stem, number = split_generation(identity)
    if number > 1:
        return generation((stem,), number - 1)[0]
    parts = split(identity)
    return f"{parts[0]}{parts[1]}#{parts[2] - 1}" if parts and parts[2] > 1 else ""


def whole_tool(tool: str) -> str:
    """The subject that holds all of a tool's actions. Any other subject is a `tool:digest`."""
    return f"{tool}:*"


def whereabouts(attempt: str, lead: str = "") -> str:
    """Where an attempt was made, to end a sentence with. Empty for those of formats 1 and 2."""
    host, process = host_and_process(attempt)
    return f"{lead} on {host} (process {process})" if host else ""


def host_and_process(attempt: str) -> tuple[str | None, int | None]:
    """An attempt is named `sender/number@host:process`."""
    host, _, process = attempt.partition("@")[2].rpartition(":")
    return (host, int(process)) if host and process.isdecimal() else (None, None)
