"""Times in every spelling, and the calendars that they lie on."""

import datetime as dt
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dateutil.tz
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import MONTHS, PASSENGERS, READERS, Seen, csv
from support import close

import jarma
from jarma._data.seasons import natural_period

pytestmark = pytest.mark.filterwarnings("error::jarma.FitWarning")
each_reader = pytest.mark.parametrize("reader", READERS.values(), ids=READERS)
DAYS = pd.date_range("2020-01-20", periods=150)
HOURS = pd.date_range("2004-12-30", periods=150, freq="h")
WEEKS = pd.date_range("2020-01-27", periods=150, freq="W-MON")
QUARTERS = pd.date_range("1985", periods=150, freq="QS")
WEEKDAYS = pd.bdate_range("2021-01-04", periods=150)
SIX_DAYS = pd.bdate_range("2021-01-04", periods=150, freq="C", weekmask="1111110")
FIFTIES = pd.date_range("1949", periods=150, freq="MS")
EXCEL = pd.Timestamp("1899-12-30")


def air(times):
    return pd.Series(PASSENGERS, times[:144])


def file(times, name="Date"):
    return csv({name: list(times[:144]), "Value": PASSENGERS})


SPELLINGS = {
    **{k: (DAYS, DAYS.strftime(k)) for k in ("%Y/%m/%d", "%d-%b-%Y", "%d.%m.%y", "%a, %B %d, %Y")},
    **{k: (MONTHS, MONTHS.strftime(k)) for k in ("%b %Y", "%YM%m", "%m/%d/%Y", "%d/%m/%Y")},
    "1/31/20": (DAYS, [f"{t.month}/{t.day}/{t:%y}" for t in DAYS]),
    "Jan-49": (FIFTIES, FIFTIES.strftime("%b-%y")),
    "12/31/2004 1:00": (HOURS, [f"{t:%m/%d/%Y} {t.hour}:00" for t in HOURS]),
    "24:00": (HOURS, [f"{t - pd.Timedelta(hours=1):%F} {t.hour or 24}:00" for t in HOURS]),
    "1:00 PM": (HOURS, HOURS.strftime("%m/%d/%Y %I:%M %p")),
    "2020Q1": (QUARTERS, QUARTERS.to_period().astype(str)),
    "Q1 2020": (QUARTERS, [f"Q{t.quarter} {t.year}" for t in QUARTERS]),
    "2020-W05": (WEEKS, WEEKS.strftime("%G-W%V")),
    "decimal years": (MONTHS, (2009 + np.arange(150) / 12).round(3)),
    "decimal quarters": (QUARTERS, 1985 + np.arange(150) / 4),
    "2009.01": (MONTHS, MONTHS.strftime("%Y.%m")),
    "Excel months": (MONTHS, (MONTHS - EXCEL).days),
    "Excel days": (DAYS, (DAYS - EXCEL).days),
    "Excel hours": (HOURS, (HOURS - EXCEL) / pd.Timedelta(days=1)),
}


@each_reader
@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_give_the_clean_dates_and_later_rows_are_read_alike(reader, name):
    times, spelt = SPELLINGS[name]
    seen = Seen(reader(file(spelt)))
    assert seen.is_air(times[144:])
    assert seen.added(reader(csv({"Date": [spelt[145]], "Value": [1.0]})))[1:] == [1]


@each_reader
@pytest.mark.parametrize(
    ("times", "code"),
    [
        (MONTHS, "%Y%m"),
        (DAYS, "%Y%m%d"),
        (WEEKDAYS, "%Y%m%d"),
        (WEEKS, "%G%V"),
        (HOURS, "%Y%m%d%H"),
    ],
)
def test_codes_are_continued_in_the_same_code(reader, times, code):
    numbers = times.strftime(code).astype(int)
    assert Seen(reader(file(numbers, "key"))).is_air(numbers[144:])
    assert Seen(air(numbers)).is_air(numbers[144:])


def test_week_53():
    weeks = [100 * year + week for year in (2019, 2020, 2021, 2022) for week in range(1, 53)]
    assert Seen(pd.Series(1.0, weeks[104:])).ahead(1) == [202301]
    assert Seen(pd.Series(1.0, weeks[156:])).ahead(1) == [202301]
    with pytest.warns(jarma.FitWarning, match="no week 53.*time_format="):
        assert Seen(air(weeks[12:])).is_air([202201])
    assert np.isnan(Seen(air(weeks), time_format="%G%V").series[0]).sum() == 1


@pytest.mark.parametrize(
    ("times", "message", "time_format", "following"),
    [
        (range(202101, 202113), "'ds' could be months.*or weeks", "%Y%m", 202201),
        (DAYS[:60].strftime("%y%m%d").astype(int), "weeks.*or days", "%y%m%d", 200320),
        ([*range(2101, 2153), *range(2201, 2253)], "2152 is followed by 2201", "%y%W", 2301),
        (range(202101, 202113), "'%G%V'", "%G%V", 202113),
        (MONTHS[:12].strftime("%m/%d/%Y"), "'%d/%m/%Y' or '%m/%d/%Y'", "%m/%d/%Y", MONTHS[12]),
        (DAYS[:9].strftime("day %j of %Y"), "time_format=", "day %j of %Y", DAYS[9]),
    ],
)
def test_time_format_settles_what_is_unclear(times, message, time_format, following):
    frame = pl.DataFrame({"ds": list(times), "y": 1.0})
    with pytest.raises(ValueError, match=message):
        Seen(frame)
    assert Seen(frame, time_format=time_format).ahead(1) == [following]


def test_months_that_were_parsed_as_days_are_pointed_out():
    months = pd.date_range("2015-01-01", periods=60, freq="MS")
    text = pd.DataFrame({"ds": months.strftime("%m/%d/%Y"), "y": 1.0}).to_csv(index=False).encode()
    swapped = pl.read_csv(text).with_columns(pl.col("ds").str.to_date("%d/%m/%Y"))
    with pytest.warns(UserWarning, match="day and month were swapped"):
        Seen(swapped)
    assert Seen(pl.read_csv(text)).ahead(1) == [pd.Timestamp("2020-01-01")]


def test_a_mistyped_code_is_named():
    numbers = [*MONTHS[:143].strftime("%Y%m%d").astype(int), 20201301]
    with pytest.raises(ValueError, match="20201301"):
        Seen(pd.DataFrame({"ds": numbers, "y": PASSENGERS}))


@each_reader
def test_a_time_in_several_columns(reader):
    for times, parts in [
        (MONTHS, {"Jahr": MONTHS.year, "Monat": MONTHS.month}),
        (MONTHS, {"Month": MONTHS.month_name(), "Year": MONTHS.year}),
        (QUARTERS, {"Year": QUARTERS.year, "Quarter": QUARTERS.quarter}),
        (HOURS, {"Date": HOURS.date, "Time": HOURS.time}),
    ]:
        frame = reader(csv(pd.DataFrame(parts)[:144].assign(Value=PASSENGERS)))
        assert Seen(frame, time_col=list(parts)).is_air(times[144:])


def test_evenly_spaced_decimals_count_steps():
    seen = Seen(pd.DataFrame({"time": 1991.5 + np.arange(144) / 260, "DAX": PASSENGERS}))
    close(seen.ahead(2), 1991.5 + np.array([144, 145]) / 260, atol=1e-9)


def moved(times, rows, days):
    return times + pd.to_timedelta(np.isin(np.arange(len(times)), rows) * days, "D")


@pytest.mark.parametrize(
    ("freq", "clean", "days"),
    [
        ("W", WEEKS, 1),
        ("W-MON", WEEKS, -3),
        ("M", pd.date_range("2009", periods=150, freq="BME"), -1),
        ("ME", pd.date_range("2009", periods=150, freq="ME"), -2),
        ("D", DAYS, 0.25),
    ],
)
def test_with_freq_each_time_goes_to_its_week_month_or_day(freq, clean, days):
    times = moved(clean, [0, 20, 50, 143, 144], days)
    with pytest.raises(ValueError, match=f"freq='{freq[0]}'"):
        Seen(air(times))
    seen = Seen(air(times), freq=freq)
    assert seen.is_air(clean[144:]) and seen.added(pd.Series(1.0, times[144:146])) == [1, 1]


@pytest.mark.parametrize(
    "freq",
    [
        *["W-MON", "2W-FRI", "QS-OCT", "YE-DEC", "BQE", "SMS", "SME", "2B", "30min"],
        *[pd.offsets.MonthEnd(), pd.DateOffset(months=2), pd.Timedelta(hours=6)],
    ],
    ids=str,
)
def test_pandas_frequencies(freq):
    times = pd.date_range("1900", periods=150, freq=freq)
    assert Seen(air(times), freq=freq).is_air(times[144:])
    assert freq == "2B" or Seen(air(times)).is_air(times[144:])


def test_times_on_any_day_of_their_weeks():
    times = WEEKS + pd.to_timedelta(np.random.default_rng(0).integers(0, 7, 150), "D")
    assert Seen(air(times), freq="W").is_air(WEEKS[144:] + pd.Timedelta(days=6))


def test_a_freq_that_is_too_coarse_is_not_suggested_again():
    with pytest.raises(ValueError, match=r"2020-01-20 and 2020-01-21 .* one step. Aggregate"):
        Seen(air(DAYS), freq="M")


@pytest.mark.parametrize("start", ["2021-05-01", "2021-09-05 01:00"])
def test_days_where_a_midnight_is_skipped(start):
    days = pd.date_range(start[:10], periods=150)
    times = days.tz_localize("America/Santiago", nonexistent="shift_forward")
    assert Seen(air(times)).is_air(times[144:])


@pytest.mark.parametrize("reader", [READERS["pandas"], READERS["polars"]])
def test_text_with_offsets(reader):
    assert Seen(reader(file(DAYS.tz_localize("Europe/Paris").astype(str)))).is_air(DAYS[144:])
    seen = Seen(reader(file(HOURS.strftime("%Y-%m-%d %H:%M+01"))))
    assert seen.frame(1)["Date"][0].isoformat() == f"{HOURS[144].isoformat()}+01:00"
    text = DAYS.tz_localize("Europe/Paris").astype(str)
    winter = Seen(reader(csv({"ds": text[:30], "y": 1.0})))
    assert winter.added(reader(csv({"ds": text, "y": 1.0}))) == [1] * 120


@pytest.mark.parametrize(
    "zone",
    [dateutil.tz.gettz("Europe/London"), "Europe/London", dt.timezone(dt.timedelta(hours=-3.5))],
    ids=["dateutil", "named", "fixed"],
)
def test_zones_are_kept(zone):
    try:
        times = pd.date_range("2021-03-21 22:00", periods=150, freq="h", tz=zone)
    except AttributeError:
        pytest.skip("This pandas cannot use the zones of this dateutil.")
    frame = air(times).rename("y").reset_index(name="y").rename(columns={"index": "ds"})
    others = [frame.astype({"ds": object})]
    if "dateutil" not in type(zone).__module__:
        others += [frame.convert_dtypes(dtype_backend="pyarrow"), pa.table(frame)]
    for y in (frame, *others):
        found = Seen(y).frame(6)["ds"]
        found = found.to_pylist() if isinstance(y, pa.Table) else found
        assert [t.isoformat() for t in found] == [t.isoformat() for t in times[144:]]


def test_nanosecond_years_go_past_2262():
    years = pd.date_range("2118", periods=144, freq="YS", unit="ns")
    assert [t.year for t in Seen(air(years)).ahead(3)] == [2262, 2263, 2264]


OFFICE = pd.date_range("2021-03-15 09:00", periods=150, freq="bh").tz_localize("Europe/London")


@pytest.mark.parametrize(
    ("times", "period"),
    [
        (SIX_DAYS, 6),
        (pd.bdate_range("2021-01-03", periods=150, freq="C", weekmask="Sun Mon Tue Wed Thu"), 5),
        (pd.bdate_range("2021-01-04", periods=150, freq="C", weekmask="Mon Wed Fri"), 3),
        (OFFICE, 8),
        (OFFICE.tz_localize(None), 8),
    ],
)
def test_closed_days_and_hours_are_no_steps(times, period):
    assert Seen(air(times), period=period).is_air(times[144:])
    seen = Seen(air(times).drop(times[50]))
    assert np.flatnonzero(np.isnan(seen.series[0])).tolist() == [50]
    assert natural_period(seen.labels) == period


def test_the_period_can_keep_a_day_that_is_seldom_open():
    seen = Seen(air(SIX_DAYS).drop(SIX_DAYS[5:100:6]), period=6)
    assert np.flatnonzero(np.isnan(seen.series[0])).tolist() == list(range(5, 100, 6))


def test_a_period_of_a_whole_week_or_day_counts_the_closed_steps():
    assert Seen(air(SIX_DAYS), period=7).ahead(1) == [SIX_DAYS[143] + pd.Timedelta(days=1)]
    assert len(Seen(air(SIX_DAYS), freq="D").series[0]) == 167
    assert len(Seen(air(OFFICE.tz_localize(None)), period=24).series[0]) == 23 * 24 + 8


def test_one_series_saturday_leaves_the_others_weekdays_alone():
    pattern = np.resize([10.0, 20, 30, 40, 100], 100) + np.random.default_rng(0).normal(0, 0.1, 100)
    a = pd.DataFrame({"unique_id": "a", "ds": WEEKDAYS[:100], "y": pattern})
    saturday = pd.DataFrame({"ds": [pd.Timestamp("2021-02-06")], "y": 5.0})
    b = pd.concat([a, saturday]).assign(unique_id="b")
    with pytest.warns(jarma.FitWarning, match="2021-02-06 in series 'b'"):
        seen = Seen(pd.concat([a, b]), period=5)
    assert seen.series[0].tolist() == pattern.tolist() and seen.ahead(6)[:6] == list(
        WEEKDAYS[100:106]
    )
    with pytest.raises(ValueError, match="2021-02-06 in series 'b'"):
        Seen(b, period=5)


@pytest.mark.parametrize("other", [DAYS, WEEKS, HOURS])
def test_mixed_frequencies_are_named(other):
    with pytest.raises(ValueError, match=r"mixed frequencies.*'m' are monthly"):
        Seen({"m": air(MONTHS)[:20], "other": air(other)})


@pytest.mark.parametrize("end", ["2021-03-27 23:00", "2021-10-30 23:00"])
def test_seasons_can_follow_the_local_clock(end):
    def office(times):
        return pd.Series(np.where((times.hour >= 8) & (times.hour < 17), 100.0, 10), times)

    past = pd.date_range(end=end, periods=120, freq="h", tz="Europe/London")
    later = office(pd.date_range(past[-1], periods=49, freq="h")[1:])
    y, model = (
        office(past) + np.random.default_rng(0).normal(0, 0.1, 120),
        [(0,) * 3, (0, 1, 0, 24)],
    )
    with pytest.warns(jarma.FitWarning, match="Europe/London change.*local_clock=True"):
        jarma.fit(y, *model).forecast(24)
    jarma.fit(y, *model, local_clock=False).forecast(24)
    ahead = jarma.fit(y, *model, local_clock=True).forecast(24).to_frame().set_index("ds")["mean"]
    close(ahead, office(ahead.index), atol=0.5)
    assert ahead.index.is_unique and ahead.index[-1].hour == 23
    seen = Seen(y, local_clock=True)
    whole = Seen(pd.concat([y, later]), local_clock=True).series[0]
    close(seen.added(later), whole[120:])
    assert whole[120 + 24 + 7 :][:2].tolist() == [10, 100]


def test_a_time_far_from_the_rest_is_named():
    minutes = pd.date_range("2020", periods=200, freq="min")
    typo = pd.Series(1.0, [*minutes[:-1], minutes[-1].replace(year=2220)])
    with pytest.raises(ValueError, match=r"2220-01-01T03:19 .* over the limit"):
        Seen(typo, freq="min")
    with pytest.raises(ValueError, match=r"2220-01-01T03:19 .* over the limit"):
        Seen(typo[:-1]).added(typo[-1:])
    with pytest.warns(jarma.FitWarning, match=r"1920-01-20 .* from the rest"):
        Seen(air(pd.DatetimeIndex(["1920-01-20", *DAYS[1:]])))


def test_reading_on_threads_leaves_the_warning_filters_alone():
    frame, before = (
        pl.DataFrame({"ds": list(HOURS.strftime("%FT%TZ")), "y": 1.0}),
        [*warnings.filters],
    )
    with ThreadPoolExecutor(8) as pool:
        assert {len(seen.series[0]) for seen in pool.map(Seen, [frame] * 64)} == {150}
    assert warnings.filters == before


FORMS = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%m/%d/%Y",
    "%d/%m/%Y",
    "%d.%m.%y",
    "%m/%d/%y",
    "%d %b %Y",
    "%Y%m%d",
]
FREQS = ["D", "B", "W-WED", "2W", "MS", "ME", "BME", "QS", "QE", "YS", "SMS", "h", "15min"]


@settings(max_examples=200)
@given(
    st.dates(dt.date(1951, 1, 1), dt.date(2005, 1, 1)),
    st.sampled_from(FREQS),
    st.integers(8, 40),
    st.sampled_from(FORMS),
    st.sampled_from(list(READERS)),
    st.randoms(use_true_random=False),
)
def test_any_regular_calendar_is_read_rightly_or_refused_by_name(
    start, freq, count, form, reader, random
):
    times = pd.date_range(start, periods=count + 1, freq=freq)
    form += ("%H%M" if form == "%Y%m%d" else " %H:%M") * (freq in ("h", "15min"))
    values, rows = np.arange(count, dtype=float), random.sample(range(count), count)
    if count > 20:
        values[gap := random.randrange(1, count - 1)] = np.nan
        rows.remove(gap)
    frame = READERS[reader](csv({"Date": times[rows].strftime(form), "Value": values[rows]}))
    try:
        seen = Seen(frame)
    except ValueError as error:
        assert form.startswith(("%d", "%m")) and "could be" in str(error), error
        seen = Seen(frame, time_format=form)
    close(seen.series[0], values)
    following = int(times[-1].strftime(form)) if form.startswith("%Y%m") else times[-1]
    # Month ends that all fall on weekdays, or a week without its weekend, allow two calendars.
    assert seen.ahead(1) == [following] or (freq == "BME" and times[:-1].is_month_end.all())


@pytest.mark.parametrize("period", [14, 21, 63, 252])
def test_a_trading_period_counts_weekdays(period):
    assert Seen(air(WEEKDAYS), period=period).is_air(WEEKDAYS[144:])


def test_a_week_of_seven_makes_gaps_of_weekends():
    assert np.isnan(Seen(air(WEEKDAYS), period=7).series[0][:14]).sum() == 4


def shops(**days):
    rng = np.random.default_rng(0)
    return pd.concat(
        pd.DataFrame({"unique_id": name, "ds": ds, "y": 50 + rng.normal(size=len(ds))})
        for name, ds in days.items()
    )


@pytest.mark.parametrize("rows", [3, 10, 14])
def test_a_new_series_does_not_unsettle_the_inferred_period(rows):
    frame, few = shops(old=SIX_DAYS, new=SIX_DAYS[-rows:]), {"p": 0, "q": 0, "P": 0, "Q": (0, 1)}
    with warnings.catch_warnings(action="ignore", category=jarma.FitWarning):
        found, given = (jarma.auto(frame, period, **few).forecast(7) for period in ("infer", 6))
    pd.testing.assert_frame_equal(found.to_frame(), given.to_frame())


def test_long_series_with_different_periods_are_refused():
    with pytest.raises(ValueError, match="dates give a period of"):
        jarma.auto(shops(six=SIX_DAYS, seven=DAYS), "infer")


OPEN_HOURS = pd.date_range("2021-01-04 09:00", periods=24 * 20, freq="h", tz="Europe/Paris")


@pytest.mark.parametrize(
    ("usual", "always"),
    [
        (SIX_DAYS, pd.date_range("2021-01-04", periods=40)),
        (OPEN_HOURS[(OPEN_HOURS.hour >= 9) & (OPEN_HOURS.hour < 18)], OPEN_HOURS[:40]),
    ],
    ids=["days", "hours"],
)
@pytest.mark.parametrize("make", [partial(jarma.fit, order=(1, 0, 0)), jarma.ensemble])
def test_a_short_series_may_prove_open_when_the_others_are_closed(usual, always, make):
    whole, options = shops(old=usual, new=always), {"period": 1} if make is jarma.ensemble else {}
    past, own = whole[(whole.unique_id == "old") | (whole.index < 6)], whole.unique_id == "new"
    with warnings.catch_warnings(action="ignore", category=jarma.FitWarning):
        fit, alone = make(past, **options), make(past[past.unique_id == "new"], **options)
    found, expected = fit.update(whole)["new"].forecast(9), alone.update(whole[own]).forecast(9)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=1e-5)
    closed = always[~always.isin(usual)][0]
    with pytest.raises(ValueError, match="always closed"):
        fit.update(shops(old=[closed]))


def test_dropped_rows_that_move_the_season_are_pointed_out():
    series = pd.Series(PASSENGERS).drop([124, 125])
    for y in (series, [series]):
        with pytest.warns(jarma.FitWarning, match="skips from 123 to 126"):
            Seen(y, period=12)
    assert np.isnan(Seen(series, period=12, freq=1).series[0]).sum() == 2
    whole = pd.Series(PASSENGERS)
    harmless = [(series, 1), (whole.drop(range(12, 24)), 12), (whole[whole.index % 7 < 5], 5)]
    for y, period in [*harmless, (whole[::-1], 12), (whole[::2], 12)]:
        assert len(Seen(y, period=period).series[0]) == len(y)
