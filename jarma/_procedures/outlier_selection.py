"""Choose outliers by stepwise generalised least squares, at given ARMA coefficients.

The t statistic of every kind at every step is exact: it allows for the start of the series, the
mean, the regressors, the gaps and the outliers chosen before it. Vectors have series first and time
last. They are differenced, and each gap has an impulse, unless a series has many gaps.
"""

from typing import NamedTuple

import jax
import numpy as np

from jarma._backend.arrays import host
from jarma._batching.schedule import Block, Workers, cut, groups, run
from jarma._core.model import Model
from jarma._core.panel import Panel
from jarma._likelihood.series import difference
from jarma._procedures.least_squares import next_direction, orthonormal
from jarma._procedures.outcome import Outcome
from jarma._procedures.precision import GappedPrecision, Precision, candidate_products
from jarma._terms.outliers import UNUSED, Kind, effect

_NUMBERS_AT_ONCE = 1 << 16
_MAD_OF_NORMAL = 0.6745
_LEAST_ROBUST = 0.5
"""The robust scale is at least this share of the plain one, since for intermittent data it is 0."""
_ROUNDING = 1e-11
"""A scale under this share of the largest value is rounding, and no noise at all."""
_COLLINEAR = 1e-7
"""A candidate that keeps under this share of its square is explained by the other columns."""
_NULL = 1e-12
"""A regressor or a gap that keeps under this share of its square is collinear."""
_TIED = 1e-6
_COLUMNS_AT_ONCE = 16
_MANY_GAPS = 64
"""Impulses cost the cube of their number, so a series with this many gaps is filtered instead. It
is a power of two, as the bounds of the groups of series are."""


class Selection(NamedTuple):
    """`Outliers` while they are chosen, with their sizes: (series, slot) arrays."""

    steps: np.ndarray
    kinds: np.ndarray
    sizes: np.ndarray

    @classmethod
    def empty(cls, count: int, slots: int) -> "Selection":
        shape = count, slots
        return cls(np.full(shape, UNUSED), np.zeros(shape, np.int8), np.zeros(shape))

    @property
    def counts(self) -> np.ndarray:
        return (self.steps != UNUSED).sum(1)

    def take(self, rows: np.ndarray) -> "Selection":
        return Selection._make(field[rows] for field in self)

    def with_slots(self, slots: int) -> "Selection":
        """A copy with more unused slots, or without the last ones."""
        resized = Selection.empty(len(self.steps), slots)
        for new, old in zip(resized, self, strict=True):
            new[:, : old.shape[1]] = old[:, :slots]
        return resized

    def put(self, rows: np.ndarray, part: "Selection") -> None:
        for whole, new in zip(self, part.with_slots(self.steps.shape[1]), strict=True):
            whole[rows] = new

    def keeping(self, kept: np.ndarray) -> "Selection":
        """The outliers that `kept` marks, in order of time."""
        order = np.lexsort((self.steps, ~kept))
        pairs = zip(self, (UNUSED, 0, 0), strict=True)
        fields = [np.where(kept, field, blank) for field, blank in pairs]
        return Selection._make(np.take_along_axis(field, order, 1) for field in fields)


def _differenced(model: Model, x: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The differences of (series, column, step) values, and zero where none is counted."""
    return np.asarray(difference(x.T, model)).T[..., model.lost :] * counted[:, None]  # type: ignore[arg-type]


def _pieces(x: np.ndarray) -> list[np.ndarray]:
    """A few columns at a time, since their transforms take several times the room."""
    return [x[:, j : j + _COLUMNS_AT_ONCE] for j in range(0, x.shape[1], _COLUMNS_AT_ONCE)]


class _Regression(NamedTuple):
    """The series that are still being searched. Pairs are as in `least_squares.py`."""

    rows: np.ndarray
    residual: np.ndarray
    """(series, pair, time)"""
    basis: np.ndarray
    """(series, pair, column, time): the columns so far, orthonormal under G."""
    information: np.ndarray
    """(series, kind, step): what these leave of each candidate's square."""
    least: np.ndarray
    """The information that a candidate needs; infinite where there can be none."""

    def take(self, rows: np.ndarray) -> "_Regression":
        return _Regression(*(field[rows] for field in self))

    @property
    def squares(self) -> np.ndarray:
        return np.vecdot(self.residual[:, 0], self.residual[:, 1])

    def with_columns(self, model: Model, new: np.ndarray) -> tuple["_Regression", np.ndarray]:
        """Regress on more orthonormal columns; also returns the residual's slopes on them."""
        slopes = np.vecdot(new[:, 1], self.residual[:, :1])
        explained = sum((candidate_products(model, x) ** 2).sum(1) for x in _pieces(new[:, 1]))
        return self._replace(
            residual=self.residual - (slopes[:, None, None] @ new)[:, :, 0],
            basis=np.concatenate([self.basis, new], 2),
            information=self.information - explained,
        ), slopes


def _errors_and_columns(
    model: Model, outcome: Outcome, y: np.ndarray, exog: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """(series, column, step): the series less its regression, then what it is regressed on."""
    linear = slice(model.n_arma, model.n_params - 1)
    trend = np.broadcast_to(model.trend(y.shape[1]), (len(y), int(model.constant), y.shape[1]))
    columns = np.concatenate([trend, exog.swapaxes(1, 2)], 1)
    errors = y[:, None] - outcome.parameters[:, None, linear] @ columns
    free = outcome.estimated[:, linear]
    if model.constant and not model.lost:  # A regressor's level would drown its variation.
        columns[:, 1:] -= columns[:, 1:, :1] * free[:, :1, None]
    stacked = np.concatenate([errors, (columns * free[..., None])[:, free.any(0)]], 1)
    if model.lost:  # Differencing removes any level, and a high one would cost digits.
        stacked = stacked - stacked[..., :1]
    return np.where(seen[:, None], stacked, 0)


def _impulses(seen: np.ndarray) -> np.ndarray:
    """(series, gap, step): a column for each gap, which is true at that step alone."""
    gaps = ~seen & np.logical_or.accumulate(seen[:, ::-1], 1)[:, ::-1]
    number = np.arange(1, gaps.sum(1).max() + 1)[:, None]
    return (np.cumsum(gaps, 1) * gaps)[:, None] == number


def _starting_patterns(model: Model, steps: int) -> np.ndarray:
    """(1, d + sD, step): the patterns that differencing removes."""
    from scipy.signal import lfilter

    return lfilter([1.0], model.differencing, np.eye(max(model.lost, 1), steps))[None, : model.lost]


def _start(
    model: Model, precision: Precision | GappedPrecision, stacked: np.ndarray, seen: np.ndarray
) -> _Regression:
    """The regression without outliers."""
    stacked = _differenced(model, stacked, precision.counted)
    pairs = np.stack([stacked, np.hstack([precision.times(x) for x in _pieces(stacked)])], 1)
    information = precision.squares(model)
    typical = information[:, Kind.SPIKE].max(1)[:, None, None]
    least = np.where(seen[:, None], _COLLINEAR * np.maximum(information, typical), np.inf)
    least[:, Kind.SHIFT, 0] = np.inf
    rows, residual, columns = np.arange(len(seen)), pairs[:, :, 0], pairs[:, :, 1:]
    regression = _Regression(rows, residual, columns[:, :, :0], information, least)
    if not columns.size:
        return regression
    return regression.with_columns(model, orthonormal(np.nan_to_num(columns), _NULL)[0])[0]


def _robust_scale(deviations: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The median of absolute deviations, as a standard deviation."""
    ordered, count = np.sort(np.where(counted, deviations, np.inf)), counted.sum(1, keepdims=True)
    middle = np.take_along_axis(ordered, np.hstack([(count - 1) // 2, count // 2]), 1)
    return middle.mean(1) / _MAD_OF_NORMAL


def _plain_scale(squares: np.ndarray, nobs: np.ndarray) -> np.ndarray:
    """The noise's standard deviation by maximum likelihood."""
    return np.maximum(np.sqrt(np.maximum(squares, 0) / nobs), _ROUNDING)


def _strongest(
    model: Model, now: _Regression, critical: np.ndarray, nobs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kind and step of each series' best candidate, and whether it stands out."""
    allowed = now.information > now.least
    scores = np.abs(candidate_products(model, now.residual[:, 1])) / np.sqrt(now.information)
    scores = np.where(allowed, scores, 0)
    best = scores.max((1, 2))
    # Equivalent columns, such as all kinds at the last step, go to the first kind and step.
    tied = scores.reshape(len(best), -1) >= best[:, None] * (1 - _TIED)
    kinds, steps = np.divmod(tied.argmax(1), scores.shape[2])
    plain = _plain_scale(now.squares - best**2, nobs[now.rows])
    robust = _robust_scale(scores[:, Kind.SPIKE], allowed[:, Kind.SPIKE])
    scale = np.clip(robust, _LEAST_ROBUST * plain, plain)
    return kinds, steps, best > critical[now.rows] * scale


def _stepwise(
    model: Model,
    precision: Precision | GappedPrecision,
    now: _Regression,
    critical: np.ndarray,
    most: np.ndarray,
    nobs: np.ndarray,
) -> Selection:
    """Add the strongest candidate while it stands out, then drop the weak ones."""
    count, slots, given = len(now.rows), int(most.max()), now.basis.shape[2]
    found, squares = Selection.empty(count, slots), now.squares
    # The outliers' columns, and the series, in terms of the orthonormal ones.
    factor, slopes = np.tile(np.eye(slots), (count, 1, 1)), np.zeros((count, slots))
    for slot in range(slots):
        kinds, steps, wanted = _strongest(model, now, critical, nobs)
        going = np.flatnonzero(wanted & (most[now.rows] > slot))
        if not len(going):
            break
        now, precision = now.take(going), precision.take(going)
        rows, kinds, steps = now.rows, kinds[going], steps[going]
        found.steps[rows, slot], found.kinds[rows, slot] = steps, kinds
        now.least[np.arange(len(rows)), :, steps] = np.inf

        column = effect(kinds[:, None], np.arange(now.least.shape[2]) - steps[:, None])
        column = _differenced(model, column[:, None], precision.counted)
        pair = np.stack([column, precision.times(column)], 1)
        direction, weights = next_direction(now.basis, pair, 0)
        now, slope = now.with_columns(model, direction)
        factor[rows, : slot + 1, slot] = weights[:, given:]
        slopes[rows, slot], squares[rows] = slope[:, 0], now.squares

    rows, slots = np.flatnonzero(found.counts), found.counts.max()
    if slots:
        inverse = np.linalg.inv(factor[rows, :slots, :slots])
        found.sizes[rows, :slots] = np.vecdot(inverse, slopes[rows, None, :slots])
        _drop_weak(found, rows, inverse @ inverse.mT, squares[rows], critical, nobs)
    return found.keeping(found.steps != UNUSED)


def _drop_weak(
    found: Selection,
    rows: np.ndarray,
    cov: np.ndarray,
    squares: np.ndarray,
    critical: np.ndarray,
    nobs: np.ndarray,
) -> None:
    """Backward elimination, in place. `cov` is that of the sizes of `rows`, for unit noise."""
    slots = cov.shape[1]
    while len(rows):
        scores = found.sizes[rows, :slots] ** 2 / np.diagonal(cov, axis1=1, axis2=2)
        scores = np.where(found.steps[rows, :slots] != UNUSED, scores, np.inf)
        weakest, score = scores.argmin(1), scores.min(1)
        weak = score < (critical[rows] * _plain_scale(squares, nobs[rows])) ** 2
        rows, cov, weakest, squares = rows[weak], cov[weak], weakest[weak], (squares + score)[weak]
        each = np.arange(len(rows))
        cross = cov[each, weakest]
        gain = cross / cross[each, weakest, None]
        found.sizes[rows, :slots] -= gain * found.sizes[rows, weakest, None]
        found.steps[rows, weakest] = UNUSED
        cov = cov - gain[:, :, None] * cross[:, None]


def select_outliers(
    model: Model,
    panel: Panel,
    outcome: Outcome,
    critical: np.ndarray,
    most: np.ndarray,
    workers: Workers,
) -> Selection:
    """At most `most` outliers of each series, at the estimates and differencing of `outcome`."""
    (first, spans, _, missing), differences = panel.survey, outcome.differences
    found = Selection.empty(len(panel), int(most.max()))

    def work(block: Block, device: jax.Device) -> None:
        rows = block.rows
        own, fitted = model.with_differences(differences[rows[0]]), outcome.take(rows)
        y, exog = panel.aligned(rows, block.shape)
        seen = ~(np.isnan(y) | np.isnan(exog).any(2))
        # In units of its largest value, no square of a series overflows.
        unit = np.where(seen, np.abs(y), 0).max(1)
        unit[unit == 0] = 1
        with host(device):
            arma = fitted.parameters[:, : model.n_arma]
            stacked = _errors_and_columns(own, fitted, y, exog, seen)
            stacked[:, 0] /= unit[:, None]
            precision: Precision | GappedPrecision
            if missing[rows[0]] >= _MANY_GAPS:
                precision = GappedPrecision.of(own, arma, seen)
                added = _starting_patterns(own, y.shape[1])
                own = own.with_differences(0 for _ in own.parts)
            else:
                precision = Precision.of(own, arma, spans[rows] - own.lost)
                added = _impulses(seen)
            start = _start(own, precision, np.hstack([stacked, added]), seen)
            part = _stepwise(own, precision, start, critical[rows], most[rows], fitted.nobs)
        steps = np.where(part.steps != UNUSED, part.steps + first[rows, None], UNUSED)
        found.put(rows, part._replace(steps=steps, sizes=part.sizes * unit[:, None]))

    shapes = np.column_stack([differences, *np.ceil(np.log2([spans, 1 + missing])).astype(int)])
    keys = np.ravel_multi_index(shapes.T, shapes.max(0) + 1)
    blocks, by_length = [], np.argsort(spans, kind="stable")
    for members in groups(keys[by_length], by_length):
        each = spans[members].max() * (1 + model.n_linear + missing[members].max())
        alone = missing[members[0]] >= _MANY_GAPS
        parts = cut(members, 1 if alone else max(_NUMBERS_AT_ONCE // each, 1), 1)
        blocks += [Block(rows=part, shape=(0, 0), gaps=False).cut_to_size(spans) for part in parts]
    run(blocks, work, workers, "Searching")
    return found
