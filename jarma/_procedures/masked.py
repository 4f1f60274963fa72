"""Fit different orders in one batch, by holding trailing coefficients at zero."""

from dataclasses import dataclass, replace

import numpy as np

from jarma._batching.fitting import Task, widened
from jarma._batching.schedule import Workers, groups
from jarma._core.model import Model
from jarma._core.panel import Panel
from jarma._core.status import Status
from jarma._estimation.options import MAX_ITER
from jarma._estimation.stages import Recipe
from jarma._objectives.objective import Objective
from jarma._procedures.outcome import Outcome, orders_of

_SCREENING_ITER = 120  # A candidate that needs more is sliding along a ridge of cancelling roots.
_ROUNDING = 1e-13
CONSTANT = -1
"""The last column of an array of terms. Those before it are the sizes of a model's factors."""


def held_for(model: Model, terms: np.ndarray) -> np.ndarray:
    """Held values that cut `model` down to each row of `terms`."""
    sizes = (*model.arma_sizes, int(model.constant))
    free = np.concatenate([np.arange(size) < terms[:, [j]] for j, size in enumerate(sizes)], 1)
    held = np.full((len(terms), model.n_params), np.nan)
    held[:, : sum(sizes)][~free] = 0
    return held


def differenced_by(model: Model, panel: Panel, differences: np.ndarray) -> Panel:
    """Each series after its own (series, part) `differences`, at the periods of `model`."""
    for times, part in zip(differences.T, model.parts, strict=True):
        for j in range(times.max()):
            panel = panel.differenced(np.where(times > j, part.period, 0))
    return panel


@dataclass(frozen=True)
class DifferencedPanel:
    """Series with their differencing chosen, ready for any order up to that of `model`."""

    model: Model
    panel: Panel
    differences: np.ndarray
    """(series, part): d, and D for each season."""
    remaining: np.ndarray
    """Those of them that are left to the filter."""

    @classmethod
    def of(cls, model: Model, panel: Panel, differences: np.ndarray) -> "DifferencedPanel":
        """Gap-free series are differenced here, so that one kernel serves every d and D."""
        gaps, size = panel.survey.gaps, panel.each(np.fmax, np.abs(panel.values), 0.0)
        remaining = np.where(gaps[:, None], differences, 0)
        panel = differenced_by(model, panel, differences - remaining)
        # Whether what is left is mere rounding can only be judged against the original size.
        low, high = panel.extremes
        with np.errstate(invalid="ignore"):
            flat = (high - low < _ROUNDING * size) & np.isfinite(size) & ~gaps
            level = np.where(np.abs(high + low) < _ROUNDING * size, 0, (high + low) / 2)
        flat, level = np.repeat(flat, panel.lengths), np.repeat(level, panel.lengths)
        panel = replace(panel, values=np.where(flat, level, panel.values))
        return cls(model, panel, differences, remaining)

    def fit(
        self,
        rows: np.ndarray,
        terms: np.ndarray,
        start: np.ndarray,
        workers: Workers,
        held: np.ndarray | None = None,
        exact: bool = True,
    ) -> Outcome:
        """Fit each job: a series, its terms, and starting coefficients, laid out as in `model`.

        Unless `exact`, there are no Newton steps.
        """
        held = held_for(self.model, terms) if held is None else held
        whole = Outcome.blank(held, self.model, Status.NO_DATA, has_cov=exact)
        orders = orders_of(terms[:, :CONSTANT], self.differences[rows])
        # Jobs go together if the filter differences them alike, and they use later seasons or not.
        kinds = np.column_stack([self.remaining[rows], orders[:, 6:].any(1)])
        keys = np.unique(kinds, axis=0, return_inverse=True)[1]
        for members in groups(keys, np.arange(len(rows))):
            (*remaining, several), panel = kinds[members[0]], self.panel.select(rows[members])
            places, beta = np.ones(self.model.n_params, bool), self.model.slices()["beta"]
            if several:  # The long state would carry the Fourier terms that only other series have.
                places[beta] = (held[members, beta] != 0).any(0) | ~np.isfinite(panel.exog).all(0)
                panel = replace(panel, exog=panel.exog[:, places[beta]])
            model = replace(self.model.with_differences(remaining), regressors=panel.exog.shape[1])
            task = Task(
                panel=panel,
                recipe=Recipe(Objective(model), 0),
                held=held[members][:, places],
                start=start[members, None],
                max_iter=MAX_ITER if exact else _SCREENING_ITER,
                candidates_of=len(self.panel),
                exact=exact,
            )
            solution = widened(task.fit(workers), np.flatnonzero(places), len(places))
            for name, found in solution._asdict().items():
                getattr(whole, name)[members] = found
        return whole._replace(orders=orders)
