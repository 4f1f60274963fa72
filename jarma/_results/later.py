"""Read what follows a fit's data: new values, and the regressors of the steps to forecast."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jarma._core.panel import Panel, join_panels
from jarma._core.status import has_estimate
from jarma._data import read
from jarma._data.continuation import Past, usable
from jarma._data.labels import Labels
from jarma._data.placement import OffCalendar
from jarma._data.read import Dataset
from jarma._data.seasons import warn_of_clock_change
from jarma._procedures.record import Record
from jarma._results import limits
from jarma._terms.columns import attach, continued, detach
from jarma._terms.fourier import Fourier
from jarma._terms.holidays import warn_of_unseen


def _past(record: Record) -> Past:
    """What the reader needs to know about the data so far."""
    outcome, count = record.outcome, len(record.own_regressors)
    own = record.model.slices()["beta"].start + np.arange(count)
    dropped = outcome.dropped[:, own]
    if record.search is not None and dropped.any():
        # An ensemble's other members share what is read for this fit. They difference it in
        # other ways, so only a constant is sure to be of no use to any of them.
        base = record.base.select(np.arange(len(record.base)))
        for j, column in enumerate(base.exog[:, :count].T):
            dropped[:, j] &= base.each(np.fmax, column, 0.0) == base.each(np.fmin, column, 0.0)
    off = (outcome.held[:, own] == 0) | ~has_estimate(outcome.status)[:, None]
    return Past(
        labels=record.labels,
        regressors=count,
        lengths=record.lengths,
        panel=lambda: detach(record.panel, record.terms),
        dropped=tuple(np.flatnonzero((dropped | off).all(0) & ~off.all(0))),
        switched_off=tuple(np.flatnonzero(off.all(0))),
    )


def _warn_of_clock_change(record: Record, first: np.ndarray, count: np.ndarray, what: str) -> None:
    waves = [term.period for term in record.terms if isinstance(term, Fourier) and term.order]
    warn_of_clock_change(record.labels, [*record.model.periods, *waves], first, count, what)


class Later(NamedTuple):
    """An update as it was read. Its panels have the caller's regressors alone."""

    labels: Labels
    """Those of the record's series. A short one may turn out to be open at more times."""
    new: Panel
    """The values that follow those of the record's series."""
    past: Past
    """The old values as revised, and the labels of the record's series and then of the new ones."""
    whole: Panel
    """`new`, and then all the values of each new series."""

    @property
    def revised(self) -> np.ndarray:
        return np.array(self.past.revised, int)

    @property
    def history(self) -> Panel:
        """The old values of the record's series, as revised."""
        return _first_series(self.past.panel(), len(self.labels))

    def following(self, leader: Record, members: Sequence[Record]) -> Panel:
        """`new`, with the leader's terms. A value is refused only if no member can transform it."""
        new = self.new
        excluded = [one.boxcox.repeat(new.lengths).excludes(new.values) for one in members]
        new = usable(new, self.labels, np.all(excluded, 0))
        return attach(new, leader.terms, self.labels.calendar, leader.lengths)

    def data(self, rows: np.ndarray) -> Dataset:
        """All the values of some series, old or new."""
        parts = [self.past.panel().select(rows), self.whole.select(rows)]
        return Dataset(join_panels(parts), self.past.labels.take(rows))


def _first_series(panel: Panel, count: int) -> Panel:
    return panel if len(panel) == count else panel.select(np.arange(count))


def read_new(record: Record, new: Any, exog: Any, **allowed: Any) -> Later:
    """The values that follow the record's. `allowed` are fields of `Past`."""
    count = len(record.labels)
    try:
        panel, past = read.read_continuation(new, exog, _past(record)._replace(**allowed))
    except OffCalendar as error:
        closed = error.closed[error.closed < count]
        calendar = record.labels.calendar.reopened(closed, record.lengths)
        if calendar is None or not len(closed):
            raise
        labels = replace(record.labels, calendar=calendar)
        return read_new(replace(record, labels=labels), new, exog, **allowed)
    own = _first_series(panel, count)
    _warn_of_clock_change(record, record.lengths - 1, own.lengths + 1, "the new data")
    labels = past.labels.take(np.arange(count)) if past.newcomers else record.labels
    return Later(labels, own, past, panel)


def read_future(record: Record, horizon: int, exog: Any) -> np.ndarray:
    """(series, horizon, k) regressors of the next steps, with the columns of the terms."""
    horizon, last = limits.horizon(horizon), record.base.lengths - 1
    remedy = "Forecast a part of the batch at a time."
    limits.at_most(limits.NUMBERS, len(last) * horizon, "series x horizon", remedy)
    steps = record.lengths + horizon - last
    _warn_of_clock_change(record, last, steps, "the steps after the fitted data")
    own = read.read_future(exog, _past(record), horizon)
    warn_of_unseen(record.terms, record.labels.calendar, record.lengths, horizon)
    return continued(own, record.terms, record.labels.calendar, record.lengths)


def known_future(past: Record, whole: Record, rows: np.ndarray, horizon: int) -> np.ndarray:
    """`read_future` for a fit to the start of some series of `whole`, which has the rest."""
    count = np.minimum(horizon, whole.lengths[rows] - past.lengths)
    panel = detach(whole.panel, whole.terms)
    _, own = panel.window(rows, past.lengths, count, (len(rows), horizon))
    return continued(own, past.terms, past.labels.calendar, past.lengths)
