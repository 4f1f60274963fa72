"""An ARIMA series as a NumPyro distribution, and a transform for priors on lag polynomials."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jarma._estimation.options import one_of
from jarma._likelihood.arguments import as_float, needs_gap_filter
from jarma._likelihood.carried import Differencing
from jarma._likelihood.density import loglik
from jarma._likelihood.simulation import simulate
from jarma.process.bijection import Kind, constrain, log_jacobian, unconstrain
from jarma.process.params import AR_SIGN, Params, Period, is_traced, whole_number
from jarma.process.polynomial import is_stable

try:
    from numpyro.distributions import Distribution, constraints, transforms
except ImportError as error:
    raise ImportError("jarma.numpyro needs NumPyro: pip install numpyro") from error

__all__ = ["ARIMA", "LagPolynomial"]


class _Series(constraints.ParameterFreeConstraint):
    """Vectors in which NaN is a missing value."""

    event_dim = 1

    def __call__(self, x: Any) -> Array:
        return ~jnp.isinf(x).any(-1)

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype)


class ARIMA(Distribution):
    """A whole series, with the exact likelihood of `jarma.loglik` as its density.

    Under differencing that density is given the first values, and draws start from zeros.

    Args:
        params: The parameters. Their leading axes, if any, are the batch shape.
        n: The length of the series.
        d: The number of differences.
        D: The number of seasonal differences, or one for each period.
        period: The length of a season, or of each; needed for seasonal terms or differences.
        exog: Regressors, (n, k), or with leading batch axes.
        gaps: Whether the data may have interior gaps. Concrete data are inspected; for traced data
            pass `True` if there may be any.
        validate_args: As for any NumPyro distribution.

    Examples:
        >>> law = jarma.numpyro.ARIMA(jarma.Params(ar=[[0.5], [0.9]]), 100)
        >>> law.batch_shape, law.event_shape
        ((2,), (100,))
    """

    support = _Series()
    has_rsample = True
    pytree_data_fields = ("params", "exog")
    pytree_aux_fields = ("differencing", "gaps")

    def __init__(
        self,
        params: Params,
        n: int,
        d: int = 0,
        D: int | Sequence[int] = 0,
        period: Period = 0,
        exog: ArrayLike | None = None,
        *,
        gaps: bool | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(params, Params):
            raise TypeError(f"params must be a jarma.Params, not {type(params).__name__}.")
        n, self.params = whole_number(n, "n", 1), Params(**vars(params))
        matrix = jnp.zeros((n, 0)) if exog is None else as_float(exog)
        self.exog = matrix[:, None] if matrix.ndim == 1 else matrix
        if self.exog.shape[-2:-1] != (n,):
            raise ValueError(f"exog must have shape ({n}, k), a row a step, not {matrix.shape}.")
        self.differencing = Differencing.of(d, D, period)
        self.gaps = gaps if gaps is not None or is_traced(exog) else _has_nan(exog) or None
        batch = np.broadcast_shapes(np.shape(self.params.mean), self.exog.shape[:-2])
        super().__init__(batch, (n,), validate_args=validate_args)

    def _each(self, function: Any, shape: tuple[int, ...], rows: Array) -> Array:
        """`function(params, exog, row)` for a row of `rows` at each place of `shape`."""

        def as_rows(x: Array, batch_axes: int) -> Array:
            own = np.shape(x)[batch_axes:]
            return jnp.broadcast_to(x, shape + own).reshape(len(rows), *own)

        params = jax.tree.map(partial(as_rows, batch_axes=np.ndim(self.params.mean)), self.params)
        found = jax.vmap(function)(params, as_rows(self.exog, self.exog.ndim - 2), rows)
        return found.reshape(shape + found.shape[1:])

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws by `jarma.simulate`."""

        def draw(params: Params, exog: Array, noise: Array) -> Array:
            return simulate(None, params, len(noise), *self.differencing, exog, noise=noise)

        shape = (*sample_shape, *self.batch_shape)
        noise = jax.random.normal(key, (int(np.prod(shape)), *self.event_shape))
        return self._each(draw, shape, noise)

    def log_prob(self, value: ArrayLike) -> Array:
        """The exact log-likelihood of each series. NaN means missing."""
        y, (n,), gaps = as_float(value), self.event_shape, self.gaps
        if y.shape[-1:] != (n,):
            raise ValueError(
                f"value must have n = {n} steps on its last axis, not shape {y.shape}."
            )
        if gaps is None and not is_traced(value):
            filled: np.ndarray = np.ma.filled(np.ma.asarray(value, dtype=float), np.nan)
            gaps = any(needs_gap_filter(row, None, None) for row in filled.reshape(-1, n))

        def density(params: Params, exog: Array, y: Array) -> Array:
            return loglik(params, y, *self.differencing, exog, gaps=gaps)

        shape = np.broadcast_shapes(y.shape[:-1], self.batch_shape)
        return self._each(density, shape, jnp.broadcast_to(y, (*shape, n)).reshape(-1, n))


def _has_nan(x: Any) -> bool:
    return x is not None and bool(np.isnan(np.asarray(x, float)).any())


class _OfKind:
    """What a constraint and a transform need to be pytrees whose only field is static."""

    def __init__(self, kind: Kind) -> None:
        one_of(kind, ("ar", "ma"), "kind")
        self.kind = kind

    def tree_flatten(self) -> Any:
        return (), ((), {"kind": self.kind})

    def eq(self, other: Any, static: bool = False) -> bool:
        return type(other) is type(self) and other.kind == self.kind


class _Stable(_OfKind, constraints.Constraint):
    """The coefficients of a polynomial whose roots all lie outside the unit circle."""

    event_dim = 1

    def __call__(self, x: Any) -> Array:
        return is_stable(AR_SIGN[self.kind] * jnp.moveaxis(jnp.asarray(x), -1, 0))

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype)


class LagPolynomial(_OfKind, transforms.Transform):
    """`jarma.constrain` for one lag polynomial. Its `codomain` is the constraint that it meets.

    Args:
        kind: "ar" for stationary coefficients, or "ma" for invertible ones; seasonal or not.

    Examples:
        >>> jarma.numpyro.LagPolynomial("ar")(np.zeros(2)).tolist()
        [0.0, 0.0]
    """

    domain = constraints.real_vector

    @property
    def codomain(self) -> constraints.Constraint:
        return _Stable(self.kind)

    def __call__(self, x: Any) -> Array:
        return jnp.vectorize(partial(constrain, like=self.kind), signature="(k)->(k)")(x)

    def _inverse(self, y: Any) -> Array:
        return jnp.vectorize(partial(unconstrain, like=self.kind), signature="(k)->(k)")(y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return jnp.vectorize(partial(log_jacobian, like=self.kind), signature="(k)->()")(x)


transforms.biject_to.register(_Stable, lambda stable: LagPolynomial(stable.kind))
transforms.biject_to.register(_Series, lambda _: transforms.biject_to(constraints.real_vector))
