"""How wide a member of the pool forecasts, beside what its fitted noise alone would give."""

from dataclasses import replace

import numpy as np

from jarma._ensemble.pool import is_intermittent
from jarma._ensemble.weights import steps_after
from jarma._procedures.record import Record
from jarma._results.dependence import Pool
from jarma._results.prospect import Prospect

_MEMORY = 24
"""An error's weight falls by a factor of e in so many steps, or in a season if that is longer."""
_PRIOR_STEPS = 3
"""The fitted variance counts as so many of the latest errors."""
_LONG = 200
"""Steps. In a much shorter series, disagreement stands in for the errors of the estimates."""


def _recent_mean(member: Record, values: np.ndarray) -> np.ndarray:
    """For each series, of the `values` that it has. They are expected to be about 1."""
    panel, known = member.panel, np.isfinite(values)
    weights = known * np.exp(-steps_after(panel, known) / max(_MEMORY, member.period))
    total = panel.each(np.add, np.where(known, weights * values, 0), 0.0)
    return (total + _PRIOR_STEPS) / (panel.each(np.add, weights, 0.0) + _PRIOR_STEPS)


def _recent_spread(member: Record, intermittent: np.ndarray) -> np.ndarray:
    """For each series, the size of its recent one-step errors over what the model expects.

    Their absolute values give it, so that a few large errors do not widen every interval. In an
    intermittent series those few are the demand itself, so there their squares give it.
    """
    errors, variances, _ = member.innovations
    sizes = np.abs(errors / np.sqrt(variances))
    spread = _recent_mean(member, sizes * np.sqrt(np.pi / 2))
    if intermittent.any():
        return np.where(intermittent, np.sqrt(_recent_mean(member, sizes**2)), spread)
    return spread


def _narrowing(pool: Pool) -> np.ndarray:
    """For each series, the factor that keeps the members' disagreement from counting twice.

    Disagreement widens a mixture, yet it makes the error of the members' mean smaller than their
    own, by a ratio r. To first order, members that are r^2 times as wide make up for both.
    """
    first, errors = pool.members[0], [member.residuals for member in pool.members]
    sizes = np.abs(pool.average(errors)), pool.average([np.abs(error) for error in errors])
    counted = np.isfinite(sizes[1]) & (steps_after(first.panel, np.isfinite(sizes[1])) < _LONG)
    combined, own = (first.panel.each(np.add, np.where(counted, x, 0), 0.0) for x in sizes)
    trust = first.outcome.nobs / (first.outcome.nobs + _LONG)
    return 1 - trust * np.nan_to_num(1 - (combined / own) ** 2)


@np.errstate(all="ignore")
def spread_factors(pool: Pool) -> np.ndarray:
    """(series, member) factors for the standard errors."""
    intermittent = is_intermittent(pool.members[0].panel)
    own = np.stack([_recent_spread(member, intermittent) for member in pool.members], 1)
    return own * _narrowing(pool)[:, None]


def rescaled(ahead: Prospect, spread: np.ndarray) -> Prospect:
    """With each series' recent `spread`, and with the error of an estimated drift.

    That error adds h / n of the variance at step h. The formula is exact for a random walk.
    """
    outcome, origins = ahead.record.outcome, ahead.cutoffs.shape[1]
    steps = 1 + np.tile(np.arange(ahead.mean.shape[1] // origins), origins)
    constant = outcome.estimated[:, ahead.record.model.slices()["mean"]].any(1)
    share = np.where(constant & outcome.differences.any(1), 1 / np.maximum(outcome.nobs, 1), 0)
    return replace(
        ahead, stderr=ahead.stderr * spread[:, None] * np.sqrt(1 + np.outer(share, steps))
    )
