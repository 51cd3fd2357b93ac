"""The values that JSON lacks, each as `{"$tag": content}`. These spellings are a stored format."""

from __future__ import annotations

import base64
import contextlib
import ipaddress
import math
import numbers
import zoneinfo
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PurePath
from typing import Any
from uuid import UUID

import orjson
from pydantic import AnyUrl, SecretBytes, SecretStr

JSON_INTEGERS = range(-(2**63), 2**63)
DECIMAL_INTEGER_BITS = 2048
"""Longer integers are written in hexadecimal, which Python converts at any length."""
_POSITIONAL_EXPONENTS = range(-40, 41)

ADDRESSES = (ipaddress.IPv4Address, ipaddress.IPv6Address)
NETWORKS = (ipaddress.IPv4Network, ipaddress.IPv6Network)
INTERFACES = (ipaddress.IPv4Interface, ipaddress.IPv6Interface)


def is_unicode(text: str) -> bool:
    """Whether the text is free of lone surrogates, which UTF-8 cannot carry."""
    if not text.isascii():
        try:
            text.encode()
        except UnicodeEncodeError:
            return False
    return True


def write_text(value: str) -> Any:
    return value if is_unicode(value) else {"$text": value.encode("unicode_escape").decode()}


def write_integer(value: int) -> Any:
    if value in JSON_INTEGERS:
        return value
    return {"$int": str(value) if value.bit_length() <= DECIMAL_INTEGER_BITS else hex(value)}


def write_float(value: float, canonical: bool) -> Any:
    if not math.isfinite(value):
        return {"$float": str(value)}
    if not canonical:
        return value
    # Releases of orjson spell exponents differently, and a digest must not change with them.
    return write_integer(int(value)) if value.is_integer() else orjson.Fragment(str(value))


def shortest(value: Decimal) -> str:
    """One spelling for each number. `Decimal.normalize` would round to the context's precision."""
    sign, digits, exponent = value.as_tuple()
    if not isinstance(exponent, int):
        return str(value)
    significant = bytes(digits).rstrip(b"\0")
    if not significant:
        return "0"
    exponent += len(digits) - len(significant)
    stripped = Decimal((sign, tuple(significant), exponent))
    return format(stripped, "f" if exponent in _POSITIONAL_EXPONENTS else "E")


def _write_datetime(value: datetime, canonical: bool) -> str:
    if canonical and value.utcoffset() is not None:
        with contextlib.suppress(OverflowError):
            value = value.astimezone(UTC)
    elif isinstance(value.tzinfo, zoneinfo.ZoneInfo) and value.tzinfo.key:
        return f"{value.isoformat()}[{value.tzinfo.key}]"
    return value.isoformat()


def _read_datetime(text: str) -> datetime:
    stamp, _, zone = text.removesuffix("]").partition("[")
    value = datetime.fromisoformat(stamp)
    if zone:
        # The offset alone fixes the instant, should this host lack the zone or have newer rules.
        with contextlib.suppress(LookupError, ValueError, OSError):
            for fold in (0, 1):
                local = value.replace(tzinfo=zoneinfo.ZoneInfo(zone), fold=fold)
                if local.utcoffset() == value.utcoffset():
                    return local
    return value


def _write_time(value: time, canonical: bool) -> str:
    """A named zone has no offset without a date, so `isoformat` leaves it out.

    So does the canonical form, and `unstored.py` compares it.
    """
    if not canonical and isinstance(value.tzinfo, zoneinfo.ZoneInfo) and value.tzinfo.key:
        return f"{value.isoformat()}[{value.tzinfo.key}]"
    return value.isoformat()


def _read_time(text: str) -> time:
    clock, _, zone = text.removesuffix("]").partition("[")
    value = time.fromisoformat(clock)
    if zone:
        with contextlib.suppress(LookupError, ValueError, OSError):  # This host may lack the zone.
            return value.replace(tzinfo=zoneinfo.ZoneInfo(zone))
    return value


def write_scalar(value: object, canonical: bool) -> Any:
    """The JSON form of a scalar, or NotImplemented. A subclass is written as its base."""
    if isinstance(value, str):
        return write_text(str.__str__(value))
    if isinstance(value, float):
        return write_float(float(value), canonical)
    if isinstance(value, Decimal):
        return {"$decimal": shortest(value) if canonical else str(value)}
    if isinstance(value, datetime):
        return {"$datetime": _write_datetime(value, canonical)}
    if isinstance(value, date):
        return {"$date": value.isoformat()}
    if isinstance(value, time):
        return {"$time": _write_time(value, canonical)}
    if isinstance(value, timedelta):
        return {"$timedelta": [value.days, value.seconds, value.microseconds]}
    if isinstance(value, bytes | bytearray | memoryview):
        return {"$bytes": base64.b64encode(bytes(value)).decode()}
    if isinstance(value, UUID):
        return {"$uuid": str(value)}
    if isinstance(value, PurePath):
        return {"$path": write_text(value.as_posix())}
    if isinstance(value, numbers.Integral):
        return write_integer(int(value))
    if isinstance(value, Fraction):
        return {"$fraction": [write_integer(value.numerator), write_integer(value.denominator)]}
    if isinstance(value, complex):
        return {"$complex": [write_float(part, canonical) for part in (value.real, value.imag)]}
    if isinstance(value, AnyUrl):
        return {"$url": str(value)}
    for tag, kinds in (("$interface", INTERFACES), ("$address", ADDRESSES), ("$network", NETWORKS)):
        if isinstance(value, kinds):
            return {tag: str(value)}
    return NotImplemented


READERS: dict[str, Callable[[Any], Any]] = {
    "$address": ipaddress.ip_address,
    "$bytes": base64.b64decode,
    "$complex": lambda parts: complex(*parts),
    "$date": date.fromisoformat,
    "$datetime": _read_datetime,
    "$decimal": Decimal,
    "$float": float,
    "$fraction": lambda parts: Fraction(*parts),
    "$int": lambda text: int(text, 0),
    "$interface": ipaddress.ip_interface,
    "$network": ipaddress.ip_network,
    "$path": Path,
    "$secret": lambda value: SecretBytes(value) if isinstance(value, bytes) else SecretStr(value),
    "$text": lambda text: text.encode().decode("unicode_escape"),
    "$time": _read_time,
    "$timedelta": lambda parts: timedelta(*parts),
    "$url": AnyUrl,
    "$uuid": UUID,
}
