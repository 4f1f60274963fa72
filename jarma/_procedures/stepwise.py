"""The stepwise search of Hyndman and Khandakar (2008), for all series at once."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jarma._batching.schedule import Workers
from jarma._core.model import Factor
from jarma._core.panel import runs
from jarma._core.status import Status
from jarma._procedures.masked import CONSTANT, DifferencedPanel, differenced_by, held_for
from jarma._procedures.outcome import criterion, factor_sizes
from jarma._procedures.whittle import Whittle
from jarma._statistics.roots import factor_roots
from jarma.process.params import SEASONAL_FIELDS


class Rejection(IntEnum):
    """Why a candidate was passed over. Saved files hold these numbers."""

    NONE = 0
    AR_ROOT = 1
    MA_ROOT = 2
    TOO_SHORT = 3
    NOT_CONVERGED = 4
    BAD_DATA = 5
    SCREENED = 6


REASONS = {
    Rejection.NONE: "",
    Rejection.AR_ROOT: "an AR root is too near the unit circle",
    Rejection.MA_ROOT: "an MA root is too near the unit circle",
    Rejection.TOO_SHORT: "too few observations",
    Rejection.NOT_CONVERGED: "did not converge",
    Rejection.BAD_DATA: "the data cannot be fitted",
    Rejection.SCREENED: "ranked low by Whittle's likelihood",
}
SMALLEST_ROOT = 1.01
_LEAST_CYCLES = 3
_CYCLE_MARGIN, _CYCLE_MARGIN_A_VALUE = 30, 0.25
"""A model with a near-unit cycle must win by the first, plus the second for each observation."""

LONG_PERIOD = 24
_ENOUGH_TO_SCREEN = 150
"""With fewer values Whittle's likelihood is a poor guide, and the exact one is cheap."""
_SHORTLIST = 3
"""So many of the best candidates by Whittle's likelihood are fitted exactly."""

_FIRST = np.array(
    [[0, 0, 0, 0, 1], [1, 0, 1, 0, 1], [0, 1, 0, 1, 1], [2, 2, 1, 1, 1], [0, 0, 0, 0, 0]]
)
"""Rows of p, q, the P of every season, the Q of every season, and the constant."""
_AROUND = [(i, 0, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]


def _moves(parts: int) -> np.ndarray:
    """To the neighbours of a row of terms: other AR and MA orders at one period, or a constant."""
    orders = np.pad(factor_sizes(np.kron(np.eye(parts, dtype=int), _AROUND)), ((0, 0), (0, 1)))
    constant = np.eye(2 * parts + 1, dtype=int)[CONSTANT]
    return np.vstack([orders, constant, -constant])


def _least_root(factor: Factor) -> float:
    """The smallest modulus that a root of a factor may have, in its own variable B or B^s.

    Roots in B are the rule, but at a long period it would forbid all but the weakest season. There
    an MA root may also lie on the circle, which says that the seasonal pattern does not change.
    """
    if factor.period < LONG_PERIOD:
        return SMALLEST_ROOT ** max(factor.period, 1)
    return SMALLEST_ROOT if factor.is_ar else 0.0


class Candidates(NamedTuple):
    """Every model that was tried."""

    rows: np.ndarray
    terms: np.ndarray
    loglik: np.ndarray
    score: np.ndarray
    reason: np.ndarray
    """A `Rejection`."""

    @classmethod
    def join(cls, parts: list["Candidates"]) -> "Candidates":
        joined = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return joined.take(np.argsort(joined.rows, kind="stable"))

    def take(self, index: np.ndarray) -> "Candidates":
        return Candidates._make(field[index] for field in self)

    def of_series(self, rows: np.ndarray) -> "Candidates":
        """The candidates of some series, which are numbered afresh."""
        low, high = np.searchsorted(self.rows, [rows, rows + 1])
        renumbered = np.repeat(np.arange(len(rows)), high - low)
        return self.take(runs(low, high - low))._replace(rows=renumbered)

    def replaced(self, rows: np.ndarray, others: "Candidates") -> "Candidates":
        """The series in `rows` get the candidates `others`, which number them from zero."""
        kept = self.take(~np.isin(self.rows, rows))
        return self.join([kept, others._replace(rows=rows[others.rows])])


@dataclass
class Stepwise:
    """Each round fits all untried neighbours of every series' best model, as one batch."""

    differenced: DifferencedPanel
    left_out: np.ndarray
    """(series, regressor): the coefficients that are held at zero."""
    least: np.ndarray
    most: np.ndarray
    """(series, term) bounds on the terms."""
    criterion: str
    extra: int
    """Parameters that were estimated beforehand, such as a transformation's."""
    workers: Workers
    whittle: Whittle | None = None
    """Stands in for the exact likelihood, if given."""

    def __post_init__(self) -> None:
        count = len(self.least)
        self.terms, self.score = self.least.copy(), np.full(count, np.inf)
        self.arma = np.zeros((count, self.differenced.model.n_arma))
        self._tried: list[Candidates] = []
        self.ranked: list[tuple[np.ndarray, ...]] = []
        self._seen = set[int]()

    @property
    def candidates(self) -> Candidates:
        """A cycle that won in spite of its roots does not count as rejected."""
        tried = Candidates.join(self._tried)
        won = (tried.terms == self.terms[tried.rows]).all(1) & np.isfinite(self.score[tried.rows])
        tried.reason[won] = Rejection.NONE
        return tried

    def search(self, last: np.ndarray) -> None:
        """Climb until no neighbour is better.

        The series marked in `last` keep their constant until the end, when the winner is tried
        without it. That way the order does not depend on the level of the data, and an AR term
        cannot stand in for a drift.
        """
        everyone, floor, screen = np.arange(len(self.terms)), self.least.copy(), self._screen()
        screened = np.isin(everyone, screen.rows if screen else [])
        floor[last | screened, CONSTANT] = self.most[last | screened, CONSTANT]
        self._climb(everyone[~screened], floor)
        if screen:
            rough = replace(self, whittle=screen)
            rough._climb(screen.rows, floor)
            self._confirm(rough)
        rows = everyone[np.isfinite(self.score)]
        without = self.terms[rows]
        without[:, CONSTANT] = 0
        self._try(rows, without[:, None], self.least)

    def _screen(self) -> Whittle | None:
        """For the series whose candidates may have a long period, if there are any."""
        model, differenced = self.differenced.model, self.differenced
        long = [factor.period >= LONG_PERIOD for factor in model.factors]
        if not (wanted := self.most[:, :CONSTANT][:, long].any(1)).any():
            return None
        panel = differenced_by(model, differenced.panel, differenced.remaining)
        _, span, _, missing = panel.survey
        wanted &= span - missing >= np.maximum(missing, _ENOUGH_TO_SCREEN)
        infinite = np.isinf(panel.values) | np.isinf(panel.exog).any(1)
        wanted &= ~panel.each(np.logical_or, infinite, False)
        columns = np.column_stack([self.most[:, CONSTANT], ~self.left_out])
        return Whittle(model, panel, np.flatnonzero(wanted), columns) if wanted.any() else None

    def _climb(self, rows: np.ndarray, floor: np.ndarray) -> None:
        seasons = len(self.differenced.model.parts) - 1
        first, moves = np.repeat(_FIRST, [1, 1, seasons, seasons, 1], 1), _moves(seasons + 1)
        rows = self._try(rows, np.clip(first, floor[rows, None], self.most[rows, None]), floor)
        while len(rows):
            rows = self._try(rows, self.terms[rows, None] + moves, floor)

    def _confirm(self, rough: "Stepwise") -> None:
        """Fit the best of another search's candidates, and then the next until one is accepted."""
        rows, terms, arma, score = map(np.concatenate, zip(*rough.ranked, strict=True))
        order = np.lexsort((terms.sum(1), score, rows))
        rows, terms, arma = rows[order], terms[order], arma[order]
        batch = (np.arange(len(rows)) - np.searchsorted(rows, rows)) // _SHORTLIST
        waiting = np.ones(len(rows), bool)
        for number in range(batch.max() + 1):
            now = (batch == number) & np.isposinf(self.score[rows])
            self._fit(rows[now], terms[now], arma[now])
            waiting &= ~now
        unknown = np.full(len(rows), np.nan)
        reason = np.full(len(rows), Rejection.SCREENED, np.int8)
        passed_over = Candidates(rows, terms.astype(np.int8), unknown, unknown, reason)
        self._tried.append(passed_over.take(waiting))

    def _try(self, series: np.ndarray, terms: np.ndarray, floor: np.ndarray) -> np.ndarray:
        """Fit the allowed ones among (series, option, term) terms, from the best model so far.

        The global maximum often has roots that nearly cancel and forecasts badly, so there is no
        other start.
        """
        allowed = ((terms >= floor[series, None]) & (terms <= self.most[series, None])).all(2)
        rows = series[np.nonzero(allowed)[0]]
        return self._fit(rows, terms[allowed], self.arma[rows])

    def _fit(self, rows: np.ndarray, terms: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Fit the candidates that are new; returns the series that improved."""
        grid = (len(self.terms), *(self.most.max(0) + 1))
        keys, first = np.unique(np.ravel_multi_index((rows, *terms.T), grid), return_index=True)
        fresh = first[np.fromiter((key not in self._seen for key in keys.tolist()), bool)]
        self._seen.update(keys.tolist())
        rows, terms = rows[fresh], terms[fresh]
        if not len(rows):
            return rows
        arma, candidates, score = self._evaluate(rows, terms, start[fresh])
        self._tried.append(candidates)
        if self.whittle:
            self.ranked.append((rows, terms, arma, score))

        order = np.lexsort((terms.sum(1), score, rows))
        best = order[np.unique(rows[order], return_index=True)[1]]
        best = best[score[best] < self.score[rows[best]]]
        improved = rows[best]
        self.terms[improved] = terms[best]
        self.score[improved] = score[best]
        self.arma[improved] = arma[best]
        return improved[np.isfinite(score[best])]

    def _evaluate(
        self, rows: np.ndarray, terms: np.ndarray, start: np.ndarray
    ) -> tuple[np.ndarray, Candidates, np.ndarray]:
        """The coefficients, the records, and the scores with which the models compete."""
        model = self.differenced.model
        held = held_for(model, terms)
        held[:, model.slices()["beta"]][self.left_out[rows]] = 0
        if self.whittle:
            found = self.whittle.fit(rows, held, start)
        else:
            found = self.differenced.fit(rows, terms, start, self.workers, held, exact=False)
        status, nobs, k = found.status, found.nobs, found.n_estimated + self.extra
        exact = status == Status.DEGENERATE
        fitted = np.isin(status, [Status.CONVERGED, Status.MAX_ITER])
        loglik = np.where(fitted, found.loglik, np.nan)
        roots = factor_roots(model, found.parameters)
        near = {f: np.abs(x) * _least_root(f) > 1 for f, x in roots.items()}
        checks = {
            Rejection.NONE: exact,
            Rejection.TOO_SHORT: (status == Status.TOO_SHORT) | (fitted & (nobs <= k + 1)),
            Rejection.BAD_DATA: ~fitted,
            Rejection.AR_ROOT: np.any([x.any(1) for f, x in near.items() if f.is_ar], 0),
            Rejection.MA_ROOT: np.any([x.any(1) for f, x in near.items() if not f.is_ar], 0),
            Rejection.NOT_CONVERGED: status == Status.MAX_ITER,
        }
        reason = np.select(list(checks.values()), list(checks)).astype(np.int8)
        score = np.where(exact, -np.inf, criterion(self.criterion, loglik, k, nobs))

        # A wave that goes on and on has its roots at the circle, and differencing cannot remove it.
        plain = model.factors[0]
        turns = np.abs(np.angle(roots[plain])) * nobs[:, None] / (2 * np.pi)
        wave = (roots[plain].imag != 0) & (turns > _LEAST_CYCLES)
        cycle = (reason == Rejection.AR_ROOT) & (wave | ~near[plain]).all(1)
        cycle &= ~np.any([x.any(1) for f, x in near.items() if f.field in SEASONAL_FIELDS], 0)
        handicap = np.where(cycle, _CYCLE_MARGIN + _CYCLE_MARGIN_A_VALUE * nobs, np.inf)
        rank = np.where(reason == Rejection.NONE, score, np.nan_to_num(score) + handicap)
        tried = Candidates(rows, terms.astype(np.int8), loglik=loglik, score=score, reason=reason)
        return np.where(exact[:, None], 0, found.parameters[:, : model.n_arma]), tried, rank
