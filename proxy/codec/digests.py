"""The digests of a request, by which the record finds its action.

One digest would do if equality of requests were transitive, but it is not. A model equals its dict,
and so does a model of another class with the same fields, yet the two models differ. So a request
has its own digests and two lists of extra ones: those that it looks up among earlier actions, and
those that are stored with its action for later calls to look up. Two requests are equal if the
later one's own or looked-up digests include one of the earlier one's own or stored digests.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import orjson

from onceward.codec import scalars, wire
from onceward.codec.request import DETAILS_MARK, FORMAT_MARK, ExtraDigests, Request, likeness_mark
from onceward.codec.slots import Argument
from onceward.codec.unstored import UnstoredPart
from onceward.codec.wire import RequestForm

Digests = tuple[str, ...]

_DIGEST_BYTES = 16
_MARKS = (FORMAT_MARK, DETAILS_MARK)
_NO_EXTRAS = ExtraDigests()


class Selection(NamedTuple):
    """The arguments that a digest covers: all of a call's, or those of its key."""

    trees: dict[str, Any]
    """The canonical JSON of each."""
    chosen: dict[str, Any]
    """Its keys name the arguments that differ from their defaults."""
    read: dict[str, Argument]
    """The arguments that needed converting, as opposed to plain strings, ints and the like."""
    titled: bool
    """Whether a union in the hints adds a class's name to values that otherwise have none."""

    def narrowed(self, trees: dict[str, Any], parts: dict[str, Argument]) -> Selection:
        """Only the arguments in `trees`, and some parts of arguments under their paths."""
        added = {path: part.tree for path, part in parts.items()}
        read = {name: each for name, each in self.read.items() if name in trees}
        return Selection(trees | added, self.chosen | added, read | parts, self.titled)

    def varies_in(self, form: RequestForm) -> bool:
        return any(form in each.forms for each in self.read.values())

    def written(self, form: RequestForm) -> dict[str, Any]:
        read = self.read
        return {n: read[n].written(form) if n in read else tree for n, tree in self.trees.items()}


class _DigestSet(NamedTuple):
    """A request's own digests, with the two lists of extra ones."""

    own: Digests
    to_look_up: Digests = ()
    to_store: Digests = ()

    @property
    def extras(self) -> ExtraDigests:
        return ExtraDigests(
            *(tuple(dict.fromkeys(each)) for each in (self.to_look_up, self.to_store))
        )

    def also(self, other: _DigestSet) -> _DigestSet:
        """These digests, widened so that the request also equals whatever `other` equals."""
        if other.own == self.own:
            return self
        extra = tuple([each for each in other.own if each not in self.own])
        return _DigestSet(
            self.own,
            self.to_look_up + extra + other.to_look_up,
            self.to_store + extra + other.to_store,
        )

    def sealed(self, state: bytes, classes: bytes) -> _DigestSet:
        """These digests, made to depend on the hashes of the parts that are not stored.

        A difference in `state` always makes another request. A difference in `classes` does so only
        if both requests have such classes, since a plain value equals an instance of any of them.
        """
        own, to_look_up, to_store = (_salted(each, state) if state else each for each in self)
        if classes:
            return _DigestSet(
                _salted(own, classes), to_look_up + own, to_store + _of_any_class(own)
            )
        return _DigestSet(own, to_look_up + _of_any_class(own), to_store)


def _salted(digests: Digests, salt: bytes = b"") -> Digests:
    """Digests that are derived from these, and that match none of them."""
    return tuple(
        [hashlib.sha256(each.encode() + salt).hexdigest()[: len(each)] for each in digests]
    )


def _of_any_class(digests: Digests) -> Digests:
    """What a request with unstored classes stores, so that the plain value can find it.

    Nearly every call looks these up, so they are made by reversing the text, which is cheaper than
    a hash.
    """
    return tuple([each[::-1] for each in digests])


def _fingerprint(parts: Iterable[tuple[str, UnstoredPart]]) -> bytes:
    found = sorted((name, part.place, part.content) for name, part in parts)
    return hashlib.sha256(ascii(found).encode()).digest() if found else b""


def _or_format_1(request: Request, former: Request | None) -> Request:
    """A request of format 2, made to find also the action that format 1 stored for the call."""
    if former:
        digests = (*request.extra_digests.to_look_up, *former.digests)
        identities = (*request.extra_identities.to_look_up, *former.identities)
        request.extra_digests = request.extra_digests._replace(to_look_up=digests)
        request.extra_identities = request.extra_identities._replace(to_look_up=identities)
    return request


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
        extras = ExtraDigests(_of_any_class(digests), _MARKS)
        return Request(payload, digests, identities, label, complete, extras, _NO_EXTRAS, {})

    def request(
        self, payload: bytes, everything: Selection, key: Selection | None, label: str
    ) -> Request:
        """The request for these arguments. `key` is None if all of them identify the action."""
        given = self._digest_set(everything, RequestForm.GIVEN, payload)
        if not any(each.forms or each.unstored for each in everything.read.values()):
            to_look_up = given.to_look_up + _of_any_class(given.own)
            extras = ExtraDigests(to_look_up, (*given.to_store, *_MARKS))
            named = given if key is None else self._digest_set(key, RequestForm.GIVEN)
            return Request(
                payload, given.own, named.own, label, True, extras, ExtraDigests(*named[1:]), {}
            )

        request = self._compared(payload, given, everything, key, label, with_details=True)
        found = [each.unstored for each in everything.read.values() if each.unstored]
        if any(each.state for each in found) or any(
            each.forms for each in everything.read.values()
        ):
            request.former = self._former(everything, key, label)
        if any(each.details for each in found):
            format_2 = self._compared(payload, given, everything, key, label, with_details=False)
            request.former = _or_format_1(format_2, request.former)
        return request

    def _compared(
        self,
        payload: bytes,
        given: _DigestSet,
        everything: Selection,
        key: Selection | None,
        label: str,
        *,
        with_details: bool,
    ) -> Request:
        """The request for arguments that have several forms, or parts that are not stored."""
        meant, rough = (
            self._digest_set(everything, form) if everything.varies_in(form) else given
            for form in (RequestForm.MEANT, RequestForm.ROUGH)
        )
        unstored = {name: each.unstored for name, each in everything.read.items() if each.unstored}
        state = [(name, part) for name in unstored for part in unstored[name].state]
        if with_details:
            state += [(name, part) for name in unstored for part in unstored[name].details]
        classes = [(name, part) for name in unstored for part in unstored[name].classes]
        seal = _fingerprint(state), _fingerprint(classes)
        # The form with every value must match too, because a model equals its own dump, and the
        # dump holds the values that default factories made up.
        digests = meant.sealed(*seal).also(given.sealed(*seal))
        identities = rough.also(given)
        if key is not None:
            # The action may date from before the tool had a key, so the identities that it would
            # have had then are looked up too. The caller already looks up `digests.own`.
            keyless = (
                () if identities.own is digests.own else identities.own + identities.to_look_up
            )
            identities = self._of_key(key)
            identities = identities._replace(to_look_up=identities.to_look_up + keyless)

        words = [(name, part.words) for name, part in state + classes]
        if rough.own != meant.own:
            words += [
                (name, "a field that has a default factory")
                for name, each in everything.read.items()
                if each.has_suspects()
            ]
        marks = [*_MARKS] if with_details else [FORMAT_MARK]
        if words:
            name = words[0][0] if words[0][0].isidentifier() else "an_argument"
            marks.append(f"{likeness_mark(rough.own[0])}:{name}")
        extras = digests._replace(to_store=(*digests.to_store, *marks)).extras
        request = Request(
            payload, digests.own, identities.own, label, not state, extras, identities.extras, {}
        )
        if words:
            request.likeness = rough.own[0]
            request.unstored = tuple(dict.fromkeys(f"{part} in '{name}'" for name, part in words))
        return request

    def identities(self, key: Selection) -> Digests:
        """The identities that a request with this key has or looks up, whatever else it holds."""
        found = self._of_key(key)
        return found.own + found.to_look_up

    def _of_key(self, key: Selection) -> _DigestSet:
        given = self._digest_set(key, RequestForm.GIVEN)
        if key.varies_in(RequestForm.ROUGH):
            return self._digest_set(key, RequestForm.ROUGH).also(given)
        return given

    def _former(self, everything: Selection, key: Selection | None, label: str) -> Request:
        """The same request as format 1 encoded it, to find the actions that it stored."""
        payload = self.dump(everything.written(RequestForm.FORMER))
        digests = self._digest_set(everything._replace(titled=False), RequestForm.FORMER, payload)
        identities = (
            digests
            if key is None
            else self._digest_set(key._replace(titled=False), RequestForm.FORMER)
        )
        return Request(
            payload, digests.own, identities.own, label, True, digests.extras, identities.extras, {}
        )

    def _digests(self, payload: bytes, trees: dict[str, Any], chosen: dict[str, Any]) -> Digests:
        """The digest of all the arguments, and if some are at their defaults, one without those.

        The second is why adding a parameter with a default keeps a tool's old actions.
        """
        whole = self._hash.copy()
        whole.update(payload)
        if trees is chosen or trees.keys() <= chosen.keys():
            return (whole.hexdigest(),)
        short = self._hash.copy()
        short.update(self.dump({name: trees[name] for name in chosen if name in trees}))
        return whole.hexdigest(), short.hexdigest()

    def _digest_set(
        self, selection: Selection, form: RequestForm, payload: bytes | None = None
    ) -> _DigestSet:
        """The digests in one form, with the extra ones by which a model matches its dict.

        A model looks up the digests of its dict, which finds an earlier dict. It stores those
        digests salted, and only a dict looks up salted ones. So a later dict finds the model, and a
        later model of another class does not.
        """
        trees, chosen, read = selection.written(form), selection.chosen, selection.read
        payload = payload or self.dump(trees)
        own = self._digests(payload, trees, chosen)
        if payload.find(b"{", 1) < 0 and not selection.titled:
            return _DigestSet(own)
        if b'{"$object"' not in payload:
            return _DigestSet(own, _salted(own))
        models = False
        for name in trees.keys() & chosen.keys() & read.keys():
            writer = wire.TreeEncoder(canonical=True, as_dicts=True, form=form)
            trees[name] = orjson.Fragment(writer.encode(read[name].normal))
            models |= writer.has_models and read[name].given_models
        as_dicts = self._digests(self.dump(trees), trees, chosen)
        if models:
            return _DigestSet(own, as_dicts, _salted(as_dicts))
        # The caller gave dicts, and a union in the hint has put names of classes on them.
        extra = tuple([digest for digest in as_dicts if digest not in own])
        return _DigestSet(own, extra + _salted(as_dicts), extra)
