"""From a call's arguments to its request, and from a stored request back to arguments."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import difflib
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date, datetime
from decimal import Decimal
from inspect import Parameter
from typing import Any, NamedTuple
from uuid import UUID

import orjson

from onceward.codec import hints, paths, wire
from onceward.codec.binding import Binder
from onceward.codec.digests import Digester, Selection
from onceward.codec.label import Template
from onceward.codec.receiver import receiver_of
from onceward.codec.request import Request
from onceward.codec.shapes import ANYTHING, CollectionShape, Shape, WalkMode
from onceward.codec.slots import Argument, Slot
from onceward.codec.structure import ShapeBuilder
from onceward.errors import Denied, TooLarge

Context = Callable[[Parameter], bool]

_REMEMBERED_PREDICATES = 16
_SCALARS = str, int, float, Decimal, UUID, date, datetime
_EXTRAS = ""
"""The name of the slot that reads the extra keyword arguments."""


class _Resolved(NamedTuple):
    """What the type hints decide.

    They are read at the first call and not at decoration, when the classes that they name may not
    exist yet.
    """

    slots: dict[str, Slot]
    defaults: dict[str, Any]
    """The canonical JSON of each default that has one."""
    key_paths: list[paths.ArgumentPath]
    varying_defaults: dict[str, Argument]
    """The defaults that are not written alike in every form."""
    has_titles: bool
    """Whether a parameter's own hint is a union whose classes needed special names."""

    def slot(self, name: str) -> Slot:
        return self.slots.get(name) or self.slots[_EXTRAS]


class Parameters:
    """A tool's signature and options, which turn a call's arguments into a `Request`.

    `key` and `ignore` take parameters' names and dotted paths into them. A name or path that the
    signature or its hints rule out raises ValueError. An attribute of a method's instance that the
    key or the label names, such as "self.shop", becomes an argument of that name.
    """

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
        self._binder = Binder(fn, name)
        annotations = [each.annotation for each in self._binder.parameters.values()]
        self._namespace = hints.HintNamespace(fn, annotations)

        self.receiver = receiver_of(fn, self._binder)
        self.keyed = key is not None
        self.label = name.replace("{", "{{").replace("}", "}}") if label is None else label
        self._template = Template(self.label, name, self.receiver.name if self.receiver else "")
        self.fixed_label = self._template.fixed
        self.pattern = self._template.pattern
        self.pieces = self._template.pieces
        self._ignore = self._names("ignore", ignore)
        # A framework's tool may have an argument with a dot in its name, so paths are in here too.
        self._dropped = frozenset(self._ignore) | self._binder.receiver
        self._key = self._names("key", key)
        self.key = self._key
        """The names and dotted paths that identify an action."""
        self._key_names = frozenset(self._key)
        if self.keyed and not self._key:
            raise ValueError(f"{name}: key is empty; name a parameter, or leave key out")
        for option, names in (("key", self._key), ("label", self._template.arguments)):
            for each in names:
                self.check(option, each)
        named = dict.fromkeys((*self._key, *self._template.arguments))
        self.instance_paths = tuple(filter(self._is_of_instance, named))

        self.can_be_complete = True
        """False if a call depends on more than its arguments, so that no request can rebuild it."""
        self.uncompared = ""
        """The name of an extra argument, a text, that is only stored to rebuild the call with."""
        self._digester = Digester(name, any_names=self._binder.extras is not None)
        self._dropped_with: dict[Context, frozenset[str]] = {}
        self._resolved: _Resolved | None = None

    def _names(self, option: str, given: str | Iterable[str] | None) -> tuple[str, ...]:
        if given is None:
            return ()
        names = tuple(given) if isinstance(given, Iterable) and type(given) is not str else (given,)
        for each in names:
            if not isinstance(each, str):
                raise TypeError(f"{self._name}: {option} takes a parameter's name, or several")
            if not (option == "ignore" and self.receiver and each == self.receiver.name):
                self._path(option, each)
        return tuple(dict.fromkeys(names))

    def check(self, option: str, path: str) -> None:
        """Raise ValueError if no call can have a value at this name or dotted path.

        That is so if the signature or its hints lack it, or if it is ignored. `option` is what
        the message calls the setting that holds the path.
        """
        self._path(option, path)
        for ignored in self._ignore if self._is_of_instance(path) else self._dropped:
            if f"{path}.".startswith(f"{ignored}."):
                raise ValueError(
                    f"{self._name}: '{ignored}' is ignored, so the {option} cannot use it"
                )

    def ignores(self, path: str) -> bool:
        """Whether `ignore` names this path, or one that leads to it."""
        return any(f"{path}.".startswith(f"{each}.") for each in self._ignore)

    def _is_of_instance(self, path: str) -> bool:
        return self.receiver is not None and self.receiver.has_path(path)

    def _attribute(self, path: str, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Any:
        assert self.receiver is not None
        try:
            return self.receiver.read(path, args, kwargs)
        except LookupError as error:
            raise Denied(f"{self._name} was not called: {error}") from error.__cause__

    def _path(self, option: str, text: str) -> paths.ArgumentPath:
        if self._is_of_instance(text) and "" not in text.split("."):
            return paths.ArgumentPath(text, text, (), ())
        argument, declared = text.partition(".")[0], self._binder.declared
        if argument not in declared and not (self._binder.extras and text):
            close = difflib.get_close_matches(argument, sorted(declared), n=1)
            raise ValueError(
                f"{self._name}: {option} names '{argument}', which is not one of its parameters"
                + (f"; did you mean '{close[0]}'?" if close else "")
            )
        if argument == text:
            return paths.ArgumentPath(text, text, (), ())
        try:
            if argument in declared and "" in text.split("."):
                raise ValueError("that path has an empty part")
            return paths.follow(text, self._shape(argument, ShapeBuilder(self._namespace.local)))
        except ValueError as error:
            raise ValueError(f"{self._name}: {option} names '{text}', but {error}") from None

    def _parameter(self, name: str) -> Parameter:
        """The parameter that takes the argument `name`, with its hint resolved."""
        binder = self._binder
        parameter = binder.parameters.get(name if name in binder.declared else binder.extras or "")
        if parameter is None:
            return Parameter("extra", Parameter.VAR_KEYWORD)
        hint = self._namespace.resolve(parameter.annotation)
        if name == binder.rest:  # No other kind of parameter may have a default.
            return Parameter(name, Parameter.POSITIONAL_ONLY, default=(), annotation=hint)
        return parameter.replace(annotation=hint)

    def _shape(self, name: str, maker: ShapeBuilder) -> Shape:
        shape = maker.of(self._parameter(name).annotation)
        return CollectionShape(tuple, [shape]) if name == self._binder.rest else shape

    def _resolve(self) -> _Resolved:
        key, ignored = (
            [
                self._path(option, each)
                for each in names
                if "." in each and not self._is_of_instance(each)
            ]
            for option, names in (("key", self._key), ("ignore", self._ignore))
        )
        slots = {}
        for name in (_EXTRAS, *self._binder.parameters, *(each.argument for each in ignored)):
            parameter, maker = self._parameter(name), ShapeBuilder(self._namespace.local)
            if name in self._dropped:
                slots[name] = Slot(parameter, ANYTHING, maker, ())
            else:
                inside = [each for each in ignored if each.argument == name]
                slots[name] = Slot(parameter, self._shape(name, maker), maker, inside)
        slots |= {path: _unhinted_slot() for path in self.instance_paths}
        defaults = {
            name: slot.default
            for name, slot in slots.items()
            if slot.default and name not in self._dropped
        }
        trees = {name: default.tree for name, default in defaults.items()}
        varying = {name: default for name, default in defaults.items() if default.forms}
        has_titles = any(slot.maker.titled for slot in slots.values())
        self._resolved = _Resolved(slots, trees, key, varying, has_titles)
        return self._resolved

    def _dropped_for(self, context: Context) -> frozenset[str]:
        """The ignored parameters, and those that the framework fills in."""
        dropped = self._dropped_with.get(context)
        if dropped is None:
            slots = (self._resolved or self._resolve()).slots
            declared = [name for name in slots if name in self._binder.declared]
            found = {name for name in declared if context(slots[name].parameter)}
            needed = [each.partition(".")[0] for each in (*self._key, *self._template.arguments)]
            for name in sorted(found.intersection(needed)):
                raise Denied(
                    f"{self._name} was not called: '{name}' is the framework's context, so it "
                    "cannot be part of a key or a label"
                )
            if len(self._dropped_with) >= _REMEMBERED_PREDICATES:
                self._dropped_with.clear()
            dropped = self._dropped_with[context] = self._dropped | found
        return dropped

    def request(
        self, args: tuple[Any, ...], kwargs: Mapping[str, Any], context: Context | None = None
    ) -> Request:
        """The request for a call. `context` tells which parameters a framework fills in.

        Raises TypeError if the arguments do not fit the signature, TooLarge if they pass a limit,
        and Denied if one has no encoding or lacks a part that `key` or `ignore` names.
        """
        resolved = self._resolved or self._resolve()
        slots, defaults = resolved.slots, resolved.defaults
        dropped = self._dropped if context is None else self._dropped_for(context)
        complete = self.can_be_complete
        chosen: dict[str, Any] = {}  # The JSON of each argument that differs from its default.
        read: dict[str, Argument] = {}  # The arguments that are not their own JSON.
        given = self._binder.bind(args, kwargs)
        aside = given.pop(self.uncompared, None) if self.uncompared else None
        for path in self.instance_paths:
            given[path] = self._attribute(path, args, kwargs)
        for name, value in given.items():
            if name in dropped or (name[0] == "*" and name[2:] in dropped):
                complete = False
                continue
            slot = slots.get(name) or slots[_EXTRAS]
            if slot.default is None and value is slot.given_default:
                continue
            if slot.ignored and value is not None and value is not slot.given_default:
                self._check_ignored(slot, value)
                complete = False
            if slot.is_canonical(value):
                tree = value
            else:
                read[name] = self._read(slot, name, value)
                tree = read[name].tree
            if slot.default_bytes is None or slot.default_bytes != wire.dump(tree):
                chosen[name] = tree

        if context is not None and not dropped.isdisjoint(defaults):
            defaults = {name: defaults[name] for name in defaults if name not in dropped}
        whole = defaults | chosen if defaults else chosen
        payload = self._digester.dump(whole)
        if len(payload) > wire.MAX_BYTES:
            largest = max(whole, key=lambda name: len(wire.dump(whole[name])))
            raise self._refusal(largest, wire.too_large())
        key = None
        parts: dict[str, Argument] = {}
        if self.keyed and (resolved.key_paths or not self._key_names.issuperset(whole)):
            key = {name: whole[name] for name in self._key if name in whole}
            parts = self._key_parts(resolved, given, read) if resolved.key_paths else parts
        label = self.fixed_label or self._template.render(whole)
        # If anything was ignored, the uncompared text may quote it.
        spellings = {self.uncompared: aside} if aside and complete else {}
        special = read or parts or resolved.varying_defaults or resolved.has_titles
        if not special and payload.find(b"{", 1) < 0:
            request = self._digester.plain_request(payload, whole, key, chosen, label, complete)
            request.spellings = spellings
            return request

        titled = any(slot.maker.titled for slot in slots.values())
        everything = Selection(whole, chosen, resolved.varying_defaults | read, titled)
        identifying = None if key is None else everything.narrowed(key, parts)
        request = self._digester.request(payload, everything, identifying, label)
        request.spellings = spellings | {
            name: each.spelled
            for name, each in read.items()
            if each.spelled and given[name] is not resolved.slot(name).given_default
        }
        request.complete &= complete
        request.given = read
        if request.former:
            request.former.complete = request.complete
            request.former.spellings = request.spellings
            request.former.given = read
        return request

    def value(self, path: str, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Any:
        """The value that a call has at a parameter's name or a dotted path, as its hint reads it.

        Defaults are filled in, and equal requests give equal values: "5" for an `int` is 5, a
        model is its dict, an enum member is its value, and a whole float is an `int`.

        Raises ValueError as `check` does, LookupError if this call has nothing at the path, and
        otherwise what `request` raises.
        """
        self.check("path", path)
        resolved = self._resolved or self._resolve()
        given = self._binder.bind(args, kwargs)
        if is_attribute := self._is_of_instance(path):
            given[path] = self._attribute(path, args, kwargs)
        name = path if path in given else path.partition(".")[0]
        slot = _unhinted_slot() if is_attribute else resolved.slot(name)
        argument = self._read(slot, name, given[name]) if name in given else slot.default
        try:
            part = _part(argument, () if name == path else self._path("path", path).steps)
        except paths.Missing:
            raise LookupError(f"the call of {self._name} has no '{path}'") from None
        return wire.show(wire.dump(part.written(wire.RequestForm.MEANT)))

    def key_identities(self, values: Sequence[Any], parts: Sequence[str] = ()) -> tuple[str, ...]:
        """The identities, own and looked up, of a call whose key has these values.

        The values are in the key's order, as any tool's `value` gives them, and are read by this
        tool's hints. There are none if no call could have that key. With `parts`, they are those
        that it would have if only these were its key.
        """
        key = parts or self._key
        if not self.keyed or len(values) != len(key):
            return ()
        resolved = self._resolved or self._resolve()
        try:
            readings = list(map(self._key_readings, key, values))
        except (wire.NoEncoding, wire.PastLimit):
            return ()
        titled = any(slot.maker.titled for slot in resolved.slots.values())
        found: list[str] = []
        for arguments in itertools.product(*readings):
            read = dict(zip(key, arguments, strict=True))
            trees = {name: each.tree for name, each in read.items()}
            chosen = {
                name: tree
                for name, tree in trees.items()
                if name not in resolved.defaults
                or resolved.slots[name].default_bytes != wire.dump(tree)
            }
            found += self._digester.identities(Selection(trees, chosen, read, titled))
        return tuple(dict.fromkeys(found))

    def _key_readings(self, name: str, value: Any) -> list[Argument]:
        """One part of a key, as each hint that it may have reads it. A path may have several."""
        resolved = self._resolved or self._resolve()
        for path in resolved.key_paths:
            if path.text == name:
                return [Argument.of(shape.apply(value, WalkMode())) for shape in path.shapes]
        return [resolved.slot(name).read(value)]

    def _read(self, slot: Slot, name: str, value: Any) -> Argument:
        try:
            return slot.read(value)
        except (wire.NoEncoding, wire.PastLimit) as error:
            raise self._refusal(name, error) from None

    def _check_ignored(self, slot: Slot, value: Any) -> None:
        """Refuse a value that lacks an ignored path, unless the part is plainly optional.

        With a misspelt path, the secret that it was meant to leave out would be stored.
        """
        for path in slot.ignored:
            if paths.may_be_misspelt(path, value):
                raise self._lacking("ignore", path)

    def _key_parts(
        self, resolved: _Resolved, given: dict[str, Any], read: dict[str, Argument]
    ) -> dict[str, Argument]:
        parts = {}
        for path in resolved.key_paths:
            if path.text in given:  # An argument with a dot in its name.
                continue
            name = path.argument
            argument = read.get(name) if name in given else resolved.slot(name).default
            try:
                parts[path.text] = _part(argument, path.steps)
            except paths.Missing:
                raise self._lacking("key", path) from None
        return parts

    def _lacking(self, option: str, path: paths.ArgumentPath) -> Denied:
        return Denied(
            f"{self._name} was not called: its {option} names '{path.text}', but the argument "
            f"'{path.argument}' has no '{path.text.partition('.')[2]}'"
        )

    def stored(self, request: Request) -> bytes | None:
        """The payload with its spellings, for `arguments`; or None if that is too large."""
        payload = b"\n".join((request.payload, self._digester.dump(request.spellings)))
        return payload if len(payload) <= wire.MAX_BYTES else None

    def stored_for_later(self, request: Request) -> bytes | None:
        """The same for a call that a worker may send. It keeps the order of dicts' keys too.

        That takes another pass over the arguments, which an ordinary call is spared.
        """
        spellings, resolved = dict(request.spellings), self._resolved or self._resolve()
        for name, each in (request.given or {}).items() if request.complete else ():
            if each.normal is not resolved.slot(name).given_default:
                writer = wire.TreeEncoder(canonical=True, spelled=True, ordered=True)
                with contextlib.suppress(wire.NoEncoding, wire.PastLimit):
                    if (spelled := writer.encode(each.normal)) != wire.dump(each.tree):
                        spellings[name] = orjson.Fragment(spelled)
        if not spellings:
            return request.payload
        return self.stored(dataclasses.replace(request, spellings=spellings))

    def defaults_differ(self, request: Request, stored: bytes) -> bool:
        """Whether a stored request had another value for an argument that is at its default now.

        A request also matches with its defaulted arguments left out, so that adding a parameter
        keeps old actions. That would hide a changed default, so the values are compared here.
        """
        ours, theirs = wire.load(request.payload), wire.load(stored)
        for name, default in (self._resolved or self._resolve()).defaults.items():
            if name in ours and name in theirs:
                now, then = (wire.dump(_fragment(each[name])) for each in (ours, theirs))
                if now == wire.dump(default) != then:
                    return True
        return False

    def only_adds_defaults(self, request: Request, stored: bytes) -> bool:
        """Whether the request is a stored one, with further parameters at their defaults."""
        stored = stored.partition(b"\n")[0]
        ours, theirs = wire.load(request.payload), wire.load(stored)
        defaults = (self._resolved or self._resolve()).defaults
        added = {name: wire.dump(_fragment(ours[name])) for name in ours.keys() - theirs.keys()}
        is_usual = all(n in defaults and added[n] == wire.dump(defaults[n]) for n in added)
        return theirs.keys() < ours.keys() and is_usual and self._repeats(request, stored, theirs)

    def _refusal(self, name: str, error: Exception) -> Exception:
        start = f"{self._name} was not called: the argument {name!r}"
        if isinstance(error, wire.PastLimit):
            return TooLarge(f"{start} is {error}. Pass a reference to the data, such as a path.")
        return Denied(
            f"{start} holds {error}. Pass plain data, or declare the tool with ignore={name!r} if "
            "it does not matter for telling one call from another."
        )

    def is_required(self, name: str) -> bool:
        """Whether every call has to give the argument."""
        parameter = self._binder.parameters.get(name)
        if parameter is None:
            return name in self.instance_paths
        is_variadic = name in (self._binder.rest, self._binder.extras)
        return parameter.default is parameter.empty and not is_variadic

    def declares(self, name: str) -> bool:
        return name in self._binder.declared or name in self.instance_paths

    def is_stored_whole(self, name: str) -> bool:
        return not any(f"{each}.".startswith(f"{name}.") for each in self._dropped)

    def is_extra(self, name: str) -> bool:
        """Whether `**kwargs` would take the argument, so that any call may have or lack it."""
        is_declared = self.declares(name) or self.declares(name.partition(".")[0])
        return self._binder.extras is not None and not is_declared

    @property
    def has_receiver(self) -> bool:
        """Whether the tool is a method, so that a call brings its own instance."""
        return bool(self._binder.receiver)

    @property
    def label_decides_identity(self) -> bool:
        """Whether two calls with the same label always have the same key, or request if no key."""
        return self._template.spelled_out().issuperset(self.identifying)

    @property
    def identifying(self) -> tuple[str, ...]:
        """The key, or with no key the parameters that are compared."""
        compared = (name for name in self._binder.parameters if name not in self._dropped)
        return self._key or tuple(compared)

    def scalar_hints(self) -> list[str]:
        """The names of the plain classes, such as `int`, among the identifying arguments' hints."""
        found = []
        for name in sorted(self.identifying):
            argument, *fields = name.split(".")
            is_known = argument in self._binder.declared
            parts = hints.parts(self._parameter(argument).annotation) if is_known else []
            for field in fields:
                parts = [
                    part for each in parts for part in hints.parts(hints.of_field(each, field))
                ]
            found += sorted({each.__name__ for each in parts if each in _SCALARS})
        return found

    def key_shown_by(self, label: str) -> dict[str, str | None]:
        """For each part of the key, its text in this label, or None if that is not shown."""
        texts = self._template.texts(label)
        return {name: texts.get(name) for name in self._key}

    def can_label(self, label: str) -> bool:
        """Whether some call could produce this label."""
        return self._template.matches(label)

    def can_label_prefix(self, prefix: str) -> bool:
        """Whether some label that a call could produce starts with `prefix`."""
        return self._template.matches_prefix(prefix)

    def arguments(
        self, payload: bytes, *, whole_records: bool = False
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Typed arguments that repeat a stored request. Raises ValueError if there are none.

        With `whole_records`, fields that do not fit their hinted class are not passed as a dict.
        """
        try:
            payload, _, spellings = payload.partition(b"\n")
            stored = wire.load(payload)
            spelled = wire.load(spellings) if spellings else {}
            args, kwargs = self._binder.unbind(
                self._values(stored, spelled, b'{"$object"' in payload, whole_records)
            )
            if self.uncompared and self.uncompared in spelled:
                kwargs[self.uncompared] = spelled[self.uncompared]
            # Encode the rebuilt call again. If it differs, the tool would get other arguments.
            again = self.request(args, kwargs)
            # Format 1 did not store which class of a union was meant, if they had one name.
            slots = map((self._resolved or self._resolve()).slot, stored)
            former = None if any(slot.maker.titled for slot in slots) else again.former
            same = any(self._repeats(each, payload, stored) for each in (again, former) if each)
        except (TypeError, LookupError, AttributeError, RecursionError, Denied, TooLarge) as error:
            raise ValueError(f"the stored request no longer fits {self._name}: {error}") from None
        if not same:
            raise ValueError(f"the stored arguments of {self._name} cannot be rebuilt as they were")
        return args, kwargs

    def copied(
        self, args: tuple[Any, ...], kwargs: Mapping[str, Any], context: Context | None
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """For a call that is sent later, whose caller may change the values meanwhile."""
        given, dropped = self._binder.bind(args, kwargs), self._dropped
        dropped = self._dropped_for(context) if context else dropped
        left = (given[name] for name in dropped if name in given)
        try:
            return copy.deepcopy((args, dict(kwargs)), {id(each): each for each in left})
        except Exception:  # A value may hold a lock or a connection.
            return args, dict(kwargs)

    def named(self, payload: bytes) -> dict[str, Any]:
        """By name, the typed arguments that a request has stored whole, and the other defaults.

        Raises ValueError if they no longer fit their hints.
        """
        payload, _, spellings = payload.partition(b"\n")
        stored = {k: v for k, v in wire.load(payload).items() if self.is_stored_whole(k)}
        try:
            spelled = wire.load(spellings) if spellings else {}
            values = self._values(stored, spelled, b'{"$object"' in payload)
        except (TypeError, LookupError, AttributeError, RecursionError) as error:
            raise ValueError(f"the stored request no longer fits {self._name}: {error}") from None
        declared = (each for each in self._binder.parameters.values() if each.name not in values)
        defaults = {each.name: each.default for each in declared if each.default is not each.empty}
        return {
            name: each for name, each in defaults.items() if self.is_stored_whole(name)
        } | values

    def _repeats(self, request: Request, payload: bytes, names: Iterable[str]) -> bool:
        # A parameter that has been added since is at its default, and not among the stored names.
        values = wire.load(request.payload)
        return payload == self._digester.dump({name: _fragment(values[name]) for name in names})

    def _values(
        self, stored: dict[str, Any], spelled: dict[str, Any], named: bool, whole: bool = False
    ) -> dict[str, Any]:
        mode = WalkMode(build=True, named=named, whole_records=whole)
        resolved = self._resolved or self._resolve()
        values = {}
        for name, value in stored.items():
            if name in self.instance_paths:  # `arguments` checks that the instance has that value.
                continue
            slot = resolved.slot(name)
            is_default = name not in spelled and slot.default_bytes == wire.dump(_fragment(value))
            if is_default:
                values[name] = slot.parameter.default
            elif slot.ignored and value is not None:
                raise TypeError(f"'{slot.ignored[0].text}' is ignored, so it was not stored")
            else:
                values[name] = slot.shape.apply(spelled.get(name, value), mode)
        return values


def _unhinted_slot() -> Slot:
    return Slot(Parameter("attribute", Parameter.POSITIONAL_ONLY), ANYTHING, ShapeBuilder({}), ())


def _part(argument: Argument | None, steps: paths.Steps) -> Argument:
    """The part of an argument at a path. Raises Missing."""
    if argument is None:
        raise paths.Missing
    return Argument.of(paths.part(argument.normal, steps), argument.given_models)


def _fragment(value: Any) -> orjson.Fragment:
    return orjson.Fragment(wire.TreeEncoder(canonical=True).encode(value))
