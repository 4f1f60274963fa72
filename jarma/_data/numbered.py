"""Times that are written as numbers: counts, codes, decimal years and serial days."""

import re

import numpy as np

from jarma._data import codes, date_text
from jarma._data.clock import MICROSECONDS_A_DAY, Clock, Times, from_microseconds
from jarma._data.columns import Where

INTEGER, DECIMAL, DECIMAL_YEAR, YEAR_DOT_MONTH = "integer", "decimal", "decimal year", "year.month"
FISCAL_YEAR = "fiscal year"

_SERIALS = {
    "excel": ("1899-12-30", MICROSECONDS_A_DAY),
    "unix": ("1970-01-01", 1_000_000),
    "unix ms": ("1970-01-01", 1000),
}
"""Numbers that count from an epoch: that epoch, and the microseconds in their unit."""
LEAST_SERIAL = 10_000
_SERIAL_RANGES = {"excel": (LEAST_SERIAL, 80_000), "unix": (1e8, 4e9), "unix ms": (1e11, 4e12)}
_NAMED = INTEGER, DECIMAL, DECIMAL_YEAR, YEAR_DOT_MONTH, FISCAL_YEAR, codes.EVEN_WEEKS
SPELLINGS = (*_NAMED, *_SERIALS)
"""The ways to write times as numbers that `time_format` takes by name."""


def possible_serials(numbers: np.ndarray) -> list[str]:
    """The counts from an epoch by which these numbers are likely dates."""
    low, high = numbers.min(), numbers.max()
    return [name for name, (least, most) in _SERIAL_RANGES.items() if least <= low <= high <= most]


def read_numbers(
    numbers: np.ndarray,
    spelling: str | None,
    name: str,
    at: Where,
    dates_expected: bool,
    latest_year: int,
) -> list[Times]:
    """The readings of the distinct numbers in the column `name`, likeliest first."""
    if not np.isfinite(numbers).all():
        raise ValueError(f"A time in column {name} is infinite. Correct it.")
    if spelling is not None and spelling not in date_text.ORDERS:
        return [_spelt(numbers, spelling, name, at, latest_year)]
    serials = possible_serials(numbers)
    if (numbers % 1).any():
        spellings = serials or [_decimal_spelling(numbers)]
    elif code := _code_of(numbers.astype(np.int64), name):
        spellings = [code, INTEGER] if _evenly_spaced(numbers) else [code]
    else:
        spellings = [*serials, INTEGER] if dates_expected else [INTEGER, *serials]
    found = [_spelt(numbers, one, name, at, latest_year) for one in spellings]
    if spellings[0] == codes.EVEN_WEEKS:
        doubt = (
            f"The weeks in {name} have no week 53 where the ISO calendar has one, so every year is "
            f"taken to have 52. Pass time_format={codes.WEEKS!r} if that week is missing, or "
            f"time_format={codes.EVEN_WEEKS!r} to confirm."
        )
        found[0] = found[0]._replace(doubt=doubt)
    return found


def possible_codes(numbers: np.ndarray) -> list[str]:
    """The codes that nearly all of these distinct whole numbers fit."""
    digits = len(str(numbers.max()))
    scale = 10 ** max(digits - 4, 0)
    likely_years = 1800 * scale <= numbers.min() and numbers.max() <= 2200 * scale
    if digits not in codes.BY_DIGITS or not likely_years:
        return []
    sample = numbers[np.linspace(0, len(numbers) - 1, min(len(numbers), 500)).astype(int)]
    allowed, known = 0 if _evenly_spaced(numbers) else 0.1, codes.BY_DIGITS[digits]
    return [code for code in known if np.isnat(codes.decode(sample, code)).mean() <= allowed]


def _evenly_spaced(numbers: np.ndarray) -> bool:
    return len(set(np.diff(np.sort(numbers)).tolist())) == 1


def _code_of(numbers: np.ndarray, name: str) -> str | None:
    """The code in which whole numbers are written, if any."""
    found, years = possible_codes(numbers), numbers // 100
    if found == [codes.MONTHS, codes.WEEKS]:
        if re.search("week|wk|yyyyww", name, re.I):
            found = [codes.WEEKS]
        elif np.ptp(years) or re.search("month|yyyymm", name, re.I):
            found = [codes.MONTHS]
        elif (numbers % 100 > 12).any():
            found = [codes.WEEKS]
        else:
            raise ValueError(
                f"The times {numbers.min()} to {numbers.max()} in {name} could be months (YYYYMM) "
                f"or weeks (YYYYWW). Pass time_format={codes.MONTHS!r} or {codes.WEEKS!r}, or "
                f"{INTEGER!r} if they only count."
            )
    days = np.ptp(years) > 0 and (numbers % 100).max() <= 31 and (years % 100).max() <= 12
    if found == [codes.WEEKS] and days:
        raise ValueError(
            f"The times {numbers.min()} to {numbers.max()} in {name} could be weeks (YYYYWW) or "
            f"days (YYMMDD). Pass time_format={codes.WEEKS!r} or '%y%m%d'."
        )
    if found == [codes.WEEKS] and not (numbers % 100 == 53).any():
        ended = years[(numbers % 100 == 52) & np.isin(numbers + 49, numbers)]
        if not np.isnat(codes.decode(ended * 100 + 53, codes.WEEKS)).all():
            return codes.EVEN_WEEKS
    return found[0] if found else None


def _decimal_spelling(numbers: np.ndarray) -> str:
    if not 1000 <= numbers.min() <= numbers.max() <= 3000 or len(numbers) < 2:
        return DECIMAL
    hundredths = numbers % 1 * 100
    if (abs(hundredths - hundredths.round()) < 1e-6).all() and (abs(hundredths - 6.5) < 6).all():
        return YEAR_DOT_MONTH
    months = 12 * np.median(np.diff(np.sort(numbers)))
    return DECIMAL_YEAR if months > 0.9 and abs(months - round(months)) < 0.1 else DECIMAL


def _spelt(numbers: np.ndarray, spelling: str, name: str, at: Where, latest_year: int) -> Times:
    """The numbers as times in this one spelling."""

    def require(fits: np.ndarray, what: str) -> None:
        if not fits.all():
            j = int(fits.argmin())
            raise ValueError(
                f"The time {numbers[j]:.15g} in {at(j)}, column {name}, is not {what}. Correct "
                f"it, or say with time_format= how the times are written ({INTEGER!r} if they "
                "only count)."
            )

    if spelling in _SERIALS:
        epoch, size = _SERIALS[spelling]
        ticks = numbers.astype(np.int64) * size + np.round(numbers % 1 * size, -6).astype(np.int64)
        return from_microseconds(ticks + np.datetime64(epoch, "us").astype(np.int64), spelling)
    if spelling in (DECIMAL_YEAR, YEAR_DOT_MONTH):
        # R rounds 1/12 down to .083, and some sources date a month by its middle.
        month = numbers % 1 * 12 + 0.25 if spelling == DECIMAL_YEAR else numbers % 1 * 100 - 0.5
        if spelling == YEAR_DOT_MONTH:
            require((month > 0) & (month < 12), "a year and a month, such as 2020.01")
        months = (12 * (numbers // 1 - 1970) + month // 1).astype(np.int64).astype("datetime64[M]")
        days = months.astype("datetime64[D]").astype(np.int64)
        return Times(days, Clock("datetime", "D"), spelling)
    if spelling == DECIMAL:
        ordered = np.sort(numbers)
        jumps = np.diff(ordered) if len(numbers) > 1 else np.ones(1)
        scale = jumps.sum() / np.round(jumps / np.median(jumps)).sum()
        steps = (numbers - ordered[0]) / scale
        require(abs(steps - steps.round()) < 0.1, "a date, a whole number or evenly spaced")
        clock = Clock("decimal", start=float(ordered[0]), scale=float(scale))
        return Times(steps.round().astype(np.int64), clock, spelling)
    require(numbers % 1 == 0, "a whole number")
    whole = numbers.astype(np.int64)
    if spelling == INTEGER:
        return Times(whole, Clock(), spelling)
    if spelling == codes.EVEN_WEEKS:
        require((whole - 1) % 100 < 52, "one of 52 weeks (YYYYWW)")
        return Times(whole // 100 * 52 + whole % 100 - 1, Clock(code=spelling), spelling)
    moments = codes.decode(whole, spelling, latest_year)
    require(~np.isnat(moments), f"a time in the code {spelling}")
    unit = "s" if "%H" in spelling else "D"
    ticks = moments.astype(f"datetime64[{unit}]").astype(np.int64)
    return Times(ticks, Clock("datetime", unit, code=spelling), spelling)
