"""Python values as JSON and back, without using type hints.

A value that JSON lacks is an object with one key that starts with `$`, its *tag*. A dict that looks
like that, or whose keys are not all text, is written as `{"$dict": [[key, value], ...]}`, so no
argument can forge a tag. Records and enum members are `{"$object": [class name, state]}`.

Requests are written *canonically*, so that equal values give equal bytes. Results are written as
they are, so that a replay gives back the same value.

A payload's value is its first line. A request may have a second line, with the arguments whose
spelling the canonical form loses. There, a model with unset fields is `{"$unset": [names, state]}`.
A whole result may be wrapped: in `$verbatim` if hints must not convert it, or in `$serialized` if
it went through its annotation's serializers.
"""

from __future__ import annotations

import contextlib
import dataclasses
import enum
import io
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Set
from typing import Any

import orjson
from pydantic import RootModel, Secret, SecretBytes, SecretStr

from onceward.codec import records, scalars

MAX_BYTES = 128 * 2**20
"""The most that one request or one result may take as JSON."""
MAX_DEPTH_LEVELS = 200

_FRAGMENT_LEVELS = 40
"""orjson stops at 255 levels and a tagged value takes up to five, so deep values go in pieces."""
_SHARED_BYTES = 512
"""A container this large is converted only once, however often the value refers to it."""
_BULK_ITEMS = 32

SECRETS = (SecretStr, SecretBytes, Secret)
SEQUENCES = (list, tuple, deque)


class NoEncoding(Exception):
    """A value cannot be stored. The message completes "it holds ...", and never shows the value."""


class PastLimit(Exception):
    """A value is too large or too deep. The message completes "it is ..."."""


def too_large() -> PastLimit:
    return PastLimit(f"larger than the limit of {MAX_BYTES // 2**20} MB")


def too_deep() -> PastLimit:
    return PastLimit(f"nested too deeply (the limit is {MAX_DEPTH_LEVELS} levels)")


def secret() -> NoEncoding:
    return NoEncoding("a secret, which must not be stored")


class RequestForm(enum.Enum):
    """The ways to write a request, each for its own digest. For most values they all agree."""

    GIVEN = enum.auto()
    """With every value that the caller passed. This is the one that is stored."""
    MEANT = enum.auto()
    """With 7 as "7" where the hint is `str`, and without values that a default factory made up.

    A retry that builds its model again, with a new timestamp, is equal in this form.
    """
    ROUGH = enum.auto()
    """Like `MEANT`, and also without the values that a dataclass's factory may have made up.

    Requests that are equal only in this form are one action, and the second is refused.
    """
    FORMER = enum.auto()
    """As format 1 wrote it, with fewer and shorter names of classes."""


@dataclasses.dataclass(eq=False, slots=True)
class Named:
    """A record or an enum member, as its class's name and its content.

    `notes` has what a record holds apart from its fields, such as private attributes.
    """

    name: str
    state: Any
    notes: dict[str, Any] = dataclasses.field(default_factory=dict)
    essential: bool = False
    """The name must be written, since without it the state would be read as the hinted class."""
    former_name: str | None = None
    """The name that format 1 wrote, if one is known. Empty if it wrote the bare state."""

    @classmethod
    def of(cls, kind: type, state: Any, name: str = "", *, essential: bool = False) -> Named:
        """For an instance of `kind`, under `name` or else the class's own."""
        kind = records.origin(kind)
        former = "" if is_written_bare(kind) else kind.__name__
        return cls(name or records.title(kind), state, essential=essential, former_name=former)


def is_written_bare(kind: type) -> bool:
    """Whether this is a named tuple or an enum whose members equal their plain values."""
    if issubclass(kind, enum.Enum):
        return issubclass(kind, str | int | float)
    return records.is_named_tuple(kind)


@dataclasses.dataclass(eq=False, slots=True)
class GivenForText:
    """A number or an id that was passed where a `str` is expected."""

    given: Any
    text: str


@dataclasses.dataclass(eq=False, slots=True)
class Generated:
    """The value of a field that its default factory made up, or may have made up if not `sure`."""

    value: Any
    sure: bool


class PartlySet(dict[str, Any]):
    """A model's fields by name. It is written as any dict, but its spelling keeps `unset`."""

    def __init__(self, unset: list[str], fields: Mapping[str, Any]) -> None:
        super().__init__(fields)
        self.unset = unset


def with_marks(record: Any, state: Any) -> Any:
    """A record's fields by name, with those marked that were left unset, or to a factory."""
    if isinstance(record, enum.Enum | tuple | RootModel):
        return state
    marked = {
        name: Generated(state[name], sure) for name, sure in records.generated(record).items()
    }
    state = state | marked if marked else state
    return PartlySet(unset, state) if (unset := records.unset(record)) else state


class NamedTupleParts(list[Any]):
    """The parts of a named tuple. It is written as a list, and `names` lets a path into it."""

    def __init__(self, names: Iterable[str], parts: Iterable[Any]) -> None:
        super().__init__(parts)
        self.names = tuple(names)


@dataclasses.dataclass(eq=False, slots=True)
class SetMembers:
    """A set whose members need not be hashable."""

    items: list[Any]


@dataclasses.dataclass(eq=False, slots=True)
class Verbatim:
    """A whole result that type hints must not convert, because it never fitted them."""

    value: Any


def dump(tree: Any) -> bytes:
    """The canonical bytes of a JSON tree."""
    return orjson.dumps(tree, option=orjson.OPT_SORT_KEYS)


def is_ordinary(keys: Collection[Any]) -> bool:
    """Whether a dict with these keys can be written as a JSON object."""
    for key in keys:
        if type(key) is not str or not (key.isascii() or scalars.is_unicode(key)):
            return False
    return len(keys) != 1 or not key.startswith("$")


class TreeEncoder:
    """Writes values as JSON. All that one encoder writes must fit in `MAX_BYTES` together.

    Its public attributes report what it has met so far.
    """

    def __init__(
        self,
        *,
        canonical: bool,
        tuples: bool = False,
        as_dicts: bool = False,
        spelled: bool = False,
        ordered: bool = False,
        form: RequestForm = RequestForm.GIVEN,
    ) -> None:
        """Choose how to write.

        Args:
            canonical: Give equal values equal bytes, as a request needs.
            tuples: Keep tuples apart from lists.
            as_dicts: Write a record as its dict, unless its class's name is essential.
            spelled: With `canonical`, keep what it would drop: time zones, trailing zeros, a
                model's unset fields, and the difference between a tuple and a list or 1.0 and 1.
            ordered: With `spelled`, keep the order of a dict's keys too.
            form: Which form of a request to write.
        """
        self._form = form
        self.forms: set[RequestForm] = set()
        """The forms that would write the values so far differently from `GIVEN`."""
        self.classes: set[type] = set()
        """The classes of the values so far that were not of JSON's own types."""
        self.canonical = canonical
        self._spelled = spelled
        self._sorts = canonical and not ordered
        self._one_spelling = canonical and not spelled
        self.tuples = tuples or spelled
        self.as_dicts = as_dicts
        self.has_models = False
        """Whether some record was met whose class's name `as_dicts` leaves out."""
        self.plain = True
        """Whether all so far was made of JSON's own types, and so comes back as it is."""
        self.whole_floats = False
        """Whether some float was a whole number, which the canonical form writes as an integer."""
        self.has_unset = False
        """Whether some model had a field that its maker did not set."""
        self._size = 0
        self._open: set[int] = set()
        self._shared: dict[int, tuple[object, Any, int, int]] = {}

    def encode(self, value: Any) -> bytes:
        """The value as JSON. Raises NoEncoding or PastLimit."""
        try:
            tree = self._write(value, 0)
        except RecursionError:
            raise too_deep() from None
        except OverflowError:  # Even the length of a range can be too much.
            raise too_large() from None
        payload = dump(tree) if self._sorts else orjson.dumps(tree)
        if len(payload) > MAX_BYTES:
            raise too_large()
        return payload

    def _spend(self, size: int) -> None:
        """Count bytes as they are met, so that a huge value is refused before it is built."""
        self._size += size
        if self._size > MAX_BYTES:
            raise too_large()

    def _write(self, value: Any, depth: int) -> Any:
        kind = type(value)
        if kind is str:
            self._spend(len(value))
            return value if value.isascii() else scalars.write_text(value)
        if kind is int:
            self._spend(value.bit_length() >> 2)
            return scalars.write_integer(value)
        if value is None or kind is bool:
            return value
        if kind is float:
            self.whole_floats |= value.is_integer()
            return scalars.write_float(value, self._one_spelling)
        if kind is not dict and kind is not list and kind is not PartlySet:
            if kind is Generated:
                self.forms.update(
                    (RequestForm.MEANT, RequestForm.ROUGH) if value.sure else (RequestForm.ROUGH,)
                )
                return self._write(value.value, depth)
            if kind is GivenForText:
                self.forms.update((RequestForm.MEANT, RequestForm.ROUGH))
                as_text = self._form in (RequestForm.MEANT, RequestForm.ROUGH)
                return self._write(value.text if as_text else value.given, depth)
            self.plain = False
            self.classes.add(kind)
            tree = self._scalar(value)
            if tree is not NotImplemented:
                return tree

        identity, before = id(value), self._size
        shared = self._shared.get(identity)
        if shared is not None and depth <= shared[3]:
            self._spend(shared[2])
            return shared[1]
        if identity in self._open:
            raise NoEncoding("a reference to itself")
        if depth >= MAX_DEPTH_LEVELS:
            raise too_deep()
        self._open.add(identity)
        try:
            if kind is dict:
                tree = self._mapping(value, depth + 1)
            elif kind is list:
                tree = self._items(value, depth + 1)
            elif kind is PartlySet:
                self.has_unset, tree = True, self._mapping(value, depth + 1)
                tree = {"$unset": [value.unset, tree]} if self._spelled else tree
            else:
                tree = self._other(value, depth + 1)
        finally:
            self._open.remove(identity)
        if self._size - before >= _SHARED_BYTES:
            self._shared[identity] = (value, tree, self._size - before, depth)
        if depth and not depth % _FRAGMENT_LEVELS:
            return orjson.Fragment(dump(tree) if self._sorts else orjson.dumps(tree))
        return tree

    def _scalar(self, value: Any) -> Any:
        if isinstance(value, enum.Enum):
            equals_its_value = self.canonical and isinstance(value, str | int | float)
            return self._write(value.value, 0) if equals_its_value else NotImplemented
        if isinstance(value, SECRETS):
            if self.canonical or isinstance(value, Secret):
                raise secret()
            return {"$secret": self._write(value.get_secret_value(), 0)}
        if isinstance(value, str):
            self._spend(len(value))
        elif isinstance(value, bytes | bytearray | memoryview):
            self._spend(memoryview(value).nbytes * 4 // 3)
        return scalars.write_scalar(value, self._one_spelling)

    def _items(self, items: Collection[Any], depth: int) -> list[Any]:
        self._spend(2 * len(items))
        if len(items) >= _BULK_ITEMS:
            kinds = set(map(type, items))
            if kinds == {int} and all(end(items) in scalars.JSON_INTEGERS for end in (min, max)):
                return list(items)
            if kinds == {str}:
                self._spend(sum(map(len, items)))
                if all(map(str.isascii, items)):
                    return list(items)
                return list(map(scalars.write_text, items))
        trees = []
        for item in items:  # A comprehension would cost a stack frame for each level.
            trees.append(self._write(item, depth))
        return trees

    def _mapping(self, mapping: Mapping[Any, Any], depth: int) -> Any:
        self._spend(4 * len(mapping))
        if self._form is RequestForm.MEANT or self._form is RequestForm.ROUGH:
            mapping = {key: item for key, item in mapping.items() if not self._leaves_out(item)}
        if is_ordinary(mapping):
            self._spend(sum(map(len, mapping)))
            tree = {}
            for key, item in mapping.items():
                tree[key] = self._write(item, depth)
            return tree
        pairs = []
        for key, item in mapping.items():
            pairs.append([self._write(key, depth), self._write(item, depth)])
        if self.canonical:
            # Keys such as the members of a StrEnum are text by now.
            keys = [key for key, _ in pairs]
            if is_ordinary(keys) and len(set(keys)) == len(keys):
                return dict(pairs)
            if self._sorts:
                pairs.sort(key=dump)
        return {"$dict": pairs}

    def _leaves_out(self, item: Any) -> bool:
        return type(item) is Generated and (item.sure or self._form is RequestForm.ROUGH)

    def _named(self, value: Named, depth: int) -> Any:
        name = value.name
        if value.former_name is not None and value.former_name != name:
            self.forms.add(RequestForm.FORMER)
            name = value.former_name if self._form is RequestForm.FORMER else name
        if name and not value.essential:
            self.has_models = True
            name = "" if self.as_dicts else name
        state = self._write(value.state, depth - 1)
        return {"$object": [name, state]} if name else state

    def _other(self, value: Any, depth: int) -> Any:
        kind = type(value)
        if kind is Named:
            return self._named(value, depth)
        if kind is SetMembers or isinstance(value, Set):
            trees = self._items(value.items if kind is SetMembers else value, depth)
            by_bytes = {dump(tree): tree for tree in trees}
            tag = "$frozenset" if kind is frozenset and not self._one_spelling else "$set"
            return {tag: [by_bytes[each] for each in sorted(by_bytes)]}
        is_member = isinstance(value, enum.Enum)
        if is_member or records.is_record(kind):
            if not self.canonical:
                state = self._write(records.state(value), depth - 1)
                parts, notes = (
                    [records.title(records.origin(kind)), state],
                    self._notes(value, depth),
                )
                return {"$object": [*parts, notes] if notes else parts}
            if is_member or not isinstance(value, tuple):
                state = with_marks(value, records.state(value))
                return self._named(Named.of(kind, state, essential=is_member), depth)
        if isinstance(value, (*SEQUENCES, range)):
            trees = self._items(value, depth)
            return {"$tuple": trees} if self.tuples and isinstance(value, tuple) else trees
        if isinstance(value, Mapping):
            return self._mapping(value, depth)
        if isinstance(value, io.IOBase | Iterator):
            raise NoEncoding(f"a stream or iterator ({kind.__name__}), which reading would use up")
        raise NoEncoding(f"an object of type {kind.__name__}, which has no stable encoding")

    def _notes(self, record: Any, depth: int) -> dict[str, Any]:
        notes: dict[str, Any] = {}
        if unset := records.unset(record):
            notes["unset"] = unset
        for name, value in records.private_state(record).items():
            with contextlib.suppress(NoEncoding):
                tree = self._write(value, depth)
                notes.setdefault("private", {})[name] = tree
        return notes


def _hashable(value: Any) -> Any:
    """A key or a set's member again, after tuples became lists and records became dicts."""
    if isinstance(value, list | tuple):
        return tuple(map(_hashable, value))
    if isinstance(value, dict):
        return tuple((key, _hashable(item)) for key, item in value.items())
    return frozenset(value) if isinstance(value, set) else value


def _read(tree: Any, names: bool, lenient: bool) -> Any:
    """Replace the tagged values of a freshly parsed tree, in place."""
    if type(tree) is list:
        for index, item in enumerate(tree):
            if type(item) is dict or type(item) is list:
                tree[index] = _read(item, names, lenient)
        return tree
    if type(tree) is not dict or not tree:
        return tree
    for key, item in tree.items():
        if type(item) is dict or type(item) is list:
            tree[key] = item = _read(item, names, lenient)
    if len(tree) > 1 or not key.startswith("$"):
        return tree
    match key:
        case "$dict":
            return {_hashable(name): value for name, value in item}
        case "$tuple":
            return tuple(item)
        case "$set":
            return set(map(_hashable, item))
        case "$frozenset":
            return frozenset(map(_hashable, item))
        case "$object":
            return Named(*item) if names else item[1]
        case "$unset":
            return PartlySet(*item)
        case "$serialized":
            return item
        case "$verbatim":
            return Verbatim(item) if names else item
    try:
        return scalars.READERS[key](item) if key in scalars.READERS else tree
    except (ArithmeticError, ValueError):
        if not lenient:
            raise
        return str(item)


def load(payload: bytes, *, names: bool = True, lenient: bool = False) -> Any:
    """The value in a payload, with a `Named` for each record and enum member.

    `lenient` gives the stored text of a scalar that cannot be read back, instead of raising.
    """
    tree = orjson.loads(payload.partition(b"\n")[0])
    return _read(tree, names, lenient) if b'{"$' in payload else tree


def show(payload: bytes) -> Any:
    """A stored request, result or failure as plain Python values. A record becomes its dict."""
    return load(payload, names=False)


def unnamed(value: Any) -> Any:
    """Part of a loaded value, as `show` would have given it."""
    kind = type(value)
    if kind is Named:
        return unnamed(value.state)
    if kind is dict or kind is PartlySet:
        return {_hashable(unnamed(key)): unnamed(item) for key, item in value.items()}
    if kind is list or kind is tuple:
        return kind(map(unnamed, value))
    if kind is set or kind is frozenset:
        return kind(_hashable(unnamed(item)) for item in value)
    return value
