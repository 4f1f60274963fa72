"""Confidence intervals and profile likelihoods of a fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jarma._core.model import Model
from jarma._core.status import has_estimate
from jarma._estimation.options import one_of, position
from jarma._procedures.outcome import Outcome
from jarma._procedures.profile import Profiler
from jarma._procedures.record import Record
from jarma._results.forecast import one_level


class Profile(NamedTuple):
    """The greatest log-likelihood at each value of one parameter; -inf where it is not allowed."""

    values: np.ndarray
    loglik: np.ndarray


def p_values(outcome: Outcome, model: Model) -> np.ndarray:
    """Test each parameter against zero; NaN for one that was not estimated or cannot be zero."""
    from scipy.special import ndtr

    tested = outcome.estimated & (outcome.stderr > 0)
    tested[:, model.n_params - 1 :] = False
    return 2 * ndtr(-np.abs(outcome.parameters) / np.where(tested, outcome.stderr, np.nan))


def _profiler(record: Record) -> Profiler:
    if record.orders_differ:
        raise ValueError("The orders differ by series. Select one series first: fit[i].")
    objective = record.procedure.objective
    if objective.family.method not in ("ml", "css") or record.penalised:
        raise ValueError(
            "A profile needs an unpenalised likelihood: fit with method='ml' or 'css'."
        )
    if record.shared:
        raise ValueError(
            "A profile is of one series, but these share parameters. Use method='wald'."
        )
    if record.updates:
        raise ValueError(
            "The parameters were not estimated on the updated data. Update with refit=True."
        )
    return Profiler(objective, record.scaled_base, record.outcome, record.workers)


def positions(names: str | Sequence[str] | None, every: list[str]) -> list[int]:
    chosen = every if names is None else [names] if isinstance(names, str) else names
    return [position(name, every) for name in chosen]


def confidence_intervals(record: Record, level: float, method: str, at: list[int]) -> np.ndarray:
    """(series, parameter, 2)"""
    from scipy.special import ndtri

    z, outcome, every = ndtri(0.5 + one_level(level) / 200), record.outcome, record.names
    if one_of(method, ("wald", "profile"), "method") == "wald":
        ends = outcome.parameters[..., None] + z * outcome.stderr[..., None] * np.array([-1, 1])
    else:
        ends = _profiler(record).intervals(z, np.isin(np.arange(len(every)), at))
    return (ends + outcome.mean_shift(record.procedure.model)[..., None])[:, at]


def profile(record: Record, name: str, values: ArrayLike | None) -> Profile:
    """Arrays of (series, value)."""
    profiler, at, outcome = _profiler(record), position(name, record.names), record.outcome
    shift = outcome.mean_shift(record.procedure.model)[:, [at]]
    if values is None:
        reach = 4 * profiler.scale()[:, at]
        ends = outcome.parameters[:, at] - reach, outcome.parameters[:, at] + reach
        low, high = np.clip(ends, *profiler.bounds()[:, at])
        values = np.linspace(low, high, 41, axis=1) + shift
    values = np.atleast_1d(np.asarray(values, float))
    values = np.broadcast_to(values, (len(outcome.status), values.shape[-1]))
    rows, columns = np.nonzero(np.isfinite(values) & has_estimate(outcome.status)[:, None])
    loglik = np.full(values.shape, np.nan)
    if len(rows):
        held = (values - shift)[rows, columns]
        loglik[rows, columns] = profiler.loglik(rows, np.full(len(rows), at), held)
    jacobian = np.nan_to_num(outcome.loglik - profiler.peak())
    return Profile(values, loglik + jacobian[:, None])
