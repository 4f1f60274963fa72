"""Put one series in standard units, so that no estimate depends on its scale or level."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jarma._likelihood import series as data
from jarma._likelihood.filters import trace
from jarma._likelihood.kalman import kalman_filter
from jarma._likelihood.model import Model
from jarma._likelihood.series import Series

# Relative to a column's size before differencing and projection: what is left is rounding.
_ROUNDING = 2e-14
# Relative to its size before projection: what is left is too little to estimate.
_COLLINEAR = 1e-10


class Units(NamedTuple):
    """The way back from standard units."""

    offset: Float[Array, "linear *lanes"]
    basis: Float[Array, "linear linear *lanes"]
    scale: Float[Array, " *lanes"]
    kept: Bool[Array, "linear *lanes"]
    """False for a column that is held, zero or collinear with earlier ones."""
    degenerate: Bool[Array, " *lanes"]

    def linear(self, standard: Float[Array, "linear *lanes"]) -> Float[Array, "linear *lanes"]:
        """The mean and beta in the data's units."""
        return self.offset + self.scale * (self.basis * standard).sum(1)


def standardise(
    model: Model, y: Array, exog: Array, held: Float[Array, " linear"], gaps: bool
) -> tuple[Series, Float[Array, " time"], Units]:
    """Orthonormal regressors and the unit-variance least-squares residual of an aligned series.

    `held` is NaN for linear parameters that are to be estimated. Also returns that residual
    differenced, with zeros where it is missing, for starting values.
    """
    seen = data.observed(y, exog)
    raw = jnp.where(seen[:, None], jnp.concatenate([exog, y[:, None]], 1), 0)
    magnitude = jnp.pad(jnp.abs(raw).max(0), (int(model.constant), 0))
    # Dividing by a power of two is exact, and keeps squares from overflowing.
    unit = lax.stop_gradient(jnp.ldexp(1.0, jnp.frexp(magnitude)[1]))
    series = _with_constant(model, raw / unit[int(model.constant) :], seen, gaps)

    is_held = ~jnp.isnan(held)
    known = jnp.where(is_held, held, 0) * unit[:-1] / unit[-1]
    columns = series.columns.at[:, -1].add(-series.columns[:, :-1] @ known)
    series = series._replace(columns=columns * jnp.append(~is_held, True))
    white = _whiten(model, series) if gaps else series.columns

    count = jnp.maximum(series.counted.sum(), 1)
    floor = _ROUNDING * 2.0 ** (model.d + model.D) * (magnitude > 0)
    mix, size, alive = _orthogonalise(lax.stop_gradient(white), count, floor)
    weight = jnp.where(alive, 1 / jnp.where(alive, size, 1), 0)
    units = Units(
        offset=(known - mix[:-1, -1]) * unit[-1] / unit[:-1],
        basis=mix[:-1, :-1] * weight[:-1] / unit[:-1, None],
        scale=jnp.where(alive[-1], size[-1], 1) * unit[-1],
        kept=alive[:-1],
        degenerate=~alive[-1],
    )
    residual = lax.stop_gradient(white) @ mix[:, -1] * weight[-1]
    return series._replace(columns=series.columns @ mix * weight), residual, units


def _with_constant(model: Model, raw: Array, seen: Array, gaps: bool) -> Series:
    if gaps:
        constant = data.integrated_ones(model, len(raw))[:, None][:, : int(model.constant)]
        columns = jnp.concatenate([constant, raw], 1)
        return data.with_gaps(columns - columns[0] if model.lost else columns, seen, model)[0]
    series = data.without_gaps(raw, seen, model)
    constant = series.counted[:, None][:, : int(model.constant)].astype(float)
    return series._replace(columns=jnp.concatenate([constant, series.columns], 1))


def _whiten(model: Model, series: Series) -> Float[Array, "time column"]:
    """What differencing becomes when there are gaps: the innovations of a random walk."""
    if not model.lost:
        return series.columns
    walk = Model(d=model.d, D=model.D, period=model.period)
    _, steps = trace(kalman_filter(walk.arma(jnp.zeros(0)), walk, series), len(series.counted))
    white = steps.innovation / jnp.sqrt(steps.variance)[:, None]
    return jnp.where(steps.counted[:, None], white, 0)


def _orthogonalise(columns: Array, count: Array, floor: Array) -> tuple[Array, Array, Array]:
    """Gram-Schmidt. Returns the triangular mix, its columns' sizes, and which are not null."""
    index = np.arange(columns.shape[1])
    rows = columns.T
    before = jnp.sqrt((rows**2).sum(1) / count)
    least = jnp.maximum(floor, jnp.where(index < index[-1], _COLLINEAR * before, 0))

    def project(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # Each projection is made twice: the second removes the rounding error of the first.
        (rows, mix), j = carry, step // 2
        products = (rows * rows[j]).sum(1)
        usable = (index > j) & (products[j] > count * least[j] ** 2)
        slopes = jnp.where(usable, products / products[j], 0)
        return rows - slopes[:, None] * rows[j], mix - mix[:, j, None] * slopes

    rows, mix = lax.fori_loop(0, 2 * index[-1].item(), project, (rows, jnp.eye(len(index))))
    size = jnp.sqrt((rows**2).sum(1) / count)
    return mix, size, size > least
