"""Starting values for one series: Hannan-Rissanen or Burg, then the best of a screened table."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jarma._estimation import sample
from jarma._estimation.candidates import CELL, Table, candidate_table, table_lags
from jarma._estimation.preliminary import burg
from jarma._likelihood.model import Model

_REDUNDANT = 0.15
"""A screened start whose coefficients are this close to those of the first adds nothing."""
_ENOUGH = 1 << 16
"""Values that starts are computed from."""
MOST_STARTS = 64


def is_autoregression(model: Model) -> bool:
    """Whether the first start is Burg's, which is stable and stays good near the unit circle."""
    return model.n_arma == model.p


def has_one_maximum(model: Model) -> bool:
    """True of an autoregression with one factor, which is close to a linear regression."""
    return not (model.q or model.Q or (model.p and model.P))


def default_starts(model: Model) -> int:
    """The most local searches that the default policy makes."""
    if has_one_maximum(model):
        return 1
    mixed = (model.p and model.q) or (model.P and model.Q)
    return 3 if not mixed else 6 if model.n_arma == 2 else 8


def table_for(model: Model, starts: int) -> Table | None:
    """The table that `propose` needs for this many starts."""
    if starts < 2 or not model.n_arma:
        return None
    return candidate_table(model.arma_sizes, model.period, table_lags(model), model.n_arma <= 2)


def propose(
    model: Model, x: Float[Array, " time"], n: Array, count: int, table: Table | None
) -> tuple[Float[Array, "count arma"], Bool[Array, " count"]]:
    """`count` starts for the residual `x` of `n` steps, and which of them are promising."""
    x, n, longest = x[:_ENOUGH], jnp.minimum(n, _ENOUGH), sample.start_lags(model)
    lags = longest if table is None else max(longest, len(table.inverse_spectra))
    gamma = sample.autocovariances(x, n, lags)
    if is_autoregression(model):
        first = burg(model, x, n, None).arma
    else:
        first = sample.hannan_rissanen_start(model, gamma, sample.long_order(model, n))
    if table is None:
        return first[None], jnp.ones(1, bool)
    screened, deficit = _screen(gamma, n, count - 1, table)
    hopeless = 2 + 0.75 * model.n_arma  # The more coefficients, the coarser the table.
    promising = (deficit < hopeless) & ~(jnp.abs(screened - first).max(1) < _REDUNDANT)
    return jnp.concatenate([first[None], screened]), jnp.append(True, promising)


def _screen(gamma: Array, n: Array, count: int, table: Table) -> tuple[Array, Array]:
    """Whittle's objective for every candidate is one matrix product."""
    lags = len(table.inverse_spectra)
    lag = np.arange(lags)
    # A long series is blurred as the table was; a short one already is.
    windowed = gamma[:lags] * jnp.where(n > lags, (1 - lag / lags) / (1 - lag / n), 1)
    periodogram = 2 * jnp.fft.rfft(windowed, 2 * lags).real[:lags] - gamma[0]
    periodogram = jnp.maximum(periodogram, 1e-9 * gamma[0]).astype(np.float32)
    misfit = (periodogram @ table.inverse_spectra).reshape(CELL, -1)
    by_cell = misfit.min(0)

    def pick(crowding: Array, _: None) -> tuple[Array, Array]:
        cell = jnp.argmin(crowding + by_cell / (by_cell + by_cell.min()))
        taken = np.arange(len(by_cell)) == cell
        return crowding + jnp.asarray(table.neighbours)[cell] + np.float32(
            MOST_STARTS
        ) * taken, cell

    _, cells = lax.scan(pick, jnp.zeros_like(by_cell), length=count)
    # With more starts than cells, a cell that comes up again gives another of its members.
    member = (jnp.argmin(misfit[:, cells], 0) + 5 * (np.arange(count) // len(by_cell))) % CELL
    deficit = n / 2 * jnp.log(by_cell[cells] / by_cell.min())
    return jnp.asarray(table.coefficients)[cells, member], deficit
