"""Plots, with matplotlib (the `plot` extra). Each takes axes to draw on, and returns them."""

import datetime as dt
import textwrap
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from scipy import special

from jarma import stats
from jarma._core.status import Status
from jarma._data.labels import Labels
from jarma._estimation.options import position
from jarma._procedures.record import Record
from jarma._results.backtest import Backtest, tested_series
from jarma._results.fit import Fit
from jarma._results.forecast import Forecast, one_level
from jarma._results.forecaster import Forecaster, Result, record_of
from jarma._results.retrospect import components_of
from jarma._results.summary import title
from jarma._statistics.roots import factor_roots
from jarma._terms.holidays import Holiday
from jarma._terms.outliers import Kind
from jarma.process.params import whole_number

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("jarma.plot needs matplotlib: pip install matplotlib") from error

__all__ = [
    "acf",
    "backtest",
    "components",
    "forecast",
    "forecasts",
    "overview",
    "pacf",
    "profile",
    "residuals",
    "roots",
]

_MARKERS = {Kind.SPIKE: "o", Kind.SHIFT: "s", Kind.TEMPORARY: "^"}
_GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8}
_MOST_PANELS = 36
_COLUMNS = 3


def _one_axes(ax: Axes | None, size: tuple[float, float] = (7, 3)) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def _four_axes(axes: Any) -> Any:
    axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")[1] if axes is None else axes
    if np.size(axes) != 4:
        raise ValueError(f"This plot has four panels, so it needs four axes, not {np.size(axes)}.")
    return axes


def _one_model(fit: Fit) -> Fit:
    if not isinstance(fit, Fit):
        raise TypeError(
            f"This plot is of a fit, not of {type(fit).__name__}. Of an ensemble, take one of its "
            ".members."
        )
    return fit


def _only(fit: Result) -> Result:
    if len(fit) > 1:
        raise ValueError(
            f"This plot is of one series, and the fit has {len(fit)}. Select one: fit[i]."
        )
    return cast(Result, next(iter(fit)))


def _times(labels: Labels, steps: np.ndarray, ax: Axes) -> np.ndarray:
    calendar = labels.calendar
    ticks, clock = calendar.ticks(0 * steps, steps), calendar.clock
    if clock.kind == "period":
        shown = clock.periods(ticks).start_time.to_numpy()
    elif clock.kind == "datetime":
        # An axis that already has a time zone takes instants, and shows them on its own clock.
        local = ticks if isinstance(ax.xaxis.get_units(), dt.tzinfo) else clock.to_wall(ticks)
        shown = local.astype(f"datetime64[{clock.unit}]")
    else:
        return 1970 + (ticks - 52 * 1970) / 52 if clock.code else clock.written(ticks)
    if isinstance(ax.xaxis.get_major_formatter(), ConciseDateFormatter):
        return shown
    if not ax.xaxis.have_units():
        ax.xaxis.update_units(shown)
        locator = AutoDateLocator(minticks=3, maxticks=max(_letters_across(ax) // 6, 7))
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        return shown
    # Others drew here first. If it was pandas, the axis may count periods between fixed limits.
    if getattr(ax, "freq", None) is not None:
        ax.set_autoscalex_on(True)
    return np.array(ax.xaxis.convert_units(shown.astype("datetime64[us]").tolist()))


def _literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def _letters_across(ax: Axes) -> int:
    points = ax.get_position().width * ax.figure.bbox.width * 72 / ax.figure.dpi
    return max(int(points / (0.62 * float(ax.title.get_fontsize()))), 12)


def _heading(fit: Forecaster, ax: Axes) -> str:
    """The series and its model, in lines that fit above the axes."""
    record, width = record_of(fit), _letters_across(ax)
    labels = record.labels
    model = title(record) if isinstance(fit, Fit) else "ensemble"
    if labels.ids is None:
        return textwrap.fill(model, width)
    name, half = " ".join(str(labels.ids[0]).split()), width // 2 - 1
    name = name if len(name) <= width else f"{name[:half]}…{name[-half:]}"
    space = " " if len(name) + len(model) < width else "\n"
    return f"{_literal(name)}:{space}{textwrap.fill(model, width)}"


def _line(ax: Axes, times: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """A line, with a dot for each value that has no neighbour to be joined to."""
    seen = np.pad(np.isfinite(values), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    ax.plot(times, values, **style, **({"marker": ".", "markevery": alone} if alone.any() else {}))


def _mark_outliers(ax: Axes, record: Record, values: np.ndarray, first: int = 0) -> None:
    """Ring the `values` of one series at its outliers, from step `first` on."""
    if (found := record.outliers) is None:
        return
    for kind, marker in _MARKERS.items():
        if len(steps := found.steps[(found.kinds == kind) & found.used & (found.steps >= first)]):
            shown, label = _times(record.labels, steps, ax), kind.name.lower()
            ax.plot(shown, values[steps], marker, color="C3", fillstyle="none", label=label)


def _correlogram(found: stats.Correlogram, name: str, ax: Axes | None) -> Axes:
    if found.values.size != found.values.shape[-1]:
        raise ValueError(f"This plot is of one series, not {len(found.values)}.")
    ax, values, band = _one_axes(ax), found.values.ravel()[1:], found.band.ravel()[1:]
    lags = np.arange(1, len(values) + 1)
    ax.stairs(band, np.append(lags, len(lags) + 1) - 0.5, baseline=-band, fill=True, alpha=0.15)
    ax.axhline(0, **_GUIDE)
    ax.vlines(lags, 0, values)
    ax.plot(lags, values, "o", color="C0", markersize=3)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.use_sticky_edges = False
    ax.set(xlabel="lag", ylabel=name, xlim=(0.5, len(lags) + 0.5))
    return ax


def acf(y: Any, max_lag: int = 24, *, ax: Axes | None = None, **options: Any) -> Axes:
    """The sample ACF of one series, with its band.

    Args:
        y: One series, in any form that `jarma.fit` takes.
        max_lag: The last lag.
        ax: The axes to draw on; by default those of a new figure.
        **options: Passed to `jarma.stats.acf`.

    Returns:
        The axes.

    Examples:
        >>> ax = jarma.plot.acf(jarma.datasets.airline_passengers(), differences=(1, 12))
    """
    return _correlogram(stats.acf(y, max_lag, **options), "ACF", ax)


def pacf(y: Any, max_lag: int = 24, *, ax: Axes | None = None, **options: Any) -> Axes:
    """The sample PACF of one series, with its band.

    Args:
        y: One series, in any form that `jarma.fit` takes.
        max_lag: The last lag.
        ax: The axes to draw on; by default those of a new figure.
        **options: Passed to `jarma.stats.pacf`.

    Returns:
        The axes.

    Examples:
        >>> ax = jarma.plot.pacf(jarma.datasets.lake_huron(), 10)
    """
    return _correlogram(stats.pacf(y, max_lag, **options), "PACF", ax)


def residuals(fit: Fit, *, axes: Any = None) -> Any:
    """Standardised residuals in four panels: over time, their ACF, a histogram and a Q-Q plot.

    Args:
        fit: The fit of one series.
        axes: Four axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
        >>> axes = jarma.plot.residuals(fit)
    """
    fit, axes = _only(_one_model(fit)), _four_axes(axes)
    if not fit.params.sigma2 > 0:
        raise ValueError(f"There are no residuals to plot: {fit.status.message}.")
    over_time, correlations, histogram, quantiles = np.ravel(axes)
    z = fit.rescaled_residuals / np.sqrt(fit.params.sigma2)
    ordered, test = np.sort(z[~np.isnan(z)]), fit.diagnostics().ljung_box

    record = record_of(fit)
    over_time.axhline(0, **_GUIDE)
    _line(over_time, _times(record.labels, np.arange(len(z)), over_time), z, linewidth=0.8)
    _mark_outliers(over_time, record, z)
    over_time.set(title=_heading(fit, over_time), ylabel="standardised residual")
    lags = max(2 * record.model.periods[-1], 20)
    acf(z, max(min(lags, len(ordered) // 2), 1), ax=correlations)
    correlations.set_title(f"Ljung-Box p = {test.pvalue:.3f} on {test.df:.0f} df")
    grid = np.linspace(-4, 4, 200)
    histogram.hist(ordered, bins="sturges", density=True, alpha=0.6)
    histogram.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color="0.2")
    histogram.set(xlabel="standardised residual", ylabel="density")
    quantiles.axline((0, 0), slope=1, **_GUIDE)
    quantiles.plot(special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered)), ordered, ".")
    quantiles.set(xlabel="normal quantile", ylabel="residual quantile")
    return axes


def roots(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Inverse roots in the unit circle, of one series or of all. Near pairs nearly cancel.

    Args:
        fit: The fit of one series or of a batch.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
        >>> ax = jarma.plot.roots(fit)
    """
    model, ax = record_of(_one_model(fit)).model, _one_axes(ax, (4.6, 4))
    found = factor_roots(model, record_of(fit).reported.parameters)
    turn = np.linspace(0, 2 * np.pi, 361)
    ax.plot(np.cos(turn), np.sin(turn), **_GUIDE)
    for factor, own in found.items():
        if own.any():
            turns = np.exp(2j * np.pi * np.arange(factor.period) / factor.period)
            points = np.outer(own[own != 0] ** (1 / factor.period), turns).ravel()
            marker, size = "x" if factor.is_ar else "o", 7 if len(fit) == 1 else 3
            name = model.label(factor)
            ax.plot(points.real, points.imag, marker, fillstyle="none", markersize=size, label=name)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(aspect="equal", xlabel="real", ylabel="imaginary", title="Inverse roots")
    return ax


def profile(
    fit: Fit,
    name: str,
    values: Sequence[float] | None = None,
    *,
    level: float = 95,
    ax: Axes | None = None,
) -> Axes:
    """The profile log-likelihood of one parameter, beside the parabola behind its Wald interval.

    Args:
        fit: The fit of one series.
        name: The parameter, one of `fit.names`.
        values: Where to evaluate it; by default four standard errors each way.
        level: Coverage of the interval to mark, in percent.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
        >>> ax = jarma.plot.profile(fit, "ma1")
    """
    fit, ax = _only(_one_model(fit)), _one_axes(ax, (6, 3.5))
    grid, loglik = fit.profile(name, values)
    at, outcome = position(name, fit.names), record_of(fit).reported
    drop = special.ndtri(0.5 + one_level(level) / 200) ** 2 / 2
    ax.plot(grid, loglik - fit.loglik, label="profile")
    if (stderr := outcome.stderr[0, at]) > 0:
        ax.plot(grid, -(((grid - outcome.parameters[0, at]) / stderr) ** 2) / 2, "--", label="Wald")
    ax.axhline(-drop, label=f"{level:g}% interval", **_GUIDE)
    ax.legend(frameon=False, loc="lower center")
    ax.set(xlabel=_literal(name), ylabel="log-likelihood below its maximum")
    ax.set(ylim=(-4 * drop, 0.3 * drop), title=_heading(fit, ax))
    return ax


def overview(fit: Fit, *, axes: Any = None) -> Any:
    """A batch in four panels: coefficients, statuses, Ljung-Box p-values and inverse roots.

    Args:
        fit: The fit of a batch.
        axes: Four axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> y = jarma.datasets.lake_huron()
        >>> axes = jarma.plot.overview(jarma.fit([y, y[:60], y[30:]], (1, 0, 1)))
    """
    record, axes = record_of(_one_model(fit)), _four_axes(axes)
    coefficients, statuses, pvalues, circle = np.ravel(axes)
    outcome = record.reported
    usable = outcome.estimated & np.isfinite(outcome.parameters)
    if shown := [j for j in range(record.model.n_arma) if usable[:, j].any()]:
        estimates = [outcome.parameters[usable[:, j], j] for j in shown]
        names, rotation = [fit.names[j] for j in shown], 45 if len(shown) > 8 else 0
        coefficients.violinplot(estimates, showmedians=True)
        coefficients.set_xticks(range(1, len(shown) + 1), names, rotation=rotation)
    heading = textwrap.fill(f"{len(fit)} series: {title(record)}", _letters_across(coefficients))
    coefficients.set(title=heading, ylabel="estimate")
    codes, counts = np.unique(outcome.status, return_counts=True)
    statuses.bar_label(statuses.barh([Status(code).name for code in codes], counts), padding=2)
    statuses.set(title="Status", xlabel="series", xmargin=0.15)
    statuses.invert_yaxis()
    found = np.atleast_1d(fit.diagnostics().ljung_box.pvalue)
    pvalues.hist(found[np.isfinite(found)], np.linspace(0, 1, 21))
    pvalues.axhline(np.isfinite(found).sum() / 20, **_GUIDE)
    pvalues.set(title="Ljung-Box (flat if the model fits)", xlabel="p-value", ylabel="series")
    roots(fit, ax=circle)
    return axes


def _data(ax: Axes, labels: Labels, values: np.ndarray, first: int) -> None:
    steps = np.arange(first, len(values))
    _line(ax, _times(labels, steps, ax), values[first:], color="0.2", linewidth=1, label="data")


def _first_shown(end: int, history: int | None) -> int:
    return max(end - whole_number(history, "history"), 0) if history else 0


def _fan(
    ax: Axes, future: np.ndarray, mean: np.ndarray, bounds: np.ndarray, levels: tuple[float, ...]
) -> None:
    """`bounds` is (2, level, horizon)."""
    _line(ax, future, mean, color="C0", label="forecast")
    for rank, j in enumerate(np.argsort(levels)):
        style: dict[str, Any] = dict(color="C0", alpha=0.3 / (1 + rank), label=f"{levels[j]:g}%")
        if len(mean) == 1:  # A band over one step has no width.
            ax.vlines(future, *bounds[:, j], linewidth=6, **style)
        else:
            ax.fill_between(future, *bounds[:, j], linewidth=0, **style)


def _legend(ax: Axes, below_figure: bool = False) -> None:
    """Add a legend that has each label once."""
    handles, labels = ax.get_legend_handles_labels()
    distinct = dict(zip(labels, handles, strict=True))
    if below_figure:
        place: dict[str, Any] = {"loc": "outside lower center", "ncols": len(distinct)}
        ax.figure.legend(distinct.values(), distinct, frameon=False, **place)
    else:
        ax.legend(distinct.values(), distinct, edgecolor="none", ncols=2)


def _forecast(ax: Axes, fit: Forecaster, ahead: Forecast, row: int, history: int | None) -> None:
    """`fit` is of one series, which is `row` in `ahead`."""
    record, horizon = record_of(fit), ahead.mean.shape[-1]
    values = record.panel.values
    first, count = _first_shown(len(values), history), ahead.mean.size // horizon
    future = _times(record.labels, len(values) + np.arange(horizon), ax)
    _data(ax, record.labels, values, first)
    bounds = np.reshape([ahead.lower, ahead.upper], (2, count, len(ahead.level), horizon))
    _fan(ax, future, ahead.mean.reshape(count, horizon)[row], bounds[:, row], ahead.level)
    _mark_outliers(ax, record, values, first)
    ax.set_title(_heading(fit, ax))


def _made(fit: Any, horizon: int | Forecast, options: dict[str, Any]) -> Forecast:
    ahead = horizon if isinstance(horizon, Forecast) else fit.forecast(horizon, **options)
    if (count := len(np.atleast_2d(ahead.mean))) != len(fit):
        raise ValueError(f"The forecast is of {count} series, and the fit of {len(fit)}.")
    return ahead


def _panels(axes: Any, count: int, columns: int, size: tuple[float, float], **shared: Any) -> Any:
    if axes is None:
        rows = -(-count // columns)
        figsize = size[0] * columns, size[1] * rows + 0.4
        _, axes = plt.subplots(
            rows, columns, figsize=figsize, layout="constrained", squeeze=False, **shared
        )
        for spare in axes.flat[count:]:
            spare.remove()
        return axes.ravel()[:count]
    if np.size(axes) < count:
        raise ValueError(f"This plot has {count} panels, so {np.size(axes)} axes are too few.")
    return axes


def forecast(
    fit: Forecaster,
    horizon: int | Forecast,
    *,
    history: int | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """A fan of forecasts after the data.

    Args:
        fit: The fit or the ensemble of one series. Any outliers are marked.
        horizon: How many steps, or a `Forecast` that is already made.
        history: How many of the last values to show; by default all.
        ax: The axes to draw on; by default those of a new figure.
        **options: Passed to `Fit.forecast`.

    Returns:
        The axes.

    Examples:
        >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
        >>> ax = jarma.plot.forecast(fit, 10, history=40)
    """
    fit, ax = _only(fit), _one_axes(ax, (8, 3.5))
    _forecast(ax, fit, _made(fit, horizon, options), 0, history)
    _legend(ax)
    return ax


def forecasts(
    fit: Forecaster,
    horizon: int | Forecast,
    *,
    history: int | None = None,
    axes: Any = None,
    **options: Any,
) -> Any:
    """The forecasts of up to 36 series, a panel for each.

    Args:
        fit: The fit or the ensemble of a batch; select from a large one, as in `fit[:6]`.
        horizon: How many steps, or a `Forecast` of the batch that is already made.
        history: How many of the last values to show; by default all.
        axes: Axes for each series; by default those of a new figure.
        **options: Passed to `Fit.forecast`.

    Returns:
        The axes.

    Examples:
        >>> y = jarma.datasets.lake_huron()
        >>> axes = jarma.plot.forecasts(jarma.fit([y, y[:60]], (1, 0, 1)), 10)
    """
    if len(fit) > _MOST_PANELS:
        raise ValueError(f"{len(fit)} series are too many to draw. Select some, as in fit[:9].")
    ahead, own_figure = _made(fit, horizon, options), axes is None
    axes = _panels(axes, len(fit), min(len(fit), _COLUMNS), (4, 2.6))
    for row, (one, ax) in enumerate(zip(fit, np.ravel(axes), strict=False)):
        _forecast(ax, one, ahead, row, history)
        ax.title.set_fontsize("medium")
    _legend(np.ravel(axes)[0], below_figure=own_figure and len(fit) > 1)
    return axes


def backtest(
    result: Backtest, series: Any = None, *, history: int | None = None, ax: Axes | None = None
) -> Axes:
    """The forecasts from each origin of a backtest, over the data that followed.

    Args:
        result: From `backtest`.
        series: The id or the position of the series to show, if there are several.
        history: How many values before the first origin to show; by default all.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
        >>> ax = jarma.plot.backtest(fit.backtest(4, origins=3), history=20)
    """
    if not isinstance(result, Backtest):
        raise TypeError("Pass the result of a backtest, as in plot.backtest(fit.backtest(12)).")
    count = np.size(result.mase)
    if series is None and count > 1:
        raise ValueError(f"This plot is of one series, and there are {count}. Name one: series=.")
    row, labels, values, cutoffs = tested_series(result, series)
    ax, shape = _one_axes(ax, (8, 3.5)), (len(cutoffs), len(result.level), result.mean.shape[-1])
    bounds = np.reshape([result.lower, result.upper], (2, count, *shape))[:, row]
    means = result.mean.reshape(count, len(cutoffs), -1)[row]
    _data(ax, labels, values, _first_shown(cutoffs[0], history))
    for origin in np.flatnonzero(cutoffs > 0):
        steps = _times(labels, cutoffs[origin] + np.arange(-1, shape[-1]), ax)
        ax.axvline(steps[0], linestyle=":", **_GUIDE)
        _fan(ax, steps[1:], means[origin], bounds[:, origin], result.level)
    _legend(ax)
    name = "" if labels.ids is None else f"{_literal(labels.ids[0])}: "
    ax.set_title(f"{name}backtest, MASE {np.ravel(result.mase)[row]:.2f}")
    return ax


def components(
    fit: Fit, horizon: int = 0, exog: Any = None, *, history: int | None = None, axes: Any = None
) -> Any:
    """The data and their predictions, above a panel for each part of those.

    Args:
        fit: The fit of one series.
        horizon: How many steps of forecasts to add.
        exog: The regressors at those steps.
        history: How many of the last values to show; by default all.
        axes: Axes for the data and for each part; by default those of a new figure.

    Returns:
        The axes. Several holidays share a panel.

    Examples:
        >>> y = jarma.datasets.airline_passengers()
        >>> axes = jarma.plot.components(jarma.fit(y, (0, 1, 1), seasons={12: 3}), 24)
    """
    record = record_of(fit := _only(_one_model(fit)))
    end = record.lengths[0]
    panel, predicted, parts = components_of(record, horizon, exog)
    if len(days := [term.name for term in record.fitted_terms if isinstance(term, Holiday)]) > 1:
        parts["all holidays"] = np.sum([parts.pop(name) for name in days], 0)
    axes = _panels(axes, len(parts) + 1, 1, (9, 1.6), sharex=True)
    first = _first_shown(end, history)
    top = np.ravel(axes)[0]
    _data(top, record.labels, panel.values[:end], first)
    curves = [("predicted", predicted), *parts.items()]
    for ax, (name, values) in zip(np.ravel(axes), curves, strict=False):
        shown = _times(record.labels, np.arange(first, len(values)), ax)
        _line(ax, shown, values[first:], color="C0", linewidth=0.8, label=_literal(name))
        scale = "" if record.procedure.boxcox is None else "\n(Box-Cox scale)"
        ax.set_ylabel("" if ax is top else _literal(name) + scale)
        if horizon:
            ax.axvline(shown[end - 1 - first], linestyle=":", **_GUIDE)
    _mark_outliers(top, record, panel.values, first)
    top.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    top.set_title(_heading(fit, top))
    return axes
