"""How entries change shared keys and sums. `state.py` has the state and its terms."""

from __future__ import annotations

from collections.abc import Iterator
from decimal import Decimal

from onceward.model.names import idempotency_key_for
from onceward.model.policy import amounts
from onceward.model.policy.guards import Cap, digest
from onceward.model.queue import items
from onceward.model.record import (
    FAILED,
    FINAL,
    IN_DOUBT,
    SENT,
    SUCCEEDED,
    UNSENT,
    Authorization,
    Record,
)
from onceward.model.sharing import approvals, reliance
from onceward.model.sharing.state import (
    CREDITED,
    NEVER,
    ON_EITHER,
    ON_UNDO,
    OPEN,
    RELEASED,
    SUMS,
    UNDONE,
    AlreadyTaken,
    Body,
    Claim,
    Echo,
    Holder,
    Share,
    Stake,
    Tally,
    Veto,
)

REMEMBERED_UNDOINGS = 100
"""For each shared key. A run that looks later than that does not get its amount back."""


def idempotency_key(record: Record, action: str) -> str:
    """A shared action has the same key in every run."""
    stake = record.shares.stakes.get(action)
    stored = (stake and stake.idempotency_key) or record.idempotency_keys.get(action)
    return stored or idempotency_key_for(record.nonce, action)


def journal_of_sum(scope: str, name: str) -> str:
    return SUMS + digest(scope, name)


def enter_scope(record: Record, body: Body, time_us: int) -> None:
    """A run that started with no scope gets one, as when a deployment begins to name them."""
    if refusal := why_scope_is_fixed(record):
        raise ValueError(refusal)
    record.writer.assign(record.shares, scope=body["scope"])


def why_scope_is_fixed(record: Record) -> str:
    """Why the run cannot enter a scope, or the empty string if it can.

    The keys and amounts that it has taken would stay in the old scope, and protect nothing.
    """
    if record.shares.scope:
        return f"the run belongs to the scope {record.shares.scope!r}"
    for stake in record.shares.stakes.values():
        if stake.keys or any(share.shared for share in stake.sums.values()):
            return "the run has already used shared keys or budgets with no scope"
    return ""


def echoes(record: Record, run_id: str) -> list[Echo]:
    """What the shared journals must get with the entry that the record has just taken."""
    position, found = record.shares.echoes
    if position != record.position:
        return []
    source = {"run": run_id, "nonce": record.nonce, "at": position}
    return [Echo(journal, kind, source | body) for journal, kind, body in found]


def follow(record: Record, kind: str, body: Body, time_us: int) -> None:
    """After any entry of a run, bring what its action holds in line with the action's status.

    An entry that authorizes a request, or sends an unsent one, says in `stake` what it takes.
    """
    shares, writer, name = record.shares, record.writer, body.get("action", "")
    action, stake = record.actions.get(name), shares.stakes.get(name)
    if action is None:
        writer.drop(shares.stakes, name)  # It was withdrawn while unsent, so it held nothing.
        return
    is_reserved = action.status == UNSENT and name in record.plans.reserved
    status = OPEN if action.status in (SENT, IN_DOUBT) or is_reserved else action.status
    if kind == "release":
        status = RELEASED
    terms = None
    if kind == "new" or (kind == "send" and (stake is None or stake.status in (UNSENT, RELEASED))):
        if (terms := body.get("stake")) is None:
            writer.drop(shares.stakes, name)
            return
        stake = _take(record, action, terms)
    elif "stake" in body:
        raise ValueError(f"{name} holds its stake already, so this entry cannot take another")
    elif stake is None or stake.status in (status, RELEASED):
        return
    stake = stake._replace(status=status)
    writer.put(shares.stakes, name, stake)
    if status == SUCCEEDED:
        for fact in stake.proves:
            writer.put(shares.proven, fact, True)
    found = (*_move_sums(record, name, stake, terms, time_us), *_claims(action, stake, terms))
    if stake.reverses and status == SUCCEEDED:
        found += tuple(_give_back(record, name, stake, time_us))
    if found:
        items.echo(record, *found)


def _take(record: Record, action: Authorization, terms: Body) -> Stake:
    """The stake that an entry asks for in `terms`. Any approval that it names is spent here."""
    for fact in terms.get("needs", ()):
        # A held call is sent only once those before it have succeeded.
        ahead = () if action.attempt else map(record.shares.stakes.get, record.queue.item_of)
        if fact not in record.shares.proven and not any(e and fact in e.proves for e in ahead):
            raise ValueError(f"{action.label} comes before the success that it needs")
    if "approval" in terms:
        approvals.spend(record, terms["approval"], action, terms["checked_us"])
    sums = {}
    for name, amount in terms.get("sums", {}).items():
        caps = _caps_on(record, name)
        returns = ON_EITHER if all(each.credit for each in caps) else ON_UNDO
        cap = caps[0]
        sums[name] = Share(amount, cap.within_us, cap.shared, returns if cap.argument else NEVER)
    return Stake(
        OPEN,
        sums,
        terms.get("keys", []),
        terms.get("proves", []),
        Holder(*terms["origin"]) if "origin" in terms else None,
        terms.get("idempotency_key", ""),
        terms.get("within_us", 0),
        terms.get("frees", {}),
        terms.get("reverses", {}),
        terms.get("stands_on", []),
    )


def _caps_on(record: Record, name: str) -> list[Cap]:
    """Caps that differ only in their limits, or in `credit`, share one sum."""
    caps = [c for c in record.policy.guards if isinstance(c, Cap) and name.startswith(c.id)]
    if not caps:
        raise ValueError("the policy has no such cap")
    return caps


def _move_sums(
    record: Record, action: str, stake: Stake, terms: Body | None, time_us: int
) -> Iterator[Echo]:
    """Move the run's own sums, and give the entries that move the shared ones."""
    if stake.status == RELEASED:  # A released action stays in every count.
        return
    for name, (amount, within_us, shared, _) in stake.sums.items():
        move: Body = {"action": action, "status": stake.status, "amount": amount}
        move["within_us"] = within_us
        if terms is not None:
            move["limit"] = amounts.text(min(each.limit for each in _caps_on(record, name)))
            move["checked_us"] = terms["checked_us"]
        if shared:
            yield Echo(journal_of_sum(record.shares.scope, name), "hold", move)
        else:
            _move(record, name, action, move, time_us)


def _give_back(record: Record, name: str, stake: Stake, time_us: int) -> Iterator[Echo]:
    """An undoing, or an `undone_by` tool's action, has succeeded. Only the first one counts."""
    plans = record.plans
    for holder, undone in stake.reverses.items():
        if (action := undone["action"]) in plans.reversed or action in plans.undone:
            continue
        if action and name not in plans.undoes:
            record.writer.put(plans.reversed, action, name)
        for each, (amount, within_us, shared, _) in undone["sums"].items():
            move: Body = {"action": name, "status": CREDITED, "amount": amount}
            move |= {"within_us": within_us, "holder": holder}
            if shared:
                yield Echo(journal_of_sum(record.shares.scope, each), "hold", move)
            else:
                _move(record, each, action, move, time_us)


def credit(record: Record, body: Body, time_us: int) -> None:
    """Other runs have undone these actions, so the run's own budgets get their amounts back."""
    plans = record.plans
    for name in body["actions"]:
        if name in plans.reversed or name in plans.undone or not record.shares.stakes[name].keys:
            raise ValueError(f"{name} has been credited, or no other run can have undone it")
        record.writer.put(plans.reversed, name, "")
        least = ON_UNDO if plans.is_unclaimed(name) else ON_EITHER
        for each, (amount, within_us, shared, returns) in record.shares.stakes[name].sums.items():
            if returns >= least and not shared:
                move = {"status": CREDITED, "amount": amount, "within_us": within_us}
                _move(record, each, name, move, time_us)


def _claims(action: Authorization, stake: Stake, terms: Body | None) -> Iterator[Echo]:
    """The entries for the key's journals. A borrowed outcome has none until it is released."""
    if terms and (form := terms.get("form")):
        yield Echo(form["journal"], "form", {"form": form["form"], "names": form["names"]})
    for journal, freed in stake.frees.items() if stake.status != RELEASED else ():
        undoing: Body = {"action": action.id, "undoing": stake.status}
        if terms is not None:
            undoing["expects"] = freed[-1] if freed else ""
        if stake.status == SUCCEEDED and freed:
            undoing |= {"status": UNDONE, "origin": freed[:-1], "idempotency_key": freed[-1]}
        yield Echo(journal, "claim", undoing | {"within_us": 0, "digests": ""})
    if not stake.keys or (stake.origin and stake.status != RELEASED):
        return
    body: Body = {
        "action": action.id,
        "status": stake.status,
        "within_us": stake.within_us,
        "digests": action.digests,
        "idempotency_key": stake.idempotency_key,
    }
    if stake.origin:
        body["origin"] = list(stake.origin)
    if terms is not None:
        body |= {name: terms[name] for name in ("checked_us", "undone") if name in terms}
        if "returns" in terms:  # Format 2 had no such field, so its echoes must have none.
            body["sums"] = {name: list(stake.sums[name]) for name in terms["returns"]}
    for journal in stake.keys:
        yield Echo(journal, "claim", body)


def is_over(tally: Tally | None, amount: Decimal, limit: Decimal, now_us: int) -> bool:
    """Whether taking `amount` would pass the limit."""
    return amounts.add(tally.used(now_us) if tally else amounts.ZERO, amount) > limit


def _move(record: Record, name: str, holder: str, move: Body, time_us: int) -> None:
    """Apply an action's new status to a sum.

    The limit is checked only when an amount is taken. A later status is a fact, and always applies.
    """
    tally = record.shares.tally(record.writer, name, move["within_us"])
    amount = amounts.exact(Decimal(move["amount"]))
    if "limit" in move and is_over(tally, amount, Decimal(move["limit"]), move["checked_us"]):
        raise AlreadyTaken(f"the amount {move['amount']} takes a sum past {move['limit']}")
    tally.move(record.writer, holder, move["status"], amount, time_us)


def _begin(record: Record, body: Body) -> None:
    """Give a new shared journal a nonce, which tells it from a pruned one of the same name."""
    if not record.nonce:
        record.writer.assign(record, nonce=f"{body['nonce']}/{body['at']}")
    elif "/" not in record.nonce:
        raise ValueError("this kind of entry belongs in a shared journal")


def hold(record: Record, body: Body, time_us: int) -> None:
    """An action takes an amount of the shared sum, or reports how it stands."""
    _begin(record, body)
    holder = body.get("holder") or reliance.tag(body["nonce"], body["action"])
    _move(record, "", holder, body, time_us)


def claim(record: Record, body: Body, time_us: int) -> None:
    """An action takes the key, if the body has `checked_us`, or else reports how it stands."""
    _begin(record, body)
    if "undoing" in body:
        _note_undoer(record, body)
        if "status" not in body:
            return
    holder = Holder(*body.get("origin") or (body["run"], body["nonce"], body["action"]))
    held, status, within_us = record.shares.claim, body["status"], body["within_us"]
    # The tool's `within` may have changed since the key was taken. The shorter one can free it.
    is_contested = held and "checked_us" in body and [*held.holder] not in body.get("undone", ())
    windows = (within_us, held.within_us) if held and is_contested else ()
    if held and windows and all(held.binds(body["checked_us"], each) for each in windows):
        raise AlreadyTaken(f"the key is held by the run {held.holder.run!r}")
    if held and "checked_us" in body and any(e.nonce != body["nonce"] for e in held.undoers):
        raise AlreadyTaken("another run is sending the opposite call")
    # The key may have passed to another action since. News of the former holder is then ignored,
    # unless it has succeeded after all and the key is free to take back.
    former = held is not None and "checked_us" not in body and held.holder != holder
    key, voided = body["idempotency_key"], held.voided if held else ""
    is_reopened = held and not former and (held.status, status) == (FAILED, UNSENT)
    if status == RELEASED or is_reopened:
        voided = f"{voided} {key}".strip()
    if held and former and (status != SUCCEEDED or held.binds(time_us, held.within_us)):
        record.writer.assign(record.shares, claim=held._replace(voided=voided))
        return
    if status == UNDONE and not (held and held.status in FINAL and held.idempotency_key == key):
        return  # The holder has been released, or reopened, since the undoing was sent.
    key, undoers = "" if is_reopened else key, held.undoers if held else ()
    taken = Claim(holder, status, time_us, within_us, body["digests"], key, voided, undoers)
    undone = held.undone.split() if held else []
    if status == UNDONE and holder.nonce != body["nonce"]:
        undone = [*undone, key][-REMEMBERED_UNDOINGS:]
    used_us, used_by = (held.used_us, held.used_by) if held else (0, "")
    if status in FINAL and not (held and held.holder == holder and held.status in FINAL):
        used_us, used_by = time_us, reliance.tag(*holder[1:])
    taken = taken._replace(undone=" ".join(undone), used_us=used_us, used_by=used_by)
    if held and not former and "checked_us" not in body:
        if status != UNDONE:
            taken = taken._replace(users=held.users, owed=held.owed, sums=held.sums)
    else:
        sums = {name: Share(*each) for name, each in body.get("sums", {}).items()}
        taken = taken._replace(users=(reliance.tag(*holder[1:]),), sums=sums or None)
    record.writer.assign(record.shares, claim=taken)


def _note_undoer(record: Record, body: Body) -> None:
    held = record.shares.claim or Claim(Holder("", "", ""), UNSENT, 0, 0, "", "")
    if "expects" in body:
        is_running = held.status == OPEN and held.holder.nonce != body["nonce"]
        if is_running or body["expects"] != (held.idempotency_key if held.status in FINAL else ""):
            raise AlreadyTaken("the key has changed hands since the undoing was decided")
    undoer = Holder(body["run"], body["nonce"], body["action"])
    undoers = [each for each in held.undoers if each != undoer]
    undoers += [undoer] if body["undoing"] == OPEN else []
    record.writer.assign(record.shares, claim=held._replace(undoers=tuple(undoers)))


def form(record: Record, body: Body, time_us: int) -> None:
    """A run of the scope has used the tool's key with these names and types."""
    _begin(record, body)
    record.writer.put(record.shares.forms, body["form"], body["names"])


def notice(record: Record, body: Body, time_us: int) -> None:
    """What waits for someone counts as unsettled, so that the store can list just those."""
    _begin(record, body)
    record.writer.assign(record.shares, posted_by=body["run"])
    if body["waiting"]:
        record.writer.put(record.unsettled, body["run"], True)
    else:
        record.writer.drop(record.unsettled, body["run"])


def veto(record: Record, body: Body, time_us: int) -> None:
    """A person has rejected the call in some run of the scope, or has lifted a rejection."""
    _begin(record, body)
    found = Veto(body["run"], body["request"], body.get("by", ""), body["lapses_us"], time_us)
    if not found.lapses_us:
        found = (record.shares.veto or found)._replace(lapses_us=0)
    record.writer.assign(record.shares, veto=found)
