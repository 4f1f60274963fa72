import tracemalloc
import warnings
from typing import NamedTuple

import dense
import jax
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support import AIR, AIRLINE, DATA, arma, close

import jarma
from jarma import Params, Status
from jarma._api.auto import auto_procedure
from jarma._batching.schedule import Workers
from jarma._core.model import Model
from jarma._core.panel import Panel
from jarma._procedures import outlier_selection
from jarma._procedures.given import GivenOrder
from jarma._procedures.outlier_selection import select_outliers
from jarma._procedures.outliers import critical_value, search_outliers
from jarma._terms.outliers import Kind, Outliers

NILE = np.loadtxt(DATA / "nile.txt").ravel()
NOISE, AR1, WALK, IMA = (0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 1, 1)
SPIKE, SHIFT, TEMPORARY = Kind


class Found(NamedTuple):
    """Of one series."""

    outliers: list
    """(step, kind) pairs."""
    sizes: np.ndarray
    t: np.ndarray
    loglik: float
    status: int


def search(series, order, seasonal=(0, 0, 0, 0), critical=None, **options):
    """A `Found` for each series. With no order, it is chosen."""
    options["outliers"] = critical or True
    with warnings.catch_warnings(action="ignore", category=jarma.FitWarning):
        if order is None:
            fit = jarma.auto(list(series), p=(0, 1), q=(0, 1), **options)
        else:
            fit = jarma.fit(list(series), order, seasonal, **options)
    table, results = fit.to_frame("outliers"), []
    for row in range(len(fit)):
        own = table[table.unique_id == row]
        pairs = [(step, Kind[kind.upper()]) for step, kind in zip(own.ds, own.kind, strict=True)]
        sizes, t = own["size"].to_numpy(), own.t.to_numpy()
        results.append(Found(pairs, sizes, t, fit.loglik[row], fit.status[row]))
    return results


def plain(series, order, seasonal=(0, 0, 0, 0), exog=None, fixed=None, constant=None, **options):
    panel = Panel.plain(np.concatenate(series), np.array([len(y) for y in series]))
    panel = panel if exog is None else panel.with_columns(np.concatenate(exog))
    workers, regressors = Workers.of(), panel.exog.shape[1]
    if order is None:
        procedure = auto_procedure(1, {"p": (0, 1), "q": (0, 1)}, **options).with_regressors(
            regressors
        )
        return procedure, panel, procedure.select(panel, workers)[0]
    model = Model.from_orders(order, seasonal, constant, regressors)
    held = np.tile([(fixed or {}).get(name, np.nan) for name in model.names()], (len(panel), 1))
    procedure = GivenOrder(model, held=tuple(np.flatnonzero(~np.isnan(held[0]))), **options)
    return procedure, panel, procedure.run(panel, held, workers)


def searched(series, order, seasonal=(0, 0, 0, 0), critical=None, **options):
    procedure, panel, outcome = plain(series, order, seasonal, **options)
    found = search_outliers(procedure, panel, outcome, critical, Workers.of())
    return *found, procedure.model.slices()["beta"].stop


def columns(n, outliers):
    made = np.zeros((n, len(outliers)))
    for j, (step, kind) in enumerate(outliers):
        made[step:, j] = {SPIKE: 0.0, SHIFT: 1.0, TEMPORARY: 0.7}[kind] ** np.arange(n - step)
    return made


def planted(y, outliers, size):
    return y + columns(len(y), outliers) @ np.broadcast_to(size, len(outliers))


THREE = [(20, TEMPORARY), (55, SHIFT), (90, SPIKE)]


def test_the_nile():
    [default], [lenient] = search([NILE], NOISE), search([NILE], NOISE, critical=3.125)
    assert default.outliers == [(1899 - 1871, SHIFT)]
    close(default.sizes, NILE[28:].mean() - NILE[:28].mean(), rtol=1e-9)
    assert lenient.outliers == [(1899 - 1871, SHIFT), (1913 - 1871, SPIKE)]
    close(lenient.sizes, [-242.2, -399.5], atol=0.05)


def test_the_term_goes_on_into_the_future():
    term = Outliers(np.array([[1, 2, 3], [2, -1, -1]]), np.array([[0, 1, 2], [1, 0, 0]]))
    assert term.columns == ["outlier1", "outlier2", "outlier3"]
    values = term.at(None, np.array([0, 0, 0, 1, 1]), np.array([0, 1, 5, -1, 9]))
    close(values, [[0, 0, 0], [1, 0, 0], [0, 1, 0.49], [0, 0, 0], [1, 0, 0]], atol=1e-15)
    close(term.take(np.array([1])).at(None, np.array([0]), np.array([2])), [[1, 0, 0]])


@pytest.mark.parametrize(("d", "D"), [(0, 0), (1, 1)])
@pytest.mark.parametrize("gaps", [[], [2, 17, 18, 38], [2, 6, 17, 18, 19, 20, 21, 30, 38]])
def test_the_strongest_candidate_is_that_of_dense_least_squares(d, D, gaps, monkeypatch):
    monkeypatch.setattr(outlier_selection, "_MANY_GAPS", 8)
    n, count, rng = 40, 12, np.random.default_rng(0)
    y, x = arma(1, n, count=count), rng.normal(size=(count, n, 1))
    y[:, gaps] = np.nan
    procedure, panel, outcome = plain(list(y), (1, d, 1), (0, D, 0, 4), list(x), constant=True)
    outcome.parameters[:, :2] = np.column_stack([rng.uniform(-0.9, 0.9, count), [-1, 0.5] * 6])
    ones = np.ones(count, int)
    found = select_outliers(procedure.model, panel, outcome, 0.1 * ones, ones, Workers.of())

    seen = ~np.isnan(y[0])
    candidates = [(step, kind) for kind in Kind for step in np.flatnonzero(seen)]
    for row in range(count):
        params = Params(ar=outcome.parameters[row, :1], ma=outcome.parameters[row, 1:2], mean=1.0)
        rest, weights, trend, cov = dense.moments(params, seen, d, D, 4)
        keep, data = seen[rest], np.column_stack([np.nan_to_num(y[row]), columns(n, candidates)])
        root = np.linalg.cholesky(cov[keep][:, keep])
        given = np.linalg.solve(root, np.column_stack([trend, weights @ x[row]])[keep])
        white = np.linalg.solve(root, (weights @ data)[keep])
        white -= given @ np.linalg.lstsq(given, white)[0]
        products, squares = white[:, 0] @ white[:, 1:], (white[:, 1:] ** 2).sum(0)
        scores = np.abs(products) / np.sqrt(squares + 1e-14)
        chosen = candidates.index((found.steps[row, 0], found.kinds[row, 0]))
        close(scores[chosen], scores.max(), rtol=1e-6)
        close(found.sizes[row, 0], products[chosen] / squares[chosen], rtol=1e-7)


@pytest.mark.parametrize(
    "options",
    [{}, {"boxcox": 0.0}, {"fixed": {"ma1": -0.3}}, {"method": "css"}],
    ids=str,
)
def test_the_result_is_the_fit_with_those_columns(options):
    y = planted(AIR, THREE, [0.3, -0.3, 0.3])
    y = np.exp(y) if "boxcox" in options else y
    term, outcome, first = searched([y], *AIRLINE, **options)
    outliers = list(zip(term.steps[0], term.kinds[0], strict=True))
    assert set(THREE) <= set(outliers)
    explicit = jarma.fit(y, *AIRLINE, exog=columns(len(y), outliers), **options)
    close(outcome.loglik[0], explicit.loglik, atol=1e-7)
    close(outcome.parameters[0, first:-1], explicit.params.beta, rtol=1e-5)
    close(outcome.cov[0], explicit.cov, rtol=1e-3, atol=1e-9)


def test_a_conditional_estimate_need_not_be_stationary():
    y = planted(1.02 ** np.arange(200) + arma(2, 200, (), ()) / 20, [(40, SPIKE)], 3)
    assert jarma.fit(y, AR1, method="css").params.ar[0] > 1
    assert search([y], AR1, method="css")[0].outliers == [(40, SPIKE)]


@pytest.mark.slow
def test_held_and_collinear_regressors():
    x = np.random.default_rng(0).normal(size=(120, 2))
    x = np.column_stack([x, 2 * x[:, 1], columns(120, [(40, SHIFT)])])
    y = planted(arma(0, 120, (0.5,), ()), THREE, 9) + x @ [30, 20, 0, 10]
    [found] = search([y], AR1, exog=[x], fixed={"x1": 30})
    assert found.outliers == THREE
    explicit = jarma.fit(y - 30 * x[:, 0], AR1, exog=np.hstack([x[:, 1::2], columns(120, THREE)]))
    close(found.t, (explicit.params.beta / explicit.stderr.beta)[2:], rtol=1e-4)


def test_each_series_keeps_the_order_chosen_for_it():
    series = [
        planted(arma(0, 120, (-0.6,), ()), [(30, SPIKE)], 9),
        planted(arma(1, 150, (), (0.6,)).cumsum(), [(70, SHIFT)], 9),
        arma(2, 100),
    ]
    procedure, panel, before = plain(series, None)
    term, outcome = search_outliers(procedure, panel, before, None, Workers.of())
    assert term.steps.tolist() == [[30], [70], [-1]]
    assert (outcome.orders == before.orders).all() and len(set(before.orders[:, 1])) == 2
    for row, kind in enumerate([SPIKE, SHIFT]):
        model, x = procedure.own_model(before, row), [(term.steps[row, 0], kind)]
        exog = columns(len(series[row]), x)
        explicit = jarma.fit(series[row], model.orders[:3], constant=model.constant, exog=exog)
        close(outcome.loglik[row], explicit.loglik, atol=1e-6)


def test_clean_and_failed_series_keep_their_outcome():
    clean, failed = arma(2, 120), [np.full(30, np.nan), np.ones(2), np.r_[np.inf, arma(1, 50)]]
    series = [clean, *failed, np.ones(40), planted(clean, THREE, 10)]
    procedure, panel, before = plain(series, (1, 0, 1))
    term, outcome = search_outliers(procedure, panel, before, None, Workers.of())
    assert term.used.sum(1).tolist() == [0, 0, 0, 0, 0, 3]
    both = map(jax.tree.leaves, (outcome, before.with_regressors(procedure.model, 3)))
    for after, expected in zip(*both, strict=True):
        np.testing.assert_array_equal(after[:-1], expected[:-1])
    for some in ([clean], failed):
        term, outcome, _ = searched(some, (1, 0, 1))
        assert term.steps.shape == (len(some), 0) and outcome.parameters.shape == (len(some), 4)


@pytest.mark.parametrize("order", [AR1, IMA])
def test_scale_level_padding_and_company_change_nothing(order):
    y = planted(arma(3, 120, (0.5,), ()), THREE, 10)
    [alone] = search([y], order)
    assert alone.outliers == THREE
    padded = np.r_[[np.nan] * 7, y, [np.nan] * 3]
    crowded = planted(arma(4, 300), [(step, SPIKE) for step in range(10, 300, 50)], 12)
    small, large, raised, late, other = search(
        [y * 1e-9, y * 1e12, y + 1e9, padded, crowded], order
    )
    assert len(other.outliers) >= 6
    assert small.outliers == large.outliers == raised.outliers == THREE
    assert late.outliers == [(step + 7, kind) for step, kind in THREE]
    for found, unit in ((small, 1e-9), (large, 1e12), (raised, 1), (late, 1)):
        close(found.sizes / unit, alone.sizes, rtol=1e-4)
        close(found.t, alone.t, rtol=1e-4)


@pytest.mark.parametrize("order", [NOISE, IMA])
def test_the_ends_and_gaps(order):
    y = arma(5, 80, (), ())
    holed = planted(y, [(40, SHIFT)], 10)
    holed[[1, 40, 41, 60]] = np.nan
    last = np.r_[planted(y, [(79, SHIFT)], 10), np.nan]
    found = search([planted(y, [(0, SPIKE)], 10), planted(y, [(1, SHIFT)], 10), last, holed], order)
    expected = [(0, SPIKE), (0, SPIKE), (79, SPIKE), (42, SHIFT)]
    assert [one.outliers for one in found] == [[outlier] for outlier in expected]


@pytest.mark.parametrize("order", [NOISE, AR1, IMA])
def test_series_without_noise(order):
    spike, shift = [(70, SPIKE)], [(25, SHIFT)]
    series = [planted(np.zeros(139), spike, 5), planted(np.full(60, 0.1), shift, 0.7)]
    for found, outliers, size in zip(search(series, order), (spike, shift), (5, 0.7), strict=True):
        assert found.outliers == outliers and found.status == Status.DEGENERATE
        close(found.sizes, size, rtol=1e-9)


def test_intermittent_demand_is_not_all_outliers():
    y = (np.random.default_rng(0).random(150) < 0.3) * 1.0
    y[100] = 12
    assert search([y], NOISE)[0].outliers == [(100, SPIKE)]


@pytest.mark.parametrize("rate", [0.1, 0.3, 5])
def test_few_clean_counts_get_an_outlier(rate):
    counts = np.random.default_rng(0).poisson(rate, (200, 100)) * 1.0
    assert np.mean([bool(found.outliers) for found in search(counts, NOISE)]) < 0.1


def test_outliers_do_not_mask_each_other():
    y, many = arma(2, 100, (), ()), [(step, SPIKE) for step in range(5, 100, 12)]
    equal, sentinel = planted(y, many, 30), planted(y, many[:2], [999_999_999, 7])
    assert [found.outliers for found in search([equal, sentinel], NOISE)] == [many, many[:2]]


def test_outliers_are_few_and_significant_in_the_joint_fit():
    y = arma(0, 60, count=40, noise=lambda rng, shape: rng.standard_t(1.5, shape))
    results = search(list(y), AR1)
    assert np.abs(np.concatenate([found.t for found in results])).min() > critical_value(60)
    assert searched(list(y), AR1, critical=1.0)[0].used.sum(1).max() == 6


def simulated(seed, n, count, order, seasonal):
    if seasonal[3]:
        year = np.r_[1, np.zeros(11)]
        ar, ma = np.convolve([1, -1], [*year, -1]), np.convolve([1, -0.4], [*year, -0.6])
    else:
        ar = {NOISE: [1], AR1: [1, -0.8]}.get(order, [1, -1])
        ma = [1, -0.6] if order == IMA else [1]
    return lfilter(ma, ar, np.random.default_rng(seed).normal(size=(count, n + 100)))[:, 100:]


MODELS = [*((order, (0, 0, 0, 0)) for order in (NOISE, AR1, WALK, IMA)), AIRLINE]


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_few_false_alarms_and_good_power(model):
    for n in (20 + model[1][3], 100):
        clean = search(list(simulated(n, n, 300, *model)), *model)
        assert np.mean([bool(found.outliers) for found in clean]) < 0.1
    for kind in Kind:
        series = [planted(y, [(60, kind)], 7) for y in simulated(kind, 100, 30, *model)]
        assert np.mean([(60, kind) in found.outliers for found in search(series, *model)]) > 0.75


def test_a_long_series():
    outliers = [(5, SPIKE), (1500, SHIFT), (2990, TEMPORARY)]
    y = planted(arma(0, 3000, (), (-0.6,)).cumsum(), outliers, 9)
    assert search([y], IMA)[0].outliers == outliers


def test_a_preliminary_estimator_is_refused():
    with pytest.raises(ValueError, match="'burg' optimises nothing, so it cannot serve outliers"):
        jarma.fit(NILE, AR1, method="burg", outliers=True)


def test_the_memory_of_a_search_does_not_grow_with_the_gaps():
    outliers = [(1000, SPIKE), (2000, SHIFT)]
    y = planted(arma(0, 3000, (0.5,), ()), outliers, 12)
    y[3:-1:2] = np.nan
    procedure, panel, outcome = plain([y], IMA)
    critical, most = np.array([5.0]), np.array([9])
    select_outliers(procedure.model, panel, outcome, critical, most, Workers.of())  # Imports.
    tracemalloc.start()
    found = select_outliers(procedure.model, panel, outcome, critical, most, Workers.of())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert list(zip(found.steps[0], found.kinds[0], strict=True))[: found.counts[0]] == outliers
    assert peak < 200 * y.nbytes  # A column for each gap would take 1,500 times.


def test_the_sales_of_a_slow_item_are_no_outliers():
    y = np.zeros(45)
    y[[9, 30]] = 2
    fit = jarma.fit(y, NOISE, outliers=True)
    assert not len(fit.to_frame("outliers"))
    close(fit.forecast(1).stderr, y.std(), rtol=1e-9)
    with pytest.warns(jarma.FitWarning, match="degenerate"):
        assert jarma.fit(y[15:], NOISE, outliers=True).forecast(1, level=95).upper > 0.5


def test_intervals_allow_for_more_outliers():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(40, 230)) + 12 * (rng.random((40, 230)) < 0.07)
    fit = jarma.fit(y[:, :200], NOISE, outliers=True)
    ahead = fit.forecast(30, level=95)
    assert fit.params.sigma2.mean() < 1.5
    close((ahead.stderr**2).mean(), y.var(), rtol=0.3)
    close(fit[0].simulate(30, 4000, seed=0).std(0), ahead.stderr[0], rtol=0.06)


def test_one_typing_error_hardly_widens_an_interval():
    y = arma(0, 120, (), ())
    typed = jarma.fit(planted(y, [(70, SPIKE)], 1e6), NOISE, outliers=True)
    close(typed.forecast(9).stderr, y.std(), rtol=0.1)


@pytest.mark.parametrize("kind", [SPIKE, SHIFT])
def test_an_outlier_that_a_revision_corrects_is_forgotten(kind):
    y = pd.Series(arma(2, 100, (0.5,), ()), pd.date_range("2000", periods=100))
    wrong = y + columns(100, [(97, kind)])[:, 0] * 50
    fit = jarma.fit(wrong, AR1, outliers=True)
    expected = jarma.fit(y, AR1, outliers=True).forecast(3).mean
    close(fit.update(y, revisions=True).forecast(3).mean, expected, rtol=1e-6)
    close(fit.update(wrong + 0.1, revisions=True).params.beta, fit.params.beta)


@pytest.mark.parametrize("options", [{}, {"boxcox": 0.5}])
def test_a_shift_after_a_gap_does_not_hide_behind_a_unit_root(options):
    noise = lfilter([1], [1, -0.3], np.random.default_rng(0).normal(size=(10, 100)))
    series = 50 + noise + 8 * (np.arange(100) >= 60)
    series[:, 55:60] = np.nan
    assert all((60, SHIFT) in found.outliers for found in search(series, AR1, **options))
