"""Updates with new series and revised values, and `concat`."""

import io

import dense
import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import AIR, AIRLINE, ARMA11, arma, close, flat

import jarma
from jarma import FitWarning, Status

MONTHS = pd.date_range("2015-01", periods=72, freq="MS")
X = arma(1, 72, count=3)
Y = arma(0, 72, mean=20, count=3) + X
FRAME = pd.DataFrame(
    {"unique_id": np.repeat(list("abc"), 72), "ds": np.tile(MONTHS, 3), "y": Y.ravel()}
).assign(price=X.ravel())
FRAME = FRAME[(FRAME.unique_id != "b") | (FRAME.ds >= MONTHS[20])]
PLAIN = FRAME.drop(columns="price")


def old(frame):
    return frame[(frame.unique_id != "b") & (frame.ds < MONTHS[64])]


def wide(frame):
    return frame.pivot(index="ds", columns="unique_id", values="y")


def by_id(frame, name="y"):
    return {k: rows.set_index("ds")[name] for k, rows in frame.groupby("unique_id")}


def copy_of(result):
    result.save(stream := io.BytesIO())
    return jarma.load(io.BytesIO(stream.getvalue()))


def same_forecasts(found, expected, exog=None, rtol=1e-9):
    found, expected = (
        pd.DataFrame(one.forecast(4, exog).to_frame("pandas")) for one in (found, expected)
    )
    pd.testing.assert_frame_equal(found, expected, rtol=rtol, check_dtype=False)


CONTAINERS = {
    "long": lambda frame: frame[::-1],
    "polars": pl.from_pandas,
    "wide": wide,
    "dict": by_id,
    "list": lambda frame: [one.rename(k) for k, one in by_id(frame).items()],
}


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_a_new_series_gets_the_fit_that_it_would_alone(container):
    fit = jarma.fit(container(old(PLAIN)), ARMA11)
    with pytest.raises(ValueError, match=r"id 'b'.*new_series=True|has 2 series"):
        fit.update(container(PLAIN))
    found = fit.update(container(PLAIN), new_series=True)
    assert found.ids.tolist() == ["a", "c", "b"]
    same_forecasts(found[["b"]], jarma.fit(PLAIN[PLAIN.unique_id == "b"], ARMA11), rtol=1e-5)
    kept = fit.update(container(PLAIN[PLAIN.unique_id != "b"]))
    same_forecasts(found[:2], kept)
    close(found.loglik[:2], kept.loglik, rtol=1e-12)


def test_new_series_without_times():
    fit = jarma.fit({"a": Y[0, :64]}, ARMA11).update({"b": Y[1], "a": Y[0, 64:]}, new_series=True)
    assert fit.nobs.tolist() == [72, 72]
    table = pd.DataFrame({"a": Y[0], "b": Y[1]})
    fit = jarma.fit(table[["a"]][:64], ARMA11).update(table[10:68], new_series=True)
    assert fit.update(table[10:]).nobs.tolist() == [72, 62]
    with pytest.raises(ValueError, match=r"without times.*revisions=True"):
        fit.update(Y[:2], revisions=True)


def test_a_new_series_takes_the_calendar_of_the_others():
    days = pd.date_range("2024-01-01", periods=70)
    opening = {
        "a": days[days.day_of_week < 6],
        "b": days[days.day_of_week < 6],
        "c": days[days.day_of_week < 5],
    }
    fit = jarma.fit({k: pd.Series(Y[0, : len(at)], at) for k, at in opening.items()}, ARMA11)
    new = {"d": pd.Series(Y[1, :25], opening["c"][-25:]), "e": pd.Series([1.0], [days[-3]])}
    with pytest.warns(FitWarning, match="'e': too short"):
        found = fit.update(new, new_series=True)
    dates = found.forecast(1).to_frame().set_index("unique_id").ds
    assert dates.dt.day_name().tolist() == ["Monday"] * 4 + ["Saturday"]
    assert len(found["d"].fitted) == 25
    with pytest.raises(ValueError, match="series 'f' is not on the fitted calendar"):
        fit.update({"f": pd.Series([1.0], [days[-3] + pd.Timedelta(hours=1)])}, new_series=True)


def test_ids_keep_their_type_and_a_twin_gets_a_warning():
    numbered = PLAIN.assign(unique_id=PLAIN.unique_id.map({"a": 1, "b": 300, "c": 3}))
    first = numbered.loc[old(PLAIN).index]
    for kind in ("category", "int8"):
        found = jarma.fit(first.astype({"unique_id": kind}), ARMA11).update(
            numbered, new_series=True
        )
        ids = found.forecast(1).to_frame().unique_id
        assert ids.tolist() == [1, 3, 300] and (ids.dtype == "category") == (kind == "category")
    with pytest.warns(FitWarning, match="'1' is taken for a new series, though 1 was fitted"):
        found.update(first.astype({"unique_id": str}), new_series=True)


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize("fitter", [jarma.auto, jarma.ensemble])
def test_new_series_get_their_own_orders_terms_and_members(fitter):
    frame = PLAIN.copy()
    frame.loc[frame.index[100], "y"] += 15
    frame.loc[frame.unique_id != "b", "y"] -= 20  # No logarithm suits these.
    options = {"period": (1, 7.5), "outliers": True, "trading_days": True}
    fit = fitter(old(frame), **options)
    found = fit.update(frame, new_series=True)
    alone = fitter(frame[frame.unique_id == "b"], **options)
    assert MONTHS[48] in found.to_frame("outliers").query("unique_id == 'b'").ds.tolist()
    same_forecasts(found[["b"]], alone, rtol=1e-8)
    same_forecasts(found[:2], fit.update(frame[frame.unique_id != "b"]))
    same_forecasts(copy_of(found), found)
    parts = jarma.concat([found["b"], found["a"], found[["c"]]])
    same_forecasts(parts, found[["b", "a", "c"]])
    assert len(parts.update(frame, refit=True).forecast(1).mean) == 3


@pytest.mark.parametrize(
    "apart", [None, lambda x: x[["unique_id", "ds", "price"]], lambda x: by_id(x, "price")]
)
def test_revised_values_and_regressors_are_filtered_with_the_old_estimates(apart):
    first = FRAME[FRAME.ds < MONTHS[60]]
    fit = jarma.fit(first, ARMA11).update(FRAME[FRAME.ds < MONTHS[64]])
    changed = FRAME[FRAME.ds < MONTHS[68]].copy()
    changed.loc[[30, 62], "y"] += 3
    changed.loc[59, "price"] += 1
    new = (changed,) if apart is None else (changed.drop(columns="price"), apart(changed))
    new = (by_id(changed), new[1]) if isinstance(new[-1], dict) else new
    with pytest.raises(ValueError, match=r"already in the fit.*revisions=True"):
        fit.update(*new)
    found = fit.update(*new, revisions=True)
    close(flat(found.params), flat(fit.params))
    y, x = changed.y[:68].to_numpy(), np.r_[changed.price[:68], X[0, 68:]][:, None]
    for one in (found["a"], copy_of(found)["a"]):
        close(one.loglik, dense.loglik(one.params, y, exog=x[:68]), rtol=1e-9)
        close(one.forecast(4, FRAME).mean, dense.forecast(one.params, y, 4, exog=x)[0], rtol=1e-9)
    same_forecasts(found[1:], fit[1:].update(changed[changed.unique_id != "a"]), FRAME)
    assert fit.update(FRAME).nobs[0] == 72  # The first fit still has the old values.
    refit = fit.update(*new, revisions=True, refit=True)
    close(flat(refit.params), flat(jarma.fit(changed, ARMA11).params), atol=1e-4)


def test_a_revision_may_fill_or_make_a_gap():
    y = pd.Series(np.exp(AIR[:72]), MONTHS)
    fit = jarma.fit(y.mask(y.index == MONTHS[3]), *AIRLINE, boxcox=0)
    y.iloc[[5, 40]] = np.nan
    with pytest.warns(FitWarning, match=r"Blanks take the place of 2 old values.*2015-06-01"):
        found = fit.update(y, revisions=True)
    logs = np.log(y.to_numpy())
    jacobian = logs[~np.isnan(found.residuals)].sum()
    close(found.loglik, dense.loglik(fit.params, logs, 1, 1, 12) - jacobian, rtol=1e-8)
    assert found.nobs == 57
    with pytest.raises(ValueError, match="needs positive data"):
        fit.update(y.fillna(-1), revisions=True)


def test_a_revised_series_without_estimates_is_fitted_anew():
    spoilt = PLAIN.assign(y=np.where(PLAIN.unique_id == "a", 5.0, PLAIN.y))
    with pytest.warns(FitWarning, match="degenerate"):
        fit = jarma.fit(old(spoilt), ARMA11)
    found = fit.update(PLAIN, new_series=True, revisions=True)
    assert found.ids.tolist() == ["a", "c", "b"] and found.status[0] == Status.CONVERGED
    same_forecasts(found[["a", "b"]], jarma.fit(PLAIN[PLAIN.unique_id != "c"], ARMA11), rtol=1e-5)
    close(flat(found["c"].params), flat(fit["c"].params))


def test_a_new_series_gets_only_the_values_that_all_were_given():
    fit = jarma.fit(old(PLAIN), ARMA11, fixed={"ma1": 0.25})
    assert fit.update(PLAIN, new_series=True).params.ma[2] == 0.25
    both = jarma.combine([fit, jarma.fit(old(PLAIN), (0, 1, 1))], [3, 1])
    close(both.update(PLAIN, new_series=True, refit=True).weights, [[0.75, 0.25]] * 3, rtol=1e-12)
    for uneven in (
        jarma.fit(old(PLAIN), ARMA11, fixed={"ma1": [0.2, 0.3]}),
        jarma.combine(both.members, [[1, 2], [2, 1]]),
    ):
        with pytest.raises(ValueError, match=r"by series.*jarma.concat"):
            uneven.update(PLAIN, new_series=True)


@pytest.mark.slow
def test_a_new_series_takes_the_values_that_the_others_share():
    fit = jarma.fit(old(PLAIN), ARMA11, shared="ar")
    found = fit.update(PLAIN, new_series=True)
    alone = jarma.fit(PLAIN[PLAIN.unique_id == "b"], ARMA11, fixed={"ar1": fit.params.ar[0, 0]})
    close(flat(found["b"].params), flat(alone.params), rtol=1e-9)
    assert found.stderr.ar[2] == fit.stderr.ar[0] > 0
    refitted = fit.update(PLAIN, new_series=True, refit=True).params.ar
    assert np.ptp(refitted) == 0 and refitted[0] != fit.params.ar[0]


def test_concat_refuses_pools_that_were_searched_otherwise():
    a, c = (PLAIN[PLAIN.unique_id == k] for k in "ac")
    with pytest.raises(ValueError, match="differ in search"):
        jarma.concat([jarma.ensemble(a, 1), jarma.ensemble(c, 1, search=False)])


def test_concat_undoes_indexing_and_refuses_what_is_unlike():
    fit = jarma.fit(FRAME[FRAME.ds < MONTHS[60]], ARMA11)
    later = FRAME[(FRAME.unique_id == "c") & (FRAME.ds < MONTHS[64])]
    found = jarma.concat([fit[:2], fit["c"].update(later)])
    same_forecasts(found, fit.update(later), FRAME)
    close(found.loglik, fit.update(later).loglik, rtol=1e-12)
    a, c = (PLAIN[PLAIN.unique_id == k] for k in "ac")
    one = jarma.fit(a, ARMA11)
    for other, message in [
        (one, "'a' is in more than one"),
        (jarma.fit(c, (0, 1, 1)), "differ in model"),
        (jarma.fit(c, ARMA11, boxcox=0), "differ in boxcox"),
        (jarma.fit(c, ARMA11, seasons={12: 1}), "term 'season_12'"),
        (jarma.fit(c[::3], ARMA11), "spacing"),
        (fit["c"], "regressors"),
    ]:
        with pytest.raises(ValueError, match=message):
            jarma.concat([one, other])
    for bad in (one, [one, jarma.combine([one])], [1]):
        with pytest.raises(TypeError, match=r"list of results|Only fits"):
            jarma.concat(bad)


@pytest.mark.filterwarnings("ignore:The holidays")
def test_concat_gives_a_part_the_holidays_that_only_another_saw():
    days = pd.date_range("2024-01-01", periods=72)
    y, holidays = pd.Series(Y[0], days), {"fair": days[[5, 15]], "sale": days[[50, 60]]}
    parts = [
        jarma.fit(y[at].rename(k), ARMA11, holidays=holidays)
        for k, at in [("a", slice(30, 72)), ("b", slice(44))]
    ]
    found = jarma.concat(parts)
    assert found.dropped == [["fair"], ["sale"]]
    close(found.forecast(9).upper, [part.forecast(9).upper for part in parts], rtol=1e-10)
