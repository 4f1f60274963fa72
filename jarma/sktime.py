"""jarma as a forecaster of sktime (the `sktime` extra). A panel is fitted in one batch."""

from typing import Any, ClassVar

import numpy as np

from jarma._api.auto import auto
from jarma._api.ensemble import ensemble
from jarma._api.fit import fit

try:
    import pandas as pd
    from sktime.forecasting.base import BaseForecaster
except ImportError as error:
    raise ImportError("jarma.sktime needs sktime: pip install sktime") from error

__all__ = ["Forecaster"]

_ID, _TIME, _VALUE = "sktime_instance", "sktime_time", "sktime_value"
_FRAMES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]


class Forecaster(BaseForecaster):  # type: ignore[misc]
    """An sktime forecaster that calls `jarma.fit`, `jarma.auto` or `jarma.ensemble`.

    It forecasts after the cutoff only. Regressors need a row for every step up to the last one.
    `update` accepts revised values and new instances.

    Args:
        order: (p, d, q); `None` to choose an order for each series; or "ensemble".
        seasonal_order: (P, D, Q, period), with an `order` of numbers.
        period: The length of a season, without one.
        options: Further arguments of the function that `order` says to call.

    Attributes:
        fit_: The `Fit` or `Ensemble`. Its ids are the instances, as text.

    Examples:
        >>> import jarma
        >>> import pandas as pd
        >>> y = pd.Series(jarma.datasets.lake_huron())
        >>> jarma.sktime.Forecaster((1, 0, 1)).fit(y).predict([1, 2]).round(1).tolist()
        [579.7, 579.6]
    """

    _tags: ClassVar[dict[str, Any]] = {
        "authors": "jarma",
        "maintainers": "jarma",
        "y_inner_mtype": _FRAMES,
        "X_inner_mtype": _FRAMES,
        "requires-fh-in-fit": False,
        "capability:insample": False,
        "capability:pred_int": True,
        "capability:pred_int:insample": False,
        "capability:missing_values": True,
        "capability:non_contiguous_X": False,
        "capability:update": True,
    }

    def __init__(
        self,
        order: Any = None,
        seasonal_order: Any = None,
        period: Any = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.order, self.seasonal_order = order, seasonal_order
        self.period, self.options = period, options
        super().__init__()

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Any) -> "Forecaster":
        if isinstance(self.order, str) and self.order != "ensemble":
            raise ValueError(f"order must be (p, d, q), None or 'ensemble', not {self.order!r}.")
        function = ensemble if isinstance(self.order, str) else auto if self.order is None else fit
        given = {"seasonal_order": self.seasonal_order, "period": self.period}
        given["order"] = self.order if function is fit else None
        given["freq"] = 1 if y.index.get_level_values(-1).dtype.kind in "iu" else None
        arguments = {name: value for name, value in given.items() if value is not None}
        arguments |= {"id_col": _ID, "time_col": _TIME, "value_col": _VALUE} | (self.options or {})
        self._instances, self._end = dict[str, Any](), None
        self._template, self._has_regressors = y.iloc[:0], X is not None
        self.fit_ = function(self._rows(y), exog=self._exog(X), **arguments)  # type: ignore[operator]
        return self

    def _update(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> "Forecaster":
        self.fit_ = self.fit_.update(
            self._rows(y), self._exog(X), refit=update_params, new_series=True, revisions=True
        )
        return self

    def _rows(self, y: pd.DataFrame) -> pd.DataFrame:
        """A long frame in which every series reaches the last time, as sktime has one cutoff."""
        rows = _long(y.set_axis([_VALUE], axis=1))
        labels = y.index.droplevel(-1).unique() if y.index.nlevels > 1 else [0]
        self._instances = self._instances | {str(label): label for label in labels}
        last = rows[_TIME].max()
        self._end, before = last if self._end is None else max(last, self._end), self._end
        due = set(self._instances)
        if before is not None and last <= before:  # The fitted series are already there.
            due -= set(self.fit_.ids)
        late = sorted(due - set(rows[_ID][rows[_TIME] == self._end]))
        blanks = pd.DataFrame({_ID: late, _TIME: self._end, _VALUE: np.nan})
        return pd.concat([rows, blanks.astype(rows.dtypes[[_ID, _TIME]])]) if late else rows

    def _exog(self, X: pd.DataFrame | None) -> pd.DataFrame | None:
        return None if X is None or not self._has_regressors else _long(X.rename(columns=str))

    def _ahead(self, fh: Any, X: pd.DataFrame | None, **options: Any) -> tuple[Any, pd.Index, Any]:
        """The forecast, the index of what `fh` asks for, and where in the forecast that is."""
        if self.cutoff[-1] != self._end:
            raise ValueError(
                f"The cutoff is {self.cutoff[-1]}, but the data reach {self._end}. Include the "
                "last time in an update, or fit again to forecast from an earlier one."
            )
        steps, times = fh.to_relative(self.cutoff).to_numpy(), fh.to_absolute_index(self.cutoff)
        ahead = self.fit_.forecast(int(steps.max()), self._exog(X), None, **options)
        found = pd.MultiIndex.from_frame(ahead.to_frame("pandas")[[_ID, _TIME]])
        places = found.get_indexer(pd.MultiIndex.from_product([list(self._instances), times]))
        if (places < 0).any():
            raise ValueError(
                "jarma counts the steps of these times otherwise than sktime does. Pass their "
                "spacing, as in options={'freq': 'D'}."
            )
        names = self._template.index.names
        if len(names) == 1:
            return ahead, times.rename(names[0]), places
        labels = [label if names[2:] else (label,) for label in self._instances.values()]
        keys = [(*label, time) for label in labels for time in times]
        return ahead, pd.MultiIndex.from_tuples(keys, names=names), places

    def _predict(self, fh: Any, X: pd.DataFrame | None) -> pd.DataFrame:
        ahead, index, places = self._ahead(fh, X)
        return pd.DataFrame(ahead.mean.ravel()[places], index, self._template.columns)

    def _predict_var(
        self, fh: Any, X: pd.DataFrame | None = None, cov: bool = False
    ) -> pd.DataFrame:
        ahead, index, places = self._ahead(fh, X)
        return pd.DataFrame(ahead.stderr.ravel()[places] ** 2, index, self._get_varnames())

    def _predict_quantiles(
        self, fh: Any, X: pd.DataFrame | None, alpha: list[float]
    ) -> pd.DataFrame:
        ahead, index, places = self._ahead(fh, X, quantiles=alpha)
        values = ahead.quantiles.swapaxes(1, 2).reshape(-1, len(alpha))[places]
        columns = pd.MultiIndex.from_product([self._get_varnames(), alpha])
        return pd.DataFrame(values, index, columns)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """The arguments with which sktime's `check_estimator` tries the class."""
        return [{"order": (1, 0, 1)}, {"options": {"p": (0, 1), "q": (0, 1)}}]


def _long(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its instances and times as columns."""
    index = frame.index
    ids = list(map(str, index.droplevel(-1))) if index.nlevels > 1 else "0"
    return frame.reset_index(drop=True).assign(**{_ID: ids, _TIME: index.get_level_values(-1)})
