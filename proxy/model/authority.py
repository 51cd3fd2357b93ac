"""Authorities: the parties that require results, and whose signatures remove them."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from onceward.model.names import checked_name

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

_NAME_LINE = "onceward authority: "


class Authority:
    """A named Ed25519 key. A run stores only the public half, and knows an authority by it."""

    def __init__(self, name: str, public_key: bytes) -> None:
        """An authority that can be named in a run but cannot sign. See `generate` and `load`."""
        if not isinstance(public_key, bytes) or len(public_key) != 32:
            raise ValueError("an Ed25519 public key is 32 bytes")
        self.name = checked_name(name, "an authority's name")
        if not name.isprintable():
            raise ValueError("an authority's name must be one printable line")
        self.public_key = public_key
        self._private: Ed25519PrivateKey | None = None

    @classmethod
    def generate(cls, name: str) -> Authority:
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

        return cls._holding(name, Ed25519PrivateKey.generate())

    @classmethod
    def _holding(cls, name: str, private: Ed25519PrivateKey) -> Authority:
        authority = cls(name, private.public_key().public_bytes_raw())
        authority._private = private
        return authority

    @property
    def can_sign(self) -> bool:
        return self._private is not None

    def public(self) -> Authority:
        """The same authority without its private key, for the process that runs the agent."""
        return Authority(self.name, self.public_key)

    def sign(self, message: bytes) -> bytes:
        """Sign what `run.consent_message` returned. The signature is a value for `consent=`."""
        if self._private is None:
            raise ValueError(f"the authority {self.name!r} holds no private key, so it cannot sign")
        return self._private.sign(message)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the name and the key as PEM, to a new file that only its owner can read."""
        from cryptography.hazmat.primitives import serialization as formats
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

        if self._private is None:
            public = Ed25519PublicKey.from_public_bytes(self.public_key)
            pem = public.public_bytes(
                formats.Encoding.PEM, formats.PublicFormat.SubjectPublicKeyInfo
            )
        else:
            pem = self._private.private_bytes(
                formats.Encoding.PEM, formats.PrivateFormat.PKCS8, formats.NoEncryption()
            )
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(f"{_NAME_LINE}{self.name}\n".encode() + pem)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Authority:
        """Read what `save` wrote, or any Ed25519 PEM key, which is then named after its file."""
        from cryptography.exceptions import UnsupportedAlgorithm
        from cryptography.hazmat.primitives import serialization as formats
        from cryptography.hazmat.primitives.asymmetric import ed25519

        data = Path(path).read_bytes()
        first = data.partition(b"\n")[0].decode("utf-8-sig", "replace").rstrip("\r")
        name = first.removeprefix(_NAME_LINE) if first.startswith(_NAME_LINE) else Path(path).stem
        key: object
        try:
            private = b"PRIVATE KEY-----" in data
            key = (
                formats.load_pem_private_key(data, None)
                if private
                else formats.load_pem_public_key(data)
            )
        except (ValueError, TypeError, UnsupportedAlgorithm):
            key = None
        if isinstance(key, ed25519.Ed25519PrivateKey):
            return cls._holding(name, key)
        if isinstance(key, ed25519.Ed25519PublicKey):
            return cls(name, key.public_bytes_raw())
        raise ValueError(f"{path} does not hold an unencrypted Ed25519 key in PEM form")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Authority) and self.public_key == other.public_key

    def __hash__(self) -> int:
        return hash(self.public_key)

    def __repr__(self) -> str:
        return f"Authority({self.name!r}, {self.public_key.hex()[:16]})"


def is_signed(key: str, message: bytes, signature: bytes) -> bool:
    """Whether the authority with the hexadecimal public key `key` signed the message."""
    from cryptography.exceptions import InvalidSignature
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

    try:
        Ed25519PublicKey.from_public_bytes(bytes.fromhex(key)).verify(signature, message)
    except InvalidSignature:
        return False
    return True
