"""Choose orders for a model with terms, and the number of harmonics of its Fourier terms.

Terms can have dozens of columns, which would slow every candidate. So their effect is estimated by
generalised least squares under a pilot model, and the orders are chosen for what is left. Where
seasonal factors could take the place of Fourier terms, the orders are chosen both ways.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jarma._batching.filtering import FittedModels, innovations
from jarma._batching.schedule import Workers
from jarma._core.model import Model
from jarma._core.panel import Panel
from jarma._core.status import Status
from jarma._objectives.objective import Objective
from jarma._procedures.automatic import AutoOrder, unsupported
from jarma._procedures.least_squares import inverse_factor, orthonormal, whitened
from jarma._procedures.masked import DifferencedPanel
from jarma._procedures.outcome import Outcome, criterion
from jarma._procedures.stepwise import Candidates
from jarma._terms.columns import detach, places, width
from jarma._terms.fourier import Fourier
from jarma._terms.term import Term

LEAST_CYCLES = 1.5
"""In fewer cycles than this, a season cannot be told from a trend."""
_VALUES_A_COLUMN = 3
_FIRST_GUESS = [0.0, -0.6, -0.9]
"""The pilot's ar1, ma1 and sma1. Differences that nearly cancel suit stationary series too."""
_ROUNDING = 1e-9
_COLLINEAR = 1e-14
_NUMBERS_AT_ONCE = 1 << 21

Ladder = tuple[Fourier, slice, np.ndarray]
"""A term whose order is to be chosen, where its columns lie, and how many each order uses."""


def _ladders(terms: Sequence[Term], regressors: int) -> list[Ladder]:
    return [
        (term, at, np.array([len(replace(term, order=k).waves) for k in range(term.order + 1)]))
        for term, at in zip(terms, places(terms, regressors), strict=True)
        if isinstance(term, Fourier) and term.chosen
    ]


def _allowed(panel: Panel, ladders: Sequence[Ladder]) -> np.ndarray:
    """(series, regressor): the columns that each series is long enough for."""
    free = np.ones((len(panel), panel.exog.shape[1]), bool)
    _, span, _, missing = panel.survey
    for term, at, sizes in ladders:
        room = (span - missing) // (_VALUES_A_COLUMN * len(ladders))
        room[span < LEAST_CYCLES * term.period] = 0
        order = np.searchsorted(sizes, room, "right") - 1
        free[:, at] = np.arange(sizes[-1]) < sizes[order, None]
    return free


def _regress(
    white: np.ndarray, free: np.ndarray, ladders: Sequence[Ladder], name: str
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of one series' regressors, and which of the `free` ones it keeps.

    Each ladder in turn is cut where the criterion is least, and then each once more.
    """
    nobs, used = white.shape[2], np.r_[True, free]
    # Ladders take many regressions. R is short, and has the same inner products as the columns.
    compact = orthonormal(white, _COLLINEAR)[1].T if ladders else white[0]

    def factor(*columns: np.ndarray) -> np.ndarray:
        """The triangular factor of these columns followed by the values."""
        return orthonormal(compact[None, np.r_[*columns, -1]], _COLLINEAR)[1]

    for _, at, sizes in [*ladders, *ladders]:
        own = 1 + at.start + np.flatnonzero(free[at])
        sizes, used[own] = sizes[sizes <= len(own)], False
        left = np.cumsum(factor(np.flatnonzero(used), own)[::-1, -1] ** 2)[::-1]
        squares = left[used.sum() + sizes] + _COLLINEAR * (left[0] or 1)
        k = used.sum() + sizes + len(_FIRST_GUESS)
        scores = criterion(name, -nobs / 2 * np.log(squares), k, np.asarray(nobs))
        used[own[: sizes[scores.argmin()]]] = True
    slopes, chosen = np.zeros(len(used)), factor(np.flatnonzero(used))
    slopes[used] = inverse_factor(chosen[:-1, :-1]) @ chosen[:-1, -1]
    return slopes[1:], used[1:]


def _effects(
    search: AutoOrder, panel: Panel, free: np.ndarray, ladders: Sequence[Ladder], workers: Workers
) -> tuple[np.ndarray, np.ndarray]:
    """What each regressor adds to each value, and which of the `free` ones each series keeps.

    The pilot is an ARIMA(1,1,1), with a seasonal (0,1,1) given three seasons and else a drift.
    """
    period, count = search.model.period, len(panel)
    order = int(period > 1)
    model = Model.arima(p=1, d=1, q=1, D=order, Q=order, period=period, constant=True)
    D, ones = np.where(panel.survey.span > 3 * period, order, 0), np.ones(count, int)
    differences = np.column_stack([ones, D])
    guess = np.tile(_FIRST_GUESS[: model.n_arma], (count, 1))
    guess[D == 0, 2:] = 0
    sizes = np.column_stack([ones, *(panel.each(np.fmax, np.abs(x), 0.0) for x in panel.exog.T)])

    def regression(arma: np.ndarray, ladders: Sequence[Ladder]) -> tuple[np.ndarray, np.ndarray]:
        parameters = np.column_stack([arma, np.zeros(count), ones])
        pilot = FittedModels(Objective(model), parameters, differences, np.zeros(count, bool))
        whites = whitened(panel, pilot, workers)
        for white, size in zip(whites, sizes, strict=True):  # Differencing removes some columns.
            white[0, :-1][(np.abs(white[0, :-1]) < _ROUNDING * size[:, None]).all(1)] = 0
        pairs = zip(whites, free, strict=True)
        found = [_regress(white, row, ladders, search.criterion) for white, row in pairs]
        slopes, kept = map(np.array, zip(*found, strict=True))
        with np.errstate(invalid="ignore"):
            return panel.exog * np.repeat(slopes, panel.lengths, 0), kept

    residuals = Panel.plain(panel.values - regression(guess, [])[0].sum(1), panel.lengths)
    terms = np.column_stack([ones, ones, 0 * D, D, 1 - D])
    differenced = DifferencedPanel.of(model, residuals, differences)
    found = differenced.fit(np.arange(count), terms, guess, workers, exact=False)
    arma = np.where(np.isfinite(found.loglik)[:, None], found.parameters[:, : model.n_arma], guess)
    return regression(arma, ladders)


def _replaceable(search: AutoOrder, panel: Panel, terms: Sequence[Term]) -> np.ndarray:
    """(series, regressor): the harmonics at periods where a series could have factors instead."""
    columns = np.zeros((len(panel), panel.exog.shape[1]), bool)
    for term, at, _ in _ladders(terms, panel.exog.shape[1]):
        at_period = [part.period == term.period for part in search.model.parts]
        columns[:, at] = search.has_room(panel)[:, at_period].any(1, keepdims=True)
    return columns


def _scores(
    search: AutoOrder, ways: Sequence[tuple[Outcome, Panel, np.ndarray | int]], workers: Workers
) -> np.ndarray:
    """(way, series): the criterion of each outcome on its panel, with so many more parameters.

    The ways may differ in their differencing, so only the steps that all of them predict count.
    """
    found = [innovations(way.fitted(search.objective), panel, workers) for way, panel, _ in ways]
    common, scores = np.all([~np.isnan(one.values) for one in found], 0), []
    for (errors, variances, *_), (outcome, panel, more) in zip(found, ways, strict=True):
        with np.errstate(all="ignore"):
            terms = np.where(common, np.log(variances) + errors**2 / variances, 0)
        loglik, nobs = -panel.each(np.add, terms, 0.0) / 2, panel.each(np.add, common, 0)
        score = criterion(search.criterion, loglik, outcome.n_estimated + more, nobs)
        failed = np.where(outcome.status == Status.DEGENERATE, -np.inf, np.inf)
        scores.append(np.where(outcome.status >= Status.DEGENERATE, failed, score))
    return np.array(scores)


def choose_beside(
    search: AutoOrder,
    panel: Panel,
    terms: Sequence[Term],
    workers: Workers,
    free: np.ndarray | None = None,
) -> tuple[Outcome, Candidates]:
    """Each series' orders, power and harmonics, as an outcome to refit from, and the candidates.

    `search` has the caller's regressors, and `panel` those of the terms too. If `free` says which
    columns each series has, no harmonics are chosen.
    """
    own, regressors = detach(panel, terms), panel.exog.shape[1]
    ladders = _ladders(terms, regressors) if free is None else []
    free = _allowed(panel, ladders) if free is None else free.copy()
    quiet, first = replace(workers, progress=False), own.exog.shape[1]
    boxcox = search.transformation(own, quiet)
    parts, replaceable = [], _replaceable(search, panel, terms)
    for chunk in panel.chunks(_NUMBERS_AT_ONCE // regressors):
        part = panel.transformed(boxcox).select(np.arange(chunk.start, chunk.stop)).observed()
        # The pilot must not fit a short series exactly. The final fit drops its columns too.
        left_out = np.repeat(unsupported(part, 0, free[chunk]), part.lengths, 0)
        piloted = replace(part, exog=np.where(left_out & np.isfinite(part.exog), 0, part.exog))
        effects, free[chunk] = _effects(search, piloted, free[chunk], ladders, quiet)
        effects, waves = effects[:, first:], np.repeat(replaceable[chunk, first:], part.lengths, 0)
        adjusted = part.values - effects.sum(1), part.values - np.where(waves, 0, effects).sum(1)
        parts.append((*adjusted, part.lengths, part.exog[:, :first]))
    values, with_seasons, lengths, exog = map(np.concatenate, zip(*parts, strict=True))
    plain, by_waves = replace(search, boxcox=None), Panel(values, lengths, exog)
    outcome, tried = plain.select(by_waves, workers, longer=False)
    if len(rows := np.flatnonzero(search.has_room(panel).any(1))):
        by_factors = Panel(with_seasons, lengths, exog).select(rows)
        others, also_tried = plain.select(by_factors, workers)
        harmonics = (free & replaceable)[rows].sum(1)
        ways = (outcome.take(rows), by_waves.select(rows), harmonics), (others, by_factors, 0)
        better = np.flatnonzero(np.greater(*_scores(plain, ways, quiet)))
        outcome = outcome.replaced(rows[better], others.take(better))
        tried = tried.replaced(rows[better], also_tried.of_series(better))
        free[rows[better]] &= ~replaceable[rows[better]]
    outcome = outcome.with_regressors(search.model, width(terms))
    beta = search.with_regressors(width(terms)).model.slices()["beta"]
    outcome.held[:, beta] = np.where(free, np.nan, 0)
    return outcome._replace(boxcox=boxcox), tried


def trimmed(
    terms: Sequence[Term], outcome: Outcome, model: Model
) -> tuple[tuple[Term, ...], Outcome]:
    """Without the harmonics that no series uses. `model` has every term's columns."""
    start, kept, cut = model.slices()["beta"].start, np.ones(outcome.held.shape[1], bool), {}
    for term, at, sizes in _ladders(terms, model.regressors):
        columns = slice(start + at.start, start + at.stop)
        kept[columns] = np.isnan(outcome.held[:, columns]).any(0)
        cut[term.name] = replace(term, order=int(np.searchsorted(sizes, kept[columns].sum())))
    terms = tuple(cut.get(term.name, term) for term in terms)
    return terms, outcome.rearranged(np.flatnonzero(kept))
