"""The text of `Fit.summary`."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from jarma._core.status import Status
from jarma._data.columns import tidy
from jarma._data.frequency import describe
from jarma._procedures.record import Record
from jarma._results.diagnostics import Diagnostics, count_table, flags, residual_table
from jarma._results.inference import p_values
from jarma._results.notices import subject
from jarma._results.tables import Report, TextTable, counted
from jarma._terms.columns import places, width
from jarma._terms.fourier import Fourier
from jarma._terms.holidays import Holiday
from jarma._terms.outliers import Kind, Outliers, is_outlier_column
from jarma._terms.spans import counts_weeks
from jarma._terms.weeks import describe_weeks
from jarma.process.params import Params, lag_factors

_METHODS = {
    "ml": "exact maximum likelihood",
    "css": "conditional maximum likelihood",
    "uls": "unconditional least squares",
    "yule-walker": "Yule-Walker",
    "burg": "Burg's method",
    "innovations": "the innovations algorithm",
    "hannan-rissanen": "Hannan-Rissanen",
    "moments": "the method of moments",
}
_COVARIANCES = {
    "hessian": "observed Hessian",
    "opg": "outer product of scores (opg)",
    "sandwich": "sandwich (quasi-ML)",
    "asymptotic": "asymptotic formula",
}


def title(record: Record) -> str:
    """The model in a few words."""
    if record.orders_differ:
        return "ARIMA, orders by series"
    model, names, where = record.model, record.names, record.model.slices()
    beta, terms = record.outcome.parameters[:, where["beta"]], names[where["mean"]]
    slots = np.array([is_outlier_column(name) for name in names[where["beta"]]], bool)
    if not slots.all():
        terms.append(counted(int((~slots).sum()), "regressor"))
    if np.nan_to_num(beta[:, slots]).any():
        terms.append("outliers")
    return f"{model} with {' and '.join(terms)}" if terms else str(model)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def data_line(record: Record) -> str:
    """How the data were read."""
    labels, panel = record.labels, record.panel
    calendar, reading, rows = labels.calendar, labels.reading, np.arange(len(labels))
    first = calendar.clock.show(calendar.ticks(rows, 0 * rows).min())
    last = calendar.clock.show(calendar.ticks(rows, panel.lengths - 1).max())
    span = f"{first} to {last}"
    if reading.in_row_order:
        span = f"steps {span}, in the order given"
    else:
        kinds = [0] if calendar.opening is None else np.unique(calendar.opening.which, True)[1]
        span += f" {calendar.clock.zone}" if calendar.clock.zone else ""
        span += f" (from {' and '.join(map(tidy, reading.time_columns))}"
        span += "".join(f", as {k}" for k in reading.spellings[:1] if k != "integer") + "), "
        span += " or ".join(describe(calendar, row) for row in kinds[:3])
    has_holidays = any(isinstance(term, Holiday) for term in record.terms)
    if (calendar.week_start or has_holidays) and counts_weeks(calendar):
        span += f", {describe_weeks(calendar)}"
    missing = int(np.isnan(panel.values).sum())
    parts = [span, counted(len(panel.values) - missing, "value"), counted(missing, "gap")]
    names = [one.name for one in reading.regressors or ()] or record.own_regressors
    line = f"Data: {', '.join(parts)}; regressors: {_listed(names) or 'none'}"
    if panel.exog.size and (blank := int(np.isnan(panel.exog).any(1).sum())) > missing:
        line += f" (blank at {counted(blank, 'step')})"
    if terms := [term.name for term in record.fitted_terms]:
        line += f"; terms: {_listed(terms)}"
    if reading.left_out:
        line += f"; left out: {_listed(list(map(repr, reading.left_out)))}"
    return line


def _heading(record: Record) -> str:
    objective = record.procedure.objective
    how = [f"by {_METHODS[objective.family.method]}"]
    if objective.family.noise != "normal":
        how.append(f"{objective.family.noise} noise")
    if record.penalised:
        how.append("penalised")
    if record.shared:
        how.append(f"sharing {_listed([record.names[at] for at in record.shared])}")
    if record.search:
        how.append(f"order chosen by {record.search.criterion.upper().replace('CC', 'Cc')}")
    line = ", ".join([title(record), *how])
    if not record.labels.single or record.labels.ids is not None:
        line = f"{subject(record.labels)}: {line}"
    covariance = _COVARIANCES[getattr(record.procedure, "covariance_used", "hessian")]
    return f"{line}\n{data_line(record)}\nStandard errors: {covariance}"


def _term(value: float, symbol: str) -> str:
    return f" {'-' if value < 0 else '+'} {abs(value):.4g} {symbol}".rstrip()


def _power_of_b(lag: int) -> str:
    return "B" if lag == 1 else f"B^{lag}"


def _apply(operator: str, series: str) -> str:
    return f"{operator} {series}" if operator and series[0] != "(" else operator + series


def _equation(record: Record, params: Params) -> str:
    """The fitted model, written out."""
    model = record.model

    def factor(coefficients: np.ndarray, stride: int) -> str:
        terms = [_term(c, _power_of_b(j * stride)) for j, c in enumerate(coefficients, 1) if c]
        return f"(1{''.join(terms)})" if terms else ""

    series = "y" if record.procedure.boxcox is None else "boxcox(y)"
    own = record.own_regressors
    effects = "".join(map(_term, -params.beta, own)) + (" - terms" if width(record.terms) else "")
    series = f"({series}{effects})" if effects else series
    for _, times, _, lag in model.parts[::-1]:
        if times:
            power = f"^{times}" if times > 1 else ""
            series = _apply(f"(1 - {_power_of_b(lag)}){power}", series)
    ar = "".join(factor(-x, lag) for _, lag, x in lag_factors(params, model.period, 1))
    ma = "".join(factor(x, lag) for _, lag, x in lag_factors(params, model.period, -1))
    if model.constant:
        series = f"{series}{_term(-params.mean, '')}"
        series = f"({series})" if ar else series
    return f"{_apply(ar, series)} = {_apply(ma, 'z')},  Var z = {params.sigma2:.4g}"


def _telling_names(record: Record) -> list[str]:
    """The names of one series' parameters, with the kind and the time of each outlier."""
    names, found = record.names, record.outliers
    if found is not None:
        for slot in np.flatnonzero(found.used[0]):
            kind = Kind(found.kinds[0, slot])
            time = record.labels.calendar.show(0, found.steps[0, slot])
            names[names.index(found.columns[slot])] += f" ({kind.name.lower()} at {time})"
    return names


def _absent(record: Record) -> np.ndarray:
    """(series, parameter): the harmonics and outliers that only other series have."""
    held, terms = record.outcome.held, record.terms
    optional = np.zeros(held.shape[1], bool)
    for term, at in zip(terms, places(terms, record.model.regressors), strict=True):
        chosen = isinstance(term, Outliers) or (isinstance(term, Fourier) and term.chosen)
        optional[record.model.slices()["beta"]][at] = chosen
    return optional & (held == 0)


def _coefficients(record: Record, params: Params) -> TextTable:
    model, outcome = record.model, record.reported
    p = p_values(outcome, model)[0]
    rows: list[list[object]] = []
    names = _telling_names(record)
    for j in np.flatnonzero(~_absent(record)[0]):
        name, value, stderr = names[j], outcome.parameters[0, j], outcome.stderr[0, j]
        if not outcome.estimated[0, j]:
            rows.append([name, value, "dropped" if outcome.dropped[0, j] else "fixed", "", ""])
        elif np.isnan(p[j]):
            rows.append([name, value, stderr, "", ""])
        else:
            rows.append([name, value, stderr, f"{value / stderr:.2f}", f"{p[j]:.3f}"])
    if not (boxcox := outcome.boxcox.take(0)).is_identity:
        spread = boxcox.power_stderr if boxcox.power_estimated else "fixed"
        rows.append(["boxcox", boxcox.power, spread, "", ""])
    if model.constant and model.ar_lags:
        intercept = params.mean * np.prod([1 - x.sum() for *_, x in lag_factors(params, sign=1)])
        rows.append(["intercept", intercept, "implied", "", ""])
    return TextTable(["", "estimate", "stderr", "z", "p"], rows)


def _single(record: Record, checks: Diagnostics) -> list[str | TextTable]:
    outcome = record.reported
    params, status = record.model.unpack(outcome.parameters[0]), Status(outcome.status[0])
    aic, aicc, bic = (outcome.criterion(name)[0] for name in ("aic", "aicc", "bic"))
    notes = [f"Status {status.name}: {status.message} ({outcome.iterations[0]} iterations)"]
    notes += [f"Note: the model has {name}." for name, raised in flags(checks).items() if raised]
    return [
        _equation(record, params),
        _coefficients(record, params),
        f"loglik {outcome.loglik[0]:.3f}   AIC {aic:.3f}   AICc {aicc:.3f}   BIC {bic:.3f}   "
        f"nobs {outcome.nobs[0]}",
        residual_table(checks),
        "\n".join(notes),
    ]


def _batch(record: Record, checks: Diagnostics) -> list[str | TextTable]:
    outcome = record.reported
    shown = outcome.estimated | ~(_absent(record) | record.orders_differ)
    columns = dict(zip(record.names, np.where(shown, outcome.parameters, np.nan).T, strict=True))
    columns |= {"boxcox": outcome.boxcox.power, "loglik": outcome.loglik, "nobs": outcome.nobs}
    finite = {name: values[np.isfinite(values)] for name, values in columns.items()}
    spread = [
        [name, len(v), *np.percentile(v, [5, 50, 95])] for name, v in finite.items() if len(v)
    ]
    parts: list[str | TextTable] = [TextTable(["", "series", "5%", "median", "95%"], spread)]
    if record.orders_differ:
        common = Counter(map(tuple, outcome.orders.tolist())).most_common(5)
        rows = [[str(record.model.with_orders(orders)), n] for orders, n in common]
        parts.append(TextTable(["Commonest orders", "series"], rows))
    statuses = zip(*np.unique(outcome.status, return_counts=True), strict=True)
    lines = [f"{n} {Status(code).name}: {Status(code).message}" for code, n in statuses]
    return [*parts, count_table(checks), "\n".join(lines)]


def summarise(record: Record, checks: Diagnostics) -> Report:
    body = _single if record.labels.single else _batch
    return Report.of([_heading(record), *body(record, checks)])
