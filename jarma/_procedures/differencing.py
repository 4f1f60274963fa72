"""Test for seasons and trends: choose D by seasonal strength and then d by KPSS, as R does."""

from collections.abc import Sequence

import numpy as np

from jarma._batching.filtering import innovations
from jarma._batching.schedule import Workers
from jarma._core.model import LIMITS, Model
from jarma._core.panel import Panel
from jarma._data.frequency import describe
from jarma._data.labels import Labels
from jarma._data.notices import warn
from jarma._data.seasons import periods_of
from jarma._procedures.given import GivenOrder
from jarma._statistics.hypotheses import KPSS_POINTS, kpss, over_panel
from jarma._statistics.seasonality import seasonal_strength

_CLEARLY_SEASONAL = 0.64
_ROUNDING = 1e-13
_SERIES_TO_TEST, _SEASONS_TO_TEST = 100, 20
_FIVE_PERCENT = KPSS_POINTS["level"][1]


def _regression_residuals(panel: Panel, left_out: np.ndarray, workers: Workers) -> Panel:
    if not panel.exog.shape[1]:
        return panel
    plain = GivenOrder(Model(constant=True, regressors=panel.exog.shape[1]))
    held = np.full((len(panel), plain.model.n_params), np.nan)
    held[:, plain.model.slices()["beta"]] = np.where(left_out, 0, np.nan)
    outcome = plain.run(panel, held, workers)
    residuals = np.asarray(innovations(outcome.fitted(plain.objective), panel, workers).values)
    # What an exact fit leaves is rounding. The product keeps the gaps.
    has_noise = np.repeat(outcome.parameters[:, -1] > 0, panel.lengths)
    return Panel.plain(np.where(has_noise, residuals, 0 * residuals), panel.lengths)


def _has_trend(panel: Panel, rounding: np.ndarray) -> np.ndarray:
    low, high = panel.extremes
    with np.errstate(invalid="ignore"):
        varies = high - low > rounding
    return varies & (over_panel(panel, lambda x, _: kpss(x)[:, 0]) > _FIVE_PERCENT)


def _has_season(panel: Panel, period: int) -> np.ndarray:
    seasonal = seasonal_strength(panel, period) > _CLEARLY_SEASONAL
    # After a seasonal difference, a season that was never observed could not be forecast.
    for row in np.flatnonzero(seasonal & panel.survey.gaps):
        steps = np.flatnonzero(panel.select(np.array([row])).is_observed)
        seasonal[row] = len(np.unique(steps % period)) == period
    return seasonal


def choose_differences(
    panel: Panel,
    model: Model,
    least: Sequence[int],
    most: np.ndarray,
    left_out: np.ndarray,
    workers: Workers,
) -> np.ndarray:
    """(part, series): each series' d and D at the periods of `model`, from `least` up to `most`.

    The longest season is tested first, for what it adds to the shorter ones. `left_out` marks the
    regressors that a series does without.
    """
    panel = _regression_residuals(panel, left_out, workers)
    rounding = _ROUNDING * panel.each(np.fmax, np.abs(panel.values), 0.0)
    chosen = np.zeros_like(most)
    for rank, part in reversed(list(enumerate(model.parts))):
        for taken in range(most[rank].max()):
            rows = np.flatnonzero((chosen[rank] == taken) & (taken < most[rank]))
            if len(rows) and taken >= least[rank]:
                tested = panel if len(rows) == len(panel) else panel.select(rows)
                for shorter in model.parts[1:rank]:
                    tested = tested.differenced(np.full(len(rows), shorter.period))
                if rank == 0:
                    rows = rows[_has_trend(tested, rounding[rows])]
                else:
                    rows = rows[_has_season(tested, part.period)]
            if not len(rows):
                break
            chosen[rank, rows] += 1
            panel = panel.differenced(np.where(chosen[rank] > taken, part.period, 0))
    return chosen


def warn_of_unused_season(panel: Panel, labels: Labels) -> None:
    """Warn if dated data are fitted without a period, and their latest values are seasonal."""
    for period, row in periods_of(labels.calendar).items():
        if period is None or not 1 < period <= LIMITS["period"] or labels.reading.in_row_order:
            continue
        first, span, _, _ = panel.survey
        rows = np.flatnonzero(span >= 3 * period)
        if not len(rows := rows[:: len(rows) // _SERIES_TO_TEST + 1]):
            continue
        lengths = np.minimum(span[rows], _SEASONS_TO_TEST * period)
        latest = panel.select(rows, lengths, first[rows] + span[rows] - lengths)
        if (seasonal_strength(latest, period) > _CLEARLY_SEASONAL).mean() >= 0.2:
            warn(
                f"The times are {describe(labels.calendar, row)} and the values clearly seasonal, "
                f"but with no period no seasonal model is tried. Pass period={period} or "
                "period='infer', or period=1 to do without."
            )
            return
