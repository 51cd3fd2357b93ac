"""Takes secrets out of the little text that the hooks store or quote."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable
from typing import Any

HIDDEN = "***"
_NAME = (
    r"(?:token|secret|passw|pwd|credential|auth(?!or(?!iz))|cookie|signature"
    r"|(?:api|access|private|signing|license)[_-]?key)"
)
SECRET_NAME = re.compile(_NAME, re.I)
_CREDENTIAL_OPTION = re.compile(rf"-u|--user|--key|--oauth2-bearer|--?[\w-]*{_NAME}[\w-]*", re.I)
_CREDENTIAL_HEADER = re.compile(rf"(?:-H|--header=)?[\w-]*{_NAME}[\w-]*:.*", re.I | re.S)
_SECRETS = [
    re.compile(pattern, re.I)
    for pattern in (
        r"(\b(?:bearer|basic) +)[\w.~+/=-]{8,}",
        rf"({_NAME}[\w-]{{0,40}}\\?[\"']?\s{{0,4}}[:=]\s{{0,4}}\\?[\"']?)[^\s\"'&,]+",
        r"(://)[^/\s@]+(?=@)",
        r"(hooks\.slack\.com/|/webhooks?\w{0,4}/|telegram\.org/bot|ntfy\.sh/)[^\s\"']+",
        r"()\b(?:gh[pousr]_|github_pat_|glpat-|xox[a-z]-|[sr]k[_-]|AKIA|AIza|eyJ)[\w.-]{8,}",
        r"()(?<![\w+])(?=[a-z_+]{0,99}\d)[\w+]{32,}",
    )
]


def masked(text: str, also: Iterable[str] = ()) -> str:
    """The text without what looks like a secret, and without the texts in `also`."""
    for pattern in _SECRETS:
        text = pattern.sub(rf"\1{HIDDEN}", text)
    for each in sorted({*also} - {""}, key=len, reverse=True):
        text = text.replace(each, HIDDEN)
    return text


def masked_value(value: Any, name: str = "") -> Any:
    """The same for a JSON value, in which a field's name can also show it to be a secret.

    Two texts that differ stay different, since a limit may count by them.
    """
    if isinstance(value, dict):
        return {key: masked_value(each, key) for key, each in value.items()}
    if isinstance(value, list):
        return [masked_value(each, name) for each in value]
    if isinstance(value, str):
        is_secret = SECRET_NAME.search(name) or _CREDENTIAL_OPTION.fullmatch(name)
        if (shown := HIDDEN if is_secret else masked(value)) != value:
            return f"{shown} [{hashlib.sha256(value.encode(errors='replace')).hexdigest()[:6]}]"
    return value


def credentials_in(words: list[str]) -> set[int]:
    """The places of the words that say who is calling, and not what is asked for."""
    places = set()
    for place, word in enumerate(words):
        name, has_value, _ = word.partition("=")
        if _CREDENTIAL_OPTION.fullmatch(name):
            places.add(place if has_value else place + 1)
        elif _CREDENTIAL_HEADER.fullmatch(word) or re.fullmatch(r"-u\S+:\S*", word):
            places.add(place)
    return places
