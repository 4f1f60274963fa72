"""Point forecasts and intervals, with the ids and dates of their series."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from jarma._data.labels import Labels, as_ids
from jarma._data.notices import warn
from jarma._data.reading import Reading
from jarma._estimation.options import one_of
from jarma._procedures.record import Record
from jarma._results.notices import Doubts, subject
from jarma._results.tables import TextTable, counted

Level = float | Sequence[float] | np.ndarray | None
"""The coverage of one interval, of several or of none, in percent."""
Quantiles = float | Sequence[float] | np.ndarray | None
"""The probability below one quantile, below each of several, or none."""
Columns = dict[str, np.ndarray]
_MOST_ROWS = 24


class Distribution(Protocol):
    """What one model or a mixture says about each series and step, in the data's units."""

    @property
    def doubts(self) -> Doubts: ...

    def summary(self, probabilities: np.ndarray, point: str) -> tuple[np.ndarray, ...]:
        """The "median" or "mean", the standard deviation, and the quantiles on a first axis."""

    def paths(self, count: int, bootstrap: bool, rng: np.random.Generator) -> np.ndarray:
        """(series, path, step) draws; NaN for a series that was not fitted."""


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Point forecasts and intervals. In a batch every array has a leading series axis."""

    mean: np.ndarray
    """(horizon,). After Box-Cox it is the median, unless the mean was asked for."""
    stderr: np.ndarray
    lower: np.ndarray
    """(level, horizon), or (horizon,) if `level` was one number."""
    upper: np.ndarray
    level: tuple[float, ...]
    quantiles: np.ndarray
    """(probability, horizon), or (horizon,) if `quantiles` was one number."""
    probabilities: tuple[float, ...]
    """The `quantiles` that were asked for."""
    _labels: Labels = field(repr=False)
    _first: np.ndarray = field(repr=False)

    def to_frame(self, backend: str | None = None, *, style: str | None = None) -> Any:
        """The forecasts as a long frame, with ids and dates.

        Args:
            backend: "pandas" or "polars"; by default the library that the data came in.
            style: "nixtla" for the columns that utilsforecast and hierarchicalforecast read:
                `unique_id`, `ds`, `jarma`, `jarma-lo-80`, `jarma-hi-80` and so on.

        Returns:
            A frame of `unique_id`, `ds`, `mean`, then `lower_80`, `upper_80` and so on, and then
            `quantile_0.1` and so on.

        Examples:
            >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
            >>> fit.forecast(2).to_frame("pandas")["ds"].tolist()
            [98, 99]
        """
        lengths = np.full(len(self._first), self.mean.shape[-1])
        labels, columns = styled(style, self._labels, self._columns())
        return labels.long_frame(self._first, lengths, columns, backend)

    def _columns(self) -> Columns:
        bounds = bound_columns(self.lower, self.upper, self.level)
        shape = len(self._first), len(self.probabilities), self.mean.shape[-1]
        each = zip(self.probabilities, self.quantiles.reshape(shape).swapaxes(0, 1), strict=True)
        quantiles = {f"quantile_{probability}": values.ravel() for probability, values in each}
        return {"mean": self.mean.ravel()} | bounds | quantiles

    def _table(self) -> TextTable:
        """Every row, or those at both ends."""
        labels, horizon, size = self._labels, self.mean.shape[-1], self.mean.size
        half, columns = _MOST_ROWS // 2, self._columns()
        shown = range(size) if size <= _MOST_ROWS else [*range(half), *range(size - half, size)]
        header = ["series", "time", *(name.replace("_", " ") for name in columns)]
        body: list[list[object]] = []
        for at in shown:
            row, step = divmod(at, horizon)
            time = labels.calendar.show(row, self._first[row] + step)
            id_ = row if labels.ids is None else labels.ids[row]
            body.append([str(id_), time, *(values[at] for values in columns.values())])
        caption = f"Forecast of {subject(labels)}, {counted(horizon, 'step')}"
        if size > _MOST_ROWS:
            body.insert(half, ["..."] * len(header))
            caption += f": {_MOST_ROWS} of {size:,} rows; to_frame() has them all"
        if labels.single:
            header, body = header[1:], [row[1:] for row in body]
        return TextTable(header, body, caption)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def forecast_from(
    record: Record,
    distribution: Distribution,
    level: Level,
    point: str = "median",
    quantiles: Quantiles = None,
) -> Forecast:
    """The point forecasts, intervals and quantiles of a distribution for the series of `record`."""
    point = one_of(point, ("median", "mean"), "point")
    summary = distribution.summary(probabilities_for(level, quantiles), point)
    return labelled(record.labels, record.lengths, summary, level, quantiles)


def probabilities_for(level: Level, quantiles: Quantiles) -> np.ndarray:
    """Those of the bounds, and then of the quantiles."""
    return np.append(probabilities_of(level), checked_quantiles(quantiles))


def labelled(
    labels: Labels,
    first: np.ndarray,
    summary: Sequence[np.ndarray],
    level: Level,
    quantiles: Quantiles,
) -> Forecast:
    """The forecast of the steps from `first` on, from a summary at `probabilities_for` these."""
    mean, stderr, bounds = summary
    levels, asked = checked_levels(level), checked_quantiles(quantiles)
    parts = np.split(bounds, [len(levels), 2 * len(levels)])
    lower, upper, found = (
        part[0] if given is not None and np.ndim(given) == 0 else part.swapaxes(0, 1)
        for part, given in zip(parts, (level, level, quantiles), strict=True)
    )
    infinite = np.isinf(mean).any(1) | np.isinf(bounds).any((0, 2))
    if len(rows := np.flatnonzero(infinite)):
        others = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
        warn(
            f"Some forecasts or bounds of {labels.describe(rows[0])}{others} are infinite. "
            "Under a negative Box-Cox power that happens at a finite value "
            "of the transformed series. Use a power of 0 or more, or a shorter horizon."
        )
    return Forecast(
        mean=labels.unbatch(mean),
        stderr=labels.unbatch(stderr),
        lower=labels.unbatch(lower),
        upper=labels.unbatch(upper),
        level=tuple(levels.tolist()),
        quantiles=labels.unbatch(found),
        probabilities=tuple(asked.round(12).tolist()),
        _labels=labels,
        _first=first,
    )


def bound_columns(lower: np.ndarray, upper: np.ndarray, levels: tuple[float, ...]) -> Columns:
    """`lower_80`, `upper_80` and so on, from arrays whose last axes are level and horizon."""
    return {
        f"{side}_{level:g}": ends.reshape(-1, len(levels), ends.shape[-1])[:, j].ravel()
        for j, level in enumerate(levels)
        for side, ends in (("lower", lower), ("upper", upper))
    }


def _nixtla_name(name: str) -> str:
    """A quantile is named as the bound that it is, since any other column counts as a model."""
    kind, _, number = name.partition("_")
    if kind == "quantile":
        kind = "lower" if float(number) <= 0.5 else "upper"
        number = f"{round(abs(200 * float(number) - 100), 10):g}"
    return {"mean": "jarma", "lower": f"jarma-lo-{number}", "upper": f"jarma-hi-{number}"}[kind]


def styled(style: str | None, labels: Labels, columns: Columns) -> tuple[Labels, Columns]:
    """The labels, and the columns of forecasts, bounds and quantiles, with the style's names."""
    if style is None:
        return labels, columns
    one_of(style, ("nixtla",), "style")
    if labels.ids is not None and labels.reading.ids[1:]:
        ids = as_ids(["/".join(map(str, parts)) for parts in labels.ids])
        labels = replace(labels, ids=ids, id_types=None)
    return replace(labels, reading=Reading()), {_nixtla_name(k): v for k, v in columns.items()}


def checked_levels(level: Level) -> np.ndarray:
    """Percentages as a vector."""
    levels = np.atleast_1d(np.asarray(() if level is None else level, float))
    if levels.ndim != 1 or not ((levels >= 1) & (levels < 100)).all():
        raise ValueError(
            f"level must be percentages from 1 to under 100, such as (80, 95), not {level!r}."
        )
    return levels


def one_level(level: Level) -> float:
    if len(levels := checked_levels(level)) != 1:
        raise ValueError(f"level must be one percentage, such as 95, not {level!r}.")
    return float(levels[0])


def checked_quantiles(quantiles: Quantiles) -> np.ndarray:
    """Probabilities as a vector."""
    asked = np.atleast_1d(np.asarray(() if quantiles is None else quantiles))
    if asked.ndim != 1 or asked.dtype.kind not in "fi" or not ((asked > 0) & (asked < 1)).all():
        raise ValueError(
            "quantiles must be probabilities between 0 and 1, such as [0.1, 0.5, 0.9], not "
            f"{quantiles!r}."
        )
    return asked.astype(float)


def probabilities_of(level: Level) -> np.ndarray:
    """Below each lower bound, then below each upper one."""
    levels = checked_levels(level)
    return 0.5 + np.concatenate([-levels, levels]) / 200
