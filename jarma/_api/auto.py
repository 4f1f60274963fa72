"""`jarma.auto`."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

from jarma._api.data import infer_period, options_among, read_for, regressor_names
from jarma._batching.schedule import Workers
from jarma._boxcox.powers import Power, checked_boxcox
from jarma._core.model import LIMITS, LONGEST_LAG, MOST_SEASONS, Model
from jarma._data.read import Dataset
from jarma._procedures.automatic import AutoOrder
from jarma._procedures.differencing import warn_of_unused_season
from jarma._procedures.estimation import fit_chosen
from jarma._procedures.record import Record
from jarma._results.fit import Fit
from jarma._results.notices import announced
from jarma._terms.columns import width
from jarma._terms.fourier import Fourier, split_periods
from jarma.process.params import whole_number

Range = int | tuple[int, int]
Period = float | Sequence[float] | Literal["infer"] | None
_RANGES = {"p": (0, 5), "d": (0, 2), "q": (0, 5), "P": (0, 2), "D": (0, 1), "Q": (0, 2)}


def auto(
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
    p: Range = _RANGES["p"],
    d: Range = _RANGES["d"],
    q: Range = _RANGES["q"],
    P: Range = _RANGES["P"],
    D: Range = _RANGES["D"],
    Q: Range = _RANGES["Q"],
    constant: bool | None = None,
    criterion: str = "aicc",
    boxcox: float | str | None = None,
    id_col: str | Sequence[str] | None = None,
    time_col: str | Sequence[str] | None = None,
    value_col: str | None = None,
    freq: Any = None,
    time_format: str | None = None,
    local_clock: bool | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Choose an order for every series, and fit it by exact maximum likelihood.

    D is chosen by seasonal strength, then d by KPSS, then the rest by a stepwise search on
    `criterion`. Each of the six orders is a number to impose, or a pair (least, most).

    Args:
        y: One series or many, in any form that `jarma.fit` takes.
        period: The length of a season in steps, or "infer" to take it from the dates. Without it no
            seasonal model is tried, and dated data that are clearly seasonal get a warning.
            Of several, as in `(24, 168)`, the shortest is the ARIMA model's if it is whole. The
            others get Fourier terms or, if whole, seasonal factors: the criterion chooses.
        exog: Regressors, in any form that `jarma.fit` takes.
        seasons: Fourier terms, as in `jarma.fit`.
        holidays: Holidays, as in `jarma.fit`.
        holiday_window: Days before and after each holiday, as in `jarma.fit`.
        week_start: The day on which a week begins, as in `jarma.fit`.
        trading_days: Trading-day terms, as in `jarma.fit`.
        easter: An Easter term, as in `jarma.fit`.
        outliers: Whether to find and estimate outliers, as in `jarma.fit`.
        p: The AR order.
        d: The number of differences.
        q: The MA order.
        P: The seasonal AR order.
        D: The number of seasonal differences.
        Q: The seasonal MA order.
        constant: Whether there is a mean or drift. `None` lets the criterion decide when d + D < 2.
        criterion: "aicc", "aic" or "bic".
        boxcox: The power of a Box-Cox transformation (0 is the logarithm), or "estimate".
        id_col: The id column of a long frame, or several, if not "unique_id".
        time_col: The time column, or several, if it is not found.
        value_col: The value column of a long frame, if not "y".
        freq: The spacing of the times, such as "D", where it cannot be inferred.
        time_format: How text or numbers spell the times, such as "%d/%m/%Y".
        local_clock: Whether steps within a day follow the local clock when it changes.
        devices: The JAX devices to use; by default all local ones.
        progress: Whether to show a bar; by default for long jobs.

    Returns:
        A `Fit`. `.order` and `.seasonal_order` hold the choices, and `.to_frame("candidates")`
        every model that was tried.

    Examples:
        >>> jarma.auto(jarma.datasets.sunspots(), p=(0, 2), q=(0, 2), d=0).order
        (2, 0, 1)
    """
    call = SearchCall(locals())
    ranges = {"p": p, "d": d, "q": q, "P": P, "D": D, "Q": Q}
    search = auto_procedure(call.period, ranges, constant, criterion, boxcox, call.harmonics)
    if period is None and not call.term_options.fourier:
        warn_of_unused_season(*call.data)
    return Fit(call.run(search, call.harmonics))


class SearchCall:
    """The steps that `auto` and `ensemble` share, given the arguments of either by name.

    `period` is the ARIMA model's, and `harmonics` are the Fourier terms of any other periods.
    They are `from_dates` for "infer", and with `dates_by_default` also if no period is given.
    """

    def __init__(self, arguments: Mapping[str, Any], dates_by_default: bool = False) -> None:
        self._y, self._exog, period = arguments["y"], arguments["exog"], arguments["period"]
        self._reading, self.term_options = options_among(arguments)
        self._workers = Workers.of(arguments["devices"], arguments["progress"])
        required = isinstance(period, str) and period == "infer"
        self.from_dates = required or (dates_by_default and period is None)
        if self.from_dates:
            cycle = self.term_options.cycle(1)
            self._y, natural = infer_period(self._y, self._exog, self._reading, cycle, required)
            period = self.term_options.left_over(natural)
        self.period, self.harmonics = split_periods(period, self.term_options.fourier)

    @cached_property
    def data(self) -> Dataset:
        """Reading is slow, so it waits until the other arguments have been checked."""
        cycle = self.term_options.cycle(self.period, self.harmonics)
        return self.term_options.with_weeks(read_for(cycle, self._y, self._exog, self._reading))

    def run(self, search: AutoOrder, harmonics: Sequence[Fourier]) -> Record:
        """Choose the orders and the number of these `harmonics`, fit, and give any warnings."""
        data, rule = self.data, self.term_options.outlier_rule
        terms = self.term_options.terms(data, harmonics)
        search = search.with_regressors(data.panel.exog.shape[1])
        # This refuses two parameters of one name before any work is done.
        search.with_regressors(width(terms)).names(regressor_names(data, terms))
        return announced(fit_chosen(search, data, terms, rule, self._workers))


def auto_procedure(
    period: int,
    ranges: Mapping[str, Range],
    constant: bool | None = None,
    criterion: str = "aicc",
    boxcox: Power = None,
    harmonics: Sequence[Fourier] = (),
) -> AutoOrder:
    """The checked arguments of `auto`; orders that are not in `ranges` keep their defaults.

    The whole periods of `harmonics` may have a factor of the first order instead, as far as the
    limits on a model allow.
    """
    bounds = []
    for name, given in {**_RANGES, **ranges}.items():
        pair = given if isinstance(given, tuple | list) else (given, given)
        if len(pair) != 2 or whole_number(pair[0], name) > whole_number(pair[1], name):
            raise ValueError(f"{name} must be a number or (least, most), not {given!r}.")
        unused = name.isupper() and period == 1 and not pair[0]
        bounds.append((0, 0) if unused else (int(pair[0]), int(pair[1])))
    least, most = zip(*bounds, strict=True)
    if constant not in (None, True, False):
        raise ValueError(f"constant must be True, False or None, not {constant!r}.")
    model, seasons = Model.from_orders(most[:3], (*most[3:], period), True), [(*most[3:], period)]
    P, D, Q = (min(bound, 1) for bound in most[3:])
    for longer in (int(term.period) for term in harmonics if term.period.is_integer()):
        reach = model.integrated_size + longer * max(P + D, Q)
        if len(seasons) < MOST_SEASONS and longer <= LIMITS["period"] and reach <= LONGEST_LAG:
            seasons.append((P, D, Q, longer))
            model = Model.from_orders(most[:3], seasons, True)
    least += (0,) * (len(model.orders) - len(least))
    constant, boxcox = None if constant is None else bool(constant), checked_boxcox(boxcox)
    return AutoOrder(model, least, constant=constant, criterion=criterion, boxcox=boxcox)
