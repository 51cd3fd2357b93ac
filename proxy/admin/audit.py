"""Checks a store by folding each journal from its start and making each decision again."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from onceward.admin import audit_plans, audit_shares, audit_turns, erasing, journals
from onceward.checker.question import Question
from onceward.decisions import verdicts
from onceward.decisions.workflow import judging, steps
from onceward.errors import InvalidEdit, OncewardError, TooLarge
from onceward.model import fold, snapshot
from onceward.model.record import Authorization, Event, Record
from onceward.model.workflow import consent
from onceward.model.workflow import flow as flows
from onceward.runtime import entries, redaction
from onceward.runtime.engine import Engine
from onceward.runtime.facts import TransactionFacts
from onceward.store.interface import SHARED_PREFIX, Entry, RunSummary, Snapshot, Store

T = TypeVar("T")

MAX_FINDINGS_PER_RUN = 20

_MALFORMED = (OncewardError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


class Finding(NamedTuple):
    run: str
    position: int
    check: str
    message: str


class _FailedCheck(Exception):
    """Its arguments are the check that failed, and why."""


@dataclass
class Audited:
    run: str
    entries: int = 0
    decisions: int = 0
    digest: str = ""
    findings: list[Finding] = field(default_factory=list)


class _Hindsight(TransactionFacts):
    """Answers at once, and from the journal alone: an action is what its last entry says."""

    def computed(self, key: Hashable, work: Callable[[], T]) -> T:
        return work()

    def safe(self, question: Question) -> bool:
        return self._engine.oracle.safe(question)

    def status(self, action: Authorization) -> str:
        return action.status


class Auditor:
    def __init__(self, store: Store, on_entry: Callable[[], None] = lambda: None) -> None:
        self._store = store
        self._facts = _Hindsight(Engine(store, None).ledger(""))
        self._on_entry = on_entry
        self._cross_check = audit_shares.CrossCheck(store)

    def audit(self, run_id: str, listed: RunSummary | None) -> Audited | None:
        """None if there is no such run, or it was deleted meanwhile."""
        store = self._store
        first = store.read(run_id, 1, 1).result()
        if not first:
            return None
        if listed and listed.started_us != first[0].time_us:
            listed = journals.summary(store, run_id)
        result = Audited(run_id)
        for position, check, message in self._faults(result, listed):
            result.findings.append(Finding(entries.shown(run_id), position, check, message))
            if len(result.findings) == MAX_FINDINGS_PER_RUN:
                break
        return None if result.findings and store.read(run_id, 1, 1).result() != first else result

    def _faults(self, result: Audited, listed: RunSummary | None) -> Iterator[tuple[int, str, str]]:
        run_id, record = result.run, Record()
        # The snapshot is read first, so that the journal reaches it whoever is appending.
        saved = self._store.snapshot(run_id).result()
        payloads, erasures = journals.Payloads(self._store, run_id), _Erasures()
        withdrawals, endings = audit_turns.Withdrawals(), audit_plans.Endings()
        for entry in journals.stored(self._store, run_id):
            position = record.position + 1
            if fault := journals.fault_in_chain(entries.last_hash(record), position, entry):
                yield position, "chain", fault
                return
            position = entry.position
            try:
                entries.check_known(run_id, entry)
                event = Event(entry.kind, entries.body_of(run_id, entry))
            except entries.Newer as newer:
                yield position, newer.state, str(newer)
                return
            except entries.Damaged:
                yield position, "transition", "its body is not a JSON object"
                return
            if fault := _load_payload(payloads, entry, event):
                yield position, "payload", fault
            if fault := erasures.add(entry, event):
                yield position, "erasure", fault
            if fault := withdrawals.add(record, event, entry.time_us):
                yield position - 1, "withdrawal", fault
            refusal = self._refusal(result, record, event)
            if refusal:
                yield position, *refusal
            try:
                fold.apply(record, event.kind, event.body, entry.time_us)
            except _MALFORMED as error:
                if not refusal:
                    yield position, "transition", _inapplicable(event, error)
                return
            record.digest = result.digest = entry.hash.hex()
            record.position = position
            result.entries += 1
            self._on_entry()
            for fault in endings.faults(record, event):
                yield position, "plan", fault
            for fault in _faults_in_index(record, entry, event, listed):
                yield position, "index", fault
            if run_id.startswith(SHARED_PREFIX):
                unmatched = self._cross_check.faults_in_shared(entry, event.body)
            else:
                unmatched = self._cross_check.faults_in_run(run_id, record, entry)
            for fault in unmatched:
                yield position, "share", fault
            if saved and saved.position == position and not _agrees(saved, record):
                yield position, "snapshot", "the snapshot differs from the fold of the journal"
        if fault := withdrawals.unmatched():
            yield record.position, "withdrawal", fault
        for fault in endings.unfinished():
            yield record.position, "plan", fault
        for position in erasures.unlisted:
            yield (
                position,
                "erasure",
                "its body was replaced, and no `erase` entry lists the new one",
            )
        if saved and not 0 < saved.position <= record.position:
            yield saved.position, "snapshot", "the snapshot is of an entry that the journal lacks"
        if listed and listed.length > record.position:
            yield listed.length, "index", "the list of runs has an entry that the journal lacks"

    def _refusal(self, result: Audited, record: Record, event: Event) -> tuple[str, str] | None:
        """The check that should have kept this event out of the journal, and why."""
        try:
            if result.run.startswith(SHARED_PREFIX) != (event.kind in fold.SHARED):
                raise _FailedCheck("transition", f"{event.kind} belongs in another kind of journal")
            if event.kind in fold.SHARED:
                result.decisions += "checked_us" in event.body
            elif not record.position and event.kind != "start":
                raise _FailedCheck("transition", "the journal does not begin with a start")
            if event.kind in fold.RULE_UPDATES:
                result.decisions += 1
                _check_update(result.run, record, self._facts, event)
            elif event.kind in ("new", "reuse") and "undoes" not in event.body:
                result.decisions += 1
                with audit_plans.as_decided(record, event):
                    _check_call(record, self._facts, event)
            result.decisions += event.kind in audit_plans.DECISIONS
            for check, why in audit_turns.faults(record, event):
                raise _FailedCheck(check, why)
            for why in audit_plans.faults(record, event):
                raise _FailedCheck("plan", why)
            for why in audit_shares.faults_in_stake(record, event, event.payload):
                raise _FailedCheck("policy", why)
        except _FailedCheck as fault:
            return fault.args[0], fault.args[1]
        except TooLarge as error:
            return "undecided", f"it could not be checked again: {error}"
        except _MALFORMED as error:
            return "transition", _inapplicable(event, error)
        return None


def _load_payload(payloads: journals.Payloads, entry: Entry, event: Event) -> str | None:
    """Give the event its payload, or say what is wrong with that."""
    if "payload" not in event.body:
        if entry.payload is not None:
            return "it has a payload that the chain does not cover"
        needs_one = "digests" in event.body and event.kind not in fold.SHARED
        return "it stores no request" if needs_one else None
    try:
        event.payload = payloads.of(entry)
    except entries.Damaged:
        return "its payload does not match its digest"
    return None


class _Erasures:
    """Checks that what was erased is what the `erase` entries say."""

    def __init__(self) -> None:
        self.unlisted: dict[int, str] = {}
        """The replaced bodies that no entry has listed yet, as checksums by position."""
        self._has_values = False

    def add(self, entry: Entry, event: Event) -> str | None:
        if event.kind in redaction.WITH_REASON and "erased" in event.body:
            self.unlisted[entry.position] = erasing.checksum(entry.body)
        if event.kind != "erase":
            self._has_values = self._has_values or event.payload is not None
            return None
        listed = event.body.get("bodies", {})
        self.unlisted = {at: v for at, v in self.unlisted.items() if listed.get(str(at)) != v}
        unfinished, self._has_values = self._has_values, False
        return "the erasure was cut short; erase the run again" if unfinished else None


def _inapplicable(event: Event, error: Exception) -> str:
    cause = str(error) if isinstance(error, OncewardError | ValueError) else repr(error)
    return f"{event.kind} does not apply to the record: {cause}"


def _check_update(run_id: str, record: Record, facts: TransactionFacts, event: Event) -> None:
    signatures = event.body.get("consent", {})
    bare = Event(event.kind, {name: v for name, v in event.body.items() if name != "consent"})
    with fold.trial(record, bare):
        pass
    try:
        asked = consent.request(run_id, record, bare)
        given = consent.recorded(event)
        valid = consent.collect(record, asked, given)
    except (InvalidEdit, ValueError):
        raise _FailedCheck(
            "consent", f"{event.kind} lacks a valid consent that it requires"
        ) from None
    if valid != signatures:
        raise _FailedCheck("consent", f"{event.kind} carries a signature that is not valid for it")
    try:
        judging.judge(run_id, record, facts, bare, given)
    except judging.Unsafe:
        raise _FailedCheck("safety", f"{event.kind} strands a required result") from None
    except InvalidEdit as error:
        raise _FailedCheck("widening", str(error)) from None


def _check_call(record: Record, facts: TransactionFacts, event: Event) -> None:
    body, is_new = event.body, event.kind == "new"
    name = body["action"]
    label = body["label"] if is_new else record.actions[name].label
    use = verdicts.Admission("new" if is_new else "reuse", name, body["at"])
    # A scenario names its steps, and gives its calls no identity of their own.
    if is_new and (earlier := record.find([name, *(() if record.strict else _aliases(body))])):
        raise _FailedCheck(
            "identity", f"{label} is the action {earlier.id}, which is already authorized"
        )
    if steps.is_forbidden(record, use, label):
        clause = record.policy.forbidding(record.state, label)
        raise _FailedCheck("policy", f"{label} is forbidden by {clause}")
    _check_steps(record, use, label)
    if record.requires_results and not facts.safe(steps.prospect(record, use, label)):
        raise _FailedCheck("safety", f"{label} strands a required result")
    try:
        steps.check_order(record, facts, use, label)
    except verdicts.Refusal as refusal:
        raise _FailedCheck("order", f"{label} was admitted although {refusal.reason}") from None
    except verdicts.Blocked as blocked:
        raise _FailedCheck("order", f"{label} did not wait for {blocked.action.label}") from None


def _aliases(body: dict[str, Any]) -> list[str]:
    return list(body.get("identities", ()))


def _check_steps(record: Record, use: verdicts.Admission, label: str) -> None:
    if not use.at:
        raise _FailedCheck("step", f"{label} was made on no branch")
    for branch, step in use.at.items():
        if branch not in record.tree.branches or not record.tree.is_current(branch):
            raise _FailedCheck(
                "step", f"{label} was made on {branch}, which is not a current branch"
            )
        if step is None:
            if _is_declared(record, use, label):
                raise _FailedCheck(
                    "step", f"{label} belongs to the workflow, but was made at no step"
                )
        elif not steps.is_next_step(record, branch, step, use.action, label):
            raise _FailedCheck("step", f"{label} is not a next step of {branch}")


def _is_declared(record: Record, use: verdicts.Admission, label: str) -> bool:
    """An action that was authorized before a rule declared its label stays outside the steps."""
    if use.resolution == "new" and label in record.labels:
        return True
    declared = [*flows.calls(record.workflow or flows.EMPTY)]
    declared += (call for rule in record.rules.values() for call in rule.calls())
    return any(call.action == use.action for call in declared)


def _faults_in_index(
    record: Record, entry: Entry, event: Event, listed: RunSummary | None
) -> Iterator[str]:
    """The columns that the database enforces and searches without reading a body."""
    if entry.authorizes != entries.authorized_by(event, entry.position):
        yield "the column `authorizes` does not name the action that the entry authorizes"
    if entry.unsettled != len(record.unsettled):
        yield f"the column `unsettled` is {entry.unsettled}, and should be {len(record.unsettled)}"
    if listed and listed.length == entry.position:
        stated = (listed.updated_us, listed.unsettled, listed.hash)
        if stated != (entry.time_us, entry.unsettled, entry.hash):
            yield "the list of runs disagrees with the entry"


def _agrees(saved: Snapshot, record: Record) -> bool:
    """A snapshot that fails its checksum, or has another layout, passes: it is never used."""
    try:
        cached = snapshot.load(saved.state)
    except _MALFORMED:
        return False
    return cached is None or _contents(cached) == _contents(snapshot.load(snapshot.dump(record)))


def _contents(record: Record | None) -> list[dict[str, Any]]:
    assert record is not None
    return [
        {name: v for name, v in vars(part).items() if v not in (record.writer, record.tree)}
        for part in (record, record.tree)
    ]
