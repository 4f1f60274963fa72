import os
import signal

import dask
import dask.dataframe as dd
import jax
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from support import ARMA11, arma

import jarma

DAYS = pd.date_range("2024-01-01", periods=63)
FRAME = pd.DataFrame(
    {
        "unique_id": np.repeat([f"s{j:02}" for j in range(60)], 60),
        "ds": np.tile(DAYS[:60], 60),
        "y": arma(0, 60, count=60).ravel(),
    }
)


@pytest.fixture(scope="module")
def client(kernel_cache):
    preload = f"import jarma\njarma.enable_cache({str(kernel_cache)!r})"
    options = {
        "n_workers": 2,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options, preload=[preload]) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def scattered(tmp_path):
    """Every series has rows in every file."""
    dd.from_pandas(FRAME.sample(frac=1, random_state=0).reset_index(drop=True), 6).to_parquet(
        tmp_path / "in", write_index=False
    )
    return dd.read_parquet(tmp_path / "in")


def same(found, expected):
    keys = [key for key in ("unique_id", "item", "ds", "Date") if key in expected]
    pd.testing.assert_frame_equal(
        found.sort_values(keys, ignore_index=True),
        expected,
        check_dtype=False,
        rtol=1e-10,
    )


def test_parquet_to_parquet_equals_a_local_fit(client, scattered, tmp_path):
    local = jarma.fit(FRAME, ARMA11)
    jarma.dask.forecast(scattered, 3, order=ARMA11).to_parquet(tmp_path / "out", write_index=False)
    same(pd.read_parquet(tmp_path / "out"), local.forecast(3).to_frame())
    same(jarma.dask.fit(scattered, ARMA11).compute(), local.to_frame())

    def kernels():
        from jarma._backend import kernels

        return len(kernels._compiled)

    assert max(client.run(kernels).values()) == 3  # Two fit, and one filters.


def test_a_worker_killed_part_way_loses_nothing(client, scattered, tmp_path):
    marker = tmp_path / "killed"

    def die_once(partition, partition_info=None):
        if partition_info["number"] == 3 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return partition

    ahead = jarma.dask.forecast(scattered, 3, order=ARMA11)
    ahead.map_partitions(die_once, meta=ahead._meta).to_parquet(tmp_path / "out", write_index=False)
    assert marker.exists()
    same(pd.read_parquet(tmp_path / "out"), jarma.fit(FRAME, ARMA11).forecast(3).to_frame())


def test_automatic_orders(client, scattered):
    options = {"p": (0, 2), "q": (0, 2)}
    local = jarma.auto(FRAME, **options)
    same(jarma.dask.fit(scattered, **options).compute(), local.to_frame())
    same(
        jarma.dask.forecast(scattered, 3, level=90, **options).compute(),
        local.forecast(3, level=90).to_frame(),
    )


def test_regressors_and_empty_partitions(client):
    x = np.random.default_rng(0).normal(size=(2, 63, 3))
    whole = pd.DataFrame(
        {"unique_id": np.repeat([1, 2], 63), "ds": np.tile(DAYS, 2)}
        | dict(zip("uvw", x.reshape(-1, 3).T, strict=True))
    )
    past = whole[whole.ds < DAYS[60]].assign(y=FRAME.y[:120].to_numpy())
    future = whole[whole.ds >= DAYS[60]]
    expected = jarma.fit(past, ARMA11).forecast(3, future).to_frame()
    same(jarma.dask.forecast(dd.from_pandas(past, 5), 3, ARMA11, future=future).compute(), expected)


def test_the_future_may_have_other_types_than_the_past(client, tmp_path):
    x = np.random.default_rng(0).normal(size=(126, 3))
    whole = pd.DataFrame(x, columns=list("uvw"))
    whole = whole.assign(unique_id=np.repeat(["a", "b"], 63), ds=np.tile(DAYS, 2))
    past = whole[whole.ds < DAYS[60]].assign(y=FRAME.y[:120].to_numpy())
    future = whole[whole.ds >= DAYS[60]]
    past.to_parquet(tmp_path, partition_cols=["unique_id"], index=False)  # Ids become categories.
    text = future.astype({"ds": str})
    found = jarma.dask.forecast(dd.read_parquet(tmp_path), 3, ARMA11, future=text).compute()
    same(found, jarma.fit(past, ARMA11).forecast(3, future).to_frame())


def test_mistakes_are_refused_before_anything_runs(scattered):
    for options, message in [
        ({"order": (1, 0)}, "order"),
        ({"value_col": "sales"}, "'sales'"),
        ({"future": FRAME}, "future"),
        ({"order": ARMA11, "fixed": {"ma1": [0.1, 0.2]}}, "dict by id"),
        ({"order": ARMA11, "start": jarma.Params(ar=[[0.1], [0.2]], ma=[[0], [0]])}, "start"),
    ]:
        with pytest.raises(ValueError, match=message):
            jarma.dask.forecast(scattered, 3, **options)


@pytest.fixture
def no_cluster():
    with dask.config.set({"scheduler": "sync", "dataframe.shuffle.method": "tasks"}):
        yield


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%MZ", "%Y-%m-%d %H:%M+01:00", "%d/%m/%Y", "%Y%m%d"])
def test_a_plain_file_is_read_as_it_is_locally(form, tmp_path, no_cluster):
    rows = FRAME[:240].assign(ds=FRAME.ds[:240].dt.strftime(form), notes=None)
    rows = rows[(rows.unique_id != "s00") | (FRAME.ds[:240] < DAYS[12])]  # Alone, it is unclear.
    rows.rename(columns={"ds": "Date", "y": "Y"}).to_csv(tmp_path / "in.csv")
    lazy = dd.read_csv(tmp_path / "in.csv", blocksize=2000)
    ahead = jarma.dask.forecast(lazy, 3, ARMA11, devices=jax.devices()[:1])
    expected = jarma.fit(pd.read_csv(tmp_path / "in.csv"), ARMA11).forecast(3).to_frame()
    found = ahead.compute()
    same(found, expected)
    assert ahead.dtypes["Date"] == found.Date.dtype == expected.Date.dtype


def test_two_id_columns_dummies_and_a_future_in_another_zone(no_cluster):
    whole = pd.DataFrame(
        {
            "shop": "a",
            "item": np.repeat([1, 2], 63),
            "ds": np.tile(DAYS.tz_localize("Europe/Paris"), 2),
            "ad": np.random.default_rng(0).choice(["none", "tv"], 126),
        }
    )
    past = whole[np.arange(126) % 63 < 60].assign(y=FRAME.y[:120].to_numpy())
    future, options = whole.assign(ds=whole.ds.dt.tz_convert("UTC")), {"id_col": ["shop", "item"]}
    found = jarma.dask.forecast(
        dd.from_pandas(past, 3), 3, ARMA11, future=future, exog="ad", **options
    )
    expected = jarma.fit(past, ARMA11, exog="ad", **options).forecast(3, whole).to_frame()
    same(found.compute(), expected)


def test_a_misspelt_option_is_refused_without_computing():
    def unreadable(partition):
        raise OSError

    lazy = dd.from_pandas(FRAME, 2).map_partitions(unreadable, meta=FRAME[:0])
    assert "ar1_pvalue" in jarma.dask.fit(lazy, ARMA11).columns
    for order, option in [(ARMA11, "seasonal_ordr"), (ARMA11, "period"), (None, "starts")]:
        with pytest.raises(TypeError, match=option):
            jarma.dask.fit(lazy, order, **{option: 1})


@pytest.mark.parametrize(("order", "make"), [(None, jarma.auto), ("ensemble", jarma.ensemble)])
def test_terms_and_ensembles_equal_local_ones(order, make):
    frame = FRAME[:240].assign(y=lambda f: f.y + 20 + 9 * (f.index == 100))
    options = {"holidays": {"sale": ["2024-01-20", "2024-03-02"]}, "outliers": True}
    options |= {"period": 10.5} if order is None else {}
    local, lazy = make(frame, **options), dd.from_pandas(frame, 2)
    same(jarma.dask.forecast(lazy, 3, order, **options).compute(), local.forecast(3).to_frame())
    same(
        jarma.dask.fit(lazy, order, what="outliers", **options).compute(),
        local.to_frame("outliers"),
    )
    table, expected = jarma.dask.fit(lazy, order, **options).compute(), local.to_frame()
    shared = ["unique_id", "member", "weight"] if order else ["unique_id", "p", "sale", "aicc"]
    same(*(x[shared].sort_values(shared[:2], ignore_index=True) for x in (table, expected)))


@pytest.mark.filterwarnings("ignore::jarma.FitWarning")
@pytest.mark.parametrize("order", [(1, 0, 0), None])
def test_a_holiday_that_a_partition_never_meets_has_no_standard_error(order):
    first = {"s00": DAYS[0], "s01": DAYS[30], "s02": DAYS[59]}
    frame = FRAME[FRAME.ds >= pd.to_datetime(FRAME.unique_id.map(first))]
    options = {"holidays": {"sale": ["2024-01-20"]}}
    local = jarma.fit(frame, order, **options) if order else jarma.auto(frame, **options)
    lazy = jarma.dask.fit(dd.from_pandas(frame, 9), order, **options).compute()
    columns = ["sale", "sale_stderr", "ar1", "ar1_stderr"]
    found, expected = lazy.sort_values("unique_id")[columns], local.to_frame()[columns]
    assert np.isnan(expected["sale_stderr"][1])
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_task_is_named_by_all_its_arguments(monkeypatch):
    holidays, lazy = pytest.importorskip("holidays"), dd.from_pandas(FRAME[:60], 1)

    def name(**options):
        return jarma.dask.forecast(lazy, 1, (1, 0, 0), **options)._name

    def ridge(weight):
        return lambda params: weight * params.ar @ params.ar

    edited = holidays.US(years=2024)
    edited.pop_named("Labor Day")
    calendars = [
        *(holidays.US(), holidays.DE(), holidays.DE(subdiv="BY"), holidays.US(observed=False)),
        *(holidays.US(categories="unofficial"), holidays.AT() + holidays.DE()),
        *(holidays.US(years=2024), edited),
        {"a": DAYS[:1], "b": DAYS[1:2]},
        {"b": DAYS[1:2], "a": DAYS[:1]},
        *(pd.DataFrame({"holiday": "a", "ds": DAYS[j : j + 1]}) for j in (0, 1)),
    ]
    names = [name(holidays=calendar) for calendar in calendars]
    names += [name(penalty=ridge(weight)) for weight in (1.0, 2.0)]
    names += [name(start=jarma.Params(ar=[value])) for value in (0.1, 0.2)]
    names += [name(), name(week_start="Sunday")]
    assert name(holidays=holidays.US()) == names[0]
    monkeypatch.setattr(jarma, "__version__", "0.0")
    assert len({*names, name()}) == len(names) + 1


def test_a_task_keeps_the_arguments_that_it_was_given(no_cluster):
    weeks = FRAME[:60].assign(ds=pd.date_range("2024-01-07", periods=60, freq="W"))
    weeks.loc[10, "y"] += 50  # The week from Sunday 17 March.
    lazy, fairs = dd.from_pandas(weeks, 1), {"fair": ["2024-03-19"]}
    first = jarma.dask.fit(lazy, (1, 0, 0), holidays=fairs, week_start="Sunday")
    fairs["fair"][0] = "2024-06-01"
    second = jarma.dask.fit(lazy, (1, 0, 0), holidays=fairs, week_start="Sunday")
    effects = [table["fair"].item() for table in dask.compute(first, second)]
    np.testing.assert_allclose(effects, [50, 0], atol=4)


def test_an_ensemble_may_infer_its_period(no_cluster):
    lazy = dd.from_pandas(FRAME[:60], 1)
    assert "weight" in jarma.dask.fit(lazy, "ensemble", period="infer").columns
    with pytest.raises(ValueError, match="needs dates"):
        jarma.dask.fit(lazy.assign(ds=lazy.index), "ensemble", period="infer")


def test_parameters_that_partitions_cannot_share_are_pointed_out():
    with pytest.warns(jarma.FitWarning, match="only by the series of one partition"):
        jarma.dask.fit(dd.from_pandas(FRAME, 2), ARMA11, shared="ar")
