"""What the variance of a forecast must hold besides the fitted noise, and the doubts to report."""

from dataclasses import replace

import numpy as np

from jarma._batching.filtering import FittedModels
from jarma._batching.forecasting import parameter_variance, predict
from jarma._core.panel import Panel
from jarma._core.status import Status
from jarma._objectives.objective import Objective
from jarma._procedures.automatic import FEW_VALUES
from jarma._procedures.least_squares import columns_as_series, inverse_factor, orthonormal, whitened
from jarma._procedures.record import Record
from jarma._results.notices import Doubts
from jarma._terms.outliers import DECAY, Kind

_ROUNDING = 1e-10
"""An error under this share of the largest value does not contradict an exact fit."""
_MOST_LEVERAGE = 2
"""A regression's coefficients may add this many times the noise's variance to a forecast without
a warning. A holiday that was seen once adds about 1."""
_SUSPECT_LEVERAGE = 0.5
_NUMBERS_AT_ONCE = 1 << 21
_RECENT_STEPS = 10
_RARE = 0.05
_LEAST_CAP = 4
"""The size of an outlier to come is never capped below this many standard errors."""


def noise_variance(record: Record) -> tuple[np.ndarray, Doubts]:
    """Each series' sigma2. An exact fit's zero stands only if many values bear it out."""
    outcome, model = record.reported, record.model
    sigma2 = outcome.parameters[:, model.n_params - 1]
    if not (exact := (outcome.status == Status.DEGENERATE) & (sigma2 == 0)).any():
        return sigma2, {}
    panel = record.scaled_panel
    size = panel.each(np.fmax, np.abs(panel.scaled_values(), dtype=float), 0.0)
    squares = np.zeros(len(panel))
    for update, found in zip(record.updates, record.update_innovations, strict=True):
        squares += update.each(np.add, np.nan_to_num(found.rescaled) ** 2, 0.0)
    later = squares / np.maximum(outcome.nobs - record.outcome.nobs, 1)
    contradicted = exact & (np.sqrt(later) > _ROUNDING * size)
    spare = outcome.nobs - outcome.estimated[:, : model.n_params - 1].sum(1)
    few = exact & ~contradicted & (spare < FEW_VALUES - 1)
    doubts = {
        "the model fitted the data exactly, but later values contradict it, so the intervals "
        "rest on those errors alone; update with refit=True": contradicted,
        "the model fits so few values exactly that their noise is unknown, so the intervals take "
        "it to be as large as the values": few,
    }
    return np.select([contradicted, few], [later, np.where(size > 0, size, 1) ** 2], sigma2), doubts


def _last_regressors(panel: Panel) -> np.ndarray:
    """(series, 1, k): those of each series' last observation."""
    first, span, _, _ = panel.survey
    return panel.window(np.arange(len(span)), first + span - 1, span.clip(max=1), (len(span), 1))[1]


def _suspects(record: Record, future: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The series whose regressors move far from their last values, by the stored covariance.

    This quick test spares an ordinary fit the exact one, which filters every regressor.
    """
    outcome, beta = record.outcome, record.model.slices()["beta"]
    near = np.ones(len(future), bool)
    for panel in [record.base, record.panel] if record.updates else [record.base]:
        change = future - _last_regressors(panel)
        added = np.vecdot(change @ outcome.cov[:, beta, beta], change)
        near &= ((np.abs(added) <= _SUSPECT_LEVERAGE * variance) | ~np.isfinite(variance)).all(1)
    return np.flatnonzero(~near & record.estimated_alone[:, beta].any(1) & (variance > 0).any(1))


def _leverage(
    record: Record, rows: np.ndarray, future: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the errors of the regressors' coefficients add to each forecast's variance, over sigma2.

    Also returns the regressor that adds most to each. Both are (row, horizon). They come from a QR
    factor of the whitened regressors, because a covariance loses its digits, or is missing, just
    where the regressors are nearly collinear.
    """
    fitted, workers, (count, horizon, k) = record.fitted, record.workers, future.shape
    model = fitted.objective.model
    errors = FittedModels(
        Objective(replace(model, constant=True, regressors=0)),
        np.column_stack([fitted.parameters[rows, : model.n_arma], np.tile([0, 1], (count, 1))]),
        fitted.differences[rows],
        fitted.explosive[rows] | fitted.objective.conditional,
    )
    # A coefficient moves a forecast by the part of its regressor that the ARIMA model would not
    # have forecast itself.
    each, columns = columns_as_series(record.panel.select(rows), errors)
    expected = predict(each, columns, np.zeros((len(columns), horizon, 0)), workers)[0]
    surprises = -expected.reshape(k + 2, count, horizon)[:-1].swapaxes(0, 1)
    surprises[:, 1:] += future.mT
    free = record.estimated_alone[rows, model.n_arma : model.n_params - 1]
    free = np.pad(free, ((0, 0), (k + 1 - model.n_linear, 0)))
    parts = np.zeros(surprises.shape)
    for j, white in enumerate(whitened(record.base.select(rows), errors, workers)):
        inverse = inverse_factor(orthonormal(white[:, :-1] * free[j, :, None], 0)[1])
        parts[j] = (inverse.T @ np.nan_to_num(surprises[j])) ** 2
    return parts[:, 1:].sum(1), parts[:, 1:].argmax(1)  # The first part is the constant's.


def _roughly_from_regression(record: Record, future: np.ndarray) -> np.ndarray:
    """The variance due to the coefficients by the stored covariance, with no filter.

    A model expects a regressor to stay at its last value if it is a random walk, and at its mean
    if it is noise. The nearer of the two stands for the model's own expectation.
    """
    panel, beta = record.panel, record.model.slices()["beta"]
    panel = panel.select(np.arange(len(panel))) if panel.shared else panel
    seen, count = panel.is_observed, panel.survey.span - panel.survey.missing
    sums = [panel.each(np.add, np.where(seen, column, 0), 0.0) for column in panel.exog.T]
    mean = (np.array(sums) / np.maximum(count, 1)).T[:, None]
    cov = np.nan_to_num(record.outcome.cov[:, beta, beta])
    each = [np.vecdot(x @ cov, x) for x in (future - _last_regressors(panel), future - mean)]
    return np.fmax(np.minimum(*each), 0)


def from_regression(
    record: Record, future: np.ndarray, sigma2: np.ndarray, variance: np.ndarray, always: bool
) -> tuple[np.ndarray, Doubts]:
    """The variance due to the coefficients, `always` or only where it dwarfs that of the noise."""
    added, doubts = np.zeros(variance.shape), Doubts()
    if always and future.shape[2]:
        added = np.where(variance > 0, _roughly_from_regression(record, future), 0)
    if not future.shape[2] or not len(suspects := _suspects(record, future, variance)):
        return added, doubts
    names = record.names[record.model.slices()["beta"]]
    numbers = (record.lengths[suspects] + future.shape[1]).cumsum() * len(names)
    for rows in np.split(suspects, np.flatnonzero(np.diff(numbers // _NUMBERS_AT_ONCE)) + 1):
        leverage, culprits = _leverage(record, rows, future[rows])
        exact = sigma2[rows, None] * leverage
        large = np.where(exact > _MOST_LEVERAGE * variance[rows], exact, 0)
        added[rows] = np.where(variance[rows] > 0, np.nan_to_num(exact), large) if always else large
        for j in np.flatnonzero(large.any(1)):
            term = names[culprits[j, large[j].argmax()]].partition("[")[0]
            cause = (
                f"the data say little about the effect of {term!r} at some of these steps, so "
                "the forecasts may be far off, and their intervals were widened; fit without it, "
                "with fewer harmonics if it is a season, or to more data"
            )
            doubts.setdefault(cause, np.zeros(len(added), bool))[rows[j]] = True
    return added, doubts


def from_outliers(record: Record, cutoffs: np.ndarray, variance: np.ndarray) -> np.ndarray | float:
    """The variance due to outliers to come, if they are like those found before each cutoff."""
    if (found := record.outliers) is None or not found.recur or not found.used.any():
        return 0.0
    from scipy.special import digamma

    first, span, _, _ = record.base.survey
    rows, shape = np.repeat(np.arange(len(cutoffs)), cutoffs.shape[1]), variance.shape
    ends = np.minimum(cutoffs, (first + span)[:, None]).ravel()  # Updates were not searched.
    variance = variance.reshape(len(rows), -1)
    found, last = found.take(rows), record.model.slices()["beta"].stop
    sizes = record.outcome.parameters[rows, last - found.used.shape[1] : last] ** 2
    # Outliers come in clusters, so a recent one is likelier to recur. The weights of all the
    # steps of a series add up to 1.
    ages, span = ends[:, None] - 1 - found.steps, ends - first[rows]
    total = digamma(np.maximum(span, 1) + _RECENT_STEPS) - digamma(_RECENT_STEPS)
    rates = np.where(found.used & (ages >= 0), 1 / (abs(ages) + _RECENT_STEPS) / total[:, None], 0)
    lasting = np.cumsum(DECAY[:, None] ** (2 * np.arange(variance.shape[1])), 1)
    # One typing error, however large, should not decide a 95% interval. So sizes are capped at
    # the largest that is not rare. Going up by size, `left` is the chance of this one or a larger.
    cap = np.where(variance > 0, _LEAST_CAP**2 * variance, np.inf)
    left = np.column_stack([rates.sum(1, where=found.kinds == kind) for kind in Kind]) @ lasting
    rows, added = np.arange(len(sizes)), np.zeros(variance.shape)
    for slots in np.argsort(sizes, 1).T:
        size = sizes[rows, slots, None]
        chance = rates[rows, slots, None] * lasting[found.kinds[rows, slots]]
        cap = np.where(left >= _RARE, np.maximum(cap, size), cap)
        added += chance * np.minimum(size, cap)
        left -= chance
    return added.reshape(shape)


def from_parameters(record: Record, future: np.ndarray) -> np.ndarray:
    """The variance due to the errors of all the estimates, by the delta method."""
    outcome = record.outcome
    # An estimate that a boundary or an exact fit holds has no variance of its own.
    pinned = np.isin(outcome.status, [Status.BOUNDARY, Status.DEGENERATE])
    cov = np.where(np.isnan(outcome.cov) & pinned[:, None, None], 0, outcome.cov)
    return parameter_variance(record.fitted, cov, record.scaled_panel, future, record.workers)
