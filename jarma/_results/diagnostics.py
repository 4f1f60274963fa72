"""Checks on a fit's residuals and roots."""

from typing import Any, NamedTuple

import numpy as np

from jarma._core.panel import Panel
from jarma._core.status import Status
from jarma._procedures.record import Record
from jarma._results.tables import Report, TextTable
from jarma._statistics import hypotheses
from jarma._statistics.hypotheses import TestResult
from jarma._statistics.roots import closest_pair, factor_roots, largest_modulus

_NEAR_UNIT = 1.01
_NEAR_CANCELLING = 0.1
# The words for the fields of `Diagnostics`, in their order.
TESTS = (
    "autocorrelation (Ljung-Box)",
    "non-normality (Jarque-Bera)",
    "changing variance (last third / first)",
)
_FLAGS = "a root near the unit circle", "AR and MA roots that nearly cancel"


class Diagnostics(NamedTuple):
    """Three tests on the rescaled residuals, and two flags."""

    ljung_box: TestResult
    normality: TestResult
    variance: TestResult
    near_unit_root: Any
    """Some factor has a root of modulus below 1.01."""
    near_cancelling: Any
    """An AR and an MA inverse root are within 0.1 of each other."""

    def _report(self) -> Report:
        if np.ndim(self.near_unit_root):
            return Report.of([f"{len(self.near_unit_root)} series", count_table(self)])
        answers = [[label, "yes" if raised else "no"] for label, raised in flags(self).items()]
        return Report.of([residual_table(self), TextTable(["The model has", ""], answers)])

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()


def flags(found: Diagnostics) -> dict[str, Any]:
    return dict(zip(_FLAGS, found[len(TESTS) :], strict=True))


def residual_table(found: Diagnostics) -> TextTable:
    """The tests of one series."""
    tests = zip(TESTS, found, strict=False)
    rows = [[name, test.statistic, f"{test.df:.0f}", f"{test.pvalue:.3f}"] for name, test in tests]
    return TextTable(["Residual test for", "statistic", "df", "p"], rows)


def count_table(found: Diagnostics) -> TextTable:
    """How many series of a batch fail each check."""
    failing = {name: test.pvalue < 0.01 for name, test in zip(TESTS, found, strict=False)}
    rows = [[name, int(mask.sum())] for name, mask in (failing | flags(found)).items()]
    return TextTable(["Check (tests at 1%)", "series"], rows)


def residual_tests(
    residuals: Panel, period: int, fitted: np.ndarray, exact: np.ndarray, lags: int | None
) -> list[TestResult]:
    """The three `TESTS`, for series with so many `fitted` ARMA terms; none for `exact` fits."""

    def tests(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        x[exact[rows]] = np.nan
        default = hypotheses.default_lags((~np.isnan(x)).sum(1), period, fitted[rows])
        used = default if lags is None else np.full(len(rows), lags)
        portmanteau = hypotheses.ljung_box(x, used, fitted[rows])
        return np.stack([portmanteau, hypotheses.jarque_bera(x), hypotheses.variance_ratio(x)], 1)

    found = hypotheses.over_panel(residuals, tests)
    return [TestResult(*test) for test in found.transpose(1, 2, 0)]


def diagnose(record: Record, lags: int | None) -> Diagnostics:
    """Arrays with a value for each series."""
    model, outcome = record.model, record.reported
    fitted, exact = outcome.estimated[:, : model.n_arma].sum(1), outcome.status == Status.DEGENERATE
    residuals = Panel.plain(np.asarray(record.innovations.rescaled), record.lengths)
    roots = factor_roots(model, outcome.parameters)
    ljung_box, normality, variance = residual_tests(
        residuals, model.periods[-1], fitted, exact, lags
    )
    near_unit_root = largest_modulus(roots.values()) * _NEAR_UNIT > 1
    near_cancelling = closest_pair(roots) < _NEAR_CANCELLING
    return Diagnostics(ljung_box, normality, variance, near_unit_root, near_cancelling)
