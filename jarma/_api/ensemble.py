"""`jarma.ensemble` and `jarma.combine`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jarma._api.auto import Period, Range, SearchCall, auto_procedure
from jarma._core.panel import Panel
from jarma._ensemble.ensemble import Ensemble, combined, pooled_with
from jarma._ensemble.pool import AUTO, SIMPLE, suits_factor
from jarma._procedures.harmonics import LEAST_CYCLES
from jarma._procedures.record import Record
from jarma._results.fit import Fit
from jarma._results.forecaster import record_of
from jarma._results.summary import title
from jarma._results.support import checked_floor
from jarma._terms.fourier import Fourier, longer_period, split_periods

_NO_SEARCH: dict[str, Range] = {"p": 0, "d": (0, 1), "q": 0, "P": 0, "Q": 0}
_FOR_OUTLIERS: dict[str, Range] = {"p": (0, 1), "q": (0, 1), "Q": (0, 1)}
"""A model with no lags would take ordinary swings for outliers."""
_SUGGESTED_HARMONICS = 8
"""A season that the caller did not ask for has at most so many, since each slows every member."""


def ensemble(
    y: Any,
    period: Period = None,
    *,
    exog: Any = None,
    seasons: Mapping[float, int] | None = None,
    holidays: Any = None,
    holiday_window: Any = None,
    week_start: str | None = None,
    trading_days: bool = False,
    easter: bool | int = False,
    outliers: bool | float = False,
    search: bool = True,
    floor: bool | float = True,
    id_col: str | Sequence[str] | None = None,
    time_col: str | Sequence[str] | None = None,
    value_col: str | None = None,
    freq: Any = None,
    time_format: str | None = None,
    local_clock: bool | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Ensemble:
    """Fit a small pool of ARIMA models to every series, to forecast from their mixture.

    The members are `auto`'s choice and fixed models that differ in differencing, order, drift and
    transformation. Only those that suit a series take part, weighted by how well they fit it.

    Args:
        y: One series or many, in any form that `jarma.fit` takes.
        period: One period or several, as in `jarma.auto`. By default all that the dates suggest,
            such as 24 and 168 for hours, or 1 if there are none.
        exog: Regressors, in any form that `jarma.fit` takes.
        seasons: Fourier terms, as in `jarma.fit`.
        holidays: Holidays, as in `jarma.fit`.
        holiday_window: Days before and after each holiday, as in `jarma.fit`.
        week_start: The day on which a week begins, as in `jarma.fit`.
        trading_days: Trading-day terms, as in `jarma.fit`.
        easter: An Easter term, as in `jarma.fit`.
        outliers: As in `jarma.fit`. They are found with `auto`'s model, and every member has them.
        search: Whether `auto`'s choice is a member. If not, the pool is smaller and far quicker.
        floor: A lower bound on forecasts and paths. By default it is zero for the series that were
            never negative. With a floor, counts get whole quantiles and paths. False is for none.
        id_col: The id column of a long frame, or several, if not "unique_id".
        time_col: The time column, or several, if it is not found.
        value_col: The value column of a long frame, if not "y".
        freq: The spacing of the times, such as "D", where it cannot be inferred.
        time_format: How text or numbers spell the times, such as "%d/%m/%Y".
        local_clock: Whether steps within a day follow the local clock when it changes.
        devices: The JAX devices to use; by default all local ones.
        progress: Whether to show a bar; by default for long jobs.

    Returns:
        An `Ensemble`, which forecasts, simulates, updates, backtests and saves as a `Fit` does.

    Examples:
        >>> jarma.ensemble(jarma.datasets.airline_passengers(), 12)
        <Ensemble of 11 members>
    """
    call, floor = SearchCall(locals(), dates_by_default=True), checked_floor(floor)
    if not isinstance(search, bool | np.bool_):
        raise ValueError(f"search must be True or False, not {search!r}.")
    own, harmonics = call.period, call.harmonics
    lags = _FOR_OUTLIERS if call.term_options.outlier_rule else {}
    first = auto_procedure(own, {} if search else {**_NO_SEARCH, **lags})
    panel, labels = call.data
    if call.from_dates and (longer := longer_period(labels.calendar, own)):
        harmonics = _suggested(own, longer, call.term_options.fourier, panel)
    factors = [term.period for term in harmonics if _is_factor(term.period, own, panel)]
    chosen = call.run(first, [term for term in harmonics if term.period not in factors])
    return pooled_with(chosen, AUTO if search else SIMPLE, tuple(map(int, factors)), floor)


def _suggested(own: int, longer: float, given: Sequence[Fourier], panel: Panel) -> list[Fourier]:
    """The term for a `longer` period, unless the caller has one or every series is too short."""
    has_one = any(abs(term.period - longer) < 0.01 * longer for term in given)
    if has_one or panel.survey.span.max() < LEAST_CYCLES * longer:
        return []
    cut = [
        (term, term.harmonics[:_SUGGESTED_HARMONICS])
        for term in split_periods((own, longer), given)[1]
    ]
    return [replace(term, harmonics=kept, order=len(kept)) for term, kept in cut]


def _is_factor(period: float, own: int, panel: Panel) -> bool:
    """Whether a longer season gets members of its own, in place of Fourier terms in all members."""
    return own > 1 and period % own == 0 and bool(suits_factor(panel, period).mean() >= 0.5)


def combine(fits: Iterable[Fit] | Mapping[str, Fit], weights: Any = None) -> Ensemble:
    """Make an ensemble of your own fits of the same data.

    A fit takes no part in a series on which it failed. Unless you give the weights, it takes none
    either where it did not converge, explodes, or is plainly worse than another.

    Args:
        fits: Results of `jarma.fit` or `jarma.auto`: a list, or a dict by name.
        weights: By default those of `jarma.ensemble`, by how well each model fits each series. Or
            "equal", a number for each fit, or a (series, fit) array; they need not sum to one.

    Returns:
        An `Ensemble`.

    Examples:
        >>> y = jarma.datasets.lake_huron()
        >>> fits = [jarma.fit(y, (2, 0, 0)), jarma.fit(y, (0, 1, 1))]
        >>> jarma.combine(fits, "equal").weights.tolist()
        [0.5, 0.5]
    """
    if isinstance(fits, Fit | Ensemble) or not isinstance(fits, Iterable):
        raise TypeError("Pass several fits of the same data, as in jarma.combine([first, second]).")
    members: dict[str, Record] = {}
    for key, fit in fits.items() if isinstance(fits, Mapping) else ((None, fit) for fit in fits):
        if not isinstance(fit, Fit):
            remedy = " Pass its .members.values()." * isinstance(fit, Ensemble)
            raise TypeError(f"Only fits can be combined, not {type(fit).__name__}.{remedy}")
        name = _name(record_of(fit)) if key is None else str(key)
        members[f"{name} ({len(members) + 1})" if name in members else name] = record_of(fit)
    if not members:
        raise ValueError("There is no fit to combine.")
    first = next(iter(members.values()))
    for name, member in members.items():
        if difference := _difference(first, member):
            raise ValueError(
                f"The fits must be of the same data, but {name!r} has other {difference} than the "
                "first. Fit each to the same frame; for logarithms, pass boxcox=0."
            )
    given = _checked_weights(weights, (len(first.lengths), len(members)))
    return combined(members, given)


def _name(record: Record) -> str:
    power = record.procedure.boxcox
    return title(record) + ("" if power is None else f", boxcox={power}")


def _difference(first: Record, other: Record) -> str:
    """What two fits' data differ in, if anything."""
    labels = first.labels, other.labels
    if len(labels[0]) != len(labels[1]) or not np.array_equal(labels[0].ids, labels[1].ids):  # type: ignore[arg-type]
        return "series"
    if not np.array_equal(first.lengths, other.lengths):
        return "lengths"
    rows = np.arange(len(first.lengths))
    ends = [one.calendar.ticks(rows, first.lengths) for one in labels]
    if (ends[0] != ends[1]).any():
        return "times"
    return (
        "" if np.array_equal(first.panel.values, other.panel.values, equal_nan=True) else "values"
    )


def _checked_weights(weights: Any, shape: tuple[int, int]) -> np.ndarray | None:
    if weights is None:
        return None
    if isinstance(weights, str) and weights == "equal":
        return np.ones(shape)
    if not isinstance(weights, str | Mapping) and np.shape(weights) in (shape, shape[1:]):
        given = np.array(np.broadcast_to(weights, shape), float)
        if (np.isfinite(given) & (given >= 0)).all() and given.any(1).all():
            return given
    raise ValueError(
        f"weights must be 'equal', or numbers of shape {shape[1:]} or {shape} that are not "
        f"negative and not all zero, not {weights!r}."
    )
