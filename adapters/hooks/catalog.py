"""The commands that are governed by default: those that make a new, visible thing each time."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from onceward.adapters.hooks.commands import Command, Word
from onceward.adapters.hooks.rules import HTTP_CLIENTS, MAILERS


class Kind(NamedTuple):
    """What a command does."""

    name: str
    target: tuple[Word, ...] = ()
    receipt: str = ""
    """Names one of `RECEIPTS`."""
    repository: Word | None = None
    """For a forge: the one that the command names, or an empty word for its folder's."""
    has_status: bool = True
    """Whether exiting with 0 means that it took effect."""


BRANCH = Word("\0branch")
"""In a target, stands for the current branch."""

RECEIPTS = {
    "forge": r"https?://\S+/(?:(?:issues|pull|merge_requests|discussions)/\d+|releases/|gist"
    r'|commit/\w+#)[^\s"]*',
    "json": r'(?m)^ok$|"ok":\s*true|"(?:html_url|web_url|id|sid|MessageID)":\s*(?:"[^"]+"|\d+)',
}
NO_RECEIPT = (
    r'(?m)^(?![ \t]*[{\["]).*already exists'  # In JSON, it may be the text that was posted.
    r'|"ok":\s*false|"errors?":\s*(?!null|false|\[\s*\]|\{\s*\}|"")\S|"documentation_url"'
)
"""What shows that a service said no, although the output may look like a receipt."""

_FORGES = {
    "gh": "issue comment, issue create, pr comment, pr create, pr review, release create, "
    "gist create",
    "glab": "issue note, issue create, mr note, mr create, release create",
}
_SYNONYMS = {("gh", "new"): "create", ("glab", "new"): "create", ("glab", "comment"): "note"}
_SWITCHES = "--approve --comment --request-changes --draft --prerelease --fill --generate-notes"
_SWITCHES += " --latest --verify-tag --notes-from-tag --yes --unique --paginate --silent --include"
_SWITCHES += " --slurp --verbose --create-if-none --fail-on-no-commits"
_SHORT_SWITCHES = {"review": "-a -c -r", "api": "-i", "release": "-d -p"}
_NOTHING_NEW = {"--help", "-h", "--web", "-w", "--dry-run", "--edit-last", "--delete-last"}
_SENDS_NO_MAIL = {
    "sendmail": r"-b[^ms]\w*|-q\w*",
    "msmtp": r"-[PS]|--pretend|--serverinfo|--configure.*",
    "swaks": r"-q|--(quit|drop)(?!-after-send)\S*|--dump\S*",
    **dict.fromkeys(("mail", "mailx"), r"-[efHLpu]|--(file|headers|print)\S*"),
    **dict.fromkeys(("mutt", "neomutt"), r"-[fpADQRZ]"),
}
_API_PATH = re.compile(
    r"/(comments|issues|pulls|reviews|releases|replies|notes|discussions|merge_requests)/?$"
)
_API_FIELDS = ("-f", "-F", "--field", "--raw-field", "--input")
_MUTATION = re.compile(
    r"(\b|\\n)mutation\b.*(\b|\\[nt])(add\w*(Comment|Review\w*)|create(Issue|Pull|Disc|Note))", re.S
)
_PICKS_URL = re.compile(r"(?!\s*[{\[](?!\{)).*\.(html_|web_)?url\b", re.S)

_SERVICES = {
    "slack": r"hooks\.slack\.com/|slack\.com/api/chat\.(post|schedule)|\$\{?\w*SLACK\w*WEBHOOK",
    "discord": r"discord(app)?\.com/api/(v\d+/)?(webhooks/|channels/\S+/messages$)"
    r"|\$\{?\w*DISCORD\w*WEBHOOK",
    "teams": r"[\w.-]+\.webhook\.office\.com/|\$\{?\w*TEAMS\w*WEBHOOK",
    "google chat": r"chat\.googleapis\.com/\S+/messages",
    "telegram": r"api\.telegram\.org/bot\S+/send(?!ChatAction)",
    "twilio": r"api\.twilio\.com/\S+/(Messages|Calls)\.json",
    "sendgrid": r"api\.sendgrid\.com/v3/mail/send",
    "mailgun": r"api(\.eu)?\.mailgun\.net/\S+/messages",
    "postmark": r"api\.postmarkapp\.com/email",
    "resend": r"api\.resend\.com/emails",
    "ntfy": r"ntfy\.sh/",
    "pushover": r"api\.pushover\.net/1/messages",
    "stripe": r"api\.stripe\.com/v1/(charges|refunds|payment_intents|payouts|transfers|invoices"
    r"|subscriptions)(/\S+/(pay|send|confirm|capture))?/?$",
    "paypal": r"api(-m)?\.paypal\.com/v\d/(payments|checkout/orders)",
    "square": r"connect\.squareup\.com/v2/(payments|refunds)",
}
_ALSO_SENDS_BY = {"telegram": "GET", "ntfy": "PUT"}
_HAS_BODY = re.compile(r"--(data|json|form|post-data|post-file|raw|upload-file)\b.*", re.S)
_CURL_HAS_BODY = re.compile(r"-[sSfLkivg]*[dFT].*", re.S)
_METHOD = re.compile(r"(?:-[sSfLkiv]*X|--request=?|--method=?)([A-Za-z]*)")
_RECIPIENT = re.compile(r'(?:^|[&?]|")(?:channel|chat_id|to|customer|charge|payment_intent)'
                        r'(?:=|"\s*:\s*"?)([^"&,}\s]+)', re.I)  # fmt: skip

NAMES = frozenset(
    [f"{forge} {each}" for forge, verbs in _FORGES.items() for each in [*verbs.split(", "), "api"]]
    + ["mail", *(f"POST {service}" for service in _SERVICES)]
)


def arguments_of(words: list[Word], switches: Collection[str] = ()) -> dict[str, Word]:
    """Each option's value by its name, and the other words by their place, from "1".

    An option takes the next word as its value, unless that is an option or it is one of `switches`.
    """
    found: dict[str, Word] = {}
    waiting, place = "", 0
    for word in words:
        if re.fullmatch(r"--?[A-Za-z][\w-]*(=.*)?", word.text, re.S):
            name, has_value, value = word.text.partition("=")
            found[name] = word._replace(text=value)
            waiting = "" if has_value or name in switches else name
        elif waiting:
            found[waiting], waiting = word, ""
        else:
            place += 1
            found[str(place)] = word
    return found


def kind_of(command: Command) -> Kind | None:
    program = command.program
    if program in _FORGES:
        return _forge(command)
    if program in MAILERS:
        return _mail(command)
    return _post(command) if program in HTTP_CLIENTS else None


def _mail(command: Command) -> Kind | None:
    program, words = command.program, command.words[1:]
    if any(re.fullmatch(f"--help|--version|{_SENDS_NO_MAIL[program]}", w.text) for w in words):
        return None
    # A subject, a sender and an attachment are no addressees.
    before = command.texts
    aimed = [w for n, w in enumerate(words) if before[n] not in ("-s", "-r", "-f", "-A", "--from")]
    addresses = [
        word._replace(text=address)
        for word in aimed
        for address in re.findall(r"(?<=<)[^\s<>]+@[^\s<>]+(?=>)", word.text)
        or re.findall(r"\A(?:\S+@\S+|\$\S+)\Z", word.text)
    ]
    if not addresses and command.input:  # A local user, or an alias.
        others = (
            w for name, w in arguments_of(words, ("-i", "-oi", "-v")).items() if name.isdigit()
        )
        addresses = [each for each in others if re.fullmatch(r"\w[\w.-]*", each.text)]
    is_sending = addresses or ("-t" in command.texts and program in ("sendmail", "msmtp"))
    return Kind("mail", tuple(addresses) or (Word("", False),)) if is_sending else None


def _detached(word: Word) -> list[Word]:
    """`-XGET` is `-X GET`."""
    found = re.fullmatch(r"(-[XRfF])([^=\s].+)", word.text, re.S)
    return [Word(found[1]), word._replace(text=found[2])] if found else [word]


def picks_url(texts: Iterable[str]) -> bool:
    """Whether one of these is a filter, as for `jq`, that leaves only the URL of a JSON reply."""
    return any(map(_PICKS_URL.match, texts))


def _forge(command: Command) -> Kind | None:
    program, words = command.program, command.words[1:]
    short = next((_SHORT_SWITCHES[w.text] for w in words[:4] if w.text in _SHORT_SWITCHES), "")
    words = [part for each in words for part in _detached(each)]
    given = arguments_of(words, f"{_SWITCHES} {short}".split())
    noun, verb = (given.get(place, Word("")).text for place in "12")
    repository = given.get("-R") or given.get("--repo") or Word("")
    # A new gist is only shown in the browser, and to `glab` a `-w` may be an issue's weight.
    harmless = {"--web", "-w"} if noun == "gist" else {"-w"} if program == "glab" else set()
    if (_NOTHING_NEW - harmless) & given.keys():
        return None
    if noun == "api":
        named = given.get("-X") or given.get("--method")
        is_implied = any(each in given for each in _API_FIELDS)
        is_post = named.text.upper() == "POST" if named else is_implied
        texts = [command.query or "", *command.texts]
        is_mutation = verb == "graphql" and (
            command.query is None or any(map(_MUTATION.search, texts))
        )
        if not (is_post and (is_mutation or _API_PATH.search(verb))):
            return None
        path = Word(verb.strip("/"), given["2"].is_literal and not is_mutation)
        filters = (given[each].text for each in ("--jq", "-q", "--template", "-t") if each in given)
        receipt = "forge" if picks_url(filters) else "json"
        return Kind(f"{program} api", (path,), receipt, repository if "{" in verb else None)
    verb = _SYNONYMS.get((program, verb), verb)
    if (name := f"{program} {noun} {verb}") not in NAMES:
        return None
    if verb == "create" and noun != "release":
        head = given.get("--head") or given.get("-H") or given.get("--source-branch") or BRANCH
        return Kind(name, (head,) if noun in ("pr", "mr") else (), "forge", repository)
    if not (item := given.get("3")):
        return Kind(name, (BRANCH,), "forge", repository)
    if verb == "note" and item.text in ("list", "resolve", "reopen", "update", "delete"):
        return None
    if link := re.fullmatch(r"https?://[^/]+/(.+?)(?:/-)?/\w+/(\d+)\S*", item.text):
        repository, item = item._replace(text=link[1]), item._replace(text=link[2])
    return Kind(name, (item._replace(text=item.text.lstrip("#")),), "forge", repository)


def _post(command: Command) -> Kind | None:
    texts = command.texts[1:]
    services = (
        (service, word)
        for word in command.words[1:]
        for service, pattern in _SERVICES.items()
        if re.match(rf"(--url=)?(https?://)?([^/@\s]+@)?(www\.)?({pattern})", word.text)
    )
    service, url = next(services, ("", Word("")))
    named = [
        found[1] or following
        for text, following in zip(texts, [*texts[1:], ""], strict=False)
        if (found := _METHOD.fullmatch(text))
    ]
    named += [each for each in texts if each in ("GET", "POST", "PUT", "PATCH", "DELETE")]
    is_httpie = command.program not in ("curl", "wget")
    if any(re.fullmatch(r"--offline|--help|--spider", each) for each in texts):
        return None
    is_get = any(re.fullmatch(r"--get|-[sSfLkivg]*G[A-Za-z]*", each) for each in texts)
    has_body = any(map(_HAS_BODY.fullmatch, texts))
    has_body |= command.program == "curl" and any(map(_CURL_HAS_BODY.fullmatch, texts))
    has_body |= is_httpie and any(re.match(r"\w+:?=[^=]", each) for each in texts)
    method = named[0].upper() if named else "POST" if has_body and not is_get else "GET"
    if not service or method not in ("POST", _ALSO_SENDS_BY.get(service)):
        return None
    to = [w._replace(text=name) for w in command.words for name in _RECIPIENT.findall(w.text)]
    checks = any(re.fullmatch(r"--fail\S*|--check-status|-[sSLkiv]*f\w*", each) for each in texts)
    return Kind(f"POST {service}", (url, *to), "json", None, checks or command.program == "wget")
