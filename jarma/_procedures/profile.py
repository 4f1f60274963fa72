"""Profile likelihoods: every series, parameter and value is one row of one batch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import comb

import numpy as np

from jarma._batching.fitting import Task
from jarma._batching.schedule import Workers, groups
from jarma._core.model import Model
from jarma._core.panel import Panel
from jarma._core.status import Status, is_converged
from jarma._estimation.options import MAX_ITER
from jarma._estimation.stages import Recipe
from jarma._likelihood.noise import DF_RANGE
from jarma._objectives.objective import Objective
from jarma._procedures.outcome import Outcome
from jarma.process.params import ARMA_FIELDS

_ROUNDS = 80
_PATIENCE = 6
"""If a bracket has not closed in this many rounds, its outer side is searched thoroughly."""
_THOROUGH = 16
"""This many starts look for a higher maximum than the one that a profile has followed."""
_VALUES_AT_ONCE = 1 << 24


@dataclass(frozen=True)
class Profiler:
    """Refits of a fitted panel with one more parameter held."""

    objective: Objective
    panel: Panel
    outcome: Outcome
    workers: Workers

    @property
    def model(self) -> Model:
        return self.objective.model

    def loglik(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The greatest log-likelihood of each of `rows` with that parameter at that value."""
        near = self.outcome.parameters[rows, : self.model.n_arma]
        return self._refit(rows, columns, values, near, thorough=True)[0]

    def _batches(
        self, rows: np.ndarray, columns: np.ndarray
    ) -> Iterator[tuple[Objective, np.ndarray]]:
        """Places among `rows` to refit together. Every field is pinned, so that they share kernels.

        But sigma2 stays concentrated out where it can: a search for it would begin far off, and
        carry the coefficients away from the maximum that they start at.
        """
        own = self.objective
        holds_variance = (columns == own.model.n_params - 1) | (not own.family.concentrated)
        for places in groups(holds_variance.astype(int), np.arange(len(rows))):
            pinned = (*ARMA_FIELDS, "sigma2") if holds_variance[places[0]] else ARMA_FIELDS
            pieces = 1 + self.panel.lengths[rows[places]].sum() // _VALUES_AT_ONCE
            for part in np.array_split(places, min(pieces, len(places))):
                yield replace(own, family=replace(own.family, pinned=pinned)), part

    def _refit(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        near: np.ndarray,
        thorough: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The maxima found from the ARMA coefficients `near`, among others, and their own."""
        starts = _THOROUGH if thorough and not self.model.has_one_maximum else 1
        result, ends, n_arma = np.empty(len(rows)), np.empty_like(near), self.model.n_arma
        for objective, part in self._batches(rows, columns):
            at, own = (np.arange(len(part)), columns[part]), self.outcome.take(rows[part])
            own.held[at] = values[part]
            # The second start follows the ridge that the covariance predicts.
            with np.errstate(all="ignore"):
                shift = (values[part] - own.parameters[at]) / own.cov[(*at, at[1])]
                move = own.cov[at] * shift[:, None]
            ridge = own.parameters + np.where(np.isfinite(move), move, 0)
            start = np.stack([near[part], ridge[:, :n_arma]], 1)
            panel, recipe = self.panel.select(rows[part]), Recipe(objective, starts)
            found = Task(panel, recipe, own.held, start, max_iter=MAX_ITER).fit(self.workers)
            result[part] = np.where(found.status == Status.NO_SOLUTION, -np.inf, found.loglik)
            ends[part] = found.parameters[:, :n_arma]
        return result, ends

    def peak(self) -> np.ndarray:
        """The fit's own log-likelihood, on the scale of `loglik`: before any Jacobian."""
        if self.panel.transform is None:
            return self.outcome.loglik
        at = self.model.n_params - 1
        rows = np.flatnonzero(is_converged(self.outcome.status))
        peak = np.full(len(self.panel), np.nan)
        peak[rows] = self.loglik(rows, 0 * rows + at, self.outcome.parameters[rows, at])
        return peak

    def bounds(self) -> np.ndarray:
        """(2, parameter): a box around the parameter space."""
        model = self.model
        box = np.array([[-np.inf], [np.inf]]).repeat(self.objective.n_params, 1)
        for factor in model.factors:
            if not (factor.is_ar and self.objective.conditional):
                edge = np.array([comb(factor.degree, lag) for lag in factor.lags], float)
                edge -= 1e-7 if factor.is_ar else 0
                box[:, factor.at] = -edge, edge
        box[0, model.n_params - 1] = 0
        box[:, model.n_params :] = np.array(DF_RANGE)[:, None]
        return box

    def scale(self) -> np.ndarray:
        """A standard error, or a stand-in where there is none."""
        stderr, at = self.outcome.stderr, self.model.n_params - 1
        sigma2, guess = self.outcome.parameters[:, at], np.full(stderr.shape, 0.1)
        guess[:, self.model.n_arma : at] = np.sqrt(sigma2)[:, None]
        guess[:, at] = sigma2 / 10
        guess[:, at + 1 :] = 5  # Student's degrees of freedom.
        return np.where(stderr > 0, stderr, guess)

    def intervals(self, z: float, wanted: np.ndarray) -> np.ndarray:
        """(series, parameter, 2): where the root of twice the fall in log-likelihood reaches `z`.

        Each end is found by secant steps inside a bracket. They follow one local maximum, so an
        end stands only if a thorough search finds no higher one there. An end that the parameter
        space cuts off is that space's boundary; one that is never reached is infinite.
        """
        outcome = self.outcome
        result = np.repeat(outcome.held[..., None], 2, 2)
        searched = outcome.estimated & wanted & is_converged(outcome.status)[:, None]
        rows, columns, sides = np.nonzero(np.repeat(searched[..., None], 2, 2))
        centre, sign, peak = outcome.parameters[rows, columns], 2 * sides - 1, self.peak()[rows]
        room = np.abs(self.bounds()[sides, columns] - centre)
        is_variance = columns == self.model.n_params - 1
        room = np.where(is_variance & (sides == 0), 0.999 * room, room)
        unit = self.scale()[rows, columns]

        inner, inner_root = np.zeros((2, len(rows)))
        outer, outer_root = np.full((2, len(rows)), np.inf)
        distance, live = np.minimum(z * unit, room), np.arange(len(rows))
        near = outcome.parameters[rows, : self.model.n_arma]

        def measure(ends: np.ndarray, thorough: bool) -> np.ndarray:
            """The roots at the present distances. Those within `z` become the inner ones."""
            values = (centre + sign * distance)[ends]
            found, arma = self._refit(rows[ends], columns[ends], values, near[ends], thorough)
            fall = peak[ends] - np.nan_to_num(found, nan=-np.inf, neginf=-np.inf)
            root = np.sqrt(2 * np.maximum(fall, 0))
            within = root < z
            at = ends[within]
            inner[at], inner_root[at], near[at] = distance[at], root[within], arma[within]
            return root

        for number in range(_ROUNDS):
            if not len(live):
                break
            root = measure(live, thorough=False)
            beyond = live[root >= z]
            outer[beyond], outer_root[beyond] = distance[beyond], root[root >= z]
            at_boundary = inner[live] >= room[live]
            arrived = np.abs(root - z) < 1e-4
            done = (arrived | (outer - inner < 1e-5 * unit)[live]) & ~at_boundary
            stuck = np.isfinite(outer[live]) & ((number + 1) % _PATIENCE == 0)
            doubted = done | stuck
            if doubted.any() and not self.model.has_one_maximum:
                # A bracket that is stuck, or has closed on a jump, is tried on its outer side.
                ends = live[doubted]
                distance[ends] = np.where(arrived[doubted], distance[ends], outer[ends])
                early = measure(ends, thorough=True) < np.where(done[doubted], z - 1e-3, z)
                outer[ends[early]] = outer_root[ends[early]] = np.inf
                done[doubted] &= ~early
            live = live[~done & (inner[live] < room[live])]
            guess = _next_distance(z, inner, inner_root, outer, outer_root, number)
            distance[live] = np.minimum(guess, room)[live]
        distance[live] = outer[live]  # An end that has not settled errs on the wide side.
        result[rows, columns, sides] = centre + sign * distance
        return result


def _next_distance(
    z: float,
    inner: np.ndarray,
    inner_root: np.ndarray,
    outer: np.ndarray,
    outer_root: np.ndarray,
    number: int,
) -> np.ndarray:
    """Interpolate in the bracket, or reach beyond `inner` while there is none."""
    with np.errstate(all="ignore"):
        share = (z - inner_root) / (outer_root - inner_root)
        # Halving now and then keeps one end of the bracket from sticking.
        share = np.where(np.isinf(outer_root) | (number % 4 == 3), 0.5, share)
        return np.where(
            np.isinf(outer),
            inner * np.clip(z / inner_root, 1.02, 3),
            inner + share * (outer - inner),
        )
