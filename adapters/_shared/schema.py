"""A tool's input schema: which arguments are valid, and which of them are the same request."""

from __future__ import annotations

import contextlib
import copy
import itertools
import json
import math
import re
from collections.abc import Collection, Iterator, Mapping
from fractions import Fraction
from functools import cached_property
from typing import Any
from urllib.parse import unquote

import jsonschema  # type: ignore[import-untyped, unused-ignore]
from referencing import Registry

from onceward.adapters._shared.wording import BadArguments

MAX_NESTING_LEVELS = 100
SHOWN_ERROR_CHARACTERS = 400

_Node = dict[str, Any]


class Schema:
    def __init__(self, source: _Node, output: _Node | None = None) -> None:
        self.source = source
        self.output = output
        """The schema of the tool's structured result."""

    @cached_property
    def names(self) -> list[str]:
        nodes = self._nodes(self.source, ("allOf", "anyOf", "oneOf"))
        return [name for node in nodes for name in _table(node, "properties")]

    def declares(self, name: str) -> bool:
        """Whether the tool takes the argument, by name or as one of any."""
        return name in self.names or _takes_any_name(self.source)

    def root_of(self, path: str) -> str:
        """The argument in which a dotted path such as `request.order` begins."""
        return path if path in self.names else path.partition(".")[0]

    def missing_part(self, path: str) -> tuple[str, list[str]] | None:
        """The first part of a dotted path that the schema rules out, and the names there are."""
        if path in self.names:
            return None
        root, *parts = path.split(".")
        if not self.declares(root):
            return root, self.names
        node, through = self.source, ("allOf", "anyOf", "oneOf")
        for outer, part in itertools.pairwise([root, *parts]):
            described = (
                _table(each, "properties").get(outer) for each in self._nodes(node, through)
            )
            node = {"anyOf": list(described)}
            nodes = self._nodes(node, through)
            names = [name for each in nodes for name in _table(each, "properties")]
            if names and part not in names and not any(map(_takes_any_name, nodes)):
                return part, names
        return None

    def without(self, name: str | None) -> Schema:
        """The schema that clients see, when the gateway fills in one argument."""
        if name is None:
            return self
        properties = {k: v for k, v in _table(self.source, "properties").items() if k != name}
        source = self.source | {"properties": properties}
        if isinstance(source.get("required"), list):
            source["required"] = [each for each in source["required"] if each != name]
        return Schema(source)

    def fits(self, value: Any) -> bool:
        """Whether the value is valid. A schema that is itself broken accepts everything."""
        return self._fault(self.source, value) is None

    def checked(self, arguments: _Node, *, lenient: bool = False) -> _Node:
        """The arguments with spellings such as "1" for 1 mended. Raises BadArguments.

        lenient: arguments that do not fit come back as they are, for the tool to judge.
        """
        _check_plain(arguments, 0)
        if self._fault(self.source, arguments) is None:
            return arguments
        mended: _Node = self._mended(self.source, arguments, 0)
        _check_plain(mended, 0)
        if (fault := self._fault(self.source, mended)) is not None:
            if lenient:
                return arguments
            place = ".".join(map(str, fault.absolute_path))
            message = fault.message
            if len(message) > SHOWN_ERROR_CHARACTERS:
                half = SHOWN_ERROR_CHARACTERS // 2
                message = f"{message[:half]} ... {message[-half:]}"
            raise BadArguments(f"its arguments do not fit: {place and f'{place}: '}{message}")
        return mended

    def request(self, arguments: _Node, spelt_out: Collection[str]) -> _Node:
        """What identifies a call. An argument at its default is the same as none.

        Defaults are dropped, so that a tool that gains a parameter does not make old actions
        new. Those in `spelt_out` are filled in instead, as a key or a label needs their values.
        """
        short = self._normal(self.source, arguments, fill=False)
        whole = self._normal(self.source, arguments, fill=True) if spelt_out else {}
        roots = (path if path in whole else self.root_of(path) for path in spelt_out)
        return {**short, **{name: whole[name] for name in roots if name in whole}}

    def tool_request(self, arguments: _Node, options: Mapping[str, Any]) -> _Node:
        """The `request` for a tool in an adapter's `tools`, which has these options.

        The proxy takes an ignored part that a call lacks for a misspelling in `ignore`. So an
        optional one that the schema knows is put in, as null.
        """
        request = copy.deepcopy(self.request(arguments, self.names))
        ignored = options.get("ignore") or ()
        for path in [ignored] if isinstance(ignored, str) else ignored:
            if "." in path and path not in self.names and not self.missing_part(path):
                *outer, last = path.split(".")
                part: Any = request
                for step in outer:
                    part = part.get(step) if isinstance(part, dict) else None
                if isinstance(part, dict):
                    part.setdefault(last, None)
        return request

    @cached_property
    def _validator(self) -> Any:
        validators = jsonschema.validators
        kind = validators.validator_for(self.source, default=jsonschema.Draft202012Validator)
        kind = validators.extend(
            kind, {"multipleOf": _multiple_of, "pattern": _pattern, "type": _type}
        )
        # The empty registry keeps a remote $ref from being fetched. With $schema left in, a
        # reference to the root would go back to the stock keywords.
        return kind({k: v for k, v in self.source.items() if k != "$schema"}, registry=Registry())

    def _fault(self, node: Any, value: Any) -> Any:
        try:
            whole = self._validator
            validator = whole if node is self.source else whole.evolve(schema=node)
            return jsonschema.exceptions.best_match(validator.iter_errors(value))
        except Exception:  # The schema is broken, so the tool must be the judge.
            return None

    def _nodes(self, node: Any, through: tuple[str, ...] = ("allOf",)) -> list[_Node]:
        """The node, and those that it includes by local reference or by `through`."""
        found: dict[int, _Node] = {}
        pending = [node]
        while pending:
            node = pending.pop()
            if isinstance(node, dict) and id(node) not in found:
                found[id(node)] = node
                pending.append(self._target(node.get("$ref")))
                pending += (each for word in through for each in _items(node, word))
        return list(found.values())

    def _target(self, reference: Any) -> Any:
        if not isinstance(reference, str) or not reference.startswith("#"):
            return None
        node: Any = self.source
        for part in unquote(reference).split("/")[1:]:
            part = part.replace("~1", "/").replace("~0", "~")
            try:
                node = node[int(part) if isinstance(node, list) else part]
            except (LookupError, TypeError, ValueError):
                return None
        return node

    def _applying(self, node: Any, value: Any) -> list[_Node]:
        """The nodes that describe a valid value: of alternatives, only one that alone fits."""
        nodes = self._nodes(node)
        for each in list(nodes):
            fitting = [one for one in _alternatives(each) if self._fault(one, value) is None]
            if len(fitting) == 1:
                nodes += self._nodes(fitting[0])
        return nodes

    def _mended(self, node: Any, value: Any, depth: int) -> Any:
        if depth > MAX_NESTING_LEVELS or self._fault(node, value) is None:
            return value
        if isinstance(value, str):
            try:
                parsed = json.loads(value)
            except (ValueError, RecursionError):
                return value
            if not isinstance(parsed, str):
                parsed = self._mended(node, parsed, depth + 1)
            return parsed if self._fault(node, parsed) is None else value
        nodes = self._nodes(node)
        if isinstance(value, dict):
            value = {k: self._mended(_child(nodes, k), v, depth + 1) for k, v in value.items()}
        elif isinstance(value, list):
            value = [self._mended(_child(nodes, n), v, depth + 1) for n, v in enumerate(value)]
        if isinstance(value, dict | list) and self._fault(node, value) is not None:
            for option in (one for each in nodes for one in _alternatives(each)):
                candidate = self._mended(option, value, depth + 1)
                if self._fault(node, candidate) is None:
                    return candidate
        return value

    def _normal(self, node: Any, value: Any, *, fill: bool) -> Any:
        if not isinstance(value, dict | list):
            return value
        nodes = self._applying(node, value)
        if not any(nodes):
            return value
        if isinstance(value, list):
            return [self._normal(_child(nodes, n), v, fill=fill) for n, v in enumerate(value)]
        defaults = {
            name: part["default"]
            for each in nodes
            for name, child in _table(each, "properties").items()
            for part in reversed(self._nodes(child))
            if "default" in part
        }
        normal = {k: self._normal(_child(nodes, k), v, fill=fill) for k, v in value.items()}
        if fill:
            return defaults | normal
        return {
            name: item
            for name, item in normal.items()
            if name not in defaults
            or not _same(item, self._normal(_child(nodes, name), defaults[name], fill=False))
        }


def _table(node: _Node, word: str) -> _Node:
    found = node.get(word)
    return found if isinstance(found, dict) else {}


def _items(node: _Node, word: str) -> list[Any]:
    found = node.get(word)
    return found if isinstance(found, list) else []


def _takes_any_name(node: _Node) -> bool:
    return node.get("additionalProperties", False) is not False or bool(
        node.get("patternProperties")
    )


def _alternatives(node: _Node) -> list[Any]:
    return _items(node, "anyOf") + _items(node, "oneOf")


def _child(nodes: list[_Node], place: str | int) -> _Node:
    """What the nodes say of one property or item."""
    parts = []
    for node in nodes:
        if isinstance(place, str):
            other = None if "patternProperties" in node else node.get("additionalProperties")
            parts.append(_table(node, "properties").get(place, other))
        else:
            first = _items(node, "prefixItems") or _items(node, "items")
            parts.append(first[place] if place < len(first) else node.get("items"))
    found = [part for part in parts if isinstance(part, dict)]
    return {"allOf": found} if len(found) > 1 else found[0] if found else {}


def _same(a: Any, b: Any) -> bool:
    """Equality as JSON has it: 1 is 1.0, but not true."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[name], b[name]) for name in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    return bool(a == b) and isinstance(a, bool) == isinstance(b, bool)


def _check_plain(value: Any, depth: int) -> None:
    """Refuse what parsers let in but what could not be passed on unchanged."""
    if depth > MAX_NESTING_LEVELS:
        raise BadArguments(f"its arguments are nested more than {MAX_NESTING_LEVELS} levels deep")
    if isinstance(value, dict | list):
        for each in (*value, *value.values()) if isinstance(value, dict) else value:
            _check_plain(each, depth + 1)
    elif isinstance(value, float) and not math.isfinite(value):
        raise BadArguments(f"{value} is not a JSON number")
    elif isinstance(value, str) and not value.isascii():
        try:
            value.encode()
        except UnicodeEncodeError:
            raise BadArguments("a string is not valid Unicode") from None


def _multiple_of(validator: Any, unit: Any, value: Any, _: Any) -> Iterator[Exception]:
    """In decimal, where 19.99 is a multiple of 0.01."""
    if validator.is_type(value, "number") and Fraction(str(value)) % Fraction(str(unit)):
        yield jsonschema.ValidationError(f"{value} is not a multiple of {unit}")


def _type(validator: Any, kinds: Any, value: Any, node: _Node) -> Iterator[Exception]:
    """Schemas made from OpenAPI say `nullable`, which JavaScript's validator honours too."""
    if value is not None or node.get("nullable") is not True:
        yield from jsonschema.Draft202012Validator.VALIDATORS["type"](validator, kinds, value, node)


def _pattern(_: Any, pattern: Any, value: Any, __: Any) -> Iterator[Exception]:
    """A pattern that only JavaScript can read is left to the tool."""
    with contextlib.suppress(re.error):
        if isinstance(value, str) and not re.search(pattern, value):
            yield jsonschema.ValidationError(f"{value!r} does not match {pattern!r}")
