"""The kinds of caller, and the rules that differ between them.

Every other rule is the same for all. The manual prints this table, and a test holds it to this one.
"""

from __future__ import annotations

from typing import NamedTuple


class Kind(NamedTuple):
    name: str
    doubles_failures: bool
    """Whether an equal call straight after a final failure gets that failure again.

    A gateway cannot tell which of a server's errors will pass, so its clients may try again.
    """
    guards_keyless: bool
    """Whether an action that the caller has lost refuses other requests to a tool with no key.

    This is about tools that are not `repeat="auto"`, which always refuse them. A program that only
    opens its run again has lost everything, so it would never get another call through.
    """
    replays_late: bool
    """Whether a lost `repeat="auto"` action still answers an equal call after other successes.

    A caller that starts over makes its calls again in order, so it needs this. A client never
    starts over. If it has gone on to other work, the equal call is as likely to be a new one.
    """
    hears_user: bool = False
    """Whether the record can see the user's messages, so that a new one lifts lost actions."""


PROGRAM = Kind("a program", doubles_failures=True, guards_keyless=False, replays_late=True)
NAMED = Kind("a named request", doubles_failures=True, guards_keyless=True, replays_late=True)
LISTED = Kind("`observe(seen=)`", doubles_failures=True, guards_keyless=False, replays_late=True)
HIDDEN = Kind("a hidden history", doubles_failures=True, guards_keyless=True, replays_late=True)
FOLLOWED = Kind(
    "a followed history",
    doubles_failures=True,
    guards_keyless=True,
    replays_late=True,
    hears_user=True,
)
CLIENT = Kind(
    "a gateway's client", doubles_failures=False, guards_keyless=False, replays_late=False
)
AGENT = Kind(
    "a coding agent",
    doubles_failures=False,
    guards_keyless=False,
    replays_late=True,
    hears_user=True,
)

KINDS = (PROGRAM, NAMED, LISTED, HIDDEN, FOLLOWED, CLIENT, AGENT)
