"""What a fit and an ensemble have in common: all that works alike on one record or several."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any, Self, TypeVar

import numpy as np

from jarma._core.status import Status
from jarma._data.labels import Labels
from jarma._procedures.estimation import check_fixed_alike, fitted_like, refitted, rewound
from jarma._procedures.record import Record
from jarma._procedures.revision import outdated, revised
from jarma._results import limits, storage
from jarma._results.archive import File
from jarma._results.backtest import Backtest, cutoffs_of, scored
from jarma._results.dependence import LEAST_PATHS, Pool, couple
from jarma._results.forecast import Distribution, Forecast, checked_levels, forecast_from
from jarma._results.later import Later, known_future, read_future, read_new
from jarma._results.monitor import monitored, one_step_prospect
from jarma._results.notices import announced, warn_of, warn_of_negative
from jarma._results.prospect import Prospect, past_prospect, prospect
from jarma._results.support import Floor, checked_floor
from jarma._results.tables import Report
from jarma._results.totals import totals
from jarma.process.params import whole_number

Result = TypeVar("Result", bound="Forecaster")


class Forecaster(ABC):
    """One series or a batch, with its data and the models that were fitted to it."""

    _members: tuple[Record, ...]
    """Fits of the same data. A `Fit` has one."""
    _floor: Floor = False
    """The floor of every forecast that names none."""

    @abstractmethod
    def _with(self, members: Sequence[Record], rows: np.ndarray | slice) -> Self:
        """A result for the series `rows`, from members that were cut to them or updated."""

    @abstractmethod
    def _joined(self, parts: Sequence[Self]) -> Self:
        """A result for the series of each part in turn. This is the first of them."""

    @abstractmethod
    def _combined(self, prospects: Sequence[Prospect], floor: Floor | None = None) -> Distribution:
        """One predictive distribution from those of the members."""

    @abstractmethod
    def _status(self) -> np.ndarray: ...

    @abstractmethod
    def _report(self) -> Report: ...

    def _estimated(self, members: Sequence[Record], rows: np.ndarray | slice) -> Self:
        """A result for the series `rows`, from leaders that were estimated again."""
        return self._with(members, rows)

    def _stored(self) -> dict[str, Any] | None:
        """What a file must hold besides the members."""
        return None

    def _check_alike(self) -> None:
        """Raise if the caller gave each series a value of its own, which a new one would lack."""
        for member in self._leaders:
            check_fixed_alike(member)

    def _announced(self) -> Self:
        """Itself, after an error or a warning about the series that could not be fitted."""
        announced(self._record)
        return self

    @property
    def _leaders(self) -> tuple[Record, ...]:
        """The members that read data and are estimated for themselves: all, or only the first."""
        return self._members

    @property
    def _record(self) -> Record:
        return self._members[0]

    @property
    def _labels(self) -> Labels:
        return self._record.labels

    @property
    def _pool(self) -> Pool:
        return Pool(self._members, np.ones((len(self), 1)))

    def _floor_or(self, floor: Floor | None) -> Floor:
        return self._floor if floor is None else checked_floor(floor)

    def _leaders_with(self, exog: Any) -> list[tuple[Record, Any]]:
        """Each leader and its regressors. One that has none is given none, if another has some."""
        if not any(one.own_regressors for one in self._leaders):
            return [(one, exog) for one in self._leaders]
        return [(one, exog if one.own_regressors else None) for one in self._leaders]

    def _prospect(self, member: Record, future: np.ndarray) -> Prospect:
        return prospect(member, future)

    def _prospects(self, horizon: int, exog: Any) -> list[Prospect]:
        futures = [read_future(one, horizon, own) for one, own in self._leaders_with(exog)]
        return list(map(self._prospect, self._members, cycle(futures)))

    def _forecast(self, ahead: Distribution, level: Any, point: str, quantiles: Any) -> Forecast:
        warn_of(self._labels, ahead.doubts)
        found = forecast_from(self._record, ahead, level, point, quantiles)
        warn_of_negative(self._record, found.mean)
        return found

    def _take(self, rows: np.ndarray, single: bool) -> Self:
        return self._with([member.take(rows, single) for member in self._members], rows)

    @property
    def status(self) -> Any:
        """A `Status`, or an array of its integer values. Of an ensemble, its heaviest member's."""
        status = self._labels.unbatch(self._status())
        return Status(status) if self._labels.single else status

    @property
    def ids(self) -> np.ndarray | None:
        """The ids of the series, in order, if the data had any."""
        return None if self._labels.ids is None else self._labels.ids.copy()

    def summary(self) -> str:
        """Estimates and residual tests, or an ensemble's weights; of a batch, an overview.

        Returns:
            Text, which shows as HTML in a notebook.

        Examples:
            >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
            >>> fit.summary().splitlines()[0]
            'ARIMA(1,0,1) with mean, by exact maximum likelihood'
        """
        return self._report()

    def simulate(
        self,
        horizon: int,
        paths: int = 1000,
        exog: Any = None,
        *,
        joint: bool = False,
        bootstrap: bool = False,
        seed: Any = None,
        floor: bool | float | None = None,
    ) -> np.ndarray:
        """Draw paths of the future, given the data and the estimates.

        A path of an ensemble follows one member, which is drawn by its weight. By default the
        paths of different series are independent. Where series move together, a sum of such paths
        varies much less than their total will.

        Args:
            horizon: How many steps.
            paths: How many paths for each series.
            exog: The regressors over the horizon, as in `forecast`.
            joint: Make the series move together as their errors have, so that their paths can be
                added up. Each step keeps its law, but a path no longer keeps to one member.
            bootstrap: Resample the residuals, in place of drawing the fitted noise.
            seed: Anything that `numpy.random.default_rng` takes.
            floor: A lower bound, as in `forecast`.

        Returns:
            A (path, horizon) array in the data's units.

        Examples:
            >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
            >>> fit.simulate(5, paths=100, seed=0).shape
            (100, 5)
        """
        size = paths = limits.paths(paths, horizon, len(self))
        if joint := joint and len(self) > 1:
            size = limits.paths(max(paths, LEAST_PATHS), limits.joint_horizon(horizon), len(self))
        ahead = self._combined(self._prospects(horizon, exog), floor)
        drawn = ahead.paths(size, bootstrap, rng := np.random.default_rng(seed))
        warn_of(self._labels, ahead.doubts | (couple(self._pool, drawn, rng) if joint else {}))
        return self._labels.unbatch(np.ascontiguousarray(drawn[:, :paths]))

    def totals(
        self,
        horizon: int,
        by: Any = None,
        cumulative: bool = False,
        level: float | Sequence[float] | None = (80, 95),
        quantiles: float | Sequence[float] | None = None,
        *,
        exog: Any = None,
    ) -> Forecast:
        """Forecast sums over series and over time, allowing for the correlation of their errors.

        A series that ended before the others of its group, or has no forecast, is left out with a
        warning. Series without times are taken to end together.

        Args:
            horizon: How many steps.
            by: The groups: the names of some id columns, a dict from each id to its group, or a
                group for each series in order. By default there is one total of all series.
            cumulative: Sum over the steps up to each one too, as for demand during a lead time.
            level: Coverage of the intervals, in percent.
            quantiles: Probabilities, such as [0.1, 0.5, 0.9], whose quantiles `.quantiles` holds.
            exog: The regressors over the horizon, as in `forecast`.

        Returns:
            A `Forecast`. With `by` it is a batch of the groups, sorted. Its `.mean` is the sum of
            the series' means, since medians do not add up.

        Examples:
            >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
            >>> fit.totals(2, cumulative=True).mean.round().tolist()
            [580.0, 1159.0]
        """
        ahead = self._combined(self._prospects(limits.joint_horizon(horizon), exog))
        return totals(self._pool, ahead, by, cumulative, level, quantiles)

    def monitor(
        self, new: Any, exog: Any = None, level: float = 95, backend: str | None = None
    ) -> Any:
        """Compare new values with their forecasts, each made one step ahead. Nothing is updated.

        Unknown ids and changes to old values are passed over, so it takes whatever `update` will.

        Args:
            new: The new values, as for `update`.
            exog: The regressors at the new steps.
            level: Coverage of the interval, in percent.
            backend: "pandas" or "polars"; by default the library that the data came in.

        Returns:
            A frame with a row for each series and new step: the value, its forecast `mean` and
            bounds, `z`, `outside` and `bias`. `z` is the value less its expectation, in standard
            errors. `outside` says whether it left the interval. `bias` is the sum of `z` so far,
            over the root of their number. While the model holds, both have mean 0 and variance 1.

        Examples:
            >>> y = jarma.datasets.lake_huron()
            >>> fit = jarma.fit(y[:96], (1, 0, 1))
            >>> fit.monitor([y[96], 590], backend="pandas")["outside"].tolist()
            [False, True]
        """
        read = self._read(new, exog, new_series=True, revisions="ignore")
        ahead = self._combined(list(map(one_step_prospect, self._members, cycle(read))))
        return monitored(self._record, read[0], ahead, level, backend)

    def update(
        self,
        new: Any,
        exog: Any = None,
        *,
        refit: bool = False,
        new_series: bool = False,
        revisions: bool = False,
    ) -> Self:
        """Add new observations. By default the parameters stay, and only these are filtered.

        An ensemble's weights stay too. A member that cannot transform a new value, such as a zero
        under a logarithm, drops out for that series.

        Args:
            new: The new values, in any form that the data could have. They may repeat old values,
                as a refreshed file does.
            exog: The regressors at the new steps.
            refit: Estimate the same model again on all the data, starting from the current
                estimates. Any outliers and weights are found anew.
            new_series: Fit the series with unknown ids as the others were fitted, and put them
                last. Without it, an unknown id is an error.
            revisions: Accept old values and regressors that have changed. Without it, a change is
                an error. A series whose estimates cannot serve its revised data is fitted anew.

        Returns:
            A new `Fit` or `Ensemble`; this one is unchanged.

        Examples:
            >>> y = jarma.datasets.lake_huron()
            >>> int(jarma.fit(y[:90], (1, 0, 1)).update(y[90:]).nobs)
            98
        """
        changes = "accept" if revisions else "refuse"
        read = self._read(new, exog, new_series=new_series, revisions=changes)
        count, total = len(self), len(read[0].whole)
        stale = np.zeros(count, bool)
        for member, later in zip(() if refit else self._members, cycle(read)):
            if len(rows := later.revised):
                stale[rows] |= outdated(member, later.history, rows)
        if not len(afresh := np.r_[np.flatnonzero(stale), count:total]):
            return self._continued(read, refit)
        if total > count:
            self._check_alike()
        kept = self if stale.all() else self._continued(read, refit, lazily=True)
        # After a refit, a new series takes the values that the others share now.
        pairs = zip((kept if refit else self)._leaders, read, strict=True)
        like = np.where(afresh < count, afresh, 0)
        leaders = [fitted_like(member, like, later.data(afresh)) for member, later in pairs]
        fresh = self._estimated(leaders, like)._announced()
        if stale.all():
            return fresh
        if not stale.any():
            return concatenated([kept, fresh])
        order = np.argsort(np.append(np.flatnonzero(~stale), afresh))
        parts = kept._take(np.flatnonzero(~stale), False), fresh
        return concatenated(parts)._take(order, False)

    def _read(self, new: Any, exog: Any, **allowed: Any) -> list[Later]:
        """An update, as each leader reads it."""
        return [read_new(one, new, own, **allowed) for one, own in self._leaders_with(exog)]

    def _continued(self, read: Sequence[Later], refit: bool, lazily: bool = False) -> Self:
        """The fitted series after an update. A result that is to be joined is filtered `lazily`."""
        pairs = zip(self._leaders, read, strict=True)
        panels = [later.following(leader, self._members) for leader, later in pairs]
        members, changing = [], self._leaders if refit else self._members
        for one, later, new in zip(changing, cycle(read), cycle(panels)):
            if later.labels is not one.labels:
                one = replace(one, labels=later.labels)
            if len(later.revised):
                one = revised(one, later.history, later.revised)
            if refit:
                members.append(refitted(one, new))
            elif lazily:
                members.append(one.with_data(one.base, (*one.updates, new)))
            else:
                members.append(one.extended(new))
        if refit:
            return self._estimated(members, slice(None))._announced()
        return self._with(members, slice(None))

    def backtest(
        self,
        horizon: int,
        origins: int = 5,
        step: int | None = None,
        level: float | Sequence[float] | None = (80, 95),
        *,
        period: int | None = None,
        refit: bool = True,
    ) -> Backtest:
        """Repeat the whole fit at earlier origins, and score its forecasts against what came next.

        Args:
            horizon: Steps to forecast. The last origin is this far before the end of each series.
            origins: How many origins.
            step: The distance between origins; by default `horizon`.
            level: Coverage of the intervals, in percent.
            period: The lag of the naive forecast that scales MASE; by default the model's period.
            refit: Whether to estimate again at each origin, from its past alone. If not, the
                parameters stay. That is faster, but flatters the model: they have seen the future.

        Returns:
            The scores `.mase`, `.rmse`, `.mae` and `.coverage`, and the forecasts behind them.

        Examples:
            >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
            >>> fit.backtest(4, origins=3).mean.shape
            (3, 4)
        """
        record, horizon, levels = self._record, limits.horizon(horizon), checked_levels(level)
        period = whole_number(record.period if period is None else period, "period", 1)
        cutoffs, past = cutoffs_of(record, horizon, origins, step, refit), self
        if refit:  # Every origin of every series is one row of a new batch.
            rows, ends = np.repeat(np.arange(len(self)), cutoffs.shape[1]), cutoffs.ravel().clip(0)
            past = self._estimated([rewound(one, rows, ends) for one in self._leaders], rows)
            pairs = zip(past._leaders, self._leaders, strict=True)
            futures = [known_future(part, whole, rows, horizon) for part, whole in pairs]
            prospects = list(map(past._prospect, past._members, cycle(futures)))
        else:
            prospects = [past_prospect(member, cutoffs, horizon) for member in self._members]
        ahead = forecast_from(past._record, past._combined(prospects), levels)
        return scored(record, cutoffs, ahead, past._status(), period)

    def save(self, path: File) -> None:
        """Write the estimates and the data to one file. `jarma.load` reads it.

        Args:
            path: A path, where any file is replaced atomically, or a binary file object.

        Examples:
            >>> import tempfile
            >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(f"{folder}/lake.jarma")
            ...     jarma.load(f"{folder}/lake.jarma")
            <Fit ARIMA(1,0,1) with mean: loglik -103.25, CONVERGED>
        """
        storage.write(path, self._members, self._stored())

    def __len__(self) -> int:
        return len(self._labels)

    def __getitem__(self, key: Any) -> Self:
        find = self._labels.find
        if self._labels.is_one_key(key):
            return self._take(np.array([find(key)]), True)
        if isinstance(key, slice) or np.asarray(key).dtype == bool:
            rows = np.arange(len(self))[key if isinstance(key, slice) else np.asarray(key)]
        else:
            rows = np.array([find(one) for one in key], int)
        if not len(rows):
            raise IndexError("The selection holds no series.")
        return self._take(rows, self._labels.single and len(rows) == 1)

    def __iter__(self) -> Iterator[Self]:
        return (self._take(np.array([row]), True) for row in range(len(self)))

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()


def concatenated(parts: Sequence[Result]) -> Result:
    """One result for the series of several of a kind."""
    return parts[0]._joined(parts)


def record_of(result: Forecaster) -> Record:
    """What the package's plots and tests read. An ensemble gives its first member's record."""
    return result._record
