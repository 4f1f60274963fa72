"""Least squares from sums of products, for many small problems at once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jarma.process.polynomial import lag_index


class Regression(NamedTuple):
    coefficients: Float[Array, "k *lanes"]
    residual: Float[Array, " *lanes"]
    """The residual sum of squares."""
    inverse: Float[Array, "k k *lanes"]
    """The inverse of the regressors' sums of products."""


def regress(products: Float[Array, "column column *lanes"]) -> Regression:
    """Regress the last column on the others. An all-zero column gets a zero coefficient.

    This is Goodnight's sweep operator. Unlike a LAPACK call it vectorises across lanes.
    """
    index = lag_index(len(products), products[0])

    def sweep(j: Array | int, a: Array) -> Array:
        pivot, here = a[j, j], index == j
        inverse = jnp.where(pivot != 0, 1 / jnp.where(pivot != 0, pivot, 1), 0)
        row = jnp.where(here, -1, a[j])
        return jnp.where(here | here[:, None], 0, a) - row[:, None] * (row * inverse)

    count = len(products) - 1
    swept = sweep(0, products) if count == 1 else lax.fori_loop(0, count, sweep, products)
    return Regression(swept[:-1, -1], swept[-1, -1], -swept[:-1, :-1])
