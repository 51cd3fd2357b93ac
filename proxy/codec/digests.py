"""The digests of a request, by which the record finds the action for it.

One digest would do if sameness were transitive, but it is not. A model is the same request as its
dict, and not the same as a model of another class with that dict. So beside its own digests a
request has twins: further digests that it offers to later calls, and others that it seeks.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import orjson

from onceward.codec import scalars, wire
from onceward.codec.request import FORMAT_MARK, Request, Twins, likeness_mark
from onceward.codec.slots import Argument
from onceward.codec.unseen import Part
from onceward.codec.wire import Form

Digests = tuple[str, ...]

_DIGEST_BYTES = 16
_NO_TWINS = Twins()


class Selection(NamedTuple):
    """The arguments that a digest covers: all of a call's, or those of its key."""

    trees: dict[str, Any]
    """The canonical JSON of each."""
    chosen: dict[str, Any]
    """Has the names of those that differ from their defaults."""
    read: dict[str, Argument]
    """Has those that are not their own JSON."""
    titled: bool
    """Whether a plain value may be the twin of one that a union writes with its class's name."""

    def narrowed(self, trees: dict[str, Any], parts: dict[str, Argument]) -> Selection:
        """Only the arguments in `trees`, and some parts of arguments under their paths."""
        added = {path: part.tree for path, part in parts.items()}
        read = {name: each for name, each in self.read.items() if name in trees}
        return Selection(trees | added, self.chosen | added, read | parts, self.titled)

    def varies_in(self, form: Form) -> bool:
        return any(form in each.forms for each in self.read.values())

    def written(self, form: Form) -> dict[str, Any]:
        read = self.read
        return {n: read[n].written(form) if n in read else tree for n, tree in self.trees.items()}


class _Marks(NamedTuple):
    """Digests with their twins."""

    own: Digests
    sought: Digests = ()
    offered: Digests = ()

    @property
    def twins(self) -> Twins:
        return Twins(*(tuple(dict.fromkeys(each)) for each in (self.sought, self.offered)))

    def also(self, other: _Marks) -> _Marks:
        """For a request that is also equal to all that `other` is equal to."""
        if other.own == self.own:
            return self
        extra = tuple([each for each in other.own if each not in self.own])
        return _Marks(
            self.own, self.sought + extra + other.sought, self.offered + extra + other.offered
        )

    def sealed(self, state: bytes, classes: bytes) -> _Marks:
        """With what no form holds: the state counts always, the classes unless one has none."""
        own, sought, offered = (_salted(each, state) if state else each for each in self)
        if classes:
            return _Marks(_salted(own, classes), sought + own, offered + _of_any_class(own))
        return _Marks(own, sought + _of_any_class(own), offered)


def _salted(digests: Digests, salt: bytes = b"") -> Digests:
    return tuple(
        [hashlib.sha256(each.encode() + salt).hexdigest()[: len(each)] for each in digests]
    )


def _of_any_class(digests: Digests) -> Digests:
    """Nearly every call seeks these, so they are made by reversing: a hash would cost more."""
    return tuple([each[::-1] for each in digests])


def _fingerprint(parts: Iterable[tuple[str, Part]]) -> bytes:
    found = sorted((name, part.place, part.content) for name, part in parts)
    return hashlib.sha256(ascii(found).encode()).digest() if found else b""


class Digester:
    """Makes the requests of one tool. With `any_names`, it takes extra keyword arguments."""

    def __init__(self, tool: str, *, any_names: bool) -> None:
        self._hash = hashlib.blake2b(wire.dump(scalars.write_text(tool)), digest_size=_DIGEST_BYTES)
        self._any_names = any_names

    def dump(self, trees: dict[str, Any]) -> bytes:
        """The canonical bytes of arguments by name."""
        if not self._any_names or wire.is_ordinary(trees):
            return orjson.dumps(trees, option=orjson.OPT_SORT_KEYS)
        pairs = [[scalars.write_text(name), trees[name]] for name in sorted(trees)]
        return wire.dump({"$dict": pairs})

    def plain_request(
        self,
        payload: bytes,
        trees: dict[str, Any],
        key: dict[str, Any] | None,
        chosen: dict[str, Any],
        label: str,
        complete: bool,
    ) -> Request:
        """What `request` gives when every argument is a scalar of JSON, with less work."""
        digests = self._digests(payload, trees, chosen)
        identities = digests if key is None else self._digests(self.dump(key), key, chosen)
        twins = Twins(_of_any_class(digests), (FORMAT_MARK,))
        return Request(payload, digests, identities, label, complete, twins, _NO_TWINS, {})

    def request(
        self, payload: bytes, everything: Selection, key: Selection | None, label: str
    ) -> Request:
        """The request for these arguments. `key` is None if all of them identify the action."""
        given = self._marks(everything, Form.GIVEN, payload)
        if not any(each.forms or each.unseen for each in everything.read.values()):
            sought = given.sought + _of_any_class(given.own)
            twins = Twins(sought, (*given.offered, FORMAT_MARK))
            named = given if key is None else self._marks(key, Form.GIVEN)
            return Request(payload, given.own, named.own, label, True, twins, Twins(*named[1:]), {})

        meant, rough = (
            self._marks(everything, form) if everything.varies_in(form) else given
            for form in (Form.MEANT, Form.ROUGH)
        )
        unseen = {name: each.unseen for name, each in everything.read.items() if each.unseen}
        state = [(name, part) for name in unseen for part in unseen[name].state]
        classes = [(name, part) for name in unseen for part in unseen[name].classes]
        seal = _fingerprint(state), _fingerprint(classes)
        # The given form stays a twin, since a model's dump holds what its factories made up.
        digests = meant.sealed(*seal).also(given.sealed(*seal))
        identities = rough.also(given)
        if key is not None:
            # The action may be from before the tool had a key. The caller seeks `digests` for that.
            keyless = () if identities.own is digests.own else identities.own + identities.sought
            identities = self._marks(key, Form.GIVEN)
            if key.varies_in(Form.ROUGH):
                identities = self._marks(key, Form.ROUGH).also(identities)
            identities = identities._replace(sought=identities.sought + keyless)

        words = [(name, part.words) for name, part in state + classes]
        if rough.own != meant.own:
            words += [
                (name, "a field that has a default factory")
                for name, each in everything.read.items()
                if each.has_suspects()
            ]
        marks = [FORMAT_MARK]
        if words:
            name = words[0][0] if words[0][0].isidentifier() else "an_argument"
            marks.append(f"{likeness_mark(rough.own[0])}:{name}")
        twins = digests._replace(offered=(*digests.offered, *marks)).twins
        request = Request(
            payload, digests.own, identities.own, label, not state, twins, identities.twins, {}
        )
        if words:
            request.likeness = rough.own[0]
            request.unseen = tuple(dict.fromkeys(f"{part} in '{name}'" for name, part in words))
        if state or any(each.forms for each in everything.read.values()):
            request.former = self._former(everything, key, label)
        return request

    def _former(self, everything: Selection, key: Selection | None, label: str) -> Request:
        payload = self.dump(everything.written(Form.FORMER))
        digests = self._marks(everything._replace(titled=False), Form.FORMER, payload)
        identities = (
            digests if key is None else self._marks(key._replace(titled=False), Form.FORMER)
        )
        return Request(
            payload, digests.own, identities.own, label, True, digests.twins, identities.twins, {}
        )

    def _digests(self, payload: bytes, trees: dict[str, Any], chosen: dict[str, Any]) -> Digests:
        """The second leaves out defaulted arguments, so that a new parameter keeps old actions."""
        whole = self._hash.copy()
        whole.update(payload)
        if trees is chosen or trees.keys() <= chosen.keys():
            return (whole.hexdigest(),)
        short = self._hash.copy()
        short.update(self.dump({name: trees[name] for name in chosen if name in trees}))
        return whole.hexdigest(), short.hexdigest()

    def _marks(self, selection: Selection, form: Form, payload: bytes | None = None) -> _Marks:
        """The digests in one form, with the twins by which models and their dicts meet.

        A model seeks the digests of its dict, and offers those salted, which only a dict seeks.
        """
        trees, chosen, read = selection.written(form), selection.chosen, selection.read
        payload = payload or self.dump(trees)
        own = self._digests(payload, trees, chosen)
        if payload.find(b"{", 1) < 0 and not selection.titled:
            return _Marks(own)
        if b'{"$object"' not in payload:
            return _Marks(own, _salted(own))
        models = False
        for name in trees.keys() & chosen.keys() & read.keys():
            writer = wire.Writer(canonical=True, as_dicts=True, form=form)
            trees[name] = orjson.Fragment(writer.encode(read[name].normal))
            models |= writer.has_models and read[name].given_models
        as_dicts = self._digests(self.dump(trees), trees, chosen)
        if models:
            return _Marks(own, as_dicts, _salted(as_dicts))
        # The caller gave dicts, and a union in the hint has put names of classes on them.
        extra = tuple([digest for digest in as_dicts if digest not in own])
        return _Marks(own, extra + _salted(as_dicts), extra)
