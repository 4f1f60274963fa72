"""The step that a quadratic model suggests within a trust region."""

from typing import NamedTuple

import numpy as np

from jarma._backend.arrays import select, xp
from jarma._backend.eigen import eigen
from jarma._backend.loops import cond
from jarma._backend.sweep import invert
from jarma._optimiser.protocols import Matrix, Scalar, Vector

FLAT = 1e-4
"""Curvature of the log-likelihood below which a direction has no standard error."""
_FEW_COORDINATES = 4


class StepPlan(NamedTuple):
    """What the quadratic model at the best point suggests."""

    step: Vector
    remaining: Scalar
    """The fall in the value that is still to be had."""
    inverse: Matrix
    """The inverse Hessian or its estimate, without flat directions."""
    least_curvature: Scalar
    unit: Vector | None = None
    """What the radius is measured in, if not in the coordinates themselves."""


def _times(matrix: Matrix, vector: Vector) -> Vector:
    return (matrix * vector).sum(1)


def boxed_plan(hessian: Matrix, gradient: Vector, radius: Scalar, nobs: Scalar) -> StepPlan:
    """Minimise the model over a box on the Hessian's eigenvectors.

    Each axis is then a problem of its own, so negative curvature needs no special case and
    a saddle is left along it.
    """
    curvature, vectors = eigen(hessian)
    axes = vectors.swapaxes(0, 1)
    slope = (axes * gradient[:, None]).sum(0)
    newton = xp.where(curvature > 0, xp.abs(slope) / curvature, np.inf)
    reach = xp.minimum(newton, 1)
    fall = reach * (xp.abs(slope) - curvature * reach / 2)
    # Rounding alone should not send the search along a ridge.
    length = xp.where(fall > 1e-6 * fall.sum(0), xp.minimum(newton, radius), 0)
    length = xp.where(newton < radius, newton, length)
    weight = xp.where(curvature * nobs > FLAT, 1 / curvature, 0)
    return StepPlan(
        step=_times(axes, xp.where(slope > 0, -length, length)),
        remaining=fall.sum(0),
        inverse=(axes[:, None] * (axes * weight)).sum(2),
        least_curvature=curvature.min(0, initial=np.inf),
    )


def newton_plan(hessian: Matrix, gradient: Vector, radius: Scalar, nobs: Scalar) -> StepPlan:
    """`boxed_plan`, without the eigenvectors if the plain Newton step suits every lane."""
    if len(gradient) <= _FEW_COORDINATES:
        return boxed_plan(hessian, gradient, radius, nobs)
    inverse = invert(hessian)
    step = -_times(inverse, gradient)
    remaining = -(step * gradient).sum(0) / 2
    bound = 1 / xp.trace(inverse)  # All that is needed of the least curvature.
    plain = StepPlan(step=step, remaining=remaining, inverse=inverse, least_curvature=bound)
    suits = ((step**2).sum(0) < xp.minimum(radius, 1) ** 2) & (bound * nobs > FLAT)

    def mixed() -> StepPlan:
        return select(suits, plain, boxed_plan(hessian, gradient, radius, nobs))

    return cond(suits.all(), lambda: plain, mixed)


def bfgs_update(inverse: Matrix, move: Vector, turn: Vector) -> Matrix:
    """The inverse Hessian's estimate after `move` changed the gradient by `turn`."""
    bend, pulled = (move * turn).sum(0), _times(inverse, turn)
    half = ((1 + (turn * pulled).sum(0) / bend) / 2 * move - pulled) / bend
    return xp.where(bend > 0, inverse + (half[:, None] * move + move[:, None] * half), 3 * inverse)


def secant_plan(inverse: Matrix, gradient: Vector, radius: Scalar) -> StepPlan:
    """The quasi-Newton step, shortened to `radius`."""
    step = -_times(inverse, gradient)
    remaining = xp.abs((step * gradient).sum(0)) / 2
    step = step * xp.minimum(1, radius / xp.abs(step).max(0, initial=1e-300))
    return StepPlan(step, remaining, inverse, least_curvature=xp.full_like(radius, np.inf))
