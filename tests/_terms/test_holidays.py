"""Holiday columns, against plain arithmetic on dates."""

import dataclasses
import datetime as dt
import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jarma
from jarma._data.notices import FitWarning
from jarma._data.read import read
from jarma._terms.holidays import Holiday, days_spanned, read_holidays

pytestmark = pytest.mark.filterwarnings("error::jarma._data.notices.FitWarning")

DAYS = pd.date_range("2021-01-01", "2022-12-31")
TEXT = ["2021-12-25", "2022-12-25"]
DATES = [dt.date.fromisoformat(text) for text in TEXT]


def terms_of(listed, window=None, times=DAYS):
    calendar = read(pd.Series(1.0, times)).labels.calendar
    days = days_spanned(calendar, np.array([len(times)]))
    return read_holidays(listed, window, days, calendar), calendar


def values(term, calendar, count):
    return term.at(calendar, np.zeros(count, int), np.arange(count))


def table(listed, window=None, times=DAYS):
    terms, calendar = terms_of(listed, window, times)
    parts = [pd.DataFrame(values(t, calendar, len(times)), times, t.columns) for t in terms]
    return pd.concat(parts, axis=1)


def marked(listed, window=None, times=DAYS):
    found = table(listed, window, times)
    return {k: [str(time.date()) for time in times[found[k] > 0]] for k in found}


def csv(text):
    return pd.read_csv(io.StringIO(text))


@pytest.fixture
def package():
    return pytest.importorskip("holidays")


@pytest.mark.parametrize(
    "listed",
    [
        {"X": TEXT},
        {"X": [*DATES, *TEXT]},
        {"X": [dt.datetime(2021, 12, 25, 18), "25 Dec 2022"]},
        {"X": [20211225, 20221225]},
        {"X": ["2021-12-25T10", "Sunday, December 25th, 2022"]},
        {"X": np.array(TEXT, "M8[ns]")},
        {"X": pd.to_datetime(TEXT).tz_localize("Asia/Tokyo")},
        {"X": pd.PeriodIndex(TEXT, freq="D")},
        {"X": pl.Series(DATES)},
        {"X": pa.array(DATES)},
        dict.fromkeys(DATES, "X"),
        dict.fromkeys(TEXT, "X"),
        pd.DataFrame({"holiday": "X", "ds": pd.to_datetime(TEXT), "country": "US"}),
        pd.Series("X", pd.to_datetime(TEXT)),
        pl.LazyFrame({"holiday": "X", "ds": DATES}),
        pa.table({"holiday": ["X", "X"], "ds": DATES}),
        csv("When,Feast\n25/12/2021,X\n25/12/2022,X"),
    ],
)
def test_every_form_gives_the_same_days(listed):
    assert marked(listed) == {"X": TEXT}


@pytest.mark.parametrize("listed", [TEXT, pd.to_datetime(TEXT), pl.Series(DATES), pd.Series(TEXT)])
def test_bare_dates_are_one_holiday(listed):
    assert marked(listed) == {"holiday": TEXT}


@given(
    offsets=st.lists(st.integers(20, 120), min_size=1, max_size=5),
    before=st.integers(0, 9),
    after=st.integers(0, 3),
    spacing=st.sampled_from(
        [("D", ""), ("B", ""), ("6h", ""), ("W", "W"), ("W-MON", "W"), ("ME", "M"), ("MS", "M")]
    ),
    zone=st.sampled_from([None, "America/Los_Angeles", "Australia/Sydney"]),
)
def test_columns_match_plain_dates(offsets, before, after, spacing, zone):
    freq, period = spacing
    wall = pd.date_range("2021-01-01", "2021-06-30", freq=freq)
    dates = [dt.date(2021, 1, 1) + dt.timedelta(offset) for offset in offsets]
    found = table({"X": dates}, (before, after), wall.tz_localize(zone))
    days = {k: {date + dt.timedelta(k) for date in dates} for k in range(-before, after + 1)}
    if period:
        periods = [pd.Period(day, period) for day in set().union(*days.values())]
        expected = {"X": [periods.count(one) for one in wall.to_period(period)]}
    else:
        expected = {f"X[{k:+}]" if k else "X": [d in days[k] for d in wall.date] for k in days}
    assert list(found.to_dict("list").items()) == list(expected.items())


def test_hours_follow_the_local_day():
    hours = pd.date_range("2021-10-29", periods=120, freq="h", tz="Europe/Berlin")
    long_day = (hours.day == 31).tolist()
    assert sum(long_day) == 25
    for date in ("2021-10-31", "2021-10-31 23:30", pd.Timestamp("2021-10-30 22:00", tz="UTC")):
        assert table({"X": date}, None, hours)["X"].tolist() == long_day
    hours = hours.tz_convert("America/New_York")
    found = table({"X": pd.Timestamp("2021-10-31", tz="UTC")}, None, hours)
    assert found["X"].tolist() == (hours.day == 31).tolist()


def test_windows_by_row_and_by_name():
    frame = csv(
        "holiday,ds,lower_window,upper_window\nB,2021-03-10,-1,0\nB,2021-05-10,0,1\nA,2021-07-04,,"
    )
    by_row = {"B[-1]": ["2021-03-09"], "B": ["2021-03-10", "2021-05-10"], "B[+1]": ["2021-05-11"]}
    assert marked(frame) == by_row | {"A": ["2021-07-04"]}
    assert list(table(frame, {"A": 1})) == [*by_row, "A[-1]", "A", "A[+1]"]
    assert list(table(frame, 0)) == ["B", "A"]


@pytest.mark.parametrize(
    ("listed", "window", "message"),
    [
        ({"X": ["01/02/2021", "03/02/2022"]}, None, "could be month/day or day/month"),
        ({"X": "Dec 25"}, None, "not a day of a given year"),
        ({"X": "2021-12"}, None, "not a day of a given year"),
        ({"X": np.datetime64("2021-12")}, None, "not a day of a given year"),
        ({"X": pd.Period("2021-12-25", "W")}, None, "not a day of a given year"),
        ({"X": 5}, None, "not a day of a given year"),
        ({"X": "2021-02-30"}, None, "Cannot read the date '2021-02-30' of 'X'"),
        ({"X": [TEXT[0], pd.NaT]}, None, "is missing"),
        (csv("holiday,ds\nX,2021-01-05\n,2021-01-06"), None, "has no name"),
        (csv("ds,holiday\n2021-01-05,1\n2021-01-06,0"), None, "holds the names"),
        (csv("name,from,to\nX,2021-01-05,2021-01-06"), None, "holds the dates"),
        (csv("holiday,ds,lower_window\nX,2021-01-05,1"), None, "from 0 to -366"),
        (TEXT, (-1, 1), r"pass \(1, 2\)"),
        (TEXT, 1.5, "whole days"),
        (TEXT, True, "whole days"),
        (TEXT, {"Easter": 1}, "not among the holidays"),
        ("US", None, "country_holidays"),
        (True, None, "country_holidays"),
    ],
)
def test_bad_input_is_refused(listed, window, message):
    with pytest.raises((ValueError, TypeError), match=message):
        terms_of(listed, window)


def test_a_window_needs_holidays():
    with pytest.raises(ValueError, match="without holidays"):
        jarma.fit(pd.Series(1.0, DAYS), (0, 0, 0), holiday_window=1)


def test_undated_data_are_refused():
    with pytest.raises(ValueError, match=r"holidays= needs dates.*exog"):
        terms_of(TEXT, times=pd.RangeIndex(9))


@pytest.mark.parametrize(
    ("dates", "quiet", "missed"),
    [
        (TEXT, "2023-12-24", "2023-12-25"),
        (["2021-04-04", "2022-04-17"], "2023-03-15", "2023-04-09"),
        ([*TEXT, "2021-12-31", "2022-12-31"], "2023-12-24", "2023-12-25"),
    ],
)
def test_a_yearly_holiday_warns_when_its_dates_run_out(dates, quiet, missed):
    (term,), calendar = terms_of({"X": dates})
    values(term, calendar, len(pd.date_range(DAYS[0], quiet)))
    with pytest.warns(FitWarning, match="'X' comes every year") as caught:
        values(term, calendar, len(pd.date_range(DAYS[0], missed)))
    assert len(caught) == 1


@pytest.mark.parametrize("dates", [TEXT[:1], pd.bdate_range("2021-03-01", "2022-03-10")])
def test_a_single_event_does_not_warn(dates):
    (term,), calendar = terms_of({"X": dates})
    assert values(term, calendar, 3000).sum() == len(dates)


def test_lists_that_miss_the_data_warn_once():
    with pytest.warns(FitWarning, match=r"\['Later'\] never fall in the data"):
        assert list(table({"X": TEXT, "Later": "2024-01-01"})) == ["X"]
    with pytest.warns(FitWarning, match="stop short of the end") as caught:
        table({"X": ["2020-06-01", "2021-06-01"]})
    assert len(caught) == 1
    with pytest.warns(FitWarning, match="No holiday falls"):
        assert terms_of({})[0] == ()


def test_a_package_calendar_is_written_out_and_left_alone(package):
    calendar = package.country_holidays("US", years=2021, language="en_US")
    calendar["2021-07-04"] = "Picnic"
    before = dict(calendar)
    found = marked(calendar)
    assert (dict(calendar), calendar.years) == (before, {2021})
    assert found["Christmas Day"] == TEXT
    assert found["Christmas Day (observed)"] == ["2021-12-24", "2022-12-26"]
    assert found["Independence Day"] == ["2021-07-04", "2022-07-04"]
    assert found["Picnic"] == ["2021-07-04"]
    assert list(found) == sorted(found)
    assert not any("Juneteenth" in k for k in marked(calendar, times=DAYS - pd.Timedelta(days=900)))


def test_a_day_off_does_not_make_its_holiday_count_twice(package):
    daily = table(package.US(), (1, 0)).filter(like="Christmas")
    assert daily.sum().to_dict() == dict.fromkeys(
        ["Christmas Day[-1]", "Christmas Day", "Christmas Day (observed)"], 2
    )
    months = pd.date_range("2021-01", periods=24, freq="MS")
    monthly = table(package.US(), times=months).filter(like="Christmas")
    assert monthly.to_dict("list") == {"Christmas Day": ([0] * 11 + [1]) * 2}
    exchange = marked(package.financial_holidays("NYSE"))
    assert exchange["Christmas Day"] == ["2021-12-24", "2022-12-26"]


def test_qualifiers_go_in_any_language_and_in_sums(package):
    korea = package.country_holidays("KR", language="ko")
    found = marked(korea + package.country_holidays("RU", language="en_US"))
    assert found[korea["2021-08-15"]] == ["2021-08-15", "2022-08-15"]
    assert found[korea["2021-08-15"] + " (observed)"] == ["2021-08-16"]
    assert {"2021-11-05", "2022-05-03"} <= set(found["Day off"])


def test_a_package_calendar_has_ends(package):
    germany = package.country_holidays("DE", language="en_US")
    terms, calendar = terms_of(germany)
    (christmas,) = [term for term in terms if term.name == "Christmas Day"]
    count = len(pd.date_range(DAYS[0], "2072-12-31"))
    assert values(christmas, calendar, count).sum() == 52
    with pytest.raises(ValueError, match="these steps reach 2073-01-01"):
        values(christmas, calendar, count + 1)
    with pytest.raises(ValueError, match="covers the years"):
        terms_of(germany, times=pd.date_range("1900-01-01", periods=9))


def test_a_term_survives_json():
    def tuples(value):
        return tuple(map(tuples, value)) if isinstance(value, list) else value

    (term,), _ = terms_of({"X": TEXT}, np.int64(1))
    fields = json.loads(json.dumps(dataclasses.asdict(term)))
    assert Holiday(**{name: tuples(value) for name, value in fields.items()}) == term


@pytest.mark.parametrize("name", ["July 4th", "May 1", "11.11", "Q4 2021", "2021-12"])
def test_a_name_may_look_like_a_date(name):
    for listed in (
        {name: TEXT},
        dict.fromkeys(DATES, name),
        pd.DataFrame({"holiday": name, "ds": DATES}),
        pd.DataFrame({"feast": name, "when": TEXT}),
        pd.DataFrame({"name": name, "date": TEXT, "country": "US"}),
    ):
        assert marked(listed) == {name: TEXT}


def test_holidays_that_share_a_date_are_told_apart():
    listed = {"2021-05-01": "A; B", "2022-05-01": "A", "2022-05-26": "B", "2022-08-01": "Buy; win"}
    expected = {"A": ["2021-05-01", "2022-05-01"], "B": ["2021-05-01", "2022-05-26"]}
    expected["Buy; win"] = ["2022-08-01"]
    assert marked(listed) == marked(pd.DataFrame(listed.items())) == expected


def test_years_that_a_calendar_lacks_are_reported(package):
    with pytest.warns(FitWarning, match="only from 2001") as caught:
        terms_of(package.IN(), times=pd.date_range("1999-01-01", "2002-12-31"))
    assert len(caught) == 1
    terms_of(package.IN())


def test_the_language_changes_only_the_names(package):
    """Korea renamed Buddha's Birthday in 2017, and its English name stayed."""
    days = pd.date_range("2015-01-01", "2019-12-31")
    korean, english = (marked(package.KR(language=k), times=days) for k in ("ko", "en_US"))
    assert sorted(korean.values()) == sorted(english.values())
    assert len(korean[package.KR(language="ko")["2019-05-12"]]) == 5
    both = marked(package.DE(language="de") + package.AT(language="en_US"))
    assert list(both.values()).count(TEXT) == 1


@pytest.mark.parametrize("times", [DAYS, pd.date_range("2019-01-01", "2023-12-31")])
@pytest.mark.parametrize("removed_from", ["the sum", "a part"])
def test_a_removed_holiday_stays_out(package, removed_from, times):
    us, canada = (kind(years=[2021, 2022], language="en_US") for kind in (package.US, package.CA))
    if removed_from == "a part":
        us.pop_named("Veterans Day")
    both = us + canada
    if removed_from == "the sum":
        both.pop_named("Veterans Day")
    both.pop("2021-07-01")
    assert not [term for term in terms_of(both, times=times)[0] if "Veterans" in term.name]
    found = marked(both, times=times)["Canada Day"]
    assert found == [f"{year}-07-01" for year in times.year.unique() if year != 2021]


def test_a_removal_from_one_year_is_questioned(package):
    calendar = package.US(years=2021, language="en_US")
    calendar.pop_named("Labor Day")
    with pytest.warns(FitWarning, match=r"years=range\(2021, 2023\)"):
        assert marked(calendar)["Labor Day"] == ["2022-09-05"]
