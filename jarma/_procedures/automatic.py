"""Choose and fit an order for every series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jarma._backend.threads import keeping_interrupts
from jarma._batching.forecasting import outlook
from jarma._batching.schedule import Workers
from jarma._batching.waiting import compile_notice, progress_bar
from jarma._boxcox import powers
from jarma._boxcox.transform import BoxCox
from jarma._core.model import Model
from jarma._core.panel import Panel
from jarma._core.status import Status, has_estimate, is_converged
from jarma._estimation.options import one_of, parameter_names
from jarma._objectives.objective import Objective
from jarma._procedures.differencing import choose_differences
from jarma._procedures.masked import CONSTANT, DifferencedPanel, held_for
from jarma._procedures.outcome import CRITERIA, Outcome, factor_sizes
from jarma._procedures.stepwise import Candidates, Stepwise

_VALUES_AT_ONCE = 1 << 18
_FAR_AHEAD = 50
FEW_VALUES = 10
"""With fewer values than this, AICc would drop even a mean that is plainly needed."""
_SPARE_VALUES = 4
"""AICc needs a value for each regressor, for the mean and for sigma2, and two more."""
_LEAST_CYCLES = 3
_MOST_GAPS = 15
"""Each gap costs one more pass of the filter. With more, a longer season gets Fourier terms."""


def _ranges(panel: Panel) -> np.ndarray:
    """(2, series, regressor): the least and the greatest of each regressor at observed steps."""
    columns = np.where(panel.is_observed, panel.exog.T, np.nan)
    ends = [[panel.each(end, x, 0.0) for x in columns] for end in (np.fmin, np.fmax)]
    return np.reshape(ends, (2, len(columns), len(panel))).mT


def unsupported(panel: Panel, lost: np.ndarray | int, free: np.ndarray | bool = True) -> np.ndarray:
    """(series, regressor): the `free` columns that a series is too short for.

    Those that never vary go first. If the rest are still too many, all go. Differencing takes
    `lost` values.
    """
    _, span, _, missing = panel.survey
    room, count = span - missing - lost - _SPARE_VALUES, panel.exog.shape[1]
    excess = np.zeros((len(panel), count), bool) | free
    excess &= (excess.sum(1) > room)[:, None]
    if len(rows := np.flatnonzero(excess.any(1))):
        varies = np.less(*_ranges(panel.select(rows)))
        excess[rows] &= ~varies | ((varies & excess[rows]).sum(1) > room[rows])[:, None]
    return excess


@dataclass(frozen=True)
class AutoOrder:
    """The arguments of `auto`. Results are laid out as in `model`, which nests every candidate."""

    model: Model
    """Its orders are the upper bounds."""
    least: tuple[int, ...]
    """Lower bounds on p, d, q, and on P, D, Q for each season."""
    constant: bool | None
    criterion: str
    boxcox: powers.Power

    def __post_init__(self) -> None:
        one_of(self.criterion, CRITERIA, "criterion")

    @property
    def objective(self) -> Objective:
        return Objective(self.model)

    @property
    def undifferenced(self) -> Model:
        return self.model.with_differences(0 for _ in self.model.parts)

    def names(self, regressors: Sequence[str] | None) -> list[str]:
        """Names of the parameters. The constant is `mean`, whatever the differencing."""
        return parameter_names(self.undifferenced, "normal", regressors)

    def with_regressors(self, count: int) -> "AutoOrder":
        """The same procedure with `count` more regressors."""
        return replace(self, model=replace(self.model, regressors=self.model.regressors + count))

    def transformation(self, panel: Panel, workers: Workers) -> BoxCox:
        boxcox = powers.before_order(self.boxcox, panel, self.model.period, workers)
        return powers.about_pivots(boxcox, panel, self.constant is not False)

    def has_room(self, panel: Panel) -> np.ndarray:
        """(series, part): whether a series can have factors at a season beyond the shortest."""
        _, span, _, missing = panel.survey
        cycles = (span - missing)[:, None] // np.array(self.model.periods[1:], int)
        room = (cycles >= _LEAST_CYCLES) & (missing <= _MOST_GAPS)[:, None]
        return np.pad(room, ((0, 0), (2, 0)))

    def _ceiling(self, panel: Panel, longer: bool) -> np.ndarray:
        """(series, order): the upper bounds. Unless `longer`, they allow one season only."""
        allowed = (self.has_room(panel) & longer) | (np.arange(len(self.model.parts)) < 2)
        return np.where(np.repeat(allowed, 3, 1), self.model.orders, 0)

    def _bounds(
        self, ceiling: np.ndarray, differences: np.ndarray, counts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on each factor and the constant; no lag is over a third of the data."""
        least = np.append(factor_sizes(np.array(self.least)), self.constant is True)
        strides = np.array([max(factor.period, 1) for factor in self.model.factors])
        orders = np.minimum(factor_sizes(ceiling), counts[:, None] // (_LEAST_CYCLES * strides))
        if any(season.ar or season.ma for season in self.model.parts[1:]):
            orders[:, strides == 1] = np.minimum(orders[:, strides == 1], self.model.period - 1)
        constant = (differences < 2) & (self.constant is not False)
        most = np.maximum(least, np.column_stack([orders, constant]))
        return np.tile(least, (len(counts), 1)), most

    def differences(self, panel: Panel, workers: Workers, longer: bool = True) -> np.ndarray:
        """(part, series): each series' d, and its D for each season."""
        least, most = self.least[1::3], self._ceiling(panel, longer).T[1::3]
        return choose_differences(panel, self.model, least, most, unsupported(panel, 0), workers)

    def _search(
        self, panel: Panel, needs_mean: np.ndarray, workers: Workers, longer: bool
    ) -> tuple[Outcome, Candidates]:
        """For series that are already transformed, and cut to their observed stretches."""
        model, counts = self.model, panel.survey.span - panel.survey.missing
        differences = self.differences(panel, workers, longer).T
        differenced, level = DifferencedPanel.of(model, panel, differences), differences.sum(1) == 0
        left_out = unsupported(panel, differences @ [part.period for part in model.parts])
        least, most = self._bounds(self._ceiling(panel, longer), differences.sum(1), counts)
        # A regressor that is nearly constant would stand in for the mean, and then a change of it
        # would seem to have a known effect.
        low, high = _ranges(panel)
        stands_in = ((low < high) & ((high < 2 * low) | (low > 2 * high)) & ~left_out).any(1)
        needs_mean = (needs_mean | stands_in | (counts < FEW_VALUES)) & level
        least[needs_mean, CONSTANT] = most[needs_mean, CONSTANT]
        extra = int(self.boxcox == powers.ESTIMATE)
        stepwise = Stepwise(differenced, left_out, least, most, self.criterion, extra, workers)
        stepwise.search(last=level | (model.period < 2))

        fallback = np.isposinf(stepwise.score)
        terms = np.where(fallback[:, None], least, stepwise.terms)
        terms[fallback & level, CONSTANT] = most[fallback & level, CONSTANT]
        outcome = self._fit(differenced, terms, stepwise.arma, np.nan, left_out, fallback, workers)
        return outcome, stepwise.candidates

    def _fit(
        self,
        differenced: DifferencedPanel,
        terms: np.ndarray,
        arma: np.ndarray,
        held_beta: np.ndarray | float,
        left_out: np.ndarray,
        fallback: np.ndarray,
        workers: Workers,
    ) -> Outcome:
        """The final fits. What is `left_out` counts as dropped, so a refit tries it again."""
        held, panel = held_for(self.model, terms), differenced.panel
        mean, beta = self.model.slices()["mean"].start, self.model.slices()["beta"]
        held[:, beta] = np.where(left_out, 0, held_beta)
        # One value is its own mean.
        lone = (panel.lengths == 1) & np.isnan(held[:, mean]) & ~differenced.differences.any(1)
        held[lone, mean] = panel.values[panel.offsets[lone]]
        outcome = differenced.fit(np.arange(len(held)), terms, arma, workers, held)
        outcome.held[:, beta] = held_beta
        outcome.dropped[:, beta] |= left_out & has_estimate(outcome.status)[:, None]
        outcome.status[fallback & is_converged(outcome.status)] = Status.FALLBACK
        return outcome

    @keeping_interrupts()
    def select(
        self, panel: Panel, workers: Workers, longer: bool = True
    ) -> tuple[Outcome, Candidates]:
        """The chosen fits, and the candidates that they beat.

        Unless `longer`, no season but the shortest has terms. A series whose estimated power gives
        unbounded forecasts gets the logarithm instead.
        """
        outcome, tried = self._select(panel, workers, longer)
        if not len(rows := self._unbounded(panel, outcome, workers)):
            return outcome, tried
        logged, others = replace(self, boxcox=0.0)._select(panel.select(rows), workers, longer)
        return outcome.replaced(rows, logged), tried.replaced(rows, others)

    def _unbounded(self, panel: Panel, outcome: Outcome, workers: Workers) -> np.ndarray:
        """The series whose forecasts come near the pole of an estimated power."""
        rows = np.flatnonzero(outcome.boxcox.has_pole & outcome.boxcox.power_estimated)
        if not len(rows):
            return rows
        part, horizon = outcome.take(rows), max(_FAR_AHEAD, 4 * self.model.period)
        read = panel.select(rows).transformed(part.boxcox)
        mean, stderr = outlook(part.fitted(self.objective), read, horizon, workers)
        return rows[np.isinf(part.boxcox.invert(np.fmax.reduce(mean + 4 * stderr, 1)))]

    def _select(self, panel: Panel, workers: Workers, longer: bool) -> tuple[Outcome, Candidates]:
        quiet, outcomes, tables = replace(workers, progress=False), [], []
        with (
            compile_notice(workers.progress),
            progress_bar(workers.progress, len(panel), "Selecting") as advance,
        ):
            boxcox = self.transformation(panel, quiet)
            for chunk in panel.chunks(_VALUES_AT_ONCE):
                rows = np.arange(chunk.start, chunk.stop)
                part = panel.transformed(boxcox).select(rows).observed()
                outcome, tried = self._search(part, boxcox.take(rows).needs_mean, quiet, longer)
                outcomes.append(outcome)
                tables.append(tried._replace(rows=tried.rows + chunk.start))
                advance(chunk.stop)
        plain = Outcome.join(outcomes)
        tried = Candidates.join(tables)
        outcome = plain.in_data_units(self.objective, panel, boxcox, quiet)
        jacobian = np.nan_to_num(outcome.loglik - plain.loglik)[tried.rows]
        return outcome, tried._replace(
            loglik=tried.loglik + jacobian, score=tried.score - 2 * jacobian
        )

    def refit(self, panel: Panel, previous: Outcome, workers: Workers) -> Outcome:
        """Keep each series' order and power, and estimate again from the previous estimates."""
        boxcox = previous.boxcox
        constant = previous.held[:, self.model.slices()["mean"]] != 0
        terms = np.column_stack([factor_sizes(previous.orders), constant])
        read = panel.transformed(boxcox).observed()
        differenced = DifferencedPanel.of(self.model, read, previous.differences)
        arma = np.nan_to_num(previous.parameters[:, : self.model.n_arma])
        held_beta = previous.held[:, self.model.slices()["beta"]]
        left_out = unsupported(read, previous.lost(self.model), np.isnan(held_beta))
        fallback = previous.status == Status.FALLBACK
        outcome = self._fit(differenced, terms, arma, held_beta, left_out, fallback, workers)
        return outcome.in_data_units(self.objective, panel, boxcox, workers)

    def own_model(self, outcome: Outcome, row: int) -> Model:
        """The model that was chosen for one series."""
        constant = bool(outcome.held[row, self.model.slices()["mean"].start] != 0)
        return replace(self.model.with_orders(outcome.orders[row]), constant=constant)
