"""The result of `fit` and `auto`. It holds the numbers, and delegates the rest."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jarma._backend.arrays import AnyArray
from jarma._core.status import is_converged
from jarma._procedures.joining import joined
from jarma._procedures.record import Record
from jarma._results import export, inference, limits, retrospect
from jarma._results.diagnostics import Diagnostics, diagnose
from jarma._results.forecast import Forecast
from jarma._results.forecaster import Forecaster, record_of
from jarma._results.later import read_future
from jarma._results.prospect import Prospect, prospect
from jarma._results.retrospect import InSample, Interpolation
from jarma._results.summary import summarise, title
from jarma._results.support import Floor
from jarma._results.tables import Report
from jarma.process.params import Params, whole_number


class Fit(Forecaster):
    """A fitted model, or a batch of them. Numbers are NumPy; a batch adds a leading series axis.

    `fit[i]` or `fit[id]` is one series; a slice, a mask or a list of them is a smaller batch.
    Series that have no ids are numbered afresh in it.
    """

    def __init__(self, record: Record) -> None:
        self._members = (record,)

    def _out(self, x: np.ndarray) -> Any:
        """Callers get read-only views, so that no later forecast can change behind their back."""
        view = x.view()
        view.flags.writeable = False
        return self._labels.unbatch(view)

    def _series(self, flat: AnyArray) -> Any:
        return self._labels.series(np.array(flat), self._record.lengths)

    @property
    def params(self) -> Params:
        """The estimates. Where orders differ by series, absent terms are zero."""
        return self._record.model.unpack(self._out(self._record.reported.parameters))

    @property
    def stderr(self) -> Params:
        """Standard errors: zero for what was not estimated, NaN where `status` says why."""
        return self._record.model.unpack(self._out(self._record.reported.stderr))

    @property
    def cov(self) -> np.ndarray:
        """The covariance of the estimates, in the order of `names`."""
        return self._out(self._record.reported.cov)

    @property
    def names(self) -> list[str]:
        """ar1.., ma1.., sar1.., sma1.., mean or drift, regressors, terms, sigma2, and any df."""
        return self._record.names

    @property
    def order(self) -> Any:
        """(p, d, q), as `fit` takes it; an array of a row for each series if `auto` chose."""
        if self._record.orders_differ:
            return self._record.reported.orders[:, :3].astype(int)
        return self._record.model.parts[0].written

    @property
    def seasonal_order(self) -> Any:
        """(P, D, Q, period), in the same form as `order`.

        Several seasons give a list of them, or an array of (series, season, 4).
        """
        record, periods = self._record, self._record.model.periods
        if record.orders_differ:
            orders = record.outcome.orders[:, 3:].reshape(-1, len(periods), 3).astype(int)
            orders = np.insert(orders, 3, periods, 2)
            return orders if len(periods) > 1 else orders[:, 0]
        seasons = [(*season.written, season.period) for season in record.model.parts[1:]]
        return seasons if len(seasons) > 1 else seasons[0]

    @property
    def df(self) -> Any:
        """Degrees of freedom of Student-t noise, or None."""
        last = self._record.reported.parameters[:, -1]
        return self._out(last) if self._record.noise == "t" else None

    @property
    def boxcox(self) -> Any:
        """The Box-Cox power, or None. `params` are on the transformed scale."""
        power = self._record.boxcox.power
        return None if self._record.procedure.boxcox is None else self._out(power)

    @property
    def loglik(self) -> Any:
        """The log-likelihood of all the data, updates included, with every constant."""
        return self._out(self._record.reported.loglik)

    @property
    def aic(self) -> Any:
        """-2 loglik + 2k, where k counts every estimated parameter, sigma2 too."""
        return self._out(self._record.reported.criterion("aic"))

    @property
    def aicc(self) -> Any:
        """-2 loglik + 2kn / (n - k - 1)."""
        return self._out(self._record.reported.criterion("aicc"))

    @property
    def bic(self) -> Any:
        """-2 loglik + k log n."""
        return self._out(self._record.reported.criterion("bic"))

    @property
    def nobs(self) -> Any:
        """Observations in the likelihood: not those that are missing, or that fix the start."""
        return self._out(self._record.reported.nobs)

    @property
    def converged(self) -> Any:
        """True for a local maximum, also one on a boundary."""
        converged = self._out(is_converged(self._record.reported.status))
        return bool(converged) if self._labels.single else converged

    @property
    def iterations(self) -> Any:
        """Steps tried by the local search that won."""
        return self._out(self._record.reported.iterations)

    @property
    def dropped(self) -> Any:
        """Names of the columns left out as zero or collinear; in a batch, a list of lists."""
        names = np.array(self.names)
        lists = [names[row].tolist() for row in self._record.reported.dropped]
        return lists[0] if self._labels.single else lists

    @property
    def fitted(self) -> Any:
        """One-step predictions, shaped like the data; NaN at missing steps and the first d + sD."""
        return self._series(self._record.predictions)

    @property
    def residuals(self) -> Any:
        """The innovations: the data less `fitted`."""
        return self._series(self._record.residuals)

    @property
    def residual_variances(self) -> Any:
        """The variance of each innovation, sigma2 r_(t-1), on the transformed scale if any."""
        return self._series(self._record.innovations.variances)

    @property
    def rescaled_residuals(self) -> Any:
        """Innovations over sqrt(r_(t-1)): white noise of variance sigma2, and R's residuals."""
        return self._series(self._record.innovations.rescaled)

    def _report(self) -> Report:
        if len(self) == 1 and not self._labels.single:  # As from a wide frame with one column.
            return self._take(np.arange(1), True)._report()
        return summarise(self._record, self.diagnostics())

    def to_frame(self, what: str = "coefficients", backend: str | None = None) -> Any:
        """The fit's numbers as a data frame.

        Args:
            what: "coefficients", "residuals", "outliers" or, after `auto`, "candidates".
            backend: "pandas" or "polars"; by default the library that the data came in.

        Returns:
            A frame with a row for each series, step, outlier, or model that was tried.

        Examples:
            >>> fit = jarma.fit(jarma.datasets.lake_huron(), (1, 0, 1))
            >>> fit.to_frame(backend="pandas")["ar1"].round(3).tolist()
            [0.745]
        """
        return export.to_frame(self._record, what, backend)

    def diagnostics(self, lags: int | None = None) -> Diagnostics:
        """Test the rescaled residuals, and check the roots.

        Args:
            lags: Lags of the Ljung-Box test: by default 10 or twice the longest season, and at
                most n / 5.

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
        found = diagnose(self._record, lags)
        return jax.tree.map(self._labels.unbatch, found)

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
        return export.review(self._record, alpha, backend)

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
        ends = inference.confidence_intervals(self._record, level, method, at)
        if as_frame:
            return export.intervals(self._record, at, ends)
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
        return jax.tree.map(self._out, inference.profile(self._record, name, values))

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
        return retrospect.interpolate(self._record)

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
        return retrospect.in_sample(self._record, steps, level)

    def forecast(
        self,
        horizon: int,
        exog: Any = None,
        level: float | Sequence[float] | None = (80, 95),
        *,
        quantiles: float | Sequence[float] | None = None,
        point: str = "median",
        floor: bool | float = False,
        parameter_uncertainty: bool = False,
        small_sample: bool | None = None,
    ) -> Forecast:
        """Forecast the steps after the last one given, with exact finite-sample variances.

        Intervals take the parameters as known. They are widened for outliers to come and, with a
        warning, where the data say little about a regressor's effect or about the noise.

        Args:
            horizon: How many steps.
            exog: The regressors at those steps; matched by name and date where they have them.
            level: Coverage of the intervals, in percent.
            quantiles: Probabilities, such as [0.1, 0.5, 0.9], whose quantiles `.quantiles` holds.
            point: After Box-Cox, whether `.mean` holds the "median" or the "mean".
            floor: A lower bound, or True for zero where the data were never negative. Counts then
                get whole quantiles. The mean stays, and the median may fall below it.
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
        future = read_future(self._record, horizon, exog)
        ahead = prospect(self._record, future, parameter_uncertainty)
        if small_sample is not None:
            ahead = replace(ahead, small_sample=small_sample)
        return self._forecast(self._combined([ahead], floor), level, point, quantiles)

    def components(self, horizon: int = 0, exog: Any = None, backend: str | None = None) -> Any:
        """Split the one-step predictions, and any forecasts, into their parts.

        Args:
            horizon: How many steps of forecasts to add after the data.
            exog: The regressors at those steps, as in `forecast`.
            backend: "pandas" or "polars"; by default the library that the data came in.

        Returns:
            A long frame of the data, the prediction `mean`, and its parts: `arima`, which includes
            any mean or drift, each regressor and each term. After Box-Cox the parts add up to the
            transformed prediction.

        Examples:
            >>> fit = jarma.fit(jarma.datasets.sunspots(), (2, 0, 0), seasons={11: 1})
            >>> fit.components(5, backend="pandas").columns.tolist()
            ['unique_id', 'ds', 'y', 'mean', 'arima', 'season_11']
        """
        panel, mean, parts = retrospect.components_of(self._record, horizon, exog)
        return retrospect.step_frame(self._labels, panel, {"mean": mean} | parts, backend)

    def _status(self) -> np.ndarray:
        return self._record.outcome.status.copy()

    def _combined(self, prospects: Sequence[Prospect], floor: Floor | None = None) -> Prospect:
        return prospects[0].above(self._floor_or(floor))

    def _with(self, members: Sequence[Record], rows: np.ndarray | slice) -> "Fit":
        return Fit(members[0])

    def _joined(self, parts: Sequence["Fit"]) -> "Fit":
        return Fit(joined(list(map(record_of, parts))))

    def __repr__(self) -> str:
        if self._labels.single:
            return f"<Fit {title(self._record)}: loglik {self.loglik:.2f}, {self.status.name}>"
        return f"<Fit {title(self._record)}: {len(self)} series, {self.converged.sum()} converged>"
