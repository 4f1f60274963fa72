"""How much each member counts, for each series."""

from collections.abc import Sequence

import numpy as np

from jarma._batching.forecasting import outlook
from jarma._boxcox.powers import log_jacobian
from jarma._core.status import Status, has_estimate, is_converged
from jarma._results.history import History

_TEMPERATURE = {False: 20, True: 30}
"""By whether there is a season. Akaike's weights have 2, and leave little to any but the best."""
_LEAST_HORIZON = 6
_WIDEST_IN_LOGS = 1.0
_FARTHEST = 100
"""Times the range of the data."""
# Log weights that put a member in a class of its own.
_EXACT, _LAST_RESORT = 1e6, -1e9


def _explodes(member: History, horizon: int) -> np.ndarray:
    """Whether the forecasts this far ahead are unknown, or out of all proportion to the data."""
    panel, boxcox = member.panel, member.boxcox.take((slice(None), None))
    mean, stderr = outlook(member.fitted, panel.transformed(member.boxcox), horizon, member.workers)
    low, high = (panel.each(end, panel.values, np.nan)[:, None] for end in (np.fmin, np.fmax))
    with np.errstate(all="ignore"):
        reach = _FARTHEST * (high - low) + 1e-9 * np.abs(high)
        lower, upper = boxcox.invert(mean - 2 * stderr), boxcox.invert(mean + 2 * stderr)
        vague = (boxcox.power <= 0) & (
            stderr / boxcox.invert(mean) ** boxcox.power > _WIDEST_IN_LOGS
        )
    return ~((lower >= low - reach) & (upper <= high + reach) & ~vague).all(1)


def _aic(member: History, common: np.ndarray) -> np.ndarray:
    """From the one-step predictions of the steps that `common` marks, in the data's units."""
    panel, (errors, variances, _) = member.panel, member.innovations
    count = np.maximum(panel.each(np.add, common * 1, 0), 1)
    with np.errstate(all="ignore"):
        logs, squares = (
            panel.each(np.add, np.where(common, x, 0), 0.0)
            for x in (np.log(variances), errors**2 / variances)
        )
        deviance = logs + count * np.log(np.maximum(squares / count, 1e-300))
    deviance -= 2 * log_jacobian(panel, member.boxcox.power, common)
    return deviance + 2 * member.record.outcome.n_estimated


def log_weights(members: Sequence[History], given: np.ndarray | None = None) -> np.ndarray:
    """(series, member), up to a constant: by tempered AIC, unless weights are `given`.

    A member that did not converge, or explodes, takes part only where every other does too.
    """
    period = max((one.record.search or one.record).model.period for one in members)
    status = np.stack([one.record.outcome.status for one in members], 1)
    exact = status == Status.DEGENERATE
    sound = is_converged(status) | exact
    sound &= ~np.stack([_explodes(one, max(2 * period, _LEAST_HORIZON)) for one in members], 1)
    if given is None:
        common = np.ones(len(members[0].panel.values), bool)
        for one, counts in zip(members, (sound & ~exact).T, strict=True):
            common &= ~(np.isnan(one.innovations.values) & np.repeat(counts, one.lengths))
        scores = -np.stack([_aic(one, common) for one in members], 1) / _TEMPERATURE[period > 1]
        scores = np.where(exact, _EXACT, scores)
    else:
        with np.errstate(divide="ignore"):
            scores = np.broadcast_to(np.log(given), status.shape)
    scores = np.where(np.isneginf(scores) | (sound & np.isfinite(scores)), scores, _LAST_RESORT)
    return np.where(has_estimate(status), scores, -np.inf)


def normalised(logs: np.ndarray) -> np.ndarray:
    """Weights that sum to one, or are all zero for a series that has no member."""
    best = logs.max(1, keepdims=True)
    weights = np.exp(logs - np.where(np.isfinite(best), best, 0))
    return weights / np.maximum(weights.sum(1, keepdims=True), 1)
