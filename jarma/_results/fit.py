"""The result of `fit` and `auto`. It holds the numbers, and delegates the rest."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import jax
import numpy as np

from jarma._batching.schedule import Workers
from jarma._core.panel import Panel, join_panels
from jarma._core.status import Status, is_converged
from jarma._data.continuation import Past, read_continuation, usable
from jarma._data.regressors import read_future
from jarma._data.seasons import warn_of_clock_change
from jarma._estimation.options import one_of
from jarma._procedures.outcome import Outcome
from jarma._results import export, inference, limits, storage
from jarma._results.backtest import Backtest, run_backtest
from jarma._results.diagnostics import Diagnostics, diagnose
from jarma._results.forecast import Forecast, make_forecast, sample_paths
from jarma._results.history import History
from jarma._results.record import Record
from jarma._results.retrospect import InSample, Interpolation, in_sample, interpolate
from jarma._results.summary import summarise, title
from jarma._results.tables import Report
from jarma.process.params import Params, whole_number


class Fit:
    """A fitted model, or a batch of them. Numbers are NumPy; a batch adds a leading series axis.

    `fit[i]` or `fit[id]` is one series; a slice, a mask or a list of them is a smaller batch.
    Series that have no ids are numbered afresh in it.
    """

    def __init__(self, record: Record, history: History) -> None:
        self._record, self._history = record, history
        self._objective = record.procedure.objective
        self._mixed = record.orders_differ

    @cached_property
    def _outcome(self) -> Outcome:
        outcome, updates = self._record.outcome, self._history.updates
        loglik, nobs = (
            sum((getattr(u, k) for u in updates), getattr(outcome, k)) for k in ("loglik", "nobs")
        )
        if self._record.procedure.boxcox is not None:
            outcome = outcome._replace(
                parameters=outcome.parameters + outcome.mean_shift(self._objective.model)
            )
        return outcome._replace(loglik=loglik, nobs=nobs)

    def _out(self, x: np.ndarray) -> Any:
        """Callers get read-only views, so that no later forecast can change behind their back."""
        view = x.view()
        view.flags.writeable = False
        return self._record.labels.unbatch(view)

    def _series(self, flat: Any) -> Any:
        return self._record.labels.series(np.array(flat), self._history.lengths)

    @property
    def params(self) -> Params:
        """The estimates. Where orders differ by series, absent terms are zero."""
        return self._objective.model.unpack(self._out(self._outcome.parameters))

    @property
    def stderr(self) -> Params:
        """Standard errors: zero for what was not estimated, NaN where `status` says why."""
        return self._objective.model.unpack(self._out(self._outcome.stderr))

    @property
    def cov(self) -> np.ndarray:
        """The covariance of the estimates, in the order of `names`."""
        return self._out(self._outcome.cov)

    @property
    def names(self) -> list[str]:
        """ar1.., ma1.., sar1.., sma1.., mean or drift, the regressors, sigma2, and any df."""
        return self._record.names

    @property
    def ids(self) -> np.ndarray | None:
        """The ids of the series, in order, if the data had any."""
        return None if self._record.labels.ids is None else self._record.labels.ids.copy()

    @property
    def order(self) -> Any:
        """(p, d, q); an array with a row for each series if `auto` chose them."""
        return (
            self._outcome.orders[:, :3].astype(int)
            if self._mixed
            else self._objective.model.orders[:3]
        )

    @property
    def seasonal_order(self) -> Any:
        """(P, D, Q, period), in the same form as `order`."""
        model = self._objective.model
        if self._mixed:
            return np.pad(
                self._outcome.orders[:, 3:].astype(int),
                ((0, 0), (0, 1)),
                constant_values=model.period,
            )
        return (*model.orders[3:], model.period)

    @property
    def df(self) -> Any:
        """Degrees of freedom of Student-t noise, or None."""
        return self._out(self._outcome.parameters[:, -1]) if self._objective.noise == "t" else None

    @property
    def boxcox(self) -> Any:
        """The Box-Cox power, or None. `params` are on the transformed scale."""
        return None if self._record.procedure.boxcox is None else self._out(self._outcome.power)

    @property
    def loglik(self) -> Any:
        """The log-likelihood of all the data, updates included, with every constant."""
        return self._out(self._outcome.loglik)

    @property
    def aic(self) -> Any:
        """-2 loglik + 2k, where k counts every estimated parameter, sigma2 too."""
        return self._out(self._outcome.criterion("aic"))

    @property
    def aicc(self) -> Any:
        """-2 loglik + 2kn / (n - k - 1)."""
        return self._out(self._outcome.criterion("aicc"))

    @property
    def bic(self) -> Any:
        """-2 loglik + k log n."""
        return self._out(self._outcome.criterion("bic"))

    @property
    def nobs(self) -> Any:
        """Observations in the likelihood: not those that are missing, or that fix the start."""
        return self._out(self._outcome.nobs)

    @property
    def status(self) -> Any:
        """A `Status`, or an array of its integer values."""
        status = self._out(self._outcome.status)
        return Status(status) if self._record.labels.single else status

    @property
    def converged(self) -> Any:
        """True for a local maximum, also one on a boundary."""
        converged = self._out(is_converged(self._outcome.status))
        return bool(converged) if self._record.labels.single else converged

    @property
    def iterations(self) -> Any:
        """Steps tried by the local search that won."""
        return self._out(self._outcome.iterations)

    @property
    def dropped(self) -> Any:
        """Names of the columns left out as zero or collinear; in a batch, a list of lists."""
        names = np.array(self.names)
        lists = [names[row].tolist() for row in self._outcome.dropped]
        return lists[0] if self._record.labels.single else lists

    @property
    def fitted(self) -> Any:
        """One-step predictions, shaped like the data; NaN at missing steps and the first d + sD."""
        return self._series(self._history.predictions)

    @property
    def residuals(self) -> Any:
        """The innovations: the data less `fitted`."""
        return self._series(self._history.residuals)

    @property
    def residual_variances(self) -> Any:
        """The variance of each innovation, sigma2 r_(t-1), on the transformed scale if any."""
        return self._series(self._history.innovations.variances)

    @property
    def rescaled_residuals(self) -> Any:
        """Innovations over sqrt(r_(t-1)): white noise of variance sigma2, and R's residuals."""
        return self._series(self._history.innovations.rescaled)

    def summary(self) -> str:
        """Estimates, fit and residual tests of one series, or an overview of a batch.

        Returns:
            Text, which shows as HTML in a notebook.

        Examples:
            >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
            >>> fit.summary().splitlines()[0]
            'ARIMA(1,0,1) with mean, by exact maximum likelihood'
        """
        return self._report()

    def _report(self) -> Report:
        panel, checks = self._history.panel, self.diagnostics()
        return summarise(title(self), self._record, self._outcome, panel, checks)

    def to_frame(self, what: str = "coefficients", backend: str | None = None) -> Any:
        """The fit's numbers as a data frame.

        Args:
            what: "coefficients", "residuals" or, for a fit from `auto`, "candidates".
            backend: "pandas" or "polars"; by default the library that the data came in.

        Returns:
            A frame with a row for each series, each step, or each model that was tried.

        Examples:
            >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
            >>> fit.to_frame(backend="pandas")["ar1"].round(3).tolist()
            [0.745]
        """
        return export.to_frame(self._record, self._outcome, self._history, what, backend)

    def diagnostics(self, lags: int | None = None) -> Diagnostics:
        """Test the rescaled residuals, and check the roots.

        Args:
            lags: Lags of the Ljung-Box test: by default 10 or two seasons, and at most n / 5.

        Returns:
            The tests `.ljung_box`, `.normality` and `.variance`, and the flags `.near_unit_root`
            and `.near_cancelling`.

        Examples:
            >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
            >>> bool(fit.diagnostics().ljung_box.pvalue > 0.05)
            True
        """
        if lags is not None:
            lags = limits.at_most(limits.LAGS, whole_number(lags, "lags", 1), "lags")
        found = diagnose(self._history, self._outcome, lags)
        return jax.tree.map(self._record.labels.unbatch, found)

    def review(self, alpha: float = 0.01, backend: str | None = None) -> Any:
        """List the series that need a look.

        Args:
            alpha: The level of the residual tests.
            backend: "pandas" or "polars"; by default the library that the data came in.

        Returns:
            A frame of those series, with their `status` and the `reasons`.

        Examples:
            >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
            >>> len(fit.review())
            0
        """
        return export.review(self._record, self._outcome, self._history, alpha, backend)

    def conf_int(
        self,
        level: float = 95,
        method: str = "wald",
        names: str | Sequence[str] | None = None,
        *,
        as_frame: bool = False,
    ) -> Any:
        """Confidence intervals for the parameters.

        A profile interval stops at the boundary of the parameter space, so it stays valid there.

        Args:
            level: Coverage of the intervals, in percent.
            method: "wald", or "profile" for the profile likelihood.
            names: One parameter or several; by default all.
            as_frame: Whether to return a frame, with a row for each series and parameter.

        Returns:
            A (parameter, 2) array of lower and upper ends, or that frame.

        Examples:
            >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
            >>> fit.conf_int(names="ar1").round(2).tolist()
            [[0.59, 0.9]]
        """
        at = inference.positions(names, self.names)
        ends = inference.confidence_intervals(self._record, self._history, level, method, at)
        if as_frame:
            return export.intervals(self._record, self._outcome, at, ends)
        return self._out(ends)

    def profile(self, name: str, values: Any = None) -> inference.Profile:
        """The greatest log-likelihood with one parameter held at each of some values.

        Args:
            name: The parameter, one of `names`.
            values: Where to hold it; by default up to four standard errors each way.

        Returns:
            `.values` and the `.loglik` at each.

        Examples:
            >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
            >>> fit.profile("ma1", [0.0]).loglik.round(1).tolist()
            [-106.6]
        """
        return jax.tree.map(self._out, inference.profile(self._record, self._history, name, values))

    def interpolate(self) -> Interpolation:
        """Estimate every step from all the data, before and after it.

        Returns:
            `.mean` and `.stderr`, shaped like the data, and `.to_frame()`. An observed step has
            its own value, and no error.

        Examples:
            >>> y = jarma.datasets.lake_huron()
            >>> y[50] = np.nan
            >>> round(float(jarma.fit(y, (1, 0, 1)).interpolate().mean[50]))
            577
        """
        return interpolate(self._history, self._record.labels)

    def in_sample(
        self, steps: int = 1, level: float | Sequence[float] | None = (80, 95)
    ) -> InSample:
        """Predict each step of the data from the values up to `steps` steps before it.

        Args:
            steps: How far back the predictions are made.
            level: Coverage of the intervals, in percent.

        Returns:
            `.mean`, `.stderr`, `.lower` and `.upper`, aligned with the data, and `.to_frame()`.

        Examples:
            >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
            >>> fit.in_sample(3, level=95).lower.shape
            (98,)
        """
        steps = limits.at_most(limits.HORIZON, whole_number(steps, "steps", 1), "steps")
        outcome, small_sample = self._record.outcome, self._record.search is not None
        return in_sample(self._history, outcome, self._record.labels, steps, level, small_sample)

    def _future(self, horizon: int, exog: Any) -> np.ndarray:
        horizon = limits.at_most(limits.HORIZON, whole_number(horizon, "horizon", 1), "horizon")
        remedy = "Forecast a part of the batch at a time."
        limits.at_most(limits.NUMBERS, len(self) * horizon, "series x horizon", remedy)
        labels, model, history = self._record.labels, self._objective.model, self._history
        last = history.base.lengths - 1
        steps = history.lengths + horizon - last
        warn_of_clock_change(labels, model.period, last, steps, "the steps after the fitted data")
        return read_future(exog, labels, model.regressors, history.lengths, horizon)

    def forecast(
        self,
        horizon: int,
        exog: Any = None,
        level: float | Sequence[float] | None = (80, 95),
        *,
        point: str = "median",
        parameter_uncertainty: bool = False,
        small_sample: bool | None = None,
    ) -> Forecast:
        """Forecast the steps after the last one given, with exact finite-sample variances.

        Args:
            horizon: How many steps.
            exog: The regressors at those steps; matched by name and date where they have them.
            level: Coverage of the intervals, in percent.
            point: After Box-Cox, whether `.mean` holds the "median" or the "mean".
            parameter_uncertainty: Add the variance due to the estimates, by the delta method.
            small_sample: Widen intervals for an estimated sigma2, with its unbiased estimate and
                Student's t. By default on with `parameter_uncertainty` and for `auto`.

        Returns:
            A `Forecast`.

        Examples:
            >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
            >>> fit.forecast(2).mean.round(1).tolist()
            [579.7, 579.6]
        """
        if small_sample is None:
            small_sample = parameter_uncertainty or self._record.search is not None
        record, future = self._record, self._future(horizon, exog)
        point = one_of(point, ("median", "mean"), "point")
        return make_forecast(
            self._history,
            record.outcome,
            record.labels,
            future,
            level,
            point,
            parameter_uncertainty,
            small_sample,
        )

    def simulate(
        self,
        horizon: int,
        paths: int = 1000,
        exog: Any = None,
        *,
        bootstrap: bool = False,
        seed: Any = None,
    ) -> np.ndarray:
        """Draw paths of the future, given the data and the estimates.

        Args:
            horizon: How many steps.
            paths: How many paths for each series.
            exog: The regressors over the horizon, as in `forecast`.
            bootstrap: Resample the residuals, in place of drawing the fitted noise.
            seed: Anything that `numpy.random.default_rng` takes.

        Returns:
            A (path, horizon) array in the data's units.

        Examples:
            >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
            >>> fit.simulate(5, paths=100, seed=0).shape
            (100, 5)
        """
        paths, remedy = whole_number(paths, "paths", 1), "Draw fewer at a time, with other seeds."
        draws = paths * limits.at_most(
            limits.HORIZON, whole_number(horizon, "horizon", 1), "horizon"
        )
        limits.at_most(limits.NUMBERS // 5, draws, "paths x horizon", remedy)
        limits.at_most(limits.NUMBERS, len(self) * draws, "series x paths x horizon", remedy)
        future, rng = self._future(horizon, exog), np.random.default_rng(seed)
        drawn = sample_paths(self._history, self._outcome, future, paths, bootstrap, rng)
        return self._record.labels.unbatch(drawn)

    def update(self, new: Any, exog: Any = None, *, refit: bool = False) -> "Fit":
        """Add new observations. By default the parameters stay, and only these are filtered.

        Args:
            new: The new values, in any form that the data could have. They may repeat old values,
                as a refreshed file does, but not change them.
            exog: The regressors at the new steps.
            refit: Estimate the same model again on all the data, starting from the current
                estimates.

        Returns:
            A new `Fit`; this one is unchanged.

        Examples:
            >>> y = jarma.datasets.lake_huron()
            >>> int(jarma.fit(y[:90], (1, 0, 1)).update(y[90:]).nobs)
            98
        """
        record, history = self._record, self._history
        regressors = self._objective.model.regressors
        past = Past(record.labels, regressors, history.lengths, lambda: history.panel)
        panel = read_continuation(new, exog, past)
        panel = usable(panel, record.labels, positive=self.boxcox is not None)
        if not refit:
            return Fit(record, history.extended(panel))
        panel = join_panels([history.panel, panel])
        record = record.refitted(panel, history.workers)
        record.announce(panel)
        return assemble(record, [panel], history.workers)

    def backtest(
        self,
        horizon: int,
        origins: int = 5,
        step: int | None = None,
        level: float | Sequence[float] | None = (80, 95),
        *,
        period: int | None = None,
    ) -> Backtest:
        """Repeat the whole fit at earlier origins, and score its forecasts against what came next.

        Args:
            horizon: Steps to forecast. The last origin is this far before the end of each series.
            origins: How many origins.
            step: The distance between origins; by default `horizon`.
            level: Coverage of the intervals, in percent.
            period: The lag of the naive forecast that scales MASE; by default the model's period.

        Returns:
            The scores `.mase`, `.rmse`, `.mae` and `.coverage`, and the forecasts behind them.

        Examples:
            >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
            >>> fit.backtest(4, origins=3).mean.shape
            (3, 4)
        """
        record = self._record
        horizon = limits.at_most(limits.HORIZON, whole_number(horizon, "horizon", 1), "horizon")
        season = (
            max((record.search or record.procedure).model.period, 1) if period is None else period
        )
        spacing = (
            limits.at_most(limits.ORIGINS, whole_number(origins, "origins", 1), "origins"),
            whole_number(horizon if step is None else step, "step", 1),
        )
        return run_backtest(
            record,
            self._history.panel,
            horizon,
            *spacing,
            level,
            whole_number(season, "period", 1),
            self._history.workers,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to one file, atomically. `jarma.load` reads it.

        Args:
            path: The file. One that exists is replaced.

        Examples:
            >>> import tempfile
            >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(f"{folder}/lake.jarma")
            ...     jarma.load(f"{folder}/lake.jarma")
            <Fit ARIMA(1,0,1) with mean: loglik -103.25, CONVERGED>
        """
        storage.write(path, self._record, self._panels())

    def _panels(self) -> list[Panel]:
        return [self._history.base, *(update.panel for update in self._history.updates)]

    def __reduce__(self) -> tuple[Any, ...]:
        return assemble, (self._record.portable(), [replace(panel) for panel in self._panels()])

    def __len__(self) -> int:
        return len(self._record.labels)

    def _take(self, rows: np.ndarray, single: bool) -> "Fit":
        panels = [panel.select(rows) for panel in self._panels()]
        return assemble(self._record.take(rows, single), panels, self._history.workers)

    def __getitem__(self, key: Any) -> "Fit":
        find = self._record.labels.find
        if self._record.labels.is_one_key(key):
            return self._take(np.array([find(key)]), True)
        if isinstance(key, slice) or np.asarray(key).dtype == bool:
            rows = np.arange(len(self))[key if isinstance(key, slice) else np.asarray(key)]
        else:
            rows = np.array([find(one) for one in key], int)
        if not len(rows):
            raise IndexError("The selection holds no series.")
        return self._take(rows, self._record.labels.single and len(rows) == 1)

    def __iter__(self) -> Iterator["Fit"]:
        return (self._take(np.array([row]), True) for row in range(len(self)))

    def __repr__(self) -> str:
        if self._record.labels.single:
            return f"<Fit {title(self)}: loglik {self.loglik:.2f}, {self.status.name}>"
        return f"<Fit {title(self)}: {len(self)} series, {self.converged.sum()} converged>"

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()


def assemble(record: Record, panels: list[Panel], workers: Workers | None = None) -> Fit:
    """A fit from its record, the data that were fitted, and those of each update."""
    outcome, base = record.outcome, panels[0]
    history = History(
        outcome.fitted(record.procedure.objective),
        outcome.boxcox,
        workers or Workers.of(),
        base,
        base.lengths,
    )
    return Fit(record, reduce(History.extended, panels[1:], history))


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a file written by `Fit.save`. It runs no code from the file.

    Args:
        path: The file.

    Returns:
        The `Fit`, with its data and updates.

    Examples:
        >>> import tempfile
        >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/lake.jarma")
        ...     jarma.load(f"{folder}/lake.jarma")
        <Fit ARIMA(1,0,1) with mean: loglik -103.25, CONVERGED>
    """
    return assemble(*storage.read(path))
