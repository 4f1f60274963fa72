"""A fit's numbers as frames."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jarma._core.model import Model
from jarma._core.panel import Panel
from jarma._core.status import Status
from jarma._estimation.options import one_of
from jarma._procedures.outcome import CRITERIA, factor_sizes, orders_of
from jarma._procedures.record import Record
from jarma._procedures.stepwise import REASONS
from jarma._results.dependence import Pool
from jarma._results.diagnostics import TESTS, diagnose, flags, residual_tests
from jarma._results.inference import p_values
from jarma._results.notices import Doubts
from jarma._results.retrospect import step_frame
from jarma._terms.outliers import Kind


def _status_names(status: np.ndarray) -> np.ndarray:
    return np.array([code.name for code in Status], object)[status]


def p_value_names(names: list[str], model: Model) -> list[str]:
    return [f"{name}_pvalue" for name in names[: model.n_params - 1]]


def _order_columns(model: Model, orders: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(model.order_names, orders.T.astype(int), strict=True))


def _coefficients(record: Record, backend: str | None) -> Any:
    model, outcome = record.model, record.reported
    data = _order_columns(model, outcome.orders) if record.search else {}
    pairs = [*data.items(), *zip(record.names, outcome.parameters.T, strict=True)]
    pairs += zip([f"{name}_stderr" for name in record.names], outcome.stderr.T, strict=True)
    if record.procedure.boxcox is not None:
        pairs.append(("boxcox", outcome.boxcox.power))
    pairs += [("loglik", outcome.loglik), *((name, outcome.criterion(name)) for name in CRITERIA)]
    pairs += [("nobs", outcome.nobs), ("status", _status_names(outcome.status))]
    pairs += zip(p_value_names(record.names, model), p_values(outcome, model).T, strict=False)
    if len(dict(pairs)) < len(pairs):
        raise ValueError("A regressor has the name of another column of the table. Rename it.")
    return record.labels.frame(np.arange(len(outcome.status)), dict(pairs), backend=backend)


def _residuals(record: Record, backend: str | None) -> Any:
    results = {"fitted": record.predictions, "residual": record.residuals}
    results["rescaled"] = np.asarray(record.innovations.rescaled)
    return step_frame(record.labels, record.panel, results, backend)


def _candidates(record: Record, backend: str | None) -> Any:
    if record.search is None or (tried := record.candidates) is None:
        raise ValueError("Only a fit from jarma.auto has candidates.")
    # A lone series' own model lacks the long seasons that it does not use.
    model, orders = record.search.model, record.outcome.orders[tried.rows]
    orders = np.pad(orders, ((0, 0), (0, len(model.orders) - orders.shape[1])))
    constant = tried.terms[:, -1] > 0
    mean = record.outcome.held[tried.rows, record.model.slices()["mean"]]
    chosen = (tried.terms[:, :-1] == factor_sizes(orders)).all(1) & (constant == (mean != 0).any(1))
    data = _order_columns(model, orders_of(tried.terms[:, :-1], orders[:, 1::3]))
    data |= {"constant": constant, "loglik": tried.loglik, record.search.criterion: tried.score}
    data |= {"chosen": chosen, "rejected": np.array([*REASONS.values()], object)[tried.reason]}
    return record.labels.frame(tried.rows, data, backend=backend)


def outliers(record: Record, backend: str | None) -> Any:
    if (found := record.outliers) is None:
        raise ValueError("Outliers were not searched for. Fit again with outliers=True.")
    rows, slots = np.nonzero(found.used)
    at = rows, record.model.slices()["beta"].stop - found.used.shape[1] + slots
    kinds = np.array([kind.name.lower() for kind in Kind], object)[found.kinds[rows, slots]]
    size = record.outcome.parameters[at]
    with np.errstate(divide="ignore", invalid="ignore"):
        data = {"kind": kinds, "size": size, "t": size / record.outcome.stderr[at]}
    times = [(record.labels.reading.time, found.steps[rows, slots])]
    return record.labels.frame(rows, data, times, backend)


def to_frame(record: Record, what: str, backend: str | None) -> Any:
    tables = {"coefficients": _coefficients, "residuals": _residuals}
    tables |= {"outliers": outliers, "candidates": _candidates}
    return tables[one_of(what, tuple(tables), "what")](record, backend)


def intervals(record: Record, at: list[int], ends: np.ndarray) -> Any:
    """A row for each series and each of the parameters `at`."""
    outcome = record.reported
    data = {"parameter": np.tile(np.array(record.names)[at], len(ends))}
    data["estimate"] = outcome.parameters[:, at].ravel()
    data |= {"lower": ends[..., 0].ravel(), "upper": ends[..., 1].ravel()}
    return record.labels.frame(np.repeat(np.arange(len(ends)), len(at)), data)


def _by_status(status: np.ndarray, least: int) -> Doubts:
    codes = np.unique(status[status >= least]).tolist()
    return {Status(code).message: status == code for code in codes}


def _by_tests(tests: Sequence[Any], alpha: float, normal: bool) -> Doubts:
    """The test of normality counts only if the noise is meant to be `normal`."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, not {alpha!r}.")
    pairs = zip(TESTS, tests, (True, normal, True), strict=False)
    return {f"residuals show {name}": test.pvalue < alpha for name, test, used in pairs if used}


def review(record: Record, alpha: float, backend: str | None) -> Any:
    outcome, found = record.outcome, diagnose(record, None)
    reasons = _by_status(outcome.status, Status.CONVERGED + 1)
    for name, dropped in zip(record.names, outcome.dropped.T, strict=True):
        reasons[f"{name} was dropped as zero or collinear"] = dropped
    reasons |= _by_tests(found, alpha, record.noise == "normal") | flags(found)
    return _reviewed(record, outcome.status, reasons, backend)


def review_pool(pool: Pool, status: np.ndarray, alpha: float, backend: str | None) -> Any:
    """A mixture has no roots, and need not be normal. A boundary in one member is no concern."""
    record, exact = pool.members[0], status == Status.DEGENERATE
    errors = Panel.plain(pool.standardised(), record.lengths)
    tests = residual_tests(errors, record.period, np.zeros_like(status), exact, None)
    reasons = _by_status(status, Status.FALLBACK) | _by_tests(tests, alpha, normal=False)
    return _reviewed(record, status, reasons, backend)


def _reviewed(record: Record, status: np.ndarray, reasons: Doubts, backend: str | None) -> Any:
    applies = np.stack(list(reasons.values()), 1)
    rows = np.flatnonzero(applies.any(1))
    patterns, back = np.unique(applies[rows], axis=0, return_inverse=True)
    texts = np.array([" | ".join(np.array(list(reasons))[pattern]) for pattern in patterns], object)
    data = {"status": _status_names(status[rows]), "reasons": texts[back.ravel()]}
    return record.labels.frame(rows, data, backend=backend)
