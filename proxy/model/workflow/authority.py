"""Authorities: the keys whose signature it takes to give up a required result or widen a policy."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from onceward.model.names import checked_name

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

_NAME_LINE = "onceward authority: "


class Authority:
    """A named Ed25519 key, whose signature a run needs before it loosens its own rules.

    In a run that has one, `consent=True` is not enough to give up a required result or to widen the
    policy, and an approval must be signed. The run stores only the public key.

    The constructor makes an authority that cannot sign. Use `generate` or `load` for one that can.

    Args:
        name: What messages and the record call it.
        public_key: The 32 bytes of an Ed25519 public key.

    Raises:
        ValueError: The key has another length, or the name is not one printable line.

    Example:
        >>> owner = Authority.generate("finance")
        >>> with proxy.run("ticket-7", policy=at_most(0, refund), authority=owner.public()) as run:
        ...     message = run.consent_message(edits.Extend(policy=at_most(1, refund)))
        ...     run.extend(policy=at_most(1, refund), consent=owner.sign(message))
        ...     run.allowed()
        ['refund']
    """

    def __init__(self, name: str, public_key: bytes) -> None:
        if not isinstance(public_key, bytes) or len(public_key) != 32:
            raise ValueError("an Ed25519 public key is 32 bytes")
        self.name = checked_name(name, "an authority's name")
        if not name.isprintable():
            raise ValueError("an authority's name must be one printable line")
        self.public_key = public_key
        self._private: Ed25519PrivateKey | None = None

    @classmethod
    def generate(cls, name: str) -> Authority:
        """Make an authority with a new private key.

        Args:
            name: What messages and the record call it.

        Raises:
            ValueError: The name is not one printable line.
        """
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

        return cls._holding(name, Ed25519PrivateKey.generate())

    @classmethod
    def _holding(cls, name: str, private: Ed25519PrivateKey) -> Authority:
        authority = cls(name, private.public_key().public_bytes_raw())
        authority._private = private
        return authority

    @property
    def can_sign(self) -> bool:
        """Whether this object holds the private key."""
        return self._private is not None

    def public(self) -> Authority:
        """The same authority without its private key, for the process that runs the agent."""
        return Authority(self.name, self.public_key)

    def sign(self, message: bytes) -> bytes:
        """Sign a consent message. Pass the signature as an edit's `consent`.

        Args:
            message: What `run.consent_message` returned.

        Raises:
            TypeError: The message is not bytes.
            ValueError: This object holds no private key.
        """
        if self._private is None:
            raise ValueError(f"the authority {self.name!r} holds no private key, so it cannot sign")
        if not isinstance(message, bytes | bytearray | memoryview):
            raise TypeError(
                f"sign takes the bytes from run.consent_message, not {type(message).__name__}"
            )
        return self._private.sign(message)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the name and the key as PEM, unencrypted. The private key is written if it is held.

        Args:
            path: A new file, which only its owner will be able to read.

        Raises:
            OSError: The file exists, or cannot be written.
        """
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
        """Read an authority from a file.

        Args:
            path: What `save` wrote, or any Ed25519 key in PEM form, which is then named after the
                file.

        Raises:
            OSError: The file cannot be read.
            ValueError: It holds no unencrypted Ed25519 key.
        """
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
