"""From data to a fit's record: the first time, again on more data, or again on less."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jarma._batching.schedule import Workers
from jarma._core.panel import Panel, join_panels
from jarma._core.status import Status, has_estimate
from jarma._data.read import Dataset
from jarma._procedures.automatic import AutoOrder
from jarma._procedures.given import GivenOrder
from jarma._procedures.harmonics import choose_beside, trimmed
from jarma._procedures.outcome import Outcome
from jarma._procedures.outliers import search_outliers
from jarma._procedures.record import Record
from jarma._procedures.stepwise import Candidates
from jarma._terms.columns import attach, detach, width
from jarma._terms.holidays import newly_seen
from jarma._terms.term import Term


def fit_given(
    procedure: GivenOrder,
    data: Dataset,
    terms: tuple[Term, ...],
    outlier_rule: bool | float,
    workers: Workers,
    held: np.ndarray,
    start: np.ndarray | None = None,
) -> Record:
    """The model of `procedure` counts the columns of `terms` among its regressors."""
    panel = attach(data.panel, terms, data.labels.calendar)
    record = Record(
        procedure=procedure,
        outcome=procedure.run(panel, held, workers, start),
        labels=data.labels,
        base=panel,
        workers=workers,
        penalised=procedure.penalty is not None,
        terms=terms,
        outlier_rule=outlier_rule,
    )
    return _with_outliers(record)


def fit_chosen(
    search: AutoOrder,
    data: Dataset,
    terms: tuple[Term, ...],
    outlier_rule: bool | float,
    workers: Workers,
) -> Record:
    """The model of `search` has the caller's own regressors only."""
    panel, calendar = data.panel, data.labels.calendar
    if width(terms):
        chosen, tried = choose_beside(search, attach(panel, terms, calendar), terms, workers)
        terms, chosen = trimmed(terms, chosen, search.with_regressors(width(terms)).model)
        panel = attach(panel, terms, calendar)
        outcome = search.with_regressors(width(terms)).refit(panel, chosen, workers)
    else:
        outcome, tried = search.select(panel, workers)
    plain = Record(
        procedure=search.with_regressors(width(terms)),
        outcome=outcome,
        labels=data.labels,
        base=panel,
        workers=workers,
        search=search,
        candidates=tried,
        terms=terms,
        outlier_rule=outlier_rule,
    )
    joint = _with_outliers(plain)
    if (found := joint.outliers) is None or not len(rows := np.flatnonzero(found.used.any(1))):
        return _settled(joint)
    # The outliers misled the choice of orders, so it is made again without them.
    free = np.isnan(joint.outcome.held[rows, joint.model.slices()["beta"]])
    chosen, tried = choose_beside(search, joint.base.select(rows), joint.terms, workers, free)
    chosen = chosen.with_regressors(joint.model, -width([found]))
    outcome = plain.procedure.refit(panel.select(rows), chosen, workers)
    return _settled(_with_outliers(_with_choice(plain, rows, outcome, tried)))


def refitted(record: Record, new: Panel) -> Record:
    """Estimate again, on the data followed by `new`. A series with no order gets a search."""
    record = record.with_data(join_panels([record.panel, new]))
    record = _with_new_holidays(_without_outliers(record))
    status, panel, workers = record.outcome.status, record.base, record.workers
    again = np.flatnonzero((status == Status.FALLBACK) | (status >= Status.DEGENERATE))
    search = record.search and record.search.with_regressors(width(record.terms))
    if search and len(again) == len(panel):
        outcome, tried = search.select(panel, workers)
        record = replace(record, procedure=search, outcome=outcome, candidates=tried)
    else:
        record = replace(record, outcome=_repeatable(record).refit(panel, record.outcome, workers))
        if search and len(again):
            record = _with_choice(record, again, *search.select(panel.select(again), workers))
    return _settled(_with_outliers(record))


def rewound(record: Record, rows: np.ndarray, ends: np.ndarray) -> Record:
    """A fit from scratch of the series, to their steps before `ends`. Each has as many rows."""
    panel = detach(record.panel, record.terms).select(rows, ends)
    data = Dataset(panel, replace(record.labels.take(rows), layout="list"))
    if record.shared:  # A later origin must not inform what the series share at an earlier one.
        record = _with_options(record, pools=len(rows) // len(record.labels))
    return _from_scratch(record, rows, data)


def fitted_like(record: Record, rows: np.ndarray, data: Dataset) -> Record:
    """A fit of other series. Each has the fixed and shared values of one of the `rows`."""
    outcome, shared = record.outcome, list(record.shared)
    if not shared or not (served := has_estimate(outcome.status)).any():
        return _from_scratch(record, rows, data)
    held, lender = outcome.held.copy(), served.argmax()
    if np.ptp(outcome.parameters[served][:, shared], axis=0).any():
        raise ValueError(
            "The parts of this result have different shared values. Update with refit=True first."
        )
    held[:, shared] = outcome.parameters[lender, shared]
    pinned = tuple(np.flatnonzero(~np.isnan(held).all(0)).tolist())
    alone = replace(
        _with_options(record, shared=(), held=pinned), outcome=outcome._replace(held=held)
    )
    found = _from_scratch(alone, rows, data)
    result, block = found.outcome.take(np.arange(len(rows))), np.ix_(shared, shared)
    result.held[:, shared], result.dropped[:, shared] = np.nan, outcome.dropped[lender, shared]
    result.cov[:, block[0], block[1]] += outcome.cov[lender][block]
    return replace(found, procedure=record.procedure, outcome=result)


def _with_options(record: Record, **changes: Any) -> Record:
    return replace(record, procedure=replace(record.procedure, **changes))


def _from_scratch(record: Record, rows: np.ndarray, data: Dataset) -> Record:
    record, rule, workers = _without_outliers(record), record.outlier_rule, record.workers
    terms = tuple(
        term.take(rows).renewed(data.panel, data.labels.calendar) for term in record.terms
    )
    if record.search:
        return fit_chosen(record.search, data, terms, rule, workers)
    procedure = _repeatable(record)
    assert isinstance(procedure, GivenOrder)
    return fit_given(procedure, data, terms, rule, workers, record.outcome.held[rows])


def check_fixed_alike(record: Record) -> None:
    """A new series can be given only the fixed values that all the others have."""
    for at in getattr(record.procedure, "held", ()):
        if len(np.unique(record.outcome.held[:, at])) > 1:
            raise ValueError(
                f"fixed[{record.names[at]!r}] differs by series, so a new one has no value for it. "
                "Fit the new series apart, and join the results with jarma.concat."
            )


def _repeatable(record: Record) -> GivenOrder | AutoOrder:
    if record.penalised and getattr(record.procedure, "penalty", None) is None:
        raise ValueError(
            "This fit had a penalty, which is code and was not saved. Call jarma.fit again."
        )
    return record.procedure


def _settled(record: Record) -> Record:
    """A lone series reports the model that was chosen for it, not the largest one allowed."""
    lone = record.labels.single and record.orders_differ
    return record.take(np.arange(1), True) if lone else record


def _with_choice(record: Record, rows: np.ndarray, outcome: Outcome, tried: Candidates) -> Record:
    """With a new choice of orders for some series."""
    candidates = record.candidates and record.candidates.replaced(rows, tried)
    return replace(record, outcome=record.outcome.replaced(rows, outcome), candidates=candidates)


def _with_terms(record: Record, gone: Sequence[Term], new: Sequence[Term]) -> Record:
    """With `new` terms last, and without updates. The columns that are `gone` must be the last."""
    names = {term.name for term in gone}
    terms = (*(term for term in record.terms if term.name not in names), *new)
    return record.with_data(
        attach(detach(record.base, gone), new, record.labels.calendar),
        procedure=record.procedure.with_regressors(width(new) - width(gone)),
        outcome=record.outcome_for(terms),
        terms=terms,
    )


def _with_outliers(record: Record) -> Record:
    if not (rule := record.outlier_rule):
        return record
    critical = None if rule is True else rule
    found, outcome = search_outliers(
        record.procedure, record.base, record.outcome, critical, record.workers
    )
    return replace(_with_terms(record, [], [found]), outcome=outcome)


def _without_outliers(record: Record) -> Record:
    return record if record.outliers is None else _with_terms(record, [record.outliers], [])


def _with_new_holidays(record: Record) -> Record:
    """The holidays that only the later data hold get coefficients, which are yet to be fitted."""
    seen = newly_seen(record.terms, record.labels.calendar, record.lengths)
    unseen = [term for term in record.terms if any(term.name == one.name for one in seen)]
    return _with_terms(record, unseen, seen) if seen else record
