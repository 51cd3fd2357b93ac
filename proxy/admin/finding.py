"""The runs that pass some filters, for `onceward runs` and `Proxy.runs`."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from datetime import timedelta

from onceward.admin import journals, standing
from onceward.model.record import IN_DOUBT
from onceward.model.views import RunInfo
from onceward.runtime import clock
from onceward.runtime.entries import Damaged
from onceward.runtime.reading import moment
from onceward.store.interface import RunSummary, Store


def matching(
    store: Store,
    prefix: str,
    state: str | None,
    before_us: int | None,
    since_us: int | None,
    after: str | None,
    advance: Callable[[], object] = lambda: None,
) -> Iterator[tuple[RunSummary, standing.RunOverview | Damaged]]:
    """`advance` is called for each run that had to be read."""
    listed = journals.summaries(
        store, after=after, prefix=prefix, unsettled=state == IN_DOUBT, updated_before_us=before_us
    )
    recent = (run for run in listed if since_us is None or run.updated_us >= since_us)
    for summary, run in standing.survey(store, recent):
        advance()
        if state in (None, run.state if isinstance(run, Damaged) else run.state()):
            yield summary, run


def runs(
    store: Store,
    prefix: str,
    state: str | None,
    older_than: timedelta | None,
    newer_than: timedelta | None,
    after: str | None,
    limit: int | None,
) -> list[RunInfo]:
    if state is not None and state not in standing.STATES:
        raise ValueError(f"a run's state is one of {', '.join(standing.STATES)}, not {state!r}")
    if not isinstance(prefix, str) or not isinstance(after, str | None):
        raise TypeError("prefix and after take a str")
    if limit is not None and (not isinstance(limit, int) or limit < 0):
        raise ValueError("limit takes a whole number that is not negative, or None")
    found = matching(store, prefix, state, _ago(older_than), _ago(newer_than), after)
    return list(itertools.starmap(_info, itertools.islice(found, limit)))


def _ago(age: timedelta | None) -> int | None:
    if not isinstance(age, timedelta | None):
        raise TypeError("older_than and newer_than take a timedelta")
    return None if age is None else max(0, clock.now_us() - age // timedelta(microseconds=1))


def _info(listed: RunSummary, run: standing.RunOverview | Damaged) -> RunInfo:
    times = moment(listed.started_us), moment(listed.updated_us)
    if isinstance(run, Damaged):
        return RunInfo(listed.id, run.state, [str(run)], {}, None, *times)
    scope = run.record.shares.scope or None
    return RunInfo(listed.id, run.state(), run.outstanding(), dict(run.counts()), scope, *times)
