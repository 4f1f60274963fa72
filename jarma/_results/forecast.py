"""Forecasts and sample paths of a fit, in the data's units."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jarma._batching import forecasting
from jarma._core.status import Status
from jarma._data.labels import Labels
from jarma._likelihood.noise import GUMBEL_SCALE
from jarma._procedures.outcome import Outcome
from jarma._results.history import History
from jarma._results.tables import Table

_MOST_ROWS = 24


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
    _labels: Labels = field(repr=False)
    _first: np.ndarray = field(repr=False)

    def to_frame(self, backend: str | None = None) -> Any:
        """The forecasts as a long frame, with ids and dates.

        Args:
            backend: "pandas" or "polars"; by default the library that the data came in.

        Returns:
            A frame of `unique_id`, `ds`, `mean`, then `lower_80`, `upper_80` and so on.

        Examples:
            >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
            >>> fit.forecast(2).to_frame("pandas")["ds"].tolist()
            [98, 99]
        """
        lengths = np.full(len(self._first), self.mean.shape[-1])
        return self._labels.long_frame(self._first, lengths, self._columns(), backend)

    def _columns(self) -> dict[str, np.ndarray]:
        return {"mean": self.mean.ravel()} | bound_columns(self.lower, self.upper, self.level)

    def _table(self) -> Table:
        """Every row, or those at both ends."""
        labels, horizon, size = self._labels, self.mean.shape[-1], self.mean.size
        half, columns = _MOST_ROWS // 2, self._columns()
        shown = range(size) if size <= _MOST_ROWS else [*range(half), *range(size - half, size)]
        header = ["series", "time", *(name.replace("_", " ") for name in columns)]
        body: list[list[Any]] = []
        for at in shown:
            row, step = divmod(at, horizon)
            time = labels.calendar.show(row, self._first[row] + step)
            id_ = row if labels.ids is None else labels.ids[row]
            body.append([str(id_), time, *(values[at] for values in columns.values())])
        subject = labels.describe(0) if labels.single else f"{len(labels)} series"
        caption = f"Forecast of {subject}, {horizon} step{'s' * (horizon > 1)}"
        if size > _MOST_ROWS:
            body.insert(half, ["..."] * len(header))
            caption += f": {_MOST_ROWS} of {size:,} rows; to_frame() has them all"
        return Table(header[labels.single :], [row[labels.single :] for row in body], caption)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def bound_columns(
    lower: np.ndarray, upper: np.ndarray, levels: tuple[float, ...]
) -> dict[str, np.ndarray]:
    """`lower_80`, `upper_80` and so on, from arrays whose last axes are level and horizon."""
    return {
        f"{side}_{level:g}": ends.reshape(-1, len(levels), ends.shape[-1])[:, j].ravel()
        for j, level in enumerate(levels)
        for side, ends in (("lower", lower), ("upper", upper))
    }


def checked_levels(level: Any) -> np.ndarray:
    """Percentages as a vector."""
    levels = np.atleast_1d(np.asarray(() if level is None else level, float))
    if levels.ndim != 1 or not ((levels >= 1) & (levels < 100)).all():
        raise ValueError(
            f"level must be percentages from 1 to under 100, such as (80, 95), not {level!r}."
        )
    return levels


def _quantiles(
    history: History, outcome: Outcome, future: np.ndarray, levels: np.ndarray, small_sample: bool
) -> np.ndarray:
    """Standard errors from the mean to each bound, as (series, 2 * level, horizon) or less."""
    from scipy import special

    probabilities = 0.5 + np.concatenate([-levels, levels]) / 200
    objective = history.fitted.objective
    quantiles = normal = special.ndtri(probabilities)[None, :, None]
    if objective.noise != "normal" and len(levels):
        from jarma._results.noise_quantiles import sum_quantiles

        quantiles = np.full((len(future), len(probabilities), future.shape[1]), np.nan)
        for row, (psi, _) in forecasting.responses(
            history.fitted, history.origin, future, history.workers
        ).items():
            quantiles[row] = sum_quantiles(
                objective.noise, outcome.parameters[row, -1], psi, future.shape[1], probabilities
            )
    if not small_sample:
        return quantiles
    # As in a regression: the unbiased variance, and Student's t for having estimated it.
    nobs, estimated = np.maximum(outcome.nobs, 1)[:, None, None], outcome.estimated
    spare = np.maximum(nobs - estimated[:, : objective.model.n_params - 1].sum(1)[:, None, None], 1)
    widening = special.stdtrit(spare, probabilities[:, None]) * np.sqrt(nobs / spare) / normal
    return quantiles * np.where(estimated[:, objective.model.n_params - 1, None, None], widening, 1)


def make_forecast(
    history: History,
    outcome: Outcome,
    labels: Labels,
    future: np.ndarray,
    level: Any,
    point: str,
    parameter_uncertainty: bool,
    small_sample: bool,
) -> Forecast:
    """Forecast `future.shape[1]` steps."""
    levels, fitted, workers = checked_levels(level), history.fitted, history.workers
    mean, stderr = forecasting.predict(fitted, history.origin, future, workers)
    if parameter_uncertainty:
        panel = history.panel.transformed(outcome.boxcox)
        # An estimate that a boundary holds has no variance of its own.
        held = np.isnan(outcome.cov) & (outcome.status == Status.BOUNDARY)[:, None, None]
        added = forecasting.parameter_variance(
            fitted, np.where(held, 0, outcome.cov), panel, future, workers
        )
        stderr = np.where(stderr == 0, 0, np.sqrt(stderr**2 + np.maximum(added, 0)))
    bounds = (
        mean[:, None] + _quantiles(history, outcome, future, levels, small_sample) * stderr[:, None]
    )
    if (used := ~np.isnan(outcome.power)).any():
        boxcox = outcome.boxcox.take((used, None))
        bounds[used] = outcome.boxcox.take((used, None, None)).invert(bounds[used])
        expected, stderr[used] = boxcox.moments(mean[used], stderr[used])
        mean[used] = expected if point == "mean" else boxcox.invert(mean[used])
    lower, upper = (
        x[:, 0] if level is not None and np.ndim(level) == 0 else x for x in np.split(bounds, 2, 1)
    )
    arrays = map(labels.unbatch, (mean, stderr, lower, upper))
    return Forecast(*arrays, tuple(levels.tolist()), labels, history.lengths)  # type: ignore[call-arg]


def sample_paths(
    history: History,
    outcome: Outcome,
    future: np.ndarray,
    paths: int,
    bootstrap: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """(series, path, horizon) draws of the future, given the data and the parameters."""
    fitted, horizon, panel = history.fitted, future.shape[1], history.panel
    mean = forecasting.predict(fitted, history.origin, future, history.workers)[0]
    result = np.full((len(mean), paths, horizon), np.nan)
    sigmas = np.sqrt(fitted.objective.model.unpack(outcome.parameters).sigma2)
    for row, (psi, loading) in sorted(
        forecasting.responses(fitted, history.origin, future, history.workers).items()
    ):
        shape = (paths, len(psi))
        if bootstrap:
            residuals = history.innovations.rescaled[panel.offsets[row] :][: panel.lengths[row]]
            residuals = residuals[~np.isnan(residuals)]
            residuals = residuals - residuals.mean()
            noise = rng.choice(residuals, shape) * sigmas[row] / (residuals.std() or 1)
        else:
            noise = sigmas[row] * _unit_noise(
                fitted.objective.noise, outcome.parameters[row, -1], shape, rng
            )
        size = 2 * len(psi)
        errors = np.fft.irfft(np.fft.rfft(noise, size) * np.fft.rfft(psi, size), size)[
            :, len(psi) - horizon : len(psi)
        ]
        drawn = (
            mean[row]
            + errors
            + sigmas[row] * rng.standard_normal((paths, loading.shape[1])) @ loading.T
        )
        result[row] = outcome.boxcox.take(row).invert(drawn)
    return result


def _unit_noise(
    noise: str, df: float, shape: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    if noise == "t" and df > 2:
        return rng.standard_t(df, shape) * np.sqrt(1 - 2 / df)
    if noise == "gumbel":
        return (rng.gumbel(size=shape) - np.euler_gamma) * GUMBEL_SCALE
    return rng.standard_normal(shape)
