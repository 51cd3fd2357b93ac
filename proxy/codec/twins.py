"""A model is the same request as its dict, but not as a model of another class with that dict.

Where the hint names the class, the normal form is the dict. Elsewhere it carries the class's name,
and sameness is not transitive, so no one digest can express it. Such a request leaves further
digests with its action, and looks for others than those that it leaves.
"""

from __future__ import annotations

import hashlib
from typing import NamedTuple


class Twins(NamedTuple):
    """The digests by which a request meets its spellings with dicts for models, or the reverse."""

    sought: tuple[str, ...] = ()
    offered: tuple[str, ...] = ()


NONE = Twins()


def of_models(as_dicts: tuple[str, ...]) -> Twins:
    """For a request that was given models. `as_dicts` are its digests without the class names."""
    return Twins(as_dicts, _marked(as_dicts))


def of_dicts(own: tuple[str, ...], as_dicts: tuple[str, ...]) -> Twins:
    """For one that was given dicts. A union hint may have named their classes in `own`."""
    extra = tuple([digest for digest in as_dicts if digest not in own])
    return Twins(extra + _marked(as_dicts), extra)


def _marked(digests: tuple[str, ...]) -> tuple[str, ...]:
    return tuple([hashlib.sha256(each.encode()).hexdigest()[: len(each)] for each in digests])
