"""Series of any lengths, stored end to end."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jarma._backend.arrays import aligned_empty


class Transform(Protocol):
    """A change of scale, with parameters for each series."""

    def take(self, index: Any) -> "Transform": ...

    def repeat(self, counts: np.ndarray) -> "Transform": ...

    def apply(self, y: np.ndarray) -> np.ndarray: ...

    @property
    def is_identity(self) -> bool: ...


class Survey(NamedTuple):
    """Where each series is observed."""

    first: np.ndarray
    span: np.ndarray
    """Steps from the first observed value to the last; 0 if there is none."""
    gaps: np.ndarray
    """Whether any of those steps is missing."""
    missing: np.ndarray
    """How many are."""


def runs(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """starts[0] + (0..lengths[0]-1), then the same for the next, and so on."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - ends + lengths, lengths) + np.arange(lengths.sum())


def _all_missing(shape: tuple[int, int]) -> np.ndarray:
    values = aligned_empty(shape[0] * shape[1])
    values.fill(np.nan)
    return values.reshape(shape)


@dataclass(frozen=True)
class Panel:
    """`values` is flat, in any real type, and may be memory-mapped."""

    values: np.ndarray
    lengths: np.ndarray
    exog: np.ndarray
    """A row for each value, or for each time step if `shared`."""
    shared: bool = False
    transform: Transform | None = None
    """Applied as windows are read."""

    @classmethod
    def plain(cls, values: np.ndarray, lengths: np.ndarray) -> "Panel":
        """A panel with no regressors."""
        return cls(values, lengths, np.empty((len(values), 0)))

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def offsets(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths

    @property
    def steps(self) -> np.ndarray:
        """The place of each value in its own series."""
        return runs(0 * self.lengths, self.lengths)

    @property
    def is_observed(self) -> np.ndarray:
        """Whether each value is there, with all its regressors."""
        lacking = np.isnan(self.exog).any(1)
        return ~(np.isnan(self.values) | (lacking[self.steps] if self.shared else lacking))

    @property
    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each series' least and greatest value; NaN if it has none."""
        return self.each(np.fmin, self.values, np.nan), self.each(np.fmax, self.values, np.nan)

    def chunks(self, size: int = 1 << 20) -> Iterator[slice]:
        """Runs of series that hold about `size` values each."""
        cuts = np.flatnonzero(np.diff(self.offsets // size)) + 1
        return map(slice, [0, *cuts], [*cuts, len(self)])

    @cached_property
    def survey(self) -> Survey:
        first, span, holes = np.zeros(len(self), int), self.lengths.copy(), np.zeros(len(self), int)
        shared_missing = np.isnan(self.exog).any(1) if self.shared else None
        for chunk in self.chunks():
            lengths, begin = self.lengths[chunk], self.offsets[chunk.start]
            flat = slice(begin, begin + lengths.sum())
            missing = np.isnan(self.values[flat])
            if shared_missing is not None:
                missing |= np.tile(shared_missing, len(lengths))
            elif self.exog.size:
                missing |= np.isnan(self.exog[flat]).any(1)
            if missing.any():
                present = np.append(np.flatnonzero(~missing), 0)
                starts = self.offsets[chunk] - begin
                low, high = np.searchsorted(present[:-1], [starts, starts + lengths])
                first[chunk] = np.where(high > low, present[low] - starts, 0)
                span[chunk] = np.where(high > low, present[high - 1] - present[low] + 1, 0)
                holes[chunk] = span[chunk] - (high - low)
        return Survey(first=first, span=span, gaps=holes > 0, missing=holes)

    def window(
        self, rows: np.ndarray, first: np.ndarray, count: np.ndarray, shape: tuple[int, int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """`count` steps from `first` of each row, as float64 (series, time) and its regressors.

        The rest of `shape` is missing, and so are steps before the start of a series.
        """
        y, exog = _all_missing(shape), np.zeros((*shape, self.exog.shape[1]))
        width = count.max(initial=0)
        at = self.offsets[rows] + first
        if width and not exog.size and (count == width).all() and (first >= 0).all():
            y[: len(rows), :width] = sliding_window_view(self.values, width)[at]  # Whole rows.
        elif width and len(self.values):
            time = np.arange(width)
            inside = (time < count[:, None]) & (time >= -first[:, None])
            picked = self.values.take(at[:, None] + time, mode="clip")
            np.copyto(y[: len(rows), :width], picked, where=inside)
            if exog.size:
                at = (first if self.shared else at)[:, None] + time
                picked = self.exog.take(at, axis=0, mode="clip")
                np.copyto(exog[: len(rows), :width], picked, where=inside[..., None])
        if self.transform is not None:
            y[: len(rows), :width] = self.transform.take((rows, None)).apply(y[: len(rows), :width])
        return y, exog

    def aligned(self, rows: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """The observed stretch of each row, starting at time zero."""
        return self.window(rows, self.survey.first[rows], self.survey.span[rows], shape)

    def transformed(self, transform: Transform) -> "Panel":
        """The same panel, read on another scale."""
        return self if transform.is_identity else replace(self, transform=transform)

    def scaled_values(self) -> np.ndarray:
        """`values` on the scale at which the panel reads."""
        if self.transform is None:
            return self.values
        return self.transform.repeat(self.lengths).apply(self.values)

    def with_columns(self, columns: np.ndarray) -> "Panel":
        """With more regressors, which have a row for each value."""
        own = np.tile(self.exog, (len(self), 1)) if self.shared else self.exog
        return replace(self, exog=np.concatenate([own, columns], 1), shared=False)

    def observed(self) -> "Panel":
        """A copy of each series' observed stretch, in float64 and transformed."""
        cut = self.select(np.arange(len(self)), self.survey.span, self.survey.first)
        return Panel(cut.scaled_values().astype(float), cut.lengths, cut.exog)

    def differenced(self, lags: np.ndarray) -> "Panel":
        """Each series and its regressors less themselves `lags` steps earlier; 0 leaves them be."""
        rows, lengths = np.arange(len(self)), np.maximum(self.lengths - lags, 0)
        late, early = self.select(rows, lengths, lags), self.select(rows, lengths)
        used = np.repeat(lags > 0, lengths)
        with np.errstate(invalid="ignore"):
            values = late.values.astype(float) - np.where(used, early.values, 0)
            return Panel(values, lengths, late.exog - np.where(used[:, None], early.exog, 0))

    def each(self, reduction: np.ufunc, flat: np.ndarray, empty: float) -> np.ndarray:
        """Reduce an array laid out like `values`, series by series."""
        result, filled = np.full(len(self), empty), self.lengths > 0
        if filled.any():
            result[filled] = reduction.reduceat(flat, self.offsets[filled])
        return result

    def before(self, reduction: np.ufunc, flat: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """`each`, over the steps before each of a series' ascending `ends`."""
        pieces = np.diff(
            np.clip(ends, 0, self.lengths[:, None]), prepend=0, append=self.lengths[:, None]
        )
        empty = np.nan if reduction.identity is None else float(reduction.identity)
        parts = Panel.plain(flat, pieces.ravel()).each(reduction, flat, empty)
        return reduction.accumulate(parts.reshape(pieces.shape), 1)[:, :-1]

    def select(
        self, rows: np.ndarray, lengths: np.ndarray | None = None, first: np.ndarray | int = 0
    ) -> "Panel":
        """A copy of some rows, which may repeat; `first` and `lengths` cut them."""
        lengths = self.lengths[rows] if lengths is None else lengths
        places = runs(self.offsets[rows] + first, lengths)
        values = np.asarray(self.values[places])
        exog = self.exog[runs(0 * lengths + first, lengths) if self.shared else places]
        transform = None if self.transform is None else self.transform.take(rows)
        return Panel(values, lengths, exog, transform=transform)


def join(parts: Sequence[np.ndarray], lengths: Sequence[np.ndarray]) -> np.ndarray:
    """Join flat arrays series by series: each series' piece of one, then of the next."""
    if len(parts) == 1:
        return parts[0]
    total = np.sum(lengths, axis=0)
    joined, at = np.empty((total.sum(), *parts[0].shape[1:])), np.cumsum(total) - total
    for part, sizes in zip(parts, lengths, strict=True):
        joined[runs(at, sizes)] = part
        at = at + sizes
    return joined


def join_panels(panels: Sequence[Panel]) -> Panel:
    """Each series followed by its continuations."""
    if len(panels) == 1:
        return panels[0]
    whole = [panel.select(np.arange(len(panel))) if panel.shared else panel for panel in panels]
    lengths = [panel.lengths for panel in whole]
    values, exog = join([p.values for p in whole], lengths), join([p.exog for p in whole], lengths)
    return Panel(values, np.sum(lengths, axis=0), exog)


def stack_panels(panels: Sequence[Panel]) -> Panel:
    """The series of each panel in turn."""
    whole = [panel.select(np.arange(len(panel))) if panel.shared else panel for panel in panels]
    parts = zip(*((panel.values, panel.lengths, panel.exog) for panel in whole), strict=True)
    values, lengths, exog = map(np.concatenate, parts)
    return Panel(values, lengths, exog)
