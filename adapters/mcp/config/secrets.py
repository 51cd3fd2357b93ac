"""Where a secret stands in a value, so that it can be left out of a server's id."""

from __future__ import annotations

import re
from collections.abc import Sequence

SECRET_NAME = re.compile(
    r"token|secret|passw|pwd|credential|auth|cookie|bearer|signature|key(?![a-z])"
    r"|(?<![a-z])(pat|pass|sig|dsn)(?![a-z])",
    re.IGNORECASE,
)
"""Found in the name of a variable, header, option or parameter that probably holds a secret."""

_PREFIXED = r"\b(?:sk|pk|rk|gh[a-z]|github_pat|glpat|xox[a-z]|hf|ntn)[-_][\w-]{8}|\bBearer\s"
_TOKEN_SHAPE = re.compile(
    _PREFIXED + r"|\b[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-|(?=[A-Za-z]{0,30}[0-9])[A-Za-z0-9]{20}"
)
_PATH = re.compile(r"[/.~\\]|[A-Za-z]:[/\\]")
_PASSWORD = re.compile(r"(://[^/?#\s:@]*:)[^/?#\s]*@")
_NAME = re.compile(r"(?<![\w/@.-])([\w.-]{1,100})[\"']?\s*[:=](?!//)\s*[\"']?")
_SCHEME = r"(?i)(?:(?:Bearer|Basic|Token)\s+)?"
_SWITCH = re.compile(r"-+(no|skip|disable|enable|without|use|allow|require|ignore)[-_]", re.I)
_ENDS_AS_SECRET = re.compile(r"(token|secret|pass(word|wd|phrase)?|pwd|key|dsn)$", re.IGNORECASE)
_URL = re.compile(r"(.*?://)([^/?#]*@|)([^/?#]*)(.*)", re.DOTALL)
_PLACEHOLDER = re.compile(r"\$\{[^}]*\}|\$\w+|%[A-Za-z_]\w{2,}%|\{(?:env:|file:|\{)[^}]*\}")
_NAMES_A_THING = re.compile(r"(\b|_)(id|project|ref|workspace|tenant|org|account)s?(=|$)", re.I)
_BLANK = "secret"


def has_token_shape(word: str) -> bool:
    return not _PATH.match(word) and bool(_TOKEN_SHAPE.search(word))


def follows_secret_option(word: str, before: str) -> bool:
    is_option = before.startswith("-") and "=" not in before and not word.startswith("--")
    return is_option and bool(SECRET_NAME.search(before))


def _is_options_secret(word: str, before: str) -> bool:
    """A switch takes no value, and a place after `--auth` or `--token-dir` tells servers apart."""
    is_place = (_PATH.match(word) or _URL.match(word)) and not _ENDS_AS_SECRET.search(before)
    return follows_secret_option(word, before) and not (is_place or _SWITCH.match(before))


def _value_after(name: re.Match[str]) -> str:
    """A pattern for the value. Punctuation ends it only where it parts the text's own fields."""
    ahead, quote = name.string[: name.start()][-1:], name[0][-1]
    if quote in "\"'":
        return rf"(?:\\.|[^{quote}])*"
    if ahead in ("?", "&", ";"):
        return _SCHEME + (r"[^\s\"';]*" if ahead == ";" else r"[^\s\"'&]*")
    if ahead or re.search(r"\s", name.string[name.end() :]):
        return _SCHEME + r"[^\s\"'&;,]*"
    return r".*" if name[1].startswith("-") else r".*?(?=[&;,][\w.-]+[=:]|;?$)"


def without_named(text: str) -> str:
    """Blanks a URL's password, and each value that the text itself names like a secret."""
    text = _PASSWORD.sub(rf"\1{_BLANK}@", text)
    for name in reversed(list(_NAME.finditer(text))):
        if SECRET_NAME.search(name[1]):
            rest = re.sub(_value_after(name), _BLANK, text[name.end() :], count=1)
            text = text[: name.end()] + rest
    return text


def command_without_named(words: Sequence[str]) -> list[str]:
    return [
        _BLANK if _is_options_secret(word, before) else without_named(word)
        for word, before in zip(words, ["", *words], strict=False)
    ]


def without_unnamed(text: str) -> str:
    """For a value that is known to hold a secret. Of a URL, all but its tokens is kept."""

    def blanked(part: str) -> str:
        return re.sub(r"[\w.~%+-]+", lambda m: _BLANK if _TOKEN_SHAPE.search(m[0]) else m[0], part)

    url = _URL.fullmatch(text)
    return f"{url[1]}{blanked(url[2])}{url[3]}{blanked(url[4])}" if url else _BLANK


def holds_unnamed(written: str, before: str | None = None) -> bool:
    """Whether a value in a client's settings has a secret that `without_named` would leave.

    A token may look just like an id, which has to go on telling servers apart. So this is false if
    the client fills in anything else, and a bare shape counts only in a URL or a command's word,
    for which `before` is the word ahead of it.
    """
    text = command_without_named([before or "", written])[1]
    if filled := _PLACEHOLDER.findall(text):
        return all(map(SECRET_NAME.search, filled))
    if _URL.match(text):
        return without_unnamed(text) != text
    if before is None or _NAMES_A_THING.search(text) or _NAMES_A_THING.search(before):
        return not _PATH.match(text) and bool(re.search(_PREFIXED, text))
    return has_token_shape(text)
