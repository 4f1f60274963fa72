"""Least squares from sums of products, for many small problems at once."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jarma._backend.arrays import row_index, xp
from jarma._backend.loops import repeat


class Regression(NamedTuple):
    coefficients: Float[Array, "k *lanes"]
    residual: Float[Array, " *lanes"]
    """The residual sum of squares."""
    inverse: Float[Array, "k k *lanes"]
    """The inverse of the regressors' sums of products."""


def _reciprocal(pivot: Array) -> Array:
    return 1 / xp.where(pivot != 0, pivot, xp.inf)


def _sweep(j: Array, a: Array) -> Array:
    """Goodnight's sweep operator. Unlike a LAPACK call it vectorises across lanes."""
    here = row_index(len(a), a[0]) == j
    row = xp.where(here, -1, a[j])
    return xp.where(here | here[:, None], 0, a) - row[:, None] * (row * _reciprocal(a[j, j]))


def regress(products: Float[Array, "column column *lanes"]) -> Regression:
    """Regress the last column on the others. An all-zero column gets a zero coefficient."""
    swept = repeat(_sweep, len(products) - 1, products)
    return Regression(swept[:-1, -1], swept[-1, -1], -swept[:-1, :-1])


def pivots(matrix: Float[Array, "k k *lanes"]) -> Float[Array, "k *lanes"]:
    """Of Gaussian elimination: they multiply to the determinant."""
    index = row_index(len(matrix), matrix[0])

    def eliminate(j: Array, a: Array) -> Array:
        row = xp.where(index > j, a[j], 0)
        return a - row[:, None] * (row * _reciprocal(a[j, j]))

    reduced = repeat(eliminate, len(matrix) - 1, matrix)
    return xp.where(index == index[:, None], reduced, 0).sum(1)


def invert(matrix: Float[Array, "k k *lanes"]) -> Float[Array, "k k *lanes"]:
    """The inverse of a positive definite matrix, and NaN for any other symmetric one."""

    def step(j: Array, a: Array) -> Array:
        return xp.where(a[j, j] > 0, _sweep(j, a), xp.nan)

    return -repeat(step, len(matrix), matrix)
