"""The one reader: any container in, as first data, as an update, or as future regressors."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jarma._core.panel import Panel
from jarma._data import arrays, regressors
from jarma._data.continuation import Past, admitted, completed, on_fitted_calendar, with_revisions
from jarma._data.labels import Labels
from jarma._data.notices import warn
from jarma._data.placement import Placement, spread
from jarma._data.reading import NO_OPTIONS, FrameOptions
from jarma._data.sources import Source, unpack
from jarma._data.table import Table, collect
from jarma._data.timeline import in_row_order, on_new_calendar
from jarma.process.params import whole_number


class Dataset(NamedTuple):
    """Data that have been read."""

    panel: Panel
    labels: Labels


def read(y: Any, exog: Any = None, options: FrameOptions = NO_OPTIONS, period: int = 1) -> Dataset:
    """The panel that `y` and `exog` hold, and its labels.

    The model's seasonal `period` says whether closed days and hours count as steps.
    """
    if isinstance(y, Dataset):
        return y
    source = y if isinstance(y, Source) else unpack(y, exog, options)
    panel, labels, place = source.data, source.labels, None
    if isinstance(panel, Table):
        panel, labels, place = _first_panel(source, panel, options, period)
    elif given := [k for k, v in vars(options).items() if v is not None and k != "counts_days"]:
        raise TypeError(f"Arguments such as {given[0]} apply to frames only.")
    elif source.row_numbers is not None:
        labels = in_row_order(labels, source.row_numbers, period)
    if source.exog is not None and (found := regressors.first_regressors(source, labels)):
        panel = regressors.attach(found, panel, labels, 0 * panel.lengths, place)
        named = found[-1].regressors or None
        header = () if named else arrays.common_header(source.exog)
        labels = labels.with_reading(regressors=named, header=header)
    return Dataset(panel, labels)


def read_continuation(new: Any, exog: Any, past: Past) -> tuple[Panel, Past]:
    """The values that follow each series of a fit, with their regressors.

    Also returns the past, with any revisions and new series that it allows.
    """
    source = unpack(new, exog, NO_OPTIONS, past.labels, past.new_series)
    panel, place, past = on_fitted_calendar(source, admitted(source, past))
    if source.frame is not None and place is not None and _holds_regressors(source, past):
        own = regressors.design(source.frame, past.named, source.where, past.optional)[place.rows]
        past = with_revisions(past, place, own, regressors=True)
        panel = regressors.at_places(panel, past.labels, own, place, past.lengths)
    else:
        panel, past = _with_later_exog(source, panel, place, past)
    return completed(panel, past, observed=True), past


def _with_later_exog(
    source: Source, panel: Panel, place: Placement | None, past: Past
) -> tuple[Panel, Past]:
    """Later steps with the regressors that came apart, and the past as those revise it."""
    given = regressors.later_regressors(source, past, panel.lengths)
    if source.frame is None and given and given[0].series is None:
        place = None  # One array for a list or dict of series has a row for each new step.
    panel = regressors.attach(given, panel, past.labels, past.lengths, place)
    return panel, regressors.revised_by(given, past) if past.revisions == "accept" else past


def read_future(exog: Any, past: Past, horizon: int) -> np.ndarray:
    """The (series, horizon, k) regressors of the steps that follow a fit.

    A series that lacks any gets NaN throughout. It is an error if every series does.
    """
    labels, shape = past.labels, (len(past.labels), horizon, past.regressors)
    lengths = np.full(len(labels), horizon)
    blank = Panel.plain(np.broadcast_to(np.nan, len(labels) * horizon), lengths)
    panel = completed(_with_later_exog(Source(labels, blank, exog), blank, None, past)[0], past)
    future = np.broadcast_to(panel.exog, shape) if panel.shared else panel.exog.reshape(shape)
    if np.isfinite(panel.exog).all():
        return future
    # An hour that the clock skips has no values to give.
    _, series, steps = Placement.following(past.lengths, lengths)
    future = np.where(labels.calendar.occurrences(series, steps).reshape(-1, horizon, 1), future, 0)
    finite = np.isfinite(future)
    if not (complete := finite.all((1, 2))).any():
        step, column = np.argwhere(~finite[0])[0]
        where = labels.describe_step(0, past.lengths[0] + step)
        raise ValueError(
            f"A future value of a regressor is missing or infinite: {past.terms[column]!r} at "
            f"{where}. Every step needs one, and exog has no row for {where}, or no number in it."
        )
    return np.where(complete[:, None, None], future, np.nan)


def read_plain(y: Any, differences: Sequence[int] = (), season: int = 1, **options: Any) -> Dataset:
    """The values alone, differenced at each of the lags in `differences`."""
    lags = [whole_number(k, "a lag in differences", 1) for k in np.atleast_1d(differences).tolist()]
    y, no_regressors = (y, None) if (table := collect(y)) is None else (table, list[str]())
    panel, labels = read(y, no_regressors, FrameOptions.of(options), max([season, *lags]))
    for lag in lags:
        panel = panel.differenced(np.full(len(panel), lag))
    return Dataset(panel, labels)


def _first_panel(
    source: Source, table: Table, options: FrameOptions, period: int
) -> tuple[Panel, Labels, Placement]:
    """The values and the regressor columns of a table, on the calendar that its times give."""
    if table.ids and source.labels.ids is not None:
        _warn_of_padded_ids(source.labels.ids.tolist())
    series, where = source.series, source.where
    labels, steps = on_new_calendar(table, series, source.labels, options, period, where)
    place = Placement(np.arange(len(table)), series, steps)
    lengths = np.maximum(place.lengths(1 if source.is_wide else len(labels)), 1)
    values = source.values(
        "Use numbers, and NaN or null for missing values. If the column is no series, name it "
        "with time_col= or id_col=, or select the columns to fit."
    )
    where = "row {}".format if source.is_wide else source.where
    exog = regressors.design(table, labels.reading.regressors or (), where)
    if labels.reading.regressors_assumed:
        _warn_of_lost_rows(values, exog, series, labels)
    values, exog = (spread(place, lengths, rows, labels) for rows in (values, exog))
    if not source.is_wide:
        return Panel(values, lengths, exog), labels, place
    values, lengths = values.T.ravel(), np.repeat(lengths, len(labels))
    if source.exog is not None:
        place = Placement.shared(np.arange(len(labels)), steps)
    panel = Panel(values, lengths, exog, shared=True) if exog.size else Panel.plain(values, lengths)
    return panel, labels, place


def _holds_regressors(source: Source, past: Past) -> bool:
    """Whether a fit's regressors are to be taken from the columns of the frame that updates it."""
    frame, have_names = source.frame, past.labels.regressors is not None
    if frame is None or frame.is_series or source.exog is not None or not past.regressors:
        return False
    found = None not in map(frame.find, past.needed)
    return (have_names and found) if source.is_wide else (have_names or found)


def _warn_of_padded_ids(ids: list[Hashable]) -> None:
    plain: dict[str, str] = {}
    for id_ in ids:
        if isinstance(id_, str) and (twin := plain.setdefault(id_.strip(), id_)) != id_:
            warn(
                f"The ids {twin!r} and {id_!r} differ only in spaces, and are read as two series. "
                "If they are one, strip the column."
            )
            return


def _warn_of_lost_rows(
    values: np.ndarray, exog: np.ndarray, series: np.ndarray, labels: Labels
) -> None:
    """A column that became a regressor unasked takes its blank rows out of the likelihood."""
    observed = ~np.isnan(values)
    lost = np.isnan(exog) & observed[:, None]
    if not (rows := lost.any(1)).any():
        return
    share = np.bincount(series, rows) / np.maximum(np.bincount(series, observed), 1)
    if rows.sum() > 0.05 * observed.sum() or share.max() > 0.5:
        name = (labels.regressors or ())[lost.sum(0).argmax()]
        warn(
            f"The column {name!r} is taken as a regressor, and is blank in {lost.sum(0).max():,} "
            f"rows, so {rows.sum():,} of {observed.sum():,} values are lost to the fit. Fill it "
            "in, name the regressors with exog=[...], or pass exog=[] for none."
        )
