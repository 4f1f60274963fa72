"""`jarma.auto`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from jarma._api.data import read_for
from jarma._batching.schedule import Workers
from jarma._boxcox.powers import checked_boxcox
from jarma._core.model import Model
from jarma._data.read import read
from jarma._data.reading import FrameOptions
from jarma._data.seasons import natural_period, refuse_fraction
from jarma._procedures.automatic import AutoOrder
from jarma._procedures.seasons import warn_of_unused_season
from jarma._results.fit import Fit, assemble
from jarma._results.record import Record
from jarma.process.params import whole_number

Range = int | tuple[int, int]
_RANGES = {"p": (0, 5), "d": (0, 2), "q": (0, 5), "P": (0, 2), "D": (0, 1), "Q": (0, 2)}


def auto(
    y: Any,
    period: int | Literal["infer"] | None = None,
    *,
    exog: Any = None,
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
        exog: Regressors, in any form that `jarma.fit` takes.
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
    frame_options = FrameOptions(
        id_col=id_col,
        time_col=time_col,
        value_col=value_col,
        freq=freq,
        time_format=time_format,
        local_clock=local_clock,
    )
    ranges = {"p": p, "d": d, "q": q, "P": P, "D": D, "Q": Q}
    if isinstance(period, str) and period == "infer":
        y = read(y, exog, frame_options)
        period = natural_period(y.labels)
    procedure = auto_procedure(period, ranges, constant, criterion, boxcox)
    panel, labels = read_for(int(period or 1), y, exog, frame_options)
    if period is None:
        warn_of_unused_season(panel, labels)
    procedure = replace(procedure, model=replace(procedure.model, regressors=panel.exog.shape[1]))
    procedure.names(labels.regressors)
    workers = Workers.of(devices, progress)
    outcome, candidates = procedure.select(panel, workers)
    record = Record(procedure, outcome, labels, procedure, candidates)
    record.announce(panel)
    return assemble(record.take(np.arange(1), True) if labels.single else record, [panel], workers)


def auto_procedure(
    period: Any,
    ranges: dict[str, Any],
    constant: bool | None = None,
    criterion: str = "aicc",
    boxcox: Any = None,
    regressors: int = 0,
) -> AutoOrder:
    """The checked arguments of `auto`; orders that are not in `ranges` keep their defaults."""
    refuse_fraction(period)
    if isinstance(period, str):
        raise ValueError(f"period must be a whole number or 'infer', not {period!r}.")
    bounds, period = [], 1 if period is None else period
    for name, given in (_RANGES | ranges).items():
        pair = given if isinstance(given, tuple | list) else (given, given)
        if len(pair) != 2 or whole_number(pair[0], name) > whole_number(pair[1], name):
            raise ValueError(f"{name} must be a number or (least, most), not {given!r}.")
        unused = name.isupper() and whole_number(period, "period", 1) == 1 and not pair[0]
        bounds.append((0, 0) if unused else (int(pair[0]), int(pair[1])))
    least, most = zip(*bounds, strict=True)
    if constant not in (None, True, False):
        raise ValueError(f"constant must be True, False or None, not {constant!r}.")
    model = Model.from_orders(most[:3], (*most[3:], period), True, regressors)
    return AutoOrder(
        model,
        least,
        constant if constant is None else bool(constant),
        criterion,
        checked_boxcox(boxcox),
    )
