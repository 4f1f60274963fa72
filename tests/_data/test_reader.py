"""Whatever the first data came in, later values and regressors may come in any container."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from reading import MONTHS, Seen

import jarma
from jarma._data.read import read_continuation, read_future

pytestmark = pytest.mark.filterwarnings("error::jarma.FitWarning")
IDS = ["a", "b", "c"]
Y, X = np.random.default_rng(0).normal(size=(2, 3, 30))


def long(steps, **columns):
    """Its rows are in reverse, so that only ids and times can match them."""
    keys = {"unique_id": np.repeat(IDS, len(steps)), "ds": np.tile(MONTHS[steps], 3)}
    return pd.DataFrame(keys | {k: v[:, steps].ravel() for k, v in columns.items()})[::-1]


def by_id(steps, values, name=None):
    return {
        k: pd.Series(row[steps], MONTHS[steps], name=name)
        for k, row in zip(IDS, values, strict=True)
    }


DATED = {
    "long": lambda steps: (long(steps, y=Y, x=X), None),
    "polars": lambda steps: (pl.from_pandas(long(steps, y=Y, x=X)), None),
    "long, apart": lambda steps: (long(steps, y=Y), long(np.arange(30), x=X)),
    "wide": lambda steps: (pd.DataFrame(by_id(steps, Y)), long(steps, x=X)),
    "dict": lambda steps: (by_id(steps, Y), by_id(np.arange(30), X, "x")),
    "list": lambda steps: (
        [one.rename(k) for k, one in by_id(steps, Y).items()],
        list(by_id(steps, X, "x").values()),
    ),
}
UNDATED = {
    "array": lambda steps: (Y[:, steps], X[:, steps, None]),
    "dict of arrays": lambda steps: (
        {k: Y[j, steps] for j, k in reversed(list(enumerate(IDS)))},
        {k: X[j, steps] for j, k in enumerate(IDS)},
    ),
}


@pytest.mark.parametrize("first", DATED)
def test_any_container_continues_any_other(first):
    seen, new = Seen(*DATED[first](np.arange(24))), np.arange(24, 27)
    assert seen.ids == IDS and seen.labels.regressors == ("x",)
    assert_array_equal(
        [seen.panel.values, *seen.panel.exog.T], [Y[:, :24].ravel(), X[:, :24].ravel()]
    )
    later = [make(new) for make in (DATED | UNDATED).values()]
    later += [make(np.arange(20, 27)) for make in DATED.values()]  # Old rows may come again.
    for values, exog in later:
        panel, _ = read_continuation(values, exog, seen.past)
        assert_array_equal([panel.values, *panel.exog.T], [Y[:, new].ravel(), X[:, new].ravel()])
    whole = np.arange(30)
    futures = [by_id(steps, X, "x") for steps in (whole, new)]
    futures += [list(one.values()) for one in futures]
    for exog in (long(whole, x=X), X[:, new, None], *futures):
        assert_array_equal(read_future(exog, seen.past, 3)[..., 0], X[:, new])


NEW = np.arange(24, 27)
BY_SERIES = {
    "dict of dated series": lambda steps: by_id(steps, X, "x"),
    "dict of series named by id": lambda steps: {
        k: one.rename(k) for k, one in by_id(steps, X).items()
    },
    "dict of arrays": lambda steps: dict(zip(IDS, X[:, steps], strict=True)),
    "list of dated series": lambda steps: [one[::-1] for one in by_id(steps, X, "x").values()],
    "list of arrays": lambda steps: list(X[:, steps]),
}


@pytest.mark.parametrize("first", BY_SERIES)
@pytest.mark.parametrize("later", BY_SERIES)
def test_forecasts_and_updates_take_the_same_regressors_by_series(first, later):
    old, exog = np.arange(24), BY_SERIES[later](NEW)
    seen = Seen(by_id(old, Y), BY_SERIES[first](old))
    assert_array_equal(read_future(exog, seen.past, 3)[..., 0], X[:, NEW])
    for values in (Y[:, NEW], by_id(NEW, Y)):
        assert_array_equal(
            read_continuation(values, exog, seen.past)[0].exog.T, [X[:, NEW].ravel()]
        )


def test_undated_series_take_their_regressors_by_id():
    y, both = dict(zip(IDS, Y[:, :3], strict=True)), np.stack([X, -X], 2)
    square = Seen(y, dict(zip(IDS, X[:, :3], strict=True)))  # As many steps as series.
    assert_array_equal(square.panel.exog.T, [X[:, :3].ravel()])
    seen = Seen(y, dict(zip(IDS, both[:, :3], strict=True)))
    panel, _ = read_continuation({"b": Y[1, 3:5]}, {"b": both[1, 3:5]}, seen.past)
    assert_array_equal(panel.exog, both[1, 3:5])


def test_the_columns_of_undated_entries_are_matched_by_name():
    frames = [pd.DataFrame({"u": x, "v": -x}) for x in X]
    frames[1] = frames[1][["v", "u"]]
    seen = Seen(dict(zip(IDS, Y, strict=True)), frames)
    assert_array_equal(seen.panel.exog.T, [X.ravel(), -X.ravel()])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("keyed", [False, True])
def test_unnamed_regressors_keep_to_the_first_frames_order_of_columns(frame, keyed):
    def each(entries):
        return dict(zip(IDS, entries, strict=True)) if keyed else list(entries)

    def frames(steps, orders):
        columns = [{"u": x[steps], "v": -x[steps]} for x in X]
        return each(frame({k: x[k] for k in ks}) for x, ks in zip(columns, orders, strict=True))

    seen = Seen(each(Y[:, :24]), frames(slice(24), ["uv", "vu", "uv"]))
    assert seen.labels.regressors is None
    assert_array_equal(seen.panel.exog.T, [X[:, :24].ravel(), -X[:, :24].ravel()])
    later, expected = frames(NEW, ["vu", "vu", "uv"]), np.stack([X[:, NEW], -X[:, NEW]], -1)
    assert_array_equal(read_future(later, seen.past, 3), expected)
    panel, _ = read_continuation(each(Y[:, NEW]), later, seen.past)
    assert_array_equal(panel.exog, expected.reshape(-1, 2))


def test_the_order_of_unnamed_regressors_is_saved_and_joined():
    frames = [pd.DataFrame({"u": x, "v": x**2}) for x in X]
    swapped = [one[["v", "u"]] for one in frames]
    fit, file = jarma.fit(Y, (0, 0, 0), exog=frames), io.BytesIO()
    fit.save(file)
    ahead = jarma.load(io.BytesIO(file.getvalue())).forecast(30, exog=swapped).mean
    np.testing.assert_allclose(ahead, fit.fitted)  # A regression's forecast is its line.
    with pytest.raises(ValueError, match="in the same order"):
        jarma.concat([fit, jarma.fit(Y, (0, 0, 0), exog=swapped)])


def test_frames_may_name_an_unnamed_regressor_as_they_like():
    seen = Seen(pd.DataFrame(by_id(np.arange(24), Y)), X[:, :24, None])
    frames = [pd.DataFrame({k: x[NEW]}) for k, x in zip(IDS, X, strict=True)]
    assert_array_equal(read_future(frames, seen.past, 3)[..., 0], X[:, NEW])


def test_entries_of_different_widths_are_refused():
    with pytest.raises(ValueError, match=r"exog\[1\] has shape \(30, 2\).*same regressors"):
        Seen(by_id(np.arange(30), Y), [X[0], X[:2].T, X[2]])


def test_an_unknown_argument_is_named():
    for function in (jarma.stats.acf, lambda y, **more: jarma.order_table(y, (1, 0, 0), **more)):
        with pytest.raises(TypeError, match=r"Unknown argument 'date_col'.*time_col"):
            function(Y[0], date_col="day")
