"""Find outliers and estimate them with the model, in the manner of Chen and Liu (1993).

Outliers distort the coefficients by which they are judged. So selection alternates with plain fits
of the series less their outliers, which compile nothing new, and only the last fits are joint.
"""

from dataclasses import replace

import numpy as np

from jarma._backend.arrays import host
from jarma._backend.threads import keeping_interrupts
from jarma._batching.schedule import Workers
from jarma._batching.waiting import compile_notice
from jarma._boxcox.transform import BoxCox
from jarma._core.model import LIMITS, Model
from jarma._core.panel import Panel, runs
from jarma._core.status import Status, has_estimate, is_bad_data
from jarma._likelihood.expanded import size_class
from jarma._procedures.automatic import AutoOrder
from jarma._procedures.given import GivenOrder
from jarma._procedures.outcome import Outcome
from jarma._procedures.outlier_selection import Selection, select_outliers
from jarma._terms.outliers import Kind, Outliers, effect
from jarma.process.polynomial import is_stationary

Procedure = GivenOrder | AutoOrder

_FALSE_ALARMS = 0.08
"""Bonferroni's bound on the share of clean series that get an outlier. About 5% do."""
_ROUNDS = 3
_MOST_OUTLIERS = 64
_VALUES_AN_OUTLIER = 10
_FEWEST_SLOTS = 4


def critical_value(lengths: np.ndarray | int, coefficients: np.ndarray | int = 1) -> np.ndarray:
    """The size that an outlier's t statistic must exceed, among `lengths` observations.

    It is Bonferroni's bound for three kinds at every step, by Student's distribution, for a
    variance by maximum likelihood. `coefficients` counts the model's, without sigma2.
    """
    from scipy.special import stdtrit

    lengths = np.maximum(lengths, 1)
    df = np.maximum(lengths - coefficients - 1, 1)
    return -stdtrit(df, _FALSE_ALARMS / (2 * len(Kind) * lengths)) * np.sqrt(lengths / df)


def _share_that_moves(panel: Panel) -> np.ndarray:
    """The share of each series' values that differ from the one before.

    Sparse counts and sticky prices vary at these steps alone, so an outlier must stand out there.
    """
    repeats = np.r_[False, panel.values[1:] == panel.values[:-1]]
    repeats[panel.offsets[panel.lengths > 0]] = False
    present = panel.each(np.add, ~np.isnan(panel.values), 0)
    return 1 - panel.each(np.add, repeats, 0) / np.maximum(present, 1)


def _most_outliers(outcome: Outcome, regressors: int) -> np.ndarray:
    """One for every ten values that the model leaves to spare, and none for a failed series."""
    spare = outcome.nobs - outcome.n_estimated
    most = np.round(spare / _VALUES_AN_OUTLIER).astype(int)
    usable = has_estimate(outcome.status) & ~is_bad_data(outcome.status)
    limit = min(_MOST_OUTLIERS, LIMITS["regressors"] - regressors)
    return np.where(usable, np.clip(most, 0, limit), 0)


def _without(panel: Panel, found: Selection) -> Panel:
    """The series less their outliers, on the scale at which the panel reads."""
    values = panel.scaled_values().astype(float)
    for slot in range(found.counts.max()):
        rows = np.flatnonzero(found.counts > slot)
        steps, kinds, sizes = (field[rows, slot] for field in found)
        after = panel.lengths[rows] - steps
        shape = effect(np.repeat(kinds, after), runs(0 * after, after))
        values[runs(panel.offsets[rows] + steps, after)] -= np.repeat(sizes, after) * shape
    return Panel(values, panel.lengths, panel.exog)


def _fit_plainly(procedure: Procedure, panel: Panel, before: Outcome, workers: Workers) -> Outcome:
    """Fit from every start, since another maximum may be the best without the outliers."""
    if isinstance(procedure, GivenOrder):
        return replace(procedure, boxcox=None, covariance=None).run(panel, before.held, workers)
    before = before._replace(boxcox=BoxCox.given(None, len(panel)))
    return replace(procedure, boxcox=None).refit(panel, before, workers)


def _stationary(model: Model, panel: Panel, outcome: Outcome, workers: Workers) -> np.ndarray:
    """The parameters, by exact likelihood where conditional estimates imply no covariance."""
    parameters, size = outcome.parameters.copy(), model.n_params
    with host(workers.devices[0]):
        stationary = np.asarray(is_stationary(model.arma(parameters.T)))
    if len(rows := np.flatnonzero(~stationary & has_estimate(outcome.status))):
        held = outcome.held[rows, :size]
        held[:, : model.n_arma] = held[:, -1] = np.nan
        exact = GivenOrder(model).run(panel.select(rows), held, workers)
        parameters[rows, :size] = exact.parameters
    return parameters


def _unmasked(
    procedure: Procedure,
    panel: Panel,
    plain: Outcome,
    critical: np.ndarray,
    most: np.ndarray,
    workers: Workers,
) -> np.ndarray:
    """The parameters by which outliers are first judged.

    In an undifferenced series a level shift drives an AR root towards one, and can hide behind it.
    So the shift that white noise would show is taken out, if the likelihood ratio bears it out.
    """
    model = procedure.model
    parameters = _stationary(model, panel, plain, workers)
    rows = np.flatnonzero((most > 0) & (plain.differences[:, 0] == 0))
    if not (model.parts[0].ar and len(rows)):
        return parameters
    white = plain.take(rows)
    white.parameters[:, : model.n_arma] = 0
    one = np.ones(len(rows), int)
    found = select_outliers(model, panel.select(rows), white, critical[rows], one, workers)
    shifted = np.flatnonzero((found.counts > 0) & (found.kinds[:, 0] == Kind.SHIFT))
    if not len(rows := rows[shifted]):
        return parameters
    whole, before = panel.select(rows), plain.take(rows)
    adjusted = _without(whole, found.take(shifted))
    fitted, base = _fit_plainly(procedure, adjusted, before, workers), before.loglik
    if whole.transform is not None:  # That likelihood has a Jacobian.
        transformed = Panel(whole.scaled_values().astype(float), whole.lengths, whole.exog)
        base = _fit_plainly(procedure, transformed, before, workers).loglik
    better = 2 * (fitted.loglik - base) > critical[rows] ** 2
    parameters[rows[better]] = _stationary(model, adjusted, fitted, workers)[better]
    return parameters


def _alternate(
    procedure: Procedure, panel: Panel, outcome: Outcome, critical: np.ndarray, workers: Workers
) -> tuple[Selection, Outcome]:
    """Select afresh and refit, until a selection repeats. Also returns the last estimates."""
    model, panel = procedure.model, panel.transformed(outcome.boxcox)
    most = _most_outliers(outcome, model.regressors)
    parameters = _unmasked(procedure, panel, outcome, critical, most, workers)
    latest = outcome._replace(parameters=parameters)
    found, rows = Selection.empty(len(panel), most.max(initial=0)), np.flatnonzero(most)
    for remaining in reversed(range(_ROUNDS)):
        if not len(rows):
            break
        before, part = found.take(rows), panel.select(rows)
        now = select_outliers(model, part, latest.take(rows), critical[rows], most[rows], workers)
        found.put(rows, now)
        changed = ((found.steps[rows] != before.steps) | (found.kinds[rows] != before.kinds)).any(1)
        rows = rows[changed & (found.counts[rows] > 0)]
        if not (len(rows) and remaining and model.n_arma):
            break
        adjusted = _without(panel.select(rows), found.take(rows))
        fitted = _fit_plainly(procedure, adjusted, latest.take(rows), workers)
        usable = has_estimate(fitted.status)
        rows = rows[usable]
        latest.parameters[rows] = _stationary(model, adjusted, fitted, workers)[usable]
    return found, latest


def _fit_with(
    procedure: Procedure, panel: Panel, before: Outcome, term: Outliers, workers: Workers
) -> Outcome:
    """The joint fit. `before` is laid out for the model without outliers."""
    slots, first = term.steps.shape[1], procedure.model.slices()["beta"].stop
    rows = np.repeat(np.arange(len(panel)), panel.lengths)
    before = before.with_regressors(procedure.model, slots)
    before.held[:, first : first + slots][term.used] = np.nan
    panel = panel.with_columns(term.effects(rows, panel.steps))
    larger = procedure.with_regressors(slots)
    if isinstance(larger, AutoOrder):
        return larger.refit(panel, before, workers)
    # The plain fit of the adjusted series has tried the other starts.
    start = before.parameters[:, None, : larger.model.n_arma]
    return larger.run(panel, before.held, workers, start)


def _confirmed(joint: Outcome, at: slice, used: np.ndarray, critical: np.ndarray) -> np.ndarray:
    """The slots to keep: all but the weakest, if that is not significant.

    An exact fit and a singular Hessian give no standard errors, and then the selection stands.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        t = np.abs(joint.parameters[:, at]) / joint.stderr[:, at]
    t = np.where(joint.dropped[:, at], 0, np.where(used & ~np.isnan(t), t, np.inf))
    weakest = np.arange(t.shape[1]) == t.argmin(1)[:, None]
    return used & ~(weakest & (t < critical[:, None])) & has_estimate(joint.status)[:, None]


def _finish(
    procedure: Procedure,
    panel: Panel,
    plain: Outcome,
    latest: Outcome,
    found: Selection,
    critical: np.ndarray,
    workers: Workers,
) -> tuple[Outliers, Outcome]:
    """Fit jointly, and drop outliers until all are significant. The fits start from `latest`."""
    model, first = procedure.model, procedure.model.slices()["beta"].stop
    pending, settled = np.flatnonzero(found.counts), []
    while len(pending):
        # Few numbers of slots need few kernels.
        totals = [size_class(model.regressors + n, _FEWEST_SLOTS) for n in found.counts[pending]]
        classes = np.minimum(totals, LIMITS["regressors"]) - model.regressors
        slots = int(classes.max())
        rows, pending = pending[classes == slots], pending[classes != slots]
        part = found.take(rows).with_slots(slots)
        term = Outliers(part.steps, part.kinds)
        joint = _fit_with(procedure, panel.select(rows), latest.take(rows), term, workers)
        kept = _confirmed(joint, slice(first, first + slots), term.used, critical[rows])
        # Passing outliers that recur, and are all that varies, are the sales of a slow item.
        passing = (term.used & (term.kinds != Kind.SHIFT)).sum(1)
        kept[(joint.status == Status.DEGENERATE) & (passing > 1)] = False
        done = (kept == term.used).all(1)
        settled.append((rows[done], slots, joint.take(done)))
        found.put(rows, part.keeping(kept))
        latest.parameters[rows, : model.n_arma] = joint.parameters[:, : model.n_arma]
        pending = np.union1d(pending, rows[~done & kept.any(1)])

    wanted = int(found.counts.max(initial=0))
    outcome = plain.with_regressors(model, wanted)
    for rows, slots, joint in settled:
        resized = joint.with_regressors(procedure.with_regressors(slots).model, wanted - slots)
        outcome = outcome.replaced(rows, resized)
    steps, kinds, _ = found.with_slots(wanted)
    return Outliers(steps, kinds, recur=True), outcome


@keeping_interrupts()
def search_outliers(
    procedure: Procedure, panel: Panel, outcome: Outcome, critical: float | None, workers: Workers
) -> tuple[Outliers, Outcome]:
    """The outliers of a panel whose plain fit is `outcome`, and the joint fit.

    That is laid out for `procedure.with_regressors(slots)`, with unused slots held at zero.
    """
    if critical is None:
        limits = critical_value(outcome.nobs, outcome.n_estimated - 1)
        limits = limits / np.sqrt(_share_that_moves(panel))
    else:
        limits = np.full(len(panel), float(critical))
    quiet = replace(workers, progress=False)
    with compile_notice(workers.progress):
        found, latest = _alternate(procedure, panel, outcome, limits, quiet)
        return _finish(procedure, panel, outcome, latest, found, limits, quiet)
