"""Which kernels estimate a group of series. That depends on the job alone, never on a cache."""

import numpy as np

from jarma._batching.schedule import capacity
from jarma._estimation.solve import Recipe
from jarma._objectives.general import General, class_of, serves

MANY_SERIES = 512
_FEW_SERIES = 32
"""Fewer share one narrow kernel whatever their model, so that a new order compiles nothing."""
_LONG_SERIES = 1 << 16
_LONGEST_SHARED = 1024
_REPAID = 32
"""What one series saves on tuned kernels pays for doubling the bucket of this many."""
_EVALUATIONS = 10
"""Of the gradient, in a typical search."""
_SECONDS_AN_ELEMENT = 3e-9
"""To move one number of a filter's state one step on, with one derivative."""
# About what it takes to compile each kind of kernel, in seconds of one core.
_WIDE_SECONDS = 0.6
_TUNED_SECONDS = 6.0


def _seconds(recipe: Recipe, searches: int, spans: np.ndarray, wide: bool) -> float:
    """Roughly how long general kernels take."""
    objective, size = recipe.objective, recipe.objective.size
    total, gradients = 0.0, _EVALUATIONS * searches * size
    for general, lanes in ((General(wide=wide), gradients), (General(), 2 * size**2)):
        kind = class_of(objective, general)
        # What precedes the first step costs as much as this many, and a barrier costs more.
        steps = (spans + (32 if objective.pinned else 4) * kind.objective.lags).sum()
        total += lanes * steps * kind.elements * _SECONDS_AN_ELEMENT
    return total


def repays_wide(recipe: Recipe, searches: int, spans: np.ndarray) -> bool:
    """Whether there are series enough to fill a wide kernel's lanes, and work enough for it."""
    if len(spans) * recipe.objective.size < 16:
        return False
    narrow, wide = (_seconds(recipe, searches, spans, wide) for wide in (False, True))
    return narrow - wide > _WIDE_SECONDS


def shared_buckets(spans: np.ndarray) -> np.ndarray:
    """The length bucket of each series: a longer one, where sharing it makes a large job.

    Otherwise a large panel of mixed lengths would leave parts of itself on general kernels.
    """
    sizes = capacity(spans)
    for top in np.unique(sizes[sizes <= _LONGEST_SHARED])[::-1]:
        members = sizes == top
        own = members.sum()
        for size in np.unique(sizes[sizes < top]):
            count = (sizes == size).sum()
            repaid = own < MANY_SERIES and count * (top // size - 1) < _REPAID * own
            if count < MANY_SERIES or repaid:
                members |= sizes == size
        if own and members.sum() >= MANY_SERIES:
            sizes[members] = top
    return sizes


def with_stragglers(gaps: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Which series to treat as having gaps: also a few whole ones among many that have.

    On the others' tuned kernels they are many times faster than on general ones.
    """
    _, bucket = np.unique(sizes, return_inverse=True)
    gapped, whole = (np.bincount(bucket, flags) for flags in (gaps, ~gaps))
    return gaps | ((gapped >= MANY_SERIES) & (whole < MANY_SERIES))[bucket]


def route(recipe: Recipe, searches: int, spans: np.ndarray) -> General | None:
    """The general kernels for `searches` on each of these series, or None for tuned ones."""
    if recipe.optimizer is not None or not serves(recipe.objective):
        return None
    if len(spans) >= MANY_SERIES or spans.max() > _LONG_SERIES:
        return None
    wide = repays_wide(recipe, searches, spans)
    quick = _seconds(recipe, searches, spans, wide) < _TUNED_SECONDS
    return General(wide=wide, small=len(spans) >= _FEW_SERIES) if quick else None
