"""Inputs that are easy to misread get the right reading, or a message with the remedy."""

import datetime as dt
import io
import locale
import shutil
import subprocess
import zoneinfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from reading import MONTHS, PASSENGERS, READERS, Seen, csv

import jarma
from jarma._data.clock import zone_name

pytestmark = pytest.mark.filterwarnings("error::jarma.FitWarning")
each_reader = pytest.mark.parametrize("reader", READERS.values(), ids=READERS)
each_library = pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
HOURS = pd.date_range("2004-03-25 18:00", periods=150, freq="h")
YEARS = np.arange(1871, 2015)


@pytest.mark.parametrize("sep", [";", "\t", "|"])
@pytest.mark.parametrize(
    "columns",
    [
        {"Monat": MONTHS[:144], "Umsatz": PASSENGERS},
        {"Monat": MONTHS[:144], "Umsatz, netto": PASSENGERS},
        {"Monat": MONTHS[:144], "A": PASSENGERS, "B": PASSENGERS},
        {"A": PASSENGERS, "B": PASSENGERS},
    ],
)
def test_a_file_that_was_split_at_its_decimal_commas(sep, columns):
    text = pd.DataFrame(columns).to_csv(index=False, sep=sep, decimal=",")
    right, wrong = (pd.read_csv(io.StringIO(text), **k) for k in ({"sep": sep, "decimal": ","}, {}))
    seen = Seen(right)
    assert seen.series[0].tolist() == PASSENGERS.tolist()
    for read in (Seen, seen.added, lambda frame: Seen(frame, time_col="Datum")):
        with pytest.raises(ValueError, match=r"sep=.*decimal=','"):
            read(wrong)


@each_reader
@pytest.mark.parametrize("form", ["{}-{:02}", "{}/{:02}", "FY{}-{:02}", "{}-20{:02}"])
@pytest.mark.parametrize("count", [12, 20])
def test_fiscal_years(reader, form, count):
    years = [form.format(2000 + j, j + 1) for j in range(count + 2)]
    frame = reader(csv({"Year": years[:count], "Revenue": 1.0}))
    with pytest.raises(ValueError, match="time_format='fiscal year'"):
        Seen(frame)
    seen = Seen(frame, time_format="fiscal year")
    assert seen.ahead(1) == [2000 + count]
    assert seen.added(reader(csv({"Year": years[count:], "Revenue": 2.0}))) == [2, 2]


def test_months_may_lie_13_apart():
    months = pd.date_range("2000-01", periods=9, freq="13MS")
    assert Seen(pd.Series(1.0, months[:8].strftime("%Y-%m")), freq="13MS").ahead(1) == [months[8]]


@each_library
def test_numbers_written_as_text_are_judged_as_numbers(make):
    years, codes = list(map(str, YEARS)), list(MONTHS.strftime("%Y%m"))
    assert Seen(make({"Jahr": years, "v": PASSENGERS})).is_air([pd.Timestamp("2015")])
    assert Seen(make({"key": codes[:144], "v": PASSENGERS})).is_air([202101])
    parts = {"Year": [k[:4] for k in codes[:144]], "Month": [k[4:] for k in codes[:144]]}
    assert Seen(make(parts | {"v": PASSENGERS})).is_air()
    with pytest.warns(jarma.FitWarning, match="time_col='Jahr'"):
        assert Seen(make({"v": PASSENGERS, "Jahr": years})).ids == ["v", "Jahr"]


@pytest.mark.parametrize(
    "freq", ["WOM-3FRI", pd.offsets.WeekOfMonth(week=1, weekday=0), "SME-20", "C"]
)
def test_a_frequency_that_is_followed_only_in_part_is_pointed_out(freq):
    with pytest.warns(jarma.FitWarning, match="is read only as"):
        Seen(pd.Series(PASSENGERS, pd.date_range("2015", periods=144, freq=freq)), freq=freq)


@each_library
@pytest.mark.parametrize("start", [100, 20_000])
def test_date_as_one_word_of_a_name(make, start):
    columns = {"sales": PASSENGERS, "sales_to_date": start + 100 * np.arange(144)}
    with pytest.warns(jarma.FitWarning, match=r"'sales_to_date'.*time_col=\[\]"):
        Seen(make(columns))
    assert Seen(make(columns), time_col=[]).ids == list(columns)
    seen = Seen(make(columns | {"Year": YEARS}))
    assert seen.ids == list(columns) and seen.ahead(1) == [2015, 2015]


def test_an_update_whose_row_numbers_skip_some():
    y = pd.Series(PASSENGERS)
    for past, new in [(y[:120], y[120:].drop(range(120, 125))), ([y[:120]], [y[125:]])]:
        with pytest.warns(jarma.FitWarning, match="skips from 119 to 125.*freq=1"):
            Seen(past).added(new)
    with pytest.warns(jarma.FitWarning, match="skips from 129 to 131"):
        Seen(y[:120]).added(y[120:].drop(130))
    assert np.isnan(Seen(y[:120], freq=1).added(y[125:])).sum() == 5
    assert Seen(y[:120:2]).added(y[120::2]) == PASSENGERS[120::2].tolist()


def keyed(keys, **types):
    rows = {"ds": np.tile(MONTHS[:9], len(keys)), "y": np.repeat(np.arange(len(keys)), 9)}
    parts = zip(types, zip(*keys, strict=True), strict=True)
    return pa.table(
        {k: pa.array(np.repeat(np.array(v, object), 9), types[k]) for k, v in parts} | rows
    )


LIBRARIES = {
    "arrow": lambda table: table,
    "polars": pl.from_arrow,
    "pandas": lambda table: table.to_pandas(types_mapper={pa.uint64(): pd.UInt64Dtype()}.get),
}


@pytest.mark.parametrize("library", LIBRARIES.values(), ids=LIBRARIES)
@pytest.mark.parametrize(
    ("keys", "kind"),
    [
        ([("a", 5), ("a", 2**63 + 1), ("a", 2**63 + 2)], pa.uint64()),
        ([("a", None), ("a", 2**63 + 1)], pa.uint64()),
        ([(None, "x"), ("a", None), ("b", "x")], pa.string()),
        ([("a", None), ("b", None)], pa.string()),
        ([("a", None), ("a", 1.0)], pa.float64()),
    ],
)
def test_parts_of_an_id_may_be_large_or_blank(library, keys, kind):
    frame = library(keyed(keys, shop=pa.string(), item=kind))
    seen = Seen(frame, id_col=["shop", "item"])
    assert seen.ids == keys and [one[0] for one in seen.series] == list(range(len(keys)))
    assert [(k["shop"], k["item"]) for k in pa.table(seen.frame(1)).to_pylist()] == keys
    assert seen.added(frame) == []


def test_a_row_needs_some_part_of_its_id():
    frame = keyed([("a", None), (None, None)], shop=pa.string(), item=pa.string())
    with pytest.raises(ValueError, match="Row 9 has no 'shop' or 'item'"):
        Seen(frame, id_col=["shop", "item"])


@each_reader
@pytest.mark.parametrize("date", ["%d/%m/%Y", "%Y-%m-%d", "%Y%m%d"])
@pytest.mark.parametrize("time", ["%H:%M:%S", "%H:%M:%S.000", "%I:%M:%S %p"])
def test_a_date_and_a_time_of_day(reader, date, time):
    columns = {"Date": HOURS.strftime(date), "Time": HOURS.strftime(time)}
    frame = pd.DataFrame(columns)[:144].assign(CO=PASSENGERS)
    assert Seen(reader(csv(frame))).is_air(HOURS[144:])


@each_reader
@pytest.mark.parametrize(
    ("start", "end"),
    [("%d.%m.%Y %H:%M - ", "%d.%m.%Y %H:%M"), ("%Y-%m-%d %H:%M - ", "%H:%M")],
)
def test_a_range_is_taken_for_its_start(reader, start, end):
    ranges = HOURS[:-1].strftime(start) + HOURS[1:].strftime(end)
    frame = reader(csv({"Time": ranges[:144], "Load": PASSENGERS}))
    with pytest.raises(ValueError, match=r"range.*time_format="):
        Seen(frame)
    seen = Seen(frame, time_format=start + end)
    assert seen.is_air(HOURS[144:])
    assert seen.added(reader(csv({"Time": ranges[144:145], "Load": 1.0}))) == [1]
    with pytest.raises(ValueError, match="%d twice"):
        Seen(frame, time_format="%d-%d %b %Y")


@each_reader
@pytest.mark.parametrize("months", [1, 3])
def test_a_year_and_a_period(reader, months):
    times = pd.date_range("1980", periods=150, freq=f"{months}MS")
    period = [f"M{t.month:02}" if months == 1 else f"Q{t.quarter:02}" for t in times[:144]]
    frame = reader(csv({"Year": times[:144].year, "Period": period, "Value": PASSENGERS}))
    with pytest.raises(ValueError, match=r"id_col='Period'.*time_col=\['Year', 'Period'\]"):
        Seen(frame)
    assert Seen(frame, time_col=["Year", "Period"]).is_air(times[144:])


@pytest.mark.parametrize("kind", [int, str])
@pytest.mark.parametrize("start", ["1960", "1938", "1994"])
@pytest.mark.parametrize("form", ["%y%m", "%m%y"])
def test_two_digit_years_stay_in_one_run(kind, start, form):
    codes = pd.date_range(start, periods=146, freq="MS").strftime(form).astype(kind)
    seen = Seen(pd.Series(PASSENGERS, codes[:144]), time_format=form)
    assert seen.series[0].tolist() == PASSENGERS.tolist()
    assert seen.added(pd.Series(1.0, codes[144:])) == [1, 1]


@pytest.fixture
def german(tmp_path, monkeypatch):
    """German names of months, from a locale that is compiled here if the system has the tool."""
    before = locale.setlocale(locale.LC_TIME)
    if shutil.which("localedef"):
        command = ["localedef", "-i", "de_DE", "-f", "ISO-8859-1", tmp_path / "de_DE"]
        if subprocess.run(command, capture_output=True).returncode == 0:
            monkeypatch.setenv("LOCPATH", str(tmp_path))
    try:
        locale.setlocale(locale.LC_TIME, "de_DE")
    except locale.Error:
        pytest.skip("No German locale is installed.")
    yield
    monkeypatch.undo()
    locale.setlocale(locale.LC_TIME, before)


def test_english_names_are_read_under_any_locale(request):
    forms = ["%d %b %Y %I:%M %p", "%A, %B %d, %Y %H:%M"]
    hours = pd.date_range("2021-05-28", periods=150, freq="h")
    english = [pd.Series(PASSENGERS, hours[:144].strftime(form)) for form in forms]
    request.getfixturevalue("german")
    assert dt.date(2021, 5, 1).strftime("%b") == "Mai"
    for y, form in zip(english, forms, strict=True):
        assert Seen(y).is_air(hours[144:]) and Seen(y, time_format=form).is_air(hours[144:])


def test_a_zone_without_a_name_asks_for_no_file(monkeypatch):
    monkeypatch.setattr(zoneinfo, "ZoneInfo", None)
    assert zone_name(dt.timezone(dt.timedelta(hours=2))) == "UTC+02:00"


@pytest.mark.parametrize("named", [False, True])
def test_new_values_never_stand_in_for_their_own_regressor(named):
    rows = pd.DataFrame({"unique_id": "a", "ds": MONTHS[:144], "y": PASSENGERS, "x": YEARS})
    if named:
        seen, new = Seen(rows[:140]), rows[140:].set_index(["unique_id", "ds"]).y
    else:
        seen, new = Seen(rows[:140].set_index("ds").y, YEARS[:140]), rows[140:][["ds", "y"]]
    with pytest.raises(ValueError, match="must be passed as exog"):
        seen.added(new)
    assert seen.added(new, YEARS[140:]) == PASSENGERS[140:].tolist()


def test_a_long_frame_whose_ids_are_dates_can_be_updated():
    rows = pd.DataFrame({"unique_id": MONTHS[0], "ds": MONTHS[:144], "y": PASSENGERS})
    assert Seen(rows[:140]).added(rows[140:]) == PASSENGERS[140:].tolist()


def test_numpy_s_month_is_a_calendar_month():
    assert Seen(pd.Series(PASSENGERS, MONTHS[:144]), freq=np.timedelta64(1, "M")).is_air()


def test_two_digit_years_may_stand_among_full_ones():
    months = pd.date_range("1949", periods=145, freq="MS")
    texts = [*months[:132].strftime("%d %b %y"), *months[132:144].strftime("%d/%b/%Y")]
    assert Seen(pd.Series(PASSENGERS, texts)).is_air(months[144:])


FEW = pd.DataFrame({"ds": MONTHS[:9], "y": PASSENGERS[:9]})
QUARTERS = pd.Series(1.0, np.arange(9) / 4)


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda: Seen([FEW, pl.from_pandas(FEW)]), "times of the types"),
        (
            lambda: Seen([pl.from_pandas(FEW).cast({"ds": k}) for k in (pl.Date, pl.Datetime)]),
            "types",
        ),
        (lambda: Seen(PASSENGERS, {"u": YEARS, "v": YEARS[:5]}), "equally long"),
        (lambda: Seen({"a": YEARS, "b": YEARS}).added({"a": 1.0, 0: 2.0}), "stand for one series"),
        (
            lambda: Seen(QUARTERS.set_axis(2000 + QUARTERS.index), time_format="year.month"),
            "2000 in",
        ),
        (lambda: Seen(QUARTERS).added(FEW), "as the fitted ones were"),
        (
            lambda: Seen(
                pd.DataFrame({"Year": "FY20", "Week": [1, 2], "v": 1.0}), time_col=["Year", "Week"]
            ),
            "Cannot read the time 'FY20",
        ),
    ],
)
def test_parts_that_do_not_go_together_are_named(read, message):
    with pytest.raises(ValueError, match=message):
        read()
