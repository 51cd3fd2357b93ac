"""The state behind shared keys, budgets and approvals.

An action may hold a shared key, an amount of a budget, or an approval. Together these are its
*stake*. Whatever several runs must see has a journal of its own, which is read like a run's:

| journal | one for each | entries |
|---|---|---|
| `key/...` | scope, tool and key | `claim`: which run's action has the key, and how it stands |
| | | `rely`: see `reliance.py` |
| `form/...` | scope and shared tool | `form`: its key has had these names and types |
| `sum/...` | scope, shared cap and `per` value | `hold`: an amount is taken, spent or freed |
| `ask/...` | request for approval | `notice`: which run has the request, and whether it waits |
| `veto/...` | scope and exact call to a shared tool | `veto`: a rejection holds, or is lifted |

Nobody writes to these directly. Folding an entry of a run gives its *echoes*, the entries that the
shared journals must get with it, and the ledger commits them all or none. So the two sides cannot
disagree after a crash, and an audit can work out the one side from the other.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, NamedTuple

from onceward.model.policy import amounts
from onceward.model.trail import Writer

Body = dict[str, Any]

KEYS, SUMS, REQUESTS, VETOES = "key/", "sum/", "ask/", "veto/"
FORMS = "form/"
TOMBSTONES = "pruned/"
"""Begins the journals in which `prune` lists what it has deleted. No run writes to those."""

OPEN = "open"
"""Running or in doubt."""
RELEASED = "released"
UNDONE = "undone"

WAITING, APPROVED, REJECTED, SPENT = "waiting", "approved", "rejected", "spent"
REVOKED, LAPSED, CLOSED, VOID = "revoked", "lapsed", "closed", "void"
CANCELLED = "cancelled"


CREDITED = "credited"
"""In a sum's journal: an undoing has given the action's amount back."""

NEVER, ON_UNDO, ON_EITHER = range(3)
"""When a sum gets an amount back. `ON_EITHER` includes the success of an `undone_by` tool."""


class AlreadyTaken(ValueError):
    """An entry takes a key that another action holds, or more of a sum than is left."""


class Echo(NamedTuple):
    """An entry for a shared journal."""

    journal: str
    kind: str
    body: Body


class Holder(NamedTuple):
    """An action of some run. The nonce tells a pruned run from a later one with its id."""

    run: str
    nonce: str
    action: str


class Claim(NamedTuple):
    """The action that took a shared key last, and how that action stands."""

    holder: Holder
    status: str
    """`open`, `succeeded`, `failed`, `unsent`, `released` or `undone`."""
    since_us: int
    """When it got that status."""
    within_us: int
    """The tool's `within`: how long after the action's end the key is free again. 0 is never."""
    digests: str
    """Those of the action's request."""
    idempotency_key: str
    """Empty once a failure has been reopened, since the next try needs a new one."""
    voided: str = ""
    """The idempotency keys of all the holders that a person released or reopened, with spaces."""
    undoers: tuple[Holder, ...] = ()
    """The actions that are running or in doubt, and whose success will free the key."""
    users: tuple[str, ...] = ()
    """The holder, and the actions that took over its outcome, until their runs let go of them."""
    owed: Holder | None = None
    """The run that owes the action's undoing. Its third field is the id of that item."""
    sums: dict[str, Share] | None = None
    """The holder's parts of shared sums, so that any run's undoing can give them back."""
    undone: str = ""
    """The idempotency keys of the latest holders that another run has undone, with spaces."""
    used_us: int = 0
    used_by: str = ""
    """When an action last finished with the key, and its `reliance.tag`. Freeing it keeps these."""

    @property
    def of_holder(self) -> tuple[object, ...]:
        """What it says of the holder, whoever else comes to rely on that action."""
        return self[:6]

    def binds(self, now_us: int, within_us: int) -> bool:
        """Whether the key is taken. One that is running or in doubt never expires."""
        if self.status in ("succeeded", "failed"):
            return not within_us or now_us < self.since_us + within_us
        return self.status == OPEN

    @classmethod
    def load(cls, fields: list[Any]) -> Claim:
        claim = cls(Holder(*fields[0]), *fields[1:])
        return claim._replace(
            undoers=tuple([Holder(*each) for each in claim.undoers]),
            users=tuple(claim.users),
            owed=Holder(*claim.owed) if claim.owed else None,
            sums=claim.sums and {name: Share(*each) for name, each in claim.sums.items()},
        )


class Share(NamedTuple):
    """An action's part of one sum."""

    amount: str
    within_us: int
    shared: bool
    returns: int = NEVER


class Stake(NamedTuple):
    """All that one action holds."""

    status: str
    """As in `Claim`."""
    sums: dict[str, Share]
    """By the name of the sum, which stands for a cap and its `per` values."""
    keys: list[str]
    """The journals of its shared key."""
    proves: list[str]
    """The conditions of `before(..., same=)` clauses that its success will meet."""
    origin: Holder | None
    """The action of another run whose outcome this one has taken over, sending nothing."""
    idempotency_key: str
    """For a shared action, which keeps one key in all runs."""
    within_us: int
    """As in `Claim`."""
    frees: dict[str, list[str]]
    """The key journals that its success frees, each with the holder and its idempotency key.

    With an empty list there is nothing to free, and the journal only learns that it is running.
    """
    reverses: dict[str, Any]
    """What its success undoes: `action`, if that is in this run, and the amounts that come back.

    By the `reliance.tag` of the action that took those amounts.
    """
    stands_on: list[list[str]]
    """For an outcome that was taken over: the shared steps that its tool made in the other run."""


class ApprovalRequest(NamedTuple):
    """A request for a person's approval of one exact call."""

    id: str
    tool: str
    label: str
    digest: str
    request_at: int
    """The position of the entry whose payload is the call's request."""
    complete: bool
    """False if the stored request lacks arguments, because the tool ignores them."""
    asked_us: int
    status: str = WAITING
    """See `approvals.LIFE`."""
    by: str = ""
    answer_at: int = 0
    """The position of the answer, whose payload is the reason for a rejection."""
    lapses_us: int = 0
    """When the answer stops counting."""
    spent_by: str = ""
    """The action that the approval was used for."""
    under: str = ""
    """The `turn=` name of the request that asked."""
    branch: str = ""
    turn: str = ""
    """Where the call was last made: the branch, and any turn of a conversation."""
    subject: str = ""
    """The call's key, if its tool has one."""
    names: str = ""
    """For a tool with no `repeat`, the identities that its action would have, with spaces."""
    keys: str = ""
    """The journals of its shared key, with spaces."""
    veto: str = ""
    """For a shared key, the journal that holds a rejection for the whole scope."""
    route: str = ""
    """How the call reached its tool. See `decisions/queue/routes.py`."""
    is_followed: bool = False
    """Whether the host is told how it ends. False for an answer of format 2."""
    plan: str = ""
    """The plan that asked, if one did."""
    form: str = ""
    """Its tool's `form` when it was asked for."""
    sets: str = ""
    """For a `when_meant` tool with a key, that key in each of its forms, with spaces."""
    approved_us: int = 0


class Veto(NamedTuple):
    """A rejection that holds in all runs of a scope."""

    run: str
    request: str
    by: str
    lapses_us: int
    rejected_us: int = 0
    """When the call was last rejected. Lifting the rejection keeps this, and `by`."""


@dataclass
class Tally:
    """One sum. An amount counts while its action is open, and for the window after its success."""

    within_us: int
    total: Decimal = amounts.ZERO
    """The sum of `open` and `spent`. Without a window, successes are added here and not listed."""
    open: dict[str, Decimal] = field(default_factory=dict)
    """The amounts of the actions that are running or in doubt."""
    spent: dict[int, tuple[int, Decimal, str]] = field(default_factory=dict)
    """The time, amount and holder of each success in the window, under numbers from `oldest` on.

    It is a queue, but kept as a dict because changes to a dict can be undone.
    """
    oldest: int = 0

    def _expired(self, now_us: int) -> range:
        number = self.oldest
        while number in self.spent and self.spent[number][0] + self.within_us <= now_us:
            number += 1
        return range(self.oldest, number)

    def used(self, now_us: int) -> Decimal:
        total = self.total
        for number in self._expired(now_us):
            total = amounts.subtract(total, self.spent[number][1])
        return total

    def frees_at(self, now_us: int, wanted: Decimal) -> int | None:
        """When successes worth `wanted` will have left the window. None if it holds less."""
        for number in range(self._expired(now_us).stop, self.oldest + len(self.spent)):
            time_us, amount, _ = self.spent[number]
            if (wanted := amounts.subtract(wanted, amount)) <= 0:
                return time_us + self.within_us
        return None

    def move(self, writer: Writer, holder: str, status: str, amount: Decimal, now_us: int) -> None:
        """Note an action's new status."""
        total, expired = self.used(now_us), self._expired(now_us)
        for number in expired:
            writer.drop(self.spent, number)
        if holder in self.open:
            total = amounts.subtract(total, self.open[holder])
            writer.drop(self.open, holder)
        if status in (OPEN, "succeeded"):
            total = amounts.add(total, amount)
        if status == CREDITED:
            total = max(
                amounts.ZERO, amounts.subtract(total, self._take_back(writer, holder, amount))
            )
        elif status == OPEN:
            writer.put(self.open, holder, amount)
        elif status == "succeeded" and self.within_us:
            number = expired.stop + len(self.spent)
            # The queue stays in order although the clocks of two hosts may differ.
            latest_us = max(now_us, self.spent[number - 1][0]) if self.spent else now_us
            writer.put(self.spent, number, (latest_us, amount, holder))
        writer.assign(self, total=total, oldest=expired.stop)

    def _take_back(self, writer: Writer, holder: str, amount: Decimal) -> Decimal:
        """How much of a success still counts. From now on none of it does."""
        if not self.within_us:
            return amount
        for number, (time_us, counted, whose) in reversed(self.spent.items()):
            if whose == holder and counted:
                writer.put(self.spent, number, (time_us, amounts.ZERO, whose))
                return counted
        return amounts.ZERO

    def dump(self) -> list[Any]:
        """A `trim` entry holds this, so it is a stored format."""
        return [
            self.within_us,
            str(self.total),
            {holder: str(amount) for holder, amount in self.open.items()},
            [[at_us, str(amount), by] for _, (at_us, amount, by) in sorted(self.spent.items())],
        ]

    @classmethod
    def load(cls, fields: list[Any]) -> Tally:
        within_us, total, held, spent = fields
        return cls(
            within_us,
            Decimal(total),
            {holder: Decimal(amount) for holder, amount in held.items()},
            {n: (at_us, Decimal(amount), by) for n, (at_us, amount, by) in enumerate(spent)},
        )


@dataclass
class Shares:
    """The part of a record that this module describes."""

    scope: str = ""
    stakes: dict[str, Stake] = field(default_factory=dict)
    """By action, for those that hold anything."""
    proven: dict[str, bool] = field(default_factory=dict)
    """The conditions of `before(..., same=)` clauses that a success has met."""
    tallies: dict[str, Tally] = field(default_factory=dict)
    """A run's own sums. The journal of a shared sum has one, under the empty name."""
    asked: dict[str, ApprovalRequest] = field(default_factory=dict)
    latest_asked: dict[str, str] = field(default_factory=dict)
    """The id of the latest request for approval, by the digest of its call."""
    claim: Claim | None = None
    """Set only in the journal of a shared key."""
    forms: dict[str, list[str]] = field(default_factory=dict)
    """In the journal of a tool's forms: the names of its key in each."""
    veto: Veto | None = None
    """Set only in the journal of a rejection."""
    posted_by: str = ""
    """In the journal of a request for approval, an item or its news: the run that has it."""
    echoes: tuple[int, tuple[Echo, ...]] = (0, ())
    """The position of the latest entry that had echoes, and its echoes."""

    def tally(self, writer: Writer, name: str, within_us: int) -> Tally:
        if name not in self.tallies:
            writer.put(self.tallies, name, Tally(within_us))
        return self.tallies[name]

    def dump(self) -> Body:
        tallies = {name: tally.dump() for name, tally in self.tallies.items()}
        plain = (
            "scope",
            "stakes",
            "proven",
            "asked",
            "latest_asked",
            "claim",
            "veto",
            "posted_by",
            "forms",
        )
        return {name: getattr(self, name) for name in plain} | {"tallies": tallies}

    @classmethod
    def load(cls, state: Body) -> Shares:
        shares = cls(state["scope"], proven=state["proven"], latest_asked=state["latest_asked"])
        shares.asked = {name: ApprovalRequest(*fields) for name, fields in state["asked"].items()}
        for name, fields in state["stakes"].items():
            stake = Stake(*fields)
            shares.stakes[name] = stake._replace(
                sums={each: Share(*share) for each, share in stake.sums.items()},
                origin=stake.origin and Holder(*stake.origin),
            )
        shares.tallies = {name: Tally.load(each) for name, each in state["tallies"].items()}
        shares.claim = state["claim"] and Claim.load(state["claim"])
        shares.veto = state["veto"] and Veto(*state["veto"])
        shares.posted_by, shares.forms = state["posted_by"], state["forms"]
        return shares
