"""The result of `ensemble` and `combine`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from jarma._core.status import Status
from jarma._ensemble.mixture import Mixture
from jarma._ensemble.pool import members_beside
from jarma._ensemble.spread import rescaled, spread_factors
from jarma._ensemble.weights import log_weights, normalised
from jarma._estimation.options import one_of
from jarma._procedures.joining import joined, unfitted, unlike
from jarma._procedures.record import Record
from jarma._results import export
from jarma._results.dependence import Pool
from jarma._results.fit import Fit
from jarma._results.forecast import Forecast, forecast_from
from jarma._results.forecaster import Forecaster, record_of
from jarma._results.notices import warn_of
from jarma._results.prospect import Prospect, prospect
from jarma._results.summary import data_line, title
from jarma._results.support import Floor
from jarma._results.tables import Report, TextTable


class Ensemble(Forecaster):
    """Several fits of the same series, which forecast as one weighted mixture.

    It is indexed, iterated, simulated, updated, backtested and saved as a `Fit` is.
    """

    def __init__(
        self,
        members: Sequence[Record],
        names: Sequence[str],
        log_weights: np.ndarray,
        pooled: bool,
        given: np.ndarray | None = None,
        floor: Floor = False,
        longer: tuple[int, ...] = (),
        spreads: np.ndarray | None = None,
    ) -> None:
        self._members, self._names, self._log_weights = tuple(members), tuple(names), log_weights
        self._pooled = pooled  # The members of `jarma.ensemble` all follow from the first.
        self._given = given  # The caller's (series, member) weights, if any.
        self._floor = floor
        self._longer = longer  # The periods of the pool's second seasonal factors.
        self._spreads = spreads  # (series, member). Only a pool has them, and none of format 3.

    @property
    def members(self) -> dict[str, Fit]:
        """Each member's fit, by name. Where one takes no part, its weight is zero."""
        return dict(zip(self._names, map(Fit, self._members), strict=True))

    @property
    def weights(self) -> np.ndarray:
        """(series, member), in the order of `members`. They sum to 1, or to 0 if all failed."""
        return self._labels.unbatch(normalised(self._log_weights))

    @property
    def fitted(self) -> Any:
        """One-step predictions, shaped like the data: the weighted mean of the members' own."""
        return self._labels.series(self._predictions(), self._record.lengths)

    @property
    def residuals(self) -> Any:
        """The data less `fitted`."""
        errors = self._record.panel.values - self._predictions()
        return self._labels.series(errors, self._record.lengths)

    def _predictions(self) -> np.ndarray:
        return self._pool.average([member.predictions for member in self._members])

    def review(self, alpha: float = 0.01, backend: str | None = None) -> Any:
        """List the series that need a look: by their status, or by tests of the ensemble's errors.

        Args:
            alpha: The level of the residual tests.
            backend: "pandas" or "polars"; by default the library that the data came in.

        Returns:
            A frame of those series, with their `status` and the `reasons`.

        Examples:
            >>> list(jarma.ensemble(jarma.datasets.lake_huron()).review(backend="pandas"))
            ['unique_id', 'status', 'reasons']
        """
        return export.review_pool(self._pool, self._status(), alpha, backend)

    def forecast(
        self,
        horizon: int,
        exog: Any = None,
        level: float | Sequence[float] | None = (80, 95),
        *,
        quantiles: float | Sequence[float] | None = None,
        point: str = "median",
        floor: bool | float | None = None,
    ) -> Forecast:
        """Forecast from the mixture of the members' predictive distributions.

        Args:
            horizon: How many steps.
            exog: The regressors at those steps; matched by name and date where they have them.
            level: Coverage of the intervals, in percent.
            quantiles: Probabilities, such as [0.1, 0.5, 0.9], whose quantiles `.quantiles` holds.
            point: Whether `.mean` holds the mixture's "median" or its "mean". Means add up over
                series and steps, but medians are closer to the data.
            floor: A lower bound, or False for none; by default the ensemble's own.

        Returns:
            A `Forecast`. Its bounds are the mixture's quantiles.

        Examples:
            >>> pool = jarma.ensemble(jarma.datasets.lake_huron())
            >>> pool.forecast(2).mean.round().tolist()
            [580.0, 580.0]
        """
        ahead = self._combined(self._prospects(horizon, exog), floor)
        return self._forecast(ahead, level, point, quantiles)

    def member_forecasts(
        self, horizon: int, exog: Any = None, level: float | Sequence[float] | None = (80, 95)
    ) -> dict[str, Forecast]:
        """What each member would forecast alone.

        Args:
            horizon: How many steps.
            exog: The regressors at those steps, as in `forecast`.
            level: Coverage of the intervals, in percent.

        Returns:
            A `Forecast` for each name in `members`; NaN for a series that it was not fitted to.

        Examples:
            >>> pool = jarma.ensemble(jarma.datasets.lake_huron())
            >>> pool.member_forecasts(3)["auto"].mean.shape
            (3,)
        """
        found = {}
        for name, ahead in zip(
            self._names, self._rescaled(self._prospects(horizon, exog)), strict=True
        ):
            warn_of(self._labels, ahead.doubts)
            ahead = replace(ahead, small_sample=ahead.small_sample or self._pooled)
            found[name] = forecast_from(ahead.record, ahead.above(self._floor), level)
        return found

    def to_frame(self, what: str = "weights", backend: str | None = None) -> Any:
        """The weights, or the outliers, as a data frame.

        Args:
            what: "weights", or "outliers" for those of the first member that sought any.
            backend: "pandas" or "polars"; by default the library that the data came in.

        Returns:
            A frame with the `member` and `weight` of each series and member that takes part, or a
            row for each outlier.

        Examples:
            >>> frame = jarma.ensemble(jarma.datasets.lake_huron()).to_frame(backend="pandas")
            >>> frame.columns.tolist()
            ['unique_id', 'member', 'weight']
        """
        if one_of(what, ("weights", "outliers"), "what") == "outliers":
            return export.outliers(
                max(self._members, key=lambda r: r.outliers is not None), backend
            )
        weights, names = normalised(self._log_weights), np.array(self._names, object)
        rows, members = np.nonzero(weights)
        data = {"member": names[members], "weight": weights[rows, members]}
        return self._labels.frame(rows, data, backend=backend)

    def _report(self) -> Report:
        heading, data = f"Ensemble of {len(self._names)} members", data_line(self._record)
        columns = zip(self._names, self._members, normalised(self._log_weights).T, strict=True)
        if len(self) > 1:
            counts = [[name, np.count_nonzero(w), w.mean()] for name, _, w in columns]
            table = TextTable(["Member", "series", "mean weight"], counts)
            return Report.of([f"{len(self)} series: {heading}\n{data}", table])
        rows = []
        for name, member, w in columns:
            own = member.take(np.arange(1), True)
            label = name if "ARIMA" in name else f"{name}: {title(own)}"
            rows.append([label, w[0], Status(own.outcome.status[0]).name])
        return Report.of([f"{heading}\n{data}", TextTable(["Member", "weight", "status"], rows)])

    @property
    def _leaders(self) -> tuple[Record, ...]:
        return self._members[:1] if self._pooled else self._members

    @property
    def _pool(self) -> Pool:
        return Pool(self._members, normalised(self._log_weights))

    def _status(self) -> np.ndarray:
        each = np.stack([member.outcome.status for member in self._members], 1)
        return each[np.arange(len(each)), self._log_weights.argmax(1)]

    def _announced(self) -> "Ensemble":
        """The caller's own fits have given their warnings, so only a series with none is news."""
        served = np.isfinite(self._log_weights).any(1).all()
        return self if served and not self._pooled else super()._announced()

    def _stored(self) -> dict[str, Any]:
        fields = "names", "log_weights", "pooled", "given", "floor", "longer", "spreads"
        return {k: getattr(self, f"_{k}") for k in fields}

    def _with(self, members: Sequence[Record], rows: np.ndarray | slice) -> "Ensemble":
        logs = self._log_weights[rows].copy()
        for j, member in enumerate(members):
            if member.updates:
                logs[member.boxcox.excludes(member.updates[-1].extremes[0]), j] = -np.inf
        given, spreads = (None if x is None else x[rows] for x in (self._given, self._spreads))
        changes: dict[str, Any] = {"log_weights": logs, "given": given, "spreads": spreads}
        return Ensemble(members, **self._stored() | changes)

    def _estimated(self, members: Sequence[Record], rows: np.ndarray | slice) -> "Ensemble":
        if self._pooled:
            return pooled_with(members[0], self._names[0], self._longer, self._floor)
        given = None if self._given is None else self._given[rows]
        return _weighted(dict(zip(self._names, members, strict=True)), given)

    def _joined(self, parts: Sequence["Ensemble"]) -> "Ensemble":
        """A pool has only the members that suit some of its series, so the parts' may differ."""
        first, *others = stored = [part._stored() for part in parts]
        for key in ("pooled", "floor") if self._pooled else ("pooled", "floor", "names"):
            if any(other[key] != first[key] for other in others):
                raise unlike({"names": "their members", "pooled": "their members"}.get(key, key))
        if any(other["names"][0] != first["names"][0] for other in others):
            raise unlike("search")
        if any((other["given"] is None) != (self._given is None) for other in others):
            raise unlike("whether their weights were given")
        named = [{name: record_of(fit) for name, fit in part.members.items()} for part in parts]
        models = {name: member for own in named for name, member in own.items()}
        members = [
            joined([own.get(name) or unfitted(model, next(iter(own.values()))) for own in named])
            for name, model in models.items()
        ]
        logs = [np.full((len(part), len(models)), -np.inf) for part in parts]
        spreads = [np.ones(wider.shape) for wider in logs]
        for own, wider, spread in zip(stored, logs, spreads, strict=True):
            at = list(map(list(models).index, own["names"]))
            wider[:, at] = own["log_weights"]
            spread[:, at] = 1 if own["spreads"] is None else own["spreads"]
        given = None if self._given is None else np.concatenate([own["given"] for own in stored])
        first.update(names=list(models), log_weights=np.concatenate(logs), given=given)
        first["longer"] = tuple(sorted({period for own in stored for period in own["longer"]}))
        if any(own["spreads"] is not None for own in stored):
            first["spreads"] = np.concatenate(spreads)
        return Ensemble(members, **first)

    def _check_alike(self) -> None:
        super()._check_alike()
        if self._given is not None and np.ptp(self._given, 0).any():
            raise ValueError(
                "The weights were given by series, so a new one has none. Combine the fits of the "
                "new series apart, and join the ensembles with jarma.concat."
            )

    def _prospect(self, member: Record, future: np.ndarray) -> Prospect:
        return prospect(member, future, regression_uncertainty=self._spreads is not None)

    def _rescaled(self, prospects: Sequence[Prospect]) -> Sequence[Prospect]:
        if self._spreads is None:
            return prospects
        return list(map(rescaled, prospects, self._spreads.T))

    def _combined(self, prospects: Sequence[Prospect], floor: Floor | None = None) -> Mixture:
        members = [
            ahead.as_normal(ahead.small_sample or self._pooled).above(self._floor_or(floor))
            for ahead in self._rescaled(prospects)
        ]
        mixture = Mixture(members, normalised(self._log_weights), members[0].support)
        if not self._pooled:
            return mixture
        panel, cutoffs = self._record.panel, np.min([one.cutoffs for one in members], 0)
        largest = panel.before(np.fmax, panel.values, cutoffs)
        return mixture.curbed(np.repeat(largest, members[0].mean.size // cutoffs.size, 1))

    def __getattr__(self, name: str) -> NoReturn:
        of_fits = not name.startswith("_") and hasattr(Fit, name)
        remedy = f" It belongs to one model, so use .members[name].{name}." * of_fits
        raise AttributeError(f"An Ensemble has no {name!r}.{remedy}")

    def __repr__(self) -> str:
        subject = "" if self._labels.single else f": {len(self)} series"
        return f"<Ensemble of {len(self._names)} members{subject}>"


def _weighted(members: Mapping[str, Record], given: np.ndarray | None) -> Ensemble:
    """With the `given` weights, or else by how well each member fits each series."""
    records = list(members.values())
    return Ensemble(records, list(members), log_weights(records, given), False, given)


def combined(members: Mapping[str, Record], given: np.ndarray | None) -> Ensemble:
    """The ensemble of `jarma.combine`."""
    return _weighted(members, given)._announced()


def pooled_with(chosen: Record, name: str, longer: tuple[int, ...], floor: Floor) -> Ensemble:
    """The pool of `jarma.ensemble`, for the data of its first member."""
    members = {name: chosen} | members_beside(chosen, name, longer)
    records = list(members.values())
    logs = log_weights(records, stationary=np.equal(chosen.outcome.differences.sum(1), 0))
    factors = spread_factors(Pool(records, normalised(logs)))
    return Ensemble(records, list(members), logs, True, None, floor, longer, factors)
