"""Takes secrets out of the little text that the hooks store or quote."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable, Iterator
from typing import Any

HIDDEN = "***"
_NAME = (
    r"(?:token|secret|passw|pwd|credential|auth(?!or(?!iz))|cookie|signature"
    r"|(?:api|access|private|signing|license)[_-]?key)"
)
SECRET_NAME = re.compile(_NAME, re.I)
SECRET_VARIABLE = re.compile(rf"{_NAME}|(key|pass|pat)\b|webhook", re.I)
_CREDENTIAL_OPTION = re.compile(
    rf"-u|--(\w+-)?(user|key|pass|cert|bearer)|--?[\w-]*{_NAME}[\w-]*", re.I
)
_SHORT_OPTIONS = {
    "curl": r"-[sSfLkivgGjlnNOJqZ046#]*[ubUE]",
    "swaks": r"--?a[pu]",
    **dict.fromkeys(("http", "https", "xh"), r"-[fjvhbqFIS]*a"),
}
"""By program, those that take a credential. In another program they mean something else."""
_CREDENTIAL_HEADER = re.compile(rf"(?:-H|--header=)?[\w-]*{_NAME}[\w-]*:.*", re.I | re.S)
_SECRETS = [
    re.compile(pattern, re.I)
    for pattern in (
        r"(\b(?:bearer|basic) +)[\w.~+/=-]{8,}",
        rf"({_NAME}[\w-]{{0,40}}\\?[\"']?\s{{0,4}}[:=]\s{{0,4}}\\?[\"']?)[^\s\"'&,]+",
        r"((?:authorization|cookie)\\?[\"']?\s{0,4}[:=][\s\[]{0,4}\\?[\"']?)[^\n\"']+",
        r"([?&](?:key|sig|code)=)[^\s\"'&]+",
        r"(://)[^/\s@]+(?=@)",
        r"(hooks\.slack\.com/|/webhooks?\w{0,4}/|telegram\.org/bot|ntfy\.sh/)[^\s\"']+",
        r"()\b(?:gh[pousr]_|github_pat_|glpat-|xox[a-z]-|[sr]k[_-]|AKIA|AIza|eyJ)[\w.-]{8,}",
        r"()(?<![\w+])(?=[a-z_+]{0,99}\d)[\w+]{32,}",
    )
]


def masked(text: str, also: Iterable[str] = ()) -> str:
    """The text without what looks like a secret, and without the texts in `also`."""
    # All are found first, since masking a part of one secret would hide the rest from its pattern.
    spans = [(found.end(1), found.end()) for each in _SECRETS for found in each.finditer(text)]
    spans += [m.span() for each in {*also} - {""} for m in re.finditer(re.escape(each), text)]
    shown, at = [], 0
    for start, end in sorted(spans):
        shown += [text[at:start], HIDDEN] if start >= at else []
        at = max(at, end)
    return "".join(shown) + text[at:]


def _name_of(key: str, table: dict[str, Any], outer: str) -> str:
    """All inside a secret is secret, and a header may be given as a name and a value."""
    if SECRET_NAME.search(outer):
        return outer
    return str(table.get("name") or table.get("key") or key) if key == "value" else key


def secrets_in(value: Any, name: str = "") -> Iterator[str]:
    """Those of a JSON value at any depth, each also without a scheme such as `Token`."""
    if isinstance(value, dict):
        for key, each in value.items():
            yield from secrets_in(each, _name_of(key, value, name))
    elif isinstance(value, list):
        for each in value:
            yield from secrets_in(each, name)
    elif SECRET_NAME.search(name) or _CREDENTIAL_HEADER.fullmatch(str(value)):
        yield from (str(value), *str(value).split()[-1:])


def masked_value(value: Any, name: str = "") -> Any:
    """The same for a JSON value, in which a field's name can also show it to be a secret.

    Two texts that differ stay different, since a limit may count by them.
    """
    if isinstance(value, dict):
        return {key: masked_value(each, _name_of(key, value, name)) for key, each in value.items()}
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
    short = _SHORT_OPTIONS.get(words[0].rpartition("/")[2]) if words else None
    for place, word in enumerate(words):
        name, has_value, _ = word.partition("=")
        if short and (found := re.match(short, word)):
            places.add(place + (found.end() == len(word)))
        elif _CREDENTIAL_OPTION.fullmatch(name):
            places.add(place if has_value else place + 1)
        elif _CREDENTIAL_HEADER.fullmatch(word) or re.fullmatch(r"-u\S+:\S*", word):
            places.add(place)
    return places
