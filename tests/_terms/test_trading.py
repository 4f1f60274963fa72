"""Trading days and Easter, against counts of days and dateutil."""

import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter

from jarma._data.read import read
from jarma._terms.trading import Easter, TradingDays, easter_sundays, read_trading


def calendar_of(freq):
    times = pd.date_range("2005-01-01", periods=12, freq=freq)
    return read(pd.Series(1.0, times)).labels.calendar


def test_easter_sundays():
    years = np.arange(1583, 4100)
    assert easter_sundays(years).astype("M8[D]").tolist() == list(map(easter, years.tolist()))


@pytest.mark.parametrize(("freq", "period"), [("MS", "M"), ("ME", "M"), ("QE", "Q")])
def test_columns_count_days(freq, period):
    days = pd.date_range("2005-01-01", "2024-12-31")
    periods = days.to_period(period)
    counts = pd.crosstab(periods, days.day_of_week).to_numpy()
    entries = calendar_of(freq), np.zeros(len(counts), int), np.arange(len(counts))
    np.testing.assert_array_equal(TradingDays().at(*entries), counts[:, :6] - counts[:, 6:])
    ahead = pd.Series([(easter(day.year) - day).days for day in days.date])
    for width in (1, 8, 25):
        share = ahead.between(1, width).groupby(periods).sum() / width
        np.testing.assert_allclose(Easter(width).at(*entries)[:, 0], share)


def test_arguments():
    monthly = calendar_of("MS")
    assert read_trading(False, None, calendar_of("D")) == ()
    assert read_trading(None, 1, monthly) == (Easter(1),)
    terms = read_trading(True, True, monthly)
    assert terms == (TradingDays(), Easter(8))
    assert terms[0].columns[::5] == ["trading_days[Mon]", "trading_days[Sat]"]
    for wrong in (0, -1, 81, 2.5, "yes"):
        with pytest.raises(ValueError, match="easter must be"):
            read_trading(False, wrong, monthly)
    with pytest.raises(TypeError, match="True or False"):
        read_trading(6, False, monthly)


@pytest.mark.parametrize("freq", ["D", "W", "SMS", "2MS", "YS"])
def test_other_spacings_are_refused(freq):
    with pytest.raises(ValueError, match=r"monthly or quarterly.*holidays="):
        read_trading(False, True, calendar_of(freq))


def test_undated_data_are_refused():
    with pytest.raises(ValueError, match="trading_days= needs dates"):
        read_trading(True, False, read(np.ones(9)).labels.calendar)
