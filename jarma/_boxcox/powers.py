"""Box-Cox for a panel: choose each series' power and pivot."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jarma._batching.fitting import Task
from jarma._batching.schedule import Workers
from jarma._boxcox.objective import LIMIT, PowerObjective
from jarma._boxcox.transform import BoxCox
from jarma._core.panel import Panel
from jarma._estimation.solve import Recipe


class Powers(NamedTuple):
    value: np.ndarray
    stderr: np.ndarray
    status: np.ndarray
    """Of the search for the power."""


def checked_boxcox(boxcox: Any) -> float | str | None:
    """None, a power, or "estimate"."""
    if boxcox is None or (isinstance(boxcox, str) and boxcox == "estimate"):
        return boxcox
    if isinstance(boxcox, bool | str) or np.ndim(boxcox) or not np.isfinite(boxcox):
        raise ValueError(
            f"boxcox must be a power (0 is the logarithm) or 'estimate', not {boxcox!r}."
        )
    return float(boxcox)


def given_powers(count: int, power: float | None) -> Powers:
    """The same power for every series."""
    value, stderr = (np.nan, np.nan) if power is None else (power, 0.0)
    return Powers(*(np.broadcast_to(x, count) for x in (value, stderr, 0)))


def estimate_powers(
    panel: Panel, recipe: Recipe, held: np.ndarray, max_iter: int, workers: Workers
) -> Powers:
    """Maximise the likelihood over the power and the model together."""
    objective = recipe.objective.recast(PowerObjective)
    no_start = np.zeros((len(panel), 0, objective.model.n_arma))
    recipe = replace(recipe, objective=objective, starts=max(recipe.starts, 1))
    found: Any = Task(panel, recipe, held, no_start, max_iter).fit(workers)
    at = objective.model.n_params - 1
    # A series that is degenerate in logarithms has power 0, and one that failed fails again.
    value = np.nan_to_num(found.parameters[:, at])
    stderr = np.where(np.abs(value) < LIMIT - 1e-4, np.sqrt(np.abs(found.cov[:, at, at])), np.nan)
    return Powers(value, stderr, found.status)


def about_pivots(panel: Panel, power: np.ndarray, absorbed: bool) -> BoxCox:
    """Move the pivot from 1 for the series that need it, if the model absorbs a shift."""
    if np.isnan(power).all() or not absorbed:
        return BoxCox(power, np.broadcast_to(1.0, len(panel)))
    largest = panel.each(np.fmax, panel.values, 1.0)
    largest = np.where((largest > 0) & np.isfinite(largest), largest, 1)
    return BoxCox(power, np.where(power * np.log(largest) < np.log(1e-3), largest, 1))


def log_jacobian(panel: Panel, power: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """(power - 1) times the sum of log y over the steps that `counted` marks, bar zeros."""
    logs = np.log(np.where(counted & (panel.values > 0), panel.values, 1), dtype=float)
    return np.where(np.isnan(power), 0, (power - 1) * panel.each(np.add, logs, 0.0))
