"""Canonical requests: the bytes that decide whether two calls are the same action."""

from __future__ import annotations

import contextlib
import difflib
import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from inspect import Parameter
from types import MethodType
from typing import Any

import orjson

from onceward.codec import hints, scalars, twins, wire
from onceward.codec.label import Template
from onceward.codec.shapes import ANYTHING, Items, Mode, Shape
from onceward.codec.structure import Shapes
from onceward.errors import Denied, TooLarge

Context = Callable[[Parameter], bool]

_DIGEST_BYTES = 16
_SHORT_TEXT_CHARACTERS = 4096
_REMEMBERED_PREDICATES = 16
_NORMAL = Mode()


@dataclass(slots=True)
class Request:
    """One call of a tool. Two requests are equal when they share a digest."""

    payload: bytes
    """A JSON object of the arguments, with defaults filled and ignored ones dropped."""
    digests: tuple[str, ...]
    """Of all arguments; then, if that differs, of those that do not equal their defaults."""
    identities: tuple[str, ...]
    """The same for the key's arguments, or `digests` for a tool with no key."""
    label: str
    complete: bool
    """Whether the payload holds every argument that was passed."""
    digest_twins: twins.Twins
    identity_twins: twins.Twins
    spellings: dict[str, Any] = field(compare=False)
    """The passed arguments that the canonical form would not give back, as they were spelled."""


class _Slot:
    """A parameter with its hint resolved. `default` is the canonical bytes of its default."""

    __slots__ = ("default", "default_tree", "default_value", "kept", "parameter", "shape")

    def __init__(self, parameter: Parameter, shape: Shape) -> None:
        self.parameter = parameter
        self.shape = shape
        self.kept = {kind for kind in (str, int, bool, type(None)) if shape.keeps(kind)}
        self.default_value = parameter.default
        self.default: bytes | None = None
        self.default_tree: Any = None

    def write(self, value: Any, name: str, spellings: dict[str, Any]) -> Any:
        """The canonical JSON of a value, as a scalar or a fragment. Notes a lost spelling."""
        kind = type(value)
        if kind in self.kept:
            if kind is str:
                if len(value) <= _SHORT_TEXT_CHARACTERS and scalars.is_unicode(value):
                    return value
            elif kind is not int or value in scalars.JSON_INTEGERS:
                return value
        try:
            # Writing the value first refuses streams, cycles and giants before a hint is followed.
            written = (writer := wire.Writer(canonical=True)).encode(value)
            normal = self.shape.apply(value, _NORMAL)
            if normal is not value:
                written = (writer := wire.Writer(canonical=True)).encode(normal)
            if writer.whole_floats or not writer.plain:
                spelled = wire.Writer(canonical=True, spelled=True).encode(normal)
                if spelled != written:
                    spellings[name] = orjson.Fragment(spelled)
        except (wire.NoEncoding, wire.PastLimit):
            raise
        except RecursionError:
            raise wire.too_deep() from None
        except Exception as error:  # The value's own code ran, such as a Mapping's or a property.
            cause = type(error).__name__
            raise wire.NoEncoding(f"an object that raised {cause} when it was read") from None
        return orjson.Fragment(written)

    def write_as_dicts(self, value: Any) -> tuple[Any, bool]:
        """The same with dicts for models, and whether that hides a class that the caller chose."""
        given, normal = (wire.Writer(canonical=True, as_dicts=True) for _ in range(2))
        given.encode(value)
        written = normal.encode(self.shape.apply(value, _NORMAL))
        return orjson.Fragment(written), given.unnamed and normal.unnamed


class Parameters:
    """A tool's signature and options, which turn a call's arguments into a `Request`."""

    def __init__(
        self,
        fn: Any,
        *,
        name: str,
        key: str | Iterable[str] | None = None,
        ignore: str | Iterable[str] | None = None,
        label: str | None = None,
    ) -> None:
        if label is not None and not isinstance(label, str):
            raise TypeError(f"{name}: label must be a string, not {type(label).__name__}")
        self._name = name
        self._signature = hints.signature(fn)
        parameters = self._signature.parameters.values()
        self._scope = hints.Scope(fn, [each.annotation for each in parameters])
        by_kind = {each.kind: each.name for each in parameters}
        self._rest = by_kind.get(Parameter.VAR_POSITIONAL)
        self._extras = by_kind.get(Parameter.VAR_KEYWORD)
        self._declared = frozenset(self._signature.parameters) - {self._extras}
        self._positional = tuple(p.name for p in parameters if p.kind < Parameter.VAR_POSITIONAL)
        self._keywords = frozenset(
            p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
        )
        self._required = frozenset(
            p.name for p in parameters if p.default is p.empty and p.name != self._rest
        ) - {self._extras}
        counts = range(len(self._positional) + 1)
        self._enough = {n for n in counts if self._required.issubset(self._positional[:n])}
        """How many positional arguments make a whole call by themselves."""

        self.keyed = key is not None
        self.label = name.replace("{", "{{").replace("}", "}}") if label is None else label
        self._template = Template(self.label, name)
        self.fixed_label = self._template.fixed
        self.pattern = self._template.pattern
        self._key = self._names("key", key)
        self._key_names = frozenset(self._key)
        self._dropped = frozenset(self._names("ignore", ignore)) | self._receiver(fn)
        if self.keyed and not self._key:
            raise ValueError(f"{name}: key is empty; name a parameter, or leave key out")
        for option, names in (("key", self._key), ("label", self._template.arguments)):
            for each in self._names(option, names):
                if each in self._dropped:
                    raise ValueError(f"{name}: '{each}' is ignored, so the {option} cannot use it")

        self._hash = hashlib.blake2b(wire.dump(scalars.write_text(name)), digest_size=_DIGEST_BYTES)
        self._dropped_with: dict[Context, frozenset[str]] = {}
        self._resolved: tuple[dict[str, _Slot], dict[str, Any]] | None = None

    def _names(self, option: str, given: str | Iterable[str] | None) -> tuple[str, ...]:
        if given is None:
            return ()
        names = tuple(given) if isinstance(given, Iterable) and type(given) is not str else (given,)
        for each in names:
            if not isinstance(each, str):
                raise TypeError(f"{self._name}: {option} takes a parameter's name, or several")
            if each not in self._declared and not (self._extras and each):
                close = difflib.get_close_matches(each, sorted(self._declared), n=1)
                raise ValueError(
                    f"{self._name}: {option} names '{each}', which is not one of its parameters"
                    + (f"; did you mean '{close[0]}'?" if close else "")
                )
        return tuple(dict.fromkeys(names))

    def _receiver(self, fn: Any) -> frozenset[str]:
        """`self` or `cls`, for a function that was defined in a class body and is not bound."""
        first = self._positional[:1]
        if isinstance(fn, classmethod):
            return frozenset(first)
        owner = getattr(fn, "__qualname__", "").rpartition(".")[0]
        if not owner or owner.endswith("<locals>") or isinstance(fn, MethodType | staticmethod):
            return frozenset()
        # Under a later `@staticmethod`, `cls: str` is an ordinary argument.
        return frozenset(
            name
            for name in {"self", "cls"}.intersection(first)
            if self._signature.parameters[name].annotation not in (str, int, "str", "int")
        )

    def _resolve(self) -> tuple[dict[str, _Slot], dict[str, Any]]:
        """The slots and the defaults. Hints are read at first use, when their names exist."""
        shapes = Shapes(self._scope.local)
        slots = {"": _Slot(Parameter("extra", Parameter.VAR_KEYWORD), ANYTHING)}
        for name, parameter in self._signature.parameters.items():
            hint = self._scope.resolve(parameter.annotation)
            shape = ANYTHING if name in self._dropped else shapes.of(hint)
            default = parameter.default
            if name == self._rest:
                shape, default = Items(tuple, [shape]), ()
            slot = _Slot(parameter.replace(annotation=hint), shape)
            if default is not Parameter.empty and name not in self._dropped:
                with contextlib.suppress(wire.NoEncoding, wire.PastLimit):
                    slot.default_tree = slot.write(default, name, {})
                    slot.default = wire.dump(slot.default_tree)
            slots["" if name == self._extras else name] = slot
        defaults = {name: slot.default_tree for name, slot in slots.items() if slot.default}
        self._resolved = slots, defaults
        return slots, defaults

    @property
    def _slots(self) -> dict[str, _Slot]:
        """By name. The one for the extra keyword arguments is under the empty name."""
        return (self._resolved or self._resolve())[0]

    def _dropped_for(self, context: Context) -> frozenset[str]:
        dropped = self._dropped_with.get(context)
        if dropped is None:
            found = {name for name, slot in self._slots.items() if name and context(slot.parameter)}
            for name in sorted(found.intersection(self._key + self._template.arguments)):
                raise Denied(
                    f"{self._name} was not called: '{name}' is the framework's context, so it "
                    "cannot be part of a key or a label"
                )
            if len(self._dropped_with) >= _REMEMBERED_PREDICATES:
                self._dropped_with.clear()
            dropped = self._dropped_with[context] = self._dropped | found
        return dropped

    def _bind(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> dict[str, Any]:
        """The passed arguments by name. An extra one whose name is taken gets `**` in front."""
        given = dict(zip(self._positional, args))  # noqa: B905 (the keyword triples the cost)
        if not kwargs and len(args) in self._enough:
            return given
        fits = True
        if len(args) > len(given):
            given[self._rest or ""] = args[len(given) :]
            fits = self._rest is not None
        for name, value in kwargs.items():
            if name in self._keywords:
                fits = fits and name not in given
            elif self._extras is None:
                fits = False
            elif name in self._declared or name.startswith("**") or not name:
                name = f"**{name}"
            given[name] = value
        if not fits or not given.keys() >= self._required:
            try:
                self._signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{self._name}() {error}") from None
            raise TypeError(f"{self._name}() got arguments that do not fit its signature")
        return given

    def request(
        self, args: tuple[Any, ...], kwargs: Mapping[str, Any], context: Context | None = None
    ) -> Request:
        """The request for a call. `context` tells which parameters a framework fills in."""
        slots, defaults = self._resolved or self._resolve()
        dropped = self._dropped if context is None else self._dropped_for(context)
        complete = True
        chosen: dict[str, Any] = {}
        spellings: dict[str, Any] = {}
        given = self._bind(args, kwargs)
        for name, value in given.items():
            if name in dropped or (name[0] == "*" and name[2:] in dropped):
                complete = False
                continue
            slot = slots.get(name) or slots[""]
            if value is slot.default_value and slot.default is None:
                continue
            try:
                tree = slot.write(value, name, spellings)
            except (wire.NoEncoding, wire.PastLimit) as error:
                raise self._refusal(name, error) from None
            if slot.default is None or slot.default != wire.dump(tree):
                chosen[name] = tree

        if context is not None and not dropped.isdisjoint(defaults):
            defaults = {name: defaults[name] for name in defaults if name not in dropped}
        whole = defaults | chosen if defaults else chosen
        payload = self._dump(whole)
        if len(payload) > wire.MAX_BYTES:
            largest = max(whole, key=lambda name: len(wire.dump(whole[name])))
            raise self._refusal(largest, wire.too_large())
        identities = digests = self._digests(payload, whole, chosen)
        identity_twins = digest_twins = self._twins(payload, digests, whole, chosen, given)
        if self.keyed and not self._key_names.issuperset(whole):
            key = {name: whole[name] for name in self._key if name in whole}
            written = self._dump(key)
            identities = self._digests(written, key, chosen)
            identity_twins = self._twins(written, identities, key, chosen, given)
        label = self.fixed_label or self._template.render(whole)
        return Request(
            payload, digests, identities, label, complete, digest_twins, identity_twins, spellings
        )

    def stored(self, request: Request) -> bytes | None:
        """The payload with its spellings, for `arguments`; or None if that is too large."""
        payload = b"\n".join((request.payload, self._dump(request.spellings)))
        return payload if len(payload) <= wire.MAX_BYTES else None

    def defaults_differ(self, request: Request, stored: bytes) -> bool:
        """Whether a stored request had another value where this one is at a default."""
        ours, theirs = wire.load(request.payload), wire.load(stored)
        _, defaults = self._resolved or self._resolve()
        for name, default in defaults.items():
            if name in ours and name in theirs:
                now, then = (wire.dump(_fragment(each[name])) for each in (ours, theirs))
                if now == wire.dump(default) != then:
                    return True
        return False

    def _dump(self, trees: dict[str, Any]) -> bytes:
        if self._extras is None or wire.is_ordinary(trees):
            return orjson.dumps(trees, option=orjson.OPT_SORT_KEYS)
        pairs = [[scalars.write_text(name), trees[name]] for name in sorted(trees)]
        return wire.dump({"$dict": pairs})

    def _digests(
        self, payload: bytes, trees: dict[str, Any], chosen: dict[str, Any]
    ) -> tuple[str, ...]:
        whole = self._hash.copy()
        whole.update(payload)
        if trees is chosen or trees.keys() <= chosen.keys():
            return (whole.hexdigest(),)
        short = self._hash.copy()
        short.update(self._dump({name: trees[name] for name in chosen if name in trees}))
        return whole.hexdigest(), short.hexdigest()

    def _twins(
        self,
        payload: bytes,
        own: tuple[str, ...],
        trees: dict[str, Any],
        chosen: dict[str, Any],
        given: dict[str, Any],
    ) -> twins.Twins:
        if payload.find(b"{", 1) < 0:
            return twins.NONE
        if b'{"$object"' not in payload:
            return twins.of_dicts(own, own)
        trees, models = dict(trees), False
        for name in trees.keys() & chosen.keys():
            slot = self._slots.get(name) or self._slots[""]
            trees[name], hidden = slot.write_as_dicts(given[name])
            models |= hidden
        as_dicts = self._digests(self._dump(trees), trees, chosen)
        return twins.of_models(as_dicts) if models else twins.of_dicts(own, as_dicts)

    def _refusal(self, name: str, error: Exception) -> Exception:
        start = f"{self._name} was not called: the argument {name!r}"
        if isinstance(error, wire.PastLimit):
            return TooLarge(f"{start} is {error}. Pass a reference to the data, such as a path.")
        return Denied(
            f"{start} holds {error}. Pass plain data, or declare the tool with ignore={name!r} if "
            "the argument has no part in telling one call from another."
        )

    def can_label(self, label: str) -> bool:
        """Whether some call could produce this label."""
        return self._template.matches(label)

    def can_label_prefix(self, prefix: str) -> bool:
        """Whether some label that a call could produce starts with `prefix`."""
        return self._template.matches_prefix(prefix)

    def arguments(self, payload: bytes) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Typed arguments that repeat a stored request. Raises ValueError if there are none."""
        try:
            payload, _, spellings = payload.partition(b"\n")
            stored = wire.load(payload)
            spelled = wire.load(spellings) if spellings else {}
            args, kwargs = self._rebuild(stored, spelled, b'{"$object"' in payload)
            # A parameter that has been added since is at its default, and not in the payload.
            again = wire.load(self.request(args, kwargs).payload)
            same = payload == self._dump({name: _fragment(again[name]) for name in stored})
        except (TypeError, LookupError, AttributeError, RecursionError, Denied, TooLarge) as error:
            raise ValueError(f"the stored request no longer fits {self._name}: {error}") from None
        if not same:
            raise ValueError(f"the stored arguments of {self._name} cannot be rebuilt as they were")
        return args, kwargs

    def _rebuild(
        self, stored: dict[str, Any], spelled: dict[str, Any], named: bool
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        mode = Mode(build=True, named=named)
        values = {}
        for name, value in stored.items():
            slot = self._slots.get(name) or self._slots[""]
            if name in spelled:
                values[name] = slot.shape.apply(spelled[name], mode)
            elif slot.default == wire.dump(_fragment(value)) and name != self._rest:
                values[name] = slot.default_value
            else:
                values[name] = slot.shape.apply(value, mode)
        rest = values.pop(self._rest, ()) if self._rest else ()
        args = []
        for name in self._positional:
            if rest or name not in self._keywords:
                args.append(values.pop(name, self._signature.parameters[name].default))
                if args[-1] is Parameter.empty:
                    raise TypeError(f"the argument '{name}' was not stored")
        return (*args, *rest), {name.removeprefix("**"): values[name] for name in values}


def _fragment(value: Any) -> orjson.Fragment:
    return orjson.Fragment(wire.Writer(canonical=True).encode(value))
