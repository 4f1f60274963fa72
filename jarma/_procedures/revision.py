"""A record whose past values were revised, and whose estimates stay."""

from dataclasses import replace

import numpy as np

from jarma._backend.arrays import host
from jarma._core.panel import Panel
from jarma._core.status import Status
from jarma._likelihood.noise import log_terms
from jarma._procedures.record import Record
from jarma._terms.columns import attach
from jarma._terms.outliers import Kind

_SLIGHT = 2
"""A revision of up to so many standard deviations of the noise leaves an outlier as it was."""


def _likelihood(record: Record, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood of some series' fitted data, and the number of values in it."""
    part = record.take(rows, False)
    base, (errors, variances, _) = part.base, part.with_data(part.base).innovations
    df, counted = np.repeat(part.outcome.parameters[:, -1], base.lengths), ~np.isnan(errors)
    with host(record.workers.devices[0]):
        terms = np.asarray(log_terms(errors, variances, record.noise, df))
    loglik = base.each(np.add, terms, 0.0) + part.boxcox.log_jacobian(base, counted)
    return loglik, base.each(np.add, counted, 0)


def revised(record: Record, history: Panel, rows: np.ndarray) -> Record:
    """With `history` as all its data, which have the caller's regressors and changed in `rows`."""
    whole, every = attach(history, record.terms, record.labels.calendar), np.arange(len(history))
    fitted = record.base.lengths
    added = [whole.select(every, record.lengths - fitted, fitted)] if record.updates else []
    changed = record.with_data(whole.select(every, fitted) if added else whole, tuple(added))
    # A method's own constants cancel in the difference.
    before, after = _likelihood(record, rows), _likelihood(changed, rows)
    loglik, nobs = record.outcome.loglik.copy(), record.outcome.nobs.copy()
    with np.errstate(invalid="ignore"):
        loglik[rows] += after[0] - before[0]
    nobs[rows] += after[1] - before[1]
    return replace(changed, outcome=record.outcome._replace(loglik=loglik, nobs=nobs))


def _changes_an_outlier(record: Record, history: Panel, rows: np.ndarray) -> np.ndarray:
    """Whether the revision resizes an outlier of each series, as by correcting a typing error."""
    if record.outliers is None:
        return np.zeros(len(rows), bool)
    found = record.outliers.take(rows)
    old, new = (one.transformed(record.boxcox).select(rows) for one in (record.panel, history))
    with np.errstate(invalid="ignore"):
        change = np.subtract(new.scaled_values(), old.scaled_values(), dtype=float)
    change[~np.isfinite(change)] = 0
    at = old.offsets[:, None] + found.steps
    here, before = change.take([at, at - 1], mode="clip")
    resized = np.where(found.kinds == Kind.SHIFT, here - before, here)
    noise = np.sqrt(record.outcome.parameters[rows, record.model.n_params - 1, None])
    return (found.used & (np.abs(resized) > _SLIGHT * noise)).any(1)


def outdated(record: Record, history: Panel, rows: np.ndarray) -> np.ndarray:
    """Which of the revised `rows` cannot keep their estimates.

    They have no estimate of the noise, their model cannot filter the revised values, or it would
    take off an outlier that is no longer there.
    """
    part, status = history.select(rows), record.outcome.status[rows]
    low, high = part.extremes
    refused = np.isinf(low) | np.isinf(high) | part.each(np.add, np.isinf(part.exog).any(1), False)
    refused |= record.boxcox.take(rows).excludes(low) | (part.survey.span == 0)
    refused |= part.survey.gaps & record.procedure.objective.conditional
    refused |= _changes_an_outlier(record, history, rows)
    return (refused | (status >= Status.DEGENERATE)) & (status != Status.UNSUITED)
