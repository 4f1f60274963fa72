"""The exact likelihood from lag products, for very long series and long autoregressions."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jarma._backend.arrays import AnyArray, Count
from jarma._core.status import Status, is_bad_data
from jarma._likelihood.lagged import lag_products, lagged_sums
from jarma._likelihood.series import Series
from jarma._objectives.coordinates import Chart, Coordinates
from jarma._objectives.objective import Data, Evaluation, Objective

_LONG_SERIES = 1 << 18
MANY_COEFFICIENTS = 10
_MOST_LINEAR = 7
_CHEAPER = {Chart.STATIONARY: Chart.FREE}


@dataclass(frozen=True)
class LaggedObjective(Objective):
    """Reports a NaN log-likelihood wherever it cannot vouch for being the plain objective."""

    reach: int = 0
    runs_filter: ClassVar[bool] = False

    @property
    def coordinates(self) -> Coordinates:
        """The cheapest chart if there is one maximum. With several, the chart decides which."""
        plain = super().coordinates
        if not self.model.has_one_maximum:
            return plain
        return Coordinates(self.model, tuple(_CHEAPER.get(chart, chart) for chart in plain.charts))

    def prepare(self, y: Array, exog: Array, held: Array) -> tuple[Data, Float[Array, " time"]]:
        data, residual = super().prepare(y, exog, held)
        stub = Series(data.series.columns[:1], data.series.counted[:1])
        return data._replace(series=stub, extra=lag_products(data.series, self.reach)), residual

    def _concentrated(self, x: Array, arma: Array, data: Data, steps: Count) -> Evaluation:
        sums, exact = lagged_sums(self.model.arma(arma), self.model, data.extra)
        value, estimate = self._from_sums(sums, arma, data)
        return value, estimate._replace(loglik=jnp.where(exact, estimate.loglik, np.nan))


def shortcut(objective: Objective, time: int) -> Objective:
    """The objective to try first on series padded to `time` steps."""
    model = objective.model
    plain = type(objective) is Objective and objective.method == "ml" and objective.concentrated
    gap_free = not (objective.gaps or objective.impulses)
    if not (plain and gap_free and model.n_arma) or model.n_linear > _MOST_LINEAR:
        return objective
    if model.ma_lags:
        reach = 1 << max(2047, 128 * model.ma_lags + 2 * model.ar_lags).bit_length()
        pays = time >= max(_LONG_SERIES, 32 * reach)
    else:
        reach = 1 << model.ar_lags.bit_length()
        pays = time >= 4 * reach and (time >= _LONG_SERIES or model.n_arma >= MANY_COEFFICIENTS)
    return objective.recast(LaggedObjective, reach=reach) if pays else objective


def left_in_doubt(status: AnyArray, loglik: AnyArray) -> AnyArray:
    """Which of a shortcut's solutions the plain objective must find again."""
    return ~(is_bad_data(status) | ((status == int(Status.CONVERGED)) & np.isfinite(loglik)))
