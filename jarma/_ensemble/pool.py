"""The fixed models that join `auto`'s choice in `jarma.ensemble`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jarma._batching.waiting import compile_notice, progress_bar
from jarma._core.model import Model
from jarma._core.panel import Panel
from jarma._core.status import Status
from jarma._procedures.automatic import unsupported
from jarma._procedures.given import GivenOrder
from jarma._procedures.outcome import Outcome
from jarma._procedures.record import Record

AUTO, SIMPLE = "auto", "simple"
"""The names of the first member, with a search for its orders and without."""
_SCALES = {None: "", 0.5: "sqrt ", 0.0: "log "}
_SPARE_VALUES = 3
"""A member needs this many values beyond its parameters, and one more for each regressor."""
_LEAST_REPEATS = 6
"""A seasonal member needs more values than this beyond the first season, or two whole seasons."""
_LONGEST_FACTOR = 700
_MOST_MISSING = 15
"""The cost of a factor at a long period grows with that period, and with each missing value."""
_INTERMITTENT = 0.25
"""A series is intermittent if more than this share of its values are zero."""


def is_intermittent(panel: Panel) -> np.ndarray:
    _, span, _, missing = panel.survey
    return panel.each(np.add, (panel.values == 0) * 1, 0) > _INTERMITTENT * (span - missing)


def suits_factor(panel: Panel, period: float) -> np.ndarray:
    """For each series, whether a second seasonal factor is worth fitting at this period."""
    _, span, _, missing = panel.survey
    return (span > 2 * period) & (missing <= _MOST_MISSING) & (period <= _LONGEST_FACTOR)


class Design(NamedTuple):
    """How to make a member from the fit of `auto`, whose data, terms and outliers it shares."""

    order: tuple[int, int, int]
    seasonal: tuple[int, int, int] = (0, 0, 0)
    drift: bool = False
    boxcox: float | None = None
    second: tuple[int, int, int] = (0, 0, 0)
    """(P, D, Q) at a second season."""
    longer: int = 0
    """The period of that season."""
    least: int = 0
    """The values that a series needs for it, if more than the model itself does."""

    def _model(self, chosen: Record) -> Model:
        seasons = [(*self.seasonal, chosen.period), (*self.second, self.longer)]
        return Model.from_orders(self.order, seasons, self.drift or None)

    def name(self, chosen: Record) -> str:
        return f"{_SCALES[self.boxcox]}{self._model(chosen)}{' with drift' if self.drift else ''}"

    def suits(self, chosen: Record) -> np.ndarray:
        """For each series, whether this member is worth fitting."""
        model, period = self._model(chosen), chosen.period
        _, span, _, missing = chosen.base.survey
        regressors = chosen.outcome.estimated[:, chosen.model.slices()["beta"]].sum(1)
        suits = span - missing >= model.lost + model.n_params + 2 * regressors + _SPARE_VALUES
        suits &= span - missing >= self.least
        if any(self.seasonal):
            suits &= span - missing - period > max(period / 2, min(period, _LEAST_REPEATS))
        if model.lost > 1 and period > 1:  # It would repeat the chance demands of past seasons.
            suits &= ~is_intermittent(chosen.base) | chosen.outcome.differences[:, 1:].any(1)
        if self.longer:
            suits &= suits_factor(chosen.base, self.longer)
        if period == 1 and not model.lost:  # It would hold back the trend of any other series.
            suits &= ~chosen.outcome.differences.any(1)
        if self.boxcox is not None:
            suits &= chosen.base.extremes[0] > 0
        return suits & (chosen.outcome.status < Status.DEGENERATE)

    def fit(self, chosen: Record, rows: np.ndarray) -> Record:
        """The member, fitted to the series in `rows`."""
        # As in `auto`, one start: the highest maximum often has roots that nearly cancel.
        procedure = GivenOrder(self._model(chosen), boxcox=self.boxcox, starts=1)
        procedure, panel = procedure.with_regressors(chosen.model.regressors), chosen.base
        beta = chosen.outcome.held[:, chosen.model.slices()["beta"]]
        left_out = unsupported(panel, chosen.outcome.lost(chosen.model), np.isnan(beta))
        held = np.full((len(panel), procedure.model.n_params), np.nan)
        held[:, procedure.model.slices()["beta"]] = np.where(left_out, 0, beta)
        part = panel if len(rows) == len(panel) else panel.select(rows)
        outcome = procedure.run(part, held[rows], replace(chosen.workers, progress=False))
        outcome = Outcome.blank(held, procedure.model, Status.UNSUITED).replaced(rows, outcome)
        return Record(procedure, outcome, chosen.labels, panel, chosen.workers, terms=chosen.terms)


_WITHOUT_SEASON = (
    Design((0, 1, 0), drift=True),
    Design((0, 1, 0), drift=True, boxcox=0.5),
    Design((0, 1, 0), drift=True, boxcox=0.0),
    Design((1, 1, 1)),
    Design((1, 1, 1), drift=True),
    Design((1, 1, 1), boxcox=0.0),
    Design((0, 2, 1)),
    Design((1, 0, 1)),
)
_LONG_SEASON = 24
_WITH_SEASONS = {
    AUTO: {
        "any season": (
            Design((0, 1, 1), (0, 1, 1)),
            Design((0, 1, 1), (0, 1, 1), boxcox=0.0),
            Design((1, 0, 1), (0, 1, 1)),
            Design((1, 0, 1), (0, 1, 1), boxcox=0.0),
            Design((1, 0, 1), (0, 1, 1), drift=True),
            Design((1, 0, 1), (0, 1, 1), drift=True, boxcox=0.0),
            Design((0, 1, 1)),
            Design((0, 1, 1), boxcox=0.0),
            Design((1, 0, 1)),
        ),
        "short season": (Design((1, 1, 1), (1, 0, 1)),),
        # At a long period these forecast as well as the short season's member, and are far quicker.
        "long season": (Design((0, 1, 1), (1, 0, 0)), Design((1, 1, 1), (1, 0, 0))),
        "second season": (
            Design((1, 0, 1), (0, 1, 1), second=(1, 0, 0)),
            Design((2, 0, 0), (0, 1, 1), second=(1, 0, 1)),
            Design((1, 0, 1), (1, 0, 0), second=(0, 1, 1)),
            Design((1, 0, 1), (1, 0, 0), second=(0, 1, 1), boxcox=0.0),
        ),
    },
    SIMPLE: {
        "any season": (
            Design((0, 1, 1), (0, 1, 1)),
            Design((1, 0, 1), (0, 1, 1), drift=True),
            Design((1, 0, 1), (0, 1, 1), drift=True, boxcox=0.0),
            Design((0, 1, 1)),
            Design((1, 0, 1)),
        ),
        "short season": (),
        "long season": (
            Design((0, 1, 1), (1, 0, 0)),
            # A long series shows further lags, which a search would have found.
            Design((2, 1, 2), (1, 1, 1), least=200),
            Design((3, 0, 1), (1, 1, 1), least=200),
        ),
        "second season": (
            Design((1, 0, 1), (0, 1, 1), second=(1, 0, 0)),
            Design((1, 0, 1), (1, 0, 0), second=(0, 1, 1), boxcox=0.0),
        ),
    },
}
"""By the first member. Without a search speed is the aim, so the others are fewer."""


def members_beside(chosen: Record, name: str, longer: Sequence[int]) -> dict[str, Record]:
    """The models that suit any series of `chosen`, at its own period and at each `longer` one."""
    table, designs = _WITH_SEASONS[name], list(_WITHOUT_SEASON)
    if chosen.period > 1:
        kind = "long season" if chosen.period >= _LONG_SEASON else "short season"
        designs = [*table["any season"], *table[kind]]
    designs += [one._replace(longer=k) for k in longer for one in table["second season"]]
    members = {}
    progress, count = chosen.workers.progress, len(chosen.base)
    with compile_notice(progress), progress_bar(progress, count, "Members") as advance:
        for done, design in enumerate(designs):
            advance(done * count // len(designs))
            if len(rows := np.flatnonzero(design.suits(chosen))):
                members[design.name(chosen)] = design.fit(chosen, rows)
    return members
