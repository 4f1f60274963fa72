"""The distribution of sums of forecasts, over the series of each group and over time."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jarma._data.labels import Labels, as_ids
from jarma._data.reading import Reading, as_names
from jarma._procedures.record import Record
from jarma._results.dependence import FEWEST_DATES, Pool, Shocks, shock_factors
from jarma._results.forecast import Distribution, Forecast, labelled, probabilities_for
from jarma._results.notices import Doubts, warn_of
from jarma._results.prospect import Prospect

_HALF_LIFE = 1 / 6
"""The weight of a recent error halves over this share of the dates."""
_LEAST_DF = 3
_POWERS = np.linspace(0, 1, 11)
"""Errors may be of one size, in proportion to the level, or anything between."""

Piece = tuple[np.ndarray, np.ndarray]
"""Some series of one group, and the (series, step, shock) effects of unit shocks on them."""


def _keys(labels: Labels, by: Any) -> tuple[list[Any], tuple[Any, ...]]:
    """The group of each series, and the names of the columns that are to hold the groups."""
    ids = list(range(len(labels))) if labels.ids is None else labels.ids.tolist()
    columns, usual = labels.reading.ids, Reading().ids
    if by is None:
        return ["total"] * len(ids), usual
    if isinstance(by, Mapping) or nw.dependencies.is_pandas_series(by):
        given = dict(by.items())
        if missing := [id_ for id_ in ids if id_ not in given]:
            raise ValueError(f"by is given by id, but has no group for series {missing[0]!r}.")
        return [given[id_] for id_ in ids], usual
    names = as_names(by) if isinstance(by, str | list | tuple) else ()
    if names and all(name in columns for name in names):
        parts: list[Any] = [id_ if columns[1:] else (id_,) for id_ in ids]
        keys = [tuple(part[columns.index(name)] for name in names) for part in parts]
        return keys if names[1:] else [key for (key,) in keys], names
    if isinstance(by, str) or np.shape(by) != (len(ids),):
        raise ValueError(
            f"by must name some of the id columns {list(columns)}, map each id to its group, or "
            f"list a group for each of the {len(ids)} series, not {by!r:.60}. To group by another "
            "column, pass a dict of it by id, or include it in id_col= when you fit."
        )
    return np.asarray(by).tolist(), usual


def _grouped(labels: Labels, by: Any) -> tuple[np.ndarray, np.ndarray, tuple[Any, ...]]:
    """The sorted groups, each series' place among them, and the names of their columns."""
    keys, names = _keys(labels, by)
    keys = [None if isinstance(key, float) and np.isnan(key) else key for key in keys]
    if not names[1:] and any(isinstance(key, tuple) for key in keys):
        raise ValueError("A group must be one name or number. Join the parts of each into one.")
    try:
        distinct = sorted(set(keys))
    except TypeError:  # A blank cannot be compared with a name.
        distinct = sorted(set(keys), key=str)
    places = {key: j for j, key in enumerate(distinct)}
    return as_ids(distinct), np.array([places[key] for key in keys]), names


def _aligned(record: Record, groups: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """For each group the series that ends last, and which series had ended before that one."""
    labels, lengths, rows = record.labels, record.lengths, np.arange(len(groups))
    undated = labels.reading.in_row_order
    ends = lengths if undated else labels.calendar.ticks(rows, lengths - 1)
    order = np.lexsort((ends, groups))
    latest = order[np.append(np.diff(groups[order]) > 0, True)]
    if undated:
        return latest, np.zeros(len(rows), bool)
    steps = (lengths[:, None] + np.arange(horizon)).ravel()
    dates = labels.calendar.ticks(np.repeat(rows, horizon), steps).reshape(-1, horizon)
    ended = dates[:, 0] <= ends[latest[groups]]
    for row in np.flatnonzero(~ended & (dates != dates[latest[groups]]).any(1))[:1]:
        raise ValueError(
            f"The next steps of {labels.describe(row)} and {labels.describe(latest[groups[row]])} "
            "fall on different dates, so they cannot be added. Put them in different groups with "
            "by=, or give them rows on the same dates, with zeros when they are closed."
        )
    return latest, ended


def _pieces(
    pool: Pool, groups: np.ndarray, stderr: np.ndarray, cumulative: bool
) -> Iterator[Piece]:
    """Group by group. Small groups are computed together, and a large one in several pieces."""
    order = np.argsort(groups, kind="stable")[np.count_nonzero(groups < 0) :]
    for rows, factors in pool.in_chunks(order, stderr.shape[1]):
        effects = stderr[rows, :, None] * factors
        effects = effects.cumsum(1) if cumulative else effects
        cuts = np.flatnonzero(np.diff(groups[rows])) + 1
        yield from zip(np.split(rows, cuts), np.split(effects, cuts), strict=True)


def _past_errors(effects: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """(step, date): the total's error in a forecast of each date, from the residuals before it."""
    horizon, dates = effects.shape[1], shared.shape[1]
    lags = np.subtract.outer(np.arange(horizon), np.arange(horizon))
    by_lag = np.where(lags >= 0, np.take_along_axis(effects, lags[None], 2), 0)
    earlier = sliding_window_view(np.pad(shared, ((0, 0), (0, horizon - 1))), dates, 1)
    return (by_lag @ earlier).sum(0)


def _level_factors(values: np.ndarray, squares: np.ndarray, period: int) -> np.ndarray:
    """For each date, what would bring the total's squared errors there to its present level.

    The size of the errors is taken to follow a power of the level, which is the mean of the season
    before. The power is that under which the one-step `squares` are likeliest.
    """
    # A series counts only where it has values, so that its start does not look like growth.
    seen = ~np.isnan(values)
    values = np.where(seen, values, 0)
    present = values[:, :period].sum(1) / seen[:, :period].sum(1)
    known = ~np.isnan(present)
    then, now = (
        sliding_window_view(np.pad(total, (0, period))[1:], period).sum(1)
        for total in (values[known].sum(0), present[known] @ seen[known])
    )
    levels = then / now
    used = (squares > 0) & ~np.isnan(levels)
    if used.sum() < FEWEST_DATES or (levels <= 0).any() or np.isinf(levels).any():
        return np.ones(len(squares))
    scales = levels[used] ** (2 * _POWERS[:, None])
    deviance = np.log((squares[used] / scales).mean(1)) + np.log(scales).mean(1)
    return np.where(np.isnan(levels), 1, levels ** (-2 * _POWERS[deviance.argmin()]))


def _optimism(record: Record) -> np.ndarray:
    """For each series, Akaike's ratio of the variance of errors to come to that of residuals."""
    count = record.estimated_alone[:, : record.model.n_params - 1].sum(1)
    nobs = np.maximum(record.outcome.nobs, count + 1)
    return (nobs + count) / (nobs - count)


def _joint_variance(
    pieces: Iterable[Piece], shocks: Shocks, period: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The variance of one group's total at each step, and its degrees of freedom.

    It is the greatest of three estimates. The first takes shocks to be correlated only within a
    date. But the model of a noisy series misses slow movements that stand out in a total, and their
    size changes. So the others are what the errors over that many steps were: at all dates, and
    mostly at the recent ones. Given a `period`, they are first brought to the present level.
    """
    zero: Any = 0  # Each sum takes its shape from the first piece.
    in_step, exposure, unshared, errors, values = zero, zero, zero, zero, []
    for rows, effects in pieces:
        shared, dates = shocks.shared[rows], shocks.dates[rows[0]]
        values.append(shocks.values[rows])
        in_step += effects.sum(0)  # The effects of a unit shock to every series.
        exposure += np.tensordot(effects, shared, (0, 0))  # Those of each date's residuals.
        unshared += shocks.own[rows] @ (effects**2).sum(2)
        errors += _past_errors(effects, shared)
    variance = np.einsum("hkt,hkt->h", exposure, exposure) + unshared

    squares = dates * errors**2
    if period is not None:
        squares *= _level_factors(np.concatenate(values), squares[0], period)
    steps, ages = np.indices(squares.shape)
    counted = steps + ages < dates
    if (enough := counted.sum(1) >= FEWEST_DATES).any():
        for weights in (counted, counted * 0.5 ** (ages / (_HALF_LIFE * dates))):
            past = np.average(squares[enough], 1, weights[enough])
            variance[enough] = np.maximum(variance[enough], past)

    # Errors over several steps overlap. Satterthwaite's rule says how many they count as.
    power = np.abs(np.fft.fft(in_step, 2 * len(in_step))) ** 2
    independent = 2 * _HALF_LIFE * dates / np.log(2)
    return variance, np.fmax(independent * power.mean(1) ** 2 / (power**2).mean(1), _LEAST_DF)


def _sums(groups: np.ndarray, count: int, cumulative: bool, values: np.ndarray) -> np.ndarray:
    """(..., group, step) sums of (..., series, step) values; NaN for a group with none."""
    rows, total = groups >= 0, np.zeros((count, *np.delete(values.shape, -2)))
    np.add.at(total, groups[rows], np.moveaxis(values, -2, 0)[rows])
    total[np.bincount(groups[rows], minlength=count) == 0] = np.nan
    return np.moveaxis(total.cumsum(-1) if cumulative else total, 0, -2)


def _quantiles(
    probabilities: np.ndarray, stderr: np.ndarray, df: np.ndarray, *sums: np.ndarray
) -> np.ndarray:
    """Those of the totals, from the `sums` of the series' means, standard errors and quantiles.

    If the terms of a sum moved in step, their quantiles would add up. If they were many and
    independent, the sum would be normal. Its shape is put between those two by the ratio of its
    standard deviation to the sum of theirs, which is how the skewness of a sum shrinks.
    Where `df` is finite, Student's t allows for the error of the estimated variance.
    """
    from scipy.special import ndtri, stdtrit

    mean, widest, in_step = sums
    share = np.where(widest > 0, np.minimum(stderr / widest, 1), 1)
    normal = ndtri(probabilities)[:, None, None] * stderr
    found = mean + (1 - share) * normal + share**2 * (in_step - mean)
    estimated = np.isfinite(df)
    scores = stdtrit(df[estimated], probabilities[:, None])
    found[:, estimated] += scores * stderr[estimated] - normal[:, estimated]
    return np.where(in_step >= 0, np.maximum(found, 0), found)


def _warn(record: Record, ended: np.ndarray, failed: np.ndarray, others: Doubts) -> None:
    first, span, _, _ = record.panel.survey
    silent = ~ended & ~failed & (record.lengths - first - span > record.period)
    doubts = {
        "it ended before the last date, so the totals leave it out; if its values are only late, "
        "update it with NaN up to that date": ended,
        "it has no forecast, so the totals leave it out": failed,
        "its values have been missing for over a season, yet the totals count its forecast; if it "
        "has ended, leave it out with fit[ids]": silent,
    }
    warn_of(record.labels, doubts | others)


@np.errstate(invalid="ignore", divide="ignore")
def totals(
    pool: Pool, ahead: Distribution, by: Any, cumulative: bool, level: Any, quantiles: Any
) -> Forecast:
    """The forecast of the totals of a distribution for the series of `pool`."""
    if cumulative not in (True, False, None):
        raise ValueError(
            f"cumulative must be True or False, not {cumulative!r}. For a coverage, pass level=."
        )
    record, probabilities = pool.members[0], probabilities_for(level, quantiles)
    ids, groups, names = _grouped(record.labels, by)
    means, stderrs, bounds = ahead.summary(probabilities, "mean")
    latest, ended = _aligned(record, groups, horizon := means.shape[1])
    failed = ~ended & ~np.isfinite(means + stderrs).all(1)
    groups = np.where(ended | failed, -1, groups)
    shocks = shock_factors(pool, groups, horizon, stderrs.max(1) > 0)
    _warn(record, ended, failed, shocks.doubts | ahead.doubts)

    after_auto = isinstance(ahead, Prospect) and ahead.small_sample
    variance, df = np.full((len(ids), horizon), np.nan), np.full((len(ids), horizon), np.inf)
    related = np.zeros(len(ids), bool)  # The groups in which several series have residuals.
    related[groups[shocks.shared.any(1)]] = True
    sizes = stderrs * np.sqrt(np.where(related[groups] & after_auto, _optimism(record), 1))[:, None]
    pieces = _pieces(pool, groups, sizes, cumulative)
    for group, own in groupby(pieces, lambda piece: groups[piece[0][0]]):
        if not related[group]:
            variance[group] = sum((effects**2).sum((0, 2)) for _, effects in own)
        elif after_auto:
            variance[group], df[group] = _joint_variance(own, shocks, record.period)
        else:
            variance[group], _ = _joint_variance(own, shocks, None)

    add = partial(_sums, groups, len(ids), cumulative)
    mean, stderr = add(means), np.sqrt(variance)
    found = _quantiles(probabilities, stderr, df, mean, add(stderrs), add(bounds))
    counts = (add(bounds % 1) == 0).all((0, 2))
    found = np.where(counts[:, None], np.round(found), found)
    layout = "single" if by is None else "list"
    labels = replace(record.labels.take(latest), layout=layout, ids=ids, id_types=None)
    labels = labels.with_reading(ids=names)
    return labelled(labels, record.lengths[latest], (mean, stderr, found), level, quantiles)
