"""The exactly diffuse start of a differenced series with gaps (Koopman, 1997).

The d + sD starting values have infinite variance. Which observations fix them, and with what
gain, depends on the pattern of gaps alone, so it is worked out once for all parameters.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jarma._backend.arrays import Count, overwrite, pad_axes, xp
from jarma._backend.loops import scan, while_loop
from jarma._core.model import Model
from jarma.process.polynomial import in_lanes, resize, shift


class Diffuse(NamedTuple):
    """The part of the state's covariance that multiplies infinity."""

    cov: Float[Array, "lost lost"]
    rank: Int[Array, ""]


def diffuse_start(size: int, lanes: tuple[int, ...]) -> Diffuse:
    """Nothing is known about `size` starting values."""
    eye = xp.eye(size).reshape(size, size, *[1] * len(lanes))
    return Diffuse(xp.broadcast_to(eye, (size, size, *lanes)), xp.full(lanes, size))


def is_unknown(variance: Array, cov: Array) -> Array:
    """Whether a `variance` that was formed from the diffuse `cov` is more than its rounding."""
    negligible = 3e-5 if cov.dtype == xp.float32 else 1e-8
    return variance > negligible * xp.maximum(1, xp.diagonal(cov).max(-1))


def _is_unclear(variance: Array, cov: Array) -> Array:
    """Whether float32 has too few digits to trust `is_unknown`."""
    near_limit = is_unknown(30 * variance, cov) & ~is_unknown(variance / 30, cov)
    return near_limit | (xp.diag(cov).max() > 1e3)


def advance_cov(cov: Array, gain: Array, cross: Array, variance: Array) -> Array:
    """A state's covariance one step on, for any gain and before new noise is added.

    `cross` is the covariance of the shifted state with the innovation.
    """
    half = variance / 2 * gain - cross
    moved = pad_axes(cov, (-1, 1), (-1, 1))
    return moved + (gain[:, None] * half + half[:, None] * gain)


def resolve(
    start: Diffuse, seen: Bool[Array, " time"], steps: Array, model: Model
) -> tuple[Bool[Array, " time"], Float[Array, "time lost"], Diffuse]:
    """Which steps count, the gain of the others, and what is still unknown after `steps`.

    A missing step has the differencing polynomial as its gain, which leaves a pure prediction.
    """
    if not model.lost:
        return seen, xp.zeros((len(seen), 0, *seen.shape[1:])), start
    passing = in_lanes(model.differencing[1:], seen[0])
    head = in_lanes(np.arange(model.lost) == 0, seen[0])

    def step(state: Diffuse, t: Count) -> tuple[Diffuse, tuple[Array, Array]]:
        present, live = seen[t], t < steps
        if state.cov.dtype != xp.float32:
            # Over long gaps the rounding of a known value would grow, and pass for an unknown one.
            known = ~is_unknown(state.cov[0, 0], state.cov)
            state = state._replace(cov=xp.where((head[:, None] | head) & known, 0, state.cov))
        variance, cross = state.cov[0, 0], shift(state.cov[0])
        fixes = present & is_unknown(variance, state.cov)
        gain = xp.where(fixes, cross / xp.where(fixes, variance, 1), passing)
        if gain.dtype == xp.float32:
            unclear = present & _is_unclear(variance, state.cov)
            fixes, gain = fixes | unclear, xp.where(unclear, xp.nan, gain)
        # Rounding would grow without bound under the differencing polynomial, so an
        # observation that fixes nothing also advances with the zero gain that it has.
        moved = advance_cov(state.cov, xp.where(present & ~fixes, 0, gain), cross, variance)
        rank = state.rank - fixes
        cov = xp.where(live, xp.where(rank > 0, moved, 0), state.cov)
        return Diffuse(cov, rank), (present & ~fixes, gain)

    time = len(seen)
    stretch = min(model.lost, time)
    seen = resize(seen, time + -time % stretch)

    def unresolved(carry: PyTree) -> Array:
        first, state = carry[:2]
        return ((state.rank > 0) & (first < xp.minimum(steps, time))).any()

    def next_stretch(carry: PyTree) -> PyTree:
        first, state, *outputs = carry
        state, parts = scan(step, state, first + np.arange(stretch))
        return first + stretch, state, *map(partial(overwrite, first=first), outputs, parts)

    # Usually the start is soon known, and the other steps are plain.
    plain = xp.broadcast_to(passing, (len(seen), model.lost, *seen.shape[1:]))
    carry = xp.asarray(0), start, seen.copy(), plain.astype(start.cov.dtype)
    _, end, counted, gain = while_loop(unresolved, next_stretch, carry)
    return counted[:time], gain[:time], end
