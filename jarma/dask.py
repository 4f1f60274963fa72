"""Fit and forecast a Dask frame in long form (the `dask` extra). Results are lazy frames.

Rows are shuffled so that each series lies in one partition, and each partition is one call of
`jarma.fit`, `jarma.auto` or `jarma.ensemble`. Scheduling and retries are Dask's.
"""

import copy
import hashlib
import inspect
import pickle
import re
import sys
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import jax
import numpy as np

from jarma._api.auto import auto, auto_procedure
from jarma._api.data import checked_model, options_among
from jarma._api.ensemble import ensemble
from jarma._api.fit import fit as fit_locally
from jarma._batching.schedule import Workers
from jarma._core.model import Model
from jarma._data.notices import warn
from jarma._data.partitions import FramePlan, plan_reading
from jarma._estimation import traced
from jarma._estimation.options import one_of, parameter_names
from jarma._procedures.outcome import CRITERIA
from jarma._results.export import p_value_names
from jarma._results.forecast import checked_levels
from jarma._terms.columns import column_names
from jarma._terms.fourier import Fourier, split_periods
from jarma._terms.holiday_package import copied, is_package_calendar
from jarma.process.params import ARMA_FIELDS, Params, whole_number

try:
    import cloudpickle
    import dask.dataframe as dd
    import pandas as pd
except ImportError as error:
    raise ImportError('jarma.dask needs Dask: pip install "dask[dataframe,distributed]"') from error

__all__ = ["fit", "forecast"]

Order = traced.Order | Literal["ensemble"] | None
_IS_FUTURE = "_jarma_future"
_Work = Callable[[Any, pd.DataFrame], pd.DataFrame]
"""Takes the result for a partition, and its rows of future regressors."""


@dataclass(frozen=True)
class _Job:
    """What each partition is to do."""

    order: Order
    options: dict[str, Any]
    plan: FramePlan
    devices: list[tuple[str, int]] | None
    """Platform and id, since a device itself cannot be sent to a worker."""
    token: str
    """A digest of the other fields. Dask names the tasks by it, and runs like-named ones once."""

    def __dask_tokenize__(self) -> str:
        return self.token

    @classmethod
    def of(cls, frame: dd.DataFrame, order: Order, options: dict[str, Any]) -> "_Job":
        if not isinstance(frame, dd.DataFrame):
            raise TypeError(
                f"Expected a Dask DataFrame, not {type(frame).__name__}. Use jarma.fit for "
                "data in memory."
            )
        _refuse_unknown(options, order)
        _refuse_positions(options)
        if options.get("shared") is not None and frame.npartitions > 1:
            warn(
                "With Dask, shared parameters are shared only by the series of one partition. For "
                "one value in all, use frame.repartition(npartitions=1), or jarma.fit."
            )
        options = {"progress": False} | options
        reading, terms = options_among(options)
        period, devices = options.get("period"), options.pop("devices", None)
        from_dates = isinstance(period, str) and period == "infer"
        if _function(order) is fit_locally:
            cycle: Any = terms.cycle(_given_model(order, options).period)
        elif from_dates or (period is None and _function(order) is ensemble):
            cycle = period
        else:
            cycle = terms.cycle(*split_periods(period, terms.fourier))
        plan = plan_reading(frame, options.pop("exog", None), reading, cycle)
        if from_dates:  # An ensemble takes more from the dates, and does so if it has no period.
            options["period"] = terms.left_over(plan.period) if order is None else None
        if devices is not None:
            workers = Workers.of(devices)
            named = dict.fromkeys((*workers.devices, *workers.accelerators))
            devices = [(device.platform, device.id) for device in named]
        options = {name: _snapshot(value) for name, value in options.items()}
        token = _token(order, options, plan, devices)
        job = cls(order=order, options=options, plan=plan, devices=devices, token=token)
        job.parameters()
        return job

    def parameters(self, frame: dd.DataFrame | None = None) -> tuple[Model, list[str]]:
        """The model and its names. Working them out checks it before anything is scheduled.

        The names of dated terms need the frame's times, and are left out without it.
        """
        get, harmonics = self.options.get, list[Fourier]()
        _, options = options_among(self.options)
        if _function(self.order) is fit_locally:
            model = _given_model(self.order, self.options)
        else:
            period, harmonics = split_periods(get("period"), options.fourier)
            ranges = {k: self.options[k] for k in "pdqPDQ" if k in self.options}
            search = auto_procedure(
                period, ranges, get("constant"), get("criterion", "aicc"), get("boxcox"), harmonics
            )
            model = search.undifferenced
        if frame is not None and options.need_dates:
            data = options.with_weeks(self.plan.whole_calendar(frame))
            terms = options.terms(data, harmonics, get("fixed"))
        else:
            terms = options.waves(harmonics)
        regressors = [*self.plan.reading.terms, *column_names(terms)]
        model = replace(model, regressors=len(regressors))
        return model, parameter_names(model, get("noise", "normal"), regressors)

    def apply(self, work: _Work, frame: dd.DataFrame, meta: pd.DataFrame) -> dd.DataFrame:
        """Fit partitions that hold whole series, and let `work` make a table of each result."""
        whole = frame.shuffle(list(self.plan.ids), ignore_index=True)
        return whole.map_partitions(partial(_run, job=self, work=work, empty=meta), meta=meta)

    def meta(self, frame: dd.DataFrame, dtypes: dict[Any, Any]) -> pd.DataFrame:
        ids = zip(self.plan.reading.ids, self.plan.ids, strict=True)
        dtypes = {name: frame.dtypes[column] for name, column in ids} | dtypes
        return pd.DataFrame({name: pd.Series([], dtype=dtype) for name, dtype in dtypes.items()})


def _snapshot(value: Any) -> Any:
    """An argument as it is now: the caller may change a calendar or array before the tasks run."""
    if callable(value):
        return value
    if is_package_calendar(value):
        return copied(value)
    try:
        return copy.deepcopy(value)
    except TypeError:  # A view or an iterator cannot be copied, but its items can.
        return dict(value) if isinstance(value, Mapping) else list(value)


def _token(*arguments: Any) -> str:
    """A digest of the arguments' whole state, and of the versions of the code that reads them.

    Dask's own sees only the sorted items of a dict. A calendar of holidays is a dict that is
    empty until a day is looked up, and the order of a plain one is the order of the columns.
    """
    versions = [getattr(sys.modules.get(k), "__version__", None) for k in ("jarma", "holidays")]
    try:
        return hashlib.sha256(cloudpickle.dumps((versions, arguments))).hexdigest()
    except (pickle.PicklingError, TypeError, ValueError):
        return uuid.uuid4().hex  # A local scheduler can still run it, under a name of its own.


def _function(order: Order) -> Callable[..., Any]:
    if isinstance(order, str) and order != "ensemble":
        raise ValueError(f"order must be (p, d, q), None or 'ensemble', not {order!r}.")
    return ensemble if isinstance(order, str) else auto if order is None else fit_locally


def _given_model(order: Order, options: dict[str, Any]) -> Model:
    return checked_model(order, options.get("seasonal_order", (0,) * 4), options.get("constant"))


def _local_device(platform: str, number: int) -> jax.Device:
    for device in jax.local_devices(backend=platform):
        if device.id == number:
            return device
    raise ValueError(f"This worker has no {platform} device {number}. Leave devices= out.")


def _refuse_unknown(options: dict[str, Any], order: Order) -> None:
    function = _function(order)
    known = [name for name in inspect.signature(function).parameters if name not in ("y", "order")]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(
            f"{'Without an' if order is None else 'With this'} order the options go to "
            f"jarma.{function.__name__}, which has no {unknown[0]!r}, only {', '.join(known)}."
        )


def _refuse_positions(options: dict[str, Any]) -> None:
    """A partition's series have no fixed order, so nothing can be given to them by position."""
    fixed, start = options.get("fixed"), options.get("start")
    for name, value in fixed.items() if isinstance(fixed, Mapping) else ():
        if not isinstance(value, Mapping) and np.ndim(value):
            raise ValueError(f"With Dask, fixed[{name!r}] must be one number, or a dict by id.")
    if isinstance(start, Params) and any(getattr(start, k).ndim > 1 for k in ARMA_FIELDS):
        raise ValueError("With Dask, start must be the same for every series.")


def _with_future(
    rows: dd.DataFrame, future: Any, plan: FramePlan
) -> tuple[dd.DataFrame, dict[Any, Any]]:
    """One frame of the data and the future regressors, and the names of the future's columns.

    Only the ids share columns, so the rest keeps its types and is read as any future is.
    """
    later = plan.future_columns(future)
    future = future if isinstance(future, dd.DataFrame) else dd.from_pandas(future, npartitions=1)
    types = {name: rows.dtypes[name] for name in plan.ids}
    types = {k: t.categories.dtype if t == "category" else t for k, t in types.items()}
    own = {f"{_IS_FUTURE}_{j}": name for j, name in enumerate(later[len(types) :])}
    future = future[later].rename(columns=dict(zip(later, [*types, *own], strict=True)))
    parts = [
        _nullable(part.astype(types), plan).assign(**{_IS_FUTURE: is_future})
        for part, is_future in ((rows, False), (future, True))
    ]
    return dd.concat(parts), {name: name for name in plan.ids} | own


def _nullable(frame: dd.DataFrame, plan: FramePlan) -> dd.DataFrame:
    """The frame in types that stay the same when blank rows are added to it."""
    kinds = {"i": "Int64", "u": "UInt64", "b": "boolean"}
    types = {k: "object" if t == "category" else kinds.get(t.kind) for k, t in frame.dtypes.items()}
    return frame.astype({k: t for k, t in types.items() if t and k not in plan.ids})


def _run(rows: pd.DataFrame, job: _Job, work: _Work, empty: pd.DataFrame) -> pd.DataFrame:
    """The task for one partition."""
    is_future = rows[_IS_FUTURE] if _IS_FUTURE in rows else np.zeros(len(rows), bool)
    if (data := job.plan.read(rows.loc[~is_future, job.plan.columns])) is None:
        return empty
    function, options = _function(job.order), dict(job.options)
    if job.devices is not None:
        options["devices"] = [_local_device(*device) for device in job.devices]
    if function is fit_locally:
        options["order"] = job.order
    return _typed(work(function(data, **options), rows[is_future]), empty)


def _typed(result: pd.DataFrame, meta: pd.DataFrame) -> pd.DataFrame:
    """One partition's result in the types that Dask was promised."""
    for name, dtype in meta.dtypes.items():
        if result[name].dtype.kind == "M" and dtype.kind == "i":
            raise ValueError(f"The numbers in {name!r} are dates. Say which with time_format=.")
        has_zone = getattr(result[name].dtype, "tz", None)
        if dtype.kind == "M" and has_zone and not hasattr(dtype, "tz"):
            result[name] = result[name].dt.tz_localize(None)  # Offsets change in other partitions.
    # The categories in `meta` are placeholders when Dask has not read them.
    return result.astype({k: t for k, t in meta.dtypes.items() if t != "category"}).copy()


def _coefficient_types(job: _Job, frame: dd.DataFrame) -> dict[Any, Any]:
    model, names = job.parameters(frame)
    numbers = [*names, *(f"{name}_stderr" for name in names)]
    numbers += [] if job.options.get("boxcox") is None else ["boxcox"]
    numbers += ["loglik", *CRITERIA]
    return (
        dict.fromkeys(model.order_names if job.order is None else [], "int64")
        | dict.fromkeys(numbers, "float64")
        | {"nobs": "int64", "status": "string"}
        | dict.fromkeys(p_value_names(names, model), "float64")
    )


def _table(result: Any, _: pd.DataFrame, job: _Job, empty: pd.DataFrame, what: str) -> pd.DataFrame:
    table = result.to_frame(what)
    # Each series has outliers of its own, so these have no column in common.
    table = table.drop(
        columns=[k for k in table if k not in empty and re.match(r"outlier\d", str(k))]
    )
    if extra := [name for name in table if name not in empty]:
        raise ValueError(
            f"One partition has the term {extra[0]!r}, which the frame's times taken together do "
            "not give. Fit series with different calendars apart."
        )
    # A holiday that these series never meet is dropped; an order that none has is held at zero.
    held = {f"{name}_stderr" for name in job.parameters()[1]}
    zero = np.where(table["sigma2"].isna(), np.nan, 0) if "sigma2" in table else 0
    absent = {
        k: np.nan if k.endswith(("_pvalue", "_stderr")) and k not in held else zero
        for k in empty
        if k not in table
    }
    return pd.DataFrame(dict(table.items()) | absent, columns=empty.columns)


def _forecasts(
    result: Any, future: pd.DataFrame, names: dict[Any, Any], options: dict[str, Any]
) -> pd.DataFrame:
    exog = future[list(names)].rename(columns=names) if names else None
    return result.forecast(exog=exog, **options).to_frame()


def fit(
    frame: dd.DataFrame, order: Order = None, *, what: str | None = None, **options: Any
) -> dd.DataFrame:
    """Fit every series of a Dask frame.

    Each partition infers the spacing of its own dates; pass `freq` if some series are sparse.

    Args:
        frame: A long Dask frame, with a row for each series and time.
        order: (p, d, q); `None` to choose an order for each series; or "ensemble".
        what: "outliers" for those, in place of the coefficients or an ensemble's weights.
        **options: Passed to `jarma.fit`, `jarma.auto` or `jarma.ensemble`, as `order` says.

    Returns:
        A lazy frame with the columns of the result's `to_frame(what)`.

    Examples:
        >>> import dask.dataframe as dd
        >>> import pandas as pd
        >>> y = jarma.datasets.lake_huron()
        >>> frame = dd.from_pandas(pd.DataFrame({"unique_id": "lake", "ds": range(98), "y": y}), 1)
        >>> jarma.dask.fit(frame, (1, 0, 1)).compute()["status"].tolist()
        ['CONVERGED']
    """
    job = _Job.of(frame, order, options)
    usual = "weights" if isinstance(order, str) else "coefficients"
    what = one_of(usual if what is None else what, (usual, "outliers"), "what")
    if what == "outliers":
        if not options_among(options)[1].outlier_rule:
            raise ValueError("what='outliers' needs outliers=True.")
        dtypes = {job.plan.reading.time: job.plan.time_type, "kind": "string"}
        dtypes |= {"size": "float64", "t": "float64"}
    elif what == "weights":
        dtypes = {"member": "string", "weight": "float64"}
    else:
        dtypes = _coefficient_types(job, frame)
    meta = job.meta(frame, dtypes)
    return job.apply(partial(_table, job=job, empty=meta, what=what), frame[job.plan.columns], meta)


def forecast(
    frame: dd.DataFrame,
    horizon: int,
    order: Order = None,
    *,
    future: Any = None,
    level: float | Sequence[float] | None = (80, 95),
    point: str = "median",
    parameter_uncertainty: bool = False,
    **options: Any,
) -> dd.DataFrame:
    """Fit and forecast every series of a Dask frame.

    Args:
        frame: A long Dask frame, with a row for each series and time.
        horizon: How many steps.
        order: (p, d, q); `None` to choose an order for each series; or "ensemble".
        future: With regressors, a long Dask or pandas frame of their values over the horizon.
        level: Coverage of the intervals, in percent.
        point: After Box-Cox, whether `mean` holds the "median" or the "mean".
        parameter_uncertainty: Add the variance due to the estimates, by the delta method.
        **options: Passed to `jarma.fit`, `jarma.auto` or `jarma.ensemble`, as `order` says.

    Returns:
        A lazy frame with the columns of `Forecast.to_frame()`.

    Examples:
        >>> import dask.dataframe as dd
        >>> import pandas as pd
        >>> y = jarma.datasets.lake_huron()
        >>> frame = dd.from_pandas(pd.DataFrame({"unique_id": "lake", "ds": range(98), "y": y}), 1)
        >>> jarma.dask.forecast(frame, 2, (1, 0, 1)).compute()["ds"].tolist()
        [98, 99]
    """
    job, horizon = _Job.of(frame, order, options), whole_number(horizon, "horizon", 1)
    plan, later = job.plan, dict[str, Any]()
    if (future is None) == bool(plan.reading.terms):
        raise ValueError(
            "future must be given exactly when there are regressors; here they are "
            f"{list(plan.reading.terms)}. With exog=[] there are none."
        )
    rows = frame[plan.columns]
    if future is not None:
        rows, later = _with_future(rows, future, plan)
    bounds = [f"{side}_{v:g}" for v in checked_levels(level) for side in ("lower", "upper")]
    numbers = dict.fromkeys(["mean", *bounds], "float64")
    meta = job.meta(rows, {plan.reading.time: plan.time_type} | numbers)
    point = one_of(point, ("median", "mean"), "point")
    ahead = {"horizon": horizon, "level": level, "point": point}
    if parameter_uncertainty and isinstance(order, str):
        raise ValueError("An ensemble has no parameter_uncertainty: its members' spread serves.")
    if parameter_uncertainty:
        ahead["parameter_uncertainty"] = True
    return job.apply(partial(_forecasts, names=later, options=ahead), rows, meta)
