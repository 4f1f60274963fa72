"""`jarma.fit`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jarma._api.data import checked_model, options_among, read_for, regressor_names
from jarma._batching.schedule import Workers
from jarma._boxcox.powers import checked_boxcox
from jarma._estimation import options
from jarma._estimation.traced import Order, SeasonalOrder
from jarma._procedures.estimation import fit_given
from jarma._procedures.given import GivenOrder
from jarma._procedures.shared import shared_positions
from jarma._results.fit import Fit
from jarma._results.notices import announced
from jarma.process.params import Params, is_traced


def fit(
    y: Any,
    order: Order,
    seasonal_order: SeasonalOrder = (0, 0, 0, 0),
    *,
    exog: Any = None,
    seasons: Mapping[float, int] | None = None,
    holidays: Any = None,
    holiday_window: Any = None,
    week_start: str | None = None,
    trading_days: bool = False,
    easter: bool | int = False,
    outliers: bool | float = False,
    constant: bool | None = None,
    method: str = "ml",
    noise: str = "normal",
    starts: int | None = None,
    fixed: Mapping[str, Any] | None = None,
    shared: str | Sequence[str] | None = None,
    start: str | Params | None = None,
    covariance: str | None = None,
    boxcox: float | str | None = None,
    presample: str = "condition",
    m: int | None = None,
    long_order: int | None = None,
    penalty: Callable[[Params], Any] | None = None,
    optimizer: Any = None,
    max_iter: int | None = None,
    id_col: str | Sequence[str] | None = None,
    time_col: str | Sequence[str] | None = None,
    value_col: str | None = None,
    freq: Any = None,
    time_format: str | None = None,
    local_clock: bool | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a regression with seasonal ARIMA errors to one series or to many at once.

    Works in float64 whatever JAX's x64 flag says. A lone series that cannot be fitted raises
    `ValueError`; in a batch it gets a status, and one `FitWarning` sums up.

    Args:
        y: One series, a (series, time) array, a list or dict of series of any lengths, or a
            frame: a series, wide, or long. NaN means missing.
        order: (p, d, q). Any AR or MA order may be a list of lags, such as [1, 2, 24].
        seasonal_order: (P, D, Q, period), or a list of up to three with different periods.
        exog: Regressors: (time, k), (series, time, k), a list of (time, k), or a frame or dict.
            Or the names of columns of `y`; for a long frame, by default all the others.
            Text and categories become dummies.
        seasons: Fourier terms for further seasons: each period, in steps, with its number of
            harmonics, as in `{365.25: 3, 7: 2}`.
        holidays: A dict of names to dates, a frame of names and dates, or a calendar from the
            `holidays` package. List the dates that forecasts will reach, too.
        holiday_window: Days (before, after) each holiday that have effects of their own; one
            number for both, or a dict by name.
        week_start: For weekly data, the day on which a week begins, such as "Sunday". It decides
            which week a holiday falls in. Each date stands for the week that holds it.
        trading_days: For months and quarters, the effect of how many of each weekday they hold,
            and of a leap year.
        easter: For months and quarters, the effect of the 8 days before Easter, or of this many.
        outliers: Whether to find spikes, level shifts and temporary changes, and estimate them with
            the model. A number is the critical value of their t statistics.
        constant: Whether the differenced series has a mean. By default, only if d + D = 0.
        method: "ml", "css", "uls", "yule-walker", "burg", "innovations", "hannan-rissanen" or
            "moments".
        noise: "normal", or "t" or "gumbel" for a conditional likelihood.
        starts: How many local searches to make, up to 64. By default up to 8, or 20 with three
            or more of both AR and MA terms; 3 more if the plain AR lags span a season.
        fixed: Parameters to hold, by name: {"ar2": 0}. A value may be an array with an entry for
            each series, or a dict by id.
        shared: Parameters that have one value for the whole panel, by part ("ar", "ma", "sar",
            "sma", "mean", "beta", "sigma2"), coefficient ("ar2") or regressor.
        start: Where the first search begins: `Params`, or the name of another method.
            With the default `starts` it is the only search.
        covariance: "hessian" (the default), "opg", "sandwich" or "asymptotic".
        boxcox: The power of a Box-Cox transformation (0 is the logarithm), or "estimate".
        presample: For "css": "condition" on the first p + sP values, or start from the "mean".
        m: Steps of the innovations algorithm.
        long_order: Order of Hannan-Rissanen's long autoregression.
        penalty: A JAX function of `Params`, subtracted from the log-likelihood.
        optimizer: An optax transformation, to take the steps in place of Newton's method.
        max_iter: Limit on the steps of a search: 200, or 5000 with `optimizer`.
        id_col: The id column of a long frame, or several, if not "unique_id".
        time_col: The time column, or several such as ["Year", "Month"], if it is not found.
        value_col: The value column of a long frame, if not "y".
        freq: The spacing of a frame's times, such as "D" or "W-MON", where it cannot be
            inferred. Each time then goes to its day, week or month.
        time_format: How text or numbers spell the times, such as "%d/%m/%Y", "%Y%m" or "excel".
        local_clock: Whether steps within a day follow the local clock when it changes, so that
            a daily pattern keeps its hours. By default they count elapsed time, with a warning.
        devices: The JAX devices to use; by default all local ones.
        progress: Whether to show a bar; by default for long jobs on a terminal or in a notebook.

    Returns:
        A `Fit`. For a batch, each of its numbers has a leading series axis.

    Examples:
        >>> jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
        <Fit ARIMA(1,0,1) with mean: loglik -103.25, CONVERGED>
    """
    model = checked_model(order, seasonal_order, constant)
    if is_traced((fixed, start)):
        raise TypeError("jarma.fit cannot run under jit, vmap or grad. Use jarma.mle.")
    frame_options, term_options = options_among(locals())
    data = read_for(term_options.cycle(model.period), y, exog, frame_options)
    panel, labels = data = term_options.with_weeks(data)
    terms = term_options.terms(data, fixed=fixed)
    if regressors := regressor_names(data, terms):
        model = replace(model, regressors=len(regressors))
    names = options.parameter_names(model, noise, regressors)
    if isinstance(fixed, Mapping):
        fixed = {name: labels.by_id(value, f"fixed[{name!r}]") for name, value in fixed.items()}
    values = options.held_values(fixed, names)
    procedure = GivenOrder(
        model=model,
        method=method,
        noise=noise,
        presample=presample,
        held=tuple(sorted(values)),
        covariance=covariance,
        boxcox=checked_boxcox(boxcox),
        starts=starts,
        start_method=start if isinstance(start, str) else None,
        max_iter=max_iter,
        m=m,
        long_order=long_order,
        penalty=penalty,
        optimizer=optimizer,
        shared=shared_positions(shared, model, names, values),
    )
    held = np.broadcast_to(np.nan, (len(panel), len(names)))
    if values:
        held = held.copy()
        for j, value in values.items():
            held[:, j] = _by_series(value, len(panel), (), f"fixed[{names[j]!r}]")
    given = None
    if start is not None and not isinstance(start, str):
        procedure.require_search("start")
        parts = options.start_coefficients(start, model)
        rows = [_by_series(part, len(panel), part.shape[-1:], "start") for part in parts]
        given = np.concatenate(rows, 1)[:, None]
    if rule := term_options.outlier_rule:
        procedure.require_search("outliers")
        if procedure.shared:
            raise ValueError("outliers are found series by series, so they cannot serve shared.")
    workers = Workers.of(devices, progress)
    return Fit(announced(fit_given(procedure, data, terms, rule, workers, held, given)))


def _by_series(value: Any, count: int, shape: tuple[int, ...], name: str) -> np.ndarray:
    if np.shape(value) not in (shape, (count, *shape)):
        raise ValueError(
            f"{name} has shape {np.shape(value)}, but must be one for all, or one for each of the "
            f"{count} series."
        )
    return np.broadcast_to(np.asarray(value, float), (count, *shape))
