"""Fit a panel whose series share some parameters.

At given shared values each series is maximised over its own. The joint Hessian has a block for each
series and a border for the shared values, so the Schur complement of those blocks is the Hessian of
that profile. Newton's method climbs the profile, and the same blocks give the joint covariance.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jarma._backend.arrays import as_rows, host, xp
from jarma._batching.fitting import Task
from jarma._batching.schedule import Workers
from jarma._batching.sharing import panel_shares
from jarma._core.model import Model
from jarma._core.status import Status, has_estimate
from jarma._estimation import options
from jarma._estimation.solution import Solution, conclude
from jarma._estimation.stages import Recipe
from jarma._objectives.coordinates import Chart
from jarma._objectives.families import PointEstimate
from jarma._objectives.objective import Objective
from jarma._objectives.shared import Share, Sharing
from jarma._optimiser import scaled
from jarma._optimiser.derivatives import identity
from jarma._optimiser.newton import SETTLED
from jarma._optimiser.steps import FLAT, StepPlan, newton_plan
from jarma.process.params import ARMA_FIELDS, FIELDS

_OBSERVATIONS = 1000
"""The search sees the log-likelihood of at most so many, in which the tolerances are measured.

The sum over a large panel has few digits after the point, and is also closer to a parabola.
"""
_TOLERANCE = 2e-6
_TOLERANCE_TO_CHOOSE, _TOLERANCE_TO_APPROACH = 1e-3, 0.1
"""For the sample: where it has several starts to choose among, and where it has only one."""
_SAMPLE = 256
"""So many series choose among the starts; half as many if each needs a search of its own."""
_FITTED_ALONE = 16
"""The separate estimates of so many series give the starts."""
_STARTS = 4
_SHORT_STEP = 1e-3
"""A longer step of a settled series is along a ridge, where it is not taken unchecked."""


def shared_positions(
    shared: Any, model: Model, names: Sequence[str], held: Iterable[int]
) -> tuple[int, ...]:
    """Where the parameters lie that the argument names. A part stands for those not `held`."""
    wanted = () if shared is None else [shared] if isinstance(shared, str) else shared
    wanted = list(wanted) if isinstance(wanted, Iterable) else [wanted]
    if not all(isinstance(name, str) for name in wanted):
        raise TypeError(f"shared must be names, as in shared=('ar', 'ma'), not {shared!r}.")
    found: set[int] = set()
    for name in wanted:
        part = range(model.n_params)[model.slices()[name]] if name in FIELDS else ()
        try:
            places = set(part if part and name not in names else [options.position(name, names)])
        except ValueError as error:
            raise ValueError(f"shared={shared!r}: {error}") from None
        if not places - set(held):
            raise ValueError(f"{name!r} is both fixed and shared. Leave it out of one of them.")
        found |= places - set(held)
    return tuple(sorted(found))


class _Profiled(NamedTuple):
    """The panel at one set of shared values. Arrays have the series last."""

    share: Share
    own: StepPlan
    """Newton's step in each series' own coordinates. The inverse is zero in the others."""
    response: np.ndarray
    """(k, shared, series): how each series' coordinates follow the shared ones."""
    sound: np.ndarray
    """Which series can inform the shared values."""

    def move(self, step: np.ndarray) -> np.ndarray:
        """(k, series): Newton's step for each series, along with this one of the shared values."""
        own = np.where(np.abs(self.own.step).max(0) >= _SHORT_STEP, 0, self.own.step)
        return np.nan_to_num(own + np.einsum("isn,s->in", self.response, step))


@dataclass(frozen=True)
class _Profile:
    """A panel's likelihood at given shared values, with each series maximised over its own.

    `x` is the shared coordinates alone, and `whole` all the k coordinates of a series.
    """

    task: Task
    """As if nothing were shared."""
    shared: tuple[int, ...]
    workers: Workers

    def _objective(self, pin_whole_factors: bool) -> Objective:
        """With the fields pinned that are shared. One shared whole may keep its chart instead."""
        objective, model = self.task.recipe.objective, self.task.model
        pinned = set(objective.family.pinned)
        for field in (*ARMA_FIELDS, "sigma2"):
            is_shared = np.isin(range(model.n_params)[model.slices()[field]], self.shared)
            keeps_chart = field in ARMA_FIELDS and is_shared.all() and not pin_whole_factors
            if is_shared.any() and not keeps_chart:
                pinned.add(field)
        family = replace(objective.family, pinned=tuple(k for k in FIELDS if k in pinned))
        return replace(objective, family=family)

    @cached_property
    def sharing(self) -> Sharing:
        return Sharing(self._objective(pin_whole_factors=False), self.shared)

    @cached_property
    def at(self) -> np.ndarray:
        """Which coordinates are shared."""
        return np.flatnonzero(np.isin(self.sharing.moving, self.shared))

    @cached_property
    def own(self) -> np.ndarray:
        """(k, series): which coordinates each series has to itself."""
        moving = self.sharing.moving
        return np.isnan(self.task.held.T[moving]) & ~np.isin(moving, self.shared)[:, None]

    def _whole(self, x: np.ndarray) -> Any:
        whole = np.zeros(len(self.sharing.moving))
        whole[self.at] = x
        return whole

    def values(self, x: np.ndarray) -> np.ndarray:
        """The shared parameters at their coordinates."""
        whole, objective = self._whole(x), self.sharing.objective
        arma = objective.coordinates.coefficients(whole, whole * np.nan)
        return np.r_[arma, self.sharing.other_values(whole)][self.at]

    def locate(self, parameters: np.ndarray, trusted: bool) -> np.ndarray:
        """The inverse of `values`, from a whole parameter vector."""
        objective, rest = self.sharing.objective, parameters[self.sharing.others]
        arma, held = parameters[: objective.size, None], self.task.held[:1].T
        x = objective.coordinates.locate(arma, held, np.array([trusted]))  # type: ignore[arg-type]
        if self.sharing.has_variance:
            rest[-1] = np.log(rest[-1])
        return np.r_[x[:, 0], rest][self.at]

    def fold(self, x: Any, slack: float) -> tuple[Any, Any]:
        whole, folded = self.sharing.objective.fold(self._whole(x), slack)
        return whole[self.at], folded

    def _own_maxima(self, x: np.ndarray, start: Any) -> np.ndarray:
        """(k, series): where each series is best. Without a `start`, roughly and from its own."""
        whole = np.repeat(self._whole(x)[:, None], len(self.task.panel), 1)
        if not self.own.any():
            return whole
        coordinates, objective = self.sharing.objective.coordinates, self._objective(True)
        own_held: Any = self.task.held.T
        task = self.task._replace(held=self.task.held.copy())
        task.held[:, self.shared] = self.values(x)
        if start is None:
            task = task._replace(recipe=task.recipe.using(objective), exact=False)
        else:
            given = np.asarray(coordinates.coefficients(start, own_held))
            task = task._replace(recipe=Recipe(objective, 0), start=given.T[:, None])
        with host(None):
            arma: Any = np.array(task.fit(self.workers).parameters.T[: task.model.n_arma])
        for factor, chart in coordinates.factors:
            if chart is Chart.CLOSED:  # Exactly on the circle, it has no partial autocorrelations.
                arma[factor.at] *= (1 - 1e-9) ** np.array(factor.lags)[:, None]
        found = coordinates.locate(arma, own_held, xp.ones(len(task.held), bool))
        whole[: len(arma)] = np.where(self.own[: len(arma)], found, whole[: len(arma)])
        return whole

    def _derivatives(self, whole: np.ndarray, check: bool) -> _Profiled:
        panel, held = self.task.panel, self.task.held
        with host(None):
            share = panel_shares(self.sharing, panel, held, whole, check, self.workers)
        (x, value, gradient, details), nobs = share.point, share.data.nobs
        assert details is not None
        both_own, eye, ones = self.own & self.own[:, None], identity(x), xp.ones_like(nobs)
        own = StepPlan(step=0 * x, remaining=0 * nobs, inverse=eye, least_curvature=ones)
        if both_own.any():
            curvature = xp.where(both_own, details.hessian / nobs, eye)
            own = newton_plan(curvature, xp.where(self.own, gradient, 0) / nobs, ones, nobs)
        inverse = xp.where(both_own, own.inverse, 0)
        own = own._replace(step=-(inverse * gradient).sum(1) / nobs, inverse=inverse)
        pull = np.einsum("ijn,jsn->isn", inverse / nobs, details.hessian[:, self.at])
        finite = np.isfinite(value + gradient.sum(0) + details.hessian.sum((0, 1)))
        sound = np.asarray((share.data.fault == 0) & share.bounded & finite)
        return _Profiled(share, own, np.asarray(eye[:, self.at]) - pull, sound)

    def evaluate(self, x: np.ndarray, near: _Profiled | None) -> _Profiled:
        """Each series moves from `near` as its Hessian predicts, or else is searched on gradients.

        One that this leaves short of its maximum gets a full search.
        """
        whole: Any
        if near is None:
            before = whole = self._own_maxima(x, None)
        else:
            before = np.asarray(near.share.point.x)
            whole = before + near.move(x - before[self.at, 0])
            whole[self.at] = x[:, None]
        whole, _ = self.sharing.objective.fold(whole, 0.0)
        found = self._derivatives(whole, check=near is None)
        point, data, *_ = found.share
        settled = (found.own.remaining * data.nobs < SETTLED) & np.isfinite(point.value)
        if not len(rows := np.flatnonzero(~settled & (data.fault == 0) & self.own.any(0))):
            return found
        some = replace(self, task=self.task.of_rows(rows))
        better = some._derivatives(some._own_maxima(x, before[:, rows]), check=near is None)
        found = jax.tree.map(np.array, found)
        for every, part in zip(jax.tree.leaves(found), jax.tree.leaves(better), strict=True):
            every[..., rows] = part
        return found


class _Climb:
    """A search over the shared values. The series that are sound at its start are its data."""

    def __init__(self, profile: _Profile, x: Any, tolerance: float) -> None:
        self.profile, self.tolerance, self.least = profile, tolerance, np.inf
        self.best: _Profiled | None = None
        function = scaled.Function(self._derivatives, profile.fold)
        self.end = scaled.search(function, x, tolerance, profile.task.max_iter, confirm=False)

    def _derivatives(self, x: Any) -> Any:
        found = self.profile.evaluate(x, self.best)
        (_, value, gradient, details), nobs = found.share.point, found.share.data.nobs
        assert details is not None
        if self.best is None:
            self.active = found.sound
            self.weight = 1 / max(float(nobs[self.active].sum()) / _OBSERVATIONS, 1)
            # A shared column that no series can tell from its own columns is dropped.
            absorbed = found.share.absorbed[:, self.active].all(1)
            linear = self.profile.sharing.others[: len(absorbed)]
            self.dropped = np.isin(self.profile.shared, linear[absorbed])

        def total(terms: Any) -> Any:
            return self.weight * np.where(self.active, terms, 0).sum(-1)

        left = np.minimum(found.own.remaining * nobs, SETTLED)
        value = total(np.where(found.sound, value - left, np.nan))
        if self.best is None or value <= self.least:
            self.best, self.least = found, float(value)
        slope = total((found.response * gradient[:, None]).sum(0))
        border = details.hessian[:, self.profile.at]
        hessian = total(np.einsum("isn,itn->stn", found.response, border))
        unused = self.dropped | self.dropped[:, None]
        hessian = np.where(unused, np.eye(len(x)), (hessian + hessian.T) / 2)
        return value, np.where(self.dropped, 0, slope), hessian

    @property
    def step(self) -> np.ndarray:
        """The last Newton step, if it is too small to need an evaluation."""
        plan = self.end.last.plan
        is_safe = (plan.remaining < self.tolerance) & (plan.least_curvature > FLAT)
        return np.where(is_safe, plan.step, 0)

    @property
    def x(self) -> np.ndarray:
        return np.where(self.dropped, 0, self.end.last.best.x + self.step)

    def solution(self) -> Solution:
        """Each series' estimates, with its part of the joint covariance."""
        profile, last, task = self.profile, self.end.last, self.profile.task
        assert self.best is not None
        (point, data, *_), own, response, _ = cast(Any, self.best)
        details, move = point.details, self.best.move(self.step)
        parameters, loglik, inner_cov = details.estimate
        slope = point.gradient + (details.hessian * move).sum(1) / 2
        parameters = parameters + (details.jacobian * move[:, None]).sum(0)
        estimate = PointEstimate(parameters, loglik - (slope * move).sum(0), inner_cov.copy())
        if profile.sharing.has_variance:  # Then sigma2 is a coordinate, and `joint` covers it.
            estimate.inner_cov[-1, -1] = 0

        joint = np.einsum("isn,st,jtn->ijn", response, self.weight * last.plan.inverse, response)
        plan = StepPlan(
            step=0 * own.step,
            remaining=xp.maximum(own.remaining, last.plan.remaining / data.nobs),
            inverse=own.inverse + joint * data.nobs,
            least_curvature=xp.where(self.end.is_singular, 0, own.least_curvature),
        )
        kept, linear = np.array(data.units.kept), np.array(profile.shared) - task.model.n_arma
        is_linear = (linear >= 0) & (linear < len(kept))
        kept[linear[is_linear]] = ~self.dropped[is_linear, None]
        unserved = (data.fault == 0) & np.isfinite(point.value) & ~self.active.any()
        fault = np.where(unserved, int(Status.TOO_SHORT), data.fault)
        data = data._replace(held=task.held.T, units=data.units._replace(kept=kept), fault=fault)
        best = point._replace(details=details._replace(estimate=estimate))
        each = last._replace(best=best, plan=plan, evaluations=last.evaluations + 0 * data.steps)
        found = as_rows(conclude(profile.sharing.objective, each, data, task.max_iter))
        usable = has_estimate(found.status)[:, None]
        found.parameters[:, profile.shared] = np.where(usable, profile.values(self.x), np.nan)
        return found


def _starts(task: Task, count: int, workers: Workers) -> list[tuple[np.ndarray, bool]]:
    """Parameter vectors, and whether each is the caller's.

    After that one come the median of the longest series' separate estimates, and then single ones
    of those. Only their ARMA coefficients differ.
    """
    model, n_arma = task.model, task.model.n_arma
    longest = np.argsort(-task.panel.survey.span, kind="stable")[:_FITTED_ALONE]
    found = task.of_rows(longest).fit(workers)
    alone = np.where(found.dropped, np.nan, found.parameters)[found.status < Status.DEGENERATE]
    if len(alone):
        centre = np.ma.median(np.ma.masked_invalid(alone), 0).filled(0)
    else:
        centre, values = np.r_[np.zeros(model.n_params - 1), 1], task.panel.scaled_values()
        if len(values := values[np.isfinite(values)]):
            centre[model.slices()["mean"]] = 0 if model.lost else np.median(values)
            centre[-1] = values.var() or 1

    spread = 0.4 * np.sin(np.outer(1 + np.arange(count), 1 + np.arange(n_arma) ** 2))
    starts = [(arma, False) for arma in (centre[:n_arma], *alone[:, :n_arma], *spread)]
    given = task.start[np.isfinite(task.start).all(2)]
    if len(given):
        starts.insert(0, (np.median(given, 0), True))
    return [(np.r_[arma, centre[n_arma:]], is_given) for arma, is_given in starts[:count]]


def fit_together(
    task: Task, shared: tuple[int, ...], starts: int | None, workers: Workers
) -> Solution:
    """The joint maximum. A sample of the series chooses among the starts."""
    profile, model = _Profile(task, shared, workers), task.model
    if starts is None:
        starts = 1 if model.has_one_maximum or task.start.shape[1] else _STARTS
    points = _starts(task, starts if shared[0] < model.n_arma else 1, workers)

    by_length = np.argsort(-task.panel.survey.span, kind="stable")
    size = _SAMPLE // 2 if profile.own.any() else _SAMPLE
    some = task.of_rows(by_length[:: math.ceil(len(by_length) / size)])
    some = some._replace(recipe=replace(some.recipe, starts=min(some.recipe.starts, 1)))
    sample = _Profile(some, shared, replace(workers, progress=False))
    with host(workers.devices[0]):
        tolerance = _TOLERANCE_TO_CHOOSE if len(points) > 1 else _TOLERANCE_TO_APPROACH
        climbs = [_Climb(sample, profile.locate(*point), tolerance) for point in points]
        chosen = min(climbs, key=lambda climb: (-climb.active.sum(), climb.least))
        found = _Climb(profile, chosen.x, _TOLERANCE).solution()
        return found._replace(iterations=found.iterations + int(chosen.end.last.iterations))
