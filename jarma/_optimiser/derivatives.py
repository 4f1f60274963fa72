"""An objective's value and derivatives in every lane, by automatic differentiation."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jarma._backend.arrays import Count, host_device, xp
from jarma._optimiser.protocols import DataLike, Matrix, ObjectiveLike, Scalar, Vector


class Details(NamedTuple):
    """What an exact evaluation yields besides the value and gradient."""

    hessian: Matrix
    estimate: PyTree
    jacobian: Float[Array, "k parameter *lanes"]
    """Derivatives of the reported parameters."""


class Point(NamedTuple):
    x: Vector
    value: Scalar
    gradient: Vector
    details: Details | None = None


def _slopes(
    objective: ObjectiveLike, x: Vector, data: DataLike, steps: Count
) -> tuple[Scalar, Vector, PyTree]:
    """The value, the gradient and the estimate."""
    function = partial(objective, data=data, steps=steps)
    if objective.reverse_mode:
        value, pull_back, estimate = jax.vjp(function, x, has_aux=True)
        return value, pull_back(xp.ones_like(value))[0], estimate
    forward = jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))
    (value, estimate), (gradient, _) = forward(identity(x))
    return value, gradient, estimate


def identity(x: Vector) -> Matrix:
    """In every lane."""
    eye = np.eye(len(x)).reshape(len(x), len(x), *[1] * (x.ndim - 1))
    return xp.broadcast_to(eye, (len(x), *x.shape))


def with_gradient(objective: ObjectiveLike, x: Vector, data: DataLike, steps: Count) -> Point:
    """The first derivatives."""
    if host_device():
        value, gradient = data.series.gradient(x, data.free)
    else:
        value, gradient, _ = _slopes(objective, x, data, steps)
    return Point(x=x, value=value, gradient=gradient)


def with_hessian(objective: ObjectiveLike, x: Vector, data: DataLike, steps: Count) -> Point:
    """The second derivatives too, and what the point means to the user."""

    def first_order(x: Vector) -> tuple[tuple[Vector, Array], tuple[Scalar, PyTree]]:
        value, gradient, estimate = _slopes(objective, x, data, steps)
        return (gradient, estimate.parameters), (value, estimate)

    def along(v: Vector) -> PyTree:
        return jax.jvp(first_order, (x,), (v,), has_aux=True)

    if host_device():
        value, gradient, hessian, estimate, slopes = data.series.hessian(x, data.free)
    else:
        first, second, (value, estimate) = jax.vmap(along, out_axes=(None, 0, None))(identity(x))
        gradient, (hessian, slopes) = first[0], second
    hessian = xp.where(data.free & data.free[:, None], hessian, identity(x))
    details = Details(hessian=hessian, estimate=estimate, jacobian=slopes)
    return Point(x=x, value=value, gradient=gradient, details=details)
