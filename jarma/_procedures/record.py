"""Everything that a fit is made of: how it was estimated, its estimates, and its data."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jarma._batching import filtering
from jarma._batching.filtering import EndStates, FittedModels
from jarma._batching.schedule import Workers
from jarma._boxcox import powers
from jarma._boxcox.transform import BoxCox
from jarma._core.model import Model
from jarma._core.panel import Panel, join, join_panels
from jarma._data.labels import Labels
from jarma._likelihood.state import Innovations
from jarma._procedures.automatic import AutoOrder
from jarma._procedures.given import GivenOrder
from jarma._procedures.outcome import NEW, Outcome
from jarma._procedures.stepwise import Candidates
from jarma._terms.columns import column_names, width
from jarma._terms.holidays import is_unseen
from jarma._terms.outliers import Outliers
from jarma._terms.term import Term


class Filtered(NamedTuple):
    """What filtering the fitted data and then some updates gave."""

    states: EndStates
    innovations: tuple[Innovations, ...] = ()
    """Those of each update."""
    loglik: np.ndarray | float = 0.0
    """That of the updates."""


@dataclass(frozen=True, eq=False)
class Record:
    """Nothing is filtered until it is asked for. Panels hold untransformed values, and terms."""

    procedure: GivenOrder | AutoOrder
    outcome: Outcome
    """As estimated: updates do not change it."""
    labels: Labels
    base: Panel
    """The data that were fitted."""
    workers: Workers = field(default_factory=Workers.of)
    search: AutoOrder | None = None
    """The search that chose the orders, if one did."""
    candidates: Candidates | None = None
    penalised: bool = False
    """True even if the penalty itself, being code, was lost in saving."""
    terms: tuple[Term, ...] = ()
    """Their columns are the last regressors of `procedure`, but not of `search`."""
    outlier_rule: bool | float = False
    """Whether outliers are searched for, or by what critical value. They are the last term."""
    updates: tuple[Panel, ...] = ()
    """The values that were added since."""
    head_start: Filtered | None = None
    """How far an earlier record has already filtered these data."""

    @property
    def model(self) -> Model:
        """The model; where orders differ by series, the largest allowed."""
        return self.procedure.model

    @property
    def noise(self) -> str:
        return self.procedure.objective.family.noise

    @property
    def period(self) -> int:
        """The length of the season, also if the chosen model has no seasonal terms; or 1."""
        return max((self.search or self.procedure).model.period, 1)

    @property
    def orders_differ(self) -> bool:
        return isinstance(self.procedure, AutoOrder)

    @property
    def shared(self) -> tuple[int, ...]:
        """The positions of the parameters that the series share."""
        return getattr(self.procedure, "shared", ())

    @property
    def estimated_alone(self) -> np.ndarray:
        """(series, parameter): which estimates rest on that series only."""
        estimated = self.outcome.estimated
        return estimated & ~np.isin(np.arange(estimated.shape[1]), self.shared)

    @property
    def own_regressors(self) -> list[str]:
        """The names of the caller's regressors, which come before the columns of the terms."""
        count = self.model.regressors - width(self.terms)
        return list(self.labels.regressors or (f"x{j + 1}" for j in range(count)))

    @property
    def names(self) -> list[str]:
        return self.procedure.names([*self.own_regressors, *column_names(self.terms)])

    @property
    def fitted_terms(self) -> list[Term]:
        """All but the holidays that the data lack."""
        return [term for term in self.terms if not is_unseen(term)]

    @property
    def outliers(self) -> Outliers | None:
        return next((term for term in self.terms if isinstance(term, Outliers)), None)

    @property
    def boxcox(self) -> BoxCox:
        return self.outcome.boxcox

    @cached_property
    def reported(self) -> Outcome:
        """The outcome as users see it: with the updates' likelihood, and the plain Box-Cox mean."""
        outcome = self.outcome
        if self.procedure.boxcox is not None:
            shift = outcome.mean_shift(self.model)
            outcome = outcome._replace(parameters=outcome.parameters + shift)
        if not self.updates:
            return outcome
        nobs = outcome.nobs
        for panel, found in zip(self.updates, self.update_innovations, strict=True):
            nobs = nobs + panel.each(np.add, ~np.isnan(found.values), 0)
        return outcome._replace(loglik=outcome.loglik + self._filtered.loglik, nobs=nobs)

    @cached_property
    def fitted(self) -> FittedModels:
        return self.outcome.fitted(self.procedure.objective)

    @cached_property
    def lengths(self) -> np.ndarray:
        """Steps so far, updates included."""
        return sum((panel.lengths for panel in self.updates), self.base.lengths)

    @cached_property
    def panel(self) -> Panel:
        """All the data."""
        return join_panels([self.base, *self.updates])

    @property
    def scaled_base(self) -> Panel:
        """The fitted data, as the model reads them."""
        return self.base.transformed(self.boxcox)

    @property
    def scaled_panel(self) -> Panel:
        return self.panel.transformed(self.boxcox)

    @property
    def origin(self) -> Panel | EndStates:
        """What forecasts start from."""
        return self._filtered.states if self.updates else self.scaled_base

    @cached_property
    def innovations(self) -> Innovations:
        """Flat arrays, on the transformed scale."""
        first = filtering.innovations(self.fitted, self.scaled_base, self.workers)
        lengths = [panel.lengths for panel in (self.base, *self.updates)]
        parts = zip(first, *self.update_innovations, strict=True)
        return Innovations(*(join(part, lengths) for part in parts))  # type: ignore[arg-type]

    @cached_property
    def predictions(self) -> np.ndarray:
        """The one-step predictions, flat and in the data's units."""
        return self.boxcox.predictions(self.panel, np.asarray(self.innovations.values))

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.boxcox.residuals(self.panel, np.asarray(self.innovations.values))

    @property
    def update_innovations(self) -> tuple[Innovations, ...]:
        return self._filtered.innovations if self.updates else ()

    @cached_property
    def _filtered(self) -> Filtered:
        fitted, workers = self.fitted, self.workers
        done = self.head_start or Filtered(filtering.end_states(fitted, self.scaled_base, workers))
        for new in self.updates[len(done.innovations) :]:
            scaled = new.transformed(self.boxcox)
            found, states, loglik = filtering.advance(fitted, done.states, scaled, workers)
            jacobian = self.boxcox.log_jacobian(new, ~np.isnan(found.values))
            done = Filtered(states, (*done.innovations, found), done.loglik + loglik + jacobian)
        return done

    def extended(self, new: Panel) -> "Record":
        """With more values. Only the first update reads the fitted data."""
        return replace(self, updates=(*self.updates, new), head_start=self._filtered)

    def with_data(self, base: Panel, updates: tuple[Panel, ...] = (), **changes: Any) -> "Record":
        """With these in the place of the fitted data and the updates."""
        return replace(self, base=base, updates=updates, head_start=None, **changes)

    def outcome_for(self, terms: Sequence[Term]) -> Outcome:
        """The outcome laid out for other terms. Their columns are matched by name."""
        own, end = column_names(self.terms), self.model.slices()["beta"].stop
        first, names = end - len(own), column_names(terms)
        columns = np.array([first + own.index(k) if k in own else NEW for k in names], int)
        outcome = self.outcome.rearranged(np.r_[:first, columns, end : self.outcome.held.shape[1]])
        # A column that these series' dates gave no cause for is one that a refit may yet estimate.
        dated = column_names([term for term in terms if not term.is_selected])
        unseen = [first + names.index(name) for name in dated if name not in own]
        outcome.held[:, unseen], outcome.dropped[:, unseen] = np.nan, True
        return outcome

    def take(self, rows: np.ndarray, single: bool) -> "Record":
        """Some series. A single one whose order was chosen gets that model as its own."""
        procedure, outcome = self.procedure, self.outcome.take(rows)
        if single and isinstance(procedure, AutoOrder):
            model = procedure.own_model(outcome, 0)
            outcome = outcome.rearranged(model.positions_in(procedure.model))
            outcome = outcome._replace(orders=outcome.orders[:, : len(model.orders)])
            procedure = GivenOrder(model, boxcox=powers.of_one(procedure.boxcox, outcome.boxcox))
        return self.with_data(
            self.base.select(rows),
            tuple(panel.select(rows) for panel in self.updates),
            procedure=procedure,
            outcome=outcome,
            labels=self.labels.take(rows, single),
            candidates=self.candidates and self.candidates.of_series(rows),
            terms=tuple(term.take(rows) for term in self.terms),
        )

    @property
    def portable_procedure(self) -> GivenOrder | AutoOrder:
        """The procedure without the caller's functions, which cannot be stored."""
        if isinstance(self.procedure, AutoOrder):
            return self.procedure
        limit = self.procedure.max_iter if self.procedure.optimizer is None else None
        return replace(self.procedure, penalty=None, optimizer=None, max_iter=limit)

    def __reduce__(self) -> tuple[Any, ...]:
        """Devices stay behind, and so does whatever is only cached."""
        state = {one.name: getattr(self, one.name) for one in fields(self) if one.name != "workers"}
        state |= {"procedure": self.portable_procedure, "base": replace(self.base)}
        return partial(Record, **state), ()
